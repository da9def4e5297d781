package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"rplfwd/internal/control"
	"rplfwd/internal/testbed"
)

// underStreams runs f while numbered datagrams go both ways in each flow.
func (m *mesh) underStreams(f func(), flows ...*testbed.Flow) {
	m.t.Helper()
	if len(flows) == 0 {
		f()
		return
	}
	_, err := flows[0].Numbered(m.ctx, func() { m.underStreams(f, flows[1:]...) })
	must(m.t, err)
}

func (m *mesh) awaitDODAG(what string, cond func(control.DODAG) bool, nodes ...*node) {
	m.t.Helper()
	for _, n := range nodes {
		await(m, n, what, control.TopicDODAG, func(g []control.DODAG) bool { return cond(g[0]) })
	}
}

// causing runs f, and waits until a node has counted more of something.
func (m *mesh) causing(n *node, counter string, f func()) {
	m.t.Helper()
	before, err := n.Counts(m.ctx)
	must(m.t, err)
	f()
	await(m, n, "counting "+counter, control.TopicCounters, func(all []control.Counter) bool {
		var count uint64
		for _, c := range all {
			if c.Source+"/"+c.Name == counter {
				count += c.Count
			}
		}
		return count > before[counter]
	})
}

func TestNoChangeLosesAPacket(t *testing.T) {
	t.Parallel()
	for _, mop := range []int{1, 2} {
		t.Run(fmt.Sprint("MOP ", mop), func(t *testing.T) {
			m := newMesh(t)
			outside, root := m.border()
			r1 := m.below("r1", testbed.Router, root)
			r2 := m.below("r2", testbed.Router, r1)
			host := m.below("host", testbed.Host, r2)
			root.Instance = fmt.Sprint("mop = ", mop)
			m.start()
			m.reach(outside, host.Addr)
			m.reach(outside, r2.Addr)
			routers := []*node{root, r1, r2}
			change := func(name string, f func(*mesh)) {
				m.subtest(name, func(m *mesh) { m.underStreams(func() { f(m) }, m.flow(outside, host), m.flow(outside, r2)) })
			}
			set := func(key, value string, at []*node, heard func(control.DODAG) bool) {
				change(key+" "+value, func(m *mesh) {
					for _, n := range at {
						must(m.t, n.Control.Set(m.ctx, key, value))
					}
					m.awaitDODAG("following "+key, heard, routers...)
				})
			}
			anyway := func(control.DODAG) bool { return true }
			for _, on := range []bool{true, false} {
				pick := func(yes, no string) string { return map[bool]string{true: yes, false: no}[on] }
				set("compression", pick("on", "off"), routers[:1], func(g control.DODAG) bool { return g.Compression == on })
				set("rpi-type", pick("0x63", "0x23"), routers[:1], func(g control.DODAG) bool { return g.RPIType == pick("0x63", "0x23") })
				set("proxy", pick("off", "on"), routers[:1], func(g control.DODAG) bool { return g.Proxy != on })
				set("engine", pick("afxdp", "xdp"), routers, anyway)
				set("log-level", pick("debug", "info"), routers, anyway)
				if mop == 1 {
					set("multicast", pick("off", "on"), routers, func(g control.DODAG) bool { return g.Multicast == pick("off", "ingress") })
				}
			}
			// r2 has no other way, so it must stay.
			change("port drained", func(m *mesh) {
				m.cli(r1, "set", "port", "to-r2", "drained")
				m.awaitDODAG("at a higher rank", func(g control.DODAG) bool { return g.Rank > 1792 }, r2)
				m.cli(r1, "set", "port", "to-r2", "up")
				m.awaitDODAG("at its rank", func(g control.DODAG) bool { return g.Rank == 1792 }, r2)
			})
			change("global-repair", func(m *mesh) {
				m.causing(root, "received/DAO", func() { m.cli(root, "global-repair") })
				m.awaitDODAG("in the new version", func(g control.DODAG) bool { return g.Version == 241 }, routers...)
			})
			change("increment-dtsn", func(m *mesh) { m.causing(r2, "sent/DAO", func() { m.cli(root, "increment-dtsn") }) })
			change("refresh-registrations", func(m *mesh) {
				m.causing(r2, "received/DAO-ACK", func() { m.cli(r2, "refresh-registrations") })
			})
			change("SIGHUP", func(m *mesh) {
				root.Keys, root.Instance = `engine = "afxdp"`, root.Instance+"\ncompression = true"
				must(m.t, root.WriteConfig())
				must(m.t, root.Process.Signal(syscall.SIGHUP))
				m.awaitDODAG("following the file", func(g control.DODAG) bool { return g.Compression }, routers...)
				contains(m.t, m.cli(root, "get", "engine"), "afxdp")
			})
			m.subtest("remove-registration", func(m *mesh) {
				m.causing(r2, "sent/EDAR", func() { m.cli(root, "remove-registration", host.Addr.String()) })
				contains(m.t, m.cli(host, "show", "counters"), "Removed")
				m.reach(outside, host.Addr)
			})
		})
	}
}

func TestRequiringAPNDLosesNothingThatIsProved(t *testing.T) {
	m := newMesh(t)
	outside, root, host := smallest(m, nil)
	keyless := m.below("keyless", testbed.Host, root)
	host.Tables = fmt.Sprintf("[registration]\napnd_key = %q", newKey(t))
	m.start()
	m.reach(outside, host.Addr)
	m.underStreams(func() {
		m.cli(root, "set", "require-apnd", "on")
		m.cli(root, "refresh-registrations")
		await(m, keyless, "refused", control.TopicRegistrations, func(all []control.Registration) bool {
			return slices.ContainsFunc(all, func(r control.Registration) bool { return strings.HasPrefix(r.State, "refused") })
		})
		m.cli(root, "set", "require-apnd", "off")
		m.reach(outside, keyless.Addr)
	}, m.flow(outside, host))
}

func TestDrainingMovesTrafficWithoutLoss(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	routers := []*node{m.below("east", testbed.Router, root), m.below("west", testbed.Router, root)}
	leaf, host := m.add("leaf", testbed.Leaf), m.add("host", testbed.Host)
	m.connect(routers[0].Port("shared"), routers[1].Port("shared"), leaf.Port("eth0"), host.Port("eth0"))
	m.start()
	m.reach(outside, leaf.Addr)
	m.reach(outside, host.Addr)
	for range 3 {
		drained, other := routers[0], routers[1]
		m.underStreams(func() {
			m.cli(other, "set", "port", "shared", "up")
			m.cli(drained, "set", "port", "shared", "drained")
			m.awaitRoute(root, leaf.Addr, other)
			m.awaitRoute(root, host.Addr, other)
			m.awaitRegistration(drained, "binding", host.Addr, false)
		}, m.flow(outside, leaf), m.flow(outside, host))
		slices.Reverse(routers)
	}
	m.awaitLinuxRoute(host, "pref low", true) // So Linux reads the RA's preference as it is meant.
}
