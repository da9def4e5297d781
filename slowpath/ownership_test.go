package slowpath_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
)

func TestLeafCannotTakeARouterThatDoesNotRegister(t *testing.T) {
	for _, mop := range []uint8{1, 2} {
		e := newEdge(t, func(e *edge) { e.root.instance().MOP = mop })
		other, below := e.scripted("other", e.root), e.scripted("below")
		if mop == 1 {
			other.joinBelow(e.root, e.root, 0)
			below.joinBelow(e.root, other, 0)
		} else {
			other.say(e.root, daoFor(rpl.Target{Prefix: single(other.addr)}, rpl.Transit{PathLifetime: 30}))
			e.run(time.Second)
			other.serve(e.root, below.addr, 0, 30)
		}
		paths := func() string { return e.root.path(other.addr) + ", " + e.root.path(below.addr) }
		before := paths()
		e.leaf.attach(e.router)
		e.says(e.leaf.ask(e.router, e.leaf.ns(other.addr, 5)), nd.StatusDuplicateAddress, false)
		equal(e.rig, "the entry", e.root.entry(other.addr).State, "")
		e.says(e.leaf.ask(e.router, e.leaf.subscription(other.addr, 5)), nd.StatusInvalidRegistration, false)
		equal(e.rig, "the paths", paths(), before)
		if mop == 1 {
			equal(e.rig, "the router's next DAO", other.joinBelow(e.root, e.root, 0), rpl.StatusAccepted)
		}
	}
}

func TestShorterParallelRegistrationKeepsTheEntry(t *testing.T) {
	e := newEdge(t, nil)
	addr, rival := address(1), e.scripted("rival", e.second)
	e.leaf.attach(e.router, addr) // for ten minutes
	e.leaf.attach(e.second)
	short := e.leaf.ns(addr, 1)
	short.EARO.Lifetime = 1
	e.says(e.leaf.ask(e.second, short), nd.StatusSuccess, true)
	e.run(3 * time.Minute)
	equal(e.rig, "the first binding", e.router.binding(addr).Routed, true)
	equal(e.rig, "the entry", e.root.entry(addr).State, "registered")
	rival.attach(e.second)
	e.says(rival.ask(e.second, rival.ns(addr, 1)), nd.StatusDuplicateAddress, false)
	e.run(30 * time.Second)
	equal(e.rig, "the route", e.root.path(addr), "router: router")
	equal(e.rig, "two owners", e.router.binding(addr).Routed && e.second.binding(addr).Routed, false)
}

func TestProtectionOutlastsTheRegistry(t *testing.T) {
	for _, separate := range []bool{false, true} {
		var registrar, host *station
		e := newEdge(t, func(e *edge) {
			if registrar = e.root; separate {
				registrar = e.registrarOf(e.root)
			}
			host = e.host("host", e.router)
			host.cfg.Key = edwardsKey(1)
		})
		equal(e.rig, "validated at first", registrar.entry(host.addr).Validated, true)
		registrar.boot()
		e.run(2 * time.Hour)
		equal(e.rig, "registered again", registrar.entry(host.addr).State, "registered")
		equal(e.rig, "validated again", registrar.entry(host.addr).Validated, true)

		e.leaf.attach(e.second)
		copied := e.leaf.ns(host.addr, registrar.entry(host.addr).TID+1) // without the C flag
		copied.EARO.ROVR = e.leaf.withKey(edwardsKey(1)).id.ROVR()
		e.says(e.leaf.ask(e.second, copied), nd.StatusValidationRequested, false)
		equal(e.rig, "the route", e.root.path(host.addr), "router: router")
	}
}

func TestEndingAValidatedBindingIsChallenged(t *testing.T) {
	e := newEdge(t, nil)
	p := e.leaf.withKey(edwardsKey(1))
	p.attach(e.router)
	e.says(p.ask(e.router, p.signed(e.router, p.claim(1, 1))), nd.StatusSuccess, true)
	end := p.claim(1, 2) // Nothing in it needs the key.
	end.EARO.Lifetime = 0
	e.says(p.ask(e.router, end), nd.StatusValidationRequested, false)
	e.run(15 * time.Second)
	rival := e.scripted("rival", e.second)
	rival.attach(e.second)
	e.says(rival.ask(e.second, rival.ns(address(1), 1)), nd.StatusDuplicateAddress, false)
}

func TestRootVouchesOnlyForWhatWasProved(t *testing.T) {
	var registrar *station
	e := newEdge(t, func(e *edge) {
		registrar, e.root.cfg.RequireAPND = e.registrarOf(e.root), true
		e.router.cfg.Key, e.second.cfg.Key = edwardsKey(2), edwardsKey(3)
	})
	ns := e.leaf.ns(address(1), 1)
	ns.EARO.ROVR, _ = nd.ROVRFromSlice(bytes.Repeat([]byte{0xab}, 16)) // no Crypto-ID
	e.leaf.attach(e.router)
	e.leaf.attach(e.second)
	e.says(e.leaf.ask(e.router, ns), nd.StatusValidationFailed, false)
	ns.EARO.ROVR = e.leaf.rovr()
	e.says(e.leaf.ask(e.router, ns), nd.StatusSuccess, true)
	ns.EARO.TID++
	e.says(e.leaf.ask(e.router, ns), nd.StatusSuccess, true)
	equal(e.rig, "validated", registrar.entry(address(1)).Validated, false)
	ns.EARO.TID++
	e.says(e.leaf.ask(e.second, ns), nd.StatusSuccess, true)
}

