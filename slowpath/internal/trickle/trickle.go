// Package trickle is the Trickle algorithm (RFC 6206 §4.2).
package trickle

import (
	"math/rand/v2"
	"time"

	"rplfwd/slowpath/internal/timer"
)

// Params are those of RFC 6206 §4.1.
type Params struct {
	Imin, Imax time.Duration
	K          int // 0 never suppresses (RFC 6550 §8.3.1)
}

// A Trickle calls its transmit function at most once in each interval.
type Trickle struct {
	clock    *timer.Clock
	rand     *rand.Rand
	transmit func()

	params   Params
	interval time.Duration // I; 0 while stopped
	heard    int           // c
	timer    timer.Timer
}

// New returns a stopped Trickle.
func New(clock *timer.Clock, r *rand.Rand, transmit func()) *Trickle {
	return &Trickle{clock: clock, rand: r, transmit: transmit}
}

// Start begins again from Imin.
func (t *Trickle) Start(p Params) {
	t.params = p
	t.begin(p.Imin)
}

// Stop ends transmissions until the next Start.
func (t *Trickle) Stop() {
	t.interval = 0
	t.timer.Stop()
}

// Consistent counts a consistent transmission (rule 3).
func (t *Trickle) Consistent() { t.heard++ }

// Inconsistent goes back to Imin, unless it is there already (rule 6).
func (t *Trickle) Inconsistent() {
	if t.interval > t.params.Imin {
		t.begin(t.params.Imin)
	}
}

// begin runs one interval (rules 2, 4 and 5).
func (t *Trickle) begin(interval time.Duration) {
	t.interval, t.heard = interval, 0
	point := interval/2 + time.Duration(t.rand.Int64N(int64(interval-interval/2)))
	end := t.clock.Now() + interval
	t.clock.After(&t.timer, point, func() {
		t.clock.After(&t.timer, end-t.clock.Now(), func() { t.begin(min(2*interval, t.params.Imax)) })
		if t.params.K == 0 || t.heard < t.params.K {
			t.transmit()
		}
	})
}
