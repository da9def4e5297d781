package tables

import (
	"slices"
	"sync/atomic"
	"unsafe"

	"rplfwd/internal/wire"
)

// This file is the slots that follow a Group in memory: how they are read, and how
// members are placed in them.

const (
	groupSize = int(unsafe.Sizeof(Group{}))
	slotSize  = 4

	// With this many slots each, anycast members' shares differ by 6% at most.
	anycastShare    = 16
	minAnycastSlots = 64
	maxAnycastSlots = 8192
)

// IsGroup reports whether a way leads to others.
func (w *Way) IsGroup() bool { return w.Kind >= WayAnycast }

// Group returns the group of a way for which IsGroup holds.
func (w *Way) Group() *Group { return (*Group)(unsafe.Pointer(w)) }

// Len returns the number of slots in use.
func (g *Group) Len() int { return int(atomic.LoadUint32(&g.Slots)) }

// Members returns the number of members.
func (g *Group) Members() int { return int(atomic.LoadUint32(&g.Census) >> censusShift) }

// HasHost reports whether this node's Linux is a member.
func (g *Group) HasHost() bool { return atomic.LoadUint32(&g.Census)&groupHasHost != 0 }

// HasListener reports whether any member is not a router below.
func (g *Group) HasListener() bool { return atomic.LoadUint32(&g.Census)&groupHasListener != 0 }

// slots returns all that there is room for.
func (g *Group) slots() []uint32 {
	n := (waySize + int(g.Way.HeaderLen) - groupSize) / slotSize
	return unsafe.Slice((*uint32)(unsafe.Add(unsafe.Pointer(g), groupSize)), n)
}

// Group returns an instance's group for a multicast address, or nil.
func (r *Reader) Group(in *InstanceEntry, addr wire.Addr) *Group {
	if way := r.way(r.find(addr, spaceHost+uint32(in.Slot), 0)); way != nil && way.Kind == WayMulticast {
		return way.Group()
	}
	return nil
}

// Member returns the way in one of a group's Len slots, or nil for a hole. A member
// that stays in a multicast group is in exactly one of them, whoever else comes or goes.
func (r *Reader) Member(g *Group, slot int) *Way { return r.way(atomic.LoadUint32(&g.slots()[slot])) }

// Pick returns the member of an anycast group that serves the flow with a hash.
func (r *Reader) Pick(g *Group, flow uint64) *Way { return r.Member(g, int(flow>>32)&(g.Len()-1)) }

// Subscriber returns the way to a link address, given as a Way holds it, that is a
// member of an anycast address, or nil. The caller checks that it leads there.
func (r *Reader) Subscriber(anycast wire.Addr, port uint8, addr [8]byte) *Way {
	return r.way(r.find(r.mixLink(anycast, port, addr), spaceSubscriber, anyInstance<<spaceSubscriber))
}

// mixLink makes one key of an address and a link. For one link, no two addresses have
// the same.
func (s *shared) mixLink(a wire.Addr, port uint8, addr [8]byte) wire.Addr {
	return wire.Addr{Hi: a.Hi ^ hash(senderKey(port, addr), s.seed), Lo: a.Lo}
}

func cellsForSlots(n int) int { return roundUp(groupSize+n*slotSize) / cacheLine }

// storeGroup makes an identifier name a new Group, with room for at least so many
// slots, and retires the one that it named.
func (w *Writer) storeGroup(id uint32, g *groupState, slots []uint32, room int) error {
	a := &w.groups.arena
	r, ok := a.alloc(cellsForSlots(room))
	if !ok {
		return ErrFull
	}
	offset := a.offset + r.first*cacheLine
	stored := at[Group](w.mem, offset)
	*stored = Group{Way: g.way, Slots: uint32(len(slots)), Census: g.census()}
	stored.Way.HeaderLen = uint16(r.n*cacheLine - waySize)
	copy(stored.slots(), slots)
	w.retireWay(id)
	atomic.StoreUint32(&w.index[id], uint32(offset))
	return nil
}

// fillSlot gives a multicast group's newest member a slot.
func (w *Writer) fillSlot(g *groupState) error {
	stored, m := w.way(g.id).Group(), &g.members[len(g.members)-1]
	if n := len(g.holes); n > 0 {
		m.slot, g.holes = g.holes[n-1], g.holes[:n-1]
	} else if m.slot = stored.Slots; int(m.slot) == len(stored.slots()) {
		return w.pack(g)
	}
	atomic.StoreUint32(&stored.slots()[m.slot], m.id)
	atomic.StoreUint32(&stored.Slots, max(stored.Slots, m.slot+1))
	return nil
}

func (w *Writer) emptySlot(g *groupState, slot uint32) {
	atomic.StoreUint32(&w.way(g.id).Group().slots()[slot], 0)
	if g.holes = append(g.holes, slot); len(g.holes) > len(g.members) {
		_ = w.pack(g) // Without room for that, the holes stay.
	}
}

// pack stores a multicast group anew, without holes and with room to double.
func (w *Writer) pack(g *groupState) error {
	slots := make([]uint32, len(g.members))
	for i, m := range g.members {
		slots[i] = m.id
	}
	if err := w.storeGroup(g.id, g, slots, min(2*len(slots), MaxMembers)); err != nil {
		return err
	}
	for i := range g.members {
		g.members[i].slot = uint32(i)
	}
	g.holes = nil
	return nil
}

// growAnycast gives an anycast group's newest member its share. Doubling the slots
// moves no flow, since a hash picks one by its last bits.
func (w *Writer) growAnycast(g *groupState) {
	stored := w.way(g.id).Group()
	if slots := stored.slots()[:stored.Slots]; len(slots) < min(anycastShare*len(g.members), maxAnycastSlots) {
		_ = w.storeGroup(g.id, g, slices.Concat(slots, slots), 2*len(slots)) // Without room, shares are coarser.
	}
	w.shareOut(g)
}

// shareOut gives every member of an anycast group that can be reached an even share of
// the slots, and moves as few as that takes.
func (w *Writer) shareOut(g *groupState) {
	members := slices.DeleteFunc(slices.Clone(g.members), func(m memberState) bool {
		return m.Path != 0 && !w.paths[m.Path].link.Addr.IsValid()
	})
	if len(members) == 0 {
		members = g.members
	}
	stored := w.way(g.id).Group()
	slots := stored.slots()[:stored.Slots]
	share, spare := len(slots)/len(members), len(slots)%len(members)
	held := make(map[uint32]int, len(members))
	for _, m := range members {
		held[m.id] = 0
	}
	takes := func(id uint32) bool {
		n, ok := held[id]
		if !ok || n > share || n == share && spare == 0 {
			return false
		}
		if n == share {
			spare--
		}
		held[id]++
		return true
	}

	var open []int
	for i, id := range slots {
		if !takes(id) {
			open = append(open, i)
		}
	}
	for _, m := range members {
		for ; len(open) > 0 && takes(m.id); open = open[1:] {
			atomic.StoreUint32(&slots[open[0]], m.id)
		}
	}
}
