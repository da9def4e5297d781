package rib

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

func node(n int) netip.Addr {
	return netip.AddrFrom16([16]byte{0x20, 0x01, 0x0d, 0xb8, 14: byte(n >> 8), 15: byte(n)})
}

func linkOf(addr netip.Addr) tables.Link {
	return tables.Link{Addr: wire.LinkAddrFrom6([6]byte{2, 5: addr.As16()[15]})}
}

var root = node(0xffff)

type owner struct{ targets int }

func (*owner) FirstHop(addr netip.Addr) (tables.Link, bool) { return linkOf(addr), true }
func (*owner) ChildChanged(Via, bool)                       {}
func (*owner) TransitChanged(netip.Prefix)                  {}
func (*owner) PathChanged(Via)                              {}

func (o *owner) RouteChanged(_ netip.Prefix, _ uint8, present bool) {
	o.targets += map[bool]int{true: 1, false: -1}[present]
}

type fixture struct {
	*RIB
	clock  timer.Clock
	tables *tables.Tables
	owner  owner
}

func newFixture(t *testing.T, limits tables.Limits) *fixture {
	f := new(fixture)
	var err error
	if f.tables, err = tables.New(limits, 1); err == nil {
		err = f.tables.Writer().SetInstance(tables.Instance{Root: root, Address: root, RPIType: wire.RPISkip})
	}
	if err != nil {
		t.Fatal(err)
	}
	f.RIB = New(&f.owner, &f.clock, f.tables.Writer(), 0, root, false)
	return f
}

// A model keeps each target's adverts, the latest last, and finds a path by walking.
type model map[netip.Addr][]transit

type transit struct {
	Advert
	until time.Duration
}

func (m model) learn(a Advert, now time.Duration) {
	kept := slices.DeleteFunc(m[a.Target.Addr()], func(t transit) bool { return t.Sequence != a.Sequence || t.Via == a.Via })
	m[a.Target.Addr()] = append(kept, transit{a, now + a.Lifetime})
}

func (m model) remove(target netip.Addr, match func(transit) bool) {
	if m[target] = slices.DeleteFunc(m[target], match); len(m[target]) == 0 {
		delete(m, target)
	}
}

func (m model) path(target netip.Addr) (hops []netip.Addr) {
	at := target
	if t := m[target][len(m[target])-1]; t.Kind != Node {
		at = t.Via.Addr
	}
	for at != root {
		all := m[at]
		if len(all) == 0 || all[len(all)-1].Kind != Node || slices.Contains(hops, at) {
			return nil
		}
		hops, at = slices.Insert(hops, 0, at), all[len(all)-1].Via.Addr
	}
	return hops
}

// Random DAOs make loops, orphans and changes of kind all the time.
func TestTablesAgreeWithAWalkOfTheParents(t *testing.T) {
	const nodes = 10
	r, f, m := rand.New(rand.NewPCG(1, 2)), newFixture(t, tables.Limits{Routes: nodes, Paths: nodes, Neighbors: 1}), model{}
	var sequences [nodes]uint8
	whole := 0
	for step := range 30_000 {
		n := r.IntN(nodes)
		// Each node has four parents to choose from, which is as many as the RIB keeps.
		a := Advert{Target: netip.PrefixFrom(node(n), 128), Kind: Node, Lifetime: time.Duration(1+r.IntN(30)) * time.Second}
		a.Via.Addr = []netip.Addr{root, node((n + 1) % nodes), node((n + 3) % nodes), node((n + nodes - 1) % nodes)}[r.IntN(4)]
		if r.IntN(5) == 0 && a.Via.Addr != root {
			a.Kind = External
		}
		switch a.Sequence = sequences[n]; r.IntN(8) {
		case 0:
			f.clock.Advance(f.clock.Now() + time.Second)
			for target := range m {
				m.remove(target, func(t transit) bool { return t.until <= f.clock.Now() })
			}
		case 1:
			f.Withdraw(&a)
			m.remove(node(n), func(t transit) bool { return t.Via == a.Via })
		case 2, 3:
			sequences[n] = (sequences[n] + 1) % 128
			a.Sequence = sequences[n]
			fallthrough
		default:
			if _, err := f.Learn(&a); err != nil {
				t.Fatal(err)
			}
			m.learn(a, f.clock.Now())
		}
		f.tables.Writer().ReclaimAll()

		for n := range nodes {
			got, ok := f.tables.Route(0, node(n))
			if ok != (m[node(n)] != nil) || f.owner.targets != len(m) {
				t.Fatalf("step %d: node %d is routed: %v; the model has %+v", step, n, ok, m[node(n)])
			}
			if !ok {
				continue
			}
			want := m.path(node(n))
			if !slices.Equal(got.Hops, want) || got.Link.Addr.IsValid() != (want != nil) || want != nil && got.Link != linkOf(want[0]) {
				t.Fatalf("step %d: node %d has %+v, want %v", step, n, got, want)
			}
			whole += min(len(want)/3, 1)
		}
	}
	f.Clear()
	if usage := f.tables.Usage(); usage != (tables.Usage{}) || whole < 1000 {
		t.Errorf("%+v is left; %d paths had three hops or more", usage, whole)
	}
}

func (f *fixture) join(n int, parent netip.Addr, sequence uint8) error {
	defer f.tables.Writer().ReclaimAll()
	_, err := f.Learn(&Advert{Target: netip.PrefixFrom(node(n), 128), Kind: Node, Via: Via{Addr: parent}, Sequence: sequence, Lifetime: timer.Forever})
	return err
}

func TestPathsEndAtMaxHops(t *testing.T) {
	f := newFixture(t, tables.Limits{Routes: 100, Paths: 1000, Neighbors: 1})
	for n := 70; n >= 1; n-- {
		if err := f.join(n, map[bool]netip.Addr{true: root, false: node(n - 1)}[n == 1], 0); err != nil {
			t.Fatal(err)
		}
	}
	depths := func() (all [3]int) {
		for i, n := range []int{64, 65, 70} {
			path, _ := f.tables.Route(0, node(n))
			all[i] = len(path.Hops)
		}
		return all
	}
	if got := depths(); got != [3]int{64, 0, 0} {
		t.Errorf("depths %v", got)
	}
	if err := f.join(11, root, 1); err != nil || depths() != [3]int{54, 55, 60} {
		t.Errorf("after a shortcut: %v, depths %v", err, depths())
	}
}

func TestFailedLearnChangesNothing(t *testing.T) {
	f := newFixture(t, tables.Limits{Routes: 1, Paths: 2, Neighbors: 1})
	if err := f.join(1, root, 0); err != nil {
		t.Fatal(err)
	}
	before := f.tables.Usage()
	for _, parent := range []netip.Addr{root, node(1), node(3)} {
		if err := f.join(2, parent, 0); err == nil || f.tables.Usage() != before || f.Len() != 1 {
			t.Errorf("below %v: %v; the tables hold %+v", parent, err, f.tables.Usage())
		}
	}
}
