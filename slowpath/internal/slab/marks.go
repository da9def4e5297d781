package slab

import "math/bits"

// Marks is the set of a Table's ids whose entries have changed since they were saved.
// The zero value is empty.
type Marks struct {
	words []uint64
	count int
	next  int // the word where Take goes on, so that every id has its turn
	last  ID
}

// Add marks an id. It ignores 0.
func (m *Marks) Add(id ID) {
	for int(id/64) >= len(m.words) {
		m.words = append(m.words, 0)
	}
	if word, bit := &m.words[id/64], uint64(1)<<(id%64); id != 0 && *word&bit == 0 {
		*word |= bit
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

// Has reports whether an id names an entry.
func (t *Table[K, V]) Has(id ID) bool { return id <= t.last && t.entries.At(id).used }

// Touch marks the entry of a key, if there is one.
func (t *Table[K, V]) Touch(key K) { t.Changed.Add(t.Find(key)) }
