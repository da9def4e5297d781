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

// adverts spells the logged advertisements of groups as "origin sequence lifetime".
func (s *station) adverts() (all []string) {
	for _, dao := range s.daos() {
		for _, g := range dao.Groups {
			if target, transit := g.Targets[0], g.Transits[0]; target.Kind != nd.KindUnicast {
				i := slices.IndexFunc(s.rig.stations, func(other *station) bool { return other.rovr() == target.ROVR })
				all = append(all, fmt.Sprint(s.rig.stations[i].name, " ", transit.PathSequence, " ", transit.PathLifetime))
			}
		}
	}
	return all
}

func groupTarget(addr netip.Addr, origin *station) rpl.Target {
	return rpl.Target{Prefix: single(addr), Kind: origin.subscription(addr, 0).EARO.Kind, ROVR: origin.rovr()}
}

func (s *station) transit(sequence, lifetime uint8) rpl.Transit {
	return rpl.Transit{External: true, Parent: s.addr, PathSequence: sequence, PathLifetime: lifetime}
}

// store has a scripted child send a storing DAO, and returns its DAO-ACK's status.
func (s *station) store(parent *station, target rpl.Target, sequence, lifetime uint8) rpl.Status {
	r := s.rig
	r.Helper()
	r.log = nil
	s.say(parent, daoFor(target, rpl.Transit{PathSequence: sequence, PathLifetime: lifetime}))
	r.run(200 * time.Millisecond)
	return parent.daoAcks()[0].Status
}

func TestMerging(t *testing.T) {
	for _, mop := range []uint8{1, 3, 5} {
		for _, addr := range []netip.Addr{siteGroup, anycast} {
			e := newEdge(t, func(e *edge) { e.root.instance().MOP = mop })
			other, third := e.scripted("other", e.router), e.scripted("third", e.router)
			for _, s := range []*station{e.leaf, other, third} {
				s.attach(e.router)
			}
			for _, c := range []struct {
				who     *station
				tid     uint8
				minutes uint16
				want    string
			}{
				{e.leaf, 7, 10, "[leaf 7 11]"},
				{e.leaf, 8, 10, "[leaf 8 11]"},
				{other, 1, 5, "[router 240 11]"},
				{third, 1, 2, "[]"},
				{third, 2, 20, "[router 241 21]"},
				{third, 3, 0, "[]"},
				{e.leaf, 9, 0, "[other 1 6]"},
				{other, 2, 0, "[other 2 0]"},
			} {
				c.who.subscribe(e.router, addr, c.tid, c.minutes)
				equal(e.rig, fmt.Sprintf("MOP %d, %s with TID %d", mop, c.who.name, c.tid), fmt.Sprint(e.router.adverts()), c.want)
				equal(e.rig, "the root has one member", e.root.members(addr) == "path", c.want != "[other 2 0]")
			}

			e.leaf.subscribe(e.router, addr, 10, 1)
			other.subscribe(e.router, addr, 3, 2)
			e.run(3 * time.Minute)
			equal(e.rig, "as they expire", fmt.Sprint(e.router.adverts()), "[router 240 3 other 3 2 other 3 0]")
		}
	}
}

func TestRPLNodeListensUnderItsOwnROVR(t *testing.T) {
	var aware *station
	e := newEdge(t, func(e *edge) { e.root.instance().MOP = 3; aware = e.add("aware", slowpath.RoleLeaf, e.router) })
	e.must(aware.Subscribe(0, single(siteGroup)))
	e.run(time.Second)
	e.matches(only(e.rig, aware.sent("DAO")), "9b 02 .... 00 80 00 ..", "05 1a 11 80", hexGroup, "020000ff fe000005", "06 04 00 80 f0 1e")
	e.must(e.router.Subscribe(0, single(siteGroup)))
	e.must(e.root.Subscribe(0, single(siteGroup)))
	e.run(time.Second)
	equal(e.rig, "the parent's", fmt.Sprint(e.router.adverts()), "[aware 240 30 router 240 30]")
	e.run(3 * time.Hour)
	equal(e.rig, "members", aware.members(siteGroup)+", "+e.router.members(siteGroup)+", "+e.root.members(siteGroup), "self, path self, path self")

	e.log = nil
	e.router.Shutdown()
	e.run(10 * time.Millisecond)
	var noPath rpl.Group
	for _, dao := range e.router.daos() {
		if dao.Groups[0].Targets[0].Kind == nd.KindMulticast {
			noPath = dao.Groups[0]
		}
	}
	equal(e.rig, "the No-Path of a merged advertisement", noPath.Targets[0].ROVR == e.router.rovr() && noPath.Transits[0].PathLifetime == 0, true)
	equal(e.rig, "members after a shutdown", e.root.members(siteGroup), "self")
}

