package tables

import (
	"errors"
	"fmt"
	"net/netip"

	"rplfwd/internal/wire"
)

// A Path is a way down that routes share.
type Path struct {
	Instance uint8

	// Hops ends at the tunnel's end. In Non-Storing mode it is the source route.
	// In Storing mode it is empty, or the one router that serves an external target.
	Hops []netip.Addr

	// Link is the first hop's. Without an address the path is broken, and its
	// routes are unreachable.
	Link Link
}

// A PathID names a Path. It is never 0.
type PathID uint32

// pathState is what it takes to build a path's header again.
type pathState struct {
	hops []wire.Addr
	link Link
	slot uint8

	holders int32 // its routes and groups, and its PathID until DeletePath
	deleted bool
	stale   bool // it is in stalePaths
}

var errNoPath = errors.New("tables: no such path")

func (w *Writer) pathState(p Path) (pathState, error) {
	in := w.draft.Instance(p.Instance)
	if in == nil {
		return pathState{}, errNoInstance
	}
	if len(p.Hops) > MaxHops {
		return pathState{}, fmt.Errorf("tables: a path of %d hops; the most is %d", len(p.Hops), MaxHops)
	}
	s := pathState{hops: make([]wire.Addr, len(p.Hops)), link: p.Link, slot: in.Slot, holders: 1}
	for i, hop := range p.Hops {
		s.hops[i] = wire.AddrFrom(hop)
	}
	return s, p.Link.check()
}

func (w *Writer) buildPath(buf []byte, s *pathState) (Way, []byte) {
	way := s.link.way(WayDown, s.slot)
	header := w.draft.Instances[s.slot].buildTunnel(buf, &way, s.hops)
	return way, header
}

func (w *Writer) path(id PathID) *pathState {
	if int(id) >= len(w.paths) || w.paths[id].holders == 0 || w.paths[id].deleted {
		return nil
	}
	return &w.paths[id]
}

// NewPath adds a path.
func (w *Writer) NewPath(p Path) (PathID, error) {
	s, err := w.pathState(p)
	if err != nil {
		return 0, err
	}
	if w.usage.Paths == w.limits.Paths {
		return 0, ErrFull
	}
	var buf [wire.MaxRoutedLen]byte
	id, err := w.storeNew(w.buildPath(buf[:], &s))
	if err != nil {
		return 0, err
	}
	for int(id) >= len(w.paths) {
		w.paths = append(w.paths, pathState{})
	}
	w.paths[id] = s
	w.usage.Paths++
	w.moveSender(Link{}, SenderUnknown, s.link, SenderRouter)
	return PathID(id), nil
}

// SetPath changes a path, and so every route on it at once. If that fails with
// ErrFull, the change is made at the first Reclaim that gives it room.
func (w *Writer) SetPath(id PathID, p Path) error {
	old := w.path(id)
	if old == nil {
		return errNoPath
	}
	s, err := w.pathState(p)
	if err != nil {
		return err
	}
	w.moveSender(old.link, SenderRouter, s.link, SenderRouter)
	s.holders, s.stale = old.holders, old.stale
	wasBroken := !old.link.Addr.IsValid()
	*old = s
	err = w.storePath(id)
	if wasBroken == s.link.Addr.IsValid() {
		for g := range w.groups.anycastsOn[id] {
			w.shareOut(g)
		}
	}
	return err
}

// DeletePath gives up a PathID. The path itself lasts, and counts towards the
// limit, for as long as any route or group still uses it.
func (w *Writer) DeletePath(id PathID) {
	if s := w.path(id); s != nil {
		s.deleted = true
		w.holdPath(uint32(id), -1)
	}
}

// holdPath counts the holders of the path that an identifier names, if it names
// one, and removes the path with the last of them.
func (w *Writer) holdPath(id uint32, delta int32) {
	if id < reservedIDs {
		return
	}
	s := &w.paths[id]
	if s.holders += delta; s.holders == 0 {
		w.moveSender(s.link, SenderRouter, Link{}, SenderUnknown)
		*s = pathState{}
		w.usage.Paths--
		w.retireID(id)
	}
}

func (w *Writer) storePath(id PathID) error {
	var buf [wire.MaxRoutedLen]byte
	s := &w.paths[id]
	way, header := w.buildPath(buf[:], s)
	err := w.store(uint32(id), way, header)
	if err != nil && !s.stale {
		s.stale = true
		w.stalePaths = append(w.stalePaths, id)
	}
	return err
}

// rebuildPaths brings an instance's headers to its new form. One that finds no
// room keeps the old form, which still works, until retryPaths.
func (w *Writer) rebuildPaths(slot uint8) {
	for id := range w.paths {
		if s := &w.paths[id]; s.holders > 0 && s.slot == slot {
			_ = w.storePath(PathID(id))
		}
	}
}

func (w *Writer) retryPaths() {
	for len(w.stalePaths) > 0 {
		id := w.stalePaths[len(w.stalePaths)-1]
		if s := &w.paths[id]; s.stale {
			if w.storePath(id) != nil {
				return
			}
			s.stale = false
		}
		w.stalePaths = w.stalePaths[:len(w.stalePaths)-1]
	}
}
