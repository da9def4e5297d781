package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/tables"
)

var (
	siteGroup = netip.MustParsePrefix("ff05::1:0/128")
	service   = netip.MustParsePrefix("2001:db8:1::a:0/128")
)

// listening returns line in a mode, in which the leaf and the first host listen to siteGroup
// and service. Both hosts hear only the last router.
func listening(t *testing.T, mop uint8) *network {
	t.Helper()
	s := line()
	s.MOP, s.Groups, s.Anycasts, s.Listeners, s.SeparateRegistrar = mop, 1, 1, 0, true
	n := newNetwork(s, traceOptions(t))
	n.place(n.stations[leaf], point{spacing, spacing})
	for _, host := range n.stations[host1:] {
		n.place(host, point{4 * spacing, 0})
	}
	for _, member := range n.stations[leaf:host2] {
		member.join(siteGroup)
		member.join(service)
	}
	if n.form(); !n.record.Converged {
		t.Fatalf("the mesh did not form: %v, %v", n.record.Violations, n.record.err)
	}
	n.runFor(time.Minute)
	return n
}

func checkFromEveryone(a *audit) { a.checkTargets(append(a.endpoints(), outside)) }

func TestEachGroupInvariantCanFail(t *testing.T) {
	t.Parallel()
	type harm func(t *testing.T, n *network, at []*station)
	join := func(router int, target netip.Prefix, listener int) harm {
		return func(t *testing.T, _ *network, at []*station) {
			check(t, at[router].tables.Writer().Join(0, target, tables.Member{Link: linkTo(at[listener])}))
		}
	}
	drop := func(target netip.Prefix) harm {
		return func(_ *testing.T, _ *network, at []*station) {
			at[router3].tables.Writer().Leave(0, target, tables.Member{Link: linkTo(at[host1])})
		}
	}
	// forget has the applications end, and the nodes not notice.
	forget := func(_ *testing.T, _ *network, at []*station) { at[host1].joined, at[leaf].joined = nil, nil }
	stale := (*audit).checkNoDepartedMember

	for _, tc := range []struct {
		name      string
		mop       uint8
		harm      harm
		check     func(*audit)
		invariant Invariant
		detail    string
	}{
		{"a listener is left out", 1, drop(siteGroup), checkFromEveryone, EachListenerOnce, "misses [host-5]"},
		{"a stranger gets a copy", 3, join(router3, siteGroup, host2), checkFromEveryone, EachListenerOnce, "too many for [host-6]"},
		{"a listener gets two", 5, func(t *testing.T, n *network, at []*station) {
			n.place(at[host1], point{5 * spacing / 2, 0})
			join(router2, siteGroup, host1)(t, n, at)
			id, err := n.root.tables.Writer().NewPath(tables.Path{Link: linkTo(at[router1]), Hops: []netip.Addr{at[router1].homes[0], at[router2].homes[0]}})
			check(t, err)
			check(t, n.root.tables.Writer().Join(0, siteGroup, tables.Member{Path: id}))
		}, checkFromEveryone, EachListenerOnce, "too many for [host-5]"},
		{"the root does not report the group", 5, func(_ *testing.T, n *network, _ []*station) {
			n.root.reported = nil
		}, checkFromEveryone, EachListenerOnce, "from outside (2001:db8:ffff::1) to ff05::1:0 misses"},
		{"a flow reaches nobody", 1, drop(service), checkFromEveryone, OneMember, "reaches []"},
		{"a flow reaches a stranger", 3, func(t *testing.T, n *network, at []*station) {
			drop(service)(t, n, at)
			join(router3, service, host2)(t, n, at)
		}, checkFromEveryone, OneMember, "reaches [host-6]"},
		{"a flow moves", 1, func(_ *testing.T, n *network, _ []*station) {
			w := n.root.tables.Writer()
			w.Leave(0, service, n.root.tables.Members(0, service)[0])
		}, checkFromEveryone, OneMember, "moves from"},
		{"a member cannot answer", 1, func(t *testing.T, n *network, at []*station) {
			at[leaf].leave(service)
			drop(service)(t, n, at)
		}, checkFromEveryone, Reachable, "from host-5 (2001:db8:1::a:0)"},
		{"a subscriber has left", 1, forget, stale, Expired, "Kind:subscriber"},
		{"a router's listener has left", 1, forget, stale, Expired, "Kind:router"},
		{"a child's listener has left", 3, forget, stale, Expired, "Kind:child"},
		{"the registrar keeps a subscriber", 1, forget, stale, Expired, "Kind:registry"},
		{"the root reports a group of nobody", 1, forget, stale, Expired, "still reports"},
		{"the root's tables keep a path", 5, forget, stale, Expired, "tables of root have 2 members"},
		{"a member that only the fast path has", 1, join(router3, siteGroup, host2), stale, Expired, "tables of router-3 have the member"},
		{"a member outlasts the silence", 1, forget, func(a *audit) {
			if len(a.stations[leaf].joined) == 0 {
				a.fallSilent()
				a.violations = a.record.Violations
			}
		}, Expired, "in silence, host-5 keeps the member"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			n := listening(t, tc.mop)
			expectHarmFound(t, n, tc.harm, tc.check, tc.invariant, tc.detail)
		})
	}
}

func TestOnlyADepartedMembersFlowsMove(t *testing.T) {
	for _, mop := range []uint8{1, 3} {
		n := listening(t, mop)
		departing := n.stations[host2]
		departing.join(service)
		n.runFor(time.Minute)
		receivers := func() (all []*station) {
			var round []*probe
			for port := range uint8(100) {
				round = append(round, &probe{from: outside, to: endpoint{addr: service.Addr()}, port: port})
			}
			n.fly(round)
			for _, p := range round {
				all = append(all, p.receivers...)
			}
			return all
		}
		before := receivers()
		departing.leave(service)
		n.runFor(5 * time.Second)
		after := receivers()
		if len(before) != 100 || len(after) != 100 || !slices.Contains(before, departing) {
			t.Fatalf("MOP %d: the flows reach %v, then %v", mop, before, after)
		}
		for i, was := range before {
			if (after[i] != was) != (was == departing) {
				t.Errorf("MOP %d: flow %d reaches %v, then %v", mop, i, was, after[i])
			}
		}
	}
}

// The seeds that CI runs must try each setting both ways, in every mode.
func TestGroupScenariosVary(t *testing.T) {
	const modes, settings = 5, 6
	seen := map[string]bool{}
	for seed := range uint64(groupSeeds) {
		s := SmallWithGroups(1 + seed)
		for i, on := range [settings]bool{s.Compression, s.MLD, s.HostRouters > 1, s.Instances > 1, s.SeparateRegistrar, s.Anycasts > 2} {
			seen[fmt.Sprint(s.MOP, s.Hybrid, i, on)] = true
		}
	}
	if len(seen) != modes*settings*2 {
		t.Errorf("only %v", seen)
	}
}
