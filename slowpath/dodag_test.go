package slowpath_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
)

// line returns a root and routers in a row, not yet started.
func (r *rig) line(names ...string) []*station {
	all := []*station{r.root()}
	for _, name := range names {
		all = append(all, r.router(name, all[len(all)-1]))
	}
	return all
}

func TestLineFormsWithinASecond(t *testing.T) {
	r := newRig(t)
	line := r.line("a", "b", "c")
	host := r.host("host", line[3])
	for _, s := range r.stations {
		s.boot()
	}
	r.runUntil(time.Second, "the host is served", func() bool { return host.Status().Ready })
	equal(r, "the path", line[0].path(host.addr), "a: a b c")
	for depth, s := range line {
		in, _ := s.tables.Instance(0)
		equal(r, "the rank by OF0", int(s.dodag().Rank), 256+3*256*depth)
		equal(r, "the tables' DAGRank", int(in.DAGRank), 1+3*depth)
	}
}

func TestFlagsSpreadAndTakeEffectLive(t *testing.T) {
	r := newRig(t)
	line := r.line("a", "b")
	root, far, leaf := line[0], line[2], r.scripted("leaf", line[2])
	r.start()
	leaf.attach(far, address(1))
	for i, on := range []bool{false, true, false} {
		rpiType := map[bool]uint8{true: 0x23, false: 0x63}[on]
		r.must(root.SetCompression(0, on))
		r.must(root.SetRPIType(0, rpiType))
		r.must(root.SetProxy(0, on))
		r.run(time.Second)
		equal(r, "the option", *last(r, far.dios()).Config, *last(r, root.dios()).Config)
		for _, s := range line {
			in, _ := s.tables.Instance(0)
			equal(r, "the tables of "+s.name, in.Compress == on && in.RPIType == rpiType, true)
		}
		r.says(leaf.ask(far, leaf.ns(address(1), uint8(2+i))), nd.StatusSuccess, true)
		equal(r, "X", only(r, far.daos()).Groups[0].Targets[0].Proxy, on)
		equal(r, "a keep-alive EDAR", len(far.edars()) == 1, !on)
	}
	for _, err := range []error{far.SetCompression(0, true), root.SetProxy(9, true), root.SetRPIType(0, 1), far.Revoke(address(1), 4)} {
		equal(r, "a bad command is refused", err != nil, true)
	}
}

func TestUnknownConfigurationBitsPassUnchanged(t *testing.T) {
	r := newRig(t)
	root, router := r.underScriptedRoot(func(dio *rpl.DIO) {
		dio.Config.UnknownFlag, dio.Config.Reserved, dio.Config.PathControlSize = true, 0x5a, 3
	})
	equal(r, "the option", *last(r, router.dios()).Config, *only(r, root.dios()).Config)
}

func TestMOP7ImpliesTheFlags(t *testing.T) {
	for _, lowpan := range []bool{false, true} {
		var registrar *station
		e := newEdge(t, func(e *edge) {
			in := e.root.instance()
			in.MOP, in.NoProxy, in.RPIType, in.Compression = 7, true, 0x63, !lowpan
			e.router.cfg.Ports[0].LoWPAN, registrar = lowpan, e.registrarOf(e.root)
		})
		in, _ := e.router.tables.Instance(0)
		equal(e.rig, "the RPI type", in.RPIType, 0x23)
		equal(e.rig, "compression", in.Compress, lowpan)
		e.leaf.attach(e.router, address(1))
		e.says(e.leaf.ask(e.router, e.leaf.ns(address(1), 2)), nd.StatusSuccess, true)
		equal(e.rig, "who refreshes the registrar", registrar.entry(address(1)).Router, rootAddr)
	}
}

func TestRouterJoinsOnADIOAlone(t *testing.T) {
	r := newRig(t)
	_, router := r.underScriptedRoot(func(dio *rpl.DIO) {
		dio.Rank, dio.Config, dio.Prefixes[0].RouterAddress, dio.Prefixes[0].Prefix = 1, nil, false, meshPrefix
	})
	equal(r, "ready", router.Status().Ready, true)
	equal(r, "the registrar", router.Status().Registrar, rootAddr)
	equal(r, "an option that the root never sent", last(r, router.dios()).Config, nil)
	// Without the P flag, the Target is that of RFC 6550.
	r.matches(only(r, router.sent("DAO")), "9b 02 .... 00 80 00 f0 05 12 00 80 20010db8 00010000 000000ff fe000002 06 14 00 80 f0 1e", hexRoot)
}

