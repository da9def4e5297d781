package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/testbed"
)

func (m *mesh) awaitAbsent(p *testbed.Port, want bool) {
	m.t.Helper()
	await(m, p.Node, fmt.Sprint("at absent ", want), control.TopicStatus, func(s []control.Status) bool {
		return slices.ContainsFunc(s[0].Ports, func(row control.Port) bool { return row.Name == p.Name && row.Absent == want })
	})
}

func (m *mesh) awaitLog(n *node, text string) {
	m.t.Helper()
	if lab.WaitFor(m.ctx, func() bool { return strings.Contains(n.Process.Output(), text) }) != nil {
		m.t.Fatalf("%s has not logged %q", n.Name(), text)
	}
}

// openFiles names a node's descriptors, but for those of its control socket's clients.
func openFiles(t *testing.T, n *node) (names []string) {
	dir := fmt.Sprintf("/proc/%d/fd/", n.Process.PID())
	files, err := os.ReadDir(dir)
	must(t, err)
	for _, file := range files {
		name, _ := os.Readlink(dir + file.Name())
		protocol := make([]byte, 32)
		if size, err := unix.Getxattr(dir+file.Name(), "system.sockprotoname", protocol); err == nil {
			name = string(protocol[:size-1])
		}
		if !strings.HasPrefix(name, "UNIX") {
			names = append(names, name)
		}
	}
	return names
}

func TestPortsComeAndGo(t *testing.T) {
	m := newMesh(t)
	m.mountAt(m.PinsDir(), "bpf", "")
	outside, root, steady := smallest(m, nil)
	router, host := m.add("router", testbed.Router), m.add("far", testbed.Host)
	down, up, toHost, eth0 := root.Port("late"), router.Port("up"), router.Port("down"), host.Port("eth0")
	host.Addr = netip.MustParseAddr("2001:db8:1::77")
	host.Instance = fmt.Sprintf("address = %q", host.Addr)
	for _, n := range []*node{root, router, steady, host} {
		must(t, n.Launch())
	}
	m.reach(outside, steady.Addr)
	m.cli(root, "set", "engine", "afxdp") // The other ports' Go loop must not notice either.
	contains(t, m.cli(root, "show", "status"), "late mesh ipv6 absent")
	m.awaitLog(router, "waiting for a port")
	_, err := control.Show(m.ctx, router.Control, control.TopicStatus)
	contains(t, fmt.Sprint(err), "waiting for the interface of a port: up, down")

	undisturbed := func(name string, f func(*mesh)) {
		m.subtest(name, func(m *mesh) {
			m.underStreams(func() { f(m); m.reach(outside, host.Addr) }, m.flow(outside, steady))
		})
	}
	undisturbed("late", func(m *mesh) {
		unnamed := *down // as before udev has seen it
		unnamed.Name, unnamed.MTU = "eth7", 9000
		must(m.t, testbed.Cable(&unnamed, up))
		must(m.t, root.SetLink("eth7", false))
		m.run(root, "ip", "link", "set", "eth7", "name", "late")
		m.awaitLog(root, "the MTU is 9000")
		m.run(root, "ip", "link", "set", "late", "mtu", "1500", "up")
		must(m.t, router.AwaitReady(m.ctx))
		must(m.t, testbed.Cable(toHost, eth0))
	})
	undisturbed("flapping", func(m *mesh) {
		for _, p := range slices.Repeat([]*testbed.Port{down, eth0}, 3) {
			must(m.t, p.Node.SetLink(p.Name, false))
			await(m, p.Node, "down", control.TopicStatus, func(s []control.Status) bool { return !s[0].Ports[len(s[0].Ports)-1].Up })
			must(m.t, p.Node.SetLink(p.Name, true))
		}
	})
	files := openFiles(t, root)
	undisturbed("made anew with other MACs", func(m *mesh) {
		for _, pair := range [][2]*testbed.Port{{toHost, eth0}, {down, up}, {down, up}, {down, up}} {
			m.run(pair[0].Node, "ip", "link", "delete", "dev", pair[0].Name)
			for _, p := range pair {
				m.awaitAbsent(p, true)
				p.MAC[2]++
			}
			must(m.t, testbed.Cable(pair[0], pair[1]))
			m.awaitAbsent(pair[0], false)
		}
	})
	if now := openFiles(t, root); slices.Contains(now, "/proc/sys/net/ipv6/conf/late/accept_ra (deleted)") {
		t.Errorf("the root holds a setting of a device that has gone: %q", now)
	}
	// The port was made anew three times. Old sockets take a moment to close.
	if lab.WaitFor(m.ctx, func() bool { return len(openFiles(t, root)) < len(files)+3 }) != nil {
		t.Errorf("the root had open %q, and now has %q", files, openFiles(t, root))
	}

	group := m.join(siteGroup, host)
	m.subtest("the uplink returns with its index", func(m *mesh) {
		uplink, err := root.Interface("uplink")
		must(m.t, err)
		m.run(root, "ip", "link", "set", "uplink", "netns", fmt.Sprint(steady.Process.PID()))
		m.awaitAbsent(root.Ports[0], true)
		m.run(steady, "ip", "link", "set", "uplink", "netns", fmt.Sprint(root.Process.PID()), "index", fmt.Sprint(uplink.Index))
		must(m.t, root.SetLink("uplink", true))
		must(m.t, root.AddAddress("uplink", netip.PrefixFrom(testbed.Gateway, 64)))
		m.reach(outside, host.Addr)
		m.forwardedBy(testbed.ForwardedByGo, m.flow(steady, outside), root) // from the Go loop that it was in
		must(m.t, group.Await(m.ctx, outside))
		must(m.t, lab.WaitFor(m.ctx, func() bool { return strings.Contains(m.run(root, "ip", "maddr", "show", "dev", "uplink"), "ff05::7") }))
	})
	m.inEveryForm(root, func(m *mesh, engine string, _ bool) {
		flow := m.flow(outside, host)
		m.forwardedBy(engine+"/forwarded", flow, root, router)
		m.forwardedBy(engine+"/forwarded", flow.Reverse(), root, router)
		must(m.t, group.Stream(m.ctx, outside, 3, 100))
	})
}

func TestSettingsOutlastARestartUntilTheFileChanges(t *testing.T) {
	m := newMesh(t)
	outside, root, host := smallest(m, nil)
	// This is also the run with every tuning on.
	root.Tables = "[tuning]\ncpus = [0]\nbusy_poll = true\nneed_wakeup = false\nhuge_pages = true"
	m.start()
	for _, setting := range []string{"engine afxdp", "compression on", "log-level debug", "port mesh drained"} {
		m.cli(root, strings.Fields("set "+setting)...)
	}
	must(t, testbed.Transfer(m.ctx, outside, host, 100_000))
	m.stop(root)
	root.Keys, root.Tables = `log_level = "warn"`, ""
	m.start()
	contains(t, m.cli(root, "get"), "engine - afxdp xdp", "compression instance 0 on off", "port mesh drained up", "log-level - warn warn")
	m.awaitDODAG("compressing", func(g control.DODAG) bool { return g.Compression }, root)
	m.reach(outside, host.Addr)
	m.forwardedBy(testbed.ForwardedByGo, m.flow(outside, host), root)
}
