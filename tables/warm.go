package tables

import (
	"sync/atomic"

	"rplfwd/internal/wire"
)

// IsLarge reports whether the hash table outgrows a core's own cache.
func (r *Reader) IsLarge() bool { return len(r.buckets)*cacheLine > 1<<20 }

// Warm brings the routes to up to 64 addresses into the cache. Each pass has no branch
// that depends on what it loads, so the processor runs its loads side by side.
func (r *Reader) Warm(addrs []wire.Addr) {
	var buckets [64]*bucket
	addrs = addrs[:min(len(addrs), len(buckets))]
	for i, addr := range addrs {
		buckets[i] = r.probe(hash(addr, r.seed), 0)
	}
	for _, b := range buckets[:len(addrs)] {
		atomic.LoadUint32(&b.Overflow)
	}
	var offsets [len(buckets)]uint32
	for i, addr := range addrs {
		if value, n := buckets[i].match(addr); n == 1 && isRoute(value) {
			offsets[i] = atomic.LoadUint32(&r.index[value&idMask])
		}
	}
	for _, offset := range offsets[:len(addrs)] {
		atomic.LoadUint32(at[uint32](r.mem, int(offset)))
		atomic.LoadUint32(at[uint32](r.mem, int(offset)+cacheLine))
	}
}

func isRoute(value uint32) bool { return value>>spaceShift-spaceHost < MaxInstances }
