//go:build !amd64

package slab

import "runtime"

// fetch reads some cache lines. No load depends on another, so they run side by side.
func fetch(lines []*byte) {
	var sum byte
	for _, line := range lines {
		sum += *line
	}
	runtime.KeepAlive(sum)
}
