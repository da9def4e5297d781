package wire

import (
	"slices"
	"testing"
)

// FuzzHeaders walks a packet's extension headers, and reads each in every way that it allows.
func FuzzHeaders(f *testing.F) {
	fixed := append([]byte{0x60, 0, 0, 0, 0, 32, ProtoHopByHop, 64}, make([]byte, 2*AddrLen)...)
	f.Add(append(fixed,
		ProtoRouting, 0, RPISkip, 4, 0, 0, 1, 0,
		ProtoFragment, 1, RoutingTypeRPL, 2, 0xee, 0x40, 0, 0, 0, 1, 0, 2, 0, 0, 0, 0,
		ProtoICMP, 0, 0, 1, 0, 0, 0, 7))
	f.Fuzz(func(t *testing.T, b []byte) {
		p, ok := ParseIPv6(slices.Clone(b))
		if !ok {
			return
		}
		for proto, rest := p.NextHeader(), p.Payload(); IsExtension(proto); {
			h := Extension(proto, rest)
			switch {
			case h == nil:
				return
			case proto == ProtoRouting:
				followRoute(t, p, h)
			case proto == ProtoHopByHop || proto == ProtoDestination:
				at, status := ScanOptions(h)
				if lone := LoneRPI(h); lone != nil && (status != OptionsOK || OptionAt(h, at).RPI() != lone.RPI()) {
					t.Errorf("%x is read in two ways", h)
				}
				if status == OptionsOK {
					HasRouterAlert(h)
				}
			}
			proto, rest = h[0], rest[len(h):]
		}
	})
}

// followRoute checks that a packet visits the hops that its header is said to list.
func followRoute(t *testing.T, p IPv6, h RH3) {
	route, _ := h.AppendRemaining(make([]Addr, 0, MaxRouteLen), p.Dst())
	for _, hop := range route {
		if h.Advance(p, h.Count()); p.Dst() != hop {
			t.Errorf("%x leads to %v, not %v", h, p.Dst(), hop)
		}
	}
}
