package slowpath_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

var (
	siteGroup  = netip.MustParseAddr("ff05::1234")
	realmGroup = netip.MustParseAddr("ff03::1234")
	linkGroup  = netip.MustParseAddr("ff02::1234")
	anycast    = address(0xcafe)
)

const (
	hexGroup   = "ff050000 00000000 00000000 00001234"
	hexAnycast = "20010db8 00010000 00000000 000acafe"
)

// subscription returns a leaf's subscription for ten minutes.
func (s *station) subscription(addr netip.Addr, tid uint8) *nd.NS {
	ns := s.ns(addr, tid)
	if ns.EARO.Kind = nd.KindAnycast; addr.IsMulticast() {
		ns.EARO.Kind = nd.KindMulticast
	}
	return ns
}

// subscribe has a scripted leaf subscribe, or with no minutes end its subscription.
func (s *station) subscribe(router *station, addr netip.Addr, tid uint8, minutes uint16) {
	s.rig.Helper()
	ns := s.subscription(addr, tid)
	ns.EARO.Lifetime = minutes
	s.rig.says(s.ask(router, ns), nd.StatusSuccess, minutes > 0)
}

// members names those that the tables give a target.
func (s *station) members(addr netip.Addr) string {
	var names []string
	for _, m := range s.tables.Members(s.instance().ID, single(addr)) {
		if m.ToHost {
			names = append(names, "self")
		} else if m.Path != 0 {
			names = append(names, "path")
		}
		for _, other := range s.rig.stations {
			if other.mac == m.Link.Addr {
				names = append(names, other.name)
			}
		}
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

// rows returns the members of one kind, by pages of one.
func (s *station) rows(kind string) (all []slowpath.Member) {
	for at := slowpath.Cursor(0); ; {
		page, next := s.Groups(at, 1)
		all = append(all, slices.DeleteFunc(page, func(m slowpath.Member) bool { return m.Kind != kind })...)
		if at = next; at == 0 {
			return all
		}
	}
}

// transits names the routers and children that have advertised any group.
func (s *station) transits() string {
	var names []string
	for _, m := range append(s.rows("router"), s.rows("child")...) {
		i := slices.IndexFunc(s.rig.stations, func(other *station) bool { return other.addr == m.Address || other.linkLocal == m.Address })
		names = append(names, s.rig.stations[i].name)
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}

// Figure 1, in the layouts of Figures 4, 5 and 6.
func TestSubscriptionFlow(t *testing.T) {
	for _, c := range []struct {
		addr                    netip.Addr
		hex, earo, edar, target string
	}{{siteGroup, hexGroup, "13", "40", "11"}, {anycast, hexAnycast, "23", "80", "21"}} {
		f := newFigure(t, func(f *figure) { f.root.instance().MOP = 5 })
		f.register()
		f.log = nil
		f.must(f.leaf.Subscribe(0, single(c.addr)))
		f.run(200 * time.Millisecond)
		f.flow(
			step{f.leaf, f.router.linkLocal, []string{hexNS, c.hex, hexLeafSLLAO, "21 02 00 00", c.earo, "f0 001e", hexLeafEUI64}},
			step{f.router, registrarAddr, []string{"9d 01 ....", c.edar, "f0 001e", hexLeafEUI64, c.hex}},
			step{f.registrar, f.router.addr, []string{"9e 01 .... 00 f0 001e", hexLeafEUI64, c.hex}},
			step{f.router, f.leaf.linkLocal, []string{hexNASolicited, c.hex, "21 02 00 00", c.earo, "f0 001e", hexLeafEUI64}},
			step{f.router, rootAddr, []string{"9b 02 .... 00 80 00 ..", "05 1a", c.target, "80", c.hex, hexLeafEUI64, "06 14 80 80 f0 1f", hexRouter}},
			step{f.root, f.router.addr, []string{"9b 03 .... 00 00 .. 00"}},
		)
		equal(f.rig, "members", f.router.members(c.addr)+", "+f.root.members(c.addr), "leaf, path")
		equal(f.rig, "the host's view", only(f.rig, f.leaf.rows("own")).Routed, true)

		f.leaf.Unsubscribe(0, single(c.addr))
		f.run(200 * time.Millisecond)
		f.matches(only(f.rig, f.router.sent("DAO")), "9b 02 .... 00 80 00 ..", "05 1a", c.target, "80", c.hex, hexLeafEUI64, "06 14 80 80 f1 00", hexRouter)
		equal(f.rig, "members at the end", f.router.members(c.addr)+f.root.members(c.addr), "")
		equal(f.rig, "the registrar's entries", len(f.registrar.rows("registry")), 0)

		// The TID goes on, or a late copy of the No-Path would end the new subscription.
		f.log = nil
		f.must(f.leaf.Subscribe(0, single(c.addr)))
		f.run(200 * time.Millisecond)
		f.matches(only(f.rig, f.router.sent("DAO")), "9b 02 .... 00 80 00 ..", "05 1a", c.target, "80", c.hex, hexLeafEUI64, "06 14 80 80 f2 1f", hexRouter)
	}
}

func TestPFieldMustFitItsAddress(t *testing.T) {
	e := newEdge(t, nil)
	other := e.scripted("other", e.root)
	e.leaf.attach(e.router)
	for _, c := range []struct {
		addr netip.Addr
		kind nd.AddressKind
	}{{siteGroup, 0}, {siteGroup, 2}, {siteGroup, 3}, {anycast, 1}, {anycast, 3}} {
		ns := e.leaf.ns(c.addr, 1)
		ns.EARO.Kind = c.kind
		e.says(e.leaf.ask(e.router, ns), nd.StatusInvalidRegistration, false)
		other.tell(e.root, &nd.DAR{Kind: c.kind, Lifetime: 1, ROVR: other.rovr(), Address: c.addr})
		e.run(time.Second)
		equal(e.rig, fmt.Sprint("the EDAC for ", c), only(e.rig, e.root.edacs()).Status, 12)
	}
	e.says(e.leaf.ask(e.router, e.leaf.subscription(netip.MustParseAddr("ff01::5"), 1)), nd.StatusInvalidRegistration, false)
	equal(e.rig, "state", e.router.Status().Subscriptions+len(e.root.rows("registry")), 0)
}

func TestStateIsForEachAddressAndROVR(t *testing.T) {
	for _, addr := range []netip.Addr{siteGroup, anycast} {
		e := newEdge(t, nil)
		other := e.scripted("other", e.router)
		e.leaf.attach(e.router)
		e.leaf.attach(e.second)
		other.attach(e.router)
		e.leaf.subscribe(e.router, addr, 9, 10)
		other.subscribe(e.router, addr, 2, 1) // older, but of another origin
		equal(e.rig, "members", e.router.members(addr), "leaf other")
		equal(e.rig, "the registrar's entries", len(e.root.rows("registry")), 2)
		e.says(e.leaf.ask(e.router, e.leaf.subscription(addr, 8)), nd.StatusMoved, false)
		e.says(e.leaf.ask(e.second, e.leaf.subscription(addr, 8)), nd.StatusMoved, false) // by the registrar

		e.leaf.subscribe(e.second, addr, 10, 10)
		e.run(2 * time.Second)
		equal(e.rig, "members after a move", e.router.members(addr)+", "+e.second.members(addr), "other, leaf")
		e.run(time.Minute)
		equal(e.rig, "transits after an expiry", e.root.transits(), "second")
		equal(e.rig, "entries after an expiry", len(e.root.rows("registry")), 1)
	}
}

func TestOnlyRoutedSubscriptionsAboveTheLinkAreInjected(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router)
	unrouted := func(addr netip.Addr) *nd.NS {
		ns := e.leaf.subscription(addr, 1)
		ns.EARO.Route = false
		return ns
	}
	for _, ns := range []*nd.NS{e.leaf.subscription(allNodes, 1), e.leaf.subscription(linkGroup, 1), unrouted(siteGroup), unrouted(anycast)} {
		e.says(e.leaf.ask(e.router, ns), nd.StatusSuccess, false)
		equal(e.rig, "DAOs", len(e.router.daos()), 0)
	}
	equal(e.rig, "subscriptions, of which ff02::1 is none", len(e.router.rows("subscriber")), 3)
	equal(e.rig, "members", e.router.members(linkGroup)+","+e.router.members(siteGroup)+","+e.router.members(anycast), ",leaf,")

	e.leaf.subscribe(e.router, realmGroup, 1, 10)
	e.leaf.subscribe(e.router, siteGroup, 2, 10)
	equal(e.rig, "members at the root", e.root.members(realmGroup)+" "+e.root.members(siteGroup), "path path")
	reported := func(addr netip.Addr) int { return e.root.balance(slowpath.GroupUp, slowpath.GroupDown, addr) }
	equal(e.rig, "reports of the realm and the site", [2]int{reported(realmGroup), reported(siteGroup)}, [2]int{0, 1})
	e.leaf.subscribe(e.router, siteGroup, 3, 0)
	equal(e.rig, "reports at the end", reported(siteGroup), 0)
}

func TestAnycastAndUnicastDoNotTakeEachOthersAddresses(t *testing.T) {
	e := newEdge(t, nil)
	other := e.scripted("other", e.router, e.second)
	e.leaf.attach(e.router, address(1))
	e.leaf.subscribe(e.router, anycast, 1, 10)
	for _, router := range []*station{e.router, e.second} {
		other.attach(router)
		e.says(other.ask(router, other.subscription(address(1), 1)), nd.StatusInvalidRegistration, false)
		e.says(other.ask(router, other.subscription(rootAddr, 1)), nd.StatusInvalidRegistration, false)
		e.says(other.ask(router, other.subscription(registrarAddr, 1)), nd.StatusTopologicallyIncorrect, false)
		e.says(other.ask(router, other.ns(anycast, 1)), nd.StatusDuplicateAddress, false)
	}
}

func TestAnycastDoesNotTakeTheAddressOfAnUnregisteredNode(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.registrarOf(e.root) })
	node := e.scripted("node", e.root)
	node.joinBelow(e.root, e.root, 0)
	e.leaf.attach(e.router)
	e.leaf.say(e.router, e.leaf.subscription(node.addr, 1))
	e.run(time.Second)
	equal(e.rig, "the path to the node", e.root.path(node.addr), "node: node")
	equal(e.rig, "members", e.router.members(node.addr)+e.root.members(node.addr), "")
	e.says(last(e.rig, e.router.answers()), nd.StatusInvalidRegistration, false)
}

