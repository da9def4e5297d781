package e2e

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/testbed"
	"rplfwd/internal/wire"
)

var (
	siteGroup     = netip.MustParseAddrPort("[ff05::7]:5007")
	realmGroup    = netip.MustParseAddrPort("[ff03::8]:5008")
	pairGroup     = netip.MustParseAddrPort("[ff1e::9]:5009")
	service       = netip.MustParseAddrPort("[2001:db8:1::53]:5053")
	servicePrefix = netip.MustParsePrefix("2001:db8:53::/64")
)

// A groupMesh is this, where plain runs no rplfwd and knows only MLDv2:
//
//	outside ─ root ─┬─ r1 ─┬─ a shared link: h1, h2, bystander
//	                │      └─ r2 ─┬─ leaf
//	                └─ idle       └─ plain
type groupMesh struct {
	*mesh
	outside, root, r1, r2, idle, leaf, h1, h2, bystander, plain *node

	unconcerned []*lab.Tap     // where no packet for a group belongs
	pair        *testbed.Group // that h1 and leaf have joined
}

func newGroupMesh(m *mesh) *groupMesh {
	g := &groupMesh{mesh: m}
	g.outside, g.root = m.border()
	g.r1 = m.below("r1", testbed.Router, g.root)
	g.r2 = m.below("r2", testbed.Router, g.r1)
	g.leaf = m.below("leaf", testbed.Leaf, g.r2)
	g.idle = m.add("idle", testbed.Leaf)
	toIdle := m.tap(m.connect(g.root.Port("to-idle"), g.idle.Port("to-root")))
	g.h1, g.h2, g.bystander = m.add("h1", testbed.Host), m.add("h2", testbed.Host), m.add("bystander", testbed.Host)
	m.connect(g.r1.Port("hosts"), g.h1.Port("eth0"), g.h2.Port("eth0"), g.bystander.Port("eth0"))
	atBystander, err := g.bystander.Tap("eth0")
	must(m.t, err)
	g.unconcerned = []*lab.Tap{toIdle, atBystander}
	g.plain = m.add("plain", testbed.Outside)
	g.plain.Addr = netip.Addr{}
	must(m.t, testbed.Cable(g.r2.Port("to-plain"), g.plain.Port("eth0")))
	return g
}

// in returns g for a subtest.
func (g groupMesh) in(m *mesh) *groupMesh {
	g.mesh = m
	return &g
}

func (m *mesh) join(addr netip.AddrPort, listeners ...*node) *testbed.Group {
	m.t.Helper()
	group, err := testbed.NewGroup(addr, listeners...)
	must(m.t, err)
	return group
}

// awaitMembers waits until a node has so many members of some kinds for a target.
func (m *mesh) awaitMembers(n *node, target netip.Addr, want int, kinds ...string) {
	m.t.Helper()
	await(m, n, fmt.Sprintf("at %d %v for %v", want, kinds, target), control.TopicGroups, func(all []control.Member) bool {
		return want == len(slices.DeleteFunc(all, func(member control.Member) bool {
			return !member.Target.Contains(target) || !slices.Contains(kinds, member.Kind) || !member.Routed
		}))
	})
}

func TestGroupsBetweenRealSockets(t *testing.T) {
	t.Parallel()
	for _, mode := range []struct{ name, atRoot, everywhere string }{
		{"MOP 1 mixed", "", ""},
		{"MOP 1 hybrid", "", "multicast = 'tree'"},
		{"MOP 3", "mop = 3", ""},
		{"MOP 5", "mop = 5", ""},
	} {
		t.Run(mode.name, func(t *testing.T) {
			g := newGroupMesh(newMesh(t))
			for _, n := range []*node{g.root, g.r1, g.r2, g.idle, g.leaf} {
				n.Instance = mode.everywhere
			}
			g.root.Instance += mode.atRoot
			members := []*node{g.h1, g.h2, g.leaf}
			for _, n := range members {
				n.Tables = testbed.AnycastTable(service.Addr())
			}
			g.r2.Tables = testbed.AnycastTable(servicePrefix)
			g.start()
			must(t, testbed.ServeAnycast(service, members...))
			site := g.join(siteGroup, g.outside, g.root, g.r2, g.leaf, g.h1, g.h2, g.plain)
			realm := g.join(realmGroup, g.leaf, g.h2)
			g.pair = g.join(pairGroup, g.h1, g.leaf)
			must(t, g.pair.Await(g.ctx, g.outside))
			must(t, site.Await(g.ctx, g.outside))
			must(t, realm.Await(g.ctx, g.root))
			g.reach(g.outside, g.h1.Addr)
			g.awaitAnycast(members)

			g.inEveryForm(g.root, func(m *mesh, engine string, _ bool) {
				g.in(m).checkMulticast(engine, site)
				g.in(m).checkAnycast(engine, members)
			})
			g.subtest("scope", func(m *mesh) { checkRealmStaysInside(m, g, realm) })
			g.subtest("anycast prefix", func(m *mesh) {
				m.run(g.r2, "ip", "-6", "route", "add", "local", servicePrefix.String(), "dev", "lo")
				m.reach(g.outside, servicePrefix.Addr().Next())
			})
			g.subtest("show", func(m *mesh) {
				contains(m.t, m.cli(g.r1, "show", "groups", "ff05::7"), fmt.Sprintf("ff05::7 multicast subscriber fe80::ff:fe00:107 hosts %v", g.h1.Ports[0].MAC))
				contains(m.t, m.cli(g.r2, "show", "groups"), "ff05::7 multicast self", "ff05::7 multicast mld", "2001:db8:53::/64 anycast self")
			})
			if mode.atRoot == "" && mode.everywhere == "" {
				g.subtest("set multicast", func(m *mesh) { checkChangeOfMode(m, g.root, g.outside, site) })
			}
			g.subtest("reboot", func(m *mesh) { checkRebootedRouter(m, g.r1, site, g.outside) })
			g.subtest("leaving", func(m *mesh) { checkLeaving(m, g.in(m), site) })
		})
	}
}

