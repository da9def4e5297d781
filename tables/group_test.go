package tables

import (
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"rplfwd/internal/wire"
)

var (
	groupLimits = Limits{Routes: 8, Paths: 64, Neighbors: 64, Groups: 4, Members: 256}
	multicast   = host(addr("ff05::1"))
	anycast     = host(meshAddr(0xa))
)

func listenerAt(n int) Member {
	return Member{Link: Link{Addr: wire.LinkAddrFrom6([6]byte{2, 1, 4: byte(n >> 8), byte(n)})}}
}

// whereTo names a way by its next hop, and its route if it has one.
func whereTo(way *Way) string {
	if way.Hops > 0 {
		return hopsOf(way, rootAddr)[0].String()
	}
	return way.link().Addr.String()
}

// receivers returns where the copies of a multicast packet go.
func receivers(r *Reader, group netip.Prefix) (names []string) {
	r.Begin()
	defer r.End()
	g := r.Group(&r.Instances[0], wire.AddrFrom(group.Addr()))
	for slot := 0; g != nil && slot < g.Len(); slot++ {
		if way := r.Member(g, slot); way != nil {
			names = append(names, whereTo(way))
		}
	}
	slices.Sort(names)
	return names
}

const flows = 1024

// picks returns where each of many flows to an anycast address goes.
func picks(r *Reader, dst netip.Addr) []string {
	r.Begin()
	defer r.End()
	way := r.Down(0, wire.AddrFrom(dst))
	if way == nil || way.Kind != WayAnycast {
		return nil
	}
	names, cache := make([]string, flows), map[*Way]string{}
	for i := range names {
		member := r.Pick(way.Group(), uint64(i)<<32)
		if _, ok := cache[member]; !ok {
			cache[member] = whereTo(member)
		}
		names[i] = cache[member]
	}
	return names
}

func TestGroupsAgainstASet(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		tables, w := newRoot(t, groupLimits)
		r := tables.NewReader()
		names := map[Member]string{{ToHost: true}: ""}
		candidates := []Member{{ToHost: true}}
		for i := range 20 {
			hop := meshAddr(0x100 + uint64(i))
			path := Member{Path: newPath(t, w, hop)}
			names[path], names[listenerAt(i)] = hop.String(), listenerAt(i).Link.Addr.String()
			candidates = append(candidates, path, listenerAt(i))
		}

		members := map[Member]string{}
		var before []string
		for _, m := range rapid.SliceOfN(rapid.SampledFrom(candidates), 30, 80).Draw(rt, "toggled") {
			_, leaves := members[m]
			for _, target := range []netip.Prefix{multicast, anycast} {
				if leaves {
					w.Leave(0, target, m)
					delete(members, m)
					continue
				}
				members[m] = names[m]
				for range 2 {
					if err := w.Join(0, target, m); err != nil {
						rt.Fatalf("%v cannot join %v: %v", m, target, err)
					}
				}
			}
			w.ReclaimAll()

			if got, want := receivers(r, multicast), slices.Sorted(maps.Values(members)); !slices.Equal(got, want) {
				rt.Fatalf("copies go to %q, not %q", got, want)
			}
			after, shares := picks(r, anycast.Addr()), map[string]int{}
			for flow, name := range after {
				shares[name]++
				if leaves && name != before[flow] && before[flow] != names[m] {
					rt.Fatalf("%q left, and a flow moved from %q to %q", names[m], before[flow], name)
				}
			}
			for _, name := range members {
				if fair := flows / len(members); len(shares) != len(members) || 100*shares[name] < 93*fair || 100*shares[name] > 107*fair {
					rt.Fatalf("the shares of %d members are %v", len(members), shares)
				}
			}
			before = after
			if got := tables.Usage().Members; got != 2*len(members) || len(tables.Members(0, anycast)) != len(members) {
				rt.Fatalf("%d members are counted, not twice %d", got, len(members))
			}
		}

		for m := range members {
			w.Leave(0, multicast, m)
			w.Leave(0, anycast, m)
		}
		w.ReclaimAll()
		if g := &w.groups; len(g.byTarget)+len(g.anycastsOn)+len(g.listeners)+g.subscribers+len(w.senders) != 1 || slices.Max(g.arena.used) != 0 {
			rt.Fatalf("something is left beside the paths' one sender: %+v", g)
		}
	})
}