func TestNoPathBearsTheROVRThatTheRootHas(t *testing.T) {
	e := newEdge(t, nil)
	other := e.scripted("other", e.router)
	e.leaf.attach(e.router)
	other.attach(e.router)
	e.leaf.subscribe(e.router, siteGroup, 1, 10)
	e.lose = losing(e.router, "DAO")
	other.subscribe(e.router, siteGroup, 1, 10)
	e.leaf.subscribe(e.router, siteGroup, 2, 0)
	other.subscribe(e.router, siteGroup, 2, 0)
	e.lose = nil
	e.run(5 * time.Second)
	equal(e.rig, "the DAOs", fmt.Sprint(e.router.adverts()), "[router 240 11 router 241 0]")
	equal(e.rig, "members", e.root.members(siteGroup), "")
}

func TestAnycastIsWithdrawnAfterAnOutage(t *testing.T) {
	for name, merges := range map[string]bool{"the No-Path is lost": false, "so is the change of ROVR": true} {
		e := newEdge(t, nil)
		other := e.scripted("other", e.router)
		e.leaf.attach(e.router)
		other.attach(e.router)
		e.leaf.subscribe(e.router, anycast, 1, 60)
		e.lose = losing(e.router, "DAO")
		if merges {
			other.subscribe(e.router, anycast, 1, 60)
			other.subscribe(e.router, anycast, 2, 0)
		}
		e.leaf.subscribe(e.router, anycast, 2, 0)
		e.run(time.Minute)
		e.lose = nil
		e.run(2 * time.Minute)
		equal(e.rig, name+": transits", e.root.transits(), "")
		equal(e.rig, name+": the router's groups", e.router.Status().Groups, 0)
	}
}

func TestLongSubscriptionIsRenewedAndARejectedOneRetried(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.root.instance().LifetimeUnit, e.root.cfg.Limits.Groups = 1, 1 })
	e.leaf.attach(e.router)
	e.leaf.subscribe(e.router, realmGroup, 1, 1)
	e.leaf.subscribe(e.router, siteGroup, 1, 30)
	equal(e.rig, "members while the root is full", e.root.members(siteGroup), "")
	equal(e.rig, "a warning", e.router.noticed(slowpath.Warning, "ff05::1234/128 is rejected"), true)
	e.run(3 * time.Minute)
	for range 25 {
		e.run(time.Minute)
		equal(e.rig, "members", e.root.members(siteGroup), "path")
	}
}

func TestRootKeepsOneMemberForEachTransit(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.root.instance().MOP = 5 })
	a, b, other := e.scripted("a", e.root), e.scripted("b", e.root), e.scripted("other")
	a.joinBelow(e.root, e.root, 0)
	b.joinBelow(e.root, e.root, 0)
	for i, c := range []struct {
		by, origin         *station
		sequence, lifetime uint8
		status             rpl.Status
		want               string
	}{
		{a, e.leaf, 9, 30, 0, "a"},
		{a, e.leaf, 8, 30, rpl.StatusMoved, "a"},
		{a, other, 1, 30, 0, "a"},  // another origin is neither older nor a second member
		{a, e.leaf, 10, 0, 0, "a"}, // a No-Path that was overtaken
		{a, other, 0, 0, 0, "a"},   // and an older one
		{b, other, 1, 30, 0, "a b"},
		{b, other, 2, 30, 0, "b"}, // the origin has moved
		{a, other, 1, 30, rpl.StatusMoved, "b"},
		{a, a, 1, 1, 0, "a b"},
		{b, other, 2, 0, 0, "a"},
	} {
		equal(e.rig, fmt.Sprint("status ", i), c.by.advertise(e.root, groupTarget(siteGroup, c.origin), c.by.transit(c.sequence, c.lifetime)), c.status)
		e.run(1100 * time.Millisecond)
		equal(e.rig, fmt.Sprint("transits ", i), e.root.transits(), c.want)
		equal(e.rig, fmt.Sprint("members ", i), len(e.root.tables.Members(0, single(siteGroup))), (len(c.want)+1)/2)
	}
	e.run(61 * time.Second)
	equal(e.rig, "groups after the lifetime", e.root.Status().Groups, 0)
}

