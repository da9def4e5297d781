package sim

import (
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

// Refreshes heal nearly anything in the end, so the invariants alone would pass an
// outage of twenty minutes. These tests give no refresh the time to come.
const (
	longLifetime = 30 * time.Minute
	promptly     = 3 * time.Minute // a probe, and two of the longest back-offs
)

func TestSeedsHealBeforeAnyRefresh(t *testing.T) {
	eachSeed(t, plainSeeds, func(t *testing.T, seed uint64) { checkHealsPromptly(t, Small(seed)) })
}

// Nothing but its lifetime ends a subscription whose end was never heard. So until then
// there may be copies too many, and anycast flows that reach nobody, but no listener may
// have to wait.
func TestGroupSeedsResumeBeforeAnyRefresh(t *testing.T) {
	eachSeed(t, groupSeeds, func(t *testing.T, seed uint64) {
		n := formedWithLongLifetimes(t, SmallWithGroups(seed))
		n.strike()
		n.runFor(promptly)
		a := n.newAudit()
		a.checkListeners(a.senders(a.endpoints()))
		missed := slices.DeleteFunc(a.violations, func(v Violation) bool { return !strings.Contains(v.Detail, " misses ") })
		if missed = append(missed, n.record.Violations...); len(missed) > 0 || n.record.err != nil {
			t.Errorf("%v; error %v\n%+v", missed, n.record.err, n.Scenario)
		}
	})
}

func formedWithLongLifetimes(t *testing.T, s Scenario) *network {
	s.Lifetime, s.Faults, s.Loss = longLifetime, s.Faults+1, min(s.Loss, 0.1)
	if s.SeparateRegistrar {
		s.Rivals = 0 // A registrar that has restarted learns of owners only by their refreshes.
	}
	n := newNetwork(s, traceOptions(t))
	n.form()
	return n
}

func checkHealsPromptly(t *testing.T, s Scenario) {
	n := formedWithLongLifetimes(t, s)
	n.harm()
	report, err := n.record.finish()
	if took := report.Phase(Recovering).Duration; err != nil || len(report.Violations) > 0 || took > promptly {
		t.Errorf("recovers in %v, until then %v; error %v, violations %v\n%+v", took, report.Lingering, err, report.Violations, n.Scenario)
	}
}

// deafen makes s miss all that sender sends, for a time.
func deafen(s, sender *station, lasts time.Duration) {
	s.net.obstruct(&obstacle{func(from, to *station) bool { return from == sender && to == s }, 1}, lasts)
}

func revokeHome(s *station, status nd.Status) {
	s.net.registrar.command(func(e *slowpath.Engine) error { return e.Revoke(s.homes[0], uint8(status)) })
}

func TestHealing(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		name string
		set  func(*Scenario)
		harm func(n *network, at []*station)
	}{
		{"a host misses the end of its registration", func(*Scenario) {}, func(_ *network, at []*station) {
			deafen(at[host1], at[router3], time.Second)
			revokeHome(at[host1], nd.StatusRemoved)
		}},
		{"the root and the registrar hold different TIDs", func(*Scenario) {}, func(n *network, at []*station) {
			at[host1].stop(true) // so that the root comes to hold the first TID of all
			n.runFor(time.Minute)
			at[host1].start()
			n.runFor(time.Minute)
			revokeHome(at[host1], nd.StatusMoved)
		}},
		{"a host misses the RA with a new prefix", func(s *Scenario) { s.Instances = 2 }, func(n *network, at []*station) {
			// It learns of the first prefix only, since it is deaf when router 3 joins
			// the slower instance.
			at[router3].stop(false)
			at[host1].stop(false)
			n.runFor(time.Minute)
			at[host1].start()
			at[router3].start()
			for len(at[host1].node.Engine().Neighbors()) == 0 && n.advance(n.now+time.Minute) {
			}
			deafen(at[host1], at[router3], time.Second)
		}},
		{"a host moves to another instance", func(s *Scenario) { s.Instances, s.SharedPrefix = 2, true }, func(n *network, at []*station) {
			// It suggests instance 1 after its restart, and leaves a route behind in 0.
			for instance, router := range []*station{at[router1], at[router3]} {
				at[host1].stop(false)
				at[host1].favourite = uint8(instance)
				n.place(at[host1], point{router.at.x, spacing})
				at[host1].start()
				n.runFor(700 * time.Millisecond)
				n.cutUplink(nil, 2*time.Second) // for the registrar's word to the old router
				n.runFor(10 * time.Second)
			}
		}},
		{"a forwarding error comes after the DAO", func(s *Scenario) { s.MOP = 2 }, func(_ *network, at []*station) {
			at[router1].command(func(e *slowpath.Engine) error {
				e.ForwardingError(0, linkTo(at[router2]), at[router3].homes[0])
				return nil
			})
		}},
		{"the registrar is away for the refresh", func(s *Scenario) { s.NoProxy = true }, func(n *network, _ []*station) {
			n.cutUplink(nil, longLifetime+time.Minute)
			n.runFor(longLifetime + time.Minute)
		}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			n := formedInARow(t, tc.set)
			tc.harm(n, n.stations)
			n.runFor(promptly)
			a := n.newAudit()
			if a.checkService(); len(a.violations) > 0 || n.record.err != nil {
				t.Error(a.violations, n.record.err)
			}
			want := (n.Nodes() - 1) * len(n.prefixes())
			if got := n.registrar.node.Engine().Status().Registry; got != want {
				t.Errorf("the registrar holds %d addresses, want %d", got, want)
			}
		})
	}
}

// The root restarts and calls for DAOs, which reaches the corner of a square only
// by the router that is not its parent.
func TestNewParentBringsTheCallForDAOs(t *testing.T) {
	s := line()
	s.Lifetime = longLifetime
	n := newNetwork(s, traceOptions(t))
	corner := n.stations[router3]
	n.place(n.stations[router2], point{0, spacing})
	n.place(corner, point{spacing, spacing})
	for _, s := range n.stations[leaf:] {
		n.place(s, point{2 * spacing, spacing})
	}
	n.form()
	n.runFor(time.Minute)
	leave(corner.parent(0))
	n.root.stop(false)
	n.root.start()
	n.runFor(promptly)
	a := n.newAudit()
	if a.checkService(); len(a.violations) > 0 {
		t.Error(a.violations)
	}
}

func TestMissedChallengeComesAgain(t *testing.T) {
	n := formedInARow(t, func(s *Scenario) { s.APND = true })
	host := n.stations[host1]
	challenges := func() (count uint64) {
		for _, c := range host.node.Engine().Counters() {
			if c.Direction == "received" && c.Detail == nd.StatusValidationRequested.String() {
				count += c.Count
			}
		}
		return count
	}
	before := challenges()
	deafen(host, n.stations[router3], time.Second)
	revokeHome(host, nd.StatusValidationRequested)
	if n.runFor(promptly); challenges() != before+1 {
		t.Errorf("the host is challenged %d times, want once", challenges()-before)
	}
}

// formedInARow returns line with a separate registrar, and a host that hears only
// the last router.
func formedInARow(t *testing.T, set func(*Scenario)) *network {
	t.Helper()
	s := line()
	s.Lifetime, s.SeparateRegistrar = longLifetime, true
	set(&s)
	n := newNetwork(s, traceOptions(t))
	n.place(n.stations[host1], point{4 * spacing, 0})
	if n.form(); !n.record.Converged {
		t.Fatalf("the mesh did not form: %v, %v", n.record.Violations, n.record.err)
	}
	n.runFor(20 * time.Second)
	return n
}
