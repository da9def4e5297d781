package slowpath_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

// An edge is a root that is its own registrar, two routers, and a scripted leaf
// that hears both.
type edge struct {
	*rig
	root, router, second, leaf *station
}

func newEdge(t *testing.T, change func(*edge)) *edge {
	e := &edge{rig: newRig(t)}
	e.root = e.rig.root()
	e.router, e.second = e.rig.router("router", e.root), e.rig.router("second", e.root)
	e.leaf = e.scripted("leaf", e.router, e.second)
	if change != nil {
		change(e)
	}
	e.start()
	return e
}

func TestEveryROVRSizeReachesTheRegistrar(t *testing.T) {
	var registrar *station
	e := newEdge(t, func(e *edge) { registrar = e.registrarOf(e.root) })
	e.leaf.attach(e.router)
	for units := 1; units <= 4; units++ {
		ns := e.leaf.ns(address(units), 1)
		ns.EARO.ROVR, _ = nd.ROVRFromSlice(bytes.Repeat([]byte{0xab}, 8*units))
		e.says(e.leaf.ask(e.router, ns), nd.StatusSuccess, true)
		ns.EARO.TID++
		e.says(e.leaf.ask(e.router, ns), nd.StatusSuccess, true)
		equal(e.rig, "the proxied EDAR's Code Suffix", only(e.rig, e.root.sent("EDAR")).body[1], byte(units))
		equal(e.rig, "the registrar's ROVR", registrar.entry(ns.Target).ROVR, ns.EARO.ROVR.String())
		e.run(2 * time.Second)
	}
}

func TestRefusals(t *testing.T) {
	held := address(1)
	for _, c := range []struct {
		name string
		want nd.Status
		ask  func(e *edge, other *station) nd.NA
	}{
		{"another's address, at its router", nd.StatusDuplicateAddress, func(e *edge, other *station) nd.NA {
			other.attach(e.router)
			return other.ask(e.router, other.ns(held, 9))
		}},
		{"another's address, elsewhere", nd.StatusDuplicateAddress, func(e *edge, other *station) nd.NA {
			other.attach(e.second)
			na := other.ask(e.second, other.ns(held, 9))
			equal(e.rig, "DAOs for it", len(e.second.daos()), 0)
			equal(e.rig, "its binding", e.second.binding(held).State, "")
			return na
		}},
		{"ending another's registration", nd.StatusDuplicateAddress, func(e *edge, other *station) nd.NA {
			ns := other.ns(held, 9)
			ns.EARO.Lifetime = 0
			return other.ask(e.router, ns)
		}},
		{"the root's address", nd.StatusDuplicateAddress, func(e *edge, _ *station) nd.NA { return e.leaf.ask(e.router, e.leaf.ns(rootAddr, 1)) }},
		{"a router's address", nd.StatusDuplicateAddress, func(e *edge, _ *station) nd.NA {
			return e.leaf.ask(e.router, e.leaf.ns(e.second.addr, 1))
		}},
		{"an older TID", nd.StatusMoved, func(e *edge, _ *station) nd.NA { return e.leaf.ask(e.router, e.leaf.ns(held, 0)) }},
		{"an older TID, elsewhere", nd.StatusMoved, func(e *edge, _ *station) nd.NA {
			e.leaf.attach(e.second)
			return e.leaf.ask(e.second, e.leaf.ns(held, 0))
		}},
		{"another's source", nd.StatusDuplicateSource, func(e *edge, other *station) nd.NA {
			other.linkLocal = e.leaf.linkLocal
			return other.ask(e.router, other.ns(address(2), 1))
		}},
		{"a global source", nd.StatusInvalidSource, func(e *edge, _ *station) nd.NA {
			e.leaf.linkLocal = held
			return e.leaf.ask(e.router, e.leaf.ns(address(2), 1))
		}},
		{"a source that is not registered", nd.StatusInvalidSource, func(e *edge, other *station) nd.NA {
			return other.ask(e.router, other.ns(address(2), 1))
		}},
		{"outside the prefix", nd.StatusTopologicallyIncorrect, func(e *edge, _ *station) nd.NA {
			return e.leaf.ask(e.router, e.leaf.ns(registrarAddr, 1))
		}},
		{"a group as a unicast address", nd.StatusInvalidRegistration, func(e *edge, _ *station) nd.NA {
			return e.leaf.ask(e.router, e.leaf.ns(netip.MustParseAddr("ff05::1"), 1))
		}},
		{"a prefix", nd.StatusInvalidRegistration, func(e *edge, _ *station) nd.NA {
			ns := e.leaf.ns(address(2), 1)
			ns.EARO.Kind = nd.KindPrefix
			return e.leaf.ask(e.router, ns)
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			e := newEdge(t, nil)
			e.leaf.attach(e.router, held)
			e.says(c.ask(e, e.scripted("other", e.router, e.second)), c.want, false)
			e.run(5 * time.Second)
			equal(e.rig, "the owner's route", e.root.path(held), "router: router")
			equal(e.rig, "the owner's binding", e.router.binding(held).Link, e.leaf.link())
			equal(e.rig, "the owner's entry", e.root.entry(held).ROVR, e.leaf.rovr().String())
		})
	}
}

