package tables

import (
	"sync/atomic"

	"rplfwd/internal/wire"
)

// A Writer changes the tables. One goroutine owns it. A change is visible to
// every batch of lookups that begins after the call, and a call that fails
// changes nothing, unless it says otherwise.
//
// The exception is a burst of more than 31 changes to the Snapshot, such as a new
// length of prefix: the rest of those become visible at the next Reclaim.
type Writer struct {
	*shared
	limits Limits

	draft         Snapshot // the next to publish
	snapshotsAt   int
	busySnapshots uint32 // a bit for each that is current or retired

	arena   arena
	freeIDs []uint32
	nextID  uint32

	instances  [MaxInstances]Instance
	paths      []pathState // by identifier
	stalePaths []PathID    // those whose header found no room
	senders    map[wire.Addr]senderUses
	uplink     uplinkState
	groups     groupsState

	usage       Usage
	foreign     int
	leaves      int32 // neighbours and members
	meshLengths lengthUses

	epoch    Epoch
	retiring retired
	sealed   []retired
}

// Usage counts what Limits bounds.
type Usage struct {
	Routes, Paths, Neighbors int
	Groups, Members          int
	Uplink                   int // routes and neighbours
}

// An Epoch stands for all that was retired before a call of Seal.
type Epoch uint64

// retired is memory that readers may still be using.
type retired struct {
	epoch     Epoch
	slots     []*uint32
	ids       []uint32
	runs      []run
	groupRuns []run
	snapshots uint32
}

func (w *Writer) init(s *shared, limits Limits, p plan) {
	*w = Writer{
		shared:      s,
		limits:      limits,
		snapshotsAt: p.snapshots,
		arena:       newArena(p.arena, p.nCells),
		groups:      newGroupsState(newArena(p.groups, p.nGroupCells)),
		nextID:      reservedIDs,
		senders:     map[wire.Addr]senderUses{},
	}
	w.publish()
}

// Seal closes an epoch, and reports whether any memory waits for Reclaim.
func (w *Writer) Seal() (epoch Epoch, pending bool) {
	if r := &w.retiring; len(r.slots)+len(r.ids)+len(r.runs)+len(r.groupRuns) > 0 || r.snapshots != 0 {
		w.epoch++
		r.epoch = w.epoch
		w.sealed = append(w.sealed, *r)
		*r = retired{}
	}
	return w.epoch, len(w.sealed) > 0
}

// Reclaim reuses what was retired up to an epoch. Since that epoch's Seal, every
// reader must have been seen outside a lookup: the Go loops by WaitForReaders,
// the XDP program by a grace period of the kernel.
func (w *Writer) Reclaim(epoch Epoch) {
	for len(w.sealed) > 0 && w.sealed[0].epoch <= epoch {
		r := &w.sealed[0]
		for _, value := range r.slots {
			atomic.StoreUint32(value, spaceFree)
		}
		for _, id := range r.ids {
			atomic.StoreUint32(&w.index[id], 0)
		}
		w.freeIDs = append(w.freeIDs, r.ids...)
		for _, cells := range r.runs {
			w.arena.flip(cells)
		}
		for _, cells := range r.groupRuns {
			w.groups.arena.flip(cells)
		}
		w.busySnapshots &^= r.snapshots
		*r, w.sealed = retired{}, w.sealed[1:]
	}
	if at[Snapshot](w.mem, int(w.directory.Snapshot)).Cloning == cloningPrepared && epoch >= w.groups.preparedIn {
		w.draft.Cloning = w.wantedCloning()
	}
	w.publish()
	w.retryPaths()
}

// ReclaimAll is Seal and Reclaim, for tables whose readers all run on the
// writer's goroutine.
func (w *Writer) ReclaimAll() {
	for epoch, pending := w.Seal(); pending; epoch, pending = w.Seal() {
		w.Reclaim(epoch)
	}
}
