package slowpath_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
)

// scriptedMesh returns a root with two scripted routers, a and b, below it.
func scriptedMesh(t *testing.T, change func(root *station)) (r *rig, root, a, b *station) {
	r = newRig(t)
	root = r.root()
	a, b = r.scripted("a", root), r.scripted("b", root)
	if change != nil {
		change(root)
	}
	r.start()
	a.joinBelow(root, root, 0)
	b.joinBelow(root, root, 0)
	return r, root, a, b
}

func TestNoPathRemovesOnlyItsOwnRouteInEveryOrder(t *testing.T) {
	for _, mop := range []uint8{1, 2} {
		// A stack that counts, and one that always sends 0.
		for _, sequences := range [][3]uint8{{1, 2, 2}, {1, 3, 2}, {0, 0, 0}} {
			for _, order := range [][3]int{{0, 1, 2}, {0, 2, 1}, {1, 0, 2}, {1, 2, 0}, {2, 0, 1}, {2, 1, 0}} {
				r, root, a, b := scriptedMesh(t, func(root *station) { root.instance().MOP = mop })
				for _, i := range order {
					from, lifetime := []*station{a, b, a}[i], []uint8{30, 30, 0}[i]
					if mop == 1 {
						from.serve(root, address(1), sequences[i], lifetime)
						continue
					}
					from.say(root, daoFor(rpl.Target{Prefix: single(address(1))}, rpl.Transit{PathSequence: sequences[i], PathLifetime: lifetime}))
					r.run(10 * time.Millisecond)
				}
				want := b
				if sequences[0] == sequences[1] && order[2] == 0 {
					want = a // Nothing tells that this DAO is not the newest.
				}
				path, _ := root.tables.Route(0, address(1))
				equal(r, fmt.Sprint("the link in MOP ", mop, sequences, order), path.Link, want.link())
			}
		}
	}
}

func TestOlderPathSequenceIsIgnored(t *testing.T) {
	for _, pair := range [][2]uint8{{5, 6}, {255, 0}, {127, 0}, {100, 240}, {240, 241}} {
		r, root, a, b := scriptedMesh(t, nil)
		a.serve(root, address(1), pair[0], 30)
		for range 3 {
			equal(r, "the newer", b.serve(root, address(1), pair[1], 30), rpl.StatusAccepted)
			equal(r, "the older", a.serve(root, address(1), pair[0], 30), 0xc3)
			b.serve(root, address(1), pair[0], 0)
			equal(r, fmt.Sprint("the path with ", pair), root.path(address(1)), "b: b")
		}
	}
}

func TestOnlyPathLifetime255IsInfinite(t *testing.T) {
	for _, unit := range []uint16{1, 60, 65535} {
		for _, lifetime := range []uint8{0, 1, 254, 255} {
			r, root, a, _ := scriptedMesh(t, func(root *station) { root.instance().LifetimeUnit, root.cfg.MLD = unit, slowpath.MLDOff })
			a.serve(root, address(1), 1, 30)
			a.serve(root, address(1), 2, lifetime)
			what := fmt.Sprint("the route with ", lifetime, " units of ", unit)
			if lifetime > 0 {
				r.run(time.Duration(lifetime)*time.Duration(unit)*time.Second - 100*time.Millisecond)
				equal(r, what+" just before", root.path(address(1)) != "none", true)
			}
			r.run(1200 * time.Millisecond)
			equal(r, what+" just after", root.path(address(1)) != "none", lifetime == 255)
			equal(r, what+" is for ever", root.route(address(1)).Lifetime == slowpath.Forever, lifetime == 255)
		}
	}
}

func TestBadParentsBreakOnlyTheirOwnRoutes(t *testing.T) {
	r, root, a, b := scriptedMesh(t, nil)
	c, unknown := r.scripted("c"), r.scripted("unknown")
	c.joinBelow(root, a, 0)
	c.serve(root, address(1), 0, 30)
	for i, parent := range []*station{c, unknown, a} {
		sequence := uint8(2 * i)
		status := a.joinBelow(root, parent, sequence+1)
		if parent == a {
			equal(r, "its own parent", status, rpl.StatusRejected)
		} else {
			equal(r, "below "+parent.name, root.path(address(1)), "broken")
		}
		equal(r, "another route", root.path(b.addr), "b: b")
		a.joinBelow(root, b, sequence+2)
		equal(r, "healed", root.path(address(1)), "b: b a c")
	}
}

func TestPrefixTargetsMatchByLongestPrefix(t *testing.T) {
	r, root, a, b := scriptedMesh(t, nil)
	wide, narrow := netip.MustParsePrefix("2001:db8:e::/48"), netip.MustParsePrefix("2001:db8:e:1::/64")
	external := func(s *station, p netip.Prefix, lifetime uint8) {
		s.advertise(root, rpl.Target{Prefix: p}, rpl.Transit{External: true, Parent: s.addr, PathLifetime: lifetime})
	}
	external(a, wide, 30)
	external(b, narrow, 30)
	equal(r, "in the wide one", root.path(wide.Addr().Next()), "a: a")
	equal(r, "in both", root.path(narrow.Addr().Next()), "b: b")
	external(b, narrow, 0)
	equal(r, "afterwards", root.path(narrow.Addr().Next()), "a: a")
	equal(r, "notices", root.noticed(slowpath.PrefixUp, narrow.String()) && root.noticed(slowpath.PrefixDown, narrow.String()), true)
}

