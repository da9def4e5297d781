package timer

import (
	"math"
	"time"

	"rplfwd/slowpath/internal/slab"
)

// Forever is the lifetime of an entry that does not expire.
const Forever time.Duration = math.MaxInt64

// expiryBatch is the most entries that expire in one step, so that messages are
// still served when a great many fall due together.
const expiryBatch = 4096

// An Expiry holds the lifetimes of a slab.Table's entries, to the second, in under 5
// bytes each.
//
// Its wheel holds not entries but blocks of them, each no later than the first of its
// ends. So a refresh only writes the new end, and the block finds out when it is due.
type Expiry struct {
	clock  *Clock
	blocks slab.Array[block]
	wheel  wheel[uint32]
	timer  Timer
	run    func()
}

// A block is one cache line: the seconds at which consecutive ids end, or never.
type block [blockLen]uint32

const (
	blockLen = 16
	never    = 0
)

func blockOf(id slab.ID) slab.ID { return id/blockLen + 1 }

// first returns the place and the second of the earliest end, which may be never.
func (b *block) first() (place slab.ID, end uint32) {
	for i, at := range b {
		if at != never && (end == never || at < end) {
			place, end = slab.ID(i), at
		}
	}
	return place, end
}

// NewExpiry returns an Expiry that gives expire each id whose lifetime has ended.
func NewExpiry(clock *Clock, expire func(slab.ID)) *Expiry {
	e := &Expiry{clock: clock}
	e.run = func() {
		for range expiryBatch {
			due := e.wheel.pop(uint32(clock.Now() / time.Second))
			if due == 0 {
				break
			}
			if id := e.takeEnded(due); id != 0 {
				expire(id)
			}
		}
		e.arm()
	}
	return e
}

// takeEnded clears and returns one id of block n that has ended, or returns 0. It puts
// the block back in the wheel for the others.
func (e *Expiry) takeEnded(n slab.ID) (id slab.ID) {
	b := e.blocks.At(n)
	if place, end := b.first(); end != never && end <= e.wheel.now {
		id, b[place] = (n-1)*blockLen+place, never
	}
	if _, end := b.first(); end != never {
		e.wheel.set(n, end)
	}
	return id
}

func (e *Expiry) end(id slab.ID) *uint32 { return &e.blocks.At(blockOf(id))[id%blockLen] }

// Set gives id a lifetime from now.
func (e *Expiry) Set(id slab.ID, lifetime time.Duration) {
	if lifetime == Forever {
		e.Clear(id)
		return
	}
	old, end := *e.end(id), max(uint32(Ceil(e.clock.Now()+lifetime, time.Second)), never+1)
	if *e.end(id) = end; old != never && old <= end {
		return
	}
	if l := e.wheel.links.At(blockOf(id)); l.next == 0 || l.due > end {
		e.wheel.set(blockOf(id), end)
		e.arm()
	}
}

// Clear keeps id from expiring.
func (e *Expiry) Clear(id slab.ID) { *e.end(id) = never }

// Left returns what remains of id's lifetime.
func (e *Expiry) Left(id slab.ID) time.Duration {
	end := *e.end(id)
	if end == never {
		return Forever
	}
	return max(time.Duration(end)*time.Second-e.clock.Now(), 0)
}

// Prefetch names id's lifetime to p.
func (e *Expiry) Prefetch(p *slab.Prefetcher, id slab.ID) { e.blocks.Prefetch(p, blockOf(id)) }

func (e *Expiry) arm() {
	if _, _, start, ok := e.wheel.next(); ok {
		e.clock.Within(&e.timer, max(time.Duration(start)*time.Second-e.clock.Now(), time.Millisecond), e.run)
	}
}
