package decode

import (
	"fmt"

	"rplfwd/internal/wire"
)

const (
	// maxHeaders bounds the IPv6 and extension headers of a packet.
	maxHeaders = 32

	tcpLen            = 20
	tcpChecksumOffset = 16
)

// A walk lists the headers of one packet, outermost first.
type walk struct {
	*Decoder
	layers []layer

	src, dst wire.Addr // what a checksum covers: dst is the final one (RFC 8200 §8.1)
	hidesDst bool      // a Routing header of another type holds the final destination
	cut      bool      // the packet is shorter than its header says
	fragment bool      // it goes on in other fragments
	quoted   bool      // it is part of an ICMPv6 error
}

func (w *walk) add(name string, fields ...field) {
	w.layers = append(w.layers, newLayer(name, fields...))
}

// packet reads the plain IPv6 packet of the frame at hand.
func (d *Decoder) packet(b []byte) error {
	w := walk{Decoder: d}
	err := w.run(b)
	if len(w.layers) > 0 {
		d.record.Packet = b[:min(len(b), wire.IPv6Len+wire.IPv6(b).PayloadLen())]
	}
	d.record.layers = append(d.record.layers, w.layers...)
	if err == nil && w.cut {
		return cutShort("the IPv6 packet")
	}
	return err
}

func (w *walk) run(b []byte) (err error) {
	proto := uint8(wire.ProtoIPv6)
	for range maxHeaders + 1 {
		switch {
		case proto == wire.ProtoIPv6:
			proto, b, err = w.ipv6(b)
		case wire.IsExtension(proto):
			proto, b, err = w.extension(proto, b)
		default:
			return w.upperLayer(proto, b)
		}
		if err != nil {
			return err
		}
	}
	return &fault{causeLimit, fmt.Sprintf("over %d IPv6 and extension headers", maxHeaders)}
}

func (w *walk) ipv6(b []byte) (next uint8, rest []byte, err error) {
	if len(b) < wire.IPv6Len {
		return 0, nil, cutShort("the IPv6 header")
	}
	if version := b[0] >> 4; version != 6 {
		return 0, nil, &fault{causeMalformed, fmt.Sprintf("IP version %d", version)}
	}
	p, rest := wire.IPv6(b), b[wire.IPv6Len:]
	w.src, w.dst = p.Src(), p.Dst()
	w.cut = w.cut || len(rest) < p.PayloadLen() && !w.fragment
	w.add("ipv6", address("src", w.src), address("dst", w.dst), number("hop_limit", p.HopLimit()), number("payload_length", p.PayloadLen()),
		number("traffic_class", p.TrafficClass()).when(p.TrafficClass() != 0), number("flow_label", p.FlowLabel()).when(p.FlowLabel() != 0))
	return p.NextHeader(), rest[:min(len(rest), p.PayloadLen())], nil
}

func (w *walk) extension(proto uint8, b []byte) (next uint8, rest []byte, err error) {
	header := wire.Extension(proto, b)
	if header == nil {
		return 0, nil, cutShort("an extension header")
	}
	switch proto {
	case wire.ProtoHopByHop:
		err = w.options("hop_by_hop", header)
	case wire.ProtoDestination:
		err = w.options("destination_options", header)
	case wire.ProtoRouting:
		err = w.route(header)
	case wire.ProtoFragment:
		f := wire.Fragment(header)
		w.add("fragment", number("id", f.ID()), number("offset", f.Offset()), flag("more", f.More()))
		if w.fragment = w.fragment || f.More(); f.Offset() > 0 {
			return wire.ProtoNone, nil, nil
		}
	default:
		w.add("extension", number("protocol", proto), number("length", len(header)))
	}
	return header[0], b[len(header):], err
}

// options shows an RPI (RFC 6553 §3), and the header itself if it holds more.
func (w *walk) options(name string, header []byte) error {
	if wire.LoneRPI(header) == nil {
		w.add(name, number("length", len(header)))
	}
	at, status := wire.ScanOptions(header)
	if status == wire.OptionsMalformed {
		return &fault{causeMalformed, "an IPv6 option overruns its header, or an RPI is short or repeated"}
	}
	if status == wire.OptionsOK && at != 0 {
		option := wire.OptionAt(header, at)
		rpi := option.RPI()
		w.add("rpi", text("type", fmt.Sprintf("%#x", option.Type())), number("instance", rpi.Instance), number("sender_rank", rpi.SenderRank),
			flag("down", rpi.Has(wire.RPIDown)), flag("rank_error", rpi.Has(wire.RPIRankError)), flag("forwarding_error", rpi.Has(wire.RPIForwardingError)))
	}
	return nil
}

// route shows an RH3 with its addresses in full (RFC 6554 §3).
func (w *walk) route(h wire.RH3) error {
	left := h.SegmentsLeft()
	if h.Type() != wire.RoutingTypeRPL {
		w.add("routing", number("type", h.Type()), number("segments_left", left))
		w.hidesDst = w.hidesDst || left > 0
		return nil
	}
	n := h.Count()
	hops := make([]string, n)
	for i := range hops {
		hops[i] = h.Addr(i, n, w.dst).Netip().String()
	}
	w.add("rh3", number("segments_left", left), list("addresses", hops))
	if left > n {
		return &fault{causeMalformed, "the RH3 has more segments left than addresses"}
	}
	if left > 0 {
		w.dst = h.Addr(n-1, n, w.dst)
	}
	return nil
}

func (w *walk) upperLayer(proto uint8, b []byte) error {
	switch proto {
	case wire.ProtoICMP:
		return w.icmp(b)
	case wire.ProtoUDP:
		return w.transport("udp", proto, b, wire.UDPLen, wire.UDPChecksumOffset)
	case wire.ProtoTCP:
		return w.transport("tcp", proto, b, tcpLen, tcpChecksumOffset)
	case wire.ProtoNone:
	default:
		w.add("payload", number("protocol", proto), number("length", len(b)))
	}
	return nil
}

func (w *walk) transport(name string, proto uint8, b []byte, headerLen, checksumAt int) error {
	if len(b) < headerLen {
		return cutShort("the " + name + " header")
	}
	if proto == wire.ProtoUDP && w.isWhole() {
		n := int(be.Uint16(b[wire.UDPLengthOffset:]))
		if n < wire.UDPLen || n > len(b) {
			return &fault{causeMalformed, fmt.Sprintf("a UDP length of %d in a payload of %d", n, len(b))}
		}
		b = b[:n]
	}
	l := newLayer(name, number("src_port", be.Uint16(b)), number("dst_port", be.Uint16(b[2:])))
	w.check(&l, proto, b, checksumAt)
	w.layers = append(w.layers, l)
	return nil
}

func (w *walk) isWhole() bool { return !w.cut && !w.fragment && !w.quoted }

// check adds the length and checksum of a message, and reports whether that is right.
func (w *walk) check(l *layer, proto uint8, msg []byte, at int) (good bool) {
	sum, status := be.Uint16(msg[at:]), "unverified"
	if w.isWhole() && !w.hidesDst {
		status = "good"
		// UDP's checksum is never zero over IPv6 (RFC 8200 §8.1).
		if wire.Checksum(w.src, w.dst, proto, msg) != 0 || proto == wire.ProtoUDP && sum == 0 {
			status, w.badChecksum = "bad", true
		}
	}
	l.add(number("length", len(msg)).when(w.isWhole()), text("checksum", fmt.Sprintf("0x%04x", sum)), text("checksum_status", status))
	return status == "good"
}