func TestRouterIsALeafWhereItCannotRoute(t *testing.T) {
	for _, change := range []func(*rpl.DIO){func(dio *rpl.DIO) { dio.Config.OCP = 9 }, func(dio *rpl.DIO) { dio.MOP = 6 }} {
		r := newRig(t)
		root, router := r.underScriptedRoot(change)
		equal(r, "joined, with a warning", router.dodag().Joined && router.noticed(slowpath.Warning, "as a leaf"), true)
		equal(r, "DIOs and RAs", len(router.dios())+len(router.sent("RA")), 0)
		root.say(router, &rpl.DIS{})
		r.run(10 * time.Millisecond)
		equal(r, "its rank when asked", only(r, router.dios()).Rank, rpl.InfiniteRank)
	}
}

func TestWhatResetsTrickle(t *testing.T) {
	r := newRig(t)
	router := r.line("router")[1]
	other := r.scripted("other", router)
	r.start()
	for name, c := range map[string]struct {
		do   func()
		want int // DIOs in 130 ms: four intervals from 8 ms, or one answer
	}{
		"multicast DIS": {func() { other.multicast(rpl.AllNodes, &rpl.DIS{}) }, 4},
		"unicast DIS":   {func() { other.say(router, &rpl.DIS{}) }, 1},
		"other instance": {func() {
			other.multicast(rpl.AllNodes, &rpl.DIS{Solicited: &rpl.SolicitedInfo{HasInstance: true, Instance: 3}})
		}, 0},
		"rank error": {func() { router.RankError(0) }, 4},
	} {
		r.run(5 * time.Minute)
		r.log = nil
		r.runUntil(time.Hour, "a DIO", func() bool { return len(router.dios()) > 0 })
		r.log = nil
		c.do()
		r.run(130 * time.Millisecond)
		equal(r, name, len(router.dios()), c.want)
	}
}

func TestMRHOFChangesParentOnlyPastItsThreshold(t *testing.T) {
	r := newRig(t)
	a, b := r.scripted("a"), r.scripted("b")
	router := r.router("router", a, b)
	r.start()
	for _, c := range []struct {
		from   *station
		rank   rpl.Rank
		parent *station
		want   uint16
	}{{a, 600, a, 728}, {b, 409, a, 728}, {b, 408, b, 536}, {a, 300, b, 536}} {
		dio := c.from.dio(c.rank)
		dio.Config.OCP, dio.Config.MinHopRankIncrease = rpl.OCPMRHOF, 128
		c.from.multicast(rpl.AllNodes, dio)
		r.run(100 * time.Millisecond)
		equal(r, "the parent", router.dodag().Parent, c.parent.addr)
		equal(r, "the rank", router.dodag().Rank, c.want)
	}

	// The parent's link now loses two of three probes.
	probes := 0
	r.lose = func(p *packet) bool {
		if p.kind() != "NS" || p.dst != b.linkLocal {
			return false
		}
		probes++
		return probes%3 != 0
	}
	r.runUntil(5*time.Minute, "the better link wins", func() bool { return router.dodag().Parent == a.addr })
	equal(r, "by its ETX", router.dodag().Candidates[1].ETX > 1.5, true)
}

func TestOneWayLinkDoesNotTakeTheParent(t *testing.T) {
	r := newRig(t)
	line := r.line("a", "b")
	r.start()
	line[2].hear(line[0])
	r.lose = func(p *packet) bool { return p.from == line[2] && p.Link.Addr == line[0].mac }
	line[0].RankError(0)
	for range 100 {
		r.run(100 * time.Millisecond)
		equal(r, "the parent", line[2].dodag().Parent, line[1].addr)
	}
	r.lose = nil
	line[0].RankError(0)
	r.runUntil(5*time.Second, "the shorter path", func() bool { return line[0].path(line[2].addr) == "b: b" })
}

