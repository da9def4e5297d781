package fastpath

import "time"

// The rates of each Forwarder.
const (
	errorsPerSecond = 200 // RFC 4443 §2.4 (f)
	errorBurst      = 100

	eventsPerSecond = 1000 // of each kind
	eventBurst      = 100
)

// A limiter is a token bucket, kept as the time at which it is full again.
type limiter struct {
	interval time.Duration
	burst    int
	full     time.Duration
}

func (l *limiter) allow(now time.Duration) bool {
	full := max(l.full, now) + l.interval
	if full-now > time.Duration(l.burst)*l.interval {
		return false
	}
	l.full = full
	return true
}
