package e2e

import (
	"context"
	"fmt"
	"os"
	"testing"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/need"
	"rplfwd/internal/testbed"
)

// routesInLinux counts the IPv6 routes of all tables in a process's namespace.
func routesInLinux(b *testing.B, pid int) (routes int) {
	stats, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/rt6_stats", pid))
	must(b, err)
	var nodes, routeNodes, allocated int
	_, err = fmt.Sscanf(string(stats), "%x %x %x %x", &nodes, &routeNodes, &allocated, &routes)
	must(b, err)
	return routes
}

// BenchmarkTakeOver makes a standby active, which has a copy of a state file with a million
// leaves. It runs without and with the export of those.
func BenchmarkTakeOver(b *testing.B) {
	need.Root(b)
	program, err := build()
	must(b, err)
	for _, hosts := range []bool{false, true} {
		b.Run(fmt.Sprint("hosts=", hosts), func(b *testing.B) {
			for b.Loop() {
				takeOverMany(b, program, hosts)
			}
		})
	}
}

func takeOverMany(b *testing.B, program string, hosts bool) {
	net, err := testbed.New(program)
	must(b, err)
	defer net.Close()
	root, err := net.Add("root", testbed.Root)
	must(b, err)
	peer, err := net.Add("peer", testbed.Outside)
	must(b, err)
	must(b, testbed.Cable(root.Port("mesh"), peer.Port("eth0")))
	root.Keys = "active = false"
	root.Tables = fmt.Sprintf("[limits]\nroutes = %d\n[export]\ntable = 100\nhosts = %v", manyRouters+manyLeaves, hosts)
	saveManyLeaves(b, root)

	ctx, cancel := context.WithTimeout(b.Context(), 10*time.Minute)
	defer cancel()
	must(b, root.Launch())
	must(b, testbed.Await(ctx, root, "running", control.TopicStatus, func([]control.Status) bool { return true }))
	began := time.Now()
	must(b, root.Control.Set(ctx, "active", "on"))
	b.ReportMetric(time.Since(began).Seconds(), "s-to-forward")
	if hosts {
		must(b, lab.WaitFor(ctx, func() bool { return routesInLinux(b, root.Process.PID()) > manyRouters+manyLeaves }))
		b.ReportMetric(time.Since(began).Seconds(), "s-to-export-all")
	}
	time.Sleep(5 * time.Second) // for the state file and the comparison, which use memory too
	b.ReportMetric(resident(b, root.Process.PID(), "VmRSS:")/manyLeaves, "B/leaf")
	began = time.Now()
	must(b, root.Control.Set(ctx, "active", "off"))
	b.ReportMetric(time.Since(began).Seconds(), "s-to-stand-by")
	b.ReportMetric(resident(b, root.Process.PID(), "VmRSS:")/(1<<20), "standby-MiB")
}
