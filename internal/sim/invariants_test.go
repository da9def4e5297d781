package sim

import (
	"net/netip"
	"strings"
	"testing"
	"time"

	"rplfwd/tables"
)

// The stations of line.
const (
	router1 = 1 + iota
	router2
	router3
	leaf
	host1
	host2
)

func formed(t *testing.T, s Scenario) *network {
	t.Helper()
	n := newNetwork(s, Options{})
	if n.form(); !n.record.Converged {
		t.Fatalf("the mesh did not form: %v, %v", n.record.Violations, n.record.err)
	}
	return n
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func linkTo(s *station) tables.Link { return tables.Link{Port: meshPort, Addr: s.mac.LinkAddr()} }

func setParent(t *testing.T, child, parent *station) {
	instance, _ := child.tables.Instance(0)
	instance.Parent = linkTo(parent)
	check(t, child.tables.Writer().SetInstance(instance))
}

func setRoute(t *testing.T, at, by *station, to netip.Addr) {
	path := tables.Path{Instance: 0, Link: linkTo(by)}
	if at.net.MOP == 1 {
		path.Hops = []netip.Addr{by.homes[0]}
	}
	id, err := at.tables.Writer().NewPath(path)
	check(t, err)
	check(t, at.tables.Writer().SetRoute(0, netip.PrefixFrom(to, 128), tables.Route{Path: id}))
}

func leave(s *station) {
	s.stop(false)
	s.gone = true
}

// Each case harms a healthy mesh in a way that the nodes do not repair in time.
func TestEachInvariantCanFail(t *testing.T) {
	t.Parallel()
	for _, tc := range []struct {
		name      string
		mop       uint8
		harm      func(t *testing.T, n *network, at []*station)
		check     func(*audit)
		invariant Invariant
		detail    string
	}{
		{"no way down", 1, func(_ *testing.T, n *network, at []*station) {
			n.root.tables.Writer().DeleteRoute(0, netip.PrefixFrom(at[router3].homes[0], 128))
		}, (*audit).checkReachable, Reachable, "from outside"},
		{"no way up", 1, func(_ *testing.T, _ *network, at []*station) {
			at[host1].gateways = nil
		}, (*audit).checkReachable, Reachable, "from host-5"},
		{"no address", 1, func(_ *testing.T, _ *network, at []*station) {
			at[leaf].stop(false)
			at[leaf].start()
		}, (*audit).checkReachable, Reachable, "leaf-4 does not have its address"},
		{"two users", 1, func(_ *testing.T, _ *network, at []*station) {
			at[host2].addresses = append(at[host2].addresses, at[host1].homes[0])
		}, (*audit).checkOneOwner, OneOwner, "both use"},
		{"a registrar that forgets", 1, func(_ *testing.T, n *network, at []*station) {
			n.place(at[host1], at[router3].at)
			n.place(at[host2], point{-radioRange, 0})
			n.runFor(n.patience())
			n.registrar.stop(false)
			n.registrar.start()
			at[host2].stop(false)
			at[host2].claim = at[host1].homes[0]
			at[host2].start()
			n.runFor(5 * time.Second)
		}, (*audit).checkOneOwner, OneOwner, ", but "},
		{"a cycle of parents", 1, func(t *testing.T, _ *network, at []*station) {
			setParent(t, at[router2], at[router3])
		}, (*audit).checkParents, NoLoop, "its own ancestor"},
		{"a cycle of routes", 2, func(t *testing.T, _ *network, at []*station) {
			setRoute(t, at[router2], at[router1], at[router3].homes[0])
		}, (*audit).checkDownwardRoutes, NoLoop, "form a cycle"},
		{"a route to nobody", 1, func(_ *testing.T, _ *network, at []*station) {
			leave(at[leaf])
		}, (*audit).checkNothingStale, Expired, "keeps the route"},
		{"a binding for nobody", 1, func(_ *testing.T, _ *network, at []*station) {
			leave(at[host1])
		}, (*audit).checkNothingStale, Expired, "Kind:binding"},
		{"a registry entry for nobody", 1, func(_ *testing.T, _ *network, at []*station) {
			leave(at[host1])
		}, (*audit).checkNothingStale, Expired, "Kind:registry"},
		{"a route that only the fast path has", 2, func(t *testing.T, n *network, at []*station) {
			leave(at[leaf])
			n.runFor(n.patience())
			setRoute(t, at[router1], at[router2], at[leaf].homes[0])
		}, (*audit).checkNothingStale, Expired, "tables of router-1 still lead to leaf-4"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			s := line()
			s.MOP, s.SeparateRegistrar = tc.mop, true
			n := formed(t, s)
			expectHarmFound(t, n, tc.harm, tc.check, tc.invariant, tc.detail)
		})
	}
}

func TestLeakFailsTheRun(t *testing.T) {
	n := formed(t, line())
	setRoute(t, n.root, n.stations[router1], meshPrefix.Addr())
	n.fallSilent()
	expectViolation(t, n.record.Violations, Expired, "the tables of root hold")
}

func TestProbeThatCirclesIsNoticed(t *testing.T) {
	a, b, p := &station{}, &station{}, &probe{}
	for lap := 1; lap <= 3; lap++ {
		p.cross(a, b)
		p.cross(b, a)
		if p.looped() != (lap == 3) {
			t.Errorf("lap %d: looped is %v", lap, p.looped())
		}
	}
}

// expectHarmFound wants a check to be quiet before some harm, and to name it after.
func expectHarmFound(t *testing.T, n *network, harm func(*testing.T, *network, []*station), check func(*audit), invariant Invariant, detail string) {
	t.Helper()
	before := n.newAudit()
	if check(before); len(before.violations) > 0 {
		t.Fatalf("before the harm: %v", before.violations)
	}
	harm(t, n, n.stations)
	after := n.newAudit()
	check(after)
	expectViolation(t, after.violations, invariant, detail)
}

func expectViolation(t *testing.T, violations []Violation, invariant Invariant, detail string) {
	t.Helper()
	for _, v := range violations {
		if v.Invariant == invariant && strings.Contains(v.Detail, detail) {
			return
		}
	}
	t.Errorf("want a violation of %q with %q, got %v", invariant, detail, violations)
}
