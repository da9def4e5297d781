package decode

import (
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/mld"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
)

// icmp shows the ICMPv6 header, and then the message as a layer of its own.
func (w *walk) icmp(msg []byte) error {
	if len(msg) < wire.ICMPMinLen {
		return cutShort("the ICMPv6 header")
	}
	header := newLayer("icmpv6", number("type", msg[0]), number("code", msg[1]))
	source := damaged
	if w.check(&header, wire.ProtoICMP, msg, wire.ICMPChecksumOffset) {
		source = stated
	}
	w.layers = append(w.layers, header)
	switch t := msg[0]; {
	case t == wire.ICMPEchoRequest || t == wire.ICMPEchoReply || t >= wire.ICMPUnreachable && t <= wire.ICMPParameterProblem:
		return w.basicICMP(msg)
	case !w.isWhole(): // A part of a message would pass for one with fewer options.
		return nil
	case t == rpl.Type:
		return w.rpl(msg, source)
	case t == mld.TypeQuery:
		return show(w, msg, mld.ParseQuery, queryLayer)
	case t == mld.TypeReport || t == mld.TypeReportV1 || t == mld.TypeDone:
		return show(w, msg, mld.ParseReport, reportLayer)
	case t >= nd.TypeRS && t <= nd.TypeNA || t == nd.TypeDAR || t == nd.TypeDAC:
		return w.nd(msg, source)
	}
	return nil
}

// show parses a message and adds its layer.
func show[M any](w *walk, msg []byte, parse func([]byte) (M, error), describe func(*M) layer) error {
	m, err := parse(msg)
	if err == nil {
		w.layers = append(w.layers, describe(&m))
	}
	return err
}

var basicNames = map[uint8]string{
	wire.ICMPUnreachable: "unreachable", wire.ICMPPacketTooBig: "packet_too_big",
	wire.ICMPTimeExceeded: "time_exceeded", wire.ICMPParameterProblem: "parameter_problem",
	wire.ICMPEchoRequest: "echo_request", wire.ICMPEchoReply: "echo_reply",
}

// basicICMP shows the messages of RFC 4443. An error's parts are the headers that
// it quotes.
func (w *walk) basicICMP(msg []byte) error {
	if len(msg) < wire.ICMPErrorLen {
		return cutShort("the ICMPv6 message")
	}
	t, value := msg[0], be.Uint32(msg[wire.ICMPMinLen:])
	isEcho := t >= wire.ICMPEchoRequest
	l := newLayer(basicNames[t], number("id", value>>16).when(isEcho), number("sequence", uint16(value)).when(isEcho),
		number("mtu", value).when(t == wire.ICMPPacketTooBig), number("pointer", value).when(t == wire.ICMPParameterProblem))
	if !isEcho && !w.quoted {
		quote := walk{Decoder: w.Decoder, quoted: true}
		_ = quote.run(msg[wire.ICMPErrorLen:]) // A quote may end anywhere, and may be of a faulty packet.
		l.parts = quote.layers
	}
	w.layers = append(w.layers, l)
	return nil
}

func queryLayer(m *mld.Query) layer {
	return newLayer("mld_query", optional("group", m.Group), number("max_response_ms", m.MaxResponse.Milliseconds()),
		number("robustness", m.Robustness), number("interval_ms", m.Interval.Milliseconds()))
}

func reportLayer(m *mld.Report) layer {
	l := newLayer("mld_report")
	for _, r := range m.Records {
		l.addPart("record", number("type", r.Type), optional("group", r.Group), number("sources", r.Sources))
	}
	return l
}
