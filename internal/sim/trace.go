package sim

import (
	"fmt"
	"strings"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/internal/wire/mld"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
)

func (n *network) tracing() bool { return n.record.Trace != nil }

// traceLine writes the time in seconds, who acts, and what happens.
func (n *network) traceLine(who, format string, args ...any) {
	if !n.tracing() {
		return
	}
	if _, err := fmt.Fprintf(n.record.Trace, "%11.6f %-10s %s\n", n.now.Seconds(), who, fmt.Sprintf(format, args...)); err != nil {
		n.halt(fmt.Errorf("writing the trace: %w", err))
	}
}

func (n *network) tracef(s *station, format string, args ...any) {
	n.traceLine(s.String(), format, args...)
}

func (n *network) traceFrame(from string, frame []byte) {
	if !n.tracing() {
		return
	}
	dst := wire.ReadMAC(frame)
	to := n.byMAC[dst].String()
	if dst.IsGroup() {
		to = "all"
	} else if dst == uplinkMAC {
		to = n.root.name
	}
	n.traceLine(from, "> %s: %s", to, n.describe(frame))
}

// traceLoss follows the line of the frame that is lost.
func (n *network) traceLoss(to string) {
	if n.tracing() {
		n.traceLine(to, "misses that frame")
	}
}

func (n *network) traceNotice(s *station, notice slowpath.Notice) {
	if !n.tracing() {
		return
	}
	words := []string{notice.Kind.String()}
	if notice.Addr.IsValid() {
		words = append(words, notice.Addr.String())
	}
	if notice.Prefix.IsValid() {
		words = append(words, notice.Prefix.String())
	}
	n.tracef(s, "notes: %s", strings.TrimSpace(strings.Join(append(words, notice.Text), " ")))
}

// describe puts a frame in one line.
func (n *network) describe(frame []byte) string {
	packet := frame[wire.EthernetLen:]
	if etherType(frame) != wire.EtherTypeLoWPAN {
		return describePacket(packet)
	}
	const headroom = 2048
	buf := wire.Buffer{Mem: append(make([]byte, headroom), packet...), Start: headroom, End: headroom + len(packet)}
	link := lowpan.Link{
		Contexts: []lowpan.Context{lowpan.NewContext(meshPrefix)}, SrcIID: sourceMAC(frame).IID(), DstIID: wire.ReadMAC(frame).IID(),
		Root: wire.AddrFrom(rootAddr), RPIType: 0x23,
	}
	var chain lowpan.Chain
	if chain.ParseFirst(packet) == nil && len(chain.RPI.In(packet)) > 0 {
		if id := int(lowpan.ReadRPI(chain.RPI.In(packet)).Instance); id < len(n.instances) {
			link.Root, link.NonStoring = wire.AddrFrom(n.instances[id].Address), !rpl.MOP(n.instances[id].MOP).Storing()
		}
	}
	if err := lowpan.Expand(&buf, &link, new(lowpan.Scratch)); err != nil {
		return fmt.Sprintf("%v: %x", err, packet)
	}
	return "LoWPAN " + describePacket(buf.Bytes())
}

func describePacket(packet []byte) string {
	p, ok := wire.ParseIPv6(packet)
	if !ok {
		return fmt.Sprintf("not IPv6: %x", packet)
	}
	text := fmt.Sprintf("%v to %v", p.Src(), p.Dst())
	proto, rest := p.NextHeader(), p.Payload()
	for wire.IsExtension(proto) {
		header := wire.Extension(proto, rest)
		if header == nil {
			return text + " cut short"
		}
		text += map[uint8]string{wire.ProtoHopByHop: " RPI", wire.ProtoRouting: " RH3", wire.ProtoFragment: " fragment"}[proto]
		proto, rest = header[0], rest[len(header):]
	}
	switch id, _ := probeID(rest); {
	case proto == wire.ProtoIPv6:
		return text + " [" + describePacket(rest) + "]"
	case proto == wire.ProtoICMP && len(rest) >= wire.ICMPMinLen:
		return text + " " + describeICMP(rest)
	case proto == wire.ProtoUDP:
		return fmt.Sprintf("%s UDP %d", text, id)
	}
	return fmt.Sprintf("%s protocol %d", text, proto)
}

