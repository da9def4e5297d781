package bench

import (
	"fmt"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/closedloop"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/need"
)

func named(name string, f closedloop.Flow) closedloop.NamedFlow {
	return closedloop.NamedFlow{Name: name, Flow: f}
}

// opened closes a meter with its test.
func opened[M closedloop.Meter](tb testing.TB, open func() (M, error)) M {
	tb.Helper()
	need.Root(tb)
	m, err := open()
	labtest.Must(tb, err)
	tb.Cleanup(func() { labtest.Must(tb, m.Close()) })
	return m
}

func router(tb testing.TB, f closedloop.Flow, engine closedloop.Engine) *closedloop.Router {
	return opened(tb, func() (*closedloop.Router, error) { return f.Open(engine) })
}

// A baseline is what a row's ratio is taken to.
type baseline struct {
	unit string
	open func() (*closedloop.Loop, error)
}

var (
	bareXDP   = baseline{"x-bare", closedloop.BareXDP}
	bareAFXDP = baseline{"x-bare-afxdp", closedloop.BareAFXDP}
	linux     = baseline{"x-linux", closedloop.LinuxRH3}
)

// compare reports a meter's rate, and its ratio to each baseline. An iteration is one
// round of each.
func compare(b *testing.B, subject closedloop.Meter, baselines ...baseline) {
	race := closedloop.Race{Meters: []closedloop.Meter{subject}}
	for _, base := range baselines {
		race.Meters = append(race.Meters, opened(b, base.open))
	}
	for b.Loop() {
		labtest.Must(b, race.Lap())
	}
	b.ReportMetric(1e9/race.Rate(), "ns/op")
	b.ReportMetric(race.Rate()/1e6, "Mpps")
	for i, base := range baselines {
		b.ReportMetric(race.Ratio(i), base.unit)
	}
	b.ReportAllocs()
	b.ReportMetric(float64(race.Allocations/race.Frames), "allocs/op")
	b.ReportMetric(float64(race.Bytes/race.Frames), "B/op")
}

func eachFlow(b *testing.B, flows []closedloop.NamedFlow, run func(*testing.B, closedloop.Flow)) {
	for _, f := range flows {
		b.Run(f.Name, func(b *testing.B) { run(b, f.Flow) })
	}
}

func BenchmarkBaseline(b *testing.B) {
	b.Run("bare-xdp", func(b *testing.B) { compare(b, opened(b, bareXDP.open)) })
	b.Run("bare-push", func(b *testing.B) { compare(b, opened(b, closedloop.BarePush), bareXDP, linux) })
	b.Run("linux-rh3", func(b *testing.B) { compare(b, opened(b, linux.open), bareXDP) })
	b.Run("bare-afxdp", func(b *testing.B) { compare(b, opened(b, bareAFXDP.open), bareXDP) })
}

func BenchmarkXDP(b *testing.B) {
	eachFlow(b, closedloop.Unicast, func(b *testing.B, f closedloop.Flow) { compare(b, router(b, f, closedloop.XDP), bareXDP, linux) })
}

// BenchmarkGoLoop is the Go loop on AF_XDP sockets. On veth the kernel copies each frame
// in and out.
func BenchmarkGoLoop(b *testing.B) {
	eachFlow(b, closedloop.Unicast, func(b *testing.B, f closedloop.Flow) { compare(b, router(b, f, closedloop.GoLoop), bareAFXDP) })
}

func BenchmarkGoInMemory(b *testing.B) {
	eachFlow(b, closedloop.Unicast, func(b *testing.B, f closedloop.Flow) { compare(b, opened(b, f.InMemory), bareXDP) })
}