func TestLocalRepair(t *testing.T) {
	for name, within := range map[string]time.Duration{"link down": time.Second, "NUD": 35 * time.Second} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			line := r.line("a", "detour")
			root := line[0]
			near := r.router("near", root)
			child := r.router("child", line[2], near)
			child.addPort()
			child.ports[near] = secondPort
			below := r.router("below", child)
			r.start()
			equal(r, "before", root.path(below.addr), "near: near child below")
			equal(r, "by the second port", child.dodag().ParentLink.Port, secondPort)

			if child.cut(near); name == "link down" {
				child.SetPortUp(secondPort, false)
			}
			r.runUntil(within, "the detour", func() bool { return root.path(below.addr) == "a: a detour child below" })
			for _, s := range []*station{child, below} {
				equal(r, s.name+" poisoned", slices.ContainsFunc(s.dios(), func(dio rpl.DIO) bool { return dio.Rank == rpl.InfiniteRank }), true)
			}
			equal(r, "times that its address was down", child.balance(slowpath.AddressDown, 0, child.addr), 0)
		})
	}
}

func TestRankIncreaseIsBoundedWithinAVersion(t *testing.T) {
	r := newRig(t)
	root, router := r.underScriptedRoot(nil)
	for _, c := range []struct {
		version uint8
		rank    rpl.Rank
		joined  bool
	}{{240, 256 + 3072, true}, {240, 257 + 3072, false}, {239, 256, false}, {241, 9000, true}, {240, 256, false}} {
		dio := root.dio(c.rank)
		dio.Version = c.version
		root.multicast(rpl.AllNodes, dio)
		r.run(time.Second)
		equal(r, "joined", router.dodag().Joined, c.joined)
	}
}

func TestGlobalRepairAndDTSNRenewEveryRoute(t *testing.T) {
	for _, mop := range []uint8{1, 2} {
		r := newRig(t)
		line := r.line("a", "b")
		root, far, host := line[0], line[2], r.host("host", line[2])
		root.instance().MOP = mop
		r.start()
		for _, command := range []func(uint8) error{root.GlobalRepair, root.IncrementDTSN} {
			r.run(2 * time.Minute)
			before := root.route(far.addr).Sequence
			r.log = nil
			r.must(command(0))
			r.run(time.Second)
			equal(r, "a new Path Sequence", root.route(far.addr).Sequence > before, true)
			equal(r, "the leaf's target again", slices.ContainsFunc(far.daos(), func(dao rpl.DAO) bool {
				return slices.ContainsFunc(dao.Groups, func(g rpl.Group) bool { return g.Targets[0].Prefix.Addr() == host.addr })
			}), true)
			equal(r, "the version", far.dodag().Version, 241)
		}
	}
}

func TestRootWithoutStateMakesNodesSpeak(t *testing.T) {
	for name, lost := range map[string][]string{"by the refresh request": {"DIS"}, "by the DTSN": {"NA(EARO)"}} {
		for _, repairs := range []int{0, 1} {
			r := newRig(t)
			line := r.line("a", "b")
			root, host := line[0], r.host("host", line[2])
			r.start()
			for range repairs {
				r.must(root.GlobalRepair(0))
			}
			r.run(10 * time.Minute)
			r.lose = losing(root, lost...)
			root.boot()
			r.runUntil(5*time.Second, name, func() bool {
				return root.path(host.addr) == "a: a b" && root.entry(host.addr).State == "registered"
			})
		}
	}
}

func TestDAOIsRetriedWithBackOff(t *testing.T) {
	r := newRig(t)
	line := r.line("router")
	r.lose = losing(line[0], "DAO-ACK")
	line[0].boot()
	line[1].boot()
	r.run(12 * time.Second)
	daos := line[1].sent("DAO")
	var gaps []time.Duration
	for i, p := range daos[1:] {
		gaps = append(gaps, (p.at-daos[i].at)/time.Second)
		equal(r, "the same DAO", string(p.body), string(daos[0].body))
	}
	equal(r, "the gaps are 1, 2, 4 and 4 s", slices.Equal(gaps, []time.Duration{1, 2, 4, 4}), true)
	equal(r, "ready", line[1].Status().Ready, false)
	r.lose = nil
	r.runUntil(10*time.Second, "ready", func() bool { return line[1].Status().Ready })
}

