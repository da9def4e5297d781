package slab

import "math/bits"

// A bitmap is a set of ids.
type bitmap []uint64

func (b bitmap) has(id ID) bool { return int(id/64) < len(b) && b[id/64]&(1<<(id%64)) != 0 }

func (b *bitmap) add(id ID) {
	for int(id/64) >= len(*b) {
		*b = append(*b, 0)
	}
	(*b)[id/64] |= 1 << (id % 64)
}

func (b bitmap) remove(id ID) { b[id/64] &^= 1 << (id % 64) }

// Marks is the set of a Table's ids whose entries have changed since they were saved.
// The zero value is empty.
type Marks struct {
	words bitmap
	count int
	next  int // the word where Take goes on, so that every id has its turn
	last  ID
}

// Add marks an id. It ignores 0.
func (m *Marks) Add(id ID) {
	if id != 0 && !m.words.has(id) {
		m.words.add(id)
		m.count++
		m.last = max(m.last, id)
	}
}

// Take removes an id and returns it, or 0 if there is none.
func (m *Marks) Take() ID {
	if m.count == 0 {
		return 0
	}
	for m.words[m.next] == 0 {
		m.next = (m.next + 1) % len(m.words)
	}
	word := &m.words[m.next]
	id := ID(m.next*64 + bits.TrailingZeros64(*word))
	if *word &= *word - 1; *word == 0 {
		m.next = (m.next + 1) % len(m.words)
	}
	m.count--
	return id
}

// Len returns the number of ids that are marked.
func (m *Marks) Len() int { return m.count }

// Last returns the highest id that was ever marked.
func (m *Marks) Last() ID { return m.last }

// Clear unmarks all.
func (m *Marks) Clear() {
	clear(m.words)
	m.count = 0
}