func TestFullTablesRefuseAndEvictNothing(t *testing.T) {
	for _, c := range []struct {
		name  string
		limit func(*edge)
		want  nd.Status
	}{
		{"registrations", func(e *edge) { e.router.cfg.Limits.Registrations = 3 }, nd.StatusNeighborCacheFull},
		{"addresses of a neighbour", func(e *edge) { e.router.cfg.Limits.AddressesPerNeighbor = 3 }, nd.StatusNeighborCacheFull},
		{"the fast path's neighbours", func(e *edge) { e.router.limits.Neighbors = 3 }, nd.StatusNeighborCacheFull},
		{"registry", func(e *edge) { e.root.cfg.Limits.Registry = 4 }, nd.StatusRegistrySaturated},
		{"routes", func(e *edge) { e.root.cfg.Limits.Routes, e.root.cfg.Limits.Registry = 4, 10 }, nd.StatusSuccess},
		{"the fast path's routes", func(e *edge) { e.root.limits.Routes = 4 }, nd.StatusSuccess},
	} {
		t.Run(c.name, func(t *testing.T) {
			e := newEdge(t, c.limit)
			e.leaf.attach(e.router, address(1), address(2))
			e.says(e.leaf.ask(e.router, e.leaf.ns(address(3), 1)), c.want, false)
			equal(e.rig, "the new route", e.root.path(address(3)), "none")
			for _, addr := range []netip.Addr{address(1), address(2)} {
				equal(e.rig, "an old route", e.root.path(addr), "router: router")
				e.says(e.leaf.ask(e.router, e.leaf.ns(addr, 2)), nd.StatusSuccess, true)
			}
		})
	}
}

func TestRegistrationRateIsLimitedForEachNeighbor(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.router.cfg.Limits.AddressesPerNeighbor, e.router.cfg.Limits.RegistrationRate = 2, 1 })
	e.leaf.attach(e.router, address(1))
	e.run(time.Minute)
	e.log = nil
	for range 20 {
		e.leaf.say(e.router, e.leaf.ns(e.leaf.linkLocal, 2))
	}
	e.run(10 * time.Millisecond)
	statuses := map[nd.Status]int{}
	for _, na := range e.router.answers() {
		statuses[na.EARO.Status]++
	}
	equal(e.rig, "statuses", fmt.Sprint(statuses), fmt.Sprint(map[nd.Status]int{nd.StatusSuccess: 8, nd.StatusNeighborCacheFull: 12}))
	e.says(e.leaf.ask(e.router, e.leaf.ns(address(1), 2)), nd.StatusNeighborCacheFull, false)
	equal(e.rig, "the binding", e.router.binding(address(1)).Routed, true)
	e.scripted("other", e.router).attach(e.router, address(2))
	e.run(time.Second)
	e.says(e.leaf.ask(e.router, e.leaf.ns(address(1), 2)), nd.StatusSuccess, true)
}

