package lowpan

import "rplfwd/internal/wire"

// MinLen is the least that an Ethernet frame can carry without being padded.
// IPHC has no length field, so a receiver would take padding for payload.
const MinLen = wire.MinFrameLen - wire.EthernetLen

// minTunnelChainLen is the least that a tunnel's chain can shrink to on its way,
// with its dispatch.
const minTunnelChainLen = 1 + minRPILen + minTunnelLen

// The functions below take a buffer that holds one whole IPv6 packet. They make at
// least MinLen bytes of it, unless the link is Unpadded, or else report false and leave
// it as it was.
//
// Of the headers after an IPHC they compress only UDP's. That keeps every packet
// that we send within what the XDP program can expand.

// CompressHeader turns a packet into IPHC without any 6LoRH.
func CompressHeader(buf *wire.Buffer, link *Link, s *Scratch) bool {
	var h IPHC
	wire.IPv6(buf.Bytes()).Read(&h.Header)
	return finish(buf, &h, wire.IPv6Len, s.headers[:0], 0, link, OnLink)
}

// Wrap compresses a packet and puts a chain from PutTunnel in front of it.
func Wrap(buf *wire.Buffer, chain []byte, link *Link, s *Scratch) bool {
	var h IPHC
	wire.IPv6(buf.Bytes()).Read(&h.Header)
	return wrap(buf, &h, 0, append(s.headers[:0], chain...), link)
}

// Compress turns a packet's RPI, RH3 and tunnel into 6LoRHs, and the rest into
// IPHC. It reports false if the packet has neither an RPI nor a route that a 6LoRH
// can carry. Consumed hops are lost, and so are a tunnel's DSCP and flow label.
func Compress(buf *wire.Buffer, link *Link, s *Scratch) bool {
	packet := buf.Bytes()
	var h IPHC
	wire.IPv6(packet).Read(&h.Header)
	at := wire.IPv6Len

	var rpi *wire.RPI
	if fields, ok := takeRPI(&h, packet[at:]); ok {
		rpi, at = &fields, at+wire.RPIHeaderLen
	}
	route := append(s.route[:0], h.Dst)
	if h.NextHeader == wire.ProtoRouting {
		if rh := wire.RH3(wire.Extension(h.NextHeader, packet[at:])); rh != nil && rh.Type() == wire.RoutingTypeRPL {
			var ok bool
			if route, ok = rh.AppendRemaining(route, h.Dst); !ok {
				return false
			}
			h.NextHeader, at = rh[0], at+len(rh)
		}
	}
	// Expanding would repair a misplaced Hop-by-Hop header, and so hide the fault.
	if rpi == nil && len(route) == 1 || h.NextHeader == wire.ProtoHopByHop {
		return false
	}

	var inner IPHC
	if takeInner(&inner, &h, packet[at:]) {
		if len(route) == 1 && isImplied(route[0], rpi, inner.Dst, link) {
			route = nil
		}
		n := PutTunnel(s.headers[:], h.Src, link.Root, h.HopLimit, rpi, route)
		return wrap(buf, &inner, at, s.headers[:n], link)
	}
	if h.Dst = route[len(route)-1]; len(route) == 1 {
		route = nil
	}
	n := putChain(s.headers[:], h.Src, rpi, route)
	return finish(buf, &h, at, s.headers[:n], n, link, OnLink)
}

// takeRPI returns the RPI after h, and makes h skip it, if an RPI-6LoRH can stand
// for the whole Hop-by-Hop header.
func takeRPI(h *IPHC, after []byte) (wire.RPI, bool) {
	if h.NextHeader != wire.ProtoHopByHop {
		return wire.RPI{}, false
	}
	option := wire.LoneRPI(after)
	if option == nil || after[0] == wire.ProtoHopByHop || option.RPI().Flags&^wire.RPIFlagsMask != 0 {
		return wire.RPI{}, false
	}
	h.NextHeader = after[0]
	return option.RPI(), true
}