func TestPrefixWithTheFFlagLeadsToItsAdvertiser(t *testing.T) {
	r, root, a, _ := scriptedMesh(t, nil)
	owner := r.scripted("owner")
	owner.addr = netip.MustParseAddr("2001:db8:e::5")
	status := owner.advertise(root,
		rpl.Target{Prefix: netip.MustParsePrefix("2001:db8:e::/64"), Advertiser: owner.addr, Proxy: true, ROVR: owner.rovr()},
		rpl.Transit{Parent: a.addr, PathSequence: 3, PathLifetime: 30})
	equal(r, "the status", status, 0x40)
	equal(r, "the path", root.path(owner.addr.Next()), "a: a owner")
	equal(r, "the proxied TID", root.entry(owner.addr).TID, 3)
}

func TestRootRejectsTargetsThatItMustNotRoute(t *testing.T) {
	own := netip.MustParsePrefix("2001:db8:e::/64")
	r, root, a, _ := scriptedMesh(t, func(root *station) { root.instance().External = []netip.Prefix{own} })
	for _, p := range []string{"::/0", "fe80::1/128", "ff05::1/128", "2001:db8:1::1/128", own.String()} {
		status := a.advertise(root, rpl.Target{Prefix: netip.MustParsePrefix(p)}, rpl.Transit{External: true, Parent: a.addr, PathLifetime: 30})
		equal(r, p, status, rpl.StatusRejected)
	}
	equal(r, "routes", root.Status().Routes, 2)
}

func TestRejectedNodeIsAnsweredByItsParent(t *testing.T) {
	r, root, a, _ := scriptedMesh(t, func(root *station) { root.cfg.Limits.Routes = 2 })
	c := r.scripted("c")
	equal(r, "the status", c.joinBelow(root, a, 0), rpl.StatusRejected)
	path := only(r, root.sent("DAO-ACK")).Path
	equal(r, "its path", fmt.Sprint(path.Link, path.Hops), fmt.Sprint(a.link(), []netip.Addr{a.addr, c.addr}))
	equal(r, "a refresh", a.joinBelow(root, root, 1), rpl.StatusAccepted)
}

func TestRouteErrorTurnsToAnotherParent(t *testing.T) {
	r, root, a, b := scriptedMesh(t, nil)
	c := r.scripted("c")
	dao := daoFor(rpl.Target{Prefix: single(c.addr)}, rpl.Transit{Parent: a.addr, PathLifetime: 30})
	dao.Groups[0].Transits = append(dao.Groups[0].Transits, rpl.Transit{Parent: b.addr, PathLifetime: 30})
	c.tell(root, dao)
	r.run(10 * time.Millisecond)
	for _, want := range []string{"a: a c", "b: b c", "b: b c"} {
		equal(r, "the path", root.path(c.addr), want)
		root.RouteError(0, c.addr)
	}
}

func TestDCOIsRetriedThreeTimes(t *testing.T) {
	for acknowledged, want := range map[bool]int{false: 4, true: 1} {
		r, root, a, b := scriptedMesh(t, nil)
		for i, s := range []*station{a, b} {
			s.advertise(root, rpl.Target{Prefix: single(address(1)), ROVR: a.rovr()},
				rpl.Transit{External: true, Parent: s.addr, PathSequence: uint8(i), PathLifetime: 30})
		}
		r.run(2 * time.Second)
		dco := only(r, root.dcos())
		equal(r, "status and sequence", [2]uint8{uint8(dco.Status), dco.Groups[0].Transits[0].PathSequence}, [2]uint8{195, 1})
		if acknowledged {
			a.tell(root, &rpl.DCOAck{Sequence: dco.Sequence})
		}
		r.run(time.Minute)
		dcos := root.sent("DCO")
		equal(r, "DCOs", len(dcos), want)
		equal(r, "their span", last(r, dcos).at-dcos[0].at, time.Duration(want-1)*3*time.Second)
	}
}

func TestRoutesAndRegistrationsArePaged(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.hear(e.root)
	e.leaf.attach(e.root, address(1), address(2), address(3))
	routes, registrations := map[netip.Prefix]int{}, 0
	for page, next := e.root.Routes(0, 2); ; page, next = e.root.Routes(next, 2) {
		for _, route := range page {
			routes[route.Target]++
		}
		if next == 0 {
			break
		}
	}
	for page, next := e.root.Registrations(0, 3); ; page, next = e.root.Registrations(next, 3) {
		if registrations += len(page); next == 0 {
			break
		}
	}
	equal(e.rig, "routes", len(routes), 5)
	equal(e.rig, "8 bindings and 5 entries", registrations, 13)
}

func TestRootKnowsWhoseAddressATargetIs(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router, address(1))
	other := e.scripted("other", e.root)
	status := other.advertise(e.root, rpl.Target{Prefix: single(address(1)), ROVR: other.rovr()},
		rpl.Transit{External: true, Parent: other.addr, PathSequence: 9, PathLifetime: 30})
	equal(e.rig, "the status", status, 0xc1)
	equal(e.rig, "the route", e.root.path(address(1)), "router: router")
}