func TestLegacyAndSilentRegistrars(t *testing.T) {
	var registrar *station
	e := newEdge(t, func(e *edge) { registrar = e.registrarOf(e.root) })
	e.leaf.attach(e.router)
	registrar.off = true
	e.says(e.leaf.ask(e.router, e.leaf.subscription(siteGroup, 1)), nd.StatusSuccess, false)
	equal(e.rig, "members without the registrar's word", e.router.members(siteGroup), "")

	for _, addr := range []netip.Addr{siteGroup, anycast} {
		e.log = nil
		e.leaf.say(e.router, e.leaf.subscription(addr, 2))
		e.run(10 * time.Millisecond)
		dar := only(e.rig, e.router.edars())
		dac := dar.Reply(nd.StatusDuplicateAddress)
		registrar.tell(e.router, &dac)
		e.says(e.leaf.awaitAnswer(e.router), nd.StatusSuccess, true)
		registrar.tell(e.router, &dac) // unasked
		e.run(time.Second)
		equal(e.rig, "members despite a duplicate", e.router.members(addr), "leaf")
	}

	e.root.say(e.router, &nd.RA{RouterLifetime: 600, Capabilities: nd.CapEARO, ABRO: &nd.ABRO{Version: 2, Address: registrarAddr}})
	e.leaf.subscribe(e.router, realmGroup, 1, 10)
	equal(e.rig, "EDARs to a registrar of RFC 6775", len(e.router.edars()), 0)
}

