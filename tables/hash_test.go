package tables

import (
	"encoding/binary"
	"net/netip"
	"testing"

	"github.com/cespare/xxhash/v2"
	"pgregory.net/rapid"

	"rplfwd/internal/wire"
)

func drawKey(t *rapid.T) wire.Addr {
	return wire.Addr{Hi: rapid.Uint64().Draw(t, "hi"), Lo: rapid.Uint64().Draw(t, "lo")}
}

func TestHashIsXXH64(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		key, seed := drawKey(t), rapid.Uint64().Draw(t, "seed")
		d := xxhash.NewWithSeed(seed)
		_, _ = d.Write(binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, key.Hi), key.Lo))
		same(t, "hash", hash(key, seed), d.Sum64())
	})
}

// Hash ends up in flow labels, where anyone can read it.
func TestReaderHashIsNotTheTables(t *testing.T) {
	tables, _ := newRoot(t, Limits{})
	r, a, b := begin(tables), wire.Addr{Lo: 1}, wire.Addr{Lo: 2}
	if r.Hash(a) == hash(a, tables.seed) || r.Hash(a) == r.Hash(b) || r.Hash(a) != begin(tables).Hash(a) {
		t.Errorf("Hash gives %#x and %#x; the table's hash is %#x", r.Hash(a), r.Hash(b), hash(a, tables.seed))
	}
}

func TestPrefixKeyNamesOnePrefix(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a := drawKey(t)
		for bits := range hostBits {
			got, n := keyPrefix(prefixKey(a, uint8(bits)))
			same(t, "prefix", netip.PrefixFrom(got.Netip(), n), netip.PrefixFrom(a.Netip(), bits).Masked())
		}
	})
}

// Keys that overflow their buckets are found, and leave no trace when they go.
func TestOverflowingKeys(t *testing.T) {
	_, w := newRoot(t, Limits{Routes: 300})
	var keys []wire.Addr
	for key := (wire.Addr{}); w.put(key, spaceHost, uint32(key.Lo)+1) == nil; key.Lo++ {
		keys = append(keys, key)
	}
	if len(keys) < 600 {
		t.Fatalf("only %d keys fit", len(keys))
	}
	for i, key := range keys {
		for _, left := range keys[i:] {
			if got := w.get(left, spaceHost); got != uint32(left.Lo)+1 {
				t.Fatalf("after %d removals, key %d has %d", i, left.Lo, got)
			}
		}
		if w.remove(key, spaceHost) == 0 || w.get(key, spaceHost) != 0 {
			t.Fatalf("key %d was not removed", i)
		}
	}
	w.ReclaimAll()
	for i, b := range w.buckets {
		if b.Marks != 0 || b.Values != [bucketSlots]uint32{} {
			t.Fatalf("bucket %d is %+v", i, b)
		}
	}
}

// Plain double hashing fails this: for one seed in a hundred, some key's step is so
// small that all its probes hit the same full bucket.
func TestEverySeedReachesTheLimit(t *testing.T) {
	const routes = 1000
	for seed := range uint64(1000) {
		tables, err := New(Limits{Routes: routes}, seed*prime1)
		must(t, err)
		for i := range uint64(routes) {
			if err := tables.Writer().put(wire.Addr{Hi: 1, Lo: i}, spaceHost, 1); err != nil {
				t.Fatalf("seed %d, key %d: %v", seed, i, err)
			}
		}
	}
}

// A count that wrapped, or fell to 0 after it had lost track, would hide keys.
func TestOverflowCountSticksAtItsMost(t *testing.T) {
	var b bucket
	for range 256 {
		b.countOverflow(+1)
	}
	for range 255 {
		b.countOverflow(-1)
		if !b.hasOverflowed() {
			t.Fatal("a key that has passed the bucket is forgotten")
		}
	}
}
