package slowpath_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire"
	"rplfwd/slowpath"
)

// record spells a Multicast Address Record (RFC 9777 §5.2).
func record(recordType, sources int, group string) string {
	return fmt.Sprintf("%02x 00 %04x %s %s", recordType, sources, group, strings.Repeat(hexRegistrar, sources))
}

func (s *station) report(records ...string) {
	s.sayMLD(s.linkLocal, 1, fmt.Sprintf("8f 00 0000 0000 %04x", len(records))+strings.Join(records, ""))
}

func (s *station) sayMLD(src netip.Addr, hopLimit uint8, message string) {
	s.rig.log = nil
	s.Send(slowpath.Packet{Data: wire.ICMPPacket(src, netip.MustParseAddr("ff02::16"), hopLimit, codectest.Hex(message))})
	s.rig.run(200 * time.Millisecond)
}

func (s *station) queriesTo(listener *station) []*packet {
	return slices.DeleteFunc(s.sent("query"), func(p *packet) bool { return p.Link.Addr != listener.mac })
}

// RFC 9010 Figures 11 and 12.
func TestMLDListenerIsInjectedAndQueried(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.root.instance().MOP = 3 })
	e.leaf.attach(e.router)
	e.run(time.Second)
	e.matches(only(e.rig, e.router.queriesTo(e.leaf)), "82 00 .... 03e8 0000", strings.Repeat("00", 16), "02 7d 0000")

	const hexRealm, hexLink = "ff030000 00000000 00000000 00001234", "ff020000 00000000 00000000 00001234"
	e.leaf.report(record(4, 0, hexGroup), record(4, 0, hexLink), record(9, 0, hexRealm), record(4, 0, hexRealm))
	own := "020000ff fe000002 06 04 00 80 f0 05" // for five minutes, against a Query Interval of 125 s
	e.matches(only(e.rig, e.router.sent("DAO")), "9b 02 .... 00 80 00 ..", "05 1a 11 80", hexGroup, own, "05 1a 11 80", hexRealm, own)
	equal(e.rig, "members", e.router.members(siteGroup)+", "+e.second.members(siteGroup), "leaf, ")
	equal(e.rig, "the root reports it", e.root.balance(slowpath.GroupUp, slowpath.GroupDown, siteGroup), 1)

	e.run(125 * time.Second)
	query := e.router.queriesTo(e.leaf)[0]
	e.matches(query, "82 00 .... 03e8 0000", hexGroup, "02 7d 0000")
	equal(e.rig, "its destination", query.dst, siteGroup)
	e.leaf.report(record(2, 0, hexGroup))
	equal(e.rig, "the DAO of a report", fmt.Sprint(e.router.adverts()), "[router 241 5]")
	e.run(269 * time.Second)
	equal(e.rig, "members before the listening interval ends", e.root.members(siteGroup)+","+e.root.members(realmGroup), "path,")
	e.run(2 * time.Second)
	equal(e.rig, "members after it", e.root.members(siteGroup), "")
}

func TestGeneralQueries(t *testing.T) {
	r := newRig(t)
	root := r.root()
	root.boot()
	r.run(5 * time.Minute)
	var got []string
	for _, p := range root.sent("query") {
		if p.Link.Port == meshPort && p.dst == allNodes {
			got = append(got, fmt.Sprintf("%v %x", p.at, p.body[4:6]))
		}
	}
	equal(r, "times and Maximum Response Codes", fmt.Sprint(got), "[0s 03e8 31.25s 03e8 2m36.25s 2710 4m41.25s 2710]")
}

