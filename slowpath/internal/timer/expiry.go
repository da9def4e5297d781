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

// An Expiry holds the lifetimes of a slab.Table's entries, to the second, in 12
// bytes each.
type Expiry struct {
	clock *Clock
	wheel wheel[uint32]
	timer Timer
	run   func()
}

// NewExpiry returns an Expiry that gives expire each id whose lifetime has ended.
func NewExpiry(clock *Clock, expire func(slab.ID)) *Expiry {
	e := &Expiry{clock: clock}
	e.run = func() {
		for range expiryBatch {
			id := e.wheel.pop(uint32(clock.Now() / time.Second))
			if id == 0 {
				break
			}
			expire(id)
		}
		e.arm()
	}
	return e
}

// Set gives id a lifetime from now.
func (e *Expiry) Set(id slab.ID, lifetime time.Duration) {
	if lifetime == Forever {
		e.Clear(id)
		return
	}
	e.wheel.set(id, uint32(Ceil(e.clock.Now()+lifetime, time.Second)))
	e.arm()
}

// Clear keeps id from expiring.
func (e *Expiry) Clear(id slab.ID) { e.wheel.remove(id) }

// Left returns what remains of id's lifetime.
func (e *Expiry) Left(id slab.ID) time.Duration {
	l := e.wheel.links.At(id)
	if l.next == 0 {
		return Forever
	}
	return max(time.Duration(l.due)*time.Second-e.clock.Now(), 0)
}

func (e *Expiry) arm() {
	if _, _, start, ok := e.wheel.next(); ok {
		e.clock.Within(&e.timer, max(time.Duration(start)*time.Second-e.clock.Now(), time.Millisecond), e.run)
	}
}
