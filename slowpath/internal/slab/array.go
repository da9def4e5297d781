// Package slab holds large tables in little memory. Entries have small ids, are
// never moved, and need no pointers, and no operation does work in proportion to
// a table's size.
package slab

import "math/bits"

// Pages double in length, so that a small Array takes little memory and a large one's
// list of pages stays in the cache.
const (
	minPageLen = 16
	doublings  = 8
	maxPageLen = minPageLen << doublings
)

// An ID names an entry. Zero is none.
type ID uint32

// An Array grows a page at a time. The zero value is ready to use.
type Array[T any] struct {
	// A pointer to an array would be checked for nil by reading the page's first byte,
	// which in a large table is a second cache miss.
	pages [][]T
}

// At returns the element id, which is zero until it is first written.
func (a *Array[T]) At(id ID) *T {
	n := bits.Len32(uint32(min(id, maxPageLen-1)/minPageLen)) + int(id/maxPageLen)
	for n >= len(a.pages) {
		// Up to maxPageLen, a page is as long as all before it together.
		a.pages = append(a.pages, make([]T, minPageLen<<min(max(len(a.pages)-1, 0), doublings)))
	}
	page := a.pages[n]
	return &page[int(id)&(len(page)-1)]
}

// A pool gives out ids, and first those that it got back last.
type pool struct {
	last  ID // the highest so far
	free  Array[ID]
	nFree ID
}

func (p *pool) take() ID {
	if p.nFree == 0 {
		p.last++
		return p.last
	}
	p.nFree--
	return *p.free.At(p.nFree)
}

func (p *pool) put(id ID) {
	*p.free.At(p.nFree) = id
	p.nFree++
}

func (p *pool) inUse() int { return int(p.last - p.nFree) }