func TestMLDRecordsIgnoreSources(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router)
	for _, c := range []struct {
		recordType, sources int
		want                string
	}{{6, 1, ""}, {5, 1, "leaf"}, {5, 0, "leaf"}, {3, 0, ""}, {1, 2, "leaf"}, {3, 1, "leaf"}, {3, 0, ""}, {2, 1, "leaf"}, {6, 1, "leaf"}} {
		e.leaf.report(record(c.recordType, c.sources, hexGroup))
		equal(e.rig, fmt.Sprint(c), e.router.members(siteGroup), c.want)
	}
	e.run(2 * time.Second)
	equal(e.rig, "queries after a source is blocked", len(slices.DeleteFunc(e.router.queriesTo(e.leaf), func(p *packet) bool { return p.dst != siteGroup })), 2)
	equal(e.rig, "members when they go unanswered", e.router.members(siteGroup), "")

	e.leaf.sayMLD(e.leaf.linkLocal, 1, "83 00 0000 0000 0000"+hexGroup)
	equal(e.rig, "after a report of version 1", e.router.members(siteGroup), "leaf")
	e.leaf.sayMLD(e.leaf.linkLocal, 1, "84 00 0000 0000 0000"+hexGroup)
	e.leaf.sayMLD(e.leaf.linkLocal, 2, "83 00 0000 0000 0000"+hexGroup)
	e.leaf.sayMLD(netip.IPv6Unspecified(), 1, "83 00 0000 0000 0000"+hexGroup)
	equal(e.rig, "after a Done, and reports from beyond the link", e.router.members(siteGroup), "")
}

func TestWhoseReportsAreHeeded(t *testing.T) {
	for name, c := range map[string]struct {
		change func(root, host *station)
		want   string
	}{
		"a lone router":   {func(_, _ *station) {}, "host"},
		"two routers":     {func(root, _ *station) { root.rig.router("router", root) }, ""},
		"two, set to all": {func(root, _ *station) { root.rig.router("router", root); root.cfg.MLD = slowpath.MLDAll }, "host"},
		"AP-ND required":  {func(root, _ *station) { root.cfg.RequireAPND = true }, ""},
		"set to off":      {func(root, _ *station) { root.cfg.MLD = slowpath.MLDOff }, ""},
		"MOP 2":           {func(root, _ *station) { root.instance().MOP = 2 }, ""},
	} {
		r := newRig(t)
		root := r.root()
		host := r.scripted("host", root)
		c.change(root, host)
		r.start()
		r.run(time.Hour)
		host.report(record(4, 0, hexGroup))
		equal(r, name, root.members(siteGroup), c.want)
	}
}

func TestSubscriberIsNotAlsoAnMLDListener(t *testing.T) {
	e := newEdge(t, nil)
	e.leaf.attach(e.router)
	e.leaf.report(record(4, 0, hexGroup))
	equal(e.rig, "listeners", len(e.router.rows("mld")), 1)
	e.leaf.subscribe(e.router, realmGroup, 1, 10)
	e.leaf.report(record(4, 0, hexGroup))
	equal(e.rig, "listeners once it subscribes", len(e.router.rows("mld")), 0)
}

func TestMLDListenersAreBounded(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.router.cfg.Limits.GroupsPerNeighbor = 1 })
	e.leaf.attach(e.router)
	e.leaf.report(record(4, 0, hexGroup), record(4, 0, "ff050000 00000000 00000000 00000002"))
	equal(e.rig, "the listener", only(e.rig, e.router.rows("mld")).Target, single(siteGroup))
	equal(e.rig, "counted", e.router.ignored("MLD report", "table full"), 1)
}

func TestMLDChurnTakesNoRoomFromOthers(t *testing.T) {
	e := newEdge(t, func(e *edge) { e.root.cfg.Limits.Members, e.router.cfg.Limits.GroupsPerNeighbor = 4, 2 })
	other := e.scripted("other", e.second)
	e.leaf.attach(e.router)
	other.attach(e.second)
	var records []string
	for n := range 20 {
		group := fmt.Sprintf("ff050000 00000000 00000000 0001%04x", n)
		records = append(records, record(4, 0, group), record(3, 0, group))
	}
	e.leaf.report(records...)
	equal(e.rig, "EDARs, of which a burst has four for each group allowed", len(e.router.edars()), 8)
	equal(e.rig, "the registrar's entries", len(e.root.rows("registry")), 0)
	other.subscribe(e.second, siteGroup, 1, 10)
}

func TestQuerierOfVersion1IsWarnedOfOnce(t *testing.T) {
	e := newEdge(t, nil)
	querier, query := e.scripted("querier", e.router), "82 00 0000 2710 0000"+strings.Repeat("00", 16)
	for _, c := range []struct {
		tail string
		want bool
	}{{"02 7d 0000", false}, {"", true}, {"", false}} {
		e.router.notices = nil
		querier.sayMLD(querier.linkLocal, 1, query+c.tail)
		equal(e.rig, fmt.Sprint("a warning for ", c), e.router.noticed(slowpath.Warning, "MLDv1"), c.want)
	}
}
