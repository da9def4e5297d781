// Package slab holds large tables in little memory. Entries have small ids, are
// never moved, and need no pointers, and no operation does work in proportion to
// a table's size.
package slab

const pageLen = 256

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
	for int(id/pageLen) >= len(a.pages) {
		a.pages = append(a.pages, make([]T, pageLen))
	}
	return &a.pages[id/pageLen][id%pageLen]
}
