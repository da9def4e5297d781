package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/testbed"
)

func TestSetEngineMovesTraffic(t *testing.T) {
	m := newMesh(t)
	outside, root, host := smallest(m, nil)
	m.start()
	flow := m.flow(outside, host)
	m.forwardedBy(testbed.ForwardedByXDP, root, flow)
	m.cli(root, "set", "engine", "afxdp")
	contains(t, m.cli(root, "show", "status"), "root yes afxdp")
	m.forwardedBy(testbed.ForwardedByGo, root, flow)
	m.cli(root, "set", "engine", "xdp")
	m.forwardedBy(testbed.ForwardedByXDP, root, flow)
}

func TestShowAndSet(t *testing.T) {
	m := newMesh(t)
	_, root := m.border()
	router := m.below("router", testbed.Router, root)
	host := m.below("host", testbed.Host, router)
	m.start()
	contains(t, m.cli(root, "show", "routes"), fmt.Sprintf("0 %v/128 %v 1 yes yes", host.Addr, router.Addr))
	contains(t, m.cli(router, "show", "dodag"), fmt.Sprintf("0 yes yes 2001:db8:1::1 %v", router.Addr), "1 of0 no yes 0x23")
	contains(t, m.cli(router, "show", "neighbors"), fmt.Sprintf("%v to-host %v leaf", host.Addr, host.Ports[0].MAC))
	contains(t, m.cli(router, "show", "registrations"), fmt.Sprintf("%v binding registered", host.Addr))
	contains(t, m.cli(root, "show", "counters"), "received - DAO", "xdp to-router handed_over")
	for _, n := range []*node{root, router, host} {
		for _, topic := range []string{"status", "dodag", "neighbors", "routes", "registrations", "counters"} {
			if out := m.cli(n, "show", topic, "--json"); !json.Valid([]byte(out)) || strings.HasPrefix(out, "null") {
				t.Errorf("%s: %s is not a JSON document:\n%s", n.Name(), topic, out)
			}
		}
	}

	m.cli(root, "set", "rpi-type", "0x63")
	await(m, router, "using 0x63", control.TopicDODAG, func(g []control.DODAG) bool { return g[0].RPIType == "0x63" })
	must(t, testbed.Ping(m.ctx, host, root.Addr, 1, 56))
	contains(t, fmt.Sprint(router.Control.Set(m.ctx, "compression", "on")), "only a root decides this")
	contains(t, fmt.Sprint(root.Control.Set(m.ctx, "compression", "maybe")), `compression: must be off or on, not "maybe"`)
	contains(t, fmt.Sprint(host.Control.Set(m.ctx, "engine", "xdp")), "a host forwards nothing")
}

// cpuTime returns what a process has used, from the ticks of proc(5).
func cpuTime(t *testing.T, pid int) (used time.Duration) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	must(t, err)
	for _, field := range strings.Fields(string(stat))[13:15] {
		ticks, err := strconv.Atoi(field)
		must(t, err)
		used += time.Duration(ticks) * 10 * time.Millisecond
	}
	return used
}

// A busy machine can only lower a process's share, so this cannot fail by load.
func TestIdleDaemonsSleep(t *testing.T) {
	m := newMesh(t)
	outside, root, host := smallest(m, func(_, uplink, _, _ *testbed.Port) { uplink.Queues = 4 })
	m.start()
	must(t, m.SetEngine(m.ctx, "afxdp"))
	must(t, testbed.Transfer(m.ctx, outside, host, 100_000))
	used := func() time.Duration { return cpuTime(t, root.Process.PID()) + cpuTime(t, host.Process.PID()) }
	before := used()
	time.Sleep(2 * time.Second)
	if idle := used() - before; idle > 100*time.Millisecond {
		t.Errorf("two idle seconds took %v of CPU", idle)
	}
}

func TestStoppingLeavesLinuxAsItWas(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	router := m.below("router", testbed.Router, root)
	state := func() string {
		return m.run(root, "ip", "-d", "link") + m.run(root, "ip", "-6", "route") + m.run(root, "grep", "-r", ".", "/proc/sys/net/ipv6/conf", "--include=accept_ra")
	}
	before := state()
	m.start()
	must(t, testbed.Ping(m.ctx, outside, router.Addr, 1, 56))
	contains(t, state(), "xdp", "rplfwd0", "to-router/accept_ra:0", "uplink/accept_ra:1")
	m.stop(root)
	if after := state(); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
	if _, err := os.Stat(string(root.Control)); err == nil {
		t.Error("the control socket is left")
	}
}