func TestAnycastPassesOverBrokenPaths(t *testing.T) {
	tables, w := newRoot(t, groupLimits)
	r, hops := tables.NewReader(), []netip.Addr{meshAddr(0x101)}
	flaky := newPath(t, w, hops...)
	must(t, w.Join(0, anycast, Member{Path: flaky}))
	must(t, w.Join(0, anycast, Member{Path: newPath(t, w, meshAddr(0x102))}))
	for _, step := range []struct {
		link Link
		used bool
	}{{Link{}, false}, {Link{Addr: mac(1)}, true}} {
		must(t, w.SetPath(flaky, Path{Hops: hops, Link: step.link}))
		if used := slices.Contains(picks(r, anycast.Addr()), hops[0].String()); used != step.used {
			t.Errorf("by the link %v, the member is used: %v", step.link, used)
		}
	}
}

func TestAnycastHidesARoute(t *testing.T) {
	tables, w := newRoot(t, groupLimits)
	outside, inside := prefix("2001:db8:aa::/48"), addr("2001:db8:aa::7")
	r, first, second := tables.NewReader(), meshAddr(0x101), meshAddr(0x102)
	expect := func(step string, isAnycast bool, route ...netip.Addr) {
		t.Helper()
		path, _ := tables.Route(0, inside)
		foreign := isAnycast || len(route) > 0
		if (picks(r, inside) != nil) != isAnycast || !slices.Equal(path.Hops, route) || r.HasForeign != foreign {
			t.Errorf("%s: anycast %v, route %v, foreign %v", step, picks(r, inside) != nil, path.Hops, r.HasForeign)
		}
	}
	must(t, w.SetRoute(0, outside, Route{Path: newPath(t, w, first)}))
	must(t, w.Join(0, outside, listenerAt(1)))
	expect("joined", true)
	must(t, w.SetRoute(0, outside, Route{Path: newPath(t, w, second)}))
	expect("the route changed", true)
	w.Leave(0, outside, listenerAt(1))
	expect("left", false, second)
	must(t, w.Join(0, outside, listenerAt(1)))
	w.DeleteRoute(0, outside)
	expect("the route went", true)
	w.Leave(0, outside, listenerAt(1))
	must(t, w.Join(0, multicast, listenerAt(1)))
	expect("only multicast is left", false)
}

func TestOnlyAnAnycastListenerMaySendFromTheAddress(t *testing.T) {
	tables, w := newRoot(t, groupLimits)
	member, other := listenerAt(1), listenerAt(2)
	must(t, w.Join(0, anycast, member))
	must(t, w.Join(0, multicast, other))
	r := begin(tables)
	maySend := func(m Member, from netip.Prefix) bool {
		return r.Subscriber(wire.AddrFrom(from.Addr()), 0, m.Link.Addr.Padded()) != nil
	}
	if !maySend(member, anycast) || maySend(other, anycast) || maySend(other, multicast) {
		t.Error("the wrong links may send")
	}
	if r.Sender(0, member.Link.Addr.Padded()) != SenderLeaf || r.Sender(0, other.Link.Addr.Padded()) != SenderUnknown {
		t.Error("the wrong links are leaves")
	}
	if w.Leave(0, anycast, member); maySend(member, anycast) {
		t.Error("it may send after leaving")
	}
}