// BenchmarkReplication counts copies. XDP makes at most 128 of a packet.
func BenchmarkReplication(b *testing.B) {
	for _, fanOut := range []int{1, 8, 64, 1000} {
		flow := closedloop.Flow{FanOut: fanOut}
		if fanOut <= 128 {
			eachFlow(b, closedloop.InBothForms(named(fmt.Sprint("xdp/", fanOut), flow)), inXDP)
		}
		eachFlow(b, closedloop.InBothForms(named(fmt.Sprint("go/", fanOut), flow)), func(b *testing.B, f closedloop.Flow) {
			compare(b, router(b, f, closedloop.GoLoop), bareXDP)
		})
	}
}

func inXDP(b *testing.B, f closedloop.Flow) { compare(b, router(b, f, closedloop.XDP), bareXDP) }

// BenchmarkLeaves addresses them at random. Each router has about a hundred.
func BenchmarkLeaves(b *testing.B) {
	for _, flow := range []closedloop.Flow{
		{Leaves: 1 << 10, Routers: 10}, {Leaves: 1 << 14, Routers: 160}, {Leaves: 1 << 17, Routers: 1250}, closedloop.MillionLeaves,
	} {
		eachFlow(b, closedloop.InBothForms(named(fmt.Sprint("xdp/", flow.Leaves), flow)), inXDP)
		b.Run(fmt.Sprint("go-in-memory/", flow.Leaves), func(b *testing.B) { compare(b, opened(b, flow.InMemory), bareXDP) })
	}
}

// engineFor says who forwards a route: XDP has about 200 bytes of headroom.
func engineFor(f closedloop.Flow) (closedloop.Engine, string) {
	if f.Hops > 16 {
		return closedloop.Handover, "go"
	}
	return closedloop.XDP, "xdp"
}

func BenchmarkDepth(b *testing.B) {
	for _, hops := range []int{1, 2, 4, 8, 16, 32, 64} {
		engine, name := engineFor(closedloop.Flow{Hops: hops})
		eachFlow(b, closedloop.InBothForms(named(fmt.Sprint(name, "/", hops), closedloop.Flow{Hops: hops})), func(b *testing.B, f closedloop.Flow) {
			compare(b, router(b, f, engine), bareXDP)
		})
	}
}

func BenchmarkFrameSize(b *testing.B) {
	for _, size := range []int{64, 128, 512, 1500} {
		flow := closedloop.Flow{FrameLen: size}
		b.Run(fmt.Sprint("xdp/", size), func(b *testing.B) { inXDP(b, flow) })
		b.Run(fmt.Sprint("go/", size), func(b *testing.B) { compare(b, router(b, flow, closedloop.GoLoop), bareXDP) })
	}
}

// BenchmarkChurn forwards while 10,000 routes a second change. The reflector stops the
// round at the first frame whose router is not its leaf's.
func BenchmarkChurn(b *testing.B) {
	eachEngine(b, func(b *testing.B, engine closedloop.Engine) {
		churning := router(b, closedloop.Flow{}, engine)
		churning.Churn(10_000)
		compare(b, churning, rootDown("x-quiet", engine))
		b.ReportMetric(churning.ChangeRate(), "changes/s")
	})
}

func eachEngine(b *testing.B, run func(*testing.B, closedloop.Engine)) {
	b.Run("xdp", func(b *testing.B) { run(b, closedloop.XDP) })
	b.Run("go", func(b *testing.B) { run(b, closedloop.GoLoop) })
}

func rootDown(unit string, engine closedloop.Engine) baseline {
	return baseline{unit, func() (*closedloop.Loop, error) {
		r, err := closedloop.Flow{}.Open(engine)
		if err != nil {
			return nil, err
		}
		return r.Loop, nil
	}}
}

// BenchmarkTwoQueues runs two loops through the same ports, on two CPUs.
func BenchmarkTwoQueues(b *testing.B) {
	b.Run("bare-xdp", func(b *testing.B) {
		compare(b, opened(b, closedloop.BareXDPOnTwoQueues), baseline{"x-one-queue", closedloop.BareXDP})
	})
	eachEngine(b, func(b *testing.B, engine closedloop.Engine) {
		compare(b, router(b, closedloop.Flow{TwoQueues: true}, engine), rootDown("x-one-queue", engine))
	})
}

