package bench

import (
	"bytes"
	"runtime"
	"testing"

	"rplfwd/fastpath"
)

// roundLaps is the length of a round, some 10 to 100 ms.
const roundLaps = 200_000

// compare alternates rounds of a loop with those of the two baselines, and reports the
// best of each: what else the machine does only ever slows a round down.
func compare(b *testing.B, subject *loop) {
	bare, linux := bareXDP(b), linuxRH3(b)
	var best, bestBare, bestLinux float64
	var allocations, allocated, laps uint64
	b.ReportAllocs()
	for b.Loop() {
		bestBare, bestLinux = max(bestBare, bare.round(roundLaps)), max(bestLinux, linux.round(roundLaps/4))
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		best = max(best, subject.round(roundLaps))
		runtime.ReadMemStats(&after)
		allocations += after.Mallocs - before.Mallocs
		allocated += after.TotalAlloc - before.TotalAlloc
		laps += roundLaps
	}
	b.ReportMetric(1e9/best, "ns/op")
	b.ReportMetric(best/1e6, "Mpps")
	b.ReportMetric(best/bestBare, "x-bare")
	b.ReportMetric(best/bestLinux, "x-linux")
	b.ReportMetric(float64(allocated/laps), "B/op")
	b.ReportMetric(float64(allocations/laps), "allocs/op")
}

func BenchmarkBaseline(b *testing.B) {
	b.Run("bare-xdp", func(b *testing.B) { compare(b, bareXDP(b)) })
	b.Run("linux-rh3", func(b *testing.B) { compare(b, linuxRH3(b)) })
}

func BenchmarkXDP(b *testing.B) {
	for _, f := range allFlows() {
		b.Run(f.name, func(b *testing.B) { compare(b, f.stage(b).inXDP(b)) })
	}
}

// BenchmarkGoLoop is the Go loop on AF_XDP sockets. On veth the kernel copies each
// frame in and out.
func BenchmarkGoLoop(b *testing.B) {
	for _, f := range allFlows() {
		b.Run(f.name, func(b *testing.B) { compare(b, f.stage(b).onAFXDP(b)) })
	}
}

// BenchmarkGoInMemory is the Go loop's own cost, with that of refilling its frames.
func BenchmarkGoInMemory(b *testing.B) {
	for _, f := range allFlows() {
		b.Run(f.name, func(b *testing.B) {
			s := f.stage(b)
			forwarder, batch := s.inMemory(b, s.station), make([]fastpath.Frame, 64)
			for i := range batch {
				batch[i] = newFrame()
			}
			destination := func(n int) int { return n * 389 % destinations }
			b.ReportAllocs()
			b.ResetTimer()
			n := 0
			for ; n < b.N; n += len(batch) {
				for i := range batch {
					load(&batch[i], s.in[destination(n+i)])
				}
				forwarder.Forward(memoryDevice(s.inPort), batch)
			}
			b.StopTimer()
			for i := range batch {
				if want := s.out[destination(n-len(batch)+i)]; !bytes.Equal(batch[i].Bytes(), want) {
					b.Fatalf("a frame came out as\n%x, not\n%x", batch[i].Bytes(), want)
				}
			}
			b.ReportMetric(float64(n)/b.Elapsed().Seconds()/1e6, "Mpps")
		})
	}
}

// TestEveryLoopRuns keeps the benchmarks working. A round checks its own frames.
func TestEveryLoopRuns(t *testing.T) {
	const laps = 2 * destinations
	t.Run("bare-xdp", func(t *testing.T) { bareXDP(t).round(laps) })
	t.Run("linux-rh3", func(t *testing.T) { linuxRH3(t).round(laps) })
	for _, f := range allFlows() {
		t.Run(f.name, func(t *testing.T) {
			s := f.stage(t)
			s.inXDP(t).round(laps)
			s.onAFXDP(t).round(laps)
		})
	}
}
