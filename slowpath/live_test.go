package slowpath_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

func (s *station) hearOn(port int, other *station) { s.ports[other], other.ports[s] = port, meshPort }

func TestDrainMovesOnlyThoseWithAnotherWay(t *testing.T) {
	r := newRig(t)
	root := r.root()
	spare := r.router("spare")
	root.hearOn(secondPort, spare)
	mover, stayer := r.router("mover", root, spare), r.router("stayer", root)
	twin := r.router("twin", root, stayer) // Those two must not take each other.
	below := r.router("below", stayer)
	moving, staying := r.host("moving", root), r.host("staying", root)
	r.start()
	moving.hear(spare)

	root.SetPortDrained(meshPort, true)
	for range 5000 {
		r.run(time.Millisecond)
		equal(r, "the parents of those with no other way", [3]netip.Addr{stayer.dodag().Parent, twin.dodag().Parent, below.dodag().Parent},
			[3]netip.Addr{rootAddr, rootAddr, stayer.addr})
		equal(r, "both hosts are served", moving.uses(moving.addr) && staying.uses(staying.addr), true)
	}
	equal(r, "the mover's parent", mover.dodag().Parent, spare.addr)
	equal(r, "the moving host's router", root.route(moving.addr).Via, spare.addr)
	equal(r, "the other's", root.route(staying.addr).Via, rootAddr)
	equal(r, "the rank on the other port", spare.dodag().Rank, 1024)

	root.SetPortDrained(meshPort, false)
	r.run(5 * time.Second)
	equal(r, "the mover's parent at last", mover.dodag().Parent, rootAddr)
}

func TestDrainedPortIsLeftForAnotherParent(t *testing.T) {
	r := newRig(t)
	root := r.root()
	other, node := r.router("other", root), r.router("node", root)
	node.addPort()
	node.hearOn(secondPort, other)
	r.start()
	node.SetPortDrained(meshPort, true)
	r.run(time.Second)
	equal(r, "the parent", node.dodag().Parent, other.addr)
}

func TestSetMixedRebuildsTheGroups(t *testing.T) {
	group := single(netip.MustParseAddr("ff05::7"))
	r := newRig(t)
	root := r.root()
	router := r.router("router", root)
	host := r.host("host", router)
	r.start()
	r.must(host.Subscribe(meshPort, group))
	for i, mixed := range []slowpath.Mixed{slowpath.MixedOff, slowpath.MixedTree, slowpath.MixedIngress, slowpath.MixedTree, slowpath.MixedOff, slowpath.MixedIngress} {
		r.run(time.Minute)
		order := []*station{root, router}
		if i%2 == 1 {
			slices.Reverse(order)
		}
		for _, s := range order {
			r.must(s.SetMixed(0, mixed))
			r.run(3 * time.Second)
		}
		want := 1
		if mixed == slowpath.MixedOff {
			want = 0
		}
		for _, s := range order {
			equal(r, s.name+"'s mode", s.dodag().Multicast, mixed.String())
			equal(r, s.name+"'s members with "+mixed.String(), len(s.tables.Members(0, group)), want)
		}
		equal(r, "reports on the uplink", root.balance(slowpath.GroupUp, slowpath.GroupDown, group.Addr()), want)
	}
}

func TestSetRequireAPNDSparesBindingsUntilTheirRefresh(t *testing.T) {
	r := newRig(t)
	root := r.root()
	host := r.scripted("host", root)
	r.start()
	host.attach(root, host.addr)
	r.must(root.SetRequireAPND(true))
	r.run(time.Second)
	equal(r, "the A flag", last(r, parsed(root, "RA", nd.ParseRA)).Capabilities.Has(nd.CapAPND), true)
	equal(r, "the binding", root.binding(host.addr).State, "registered")
	equal(r, "a refresh is granted", host.ask(root, host.ns(host.addr, 20)).EARO.Status == nd.StatusSuccess, false)
	r.must(root.SetRequireAPND(false))
	r.says(host.ask(root, host.ns(host.addr, 21)), nd.StatusSuccess, true)
}

func TestRemoveRegistration(t *testing.T) {
	for _, at := range []string{"root", "router"} {
		r := newRig(t)
		root := r.root()
		router := r.router("router", root)
		host := r.scripted("host", router)
		r.start()
		host.attach(router, host.addr)
		s := map[string]*station{"root": root, "router": router}[at]
		r.must(s.RemoveRegistration(host.addr))
		r.run(time.Minute)
		equal(r, at+": the owner is told", last(r, router.answers()).EARO.Status, nd.StatusRemoved)
		equal(r, at+": what is left", router.binding(host.addr).State+root.entry(host.addr).State, "")
		equal(r, at+": a route is left", root.route(host.addr).Reachable, false)
		equal(r, at+": a second removal fails", s.RemoveRegistration(host.addr) != nil, true)
	}
}

func TestPortReturnsWithAnotherLinkAddress(t *testing.T) {
	r := newRig(t)
	root := r.root()
	router := r.router("router", root)
	r.start()
	router.SetPortUp(meshPort, false)
	router.mac = wire.LinkAddrFrom6([6]byte{2, 0, 0, 0, 9, 9})
	router.SetPortAddr(meshPort, router.mac)
	router.SetPortUp(meshPort, true)
	r.run(10 * time.Second)
	equal(r, "reachable", router.dodag().Reachable, true)
	equal(r, "the address", router.dodag().Address, router.addr)
	equal(r, "its link address at the root", root.binding(router.addr).Link, router.link())
	equal(r, "the new link-local address", root.binding(wire.LinkLocal(router.mac)).State, "registered")
}