func BenchmarkTuning(b *testing.B) {
	eachFlow(b, tunedFlows, func(b *testing.B, f closedloop.Flow) {
		compare(b, router(b, f, closedloop.GoLoop), rootDown("x-default", closedloop.GoLoop))
	})
}

// A busy Worker would take the CPU from the other rounds, so BusyPoll is not among these.
var tunedFlows = []closedloop.NamedFlow{
	named("huge-pages", closedloop.Flow{Tuning: fastpath.Tuning{HugePages: true}}),
	named("always-wake", closedloop.Flow{Tuning: fastpath.Tuning{AlwaysWake: true}}),
}

// BenchmarkLatency times the laps of a single frame, which include the reflector and both
// veths.
func BenchmarkLatency(b *testing.B) {
	for _, row := range []struct {
		name string
		open func(testing.TB) *closedloop.Loop
	}{
		{"bare-xdp", func(tb testing.TB) *closedloop.Loop { return opened(tb, bareXDP.open) }},
		{"linux-rh3", func(tb testing.TB) *closedloop.Loop { return opened(tb, linux.open) }},
		{"xdp", func(tb testing.TB) *closedloop.Loop { return router(tb, closedloop.Flow{}, closedloop.XDP).Loop }},
		{"go", func(tb testing.TB) *closedloop.Loop { return router(tb, closedloop.Flow{}, closedloop.GoLoop).Loop }},
		{"go-busy-poll", func(tb testing.TB) *closedloop.Loop { return router(tb, busyPolling, closedloop.GoLoop).Loop }},
	} {
		b.Run(row.name, func(b *testing.B) {
			p50, p99, err := row.open(b).Delays(max(b.N, 1000))
			labtest.Must(b, err)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(p50), "p50-ns")
			b.ReportMetric(float64(p99), "p99-ns")
		})
	}
}

var busyPolling = closedloop.Flow{Tuning: fastpath.Tuning{BusyPoll: true}}

// TestEveryLoopRuns keeps the benchmarks working. A round checks its own frames.
func TestEveryLoopRuns(t *testing.T) {
	run := func(name string, open func(t *testing.T) closedloop.Meter) {
		t.Run(name, func(t *testing.T) {
			m := open(t)
			for range 2 {
				_, err := m.Round(2048)
				labtest.Must(t, err)
			}
		})
	}
	for _, base := range []baseline{bareXDP, bareAFXDP, linux, {"push", closedloop.BarePush}} {
		run(base.unit, func(t *testing.T) closedloop.Meter { return opened(t, base.open) })
	}
	for _, f := range append(closedloop.InBothForms(named("multicast", closedloop.Flow{FanOut: 8})), closedloop.Unicast...) {
		run("xdp/"+f.Name, func(t *testing.T) closedloop.Meter { return router(t, f.Flow, closedloop.XDP) })
		run("go/"+f.Name, func(t *testing.T) closedloop.Meter { return router(t, f.Flow, closedloop.GoLoop) })
		if f.FanOut == 0 {
			run("memory/"+f.Name, func(t *testing.T) closedloop.Meter { return opened(t, f.InMemory) })
		}
	}
	for _, f := range append(tunedFlows, named("busy-poll", busyPolling)) {
		run(f.Name, func(t *testing.T) closedloop.Meter { return router(t, f.Flow, closedloop.GoLoop) })
	}
	run("warmed", func(t *testing.T) closedloop.Meter {
		return opened(t, closedloop.Flow{Leaves: 1 << 15, Routers: 100}.InMemory)
	})
	run("deep", func(t *testing.T) closedloop.Meter { return router(t, closedloop.Flow{Hops: 64}, closedloop.Handover) })
	run("churn", func(t *testing.T) closedloop.Meter {
		r := router(t, closedloop.Flow{}, closedloop.XDP)
		r.Churn(10_000)
		return r
	})
}
