package wire

// The Routing header (RFC 8200 §4.4) and its RPL type (RFC 6554 §3).
const (
	RoutingTypeRPL = 3

	RoutingLenOffset   = 1
	RoutingTypeOffset  = 2
	SegmentsLeftOffset = 3
	rh3FixedLen        = 8
	maxElided          = 15
)

// MaxRouteLen bounds the hops of a source route that we build or expand: 64
// routers and a leaf.
const MaxRouteLen = 65

// An RH3 is a whole Routing header. All but Type and SegmentsLeft need it to be
// of type 3, with a Count above zero.
type RH3 []byte

func (h RH3) Type() uint8       { return h[RoutingTypeOffset] }
func (h RH3) SegmentsLeft() int { return int(h[SegmentsLeftOffset]) }

func (h RH3) sizes() (inner, last int) { return AddrLen - int(h[4]>>4), AddrLen - int(h[4]&0xf) }

// Count returns n, the number of addresses, or 0 if the header's size does not
// fit its CmprI, CmprE and Pad.
func (h RH3) Count() int {
	inner, last := h.sizes()
	rest := len(h) - rh3FixedLen - int(h[5]>>4) - last
	if rest < 0 || uint16(rest)%uint16(inner) != 0 {
		return 0
	}
	return int(uint16(rest)/uint16(inner)) + 1
}

// entry returns the bytes of address i of n, counting from 0.
func (h RH3) entry(i, n int) []byte {
	inner, size := h.sizes()
	if i < n-1 {
		size = inner
	}
	return h[rh3FixedLen+i*inner:][:size]
}

// Addr returns address i of n, counting from 0, in a packet sent to dst.
func (h RH3) Addr(i, n int, dst Addr) Addr { return dst.WithSuffix(h.entry(i, n)) }

// Advance consumes a segment: it swaps the packet's destination with the next of
// the n addresses, and returns that (RFC 6554 §4.2). SegmentsLeft must be from 1 to n.
func (h RH3) Advance(packet IPv6, n int) Addr {
	entry, dst := h.entry(n-h.SegmentsLeft(), n), packet.Dst()
	h[SegmentsLeftOffset]--
	next := dst.WithSuffix(entry)
	packet.SetDst(next)
	dst.PutSuffix(entry)
	return next
}

// AppendRemaining appends the addresses that are still to be visited after dst.
// It reports false if the header is malformed or they would outgrow route's
// capacity.
func (h RH3) AppendRemaining(route []Addr, dst Addr) ([]Addr, bool) {
	left := h.SegmentsLeft()
	if left == 0 {
		return route, true
	}
	n := h.Count()
	if left > n || len(route)+left > cap(route) {
		return route, false
	}
	for i := n - left; i < n; i++ {
		dst = h.Addr(i, n, dst)
		route = append(route, dst)
	}
	return route, true
}

// elided returns CmprI and CmprE for a route. An address is expanded against
// whichever hop comes before it, so it elides only what all of those share.
func elided(route []Addr) (cmprI, cmprE int) {
	last := len(route) - 1
	cmprI = maxElided
	for _, hop := range route[1:last] {
		cmprI = min(cmprI, hop.SharedBytes(route[0]))
	}
	cmprE = min(cmprI, route[last].SharedBytes(route[0]))
	if last == 1 {
		cmprI = cmprE
	}
	return cmprI, cmprE
}

// RH3Len returns the size of the RH3 that PutRH3 writes, or 0 for a route of
// one hop, which needs none.
func RH3Len(route []Addr) int {
	if len(route) < 2 {
		return 0
	}
	cmprI, cmprE := elided(route)
	n := rh3FixedLen + (len(route)-2)*(AddrLen-cmprI) + AddrLen - cmprE
	return (n + ExtensionUnit - 1) &^ (ExtensionUnit - 1)
}

// PutRH3 writes the RH3 of a packet whose destination is route[0], and returns
// its size. route has from 2 to MaxRouteLen hops.
func PutRH3(b []byte, nextHeader uint8, route []Addr) int {
	size, n := RH3Len(route), len(route)-1
	cmprI, cmprE := elided(route)
	pad := size - rh3FixedLen - (n-1)*(AddrLen-cmprI) - (AddrLen - cmprE)
	h := RH3(b[:size])
	clear(h)
	h[0], h[RoutingLenOffset] = nextHeader, byte(size/ExtensionUnit-1)
	h[RoutingTypeOffset], h[SegmentsLeftOffset] = RoutingTypeRPL, byte(n)
	h[4], h[5] = byte(cmprI<<4|cmprE), byte(pad<<4)
	for i, hop := range route[1:] {
		hop.PutSuffix(h.entry(i, n))
	}
	return size
}

// MaxRoutedLen is the most that PutRouted writes.
const MaxRoutedLen = IPv6Len + RPIHeaderLen + rh3FixedLen + (MaxRouteLen-1)*AddrLen

// RoutedLen returns the size of what PutRouted writes with an RPI.
func RoutedLen(route []Addr) int { return IPv6Len + RPIHeaderLen + RH3Len(route) }

// PutRouted writes h and the RPL headers that follow it (RFC 9008 §6): an RPI,
// unless rpiType is 0, and an RH3 if the route has several hops. The first of a
// route, if there is one, replaces h's destination. payloadLen and h's next header
// are those of what comes after all of them. It returns the size written.
func PutRouted(b []byte, h Header, rpi RPI, rpiType uint8, route []Addr, payloadLen int) int {
	n := IPv6Len
	if rpiType != 0 {
		n += RPIHeaderLen
	}
	if len(route) > 0 {
		h.Dst = route[0]
	}
	if len(route) > 1 {
		n += PutRH3(b[n:], h.NextHeader, route)
		h.NextHeader = ProtoRouting
	}
	if rpiType != 0 {
		rpi.PutHeader(b[IPv6Len:], h.NextHeader, rpiType)
		h.NextHeader = ProtoHopByHop
	}
	h.Put(b, n-IPv6Len+payloadLen)
	return n
}
