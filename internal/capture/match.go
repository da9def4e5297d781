package capture

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"rplfwd/fastpath"
	"rplfwd/internal/radio"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// A matcher looks for addresses in frames, for one goroutine. Frames are as they came
// from the wire, so it trusts nothing in them.
type matcher struct {
	prefixes []netip.Prefix
	expander radio.Expander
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
		to, from := wire.LinkAddrFrom6([wire.MACLen]byte(frame)), wire.LinkAddrFrom6([wire.MACLen]byte(frame[wire.MACLen:]))
		return m.packet(m.expander.Expand(frame[n:min(len(frame), fastpath.MaxFrameLen)], to, from, s))
	}
	return false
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
