package e2e

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rplfwd/internal/control"
	"rplfwd/internal/testbed"
)

// quickProbes lets a node find a dead neighbour within two seconds.
const quickProbes = "[timers]\nprobe = \"500ms\"\nretransmit = \"300ms\""

func TestSeparateRegistrar(t *testing.T) {
	m := newMesh(t)
	outside, registrar, root := m.add("outside", testbed.Outside), m.add("registrar", testbed.Registrar), m.add("root", testbed.Root)
	m.connect(outside.Port("eth0"), registrar.Port("eth0"), root.Uplink("uplink"))
	registrar.Tables = fmt.Sprintf("[registration]\npeers = [%q]", testbed.MeshPrefix)
	root.Tables = fmt.Sprintf("[registration]\nregistrar = %q", registrar.Addr)
	router := m.below("router", testbed.Router, root)
	host := m.below("host", testbed.Host, router)
	m.start()
	must(t, testbed.Ping(m.ctx, outside, host.Addr, 1, 56))
	m.awaitRegistration(registrar, "registry", host.Addr, true)
	m.awaitRegistration(root, "registry", host.Addr, false)

	// Another host, at another router, is configured with the same address.
	twin := m.add("twin", testbed.Host)
	twin.Instance = fmt.Sprintf("address = %q", host.Addr)
	second := m.below("second", testbed.Router, root)
	must(t, testbed.Cable(second.Port("to-twin"), twin.Port("eth0")))
	m.stop(root) // to give it the new port
	m.start()
	await(m, twin, "refused", control.TopicRegistrations, func(all []control.Registration) bool {
		return slices.ContainsFunc(all, func(r control.Registration) bool {
			return r.Address == host.Addr && strings.HasPrefix(r.State, "refused")
		})
	})
	m.awaitRoute(root, host.Addr, router)
	m.reach(outside, host.Addr)
}

func TestMovingLeaf(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	east, west := m.below("east", testbed.Router, root), m.below("west", testbed.Router, root)
	host := m.add("host", testbed.Host)
	host.Tables = quickProbes
	first, second := m.connect(east.Port("leaves"), host.Port("eth0")), m.connect(west.Port("leaves"))
	m.start()
	m.awaitRoute(root, host.Addr, east)
	must(t, testbed.Ping(m.ctx, outside, host.Addr, 1, 56))

	must(t, first.Move(1, second))
	m.awaitRoute(root, host.Addr, west)
	m.awaitRegistration(east, "binding", host.Addr, false)
	m.reach(outside, host.Addr)
	must(t, testbed.Transfer(m.ctx, host, outside, 10_000))
}

func TestLostParent(t *testing.T) {
	for _, c := range []struct {
		name   string
		mop    int
		timers string
		lose   func(*mesh, *testbed.Link, *node) error
	}{
		{"link down", 1, "", func(_ *mesh, l *testbed.Link, _ *node) error { return l.Plug(1, false) }},
		{"silence", 2, quickProbes, func(_ *mesh, l *testbed.Link, _ *node) error { return l.Cut() }},
		{"SIGTERM", 1, "", func(m *mesh, _ *testbed.Link, parent *node) error { m.stop(parent); return nil }},
	} {
		t.Run(c.name, func(t *testing.T) {
			m := newMesh(t)
			outside, root := m.border()
			root.Instance = fmt.Sprint("mop = ", c.mop)
			near := m.below("near", testbed.Router, root)
			far := m.below("far", testbed.Router, m.below("detour", testbed.Router, root))
			child := m.below("child", testbed.Router, far)
			child.Tables = c.timers
			shortcut := m.connect(near.Port("to-child"), child.Port("to-near"))
			host := m.below("host", testbed.Host, child)
			m.start()
			hasParent := func(parent *node) {
				t.Helper()
				await(m, child, "below "+parent.Name(), control.TopicDODAG, func(g []control.DODAG) bool { return g[0].Parent == parent.Addr })
				m.reach(outside, host.Addr)
			}
			hasParent(near)
			must(t, c.lose(m, shortcut, near))
			hasParent(far)
		})
	}
}

func TestHostAgentFollowsLinux(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	router := m.below("router", testbed.Router, root)
	host := m.add("host", testbed.Host)
	must(t, host.Sysctl("net/ipv6/conf/default/accept_dad", "1")) // Linux's default, unlike the lab's
	must(t, testbed.Cable(router.Port("to-host"), host.Port("eth0")))

	_, key, _ := ed25519.GenerateKey(nil)
	der, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	keyFile := filepath.Join(t.TempDir(), "key.pem")
	must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), 0o600))
	host.Tables, router.Tables = fmt.Sprintf("[registration]\napnd_key = %q", keyFile), "[registration]\nrequire_apnd = true"
	m.start()
	must(t, testbed.Ping(m.ctx, outside, host.Addr, 1, 56))

	extra := netip.MustParsePrefix("2001:db8:1::77/128")
	must(t, host.AddAddress("eth0", extra))
	m.awaitRoute(root, extra.Addr(), router)
	m.reach(outside, extra.Addr())
	must(t, host.DeleteAddress("eth0", extra))
	m.awaitRoute(root, extra.Addr(), nil)

	// Only the router's final RA tells Linux to drop its default route.
	contains(t, m.run(host, "ip", "-6", "route"), "proto ra", "metric 1023")
	m.stop(router)
	for strings.Contains(m.run(host, "ip", "-6", "route"), "default") {
	}
}

func TestStoppedHostIsWithdrawn(t *testing.T) {
	m := newMesh(t)
	_, root := m.border()
	router := m.below("router", testbed.Router, root)
	host := m.below("host", testbed.Host, router)
	m.start()
	m.awaitRoute(root, host.Addr, router)
	m.stop(host)
	m.awaitRoute(root, host.Addr, nil)
	if routes := m.run(host, "ip", "-6", "route"); strings.Contains(routes, "metric 1023") {
		t.Errorf("the agent left its route:\n%s", routes)
	}
}
