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
	buckets Array[bucket]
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

// A bucket has a filter with a bit set for each of its keys, so that a search for a new
// key seldom reads an entry. A deleted key's bit stays until the bucket is empty or splits.
type bucket struct {
	head   ID
	filter uint32
}

// Len returns the number of entries.
func (t *Table[K, V]) Len() int { return t.len }

// Find returns the id of key, or 0.
func (t *Table[K, V]) Find(key K) ID {
	if t.len == 0 {
		return 0
	}
	b, bit := t.bucket(key)
	if b.filter&bit == 0 {
		return 0
	}
	id := b.head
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
	b, bit := t.bucket(key)
	*t.entries.At(id) = entry[K, V]{key: key, used: true, next: b.head, value: value}
	b.head, b.filter = id, b.filter|bit
	t.len++
	t.Changed.Add(id)
	return id
}

// Delete removes an entry, and frees its id for reuse.
func (t *Table[K, V]) Delete(id ID) {
	e := t.entries.At(id)
	b, _ := t.bucket(e.key)
	link := &b.head
	for *link != id {
		link = &t.entries.At(*link).next
	}
	if *link = e.next; b.head == 0 {
		b.filter = 0
	}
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

func (t *Table[K, V]) bucket(key K) (b *bucket, filterBit uint32) {
	hash := maphash.Comparable(t.seed, key)
	mask := ID(1)<<bits.Len32(uint32(t.last)) - 1
	i := ID(hash) & mask
	if i >= t.last {
		i &= mask >> 1
	}
	return t.buckets.At(i), 1 << (hash >> 32 % 32)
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
	id := split.head
	*split = bucket{}
	for id != 0 {
		e := t.entries.At(id)
		b, bit := t.bucket(e.key)
		next := e.next
		e.next, b.head, b.filter = b.head, id, b.filter|bit
		id = next
	}
	return t.last
}