func TestRootAnswersItsOwnLeafPastPending(t *testing.T) {
	var registrar *station
	e := newEdge(t, func(e *edge) { registrar = e.registrarOf(e.root); e.leaf.hear(e.root); e.root.cfg.Limits.Pending = 1 })
	e.leaf.attach(e.root, address(1), address(2))
	e.leaf.say(e.root, e.leaf.ns(address(1), 2))
	for range 5 { // the first finds the table full; the others find it empty
		e.leaf.say(e.root, e.leaf.ns(address(2), 2))
		e.run(5 * time.Second)
	}
	equal(e.rig, "answered", slices.ContainsFunc(e.root.answers(), func(na nd.NA) bool { return na.Target == address(2) }), true)
	equal(e.rig, "the registrar's TID", registrar.entry(address(2)).TID, 2)
}

func TestRevokeReachesBothRouters(t *testing.T) {
	for _, noProxy := range []bool{false, true} {
		var registrar *station
		e := newEdge(t, func(e *edge) { registrar, e.root.instance().NoProxy = e.registrarOf(e.root), noProxy })
		e.leaf.attach(e.router, address(1))
		e.leaf.attach(e.second, address(1))
		e.must(registrar.Revoke(address(1), statusRemoved))
		e.run(time.Minute)
		equal(e.rig, "the route", e.root.path(address(1)), "none")
		equal(e.rig, "bindings", e.router.binding(address(1)).State+e.second.binding(address(1)).State, "")
	}
}

func TestDeregistrationDuringARepair(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router, address(1))
	e.root.say(e.router, e.root.dio(rpl.InfiniteRank))
	e.run(10 * time.Millisecond)
	end := e.leaf.ns(address(1), 2)
	end.EARO.Lifetime = 0
	e.leaf.say(e.router, end)
	e.run(time.Minute)
	equal(e.rig, "joined again", e.router.dodag().Joined, true)
	equal(e.rig, "the binding", e.router.binding(address(1)).State, "")
	equal(e.rig, "the route", e.root.path(address(1)), "none")
}

func TestResolveOfALinkLocalAddress(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router)
	equal(e.rig, "it is sought", e.router.Resolve(e.leaf.linkLocal), false)
}

func TestAwareNodeWithXGetsTheDCO(t *testing.T) {
	var registrar *station
	e := newEdge(t, func(e *edge) { registrar = e.registrarOf(e.root) })
	aware := e.scripted("aware", e.root)
	target := rpl.Target{Prefix: single(aware.addr), Proxy: true, ROVR: aware.rovr()}
	equal(e.rig, "the DAO-ACK", aware.advertise(e.root, target, rpl.Transit{Parent: rootAddr, PathSequence: 1, PathLifetime: 30}), 0x40)
	e.must(registrar.Revoke(aware.addr, statusRemoved))
	e.run(time.Second)
	equal(e.rig, "DCOs", len(e.root.dcos()), 1)
}

func TestRefusalOfADAOWithoutKComesByDCO(t *testing.T) {
	var registrar *station
	e := newEdge(t, func(e *edge) { registrar = e.registrarOf(e.root) })
	other := e.scripted("other", e.root)
	other.joinBelow(e.root, e.root, 0)
	registrar.off, e.log = true, nil
	dao := daoFor(rpl.Target{Prefix: single(address(1)), Proxy: true, ROVR: e.leaf.rovr()},
		rpl.Transit{External: true, Parent: other.addr, PathLifetime: 30})
	dao.WantAck = false
	other.tell(e.root, dao)
	e.run(5 * time.Second)
	equal(e.rig, "an answer of either kind", len(e.root.dcos())+len(e.root.daoAcks()) > 0, true)
}

func TestMulticastRSIsAnsweredOnceAndNotAtOnce(t *testing.T) {
	e := newEdge(t, nil)
	e.run(time.Minute)
	e.log = nil
	for range 1000 {
		e.leaf.multicast(allNodes.Next(), &nd.RS{SourceLinkAddr: e.leaf.mac})
	}
	e.run(time.Second)
	first, second := only(e.rig, e.router.sent("RA")), only(e.rig, e.second.sent("RA"))
	equal(e.rig, "two routers answer together", first.at == second.at, false)
}

func TestHostEndsARegistrationThroughLossAndAChallenge(t *testing.T) {
	var host *station
	e := newEdge(t, func(e *edge) { host = e.host("host", e.router); host.cfg.Key = edwardsKey(1) })
	e.must(host.AddAddress(0, address(1)))
	e.run(time.Second)
	equal(e.rig, "validated", e.router.binding(address(1)).Validated, true)
	host.RemoveAddress(address(1))
	e.lose = losing(host, "NS(EARO)")
	e.run(500 * time.Millisecond)
	e.lose = nil
	e.run(time.Second)
	equal(e.rig, "the route", e.root.path(address(1)), "none")
	equal(e.rig, "the entry", e.root.entry(address(1)).State, "released")
}