func (g *groupMesh) checkMulticast(engine string, site *testbed.Group) {
	captured(g.unconcerned...)
	for _, from := range []*node{g.outside, g.root, g.r1, g.leaf, g.h1} {
		must(g.t, site.Stream(g.ctx, from, 5, 100))
		must(g.t, site.Stream(g.ctx, from, 1, largestSafeDatagram))
	}
	for _, frame := range captured(g.unconcerned...) {
		if bytes.Contains(frame, []byte(testbed.RandomMark)) {
			g.t.Fatalf("a copy went where nobody listens: %x", frame)
		}
	}
	// XDP replicates for a group whose members are on one port.
	g.causing(g.root, engine+"/copied", func() { must(g.t, g.pair.Stream(g.ctx, g.outside, 5, 100)) })
}

func checkChangeOfMode(m *mesh, root, from *node, site *testbed.Group) {
	for _, mode := range []string{"off", "tree", "ingress"} {
		for _, n := range m.Nodes {
			if n.Role.SpeaksRPL() {
				must(m.t, n.Control.Set(m.ctx, "multicast", mode))
			}
		}
		if mode == "off" {
			m.awaitMembers(root, site.Addr.Addr(), 0, "self", "router")
			continue
		}
		must(m.t, site.Await(m.ctx, from))
		must(m.t, site.Stream(m.ctx, from, 5, 100))
	}
}

func (m *mesh) askers(from *node, count int) (all []*testbed.Asker) {
	m.t.Helper()
	for range count {
		asker, err := testbed.NewAsker(from, service)
		must(m.t, err)
		all = append(all, asker)
	}
	return all
}

// ask returns the member that answers each flow.
func (m *mesh) ask(askers []*testbed.Asker) (members []string) {
	m.t.Helper()
	for _, asker := range askers {
		member, err := asker.Ask(m.ctx)
		must(m.t, err)
		members = append(members, member)
	}
	return members
}

// awaitAnycast waits until each member gets some flow from outside.
func (g *groupMesh) awaitAnycast(members []*node) {
	g.awaitMembers(g.r1, service.Addr(), 2, "subscriber")
	g.reach(g.outside, service.Addr())
	for seen := map[string]bool{}; len(seen) < len(members); time.Sleep(time.Millisecond) {
		seen[g.ask(g.askers(g.outside, 1))[0]] = true
	}
}

func (g *groupMesh) checkAnycast(engine string, members []*node) {
	for _, from := range []*node{g.root, g.idle, g.bystander, g.outside} {
		askers := g.askers(from, 8)
		if first, again := g.ask(askers), g.ask(askers); !slices.Equal(first, again) {
			g.t.Errorf("the flows from %s went to %v, and then to %v", from.Name(), first, again)
		}
	}
	if engine != "xdp" {
		return
	}
	// As in forwardedBy, one exact round is proof. A leaf's own packets go by the Go loop.
	const flows = 20
	for askers := g.askers(g.outside, flows); ; {
		grown := g.counted(func() { g.ask(askers) }, g.root, g.r1)
		if !slices.ContainsFunc(grown, func(c testbed.Counts) bool { return c[testbed.ForwardedByXDP] != 2*flows || c["xdp/handed_over"] > 0 }) {
			return
		}
		if deadline, _ := g.ctx.Deadline(); time.Until(deadline) < patience/10 {
			g.t.Fatalf("anycast to %d members has left XDP: %v", len(members), grown)
		}
	}
}

