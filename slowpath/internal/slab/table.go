package slab

import (
	"hash/maphash"
	"iter"
)

// A Table maps keys to entries, for about 9 bytes each beside their own. Ids, and so the
// order of a walk, depend only on the order of the calls, not on the hash. The zero value
// is ready to use.
type Table[K comparable, V any] struct {
	// Changed gets the ids of Insert and Delete. Who changes a value adds its id.
	Changed Marks

	seed    maphash.Seed
	index   index
	entries Array[entry[K, V]]
	ids     pool
	used    bitmap
}

type entry[K comparable, V any] struct {
	key   K
	value V
}

// Len returns the number of entries.
func (t *Table[K, V]) Len() int { return t.ids.inUse() }

func (t *Table[K, V]) hash(key K) uint64 { return maphash.Comparable(t.seed, key) }

// Find returns the id of key, or 0.
func (t *Table[K, V]) Find(key K) ID {
	if t.Len() == 0 {
		return 0
	}
	for id := range t.index.candidates(t.hash(key)) {
		if t.entries.At(id).key == key {
			return id
		}
	}
	return 0
}

// Has reports whether an id names an entry.
func (t *Table[K, V]) Has(id ID) bool { return t.used.has(id) }

// Key returns the key of an entry.
func (t *Table[K, V]) Key(id ID) K { return t.entries.At(id).key }

// Value returns the value of an entry, valid until that is deleted.
func (t *Table[K, V]) Value(id ID) *V { return &t.entries.At(id).value }

// Touch marks the entry of a key, if there is one.
func (t *Table[K, V]) Touch(key K) { t.Changed.Add(t.Find(key)) }

// Insert adds a key that is not in the table.
func (t *Table[K, V]) Insert(key K, value V) ID {
	if t.ids.last == 0 {
		t.seed = maphash.MakeSeed()
	}
	id := t.ids.take()
	*t.entries.At(id) = entry[K, V]{key, value}
	t.used.add(id)
	t.Changed.Add(id)
	if t.index.add(t.hash(key), id); !t.index.hasRoom(t.Len()) {
		t.grow()
	}
	return id
}

func (t *Table[K, V]) grow() {
	moving := t.index.split(make([]ID, 0, 2*bucketSlots))
	var p Prefetcher
	for _, id := range moving {
		t.entries.Prefetch(&p, id)
	}
	p.Load()
	for _, id := range moving {
		t.index.add(t.hash(t.Key(id)), id)
	}
}

// Delete removes an entry, and frees its id for reuse.
func (t *Table[K, V]) Delete(id ID) {
	t.index.remove(t.hash(t.Key(id)), id)
	*t.entries.At(id) = entry[K, V]{}
	t.used.remove(id)
	t.Changed.Add(id)
	t.ids.put(id)
}

// After yields the ids above from, in order. The table may change meanwhile.
func (t *Table[K, V]) After(from ID) iter.Seq[ID] {
	return func(yield func(ID) bool) {
		for id := from; id < t.ids.last; {
			if id++; t.Has(id) && !yield(id) {
				return
			}
		}
	}
}
