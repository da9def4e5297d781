package bench

import (
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/lab/labtest"
	"rplfwd/slowpath"
)

const (
	fewLeaves    = 10_000
	manyLeaves   = 1_000_000
	leavesOfEach = 100 // router
	fullDAO      = 23  // targets with a ROVR and a transit each, in the least MTU
)

// A batch is the leaves of some DAOs.
type batch [][]int

func (b batch) targets() (n int) {
	for _, leaves := range b {
		n += len(leaves)
	}
	return n
}

// arrivals adds n leaves, and returns them in random order, each alone.
func (r *signalledRoot) arrivals(n int) (b batch) {
	start := len(r.tids)
	r.tids = r.tids[:start+n]
	for _, i := range r.random.Perm(n) {
		b = append(b, []int{start + i})
	}
	return b
}

// draw returns about n random leaves, with perDAO of one router together.
func (r *signalledRoot) draw(n, perDAO int) (b batch) {
	routers := len(r.parents)
	for range n / perDAO {
		router, leaves := r.random.IntN(routers), r.random.Perm(len(r.tids) / routers)[:perDAO]
		for i := range leaves {
			leaves[i] = router + leaves[i]*routers
		}
		b = append(b, leaves)
	}
	return b
}

// register sends an EDAR for each leaf, and returns the root's time.
func (r *signalledRoot) register(b batch) time.Duration {
	var edars []slowpath.Message
	for _, leaf := range slices.Concat(b...) {
		edars = append(edars, r.edar(leaf))
	}
	return r.receive(edars...)
}

// advertise sends the DAOs, and returns the root's time.
func (r *signalledRoot) advertise(b batch, proxy bool) time.Duration {
	var daos []slowpath.Message
	for _, leaves := range b {
		daos = append(daos, r.dao(leaves, proxy))
	}
	return r.receive(daos...)
}

// learn has n leaves arrive one by one, each with an EDAR and a DAO, and returns the
// root's time.
func (r *signalledRoot) learn(n int) (took time.Duration) {
	const atOnce = 1000 // so that the messages take little memory
	for ; n > 0; n -= atOnce {
		b := r.arrivals(min(n, atOnce))
		took += r.register(b) + r.advertise(b, false)
	}
	return took
}

func rootOf(tb testing.TB, leaves, spare int) *signalledRoot {
	r := newSignalledRoot(tb, leaves/leavesOfEach, leaves+spare)
	r.learn(leaves)
	return r
}

// A workload is one round of DAOs. It returns the root's time, and the number of targets.
type workload func(r *signalledRoot) (time.Duration, int)

// newTargets adds a tenth of fewLeaves. With X set a target makes its registration too, as
// after the root has lost its state.
func newTargets(proxy bool) workload {
	return func(r *signalledRoot) (time.Duration, int) {
		b := r.arrivals(fewLeaves / 10)
		if !proxy {
			r.register(b)
		}
		return r.advertise(b, proxy), b.targets()
	}
}

func refreshes(perDAO int) workload {
	return func(r *signalledRoot) (time.Duration, int) {
		b := r.draw(2*fewLeaves, perDAO)
		return r.advertise(b, true), b.targets()
	}
}

var workloads = []struct {
	name  string
	round workload
}{
	{"new", newTargets(false)},
	{"new-proxied", newTargets(true)},
	{"refresh", refreshes(1)},
	{"refresh-packed", refreshes(fullDAO)},
}

func median(samples []float64) float64 {
	slices.Sort(samples)
	return samples[len(samples)/2]
}

