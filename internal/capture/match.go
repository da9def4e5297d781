package capture

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"rplfwd/fastpath"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// A matcher looks for addresses in frames, for one goroutine. Frames are as they came
// from the wire, so it trusts nothing in them.
type matcher struct {
	prefixes []netip.Prefix
	scratch  lowpan.Scratch
	mem      [fastpath.Headroom + fastpath.MaxFrameLen]byte
}

// frame reports whether an Ethernet frame has one of the addresses. s gives the
// contexts and roots that compressed ones are told from.
func (m *matcher) frame(frame []byte, s *tables.Snapshot) bool {
	n := wire.EthernetLen
	if len(frame) >= n && binary.BigEndian.Uint16(frame[n-2:]) == wire.EtherTypeVLAN {
		n += wire.VLANTagLen
	}
	if len(frame) < n {
		return false
	}
	switch binary.BigEndian.Uint16(frame[n-2:]) {
	case wire.EtherTypeIPv6:
		return m.packet(frame[n:])
	case wire.EtherTypeLoWPAN:
		return m.packet(m.expand(frame, frame[n:], s))
	}
	return false
}

// expand returns a frame's packet as plain IPv6, or nil.
func (m *matcher) expand(frame, packet []byte, s *tables.Snapshot) []byte {
	var chain lowpan.Chain
	if chain.ParseFirst(packet) != nil {
		return nil
	}
	in := &s.Instances[s.Default]
	if chain.RPI.Len > 0 {
		if named := s.Instance(lowpan.ReadRPI(chain.RPI.In(packet)).Instance); named != nil {
			in = named
		}
	}
	link := lowpan.Link{
		Contexts: s.Contexts[:s.NContexts], Root: in.Root, RPIType: wire.RPISkip,
		DstIID: wire.ReadMAC(frame).IID(), SrcIID: wire.ReadMAC(frame[wire.MACLen:]).IID(),
	}
	plain := wire.Buffer{Mem: m.mem[:], Start: fastpath.Headroom, End: fastpath.Headroom + copy(m.mem[fastpath.Headroom:], packet)}
	if lowpan.Expand(&plain, &link, &m.scratch) != nil {
		return nil
	}
	return plain.Bytes()
}

// packet looks at every IPv6 header and source route: also in tunnels, and in what an
// ICMP error quotes. The packet may be cut short.
func (m *matcher) packet(rest []byte) bool {
	var dst wire.Addr
	for proto := uint8(wire.ProtoIPv6); ; {
		switch {
		case proto == wire.ProtoIPv6 && len(rest) >= wire.IPv6Len:
			ip := wire.IPv6(rest)
			if dst = ip.Dst(); m.has(ip.Src()) || m.has(dst) {
				return true
			}
			proto, rest = ip.NextHeader(), rest[wire.IPv6Len:]
		case proto == wire.ProtoICMP && len(rest) >= wire.ICMPErrorLen && rest[0] < wire.ICMPEchoRequest:
			proto, rest = wire.ProtoIPv6, rest[wire.ICMPErrorLen:]
		case wire.IsExtension(proto):
			header := wire.Extension(proto, rest)
			if header == nil || proto == wire.ProtoFragment && wire.Fragment(header).Offset() != 0 {
				return false
			}
			if proto == wire.ProtoRouting && m.route(header, dst) {
				return true
			}
			proto, rest = header[0], rest[len(header):]
		default:
			return false
		}
	}
}

func (m *matcher) route(h wire.RH3, dst wire.Addr) bool {
	if h.Type() != wire.RoutingTypeRPL {
		return false
	}
	// Hops that have been visited are left out, as a 6LoRH would have lost them.
	for n, left := h.Count(), h.SegmentsLeft(); left > 0 && left <= n; left-- {
		if m.has(h.Addr(n-left, n, dst)) {
			return true
		}
	}
	return false
}

func (m *matcher) has(addr wire.Addr) bool {
	return slices.ContainsFunc(m.prefixes, func(p netip.Prefix) bool { return p.Contains(addr.Netip()) })
}
