package e2e

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/need"
	"rplfwd/internal/testbed"
	"rplfwd/internal/wire/nd"
)

// benchPair returns a node with a role, and plain Linux for its neighbour.
func benchPair(b *testing.B, role testbed.Role) (ctx context.Context, n, peer *node) {
	need.Root(b)
	program, err := build()
	must(b, err)
	bed, err := testbed.New(program)
	must(b, err)
	b.Cleanup(func() { bed.Close() })
	n, err = bed.Add("node", role)
	must(b, err)
	peer, err = bed.Add("peer", testbed.Outside)
	must(b, err)
	ctx, cancel := context.WithTimeout(b.Context(), 5*time.Minute)
	b.Cleanup(cancel)
	return ctx, n, peer
}

func launch(ctx context.Context, b *testing.B, n *node) {
	must(b, n.Launch())
	must(b, testbed.Await(ctx, n, "running", control.TopicStatus, func([]control.Status) bool { return true }))
}

// awaitManyRoutes waits until the Linux of a process has a route for every node.
func awaitManyRoutes(ctx context.Context, b *testing.B, p *lab.Process) {
	must(b, lab.WaitFor(ctx, func() bool {
		stats, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/rt6_stats", p.PID()))
		must(b, err)
		var nodes, routeNodes, allocated, routes int
		_, err = fmt.Sscanf(string(stats), "%x %x %x %x", &nodes, &routeNodes, &allocated, &routes)
		must(b, err)
		return routes > manyRouters+manyLeaves
	}))
}

// BenchmarkManyRoots is for -benchtime 1x.
func BenchmarkManyRoots(b *testing.B) {
	b.Run("standby", func(b *testing.B) { takeOverMany(b, false) })
	b.Run("export", func(b *testing.B) { takeOverMany(b, true) })
	b.Run("registrar", registerMany)
}

// takeOverMany makes a standby active, which has a copy of a state file with a million leaves.
// If it exports those, BIRD then takes them to the upstream router.
func takeOverMany(b *testing.B, hosts bool) {
	ctx, root, peer := benchPair(b, testbed.Root)
	peer.Addr = backbonePrefix.Addr().Next()
	must(b, testbed.Cable(root.Port("mesh"), peer.Port("mesh")))
	root.Keys = "active = false"
	root.Tables = fmt.Sprintf("[limits]\nroutes = %d\n[export]\ntable = 100\nhosts = %v", manyRouters+manyLeaves, hosts)
	saveManyLeaves(b, root)
	launch(ctx, b, root)

	began := time.Now()
	must(b, root.Control.Set(ctx, "active", "on"))
	b.ReportMetric(time.Since(began).Seconds(), "s-to-forward")
	if began = time.Now(); hosts {
		awaitManyRoutes(ctx, b, root.Process)
		b.ReportMetric(time.Since(began).Seconds(), "s-to-export")
		announceMany(ctx, b, root, peer)
	}
	b.ReportMetric(resident(b, root.Process.PID(), "VmRSS:")/manyLeaves, "B/leaf")
	began = time.Now()
	must(b, root.Control.Set(ctx, "active", "off"))
	b.ReportMetric(time.Since(began).Seconds(), "s-to-stand-by")
	b.ReportMetric(resident(b, root.Process.PID(), "VmRSS:")/(1<<20), "standby-MiB")
}

func announceMany(ctx context.Context, b *testing.B, root, upstream *node) {
	must(b, lab.Veth(lab.End{Namespace: root.Namespace, Name: "uplink"}, lab.End{Namespace: upstream.Namespace, Name: "roots"}))
	must(b, upstream.AddAddress("roots", netip.PrefixFrom(upstream.Addr, backbonePrefix.Bits())))
	must(b, root.AddAddress("uplink", netip.PrefixFrom(upstream.Addr.Next(), backbonePrefix.Bits())))
	began := time.Now()
	far := startBIRD(b, upstream, example(b, withHalves))
	near := startBIRD(b, root, example(b, "bird.conf on a root", "hold time 3;", "hold time 90;"))
	awaitManyRoutes(ctx, b, far)
	b.ReportMetric(time.Since(began).Seconds(), "s-to-announce")
	b.ReportMetric(resident(b, near.PID(), "VmHWM:")/manyLeaves, "root-BIRD-B/leaf")
	b.ReportMetric(resident(b, far.PID(), "VmHWM:")/manyLeaves, "upstream-BIRD-B/leaf")
	if log := far.Output() + near.Output(); strings.Contains(log, "Hold timer expired") {
		b.Errorf("the session has failed:\n%s", log)
	}
}

// registerMany has a separate registrar answer a million EDARs, by its socket and a veth.
func registerMany(b *testing.B) {
	const window = 64
	ctx, registrar, peer := benchPair(b, testbed.Registrar)
	must(b, testbed.Cable(registrar.Port("eth0"), peer.Port("eth0")))
	registrar.Tables = fmt.Sprintf("[registration]\npeers = [%q]\n[limits]\nregistry = %d", peer.Addr, manyLeaves)
	launch(ctx, b, registrar)
	var conn *net.IPConn
	must(b, peer.Do(func() (err error) {
		conn, err = net.DialIP("ip6:ipv6-icmp", nil, &net.IPAddr{IP: registrar.Addr.AsSlice()})
		return err
	}))
	defer conn.Close()
	began, buf := time.Now(), make([]byte, 1500)
	for sent, answered := 0, 0; answered < manyLeaves; {
		for ; sent < min(answered+window, manyLeaves); sent++ {
			dar := nd.DAR{Address: numbered(sent), Lifetime: 30, ROVR: nd.ROVRFrom8([8]byte(numbered(sent).AsSlice()[8:]))}
			_, err := conn.Write(dar.Append(nil))
			must(b, err)
		}
		must(b, conn.SetReadDeadline(time.Now().Add(testbed.LossTimeout)))
		n, err := conn.Read(buf)
		must(b, err)
		if dac, err := nd.ParseDAC(buf[:n]); err == nil && buf[0] == nd.TypeDAC && dac.Status == nd.StatusSuccess {
			answered++
		}
	}
	b.ReportMetric(manyLeaves/time.Since(began).Seconds(), "EDARs/s")
	b.ReportMetric(resident(b, registrar.Process.PID(), "VmRSS:")/manyLeaves, "B/leaf")
}