func TestSubscriptionsAreBounded(t *testing.T) {
	for name, c := range map[string]struct {
		limit func(*edge)
		want  nd.Status
	}{
		"subscriptions": {func(e *edge) { e.router.cfg.Limits.Subscriptions = 1 }, 2},
		"per neighbour": {func(e *edge) { e.router.cfg.Limits.GroupsPerNeighbor = 1 }, 2},
		"groups":        {func(e *edge) { e.router.cfg.Limits.Groups = 1 }, 2},
		"members":       {func(e *edge) { e.router.cfg.Limits.Members = 1 }, 2},
		"tables":        {func(e *edge) { e.router.limits.Groups = 1 }, 2},
		"registry":      {func(e *edge) { e.root.cfg.Limits.Members = 1 }, 9},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEdge(t, c.limit)
			e.leaf.attach(e.router)
			e.leaf.subscribe(e.router, siteGroup, 1, 10)
			e.says(e.leaf.ask(e.router, e.leaf.subscription(realmGroup, 1)), c.want, false)
			e.leaf.subscribe(e.router, siteGroup, 2, 10)
			e.leaf.attach(e.router, address(1))
			equal(e.rig, "subscriptions", e.router.Status().Subscriptions, 1)
		})
	}
}

func TestHostSubscribesAtOneRouterWithTheXFlag(t *testing.T) {
	for _, routers := range []int{1, 2} {
		var host *station
		e := newEdge(t, func(e *edge) {
			host = e.host("host", e.router)
			host.cfg.Routers, host.cfg.Anycast, e.router.instance().Mixed = routers, []netip.Prefix{single(anycast)}, slowpath.MixedOff
		})
		for _, addr := range []netip.Addr{siteGroup, linkGroup, allNodes, netip.MustParseAddr("ff01::1")} {
			e.must(host.Subscribe(0, single(addr)))
		}
		e.run(time.Second)
		equal(e.rig, "subscriptions at a legacy router", len(host.requests()), 0)
		e.leaf.attach(e.router)
		e.says(e.leaf.ask(e.router, e.leaf.subscription(siteGroup, 1)), nd.StatusInvalidRegistration, false)

		host.hear(e.second)
		host.hear(e.root)
		e.run(time.Hour)
		equal(e.rig, "subscriptions", e.second.Status().Subscriptions+e.root.Status().Subscriptions, 3)
		at := e.root
		if e.second.Status().Subscriptions > 0 {
			at = e.second
		}
		equal(e.rig, "members", at.members(siteGroup)+" "+at.members(anycast), "host host")
		equal(e.rig, "the unicast address stays", host.sendsBy(e.router), true)
	}
}

