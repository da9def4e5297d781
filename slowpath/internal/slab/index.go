package slab

import (
	"iter"
	"math/bits"
)

const (
	bucketSlots = 12
	// bucketLoad is the most ids for each bucket, on average. One that has yet to split
	// holds up to twice as many.
	bucketLoad = 8
)

// An index finds ids by their hashes, mostly in one cache line. It grows by linear
// hashing: each call of split adds one bucket.
type index struct {
	buckets Array[bucket]
	splits  ID // one less than there are buckets

	overflows   Array[bucket]
	overflowIDs pool
}

// A bucket is one cache line. Its tags spare a search nearly all entries but the right one.
type bucket struct {
	tags     [bucketSlots]uint8 // 0 in a free slot
	ids      [bucketSlots]ID
	overflow ID
}

func tagOf(hash uint64) uint8 { return max(uint8(hash>>56), 1) }

// home returns the number of a hash's bucket.
func (x *index) home(hash uint64) ID {
	mask := ID(1)<<bits.Len32(uint32(x.splits)) - 1
	if ID(hash)&mask > x.splits {
		mask >>= 1
	}
	return ID(hash) & mask
}

func (x *index) after(b *bucket) *bucket {
	if b.overflow == 0 {
		return nil
	}
	return x.overflows.At(b.overflow)
}

// candidates yields the ids that have a hash, and seldom another.
func (x *index) candidates(hash uint64) iter.Seq[ID] {
	return func(yield func(ID) bool) {
		want := tagOf(hash)
		for b := x.buckets.At(x.home(hash)); b != nil; b = x.after(b) {
			for slot, tag := range &b.tags {
				if tag == want && !yield(b.ids[slot]) {
					return
				}
			}
		}
	}
}

func (x *index) add(hash uint64, id ID) {
	for b := x.buckets.At(x.home(hash)); ; b = x.after(b) {
		for slot, tag := range &b.tags {
			if tag == 0 {
				b.tags[slot], b.ids[slot] = tagOf(hash), id
				return
			}
		}
		if b.overflow == 0 {
			b.overflow = x.overflowIDs.take()
		}
	}
}

// remove takes an id out, and frees an overflow that this leaves empty.
func (x *index) remove(hash uint64, id ID) {
	var before *bucket
	for b := x.buckets.At(x.home(hash)); ; before, b = b, x.after(b) {
		for slot := range bucketSlots {
			if b.ids[slot] != id {
				continue
			}
			if b.tags[slot], b.ids[slot] = 0, 0; before != nil && b.tags == [bucketSlots]uint8{} {
				x.overflowIDs.put(before.overflow)
				before.overflow, b.overflow = b.overflow, 0
			}
			return
		}
	}
}

// hasRoom reports whether there are buckets enough for n ids.
func (x *index) hasRoom(n int) bool { return n <= int(x.splits+1)*bucketLoad }

// split adds a bucket, and empties the one whose hashes that shares. It appends the ids
// that were there, for the caller to add again.
func (x *index) split(ids []ID) []ID {
	x.splits++
	b := x.buckets.At(x.splits &^ (1 << (bits.Len32(uint32(x.splits)) - 1)))
	for b != nil {
		for _, id := range &b.ids {
			if id != 0 {
				ids = append(ids, id)
			}
		}
		next := x.after(b)
		if next != nil {
			x.overflowIDs.put(b.overflow)
		}
		*b, b = bucket{}, next
	}
	return ids
}