// takeInner reads the packet in a tunnel that an IP-in-IP-6LoRH can stand for. That
// has no ECN field, so a mark moves inward now, as it would at the tunnel's end.
func takeInner(inner, outer *IPHC, payload []byte) bool {
	if outer.NextHeader != wire.ProtoIPv6 {
		return false
	}
	packet, ok := wire.ParseIPv6(payload)
	if !ok || len(packet) != len(payload) {
		return false
	}
	packet.Read(&inner.Header)
	ecn, ok := wire.DecapsulateECN(outer.TrafficClass&wire.ECNMask, inner.TrafficClass&wire.ECNMask)
	inner.TrafficClass = inner.TrafficClass&^wire.ECNMask | ecn
	return ok
}

// isImplied reports whether a tunnel's destination may be left out (RFC 8138 §7).
func isImplied(dst wire.Addr, rpi *wire.RPI, innerDst wire.Addr, link *Link) bool {
	if rpi.Has(wire.RPIDown) {
		return dst == innerDst && !link.NonStoring
	}
	return dst == link.Root
}

// wrap compresses the inner packet h, which lies at an offset, behind a chain. Its
// own RPI becomes an inner chain if it will expand to the same type.
func wrap(buf *wire.Buffer, h *IPHC, at int, out []byte, link *Link) bool {
	at += wire.IPv6Len
	lasting := minTunnelChainLen
	if after := buf.Bytes()[at:]; len(after) >= wire.RPIHeaderLen && wire.RPLOption(after[wire.LoneRPIOffset:]).Type() == link.RPIType {
		if rpi, ok := takeRPI(h, after); ok {
			n := PutRPI(out[len(out):cap(out)], rpi)
			out, lasting, at = out[:len(out)+n], lasting+n, at+wire.RPIHeaderLen
		}
	}
	return finish(buf, h, at, out, lasting, link, InTunnel)
}

// finish replaces the first n bytes of buf with out, h and, if it follows, UDP's
// NHC. lasting is how much of out counts towards MinLen.
func finish(buf *wire.Buffer, h *IPHC, n int, out []byte, lasting int, link *Link, effort Effort) bool {
	var udp [maxUDPLen]byte
	udpLen := 0
	if payload := buf.Bytes()[n:]; isWholeUDP(h.NextHeader, payload) {
		h.NHC = true
		udpLen, n = putUDP(udp[:], payload), n+wire.UDPLen
	}
	room := out[len(out):cap(out)]
	least := MinLen - (lasting + udpLen + buf.Len() - n)
	size := h.Put(room, link, effort)
	if size < least && !link.Unpadded {
		if size = h.Put(room, link, Inline); size < least {
			return false
		}
	}
	*(*[maxUDPLen]byte)(room[size:]) = udp
	return buf.Splice(0, n, out[:len(out)+size+udpLen])
}

// Lengthen makes a compressed packet of under MinLen bytes long enough, by writing
// its IPHC in-line. It reports false, and changes nothing, if that will not do.
func Lengthen(buf *wire.Buffer, link *Link, s *Scratch) bool {
	var first Chain
	if first.ParseFirst(buf.Bytes()) != nil {
		return false
	}
	var h IPHC
	old, err := ParseInner(&h, buf.Bytes(), &first, link, s)
	if err != nil {
		return false
	}
	n := h.Put(s.headers[:], link, Inline)
	return buf.Len()-old.Len+n >= MinLen && buf.Splice(old.At, old.Len, s.headers[:n])
}

// Pad frames an IPv6 packet that is too short for IPHC in the uncompressed form
// (RFC 4944 §5.1), whose length field lets it be padded to MinLen.
func Pad(buf *wire.Buffer) bool {
	end := max(buf.End, buf.Start-1+MinLen)
	if buf.Start == 0 || end > len(buf.Mem) {
		return false
	}
	buf.Push(1)[0] = DispatchIPv6
	clear(buf.Mem[buf.End:end])
	buf.End = end
	return true
}
