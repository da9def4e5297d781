package sim

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"
)

// Options are the ways to watch a run. None changes its course.
type Options struct {
	// Trace gets a line for every frame, fault and notice.
	Trace io.Writer
	// Progress is told now and then of the phase, and of how much of the run is
	// done, from 0 to 1.
	Progress func(phase string, done float64)
}

// A Report is the outcome of a run.
type Report struct {
	Depth int // hops from the root to the farthest node, by the shortest ways

	// Converged says that the mesh was in full service at the end of the phase
	// Forming, and Recovered says so of Recovering.
	Converged, Recovered bool
	// Lingering is the last that was found wrong while the mesh recovered.
	Lingering  Violation
	Phases     []Phase
	Violations []Violation
	// Digest is a hash of every frame and its time: equal for equal runs.
	Digest uint64
}

// A Phase is a part of a run, and the control traffic in it.
type Phase struct {
	Name     string
	Duration time.Duration
	Messages map[string]uint64 // by type, counted once where they originate
	Frames   uint64            // counted at each hop
	Bytes    uint64
}

// The phases, in order. Without faults or churn there is no Faulty and no Recovering.
const (
	Forming    = "forming"    // from power-on until the mesh is in full service
	Faulty     = "faults"     // until the last has ended; from then on no frame is lost
	Recovering = "recovering" // until the mesh is in full service again
	Settling   = "settling"   // until all that is stale has had time to expire
	Steady     = "steady"     // one lifetime, throughout which the invariants must hold
	Silent     = "silent"     // no frame arrives, until all state must have expired
)

// Phase returns the phase of that name, or a zero one.
func (r *Report) Phase(name string) Phase {
	for _, p := range r.Phases {
		if p.Name == name {
			return p
		}
	}
	return Phase{}
}

// Run simulates a scenario. A network that breaks an invariant is no error.
func Run(ctx context.Context, s Scenario, options Options) (Report, error) {
	if err := s.Validate(); err != nil {
		return Report{}, err
	}
	n := newNetwork(s, options)
	n.record.cancelled = ctx.Err
	n.form()
	n.harm()
	n.settle()
	n.holdSteady()
	n.fallSilent()
	return n.record.finish()
}

// patience is how long a network has to heal, and to forget. A lost registration
// may be noticed only at its next refresh, and what that leaves behind lasts for
// one more lifetime. The rest is for probing and back-off.
func (n *network) patience() time.Duration { return 2*n.Lifetime + 5*time.Minute }

func (n *network) form() {
	n.beginPhase(Forming, 0.3, n.patience())
	r := stream(n.Seed, streamScenario)
	for _, s := range n.everyone() {
		n.after(within(r, time.Second), s.start)
	}
	n.runFor(time.Second)
	_, n.record.Depth = n.attached()
	violations := n.awaitService()
	n.record.Converged = len(violations) == 0
	if n.Loss == 0 {
		n.report(violations)
	}
}

func (s *Scenario) isHarmed() bool { return s.Faults+s.Churn > 0 }

func (n *network) harm() {
	if !n.isHarmed() {
		n.medium.calm()
		return
	}
	n.strike()
	n.beginPhase(Recovering, 0.6, n.patience())
	n.record.Lingering = Violation{}
	n.record.Recovered = len(n.awaitService()) == 0
}

// strike runs until the last fault has ended.
func (n *network) strike() {
	length := n.scheduleFaults()
	if n.Churn > 0 {
		length = max(length, faultWindow)
		n.scheduleChurn(length)
	}
	n.beginPhase(Faulty, 0.45, length)
	for end := n.now + length; n.now <= end; {
		n.chatter()
		n.runFor(within(n.traffic, 4*time.Second))
	}
	n.medium.calm()
}

func (n *network) settle() {
	left := n.patience()
	if n.isHarmed() {
		left -= n.now - n.record.phaseStart
	}
	n.beginPhase(Settling, 0.75, left)
	n.runFor(max(left, 0))
}

// holdSteady checks at uneven times, so as not to fall in step with refreshes.
// Between the checks there is traffic, of which no refresh may lose any.
func (n *network) holdSteady() {
	const checks = 3
	n.beginPhase(Steady, 0.9, n.Lifetime)
	start := n.now
	clear(n.flows)
	for i := 1; i <= checks && !n.halted; i++ {
		a := n.newAudit()
		a.checkNothingStale()
		a.checkNoDepartedMember()
		a.checkService()
		a.checkClaimsSettled()
		if i == checks {
			a.checkDeadEnds()
		}
		end := start + n.Lifetime*time.Duration(i)/checks
		if i < checks {
			end -= within(n.traffic, n.Lifetime/checks/2)
		}
		a.checkTrafficUntil(end)
		n.report(a.violations)
	}
}

func (n *network) fallSilent() {
	n.beginPhase(Silent, 1, n.patience())
	n.medium.uplinkDown++
	for _, s := range n.stations {
		s.hears = nil
	}
	n.runFor(n.patience())
	a := n.newAudit()
	a.checkAllForgotten()
	n.report(a.violations)
	n.showProgress()
	n.endPhase()
}

// awaitService runs until the mesh is in full service or patience is spent, ends
// the phase, and returns what is still wrong. It looks at ever longer intervals,
// so the phase's duration is at most a tenth too long.
func (n *network) awaitService() []Violation {
	for !n.halted {
		elapsed, a := n.now-n.record.phaseStart, n.newAudit()
		if last := elapsed >= n.patience(); last || a.allReady() {
			checked, traffic := n.now, n.tally()
			clear(n.flows) // They may move until the mesh has settled.
			a.checkService()
			if last || len(a.violations) == 0 {
				n.record.closePhase(checked, traffic)
				return a.violations
			}
		}
		n.record.Lingering = a.violations[0]
		n.runFor(max(elapsed/10, 50*time.Millisecond))
	}
	return nil
}

// allReady is a cheap sign that probes are worth sending.
func (a *audit) allReady() bool {
	for _, s := range a.attached {
		if _, lacks := s.lacks(); lacks || !s.node.Engine().Status().Ready {
			a.fail(Reachable, "%v is not ready", s)
			return false
		}
	}
	return true
}

func (n *network) runFor(d time.Duration) {
	for end := n.now + d; n.advance(end); {
	}
}

// ErrStorm ends a run in which nodes keep each other, or themselves, busy
// without end.
var ErrStorm = errors.New("a storm of events")

// advance runs one event, unless none is due by end.
func (n *network) advance(end time.Duration) bool {
	const (
		lookEvery = 1 << 12
		// No station has this many frames and timers in one virtual second.
		stormPerStation = 20_000
	)
	r := &n.record
	if r.events++; r.events%lookEvery == 0 {
		n.showProgress()
		if n.now-r.burstStart > time.Second {
			r.burstStart, r.eventsBefore = n.now, r.events
		} else if r.events-r.eventsBefore > stormPerStation*len(n.stations) {
			n.halt(fmt.Errorf("%w at %v", ErrStorm, n.now))
		}
		if err := r.cancelled(); err != nil {
			n.halt(err)
		}
	}
	return n.step(end)
}

// halt ends the run with an error. The clock skips to the end of every wait.
func (n *network) halt(err error) {
	if !n.halted {
		n.halted, n.record.err = true, err
	}
}