func TestRejectedPrefixIsRetriedEverMoreSlowly(t *testing.T) {
	r := newRig(t)
	line := r.line("router")
	line[0].cfg.Limits.Routes, line[1].instance().External = 1, []netip.Prefix{netip.MustParsePrefix("2001:db8:e::/48")}
	r.start()
	r.run(10 * time.Minute)
	equal(r, "a few DAOs a minute", len(line[1].daos()) < 60, true)
	equal(r, "ready, with a warning", line[1].Status().Ready && line[1].noticed(slowpath.Warning, "rejected"), true)
}

func TestRouterYieldsADuplicateAddress(t *testing.T) {
	e := newEdge(t, nil)
	twin := e.rig.router("twin", e.second)
	e.leaf.attach(e.router, twin.addr)
	e.start()
	equal(e.rig, "in use", twin.uses(twin.addr) || twin.dodag().Joined, false)
	equal(e.rig, "the owner's route", e.root.path(twin.addr), "router: router")
	e.runUntil(20*time.Minute, "it joins once the owner has gone", func() bool { return twin.Status().Ready })
}

func TestPreferredDODAGWins(t *testing.T) {
	r := newRig(t)
	first := r.root()
	router := r.router("router", first)
	host := r.host("host", router)
	r.start()
	second := r.add("second", slowpath.RoleRoot, router)
	second.addr = netip.MustParseAddr("2001:db8:2::1")
	*second.instance() = slowpath.Instance{Address: second.addr, Prefix: netip.PrefixFrom(second.addr, 64), Preference: 3}
	r.start()
	equal(r, "the DODAG", router.dodag().ID, second.addr)
	equal(r, "the old addresses", router.uses(router.addr) || host.uses(host.addr), false)
	equal(r, "the routes of the router and its host", second.Status().Routes, 2)
}

func TestCandidatesAndNeighborsAreBounded(t *testing.T) {
	r := newRig(t)
	line := r.line("a", "router")
	router := line[2]
	router.cfg.Limits.Candidates, router.cfg.Limits.Neighbors = 3, 3
	r.start()
	for i := range 10 {
		s := r.scripted("neighbour", router)
		s.multicast(rpl.AllNodes, s.dio(rpl.Rank(5000-i%5*500)))
	}
	r.run(time.Second)
	g := router.dodag()
	equal(r, "candidates", len(g.Candidates), 3)
	equal(r, "the best stay", [3]uint16{g.Candidates[0].Rank, g.Candidates[1].Rank, g.Candidates[2].Rank}, [3]uint16{1024, 3000, 3000})
	equal(r, "neighbours", router.Status().Neighbors, 3)
	equal(r, "room to resolve", router.Resolve(address(1)), false)
}

func TestRestartedRouterDoesNotJoinBelowItsChild(t *testing.T) {
	r := newRig(t)
	line := r.line("a", "b")
	r.start()
	line[1].cut(line[0])
	line[1].boot()
	for range 1000 {
		if r.run(time.Millisecond); line[1].dodag().Joined {
			t.Fatalf("its parent is %v", line[1].dodag().Parent)
		}
	}
}

func TestConsistentDIOsSuppress(t *testing.T) {
	r := newRig(t)
	change := func(dio *rpl.DIO) {
		dio.Config.IntervalMin, dio.Config.IntervalDoublings, dio.Config.Redundancy = 10, 0, 2
	}
	root, router := r.underScriptedRoot(change)
	dio := root.dio(256)
	change(dio)
	for range 100 {
		root.multicast(rpl.AllNodes, dio)
		r.run(100 * time.Millisecond)
	}
	equal(r, "DIOs while the root talks", len(router.dios()), 0)
	r.run(5 * time.Second)
	equal(r, "DIOs once it is silent", len(router.dios()) >= 3, true)
}
