package e2e

import (
	"context"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"rplfwd/internal/control"
	"rplfwd/internal/testbed"
	"rplfwd/internal/wire"
)

const exportHosts = "[export]\ntable = 100\nhosts = true\n"

// removals returns a function that lists the routes which have gone from the exported table
// since the last call.
func (m *mesh) removals(root *node) func() []string {
	updates, done := make(chan netlink.RouteUpdate, 1024), make(chan struct{})
	must(m.t, root.Do(func() error { return netlink.RouteSubscribe(updates, done) }))
	m.t.Cleanup(func() { close(done) })
	return func() (gone []string) {
		const marker = "101" // a table, whose news comes after all the rest
		m.run(root, "ip", "-6", "route", "add", "blackhole", "default", "table", marker)
		m.run(root, "ip", "-6", "route", "flush", "table", marker)
		for u := range updates {
			switch {
			case u.Type == unix.RTM_DELROUTE && u.Table == exportTable:
				gone = append(gone, u.Dst.String())
			case u.Type == unix.RTM_DELROUTE && u.Table == exportTable+1:
				return gone
			}
		}
		m.t.Fatal("the news of routes has broken off")
		return nil
	}
}

func TestExportedRoutesLastAsLongAsForwarding(t *testing.T) {
	m := newMesh(t)
	_, root, router, host := pinnedPair(m)
	external, foreign := netip.MustParsePrefix("2001:db8:7::/48"), netip.MustParsePrefix("2001:db8:8::/48")
	root.Tables, router.Instance = exportHosts, "external = ['2001:db8:7::/48']"
	m.run(root, "ip", "-6", "route", "add", foreign.String(), "dev", "uplink", "table", "100")
	m.startPatient()
	m.awaitExported(root, foreign, testbed.MeshPrefix, external, root.Addr, router.Addr, host.Addr)
	contains(t, m.run(root, "ip", "-6", "route", "show", "table", "100", "proto", "155"), "2001:db8:1::/64 dev rplfwd0")

	// A restart removes only what has become stale.
	gone := m.removals(root)
	m.awaitSaved(root, host.Addr)
	m.kill(root)
	m.run(root, "ip", "-6", "route", "add", "2001:db8:1::dead", "dev", "rplfwd0", "table", "100", "proto", "155")
	m.relaunch(root)
	m.awaitExported(root, foreign, testbed.MeshPrefix, external, root.Addr, router.Addr, host.Addr)
	if gone := strings.Join(gone(), " "); gone != "2001:db8:1::dead/128" {
		t.Errorf("a restart has removed %s", gone)
	}

	must(t, root.SetLink("to-router", false))
	m.awaitExported(root, foreign)
	must(t, root.SetLink("to-router", true))
	m.awaitExported(root, foreign, testbed.MeshPrefix, external, root.Addr, router.Addr, host.Addr)

	m.stop(root)
	root.Tables = "[export]\ntable = 100"
	m.relaunch(root)
	m.awaitExported(root, foreign, testbed.MeshPrefix, external)

	m.stop(root)
	m.awaitExported(root, foreign, testbed.MeshPrefix, external)
	_, err := m.command(root, "unload", "-c", root.ConfigPath())
	must(t, err)
	m.awaitExported(root, foreign)
}

func TestExportedRoutesGoWithARootWithoutPins(t *testing.T) {
	m := newMesh(t)
	root := m.add("root", testbed.Root)
	m.connect(root.Port("mesh"))
	root.Tables = exportHosts
	m.start()
	m.awaitExported(root, testbed.MeshPrefix, root.Addr)
	m.kill(root)
	m.awaitExported(root)
}

func TestStandbyIsSilentUntilActive(t *testing.T) {
	m := newMesh(t)
	m.mountAt(m.PinsDir(), "bpf", "")
	root, router := m.add("root", testbed.Root), m.add("router", testbed.Router)
	link := m.connect(root.Port("mesh"), router.Port("up"))
	root.Keys, root.Tables = "active = false", exportHosts
	isStandby := func() {
		t.Helper()
		contains(t, m.cli(root, "show", "status"), "root (standby) no")
		if links := m.run(root, "ip", "link"); strings.Contains(links, "xdp") || strings.Contains(links, "rplfwd0") {
			t.Errorf("a standby has a program or a TUN device:\n%s", links)
		}
		m.awaitExported(root)
		contains(t, m.run(root, "cat", "/proc/sys/net/ipv6/conf/mesh/accept_ra"), "0")
	}

	// The router's second solicitation comes long after any answer to its first.
	tap, err := link.Tap(0)
	must(t, err)
	m.relaunch(root)
	m.relaunch(router)
	await(m, router, "soliciting", control.TopicCounters, func(all []control.Counter) bool {
		for _, c := range all {
			if c.Source == "sent" && c.Name == "DIS" {
				return c.Count > 1
			}
		}
		return false
	})
	ended, cancel := context.WithCancel(m.ctx)
	cancel()
	for frame, err := tap.Receive(ended); err == nil; frame, err = tap.Receive(ended) {
		const icmpRA, icmpNA, icmpRPL = 134, 136, 155
		ip, ok := wire.ParseIPv6(frame.Data[wire.EthernetLen:])
		if ok && !frame.Outgoing && ip.NextHeader() == wire.ProtoICMP {
			if kind := ip.Payload()[0]; kind == icmpRA || kind == icmpNA || kind == icmpRPL {
				t.Errorf("a standby has sent %x", frame.Data)
			}
		}
	}
	isStandby()
	m.refused(root, "this root is a standby", "global-repair", "--socket", string(root.Control))
	m.refused(router, "only a root decides this", "set", "active", "off", "--socket", string(router.Control))

	// Neither a reload nor a restart undoes what keepalived has said, and a reboot does.
	m.cli(root, "set", "active", "on")
	m.cli(root, "reload")
	contains(t, m.cli(root, "get"), "active - on off")
	m.awaitExported(root, testbed.MeshPrefix, root.Addr, router.Addr)
	m.stop(root)
	m.relaunch(root)
	contains(t, m.cli(root, "get"), "active - on off")
	m.stop(root)
	m.losePins(root)
	m.relaunch(root)
	isStandby()

	m.cli(root, "set", "active", "on")
	m.cli(root, "set", "active", "on")
	m.reach(root, router.Addr)
	m.cli(root, "set", "active", "off")
	isStandby()
	m.cli(root, "reload")
	contains(t, m.cli(root, "get"), "active - off off")
	await(m, router, "told that its parent has left", control.TopicDODAG, func(g []control.DODAG) bool { return !g[0].Joined })
}
