package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/testbed"
)

func TestSetEngineUnderTraffic(t *testing.T) {
	m := newMesh(t)
	outside, root, host := smallest(m, nil)
	m.start()
	flow := m.flow(outside, host)
	m.forwardedBy(testbed.ForwardedByXDP, flow, root)
	for range 3 {
		m.withoutLoss(flow, func() { m.cli(root, "set", "engine", "afxdp") })
		contains(t, m.cli(root, "show", "status"), "root yes afxdp")
		m.forwardedBy(testbed.ForwardedByGo, flow, root)
		m.withoutLoss(flow, func() { m.cli(root, "set", "engine", "xdp") })
		m.forwardedBy(testbed.ForwardedByXDP, flow, root)
	}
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
	contains(t, fmt.Sprint(host.Control.Set(m.ctx, "engine", "xdp")), "only a root, router or leaf decides this")
}

// activity returns the CPU time of a process, and how often its threads have
// gone to sleep (proc(5)).
func activity(t *testing.T, pid int) (cpu time.Duration, sleeps int) {
	number := func(text string) int {
		n, err := strconv.Atoi(text)
		must(t, err)
		return n
	}
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	must(t, err)
	for _, ticks := range strings.Fields(string(stat))[13:15] {
		cpu += time.Duration(number(ticks)) * 10 * time.Millisecond
	}
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/status", pid))
	for _, path := range threads {
		status, err := os.ReadFile(path)
		must(t, err)
		_, rest, _ := strings.Cut(string(status), "\nvoluntary_ctxt_switches:")
		sleeps += number(strings.Fields(rest)[0])
	}
	return cpu, sleeps
}

// A loop that spins or polls has no quiet second, however long the test waits.
func TestIdleDaemonsSleep(t *testing.T) {
	m := newMesh(t)
	outside, root, host := smallest(m, func(_, uplink, _, _ *testbed.Port) { uplink.Queues = 4 })
	m.start()
	must(t, m.SetEngine(m.ctx, "afxdp"))
	must(t, testbed.Transfer(m.ctx, outside, host, 100_000))
	for _, n := range []*node{root, host} {
		for {
			cpuBefore, sleepsBefore := activity(t, n.Process.PID())
			time.Sleep(time.Second)
			cpu, sleeps := activity(t, n.Process.PID())
			if cpu, sleeps = cpu-cpuBefore, sleeps-sleepsBefore; cpu <= 10*time.Millisecond && sleeps < 10 {
				break
			}
			if m.ctx.Err() != nil {
				t.Fatalf("in an idle second %s still used %v and woke %d times", n.Name(), cpu, sleeps)
			}
		}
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
	m.stop(router) // Its XDP program lowers the largest MTU of the root's veth.
	m.stop(root)
	if after := state(); after != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, after)
	}
	if _, err := os.Stat(string(root.Control)); err == nil {
		t.Error("the control socket is left")
	}
}
