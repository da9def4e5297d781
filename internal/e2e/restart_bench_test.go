package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/need"
	"rplfwd/internal/state"
	"rplfwd/internal/testbed"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

const manyRouters, manyLeaves = 10_000, 1_000_000

// A bigRoot is a slow path that has learned many leaves, as a state.Source.
type bigRoot struct{ *slowpath.Engine }

func (bigRoot) Send(slowpath.Packet)   {}
func (bigRoot) Notify(slowpath.Notice) {}

func (bigRoot) Changes(*state.Batch) (time.Duration, bool, error) { return 0, false, nil }

func (r bigRoot) All(b *state.Batch, from uint64) (time.Duration, uint64, error) {
	b.Add(0, 0, []byte("root\nmesh")) // the daemon's record of its role and ports
	return 0, uint64(r.SaveAll(b, slowpath.Cursor(from), 512)), nil
}

// numbered scatters addresses, so that no hop compresses to less than 8 bytes.
func numbered(n int) netip.Addr {
	return wire.Addr{Hi: wire.AddrFrom(testbed.RootAddr).Hi, Lo: uint64(n+1) * 0x9e3779b97f4a7c15}.Netip()
}

// numberedDAO returns the DAO for router or leaf n. Each router has ten others below it.
func numberedDAO(n int) []byte {
	target, from := rpl.Target{Prefix: netip.PrefixFrom(numbered(n), 128)}, numbered(n%manyRouters)
	transit := rpl.Transit{PathLifetime: 120, Parent: numbered(n/10 - 1)}
	if n >= manyRouters {
		target.ROVR, _ = nd.ROVRFromSlice(numbered(n).AsSlice()[8:])
		target.Proxy, transit.External, transit.Parent = true, true, from
	} else if n < 10 {
		transit.Parent = testbed.RootAddr
	}
	dao := rpl.DAO{Groups: []rpl.Group{{Targets: []rpl.Target{target}, Transits: []rpl.Transit{transit}}}}
	return wire.ICMPPacket(from, testbed.RootAddr, 60, dao.Append(nil))
}

// saveManyLeaves gives a root a state file.
func saveManyLeaves(b *testing.B, root *node) {
	must(b, root.WriteConfig())
	cfg, err := config.Load(root.ConfigPath())
	must(b, err)
	link := tables.Link{Addr: wire.LinkAddrFrom6([6]byte{2, 5: 1})}
	cfg.Signalling.Ports = []tables.Port{{Ifindex: 1, Addr: link.Addr, MTU: 1500}}
	t, err := tables.New(cfg.TableLimits(), 1)
	must(b, err)
	var r bigRoot
	r.Engine, err = slowpath.New(0, cfg.Signalling, t.Writer(), r)
	must(b, err)
	for n := range manyRouters + manyLeaves {
		r.Receive(slowpath.Message{Packet: numberedDAO(n), From: link})
		t.Writer().ReclaimAll()
	}
	store, err := state.Open(root.StateDir())
	must(b, err)
	defer store.Close()
	must(b, store.Finish(r, true))
}

// resident returns the bytes of a line of /proc/PID/status. They include the tables.
func resident(b *testing.B, pid int, line string) (bytes float64) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	must(b, err)
	_, rest, _ := strings.Cut(string(status), line)
	_, err = fmt.Sscan(rest, &bytes)
	must(b, err)
	return bytes * 1024
}

// cableBigRoot returns a root with room for a million leaves, and the other end of its cable.
func cableBigRoot(b *testing.B) (root, peer *node) {
	need.Root(b)
	program, err := build()
	must(b, err)
	net, err := testbed.New(program)
	must(b, err)
	b.Cleanup(func() { net.Close() })
	pins := mountAt(b, net.PinsDir(), "bpf", "")
	b.Cleanup(func() { pins.Close() })
	root, err = net.Add("root", testbed.Root)
	must(b, err)
	peer, err = net.Add("peer", testbed.Outside)
	must(b, err)
	must(b, testbed.Cable(root.Port("mesh"), peer.Port("eth0")))
	root.Tables = fmt.Sprintf("[limits]\nroutes = %d", manyRouters+manyLeaves)
	return root, peer
}

// BenchmarkLearnByWire gives the memory of a real root that has had a DAO for each of a
// million leaves.
func BenchmarkLearnByWire(b *testing.B) {
	const window = 250 // DAOs under way, so that no queue overflows
	for b.Loop() {
		root, peer := cableBigRoot(b)
		ctx, cancel := context.WithTimeout(b.Context(), 10*time.Minute)
		b.Cleanup(cancel)
		must(b, root.Launch())
		must(b, root.AwaitReady(ctx))
		tap, err := peer.Tap("eth0")
		must(b, err)
		ethernet := slices.Concat(root.Ports[0].MAC, peer.Ports[0].MAC, []byte{0x86, 0xdd})
		for sent := 0; sent < manyRouters+manyLeaves; {
			for range window {
				must(b, tap.Send(slices.Concat(ethernet, numberedDAO(sent))))
				sent++
			}
			for routeCount(ctx, b, root) < sent {
				time.Sleep(time.Millisecond)
			}
		}
		b.ReportMetric(resident(b, root.Process.PID(), "VmRSS:")/manyLeaves, "B/leaf")
		b.ReportMetric(resident(b, root.Process.PID(), "VmHWM:")/manyLeaves, "peak-B/leaf")
		must(b, root.Process.Kill())
	}
	b.ReportMetric(0, "ns/op")
}

func routeCount(ctx context.Context, b *testing.B, root *node) int {
	status, err := control.Show(ctx, root.Control, control.TopicStatus)
	must(b, err)
	tables := status[0].Tables
	return tables[slices.IndexFunc(tables, func(u control.Usage) bool { return u.Name == "routes" })].Used
}

// BenchmarkRestart kills a real root that has a million leaves, and starts the next. Its
// peak includes the old program's tables, which the first start has not got.
func BenchmarkRestart(b *testing.B) {
	root, _ := cableBigRoot(b)
	saveManyLeaves(b, root)

	ctx, cancel := context.WithTimeout(b.Context(), 10*time.Minute)
	defer cancel()
	restart := func() (peak float64) {
		old, err := os.Stat(stateFile(root))
		must(b, err)
		began := time.Now()
		must(b, root.Launch())
		must(b, testbed.Await(ctx, root, "running", control.TopicStatus, func([]control.Status) bool { return true }))
		b.ReportMetric(time.Since(began).Seconds(), "s-to-take-over")
		began = time.Now()
		must(b, lab.WaitFor(ctx, func() bool {
			now, err := os.Stat(stateFile(root))
			return err == nil && !os.SameFile(now, old)
		}))
		b.ReportMetric(time.Since(began).Seconds(), "s-to-save-all")
		b.ReportMetric(float64(old.Size())/manyLeaves, "file-B/leaf")
		b.ReportMetric(resident(b, root.Process.PID(), "VmRSS:")/manyLeaves, "B/leaf")
		peak = resident(b, root.Process.PID(), "VmHWM:") / manyLeaves
		if log := root.Process.Output(); !strings.Contains(log, fmt.Sprintf("entries=%d dropped=0", manyRouters+2*manyLeaves+10)) || strings.Contains(log, "grace") {
			b.Fatalf("not every route, registration and neighbour came from the file:\n%s", log)
		}
		must(b, root.Process.Kill())
		return peak
	}
	alone := restart()
	for b.Loop() {
		b.ReportMetric(restart(), "peak-B/leaf")
	}
	b.ReportMetric(alone, "first-peak-B/leaf")
}