func checkRealmStaysInside(m *mesh, g *groupMesh, realm *testbed.Group) {
	tap, err := g.outside.Tap("eth0")
	must(m.t, err)
	must(m.t, realm.Stream(m.ctx, g.h1, 5, 100))
	must(m.t, realm.Stream(m.ctx, g.root, 5, 100))
	if slices.ContainsFunc(captured(tap), func(frame []byte) bool { return bytes.Contains(frame, []byte(testbed.RandomMark)) }) {
		m.t.Error("a packet of scope 3 has left the mesh")
	}
	if joined := m.run(g.root, "ip", "-6", "maddr", "show", "dev", "uplink"); strings.Contains(joined, "ff03::8") || !strings.Contains(joined, "ff05::7") {
		m.t.Errorf("the uplink should have only the wider group:\n%s", joined)
	}
}

// checkRebootedRouter takes all of a router's memory. Nothing refreshes by itself
// within the test's patience, so it is the router that gets its listeners back.
func checkRebootedRouter(m *mesh, router *node, site *testbed.Group, from *node) {
	must(m.t, router.Process.Kill())
	must(m.t, os.RemoveAll(router.StateDir()))
	must(m.t, router.Launch())
	await(m, router, "attached", control.TopicStatus, func([]control.Status) bool { return true })
	began := time.Now()
	must(m.t, site.Await(m.ctx, from))
	m.t.Logf("every listener was back after %v", time.Since(began))
	must(m.t, site.Stream(m.ctx, from, 5, 100))
}

func checkLeaving(m *mesh, g *groupMesh, site *testbed.Group) {
	members := []*node{g.h1, g.h2, g.leaf}
	for _, n := range members {
		m.reach(g.outside, n.Addr) // After the reboot, the way down can be back before the way up.
	}
	g.awaitAnycast(members)
	askers := m.askers(g.outside, 60)
	before := m.ask(askers)
	m.stop(g.h2)
	m.awaitMembers(g.r1, service.Addr(), 1, "subscriber")
	for i, member := range m.ask(askers) {
		if member == "h2" || member != before[i] && before[i] != "h2" {
			m.t.Errorf("a flow to %s goes to %s once h2 has left", before[i], member)
		}
	}

	reports, err := g.outside.Tap("eth0")
	must(m.t, err)
	for _, n := range []*node{g.root, g.r2, g.leaf, g.h1, g.h2, g.plain} {
		site.Leave(n)
	}
	m.awaitMembers(g.root, siteGroup.Addr(), 0, "self", "router", "child")
	// The record CHANGE_TO_INCLUDE_MODE with no source (RFC 9777 §5.2.13).
	done := append([]byte{3, 0, 0, 0}, siteGroup.Addr().AsSlice()...)
	for frame := (lab.Frame{}); frame.Outgoing || !bytes.Contains(frame.Data, done); {
		frame, err = reports.Receive(m.ctx)
		must(m.t, err)
	}
}

func newKey(t *testing.T) (path string) {
	_, key, err := ed25519.GenerateKey(nil)
	must(t, err)
	return writeKey(t, key)
}

func TestOnlyKeyHoldersJoinAProtectedGroup(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	first, second, stranger := m.below("first", testbed.Host, root), m.below("second", testbed.Host, root), m.below("stranger", testbed.Host, root)
	key := newKey(t)
	rovr := strings.TrimSpace(m.run(root, binary(t), "crypto-id", key))
	root.Tables = fmt.Sprintf("[[group]]\naddress = '%v'\nrovr = %q", siteGroup.Addr(), rovr)
	first.Tables = fmt.Sprintf("[[group]]\naddress = '%v'\nkey = %q", siteGroup.Addr(), key)
	second.Tables = first.Tables
	m.start()
	m.join(siteGroup, stranger)
	group := m.join(siteGroup, first, second)
	must(t, group.Await(m.ctx, outside))
	await(m, stranger, "refused", control.TopicGroups, func(all []control.Member) bool {
		return slices.ContainsFunc(all, func(g control.Member) bool { return strings.HasPrefix(g.State, "refused") })
	})
	tap, err := stranger.Tap("to-root")
	must(t, err)
	must(t, group.Stream(m.ctx, outside, 5, 100))
	for _, frame := range captured(tap) {
		if p, ok := wire.ParseIPv6(frame[wire.EthernetLen:]); ok && p.Dst().Netip() == siteGroup.Addr() {
			t.Fatal("the stranger got the group's packets")
		}
	}
	contains(t, m.cli(root, "show", "groups", siteGroup.Addr().String()), "yes yes "+rovr)
}
