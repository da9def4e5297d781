package linkfrag

import (
	"time"

	"rplfwd/internal/wire"
)

// MaxTimeout is the longest that a datagram may wait for its fragments (§5.3).
const MaxTimeout = 60 * time.Second

// maxGrowth is how much longer a first fragment may be than what it stands for.
const maxGrowth = 128

// Losses counts the fragments that a Reassembler took and then gave up.
type Losses struct {
	TimedOut   uint64
	Evicted    uint64 // to make room for a newer datagram
	Overlapped uint64 // by a fragment with other bounds
}

// A Reassembler joins fragments (RFC 4944 §5.3). It holds a fixed number of
// datagrams, in about 3 KB each, and is for one goroutine.
type Reassembler struct {
	Losses Losses

	timeout time.Duration
	slots   []slot
	stores  []store // by slot; apart, so that a search touches little memory
}

type key struct {
	src, dst  wire.LinkAddr
	size, tag uint16
}

// A slot is free while it has no fragments.
type slot struct {
	key       key
	deadline  time.Time
	fragments uint64
	filled    int // bytes
	start     int // of the compressed datagram in the store's data
}

type store struct {
	owners [MaxSize/unit + 1]span // the fragment that holds each unit
	data   [maxGrowth + MaxSize]byte
}

type span struct{ from, to uint16 }

// NewReassembler returns one with room for a number of datagrams, at least one. The
// timeout is cut to MaxTimeout.
func NewReassembler(datagrams int, timeout time.Duration) *Reassembler {
	n := max(datagrams, 1)
	return &Reassembler{timeout: min(timeout, MaxTimeout), slots: make([]slot, n), stores: make([]store, n)}
}

// Add takes a fragment. src and dst are the mesh header's if there is one, and else
// the frame's. covers is the size of data before compression: for the first fragment
// what it expands to, for others len(data). A repeated fragment is ignored.
//
// If the datagram is now whole, Add returns it, still compressed. It is valid until
// the next call.
func (r *Reassembler) Add(now time.Time, src, dst wire.LinkAddr, f Fragment, data []byte, covers int) ([]byte, error) {
	end := f.Offset + covers
	if !f.valid() || covers <= 0 || end > f.Size || end < f.Size && end%unit != 0 ||
		len(data) == 0 || len(data) > covers+maxGrowth || f.Offset != 0 && covers != len(data) {
		return nil, ErrMalformed
	}
	r.Expire(now)
	k := key{src, dst, uint16(f.Size), f.Tag}
	i := r.find(k)
	s, st := &r.slots[i], &r.stores[i]
	bounds, owners := span{uint16(f.Offset), uint16(end)}, st.owners[f.Offset/unit:(end+unit-1)/unit]
	if s.fragments > 0 {
		if owners[0] == bounds {
			return nil, nil
		}
		for _, owner := range owners {
			if owner != (span{}) {
				s.release(&r.Losses.Overlapped)
				break
			}
		}
	}
	if s.fragments == 0 {
		*s = slot{key: k, deadline: now.Add(r.timeout)}
		clear(st.owners[:])
	}
	for j := range owners {
		owners[j] = bounds
	}
	// A compressed first fragment ends where the second begins.
	at := maxGrowth + end - len(data)
	copy(st.data[at:], data)
	if f.Offset == 0 {
		s.start = at
	}
	s.fragments++
	if s.filled += covers; s.filled < f.Size {
		return nil, nil
	}
	s.fragments = 0
	return st.data[s.start : maxGrowth+f.Size], nil
}

// find returns the slot of a datagram, else a free one, else the oldest, emptied.
func (r *Reassembler) find(k key) int {
	spare := 0
	for i := range r.slots {
		s, best := &r.slots[i], &r.slots[spare]
		if s.fragments > 0 && s.key == k {
			return i
		}
		if best.fragments > 0 && (s.fragments == 0 || s.deadline.Before(best.deadline)) {
			spare = i
		}
	}
	r.slots[spare].release(&r.Losses.Evicted)
	return spare
}

func (s *slot) release(counter *uint64) {
	*counter += s.fragments
	s.fragments = 0
}

// Expire drops the datagrams whose time is up. Add does so too.
func (r *Reassembler) Expire(now time.Time) {
	for i := range r.slots {
		if s := &r.slots[i]; s.fragments > 0 && !now.Before(s.deadline) {
			s.release(&r.Losses.TimedOut)
		}
	}
}

// Waiting returns the number of fragments whose datagrams are not yet whole.
func (r *Reassembler) Waiting() (fragments uint64) {
	for i := range r.slots {
		fragments += r.slots[i].fragments
	}
	return fragments
}
