// Package tables holds a node's forwarding state, in one block of memory that one
// goroutine writes and that the Go loop and the XDP program read without locks.
//
// Work is done when a route changes, not when a packet comes. A hash table maps a
// destination to an identifier, and that names a Way: the next hop and a
// ready-made tunnel header, shared by all the destinations behind one router.
//
// Every change is published by one aligned atomic store, and what it replaces is
// only retired. Retired memory is reused after Seal, a grace period, and Reclaim.
package tables

import (
	"errors"
	"fmt"
	"sync"
	"unsafe"
)

// ErrFull says that a limit has been reached. Nothing was lost to make room.
var ErrFull = errors.New("tables: full")

// Limits sizes the tables.
type Limits struct {
	Routes int // addresses and prefixes in the mesh
	Paths  int // ways down: one for each RPL node below a root, or each child

	// Neighbors bounds the neighbours in the mesh and, apart from those, the
	// uplinks' routes and neighbours together.
	Neighbors int

	// Groups bounds the multicast and anycast targets, and Members the members of them
	// all. The links among those are also bounded by Neighbors.
	Groups, Members int
}

// Memory is a block for NewIn: zeroed, and aligned to a cache line.
type Memory []byte

// maxSize is the most that the BPF verifier lets a program index.
const maxSize = 1<<29 - 1<<16

// A plan says where the parts of a block lie.
type plan struct {
	snapshots, buckets, index, arena, groups, size int
	nBuckets, nIDs, nCells, nGroupCells            int
}

func roundUp(n int) int { return (n + cacheLine - 1) &^ (cacheLine - 1) }

const snapshotSize = (int(unsafe.Sizeof(Snapshot{})) + cacheLine - 1) &^ (cacheLine - 1)

func (l Limits) plan() (plan, error) {
	if min(l.Routes, l.Paths, l.Neighbors, l.Groups, l.Members) < 0 || max(l.Routes, l.Paths, l.Neighbors, l.Groups, l.Members) > maxSize/cacheLine {
		return plan{}, fmt.Errorf("tables: limits %+v are out of range", l)
	}
	var p plan
	listeners := min(l.Members, l.Neighbors)
	// The hash table stays at most half full. Senders are counted with the
	// neighbours and paths that they come from.
	p.nBuckets = 2*(l.Routes+l.Paths+3*l.Neighbors+l.Groups+2*listeners)/bucketSlots + 2*maxProbes
	// Everything may be replaced once between two calls of Reclaim.
	p.nIDs = 2*(l.Paths+2*l.Neighbors+l.Groups+listeners) + reservedIDs + maxProbes
	// A path of eight EUI-64 hops takes three cells. A small table also has room
	// for the longest headers throughout.
	p.nCells = max(8*l.Paths, 2*maxWayCells*min(l.Paths, 1024)) + 4*l.Neighbors + 2*listeners + 16*reservedIDs
	// That is 16 slots for a member, which anycast takes if it can. Multicast needs 4.
	p.nGroupCells = 2*cellsForSlots(minAnycastSlots)*l.Groups + l.Members

	p.snapshots = int(unsafe.Sizeof(directory{}))
	p.buckets = p.snapshots + maxSnapshots*snapshotSize
	p.index = p.buckets + p.nBuckets*cacheLine
	p.arena = roundUp(p.index + 4*p.nIDs)
	p.groups = p.arena + p.nCells*cacheLine
	// With this slack the verifier sees that any part is in bounds, by where it starts.
	p.size = p.groups + p.nGroupCells*cacheLine + snapshotSize
	if p.size > maxSize {
		return plan{}, fmt.Errorf("tables: limits %+v need %d MiB; the most is %d", l, p.size>>20, maxSize>>20)
	}
	return p, nil
}

// Size returns the number of bytes that NewIn needs.
func (l Limits) Size() (int, error) {
	p, err := l.plan()
	return p.size, err
}

// Tables is the forwarding state of one node.
type Tables struct {
	shared
	writer Writer

	mu      sync.Mutex
	readers []*Reader
}

// shared gives types to the parts of the block.
type shared struct {
	mem       Memory
	directory *directory
	buckets   []bucket
	index     []uint32 // offsets of ways, by identifier
	seed      uint64
}

func at[T directory | Snapshot | bucket | uint32 | Way | Group](mem Memory, offset int) *T {
	return (*T)(unsafe.Pointer(&mem[offset]))
}

// New returns empty tables in ordinary memory. The seed should be random, so
// that nobody can choose addresses that collide.
func New(limits Limits, seed uint64) (*Tables, error) {
	size, err := limits.Size()
	if err != nil {
		return nil, err
	}
	mem := make(Memory, size+cacheLine)
	return NewIn(mem[-uintptr(unsafe.Pointer(&mem[0]))%cacheLine:], limits, seed)
}

// NewIn is New for memory that is shared with the kernel.
func NewIn(mem Memory, limits Limits, seed uint64) (*Tables, error) {
	p, err := limits.plan()
	if err != nil {
		return nil, err
	}
	if len(mem) < p.size || uintptr(unsafe.Pointer(&mem[0]))%cacheLine != 0 {
		return nil, fmt.Errorf("tables: need %d aligned bytes, got %d", p.size, len(mem))
	}
	t := &Tables{shared: shared{
		mem:       mem,
		directory: at[directory](mem, 0),
		buckets:   unsafe.Slice(at[bucket](mem, p.buckets), p.nBuckets),
		index:     unsafe.Slice(at[uint32](mem, p.index), p.nIDs),
		seed:      seed,
	}}
	*t.directory = directory{Buckets: uint32(p.buckets), Index: uint32(p.index), NBuckets: uint32(p.nBuckets), Seed: seed}
	t.writer.init(&t.shared, limits, p)
	return t, nil
}

// Writer returns the one Writer.
func (t *Tables) Writer() *Writer { return &t.writer }