func TestFullGroupsLoseNothing(t *testing.T) {
	for name, c := range map[string]struct {
		limits Limits
		fits   int
	}{
		"members":   {Limits{Neighbors: 100, Groups: 1, Members: 50}, 50},
		"links":     {Limits{Neighbors: 30, Groups: 1, Members: 50}, 30},
		"one group": {Limits{Neighbors: 20_000, Groups: 1, Members: 20_000}, MaxMembers},
	} {
		tables, w := newRoot(t, c.limits)
		for i := range c.fits {
			must(t, w.Join(0, multicast, listenerAt(i)))
		}
		if err := w.Join(0, multicast, listenerAt(c.fits)); !errors.Is(err, ErrFull) {
			t.Errorf("%s: one member too many got %v", name, err)
		}
		if err := w.Join(0, anycast, listenerAt(0)); !errors.Is(err, ErrFull) {
			t.Errorf("%s: one group too many got %v", name, err)
		}
		if got := len(slices.Compact(receivers(tables.NewReader(), multicast))); got != c.fits {
			t.Errorf("%s: %d members get a copy, not %d", name, got, c.fits)
		}
	}
}

func TestJoinRefusesNonsense(t *testing.T) {
	tables, w := newRoot(t, groupLimits)
	for name, err := range map[string]error{
		"no instance":        w.Join(9, multicast, listenerAt(1)),
		"a multicast prefix": w.Join(0, prefix("ff05::/16"), listenerAt(1)),
		"no member":          w.Join(0, multicast, Member{}),
		"two members in one": w.Join(0, multicast, Member{Link: listenerAt(1).Link, ToHost: true}),
		"no path":            w.Join(0, multicast, Member{Path: 999}),
		"no port":            w.Join(0, multicast, Member{Link: Link{Port: MaxPorts, Addr: mac(1)}}),
	} {
		if err == nil {
			t.Errorf("%s was taken", name)
		}
	}
	if usage := tables.Usage(); usage != (Usage{}) {
		t.Errorf("%+v are in use", usage)
	}
}

func TestCloningChangesOnlyAcrossAGracePeriod(t *testing.T) {
	tables, w := newRoot(t, groupLimits)
	r := tables.NewReader()
	expect := func(step string, want uint8) {
		t.Helper()
		r.Begin()
		defer r.End()
		if r.Cloning != want {
			t.Errorf("%s: cloning is %d, not %d", step, r.Cloning, want)
		}
	}
	must(t, w.Join(0, anycast, listenerAt(1)))
	expect("anycast", cloningOff)
	earlier, _ := w.Seal()
	must(t, w.Join(0, multicast, listenerAt(1)))
	w.Reclaim(earlier)
	expect("joined", cloningPrepared)
	w.ReclaimAll()
	expect("joined, and waited", cloningOn)
	w.Leave(0, multicast, listenerAt(1))
	expect("left", cloningPrepared)
	w.ReclaimAll()
	expect("left, and waited", cloningOff)
}

func TestSteadyMembersGetOneCopyUnderChurn(t *testing.T) {
	tables, w := newRoot(t, groupLimits)
	const steady, churning = 5, 50
	var done atomic.Bool
	for i := range steady {
		must(t, w.Join(0, multicast, listenerAt(i)))
	}
	r, stopped := tables.NewReader(), make(chan struct{})
	go func() {
		defer close(stopped)
		for !done.Load() {
			got := receivers(r, multicast)
			for i := range steady {
				if name := listenerAt(i).Link.Addr.String(); len(got) < steady || got[i] != name || slices.Contains(got[i+1:], name) {
					t.Errorf("copies went to %q", got)
					return
				}
			}
		}
	}()
	for range 100 {
		for i := range 2 * churning {
			if m := listenerAt(steady + i%churning); i < churning {
				must(t, w.Join(0, multicast, m))
			} else {
				w.Leave(0, multicast, m)
			}
		}
		epoch, _ := w.Seal()
		tables.WaitForReaders()
		w.Reclaim(epoch)
	}
	done.Store(true)
	<-stopped
}
