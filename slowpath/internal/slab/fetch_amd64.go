package slab

// fetch asks for some cache lines. Unlike a load, it does not wait for them.
//
//go:noescape
func fetch(lines []*byte)