func TestRelayedRegistrationsAreNotLimited(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.root.cfg.Limits.AddressesPerNeighbor, e.root.cfg.Limits.RegistrationRate = 2, 1 })
	e.leaf.attach(e.router)
	for i := range 15 {
		e.leaf.say(e.router, e.leaf.ns(address(i), 1))
	}
	e.run(time.Second)
	equal(e.rig, "routes", e.root.Status().Routes, 2+15)
}

func TestEAROTakesTheTargetAndAROTheSource(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router, address(1))
	equal(e.rig, "the Target's binding", e.router.binding(address(1)).State, "registered")

	aro := func(s *station) nd.NA {
		e.log = nil
		s.sayAs(address(2), e.router.linkLocal, e.router, &nd.NS{
			Target: e.router.linkLocal, SourceLinkAddr: s.mac, EARO: &nd.EARO{Lifetime: 10, ROVR: s.rovr()},
		})
		return s.awaitAnswer(e.router)
	}
	legacy := e.scripted("legacy", e.router)
	e.says(aro(legacy), nd.StatusSuccess, false)
	// RFC 6775 §4.4: Code 0, and no TID.
	e.matches(only(e.rig, e.router.sent("EDAR")), "9d 00 .... 00 00 000a 020000fffe000005 20010db8 00010000 00000000 000a0002")
	equal(e.rig, "the DAC is legacy", only(e.rig, e.root.edacs()).Legacy, true)
	equal(e.rig, "where the NA goes", only(e.rig, e.router.sent("NA(EARO)")).dst, address(2))
	equal(e.rig, "the source's binding", e.router.binding(address(2)).Link, legacy.link())
	equal(e.rig, "the Target's binding", e.router.binding(e.router.linkLocal).State, "")
	equal(e.rig, "DAOs", len(e.router.daos()), 0)

	rival := e.scripted("rival", e.router)
	e.says(aro(rival), nd.StatusDuplicateAddress, false)
	equal(e.rig, "where the error goes", only(e.rig, e.router.sent("NA(EARO)")).dst, rival.linkLocal)
}

func TestBindingExpires(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router, address(1))
	e.run(10*time.Minute - time.Second)
	equal(e.rig, "the route just before", e.root.path(address(1)), "router: router")
	e.run(2 * time.Second)
	_, known := e.router.tables.Neighbor(address(1))
	equal(e.rig, "the neighbour", known, false)
	equal(e.rig, "the route", e.root.path(address(1)), "none")
	equal(e.rig, "the entry", e.root.entry(address(1)).State, "")
}

func TestLeafClearsR(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router, address(1))
	ns := e.leaf.ns(address(1), 2)
	ns.EARO.Route = false
	e.says(e.leaf.ask(e.router, ns), nd.StatusSuccess, false)
	g := only(e.rig, e.router.daos()).Groups[0]
	equal(e.rig, "a No-Path without X", g.Transits[0].PathLifetime == 0 && !g.Targets[0].Proxy, true)
	equal(e.rig, "the router's own keep-alive", only(e.rig, e.router.edars()).Lifetime, 10)
	equal(e.rig, "the route", e.root.path(address(1)), "none")
	equal(e.rig, "the binding", e.router.binding(address(1)).State, "registered")
	equal(e.rig, "the entry", e.root.entry(address(1)).State, "registered")
	e.says(e.leaf.ask(e.router, e.leaf.ns(address(1), 3)), nd.StatusSuccess, true)
}

func TestOpaqueChoosesTheInstance(t *testing.T) {
	e := newEdge(t, func(e *edge) {
		e.root.cfg.Instances = append(e.root.cfg.Instances, slowpath.Instance{ID: 7, Address: rootAddr, Prefix: meshPrefix, MOP: 2})
		e.router.cfg.Instances = append(e.router.cfg.Instances, slowpath.Instance{ID: 7})
	})
	e.leaf.attach(e.router)
	for i, c := range []struct{ opaque, kind, want uint8 }{{7, 0, 7}, {0, 0, 0}, {9, 0, 0}, {7, 1, 0}, {7, 0, 7}} {
		ns := e.leaf.ns(address(1), uint8(i))
		ns.EARO.Opaque, ns.EARO.OpaqueKind = c.opaque, c.kind
		e.says(e.leaf.ask(e.router, ns), nd.StatusSuccess, true)
		neighbor, _ := e.router.tables.Neighbor(address(1))
		_, routed := e.root.tables.Route(c.want, address(1))
		_, elsewhere := e.root.tables.Route(7-c.want, address(1))
		if neighbor.Instance != c.want || !routed || elsewhere {
			t.Errorf("%+v: its packets go into instance %d; routed there %v, and in the other %v", c, neighbor.Instance, routed, elsewhere)
		}
	}
}

