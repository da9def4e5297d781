package trace

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"

	"rplfwd/internal/control"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// This file reads headers back out of the frames of a trace. They are all this
// node's own work, so they are whole.

// describeFrame describes a frame on a port, whose other end is peer.
func (tr *Tracer) describeFrame(port int, peer wire.LinkAddr, f linkFrame) control.Hop {
	var hop control.Hop
	if f.lowpan {
		hop = tr.describeCompressed(f.from, f.to, f.packet)
	} else {
		hop = describePacket(control.HopFrame, f.packet)
	}
	hop.Port, hop.LinkAddr = tr.ports[port], peer.String()
	return hop
}

// describeCompressed gives the encoding, and then the headers that it stands for.
func (tr *Tracer) describeCompressed(from, to wire.LinkAddr, packet []byte) control.Hop {
	var chain lowpan.Chain
	err := chain.ParseFirst(packet)
	plain := withHeadroom(packet)
	if err == nil {
		err = lowpan.Expand(&plain, tr.link(tr.instanceOf(&chain, packet), from, to), new(lowpan.Scratch))
	}
	if err != nil {
		return control.Hop{Kind: control.HopFrame, Headers: []string{"6LoWPAN: " + err.Error()}, Bytes: len(packet)}
	}
	hop := describePacket(control.HopFrame, plain.Bytes())
	hop.Headers = append([]string{encoding(&chain, packet) + ", standing for:"}, hop.Headers...)
	hop.Bytes, hop.Saved = len(packet), max(0, hop.Bytes-len(packet))
	return hop
}

func (tr *Tracer) instanceOf(chain *lowpan.Chain, packet []byte) *tables.InstanceEntry {
	if chain.RPI.Len > 0 {
		if in := tr.t.Instance(lowpan.ReadRPI(chain.RPI.In(packet)).Instance); in != nil {
			return in
		}
	}
	return &tr.t.Instances[tr.t.Default]
}

func encoding(chain *lowpan.Chain, packet []byte) string {
	if chain.IsEmpty() && !lowpan.IsIPHC(packet) {
		return "6LoWPAN, uncompressed"
	}
	var parts []string
	add := func(name string, span lowpan.Span) {
		if span.Len > 0 {
			parts = append(parts, fmt.Sprintf("%s (%d bytes)", name, span.Len))
		}
	}
	add("SRH-6LoRH", chain.Route)
	add("RPI-6LoRH", chain.RPI)
	add("IP-in-IP-6LoRH", chain.Tunnel)
	return strings.Join(append(parts, "IPHC"), " + ")
}

func describePacket(kind string, b []byte) control.Hop {
	d := description{control.Hop{Kind: kind, Bytes: len(b)}}
	if packet, ok := wire.ParseIPv6(b); ok {
		d.Bytes = len(packet)
		d.packet(packet)
	}
	return d.Hop
}

type description struct{ control.Hop }

func (d *description) add(format string, args ...any) {
	d.Headers = append(d.Headers, fmt.Sprintf(format, args...))
}

func (d *description) packet(ip wire.IPv6) {
	d.add("IPv6 %v > %v, hop limit %d", ip.Src(), ip.Dst(), ip.HopLimit())
	proto, rest := ip.NextHeader(), ip.Payload()
	for wire.IsExtension(proto) {
		header := wire.Extension(proto, rest)
		switch {
		case header == nil:
			return
		case proto == wire.ProtoFragment:
			d.add("Fragment at offset %d, %d bytes", wire.Fragment(header).Offset(), len(rest)-len(header))
			return
		case proto == wire.ProtoRouting:
			d.sourceRoute(ip.Dst(), header)
		case proto == wire.ProtoHopByHop && wire.LoneRPI(header) != nil:
			d.rpi(wire.LoneRPI(header))
		}
		proto, rest = header[0], rest[len(header):]
	}
	switch {
	case proto == wire.ProtoIPv6 && len(rest) >= wire.IPv6Len:
		d.packet(rest)
	case proto == wire.ProtoUDP && len(rest) >= wire.UDPLen:
		d.add("UDP %d > %d, %d bytes of data", binary.BigEndian.Uint16(rest), binary.BigEndian.Uint16(rest[2:]), len(rest)-wire.UDPLen)
	case proto == wire.ProtoICMP && len(rest) >= wire.ICMPErrorLen:
		d.icmpError(rest)
	}
}

func (d *description) rpi(option wire.RPLOption) {
	rpi, direction := option.RPI(), "up"
	if rpi.Has(wire.RPIDown) {
		direction = "down"
	}
	if rpi.Has(wire.RPIForwardingError) {
		direction += ", forwarding error"
	}
	d.add("RPI %#x, instance %d, %s, sender rank %d", option.Type(), rpi.Instance, direction, rpi.SenderRank)
}

func (d *description) sourceRoute(dst wire.Addr, h wire.RH3) {
	d.add("RH3, %s left, %d bytes", count(h.SegmentsLeft(), "segment"), len(h))
	route, _ := h.AppendRemaining(append(make([]wire.Addr, 0, wire.MaxRouteLen+1), dst), dst)
	d.Route = make([]netip.Addr, len(route))
	for i, hop := range route {
		d.Route[i] = hop.Netip()
	}
}

func (d *description) icmpError(msg []byte) {
	switch msg[0] {
	case wire.ICMPUnreachable:
		d.add("ICMPv6 Destination Unreachable, code %d", msg[1])
	case wire.ICMPPacketTooBig:
		d.add("ICMPv6 Packet Too Big, MTU %d", binary.BigEndian.Uint32(msg[wire.ICMPMinLen:]))
	case wire.ICMPTimeExceeded:
		d.add("ICMPv6 Time Exceeded")
	default:
		d.add("ICMPv6 type %d, code %d", msg[0], msg[1])
	}
}
