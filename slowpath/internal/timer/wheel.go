// Package timer keeps deadlines in hierarchical timing wheels. Setting, stopping
// and firing one take the same few steps however many there are. Nothing here
// reads a clock.
package timer

import (
	"math/bits"

	"rplfwd/slowpath/internal/slab"
)

const (
	slotBits = 6
	slots    = 1 << slotBits
	levels   = (64 + slotBits - 1) / slotBits
)

// A wheel orders ids by their due tick. Ticks are read as digits of base 64. An
// id's level is the highest digit in which its tick differs from now, and its
// slot is that digit. When now reaches a slot, its ids move to lower levels.
type wheel[T uint32 | uint64] struct {
	now      T
	links    slab.Array[link[T]]
	heads    [levels][slots]slab.ID
	occupied [levels]uint64
}

// A link is a place in a slot's circular list. Outside any, next is 0.
type link[T uint32 | uint64] struct {
	next, prev slab.ID
	due        T
}

func (w *wheel[T]) place(due T) (level, slot int) {
	level = (bits.Len64(uint64(due^w.now)|1) - 1) / slotBits
	return level, int(due>>(level*slotBits)) % slots
}

func (w *wheel[T]) set(id slab.ID, due T) {
	w.remove(id)
	l := w.links.At(id)
	l.due = max(due, w.now)
	level, slot := w.place(l.due)
	head := w.heads[level][slot]
	if head == 0 {
		w.heads[level][slot], l.next, l.prev = id, id, id
		w.occupied[level] |= 1 << slot
		return
	}
	first := w.links.At(head)
	l.next, l.prev = head, first.prev
	w.links.At(first.prev).next = id
	first.prev = id
}

func (w *wheel[T]) remove(id slab.ID) {
	l := w.links.At(id)
	if l.next == 0 {
		return
	}
	level, slot := w.place(l.due)
	switch {
	case l.next == id:
		w.heads[level][slot] = 0
		w.occupied[level] &^= 1 << slot
	case w.heads[level][slot] == id:
		w.heads[level][slot] = l.next
	}
	w.links.At(l.prev).next = l.next
	w.links.At(l.next).prev = l.prev
	l.next = 0
}

// next returns the first occupied slot, and the tick at which it begins.
func (w *wheel[T]) next() (level, slot int, start T, ok bool) {
	for level, occupied := range &w.occupied {
		if occupied != 0 {
			slot, shift := bits.TrailingZeros64(occupied), level*slotBits
			return level, slot, (w.now>>shift&^(slots-1) | T(slot)) << shift, true
		}
	}
	return 0, 0, 0, false
}

// pop removes and returns the earliest id that is due by now, or returns 0.
func (w *wheel[T]) pop(now T) slab.ID {
	for {
		level, slot, start, ok := w.next()
		if !ok || start > now {
			w.now = max(w.now, now)
			return 0
		}
		w.now = start
		head := w.heads[level][slot]
		if level == 0 {
			w.remove(head)
			return head
		}
		w.heads[level][slot] = 0
		w.occupied[level] &^= 1 << slot
		w.links.At(w.links.At(head).prev).next = 0
		for id := head; id != 0; {
			l := w.links.At(id)
			following := l.next
			l.next = 0
			w.set(id, l.due)
			id = following
		}
	}
}
