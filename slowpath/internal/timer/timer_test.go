package timer

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"rplfwd/slowpath/internal/slab"
)

// span is as often a millisecond as it is a month.
func span(r *rand.Rand) time.Duration {
	return time.Duration(r.Int64N(int64(time.Millisecond) << r.IntN(32)))
}

func TestClockAgreesWithAList(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var clock Clock
	var timers [200]Timer
	due, fired := map[int]time.Duration{}, 0
	var previous time.Duration
	for range 100_000 {
		switch i, d := r.IntN(len(timers)), span(r); r.IntN(5) {
		case 0:
			timers[i].Stop()
			delete(due, i)
		case 1:
			clock.Advance(clock.Now() + d/1000)
			deadline, ok := clock.Deadline()
			for i, at := range due {
				if at <= clock.Now() || !ok || deadline > at || timers[i].Left() != at-clock.Now() {
					t.Fatalf("at %v, a timer for %v has %v left; the deadline is %v", clock.Now(), at, timers[i].Left(), deadline)
				}
			}
		default:
			due[i] = (clock.Now() + d + time.Millisecond).Truncate(time.Millisecond)
			clock.After(&timers[i], due[i]-clock.Now(), func() {
				at, ok := due[i]
				if !ok || at > clock.Now() || at < previous {
					t.Fatalf("at %v, a timer for %v fires after one for %v; pending: %v", clock.Now(), at, previous, ok)
				}
				previous = at
				fired++
				delete(due, i)
			})
		}
	}
	if fired < 10_000 {
		t.Errorf("only %d fired", fired)
	}
}

func TestWithinKeepsTheSooner(t *testing.T) {
	var clock Clock
	var timer Timer
	for _, c := range []struct{ d, want time.Duration }{{time.Minute, time.Minute}, {time.Hour, time.Minute}, {time.Second, time.Second}} {
		if clock.Within(&timer, c.d, func() {}); timer.Left() != c.want {
			t.Errorf("%+v: %v left", c, timer.Left())
		}
	}
}

func TestExpiryIsWithinASecond(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	var clock Clock
	due := map[slab.ID]time.Duration{}
	e := NewExpiry(&clock, func(id slab.ID) {
		if at, ok := due[id]; !ok || clock.Now() < at || clock.Now() > at+time.Second+time.Millisecond {
			t.Fatalf("%d is due at %v (%v), and expires at %v", id, at, ok, clock.Now())
		}
		delete(due, id)
	})
	step := func() bool {
		deadline, ok := clock.Deadline()
		clock.Advance(deadline)
		return ok
	}
	for range 20_000 {
		switch id, lifetime := slab.ID(1+r.IntN(500)), span(r); r.IntN(4) {
		case 0:
			e.Set(id, Forever)
			delete(due, id)
		case 1:
			step()
		default:
			e.Set(id, lifetime)
			due[id] = clock.Now() + lifetime
		}
	}
	for step() {
	}
	if len(due) > 0 {
		t.Errorf("%d never expired", len(due))
	}
}

func TestExpiryWorksInBatches(t *testing.T) {
	var clock Clock
	expired := 0
	e := NewExpiry(&clock, func(slab.ID) { expired++ })
	for id := range slab.ID(3 * expiryBatch) {
		e.Set(id+1, time.Second)
	}
	for i := range 3 {
		if clock.Advance(time.Second + time.Duration(i)*time.Millisecond); expired != (i+1)*expiryBatch {
			t.Fatalf("%d expired in %d steps", expired, i+1)
		}
	}
}

var sizes = []int{10, 1_000_000}

// populate returns an Expiry of n entries that last up to an hour, and are renewed
// when they expire.
func populate(clock *Clock, n int, expired *int) *Expiry {
	r := rand.New(rand.NewPCG(1, 2))
	var e *Expiry
	e = NewExpiry(clock, func(id slab.ID) {
		*expired++
		e.Set(id, time.Hour)
	})
	for id := range slab.ID(n) {
		e.Set(id+1, time.Duration(r.Int64N(int64(time.Hour))))
	}
	return e
}

// BenchmarkRefresh renews ten entries in turn, beside all the others.
func BenchmarkRefresh(b *testing.B) {
	for _, n := range sizes {
		b.Run(fmt.Sprint("entries=", n), func(b *testing.B) {
			var clock Clock
			e := populate(&clock, n, new(int))
			for i := 0; b.Loop(); i++ {
				e.Set(slab.ID(1+i%10), time.Duration(1+i%3600)*time.Second)
			}
		})
	}
}

// BenchmarkRefreshAtRandom takes the same steps, and shows what the caches add.
func BenchmarkRefreshAtRandom(b *testing.B) {
	for _, n := range sizes {
		b.Run(fmt.Sprint("entries=", n), func(b *testing.B) {
			var clock Clock
			e, r := populate(&clock, n, new(int)), rand.New(rand.NewPCG(3, 4))
			for i := 0; b.Loop(); i++ {
				e.Set(slab.ID(1+r.IntN(n)), time.Duration(1+i%3600)*time.Second)
			}
		})
	}
}

// BenchmarkExpire is an entry's whole life: set, moved down the wheel, and fired.
func BenchmarkExpire(b *testing.B) {
	for _, n := range sizes {
		b.Run(fmt.Sprint("entries=", n), func(b *testing.B) {
			var clock Clock
			var expired int
			populate(&clock, n, &expired)
			for i := 1; b.Loop(); i++ {
				for expired < i {
					deadline, _ := clock.Deadline()
					if clock.Advance(deadline); deadline > 100*365*24*time.Hour { // Expiry counts 136 years.
						clock = Clock{}
						populate(&clock, n, &expired)
					}
				}
			}
		})
	}
}

// BenchmarkIdle is what every turn of the daemon's loop pays when nothing is due.
func BenchmarkIdle(b *testing.B) {
	for _, n := range sizes {
		b.Run(fmt.Sprint("entries=", n), func(b *testing.B) {
			var clock Clock
			timers := make([]Timer, n)
			for i := range timers {
				clock.After(&timers[i], time.Hour+time.Duration(i)*time.Millisecond, func() {})
			}
			for b.Loop() {
				clock.Advance(clock.Now() + time.Nanosecond)
				clock.Deadline()
			}
		})
	}
}
