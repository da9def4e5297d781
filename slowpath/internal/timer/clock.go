package timer

import (
	"time"

	"rplfwd/slowpath/internal/slab"
)

// A Clock runs Timers, to the millisecond. The zero value is at time 0.
type Clock struct {
	now    time.Duration
	wheel  wheel[uint64]
	timers slab.Array[*Timer]
	last   slab.ID
	free   []slab.ID
}

// A Timer is one pending call. The zero value is stopped. It must not be copied
// while it is pending.
type Timer struct {
	clock *Clock
	id    slab.ID
	fire  func()
}

// Now returns the time last given to Advance.
func (c *Clock) Now() time.Duration { return c.now }

// After sets t to call fire no sooner than d from now, in place of what it held.
func (c *Clock) After(t *Timer, d time.Duration, fire func()) {
	if !t.Pending() {
		if n := len(c.free); n > 0 {
			t.id, c.free = c.free[n-1], c.free[:n-1]
		} else {
			c.last++
			t.id = c.last
		}
		*c.timers.At(t.id) = t
	}
	t.clock, t.fire = c, fire
	c.wheel.set(t.id, uint64(Ceil(c.now+max(d, 0), time.Millisecond)))
}

// Within is After, except that it leaves a timer that is due sooner alone.
func (c *Clock) Within(t *Timer, d time.Duration, fire func()) {
	if !t.Pending() || t.Left() > d {
		c.After(t, d, fire)
	}
}

// Advance moves the time on, and fires what is due, in order.
func (c *Clock) Advance(now time.Duration) {
	c.now = max(c.now, now)
	for {
		id := c.wheel.pop(uint64(c.now / time.Millisecond))
		if id == 0 {
			return
		}
		t := *c.timers.At(id)
		fire := t.fire
		t.Stop()
		fire()
	}
}

// Deadline returns when to call Advance next, if ever. No timer is due sooner.
func (c *Clock) Deadline() (time.Duration, bool) {
	_, _, start, ok := c.wheel.next()
	return max(time.Duration(start)*time.Millisecond, c.now), ok
}

// Pending reports whether t is set and has not fired.
func (t *Timer) Pending() bool { return t.id != 0 }

// Left returns the time until t fires, or 0 if it is stopped.
func (t *Timer) Left() time.Duration {
	if !t.Pending() {
		return 0
	}
	return max(time.Duration(t.clock.wheel.links.At(t.id).due)*time.Millisecond-t.clock.now, 0)
}

// Stop keeps t from firing.
func (t *Timer) Stop() {
	if c := t.clock; t.Pending() {
		c.wheel.remove(t.id)
		*c.timers.At(t.id) = nil
		c.free = append(c.free, t.id)
		*t = Timer{}
	}
}

// Ceil returns how many whole units cover d.
func Ceil(d, unit time.Duration) int64 {
	n := int64(d / unit)
	if d%unit > 0 {
		n++
	}
	return n
}
