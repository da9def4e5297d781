package lowpan

import "rplfwd/internal/wire"

const (
	maxSRHType    = 4
	maxSRHEntries = 32
)

// A Route is one or more consecutive SRH-6LoRHs, each of them whole (RFC 8138 §5).
type Route []byte

func entrySize(srhType uint8) int { return 1 << srhType }

// headerLen returns the size of the first header.
func (r Route) headerLen() int { return lorhLen + (1+int(r[0]&fieldMask))*entrySize(r[1]) }

// First returns the current segment's endpoint (RFC 8138 §5.6). reference is the
// source of the IPv6 header that the route belongs to (§5.4).
func (r Route) First(reference wire.Addr) wire.Addr {
	return reference.WithSuffix(r[lorhLen:][:entrySize(r[1])])
}

// Second returns the hop after first, if there is one.
func (r Route) Second(first wire.Addr) (wire.Addr, bool) {
	size := entrySize(r[1])
	if r[0]&fieldMask > 0 {
		return first.WithSuffix(r[lorhLen+size:][:size]), true
	}
	if next := r[lorhLen+size:]; len(next) > 0 {
		return next.First(first), true
	}
	return wire.Addr{}, false
}

// HasOnly reports whether the route has no more than n hops.
func (r Route) HasOnly(n int) bool {
	for ; len(r) > 0; r = r[r.headerLen():] {
		n -= 1 + int(r[0]&fieldMask)
	}
	return n >= 0
}

// Append appends the route's hops, and reports false if they would outgrow the
// capacity of hops.
func (r Route) Append(hops []wire.Addr, reference wire.Addr) ([]wire.Addr, bool) {
	for len(r) > 0 {
		size, end := entrySize(r[1]), r.headerLen()
		for i := lorhLen; i < end; i += size {
			if len(hops) == cap(hops) {
				return hops, false
			}
			reference = reference.WithSuffix(r[i : i+size])
			hops = append(hops, reference)
		}
		r = r[end:]
	}
	return hops, true
}

// Pop consumes the first hop (RFC 8138 §5.5). It edits the route in place, and
// leaves it to the caller to cut out the n bytes at an offset.
func (r Route) Pop() (at, n int) {
	for {
		size := entrySize(r[1])
		if r[0]&fieldMask > 0 {
			r[0]--
			return at + lorhLen, size
		}
		end := lorhLen + size
		next := r[end:]
		if len(next) == 0 || next[1] >= r[1] {
			return at, end
		}
		// The next hop is told by its difference from this one, so it takes
		// this one's place and is popped from its own.
		nextSize := entrySize(next[1])
		copy(r[end-nextSize:end], next[lorhLen:])
		r, at = next, at+end
	}
}

// srhType returns the shortest type that tells hop from reference.
func srhType(hop, reference wire.Addr) (t uint8) {
	for differing := wire.AddrLen - hop.SharedBytes(reference); entrySize(t) < differing; {
		t++
	}
	return t
}

// PutRoute writes the shortest SRH-6LoRHs for up to wire.MaxRouteLen hops, and
// returns their size. A header costs two bytes, so a hop may be cheaper in a
// longer type than it needs, beside its neighbours.
func PutRoute(b []byte, hops []wire.Addr, reference wire.Addr) int {
	// best[i] is the cheapest way to write hops[i:], and its first header.
	var best [wire.MaxRouteLen + 1]struct {
		cost                 uint16
		count, srhType, need uint8
	}
	for i, hop := range hops {
		best[i].need, reference = srhType(hop, reference), hop
	}
	for i := len(hops) - 1; i >= 0; i-- {
		var t uint8
		for count := 1; count <= min(maxSRHEntries, len(hops)-i); count++ {
			t = max(t, best[i+count-1].need)
			cost := uint16(lorhLen+count*entrySize(t)) + best[i+count].cost
			if count == 1 || cost <= best[i].cost {
				best[i].cost, best[i].count, best[i].srhType = cost, uint8(count), t
			}
		}
	}
	n := 0
	for i := 0; i < len(hops); i += int(best[i].count) {
		b[n], b[n+1] = critical|(best[i].count-1), best[i].srhType
		n += lorhLen
		size := entrySize(best[i].srhType)
		for _, hop := range hops[i:][:best[i].count] {
			hop.PutSuffix(b[n : n+size])
			n += size
		}
	}
	return n
}
