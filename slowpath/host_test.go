package slowpath_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

// withHost returns an edge and a host that has registered at the first router.
func withHost(t *testing.T, change func(e *edge, host *station)) (*edge, *station) {
	var host *station
	e := newEdge(t, func(e *edge) {
		if host = e.host("host", e.router); change != nil {
			change(e, host)
		}
	})
	return e, host
}

func (s *station) requestsFor(addr netip.Addr) (all []*packet) {
	return slices.DeleteFunc(s.sent("NS(EARO)"), func(p *packet) bool { return earoOf(p).target != addr })
}

type request struct {
	nd.EARO
	target netip.Addr
}

func earoOf(p *packet) request {
	ns, _ := nd.ParseNS(p.body)
	return request{*ns.EARO, ns.Target}
}

func TestHostNeedsARouterWithLPAndE(t *testing.T) {
	const all = nd.CapRouter | nd.CapRoutingRegistrar | nd.CapEARO
	for _, missing := range []nd.Capabilities{nd.CapRouter, nd.CapRoutingRegistrar, nd.CapEARO, 0} {
		r := newRig(t)
		router := r.scripted("router")
		host := r.host("host", router)
		r.start()
		router.say(host, &nd.RA{
			RouterLifetime: 600, Capabilities: all &^ missing,
			Prefixes: []nd.PrefixInfo{{Prefix: meshPrefix, Autonomous: true, ValidLifetime: 600}},
		})
		r.run(500 * time.Millisecond)
		equal(r, "it registers", len(host.requests()) > 0, missing == 0)
		equal(r, "the global address, before the link-local one is granted", len(host.requestsFor(host.addr)), 0)
	}
}

func TestHostSuggestsItsInstance(t *testing.T) {
	e, host := withHost(t, func(_ *edge, host *station) { host.cfg.Instances = []slowpath.Instance{{ID: 7}} })
	e.must(host.AddAddress(meshPort, address(1)))
	e.run(time.Second)
	earo := only(e.rig, host.requests()).EARO
	equal(e.rig, "Opaque and I", [2]uint8{earo.Opaque, earo.OpaqueKind}, [2]uint8{7, 0})
}

func TestHostRefreshesInTimeWithALollipopTID(t *testing.T) {
	e, host := withHost(t, func(_ *edge, host *station) { host.cfg.RegistrationLifetime = time.Minute })
	e.run(2 * time.Hour)
	requests := host.requestsFor(host.addr)
	for i, p := range requests {
		equal(e.rig, "the TID", int(earoOf(p).TID), map[bool]int{true: 241 + i, false: (i - 15) % 128}[i < 15])
	}
	equal(e.rig, "it has wrapped twice", len(requests) > 15+128, true)
	equal(e.rig, "times that the address was down", host.balance(slowpath.AddressDown, 0, host.addr), 0)
	equal(e.rig, "times that the router was lost", host.balance(slowpath.RouterDown, 0, e.router.linkLocal), 0)
}

func TestHostFollowsItsAddresses(t *testing.T) {
	e, host := withHost(t, func(_ *edge, host *station) { host.cfg.NoSLAAC, host.cfg.Limits.AddressesPerNeighbor = true, 2 })
	equal(e.rig, "registered without an address to route", e.router.Status().Registrations, 0)
	e.must(host.AddAddress(meshPort, address(1)))
	e.must(host.AddAddress(meshPort, address(1)))
	for _, bad := range []netip.Addr{address(2), {}, allNodes, netip.MustParseAddr("192.0.2.1")} {
		equal(e.rig, "an error for "+bad.String(), host.AddAddress(meshPort, bad) != nil, true)
	}
	e.run(time.Second)
	equal(e.rig, "ready", host.Status().Ready && host.uses(address(1)), true)
	equal(e.rig, "the route", e.root.path(address(1)), "router: router")
	host.RemoveAddress(address(1))
	e.run(time.Second)
	equal(e.rig, "ready", host.Status().Ready || host.uses(address(1)) || host.sendsBy(e.router), false)
	equal(e.rig, "the route", e.root.path(address(1)), "none")
	equal(e.rig, "bindings", e.router.Status().Registrations, 0)
}

func TestHostRegistersInParallelWithOneEARO(t *testing.T) {
	e, host := withHost(t, func(e *edge, host *station) { host.cfg.Routers = 2; host.hear(e.second) })
	e.run(time.Hour)
	requests := host.requestsFor(host.addr)
	equal(e.rig, "it has refreshed", len(requests) >= 6, true)
	for pair := range slices.Chunk(requests, 2) {
		if earoOf(pair[0]) != earoOf(pair[1]) || pair[0].at != pair[1].at || pair[0].dst == pair[1].dst {
			t.Errorf("%v: %+v and %+v", pair, earoOf(pair[0]), earoOf(pair[1]))
		}
	}
	equal(e.rig, "DCOs", len(e.root.dcos()), 0)
	equal(e.rig, "both are gateways", host.sendsBy(e.router) && host.sendsBy(e.second), true)
}

func TestHostTriesAnotherRouterWhenRIsNotEchoed(t *testing.T) {
	e, host := withHost(t, nil)
	host.hear(e.second)
	earo := nd.EARO{HasTID: true, TID: 240, Lifetime: 30, ROVR: host.rovr()}
	e.router.say(host, &nd.NA{Router: true, Target: host.addr, EARO: &earo})
	e.lose = losing(e.router, "DAO")
	e.run(2 * time.Millisecond)
	equal(e.rig, "in use without a route", host.uses(host.addr), false)
	e.run(time.Minute)
	equal(e.rig, "the route", e.root.path(host.addr), "second: second")
	equal(e.rig, "gateways", [2]bool{host.sendsBy(e.router), host.sendsBy(e.second)}, [2]bool{false, true})
}