func describeICMP(msg []byte) string {
	switch msg[0] {
	case nd.TypeRS:
		return "RS"
	case nd.TypeRA:
		m, _ := nd.ParseRA(msg)
		return fmt.Sprintf("RA lifetime %d", m.RouterLifetime)
	case nd.TypeNS:
		m, _ := nd.ParseNS(msg)
		return fmt.Sprintf("NS %v%s%s", m.Target, describeEARO(m.EARO), flagged(m.Signature != nil, "signed"))
	case nd.TypeNA:
		m, _ := nd.ParseNA(msg)
		return fmt.Sprintf("NA %v%s", m.Target, describeEARO(m.EARO))
	case nd.TypeDAR:
		m, _ := nd.ParseDAR(msg)
		return fmt.Sprintf("EDAR %v %s%s", m.Address, describeClaim(m.ROVR, m.TID, m.Lifetime), flagged(m.Validated, "validated"))
	case nd.TypeDAC:
		m, _ := nd.ParseDAC(msg)
		return fmt.Sprintf("EDAC %v %s: %v", m.Address, describeClaim(m.ROVR, m.TID, m.Lifetime), m.Status)
	case mld.TypeQuery:
		return "MLD query"
	case mld.TypeReport:
		m, _ := mld.ParseReport(msg)
		return fmt.Sprintf("MLD report %v", m.Records)
	case rpl.Type:
		return describeRPL(msg)
	}
	return fmt.Sprintf("ICMP %d/%d", msg[0], msg[1])
}

func describeEARO(e *nd.EARO) string {
	if e == nil {
		return ""
	}
	return fmt.Sprintf(" EARO %s%s: %v", describeClaim(e.ROVR, e.TID, e.Lifetime), flagged(e.Route, "R"), e.Status)
}

func describeClaim(rovr nd.ROVR, tid uint8, lifetime uint16) string {
	return fmt.Sprintf("ROVR %v TID %d lifetime %d", rovr, tid, lifetime)
}

func describeRPL(msg []byte) string {
	switch msg[1] {
	case rpl.CodeDIS:
		return "DIS"
	case rpl.CodeDIO:
		m, _ := rpl.ParseDIO(msg)
		return fmt.Sprintf("DIO version %d rank %d DTSN %d", m.Version, m.Rank, m.DTSN)
	case rpl.CodeDAO:
		m, _ := rpl.ParseDAO(msg)
		return fmt.Sprintf("DAO %d%s", m.Sequence, describeGroups(m.Groups))
	case rpl.CodeDAOAck:
		m, _ := rpl.ParseDAOAck(msg)
		return fmt.Sprintf("DAO-ACK %d: %v", m.Sequence, m.Status)
	case rpl.CodeDCO:
		m, _ := rpl.ParseDCO(msg)
		return fmt.Sprintf("DCO %d%s: %v", m.Sequence, describeGroups(m.Groups), m.Status)
	case rpl.CodeDCOAck:
		m, _ := rpl.ParseDCOAck(msg)
		return fmt.Sprintf("DCO-ACK %d: %v", m.Sequence, m.Status)
	}
	return fmt.Sprintf("RPL code %d", msg[1])
}

func describeGroups(groups []rpl.Group) (text string) {
	for _, g := range groups {
		text += ";"
		for _, t := range g.Targets {
			text += " " + t.Prefix.String() + flagged(t.Proxy, "X") + flagged(t.Kind != nd.KindUnicast, "of "+t.ROVR.String())
		}
		for _, t := range g.Transits {
			text += fmt.Sprintf(" sequence %d lifetime %d%s%s", t.PathSequence, t.PathLifetime, flagged(t.External, "E"), flagged(t.Invalidate, "I"))
			text += flagged(t.Parent.IsValid(), "via "+t.Parent.String())
		}
	}
	return text
}

func flagged(set bool, word string) string {
	if set {
		return " " + word
	}
	return ""
}
