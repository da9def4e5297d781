package slowpath_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
)

func TestLinkAddressComesFromRegistrationThenDIOThenNS(t *testing.T) {
	e := newEdge(t, nil)
	solicited, advertised, registered := e.scripted("a", e.router), e.scripted("b", e.router), e.scripted("c", e.router)
	addr := solicited.addr
	isAt := func(s *station) {
		t.Helper()
		e.run(100 * time.Millisecond)
		neighbor, _ := e.router.tables.Neighbor(addr)
		equal(e.rig, "the neighbour", neighbor.Link, s.link())
		equal(e.rig, "a leaf", neighbor.Leaf, false)
	}
	equal(e.rig, "sought", e.router.Resolve(addr), true)
	isAt(solicited)
	equal(e.rig, "the group", only(e.rig, e.router.sent("NS")).dst.String(), "ff02::1:ff00:5")
	equal(e.rig, "notices", e.router.balance(slowpath.Resolved, 0, addr), 1)

	advertised.addr = addr
	advertised.multicast(rpl.AllNodes, advertised.dio(5000))
	isAt(advertised)

	for _, target := range []netip.Addr{registered.linkLocal, addr} {
		ns := registered.ns(target, 1)
		ns.EARO.Route = false
		e.says(registered.ask(e.router, ns), nd.StatusSuccess, false)
	}
	advertised.multicast(rpl.AllNodes, advertised.dio(5000))
	isAt(registered)
}

func TestLeafCannotAnswerForAnAddressThatItHasNotRegistered(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router)
	e.router.Resolve(e.leaf.addr)
	e.run(3 * time.Second)
	neighbor, _ := e.router.tables.Neighbor(e.leaf.addr)
	equal(e.rig, "unreachable", neighbor.Unreachable, true)
}

func TestRootSeeksAFirstHopThatItHasNotHeard(t *testing.T) {
	r, root, a, _ := scriptedMesh(t, nil)
	c := r.scripted("c", root)
	a.advertise(root, rpl.Target{Prefix: single(c.addr)}, rpl.Transit{Parent: rootAddr, PathLifetime: 30})
	r.run(10 * time.Millisecond)
	equal(r, "the path", root.path(c.addr), "c: c")
}

func TestRouterDefendsItsAddressAndAnswersAnonymousRS(t *testing.T) {
	e := newEdge(t, nil)
	e.run(time.Minute)
	e.log, e.leaf.linkLocal = nil, netip.IPv6Unspecified()
	e.leaf.multicast(allNodes, &nd.NS{Target: e.router.addr})
	for range 10 {
		e.leaf.multicast(netip.IPv6LinkLocalAllRouters(), &nd.RS{})
	}
	e.run(3100 * time.Millisecond)
	defence := only(e.rig, slices.DeleteFunc(e.router.sent("NA"), func(p *packet) bool { return p.dst != allNodes }))
	e.matches(defence, "88 00 .... a0000000 20010db8 00010000 000000ff fe000002 02 01 020000000002", "2a 01 .... 00 ... 000") // R and O
	equal(e.rig, "where the one RA goes", only(e.rig, e.router.sent("RA")).dst, allNodes)
}

func TestContextsAndTheABROArePassedOn(t *testing.T) {
	r := newRig(t)
	root, router := r.underScriptedRoot(nil)
	context := nd.Context{Prefix: netip.MustParsePrefix("2001:db8:5::/48"), ID: 5, Compress: true, Lifetime: 2}
	abro := nd.ABRO{Version: 9, Lifetime: 77, Address: registrarAddr}
	passedOn := func(ra *nd.RA) nd.RA {
		if ra != nil {
			root.say(router, ra)
		}
		root.say(router, &nd.RS{})
		r.run(10 * time.Millisecond)
		return last(r, parsed(router, "RA", nd.ParseRA))
	}
	ra := passedOn(&nd.RA{RouterLifetime: 1800, ABRO: &abro, Contexts: []nd.Context{context}, Capabilities: nd.CapEDAR | nd.CapAPND})
	equal(r, "the ABRO", *ra.ABRO, abro)
	equal(r, "the context", ra.Contexts[1], context)
	equal(r, "the A flag", ra.Capabilities.Has(nd.CapAPND), true)
	equal(r, "the registrar", router.Status().Registrar, registrarAddr)

	equal(r, "after an older ABRO", *passedOn(&nd.RA{ABRO: &nd.ABRO{Version: 8, Address: registrarAddr}}).ABRO, abro)
	r.run(2 * time.Minute)
	equal(r, "an expired context compresses", passedOn(nil).Contexts[1].Compress, false)
	context.Lifetime = 0
	equal(r, "contexts after a removal", len(passedOn(&nd.RA{Contexts: []nd.Context{context}}).Contexts), 1)
}

func TestUnconfirmedBindingHoldsNoAddress(t *testing.T) {
	e := newEdge(t, nil)
	other := e.scripted("other", e.router)
	e.leaf.attach(e.router)
	other.attach(e.router)
	e.lose = losing(e.router, "EDAR")
	e.leaf.say(e.router, e.leaf.ns(address(1), 1))
	other.say(e.router, other.ns(address(1), 1))
	e.says(e.leaf.awaitAnswer(e.router), nd.StatusSuccess, false)
	equal(e.rig, "a rival while the registrar is asked", e.router.ignored("NS", "address is being checked"), 1)
	e.lose = nil
	e.says(other.ask(e.router, other.ns(address(1), 1)), nd.StatusSuccess, true)
}

func TestHostRegistersItsLinkLocalAddressAgainWhenTold(t *testing.T) {
	e, host := withHost(t, nil)
	e.lose = func(p *packet) bool { return p.dst == allNodes } // the requests for a refresh
	e.router.boot()
	e.run(time.Second)
	e.must(host.AddAddress(meshPort, address(1)))
	e.runUntil(2*time.Second, "in use", func() bool { return host.uses(address(1)) })
	equal(e.rig, "refused at first", slices.ContainsFunc(e.router.answers(), func(na nd.NA) bool { return na.EARO.Status == nd.StatusInvalidSource }), true)
}

func TestStoringRoutesFollowAPortThatFlaps(t *testing.T) {
	d := newDiamond(t, nil)
	d.root.SetPortUp(meshPort, false)
	equal(d.rig, "routes", d.root.Status().Routes, 0)
	d.run(time.Second)
	d.root.SetPortUp(meshPort, true)
	d.runUntil(time.Second, "the routes return", func() bool { return d.root.Status().Routes == 4 })
}

func TestNeighborsAreDescribed(t *testing.T) {
	var host *station
	d := newDiamond(t, func(d *diamond) { host = d.host("host", d.mid) })
	d.mid.Resolve(address(1))
	var got []string
	for _, n := range append(d.mid.Neighbors(), host.Neighbors()...) {
		got = append(got, fmt.Sprint(n.Kind, " ", n.Address, " ", n.State))
	}
	want := []string{
		"parent fe80::ff:fe00:2 reachable", "candidate fe80::ff:fe00:5 reachable", "child fe80::ff:fe00:5 reachable",
		"node 2001:db8:1::ff:fe00:5 reachable", "node 2001:db8:1::ff:fe00:2 reachable", "leaf 2001:db8:1::ff:fe00:6 reachable",
		"node 2001:db8:1::a:1 resolving", "router fe80::ff:fe00:4 reachable",
	}
	slices.Sort(got)
	slices.Sort(want)
	equal(d.rig, "neighbours", fmt.Sprintf("%q", got), fmt.Sprintf("%q", want))
}
