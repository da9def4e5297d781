package tables

import (
	"sync/atomic"
	"unsafe"

	"rplfwd/internal/wire"
)

const (
	waySize     = int(unsafe.Sizeof(Way{}))
	maxWayCells = (waySize + wire.MaxRoutedLen + cacheLine - 1) / cacheLine
)

// An arena hands out runs of cache lines, next fit.
type arena struct {
	offset int // of the first cell in the block
	cells  int
	used   []uint64
	next   int
}

func newArena(offset, cells int) arena {
	return arena{offset: offset, cells: cells, used: make([]uint64, (cells+63)/64)}
}

// A run is some consecutive cells.
type run struct{ first, n int }

func (a *arena) alloc(n int) (run, bool) {
	if n > a.cells {
		return run{}, false
	}
	free := 0
	for cell, left := a.next, a.cells+n; left > 0; cell, left = cell+1, left-1 {
		if cell >= a.cells {
			cell, free = 0, 0
		}
		switch word := a.used[cell/64]; {
		case word == ^uint64(0):
			left -= 63 - cell%64
			cell, free = cell|63, 0
		case word>>(cell%64)&1 != 0:
			free = 0
		default:
			if free++; free == n {
				r := run{cell + 1 - n, n}
				a.flip(r)
				a.next = cell + 1
				return r, true
			}
		}
	}
	return run{}, false
}

// flip marks a free run as used, or a used one as free.
func (a *arena) flip(r run) {
	for cell := r.first; cell < r.first+r.n; cell++ {
		a.used[cell/64] ^= 1 << (cell % 64)
	}
}

func cellsFor(headerLen int) int { return roundUp(waySize+headerLen) / cacheLine }

// Identifiers with a fixed meaning. They are never retired, so a Snapshot may name
// them however long it stays current.
const (
	idUp            = 1                   // plus an instance's slot
	idHost          = idUp + MaxInstances // likewise
	idUplinkDefault = idHost + MaxInstances
	reservedIDs     = idUplinkDefault + 1
)

// store makes an identifier name a new Way, and retires the one that it named.
func (w *Writer) store(id uint32, way Way, header []byte) error {
	way.HeaderLen = uint16(len(header))
	if w.index[id] != 0 {
		if old := w.way(id); *old == way && string(old.Header()) == string(header) {
			return nil
		}
	}
	r, ok := w.arena.alloc(cellsFor(len(header)))
	if !ok {
		return ErrFull
	}
	offset := w.arena.offset + r.first*cacheLine
	*at[Way](w.mem, offset) = way
	copy(w.mem[offset+waySize:], header)
	w.retireWay(id)
	atomic.StoreUint32(&w.index[id], uint32(offset))
	return nil
}

// storeNew stores a Way under a new identifier.
func (w *Writer) storeNew(way Way, header []byte) (uint32, error) {
	return w.withNewID(func(id uint32) error { return w.store(id, way, header) })
}

// withNewID takes a free identifier, unless giving it a Way fails.
func (w *Writer) withNewID(store func(id uint32) error) (uint32, error) {
	id := w.nextID
	if n := len(w.freeIDs); n > 0 {
		id = w.freeIDs[n-1]
	} else if int(id) == len(w.index) {
		return 0, ErrFull
	}
	if err := store(id); err != nil {
		return 0, err
	}
	if id == w.nextID {
		w.nextID++
	} else {
		w.freeIDs = w.freeIDs[:len(w.freeIDs)-1]
	}
	return id, nil
}

func (w *Writer) retireWay(id uint32) {
	offset := int(w.index[id])
	if offset == 0 {
		return
	}
	a, runs := &w.arena, &w.retiring.runs
	if offset >= w.groups.arena.offset {
		a, runs = &w.groups.arena, &w.retiring.groupRuns
	}
	*runs = append(*runs, run{(offset - a.offset) / cacheLine, cellsFor(int(w.way(id).HeaderLen))})
}

// retireID retires an identifier that no key names any more, with its Way.
func (w *Writer) retireID(id uint32) {
	w.retireWay(id)
	w.retiring.ids = append(w.retiring.ids, id)
}

// storeKeyed gives a key a Way of its own, in place of any that it has.
func (w *Writer) storeKeyed(key wire.Addr, space uint32, way Way) error {
	if id := w.get(key, space); id != 0 {
		return w.store(id, way, nil)
	}
	id, err := w.storeNew(way, nil)
	if err != nil {
		return err
	}
	if err = w.put(key, space, id); err != nil {
		w.retireID(id)
	}
	return err
}
