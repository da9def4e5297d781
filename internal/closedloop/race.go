package closedloop

import (
	"runtime"
	"slices"
	"time"
)

// A Meter is something whose rate can be measured.
type Meter interface {
	Round(frames int) (perSecond float64, err error)
	Close() error
}

// roundTime is long against a timer tick, and short against the moods of a shared machine.
const roundTime = 25 * time.Millisecond

// A Race runs rounds of some meters in turn, so that all meet the same conditions. The
// first meter is the subject, and the others are its baselines.
type Race struct {
	Meters []Meter

	// These count what the subject's rounds allocated, checks included, and sent.
	Allocations, Bytes, Frames uint64

	trials []float64
	rates  [][]float64 // by meter and round
}

// Lap gives each meter one more round.
func (r *Race) Lap() error {
	const trial = 10_000
	for i, m := range r.Meters {
		if i == len(r.trials) {
			rate, err := m.Round(trial)
			if err != nil {
				return err
			}
			r.trials, r.rates = append(r.trials, rate), append(r.rates, nil)
		}
		var before, after runtime.MemStats
		frames := max(trial, int(r.trials[i]*roundTime.Seconds()))
		runtime.ReadMemStats(&before)
		rate, err := m.Round(frames)
		runtime.ReadMemStats(&after)
		if err != nil {
			return err
		}
		if r.rates[i] = append(r.rates[i], rate); i == 0 {
			r.Allocations += after.Mallocs - before.Mallocs
			r.Bytes += after.TotalAlloc - before.TotalAlloc
			r.Frames += uint64(frames)
		}
	}
	return nil
}

// Rate returns the subject's best. What else a machine does only ever slows a round down.
func (r *Race) Rate() float64 { return slices.Max(r.rates[0]) }

// Ratio returns the median, over the laps, of the subject's rate against a baseline's.
func (r *Race) Ratio(baseline int) float64 {
	ratios := slices.Clone(r.rates[0])
	for lap := range ratios {
		ratios[lap] /= r.rates[1+baseline][lap]
	}
	slices.Sort(ratios)
	return (ratios[len(ratios)/2] + ratios[(len(ratios)-1)/2]) / 2
}
