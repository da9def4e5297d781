package e2e

import (
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/testbed"
)

const echoPort = 7

// echo has a node answer probes.
func (m *mesh) echo(n *node) netip.AddrPort {
	m.t.Helper()
	at := netip.AddrPortFrom(n.Addr, echoPort)
	must(m.t, testbed.ServeAnycast(at, n))
	return at
}

// twoDODAGs is a site with a router below each of two roots.
func twoDODAGs(m *mesh, upstream string) (s *site, routers [2]*node) {
	s = newSite(m, upstream, testbed.RootAddr, testbed.RootAddr.Next())
	for i, root := range s.roots {
		routers[i] = m.add(root.Name()+"-router", testbed.Router)
		must(m.t, testbed.Cable(root.Port("mesh"), routers[i].Port("up")))
	}
	return s, routers
}

func TestLeafMovesBetweenRoots(t *testing.T) {
	m := newMesh(t)
	s, routers := twoDODAGs(m, withHostRoutes)
	mover, stayer := m.add("mover", testbed.Host), m.below("stayer", testbed.Host, routers[0])
	first, second := m.connect(routers[0].Port("down"), mover.Port("eth0")), m.connect(routers[1].Port("down"))
	m.start()
	s.awaitAnnounced(mover.Addr, s.roots[0])
	probe, stop := m.probe(s.outside, m.echo(mover))
	defer stop()

	probe.outage("a leaf moves to another root", func() {
		must(t, first.Plug(1, false))
		await(m, mover, "unplugged", control.TopicStatus, func(s []control.Status) bool { return !s[0].Ports[0].Up })
		must(t, first.Move(1, second))
		s.awaitAnnounced(mover.Addr, s.roots[1])
	})
	m.awaitExported(s.roots[0], testbed.MeshPrefix, s.roots[0].Addr, routers[0].Addr, stayer.Addr)
	m.awaitExported(s.roots[1], testbed.MeshPrefix, s.roots[1].Addr, routers[1].Addr, mover.Addr)
	m.awaitCount(routers[0], "received", "DCO", func() {}) // RFC 9010 Figure 9
	m.awaitRegistration(routers[0], "binding", mover.Addr, false)

	// Each root now takes from its uplink the sources that are under the other, and no more.
	for _, engine := range []string{"afxdp", "xdp"} {
		must(t, m.SetEngine(m.ctx, engine))
		m.reach(stayer, mover.Addr)
		m.reach(mover, stayer.Addr)
	}
	for _, forged := range []netip.Addr{routers[0].Addr, netip.MustParseAddr("2001:db8:1::bad")} {
		contains(t, m.cli(s.roots[0], "trace", stayer.Addr.String(), "--from", forged.String(), "--via", "uplink"), "dropped as spoofed_source")
	}
}

func TestAnycastFromTwoRoots(t *testing.T) {
	m := newMesh(t)
	s, routers := twoDODAGs(m, withHalves)
	service := netip.MustParseAddrPort("[2001:db8:1::a]:7")
	members := []*node{m.below("first", testbed.Host, routers[0]), m.below("second", testbed.Host, routers[1])}
	for _, member := range members {
		member.Tables = testbed.AnycastTable(service.Addr())
	}
	m.start()
	must(t, testbed.ServeAnycast(service, members...))
	s.awaitAnnounced(service.Addr(), s.roots...)

	// The upstream router spreads flows by their labels, so some reach each member.
	probes := map[string]*probe{}
	for len(probes) < len(members) {
		p, stop := m.probe(s.outside, service)
		if answerer, _ := p.await(); probes[answerer] == nil {
			probes[answerer] = p
			defer stop()
		} else {
			stop()
		}
	}
	inside, stop := m.probe(routers[0], service)
	defer stop()
	if answerer, _ := inside.await(); answerer != "first" {
		t.Errorf("a node is answered by %s, and not within its DODAG", answerer)
	}

	answerer := probes["first"].outage("a root's last member of an anycast address leaves", func() {
		m.stop(members[0])
		s.awaitAnnounced(service.Addr(), s.roots[1])
	})
	if near, _ := inside.await(); answerer != "second" || near != "second" {
		t.Errorf("%s and %s answer, not the member that is left", answerer, near)
	}
	if routes := m.run(s.roots[0], "ip", "-6", "route"); strings.Contains(routes, members[1].Addr.String()) {
		t.Errorf("a root has the other's host routes:\n%s", routes)
	}
}

func TestStandbyTakesOver(t *testing.T) {
	m := newMesh(t)
	s := newSite(m, withHostRoutes, testbed.RootAddr, testbed.RootAddr)
	one, other, router := s.roots[0], s.roots[1], m.add("router", testbed.Router)
	link := m.connect(one.Port("mesh"), other.Port("mesh"), router.Port("up"))
	host := m.below("host", testbed.Host, router)
	for _, root := range s.roots {
		root.Keys = "active = false"
		m.relaunch(root)
	}
	s.startKeepalived(one)
	m.awaitStandby(one, false)
	s.startKeepalived(other)
	m.start()
	s.awaitAnnounced(host.Addr, one)
	probe, stop := m.probe(s.outside, m.echo(host))
	defer stop()

	hasTakenOver := func(root *node) {
		t.Helper()
		m.awaitStandby(root, false)
		await(m, router, "a child of "+root.Name(), control.TopicNeighbors, func(all []control.Neighbor) bool {
			return isParent(all, root.Ports[1])
		})
		s.awaitAnnounced(host.Addr, root)
	}
	probe.outage("the daemon of a root is killed", func() {
		m.kill(one)
		hasTakenOver(other)
	})
	m.awaitExported(one) // keepalived has unloaded it, and may still hold its locks
	must(t, lab.WaitFor(m.ctx, func() bool { _, err := m.command(one, "unload", "-c", one.ConfigPath()); return err == nil }))

	m.relaunch(one)
	m.awaitStandby(one, true)
	m.awaitSaved(other, host.Addr)
	copyState(m, other, one)
	probe.outage("the machine of a root dies", func() {
		must(t, s.backbone.Plug(1, false))
		must(t, link.Plug(1, false))
		m.kill(other)
		hasTakenOver(one)
	})
	if log := one.Process.Output(); !regexp.MustCompile(`"state restored" entries=[1-9]`).MatchString(log) {
		t.Errorf("the copy of the state file is not used:\n%s", log)
	}
}

func isParent(all []control.Neighbor, port *testbed.Port) bool {
	for _, n := range all {
		if n.Kind == "parent" {
			return n.LinkAddr == port.MAC.String()
		}
	}
	return false
}

func copyState(m *mesh, from, to *node) {
	m.t.Helper()
	state, err := os.ReadFile(stateFile(from))
	must(m.t, err)
	must(m.t, os.MkdirAll(to.StateDir(), 0o700))
	must(m.t, os.WriteFile(stateFile(to), state, 0o600))
}
