package trickle

import (
	"math/rand/v2"
	"testing"
	"time"

	"rplfwd/slowpath/internal/timer"
)

type subject struct {
	*Trickle
	clock timer.Clock
	sent  []time.Duration
}

func start(k int) *subject {
	s := new(subject)
	s.Trickle = New(&s.clock, rand.New(rand.NewPCG(1, 2)), func() { s.sent = append(s.sent, s.clock.Now()) })
	s.Start(Params{Imin: time.Second, Imax: 8 * time.Second, K: k})
	return s
}

// run returns the transmissions of the next d, by their time within it.
func (s *subject) run(d time.Duration) (sent []time.Duration) {
	begin := s.clock.Now()
	for s.sent = nil; s.clock.Now() < begin+d; {
		s.clock.Advance(s.clock.Now() + time.Millisecond)
	}
	for _, at := range s.sent {
		sent = append(sent, at-begin)
	}
	return sent
}

func TestOneTransmissionInTheSecondHalfOfEachInterval(t *testing.T) {
	s := start(1)
	for range 20 {
		for _, seconds := range []int{1, 2, 4, 8, 8} {
			interval := time.Duration(seconds) * time.Second
			if sent := s.run(interval); len(sent) != 1 || sent[0] < interval/2 {
				t.Fatalf("in an interval of %d s: %v", seconds, sent)
			}
		}
		s.Inconsistent()
	}
}

func TestSuppression(t *testing.T) {
	for _, c := range []struct{ k, heard, want int }{{2, 1, 1}, {2, 2, 0}, {0, 100, 1}} {
		s := start(c.k)
		for range c.heard {
			s.Consistent()
		}
		if first, second := s.run(time.Second), s.run(2*time.Second); len(first) != c.want || len(second) != 1 {
			t.Errorf("%+v: sent %v, and then %v", c, first, second)
		}
	}
}

func TestResetsDoNotStarveOrRevive(t *testing.T) {
	s, sent := start(1), 0
	for range 100 {
		s.Inconsistent()
		sent += len(s.run(100 * time.Millisecond))
	}
	s.Stop()
	s.Inconsistent()
	if stopped := s.run(time.Minute); sent != 10 || len(stopped) != 0 {
		t.Errorf("sent %d in 10 intervals, and %d once stopped", sent, len(stopped))
	}
}