// BenchmarkDAOTarget gives the time for a target at a million leaves, and its ratio to that
// at ten thousand. An iteration is one round of each. A root that has grown by a tenth is
// made anew.
func BenchmarkDAOTarget(b *testing.B) {
	for _, w := range workloads {
		b.Run(w.name, func(b *testing.B) {
			sizes := [2]int{fewLeaves, manyLeaves}
			var roots [2]*signalledRoot
			var times [2][]float64
			for i, size := range sizes {
				roots[i] = rootOf(b, size, size/10)
			}
			for b.Loop() {
				for i, size := range sizes {
					if len(roots[i].tids) == cap(roots[i].tids) {
						roots[i].finish()
						roots[i] = rootOf(b, size, size/10)
					}
					took, targets := w.round(roots[i])
					times[i] = append(times[i], float64(took)/float64(targets))
				}
			}
			roots[0].finish()
			roots[1].finish()
			few, many := median(times[0]), median(times[1])
			b.ReportMetric(many, "ns/op")
			b.ReportMetric(many/few, "x-10k-leaves")
		})
	}
}

// BenchmarkLearnMillion gives the root's time for an EDAR and a DAO from each leaf.
func BenchmarkLearnMillion(b *testing.B) {
	var times []float64
	for b.Loop() {
		r := newSignalledRoot(b, manyLeaves/leavesOfEach, manyLeaves)
		times = append(times, float64(r.learn(manyLeaves)))
		r.finish()
	}
	b.ReportMetric(median(times), "ns/op")
	b.ReportMetric(manyLeaves/time.Duration(median(times)).Seconds(), "leaves/s")
}

// resident returns the bytes of this process that are in memory.
func resident(tb testing.TB) int {
	text, err := os.ReadFile("/proc/self/statm")
	labtest.Must(tb, err)
	var size, pages int
	_, err = fmt.Sscan(string(text), &size, &pages)
	labtest.Must(tb, err)
	return pages * os.Getpagesize()
}

func liveHeap() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// BenchmarkMemoryMillion gives the most by which the process grows while a million leaves
// arrive and then send a million refreshes: the tables' whole block, routes, registry, and
// garbage that awaits the collector. Two of those parts are also given alone.
func BenchmarkMemoryMillion(b *testing.B) {
	const step = 1000
	var peak, heap, block int
	for b.Loop() {
		debug.FreeOSMemory()
		heapBefore, before := liveHeap(), resident(b)
		r := newSignalledRoot(b, manyLeaves/leavesOfEach, manyLeaves)
		for done := 0; done < 2*manyLeaves; done += step {
			if done < manyLeaves {
				r.learn(step)
			} else {
				r.advertise(r.draw(step, fullDAO), true)
			}
			peak = max(peak, resident(b)-before)
		}
		heap, block = liveHeap()-heapBefore, len(r.block)
		r.finish()
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(peak)/manyLeaves, "B/leaf")
	b.ReportMetric(float64(heap)/manyLeaves, "live-heap-B/leaf")
	b.ReportMetric(float64(block)/manyLeaves, "tables-B/leaf")
}

// move has the first router leave the root for a sibling, or come back, and returns the
// root's time.
func (r *signalledRoot) move() time.Duration {
	parent := noParent
	if r.parents[0] == noParent {
		parent = childrenOfEach - 1
	}
	return r.receive(r.choice(0, parent))
}

// BenchmarkParentChange moves a router that has 1,110 routers and 111,100 leaves below it.
// The ratio is to the same move in a DODAG with no leaves.
func BenchmarkParentChange(b *testing.B) {
	roots := [2]*signalledRoot{newSignalledRoot(b, manyLeaves/leavesOfEach, manyLeaves), rootOf(b, manyLeaves, 0)}
	var times [2][]float64
	for b.Loop() {
		for i, r := range roots {
			times[i] = append(times[i], float64(r.move()))
		}
	}
	for _, r := range roots {
		r.check()
		r.move()
		r.finish()
	}
	b.ReportMetric(median(times[1]), "ns/op")
	b.ReportMetric(median(times[1])/median(times[0]), "x-no-leaves")
}

// TestEveryWorkloadRuns keeps the benchmarks of signalling working.
func TestEveryWorkloadRuns(t *testing.T) {
	r := rootOf(t, fewLeaves, fewLeaves)
	defer r.finish()
	for _, w := range workloads {
		w.round(r)
		r.move()
		r.check()
	}
}
