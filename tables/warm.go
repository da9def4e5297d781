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
	var hashes [64]uint64
	addrs = addrs[:min(len(addrs), len(hashes))]
	for i, addr := range addrs {
		hashes[i] = hash(addr, r.seed)
	}
	for _, h := range hashes[:len(addrs)] {
		atomic.LoadUint32(&r.probe(h, 0).Marks)
	}
	var offsets [len(hashes)]uint32
	for i, h := range hashes[:len(addrs)] {
		b := r.probe(h, 0)
		slot := min(taggedSlot(atomic.LoadUint32(&b.Marks), h), bucketSlots-1)
		if value := atomic.LoadUint32(&b.Values[slot]); isRoute(value) {
			offsets[i] = atomic.LoadUint32(&r.index[value&idMask])
		}
	}
	for _, offset := range offsets[:len(addrs)] {
		atomic.LoadUint32(at[uint32](r.mem, int(offset)))
		atomic.LoadUint32(at[uint32](r.mem, int(offset)+cacheLine))
	}
}

func isRoute(value uint32) bool { return value>>spaceShift-spaceHost < MaxInstances }
