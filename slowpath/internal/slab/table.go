package slab

import (
	"hash/maphash"
	"iter"
	"math/bits"
)

// A Table maps keys to entries. It grows by linear hashing, one bucket for each
// insertion. Ids, and so the order of a walk, depend only on the order of the
// calls, not on the hash. The zero value is ready to use.
type Table[K comparable, V any] struct {
	// Changed gets the ids of Insert and Delete. Who changes a value adds its id.
	Changed Marks

	seed    maphash.Seed
	entries Array[entry[K, V]]
	buckets Array[ID]
	last    ID // the highest id given out, and the number of buckets
	free    ID
	len     int
}

type entry[K comparable, V any] struct {
	key   K
	used  bool
	next  ID // in the bucket, or in the free list
	value V
}

// Len returns the number of entries.
func (t *Table[K, V]) Len() int { return t.len }

// Find returns the id of key, or 0.
func (t *Table[K, V]) Find(key K) ID {
	if t.len == 0 {
		return 0
	}
	id := *t.bucket(key)
	for id != 0 && t.entries.At(id).key != key {
		id = t.entries.At(id).next
	}
	return id
}

// Key returns the key of an entry.
func (t *Table[K, V]) Key(id ID) K { return t.entries.At(id).key }

// Value returns the value of an entry, valid until that is deleted.
func (t *Table[K, V]) Value(id ID) *V { return &t.entries.At(id).value }

// Insert adds a key that is not in the table.
func (t *Table[K, V]) Insert(key K, value V) ID {
	id := t.free
	if id != 0 {
		t.free = t.entries.At(id).next
	} else {
		id = t.grow()
	}
	head := t.bucket(key)
	*t.entries.At(id) = entry[K, V]{key: key, used: true, next: *head, value: value}
	*head = id
	t.len++
	t.Changed.Add(id)
	return id
}

// Delete removes an entry, and frees its id for reuse.
func (t *Table[K, V]) Delete(id ID) {
	e := t.entries.At(id)
	link := t.bucket(e.key)
	for *link != id {
		link = &t.entries.At(*link).next
	}
	*link = e.next
	*e = entry[K, V]{next: t.free}
	t.free = id
	t.len--
	t.Changed.Add(id)
}

// After yields the ids above from, in order. The table may change meanwhile.
func (t *Table[K, V]) After(from ID) iter.Seq[ID] {
	return func(yield func(ID) bool) {
		for id := from; id < t.last; {
			if id++; t.entries.At(id).used && !yield(id) {
				return
			}
		}
	}
}

func (t *Table[K, V]) bucket(key K) *ID {
	mask := ID(1)<<bits.Len32(uint32(t.last)) - 1
	i := ID(maphash.Comparable(t.seed, key)) & mask
	if i >= t.last {
		i &= mask >> 1
	}
	return t.buckets.At(i)
}

// grow returns a new id, and splits one bucket in two.
func (t *Table[K, V]) grow() ID {
	added := t.last
	t.last++
	if added == 0 {
		t.seed = maphash.MakeSeed()
		return t.last
	}
	split := t.buckets.At(added &^ (1 << (bits.Len32(uint32(added)) - 1)))
	id := *split
	*split = 0
	for id != 0 {
		e := t.entries.At(id)
		head, next := t.bucket(e.key), e.next
		e.next, *head = *head, id
		id = next
	}
	return t.last
}