func TestSubscribeRefusesNonsense(t *testing.T) {
	e, host := withHost(t, func(_ *edge, host *station) { host.cfg.Limits.GroupsPerNeighbor = 1 })
	e.must(host.Subscribe(0, single(anycast)))
	e.must(host.Subscribe(0, single(anycast)))
	for name, err := range map[string]error{
		"no target":           e.router.Subscribe(0, netip.Prefix{}),
		"IPv4":                e.router.Subscribe(0, netip.MustParsePrefix("224.0.0.5/32")),
		"a multicast prefix":  e.router.Subscribe(0, netip.MustParsePrefix("ff05::/16")),
		"the root":            e.router.Subscribe(0, single(rootAddr)),
		"a host's prefix":     host.Subscribe(0, meshPrefix),
		"its own address":     host.Subscribe(0, single(host.addr)),
		"no port":             host.Subscribe(7, single(siteGroup)),
		"past the limit":      host.Subscribe(0, single(siteGroup)),
		"anycast for unicast": host.AddAddress(0, anycast),
	} {
		equal(e.rig, name+" is refused", err != nil, true)
	}
}

func TestProtectedGroup(t *testing.T) {
	for _, separate := range []bool{false, true} {
		for _, addr := range []netip.Addr{siteGroup, anycast} {
			var hosts []*station
			e := newEdge(t, func(e *edge) {
				registrar := e.root
				if separate {
					registrar = e.registrarOf(e.root)
				}
				rovr, err := slowpath.CryptoID(edwardsKey(1))
				e.must(err)
				registrar.cfg.Protected = []slowpath.ProtectedGroup{{Address: addr, ROVR: rovr}}
				for i, router := range []*station{e.router, e.router, e.second} {
					hosts = append(hosts, e.host(fmt.Sprint("host", i), router))
					hosts[i].cfg.GroupKeys = []slowpath.GroupKey{{Address: addr, Key: edwardsKey(1)}}
				}
			})
			all := func() string {
				return e.router.members(addr) + ", " + e.second.members(addr) + ", " + e.root.transits()
			}
			for _, host := range hosts { // so that their TIDs differ
				e.must(host.Subscribe(0, single(addr)))
				e.run(40 * time.Minute)
			}
			equal(e.rig, "members", all(), "host0 host1, host2, router second")
			hosts[1].Unsubscribe(0, single(addr))
			e.run(5 * time.Second)
			equal(e.rig, "members after one has left", all(), "host0, host2, router second")

			p := e.leaf.withKey(edwardsKey(2))
			p.attach(e.router)
			ns := p.subscription(addr, 1)
			e.says(p.ask(e.router, ns), nd.StatusValidationFailed, false)
			ns.EARO.ROVR = e.leaf.withKey(edwardsKey(1)).id.ROVR() // copied
			e.says(p.ask(e.router, ns), nd.StatusValidationRequested, false)
			ns.EARO.CryptoID = true
			e.says(p.ask(e.router, p.signed(e.router, ns)), nd.StatusValidationFailed, false)
			ns.EARO.ROVR = p.id.ROVR() // well proved, but another key
			e.says(p.ask(e.router, p.signed(e.router, ns)), nd.StatusValidationFailed, false)
			if addr.IsMulticast() {
				p.report(record(4, 0, hexGroup))
			}
			equal(e.rig, "members at the end", all(), "host0, host2, router second")
		}
	}
}
