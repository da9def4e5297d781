package fastpath

import (
	"time"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// The bounds of each Forwarder's reassembly. It serves only tunnels; Linux
// reassembles the node's own packets.
const (
	maxReassemblies   = 32
	maxReassembledLen = 2048
	reassemblyTimeout = 60 * time.Second // RFC 8200 §4.5
)

type reassembler struct {
	partials [maxReassemblies]partial
	data     [maxReassemblies][maxReassembledLen]byte
	started  uint64
}

type fragmentKey struct {
	src, dst wire.Addr
	id       uint32
}

// A partial is a packet of which some fragments have come.
type partial struct {
	key      fragmentKey
	deadline time.Duration
	order    uint64 // of its start; 0 for a free slot
	have     [maxReassembledLen / wire.ExtensionUnit / 64]uint64
	received int
	end      int  // of the furthest fragment
	hasLast  bool // so that end is the packet's size
	ecn      uint8
}

// slot returns the index of key's partial. A new one takes the place of the
// oldest, so that a flood holds no slot for long.
func (r *reassembler) slot(key fragmentKey, now time.Duration) int {
	oldest := 0
	for i := range r.partials {
		s := &r.partials[i]
		if s.order != 0 && now >= s.deadline {
			s.order = 0
		}
		if s.order != 0 && s.key == key {
			return i
		}
		if s.order < r.partials[oldest].order {
			oldest = i
		}
	}
	r.started++
	r.partials[oldest] = partial{key: key, deadline: now + reassemblyTimeout, order: r.started}
	return oldest
}

// add records a fragment. If it overlaps another or contradicts the packet's size,
// add reports false (RFC 8200 §4.5).
func (s *partial) add(offset, end int, last bool) bool {
	if s.hasLast && (last || end > s.end) || last && end < s.end {
		return false
	}
	for unit := offset / wire.ExtensionUnit; unit*wire.ExtensionUnit < end; unit++ {
		word, bit := &s.have[unit/64], uint64(1)<<(unit%64)
		if *word&bit != 0 {
			return false
		}
		*word |= bit
	}
	s.received += end - offset
	s.end, s.hasLast = max(s.end, end), s.hasLast || last
	return true
}

// reassemble takes a fragment of a tunnel, whose Fragment header lies at an offset.
// With the one that completes it, the tunnel's packet goes on in p.
func (f *Forwarder) reassemble(p *packet, at int) tables.Reason {
	ip := p.ip()
	h, data := wire.Fragment(ip[at:]), ip[at+wire.FragmentLen:]
	offset, end := h.Offset(), h.Offset()+len(data)
	switch {
	case offset == 0 && !h.More():
		return f.decapsulate(p, at+wire.FragmentLen)
	case h.More() && len(data)%wire.ExtensionUnit != 0:
		return f.problem(p, tables.ReasonBadFragment, wire.ProblemField, wire.PayloadLenOffset)
	case len(data) == 0:
		return tables.ReasonBadFragment
	case end > min(maxReassembledLen, len(p.Mem)-Headroom):
		return tables.ReasonOverLimit
	}

	r, src := &f.reassembler, p.src
	i := r.slot(fragmentKey{src, p.dst, h.ID()}, f.now)
	s := &r.partials[i]
	if !s.add(offset, end, !h.More()) {
		s.order = 0
		return tables.ReasonBadFragment
	}
	copy(r.data[i][offset:], data)
	// A mark on any fragment is a mark on the packet (RFC 3168 §5.3).
	if ecn := ip.TrafficClass() & wire.ECNMask; s.ecn != wire.CE && (offset == 0 || ecn == wire.CE) {
		s.ecn = ecn
	}
	if !s.hasLast || s.received < s.end {
		return tables.ReasonReassembly
	}
	s.order = 0
	p.Start, p.End = Headroom, Headroom+copy(p.Mem[Headroom:], r.data[i][:s.end])
	return f.leaveTunnel(p, src, s.ecn)
}
