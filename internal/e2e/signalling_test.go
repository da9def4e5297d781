package e2e

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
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
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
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
	t.Parallel()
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
	m.start()
	must(t, testbed.Ping(m.ctx, outside, host.Addr, 1, 56))

	extra := netip.MustParsePrefix("2001:db8:1::77/128")
	must(t, host.AddAddress("eth0", extra))
	m.awaitRoute(root, extra.Addr(), router)
	m.reach(outside, extra.Addr())
	must(t, host.DeleteAddress("eth0", extra))
	m.awaitRoute(root, extra.Addr(), nil)
}

func TestFinalRA(t *testing.T) {
	m := newMesh(t)
	_, root := m.border()
	router, host := m.below("router", testbed.Router, root), m.add("host", testbed.Host)
	link := m.connect(router.Port("leaves"), host.Port("eth0"))
	m.start()
	m.awaitLinuxRoute(host, "proto ra", true)
	m.awaitLinuxRoute(host, "metric 1023", true)
	tap := m.tap(link)
	m.stop(router)
	for lifetime := []byte{1}; slices.Max(lifetime) != 0; {
		lifetime = m.nextICMP(tap, nd.TypeRA)[6:8] // RFC 4861 §4.2
	}
	m.awaitLinuxRoute(host, "default", false)
}

func writeKey(t *testing.T, key crypto.Signer) (path string) {
	der, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	path = filepath.Join(t.TempDir(), "key.pem")
	must(t, os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), 0o600))
	return path
}

func TestAPND(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	router := m.below("router", testbed.Router, root)
	router.Tables = "[registration]\nrequire_apnd = true"
	_, edwards, err := ed25519.GenerateKey(nil)
	must(t, err)
	p256, err := ecdsa.GenerateKey(elliptic.P256(), nil)
	must(t, err)
	var hosts []*node
	for name, key := range map[string]crypto.Signer{"ed25519": edwards, "p256": p256} {
		host := m.below(name, testbed.Host, router)
		host.Tables = fmt.Sprintf("[registration]\napnd_key = %q", writeKey(t, key))
		hosts = append(hosts, host)
	}
	keyless := m.below("keyless", testbed.Host, router)
	must(t, keyless.Launch())
	m.start()
	for _, host := range hosts {
		await(m, router, "sure of "+host.Name(), control.TopicRegistrations, func(all []control.Registration) bool {
			return slices.ContainsFunc(all, func(r control.Registration) bool { return r.Address == host.Addr && r.Validated })
		})
		must(t, testbed.Ping(m.ctx, outside, host.Addr, 1, 56))
	}
	await(m, keyless, "refused", control.TopicRegistrations, func(all []control.Registration) bool {
		return slices.ContainsFunc(all, func(r control.Registration) bool { return strings.HasPrefix(r.State, "refused") })
	})
	m.awaitRoute(root, keyless.Addr, nil)
}

func TestFlagsTakeEffectLive(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	upper, lower := m.below("upper", testbed.Router, root), m.add("lower", testbed.Router)
	tap := m.tap(m.connect(upper.Port("down"), lower.Port("up")))
	host := m.below("host", testbed.Host, lower)
	m.start()
	steady, probe := m.flow(outside, host), m.flow(outside, host)
	const rpiAt = wire.EthernetLen + wire.IPv6Len + 2 // the first option of the Hop-by-Hop header
	for _, step := range []struct {
		key, value string
		compress   bool
		rpiType    byte
	}{
		{"rpi-type", "0x63", false, 0x63},
		{"compression", "on", true, 0x63},
		{"compression", "off", false, 0x63},
		{"rpi-type", "0x23", false, 0x23},
	} {
		m.withoutLoss(steady, func() {
			m.cli(root, "set", step.key, step.value)
			await(m, lower, "following the root", control.TopicDODAG, func(g []control.DODAG) bool {
				return g[0].Compression == step.compress && g[0].RPIType == fmt.Sprintf("%#x", step.rpiType)
			})
		})
		for _, flow := range []*testbed.Flow{probe, probe.Reverse()} {
			frame := m.carriers(flow, tap)[0]
			if framedAs(frame, loRH) != step.compress || !step.compress && frame[rpiAt] != step.rpiType {
				t.Errorf("after set %s %s, a frame is %x", step.key, step.value, frame)
			}
		}
	}
}

func TestSeveralInstances(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	second := netip.MustParsePrefix("2001:db8:2::/64")
	root.Tables = fmt.Sprintf("[[instance]]\nid = 7\nmop = 2\naddress = %q\nprefix = %q", second.Addr().Next(), second)
	router := m.add("router", testbed.Router)
	router.Instance, router.Tables = "id = 0", "[[instance]]\nid = 7"
	tap := m.tap(m.connect(root.Port("mesh"), router.Port("up")))
	instances := map[*node]byte{}
	for _, role := range []testbed.Role{testbed.Leaf, testbed.Host} {
		for id, prefix := range map[byte]netip.Prefix{0: testbed.MeshPrefix, 7: second} {
			n := m.below(fmt.Sprint(role, id), role, router)
			mac, _ := wire.LinkAddrFromSlice(n.Ports[0].MAC)
			n.Instance, n.Addr = fmt.Sprint("id = ", id), wire.WithIID(prefix, mac)
			instances[n] = id
		}
	}
	m.start()
	const instanceAt = wire.EthernetLen + wire.IPv6Len + 5 // in the RPI (RFC 6553 §3)
	for n, id := range instances {
		m.reach(outside, n.Addr)
		down := m.flow(outside, n)
		for _, flow := range []*testbed.Flow{down, down.Reverse()} {
			if frame := m.carriers(flow, tap)[0]; frame[instanceAt] != id {
				t.Errorf("a frame of %s is not in instance %d: %x", n.Name(), id, frame)
			}
			m.forwardedBy(testbed.ForwardedByXDP, flow, root, router)
		}
	}
	for from := range instances {
		for to := range instances {
			must(t, testbed.Ping(m.ctx, from, to.Addr, 1, 56))
		}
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
