package slab

import "unsafe"

const (
	cacheLine = 64
	maxLines  = 32 // more than a core has misses under way
)

// A Prefetcher has the cache misses of several searches overlap. A search misses twice, at
// its bucket and at its entry. So name every search to the Prefetcher and call Load, and
// then do both again. The zero value is ready to use.
type Prefetcher struct {
	hasBuckets bool
	lines      [maxLines]*byte
	n          int
}

// Load asks for what has been named, all at once.
func (p *Prefetcher) Load() {
	p.flush()
	p.hasBuckets = !p.hasBuckets
}

func (p *Prefetcher) flush() {
	fetch(p.lines[:p.n])
	p.n = 0
}

// name has the next Load ask for each cache line of *v.
func name[T any](p *Prefetcher, v *T) {
	first := unsafe.Pointer(v)
	for at := uintptr(0); at < unsafe.Sizeof(*v); at += cacheLine - (uintptr(first)+at)%cacheLine {
		p.lines[p.n] = (*byte)(unsafe.Add(first, at))
		if p.n++; p.n == maxLines {
			p.flush()
		}
	}
}

// Prefetch names an element.
func (a *Array[T]) Prefetch(p *Prefetcher, id ID) { name(p, a.At(id)) }

// Prefetch names a search for key. The second time, it returns the id that key most likely
// has, or 0.
func (t *Table[K, V]) Prefetch(p *Prefetcher, key K) ID {
	if t.Len() == 0 {
		return 0
	}
	hash := t.hash(key)
	if !p.hasBuckets {
		t.index.buckets.Prefetch(p, t.index.home(hash))
		return 0
	}
	for id := range t.index.candidates(hash) {
		t.entries.Prefetch(p, id)
		name(p, &t.Changed.words[id/64])
		return id
	}
	return 0
}