func TestTargetsThatDoNotFitTheModeAreRejected(t *testing.T) {
	for _, c := range []struct {
		mode    slowpath.Instance
		storing bool
		addr    netip.Addr
		kind    nd.AddressKind
		taken   bool
	}{
		{slowpath.Instance{MOP: 1}, false, siteGroup, 1, true},
		{slowpath.Instance{MOP: 1, Mixed: slowpath.MixedOff}, false, siteGroup, 1, false},
		{slowpath.Instance{MOP: 1, Mixed: slowpath.MixedOff}, false, anycast, 2, false},
		{slowpath.Instance{MOP: 1, Mixed: slowpath.MixedTree}, true, siteGroup, 1, true},
		{slowpath.Instance{MOP: 1, Mixed: slowpath.MixedTree}, true, anycast, 2, false},
		{slowpath.Instance{MOP: 1, Mixed: slowpath.MixedTree}, true, anycast, 0, false},
		{slowpath.Instance{MOP: 2}, true, siteGroup, 1, false},
		{slowpath.Instance{MOP: 2}, true, anycast, 2, true},
		{slowpath.Instance{MOP: 3}, true, siteGroup, 0, true},
		{slowpath.Instance{MOP: 3}, false, siteGroup, 1, false},
		{slowpath.Instance{MOP: 3}, true, linkGroup, 1, false},
		{slowpath.Instance{MOP: 5}, false, siteGroup, 0, false},
		{slowpath.Instance{MOP: 5}, false, siteGroup, 2, false},
		{slowpath.Instance{MOP: 5}, false, anycast, 1, false},
		{slowpath.Instance{MOP: 5}, false, rootAddr, 2, false},
		{slowpath.Instance{MOP: 5}, false, anycast, 3, true}, // as unicast
	} {
		e := newEdge(t, func(e *edge) { e.root.instance().MOP, e.root.instance().Mixed = c.mode.MOP, c.mode.Mixed })
		a, target := e.scripted("a", e.root), rpl.Target{Prefix: single(c.addr), Kind: c.kind}
		var status rpl.Status
		if c.storing {
			status = a.store(e.root, target, 1, 30)
		} else {
			status = a.advertise(e.root, target, a.transit(1, 30))
		}
		equal(e.rig, fmt.Sprintf("%+v: accepted", c), !status.Rejected(), c.taken)
		equal(e.rig, fmt.Sprintf("%+v: a member", c), e.root.members(c.addr) != "", c.taken && c.kind != 3)
	}
}

func TestMulticastTransitIsMalformed(t *testing.T) {
	e := newEdge(t, nil)
	e.router.tell(e.root, daoFor(groupTarget(siteGroup, e.leaf), rpl.Transit{External: true, Parent: siteGroup, PathLifetime: 30}))
	e.run(time.Second)
	equal(e.rig, "ignored", e.root.ignored("DAO", "malformed"), 1)
}