func TestLeafAtTwoRoutersAndMoving(t *testing.T) {
	for _, separate := range []bool{false, true} {
		var registrar *station
		e := newEdge(t, func(e *edge) {
			if registrar = e.root; separate {
				registrar = e.registrarOf(e.root)
			}
		})
		addr := address(1)
		e.leaf.attach(e.router, addr)
		e.leaf.attach(e.second)
		for tid := uint8(2); tid <= 3; tid++ {
			e.leaf.say(e.second, e.leaf.ns(addr, tid))
			e.leaf.say(e.router, e.leaf.ns(addr, tid))
			e.run(10 * time.Second)
			equal(e.rig, "both route it", e.router.binding(addr).Routed && e.second.binding(addr).Routed, true)
			equal(e.rig, "alternates", len(e.root.route(addr).Alternates), 1)
		}

		// It leaves one, with the TID by which it stays at the other.
		leave := e.leaf.ns(addr, 4)
		leave.EARO.Lifetime = 0
		e.says(e.leaf.ask(e.second, e.leaf.ns(addr, 4)), nd.StatusSuccess, true)
		e.says(e.leaf.ask(e.router, leave), nd.StatusSuccess, false)
		e.run(30 * time.Second)
		equal(e.rig, "the route", e.root.path(addr), "second: second")
		equal(e.rig, "the entry", registrar.entry(addr).State, "registered")

		// It moves back without a word.
		e.says(e.leaf.ask(e.router, e.leaf.ns(addr, 5)), nd.StatusSuccess, true)
		e.run(10 * time.Second)
		equal(e.rig, "what the old router tells it", only(e.rig, e.second.answers()).EARO.Status, nd.StatusMoved)
		equal(e.rig, "the old binding", e.second.binding(addr).State, "")
		equal(e.rig, "the route", e.root.path(addr), "router: router")
	}
}

func TestRootServesItsOwnLeaves(t *testing.T) {
	var registrar *station
	e := newEdge(t, func(e *edge) { registrar = e.registrarOf(e.root); e.leaf.hear(e.root) })
	addr := address(1)
	e.leaf.attach(e.router, addr)
	e.leaf.attach(e.root)
	for tid := uint8(2); tid <= 3; tid++ {
		e.says(e.leaf.ask(e.root, e.leaf.ns(addr, tid)), nd.StatusSuccess, true)
		equal(e.rig, "the registrar's TID", registrar.entry(addr).TID, tid)
		equal(e.rig, "a route, which would come before the neighbour", e.root.path(addr), "none")
	}
	e.run(5 * time.Second)
	e.says(e.leaf.ask(e.router, e.leaf.ns(addr, 4)), nd.StatusSuccess, true)
	e.run(5 * time.Second)
	_, known := e.root.tables.Neighbor(addr)
	equal(e.rig, "still the root's neighbour", known, false)
}

func TestShutdown(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router, address(1))
	e.router.Shutdown()
	e.run(time.Minute)
	e.matches(only(e.rig, e.router.sent("RA")), "86 00 .... 00 00 0000 .*") // no router lifetime
	equal(e.rig, "the last rank", only(e.rig, e.router.dios()).Rank, 0xffff)
	equal(e.rig, "the leaf's route", e.root.path(address(1)), "none")
	equal(e.rig, "the router's route", e.root.path(e.router.addr), "none")
	equal(e.rig, "the leaf keeps its address", e.root.entry(address(1)).State, "registered")
	_, pending := e.router.Deadline()
	equal(e.rig, "a deadline", pending, false)
}
