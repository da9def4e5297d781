package closedloop

import (
	"runtime"
	"time"
)

// A Meter is something whose rate can be measured.
type Meter interface {
	Round(frames int) (perSecond float64, err error)
	Close() error
}

// roundTime is long against a timer tick, and short against the moods of a shared machine.
const roundTime = 40 * time.Millisecond

// A Race runs rounds of some meters in turn, so that all meet the same conditions.
type Race struct {
	Meters []Meter

	// Best is each meter's highest rate. What else a machine does only ever slows a
	// round down.
	Best []float64

	// These count what the first meter's rounds allocated, checks included, and sent.
	Allocations, Bytes, Frames uint64
}

// Lap gives each meter one more round.
func (r *Race) Lap() error {
	const trial = 10_000
	for i, m := range r.Meters {
		if i == len(r.Best) {
			rate, err := m.Round(trial)
			if err != nil {
				return err
			}
			r.Best = append(r.Best, rate)
		}
		var before, after runtime.MemStats
		frames := max(trial, int(r.Best[i]*roundTime.Seconds()))
		runtime.ReadMemStats(&before)
		rate, err := m.Round(frames)
		runtime.ReadMemStats(&after)
		if err != nil {
			return err
		}
		if r.Best[i] = max(r.Best[i], rate); i == 0 {
			r.Allocations += after.Mallocs - before.Mallocs
			r.Bytes += after.TotalAlloc - before.TotalAlloc
			r.Frames += uint64(frames)
		}
	}
	return nil
}
