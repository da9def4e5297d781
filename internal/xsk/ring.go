package xsk

import (
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// entry is what a ring holds: descriptors on the receive and transmit rings,
// UMEM offsets on the fill and completion rings.
type entry interface{ unix.XDPDesc | uint64 }

// A ring is our end of a single-producer, single-consumer queue that is shared
// with the kernel. Its indexes run freely and wrap at 2^32.
//
// The kernel's index is loaded before the entries that it covers are read, and
// ours is stored after they are read or written. Go's atomics give those the
// acquire and release order that arm64 needs.
type ring[E entry] struct {
	entries            []E
	producer, consumer *atomic.Uint32
	flags              *atomic.Uint32
	next               uint32 // our index, ahead of the shared one within a batch
	mapping            []byte
}

// mmap maps the ring that the socket has at the given page offset.
func (r *ring[E]) mmap(fd int, page int64, layout unix.XDPRingOffset, size int) (err error) {
	var e E
	length := int(layout.Desc) + size*int(unsafe.Sizeof(e))
	r.mapping, err = unix.Mmap(fd, page, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_POPULATE)
	if err != nil {
		return err
	}
	word := func(offset uint64) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&r.mapping[offset])) }
	r.producer, r.consumer, r.flags = word(layout.Producer), word(layout.Consumer), word(layout.Flags)
	r.entries = unsafe.Slice((*E)(unsafe.Pointer(&r.mapping[layout.Desc])), size)
	return nil
}

func (r *ring[E]) munmap() error {
	mapping := r.mapping
	*r = ring[E]{}
	if mapping == nil {
		return nil
	}
	return unix.Munmap(mapping)
}

// advance returns the next entry to read or write, and steps past it. A
// producer need not check for room: a Socket never has more frames out in one
// direction than a ring holds.
func (r *ring[E]) advance() *E {
	e := &r.entries[r.next&uint32(len(r.entries)-1)]
	r.next++
	return e
}

// ready returns how many entries the kernel has for us to read.
func (r *ring[E]) ready() int { return int(r.producer.Load() - r.next) }

// release hands the entries that we have read back to the kernel.
func (r *ring[E]) release() { r.consumer.Store(r.next) }

// publish shows the kernel the entries that we have written.
func (r *ring[E]) publish() { r.producer.Store(r.next) }

// unread returns how many of the entries that we wrote the kernel has not read.
func (r *ring[E]) unread() int { return int(r.next - r.consumer.Load()) }

// needsWakeup reports whether the kernel waits for a system call to read on.
func (r *ring[E]) needsWakeup() bool { return r.flags.Load()&unix.XDP_RING_NEED_WAKEUP != 0 }