func TestLegacyChildrenInMOP3(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.root.instance().MOP = 3 })
	a, b, legacy := e.scripted("a", e.router), e.scripted("b", e.router), rpl.Target{Prefix: single(siteGroup)}
	a.store(e.router, legacy, 9, 10)
	e.matches(only(e.rig, e.router.sent("DAO")), "9b 02 .... 00 80 00 ..", "05 1a 11 80", hexGroup, "020000ff fe000002", "06 04 00 80 f0 0a")
	b.store(e.router, legacy, 1, 10)
	a.store(e.router, legacy, 8, 255) // No origin is known, so none is older.
	equal(e.rig, "the longest lifetime", fmt.Sprint(e.router.adverts()), "[router 242 255]")
	equal(e.rig, "children", e.router.transits(), "a b")
	b.store(e.router, legacy, 0, 0)
	equal(e.rig, "children after a No-Path", e.router.transits(), "a")
	a.off = true
	e.run(time.Minute)
	equal(e.rig, "once the child is gone", e.router.transits()+e.root.transits(), "")
}

func TestOneAnycastDAOMakesATargetAnycast(t *testing.T) {
	e := newEdge(t, nil)
	a, b, c := e.scripted("a", e.root), e.scripted("b", e.root), e.scripted("c", e.root)
	target := rpl.Target{Prefix: netip.MustParsePrefix("2001:db8:2::/48")}
	a.advertise(e.root, target, a.transit(9, 30))
	b.advertise(e.root, rpl.Target{Prefix: target.Prefix, Kind: nd.KindAnycast, ROVR: b.rovr()}, b.transit(1, 30))
	c.advertise(e.root, target, c.transit(5, 30))
	equal(e.rig, "transits", e.root.transits(), "a b c")
	announced := func() int { return e.root.balance(slowpath.PrefixUp, slowpath.PrefixDown, netip.Addr{}) }
	equal(e.rig, "announced", announced(), 1)
	e.run(31 * time.Minute)
	equal(e.rig, "announced at the end", announced(), 0)
}

func TestRootProxiesASubscriptionWithTheXFlag(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.registrarOf(e.root) })
	a, target := e.scripted("a", e.root), groupTarget(siteGroup, e.leaf)
	target.Proxy = true
	equal(e.rig, "the status", a.advertise(e.root, target, a.transit(7, 30)).Rejected(), false)
	e.matches(only(e.rig, e.root.sent("EDAR")), "9d 01 .... 40 07 001e", hexLeafEUI64, hexGroup)
	equal(e.rig, "transits", e.root.transits(), "a")
}

func TestRestartedListenerCatchesUpWithItsSequence(t *testing.T) {
	for _, mop := range []uint8{3, 5} {
		e := newEdge(t, func(e *edge) { e.root.instance().MOP, e.router.cfg.Anycast = mop, []netip.Prefix{single(anycast)} })
		e.run(time.Hour)
		before := only(e.rig, append(e.root.rows("router"), e.root.rows("child")...)).TID
		e.lose = losing(e.router, "RS", "NS", "NA", "NA(EARO)") // which tell of the restart
		e.router.boot()
		e.run(2 * time.Second)
		equal(e.rig, "the sequence", only(e.rig, append(e.root.rows("router"), e.root.rows("child")...)).TID, before+1)
	}
}

func TestSubscriptionGoesToTheInstanceForMulticast(t *testing.T) {
	e := newEdge(t, func(e *edge) {
		for id, mop := range []uint8{5, 3} {
			for _, s := range []*station{e.root, e.router} {
				in := *s.instance()
				in.ID, in.MOP = uint8(id+1), mop
				s.cfg.Instances = append(s.cfg.Instances, in)
			}
		}
	})
	other := e.scripted("other", e.router)
	e.leaf.attach(e.router)
	other.attach(e.router)
	e.leaf.subscribe(e.router, siteGroup, 1, 10)
	ns := other.subscription(siteGroup, 1)
	ns.EARO.Opaque = 2
	e.says(other.ask(e.router, ns), nd.StatusSuccess, true)
	equal(e.rig, "instances", [2]uint8{only(e.rig, e.root.rows("router")).Instance, only(e.rig, e.root.rows("child")).Instance}, [2]uint8{1, 2})
	equal(e.rig, "reports", e.root.balance(slowpath.GroupUp, slowpath.GroupDown, siteGroup), 1)
}