func TestHostEndsARegistrationOnlyAfterTheNewOneSucceeds(t *testing.T) {
	e, host := withHost(t, func(e *edge, _ *station) { e.router.cfg.Limits.AddressesPerNeighbor = 2 })
	host.hear(e.second)
	e.second.say(host, &nd.RA{RouterLifetime: 1800, Capabilities: nd.CapRouter | nd.CapRoutingRegistrar | nd.CapEARO})
	e.must(host.AddAddress(meshPort, address(1))) // one too many for the first router
	e.run(10 * time.Second)

	requests := host.requestsFor(host.addr)
	if len(requests) != 2 {
		t.Fatal(requests)
	}
	begin, end := requests[0], requests[1]
	granted := slices.IndexFunc(e.second.answers(), func(na nd.NA) bool { return na.Target == host.addr && na.EARO.Route })
	equal(e.rig, "the routers", [2]netip.Addr{begin.dst, end.dst}, [2]netip.Addr{e.second.linkLocal, e.router.linkLocal})
	equal(e.rig, "the lifetimes", [2]uint16{earoOf(begin).Lifetime, earoOf(end).Lifetime}, [2]uint16{30, 0})
	equal(e.rig, "the TID", earoOf(end).TID, earoOf(begin).TID)
	equal(e.rig, "the end comes after the grant", end.at > e.second.sent("NA(EARO)")[granted].at, true)
	equal(e.rig, "times that the address was down", host.balance(slowpath.AddressDown, 0, host.addr), 0)
	equal(e.rig, "the routes", e.root.path(host.addr)+", "+e.root.path(address(1)), "second: second, second: second")
	equal(e.rig, "left at the old router", e.router.Status().Registrations, 0)
}

func TestHostLeavesARouterThatIsGone(t *testing.T) {
	for name, c := range map[string]struct {
		lose   func(e *edge, host *station)
		within time.Duration
	}{
		"final RA": {func(e *edge, _ *station) { e.router.Shutdown() }, time.Second},
		"NUD":      {func(e *edge, host *station) { host.cut(e.router) }, 35 * time.Second},
		"detached": {func(e *edge, _ *station) { e.router.cut(e.root) }, 65 * time.Second},
		"link down": {func(e *edge, host *station) {
			host.cut(e.router)
			host.SetPortUp(meshPort, false)
			host.SetPortUp(meshPort, true)
		}, time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			e, host := withHost(t, nil)
			host.hear(e.second)
			c.lose(e, host)
			e.runUntil(c.within, "a new gateway", func() bool { return host.sendsBy(e.second) && !host.sendsBy(e.router) })
			equal(e.rig, "the route", e.root.path(host.addr), "second: second")
		})
	}
}

func TestHostGivesUpADuplicate(t *testing.T) {
	e, host := withHost(t, nil)
	e.leaf.attach(e.second, address(1))
	e.must(host.AddAddress(meshPort, address(1)))
	e.run(5 * time.Minute)
	equal(e.rig, "state", host.registration("own", address(1)).State, "refused: Duplicate Address")
	equal(e.rig, "requests", len(host.requestsFor(address(1))), 1)
	equal(e.rig, "in use", [2]bool{host.uses(address(1)), host.uses(host.addr)}, [2]bool{false, true})
	e.run(20 * time.Minute)
	equal(e.rig, "in use once the owner has gone", host.uses(address(1)), true)
}

func TestRestartedNodesCatchUpWithTheirSequenceNumbers(t *testing.T) {
	for _, mop := range []uint8{1, 2} {
		var leaf *station
		e, host := withHost(t, func(e *edge, _ *station) {
			e.root.instance().MOP, leaf = mop, e.add("aware", slowpath.RoleLeaf, e.router)
		})
		e.run(time.Hour)
		before := e.root.route(leaf.addr).Sequence
		equal(e.rig, "the counters are past their start", before > 240 && e.root.route(host.addr).Sequence > 240, true)
		for _, s := range []*station{host, leaf} {
			s.cut(e.router)
			s.hear(e.second)
			s.boot()
		}
		e.run(2 * time.Second)
		equal(e.rig, "ready", host.Status().Ready && leaf.Status().Ready, true)
		equal(e.rig, "the host's route", e.root.route(host.addr).Via, e.second.addr)
		equal(e.rig, "the leaf's path", e.root.path(leaf.addr), map[uint8]string{1: "second: second aware", 2: "second:"}[mop])
	}
}

func TestRefreshRequestIsActedOnOnce(t *testing.T) {
	e, host := withHost(t, nil)
	e.must(e.router.RequestRefresh())
	e.run(15 * time.Second)
	equal(e.rig, "requests in the series", len(slices.DeleteFunc(e.router.sent("NA(EARO)"), func(p *packet) bool { return p.dst != allNodes })), 4)
	equal(e.rig, "registrations", len(host.requestsFor(host.addr)), 1)

	e.router.boot()
	e.runUntil(3*time.Second, "the binding returns", func() bool { return e.router.binding(host.addr).Routed })
}
