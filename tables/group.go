package tables

import (
	"errors"
	"fmt"
	"net/netip"
	"sync/atomic"
)

// A Member is where a group's packets may go. One of its fields is set.
type Member struct {
	Path PathID // a router below

	// Link is a listener's. As a member of an anycast address it counts as a
	// RPL-unaware leaf, and may send from that address.
	Link Link

	ToHost bool // this node's Linux
}

type groupsState struct {
	arena       arena
	byTarget    map[target]*groupState
	anycastsOn  map[PathID]map[*groupState]bool // to share out anew when a path breaks or heals
	listeners   map[listenerKey]*listener
	subscribers int // keys in spaceSubscriber

	multicast  int   // groups
	preparedIn Epoch // that retired the last Snapshot whose Cloning was not cloningPrepared
}

func newGroupsState(a arena) groupsState {
	return groupsState{
		arena: a, byTarget: map[target]*groupState{},
		anycastsOn: map[PathID]map[*groupState]bool{}, listeners: map[listenerKey]*listener{},
	}
}

type groupState struct {
	target
	way    Way
	id     uint32
	hidden uint32 // the route to the same target, or 0

	members   []memberState
	places    map[Member]int // in members
	listeners int            // members that are no Path
	holes     []uint32       // of a multicast group
}

type memberState struct {
	Member
	id   uint32
	slot uint32 // in a multicast group
}

func (w *Writer) group(instance uint8, prefix netip.Prefix) *groupState {
	in := w.draft.Instance(instance)
	if in == nil || !isIPv6(prefix) {
		return nil
	}
	return w.groups.byTarget[targetOf(in, prefix)]
}

// Join adds a member to a group, unless it is one. Each member of a multicast address
// gets a copy of every packet. Any other target is anycast: each flow goes to one
// member, and a route to the same target is hidden while it has any.
func (w *Writer) Join(instance uint8, prefix netip.Prefix, m Member) error {
	in := w.draft.Instance(instance)
	switch {
	case in == nil:
		return errNoInstance
	case !isIPv6(prefix) || prefix.Addr().IsMulticast() && !prefix.IsSingleIP():
		return fmt.Errorf("tables: %v cannot have members", prefix)
	}
	t := targetOf(in, prefix)
	g := w.groups.byTarget[t]
	if g == nil {
		if w.usage.Groups == w.limits.Groups {
			return ErrFull
		}
		g = &groupState{target: t, way: Way{Kind: WayAnycast, Slot: in.Slot}, places: map[Member]int{}}
		if prefix.Addr().IsMulticast() {
			g.way.Kind = WayMulticast
		}
	}
	if _, ok := g.places[m]; ok {
		return nil
	}
	if w.usage.Members == w.limits.Members || len(g.members) == MaxMembers {
		return ErrFull
	}

	id, err := w.holdMember(g, m)
	if err != nil {
		return err
	}
	g.places[m], g.members = len(g.members), append(g.members, memberState{Member: m, id: id})
	if g.id == 0 {
		err = w.addGroup(g, prefix)
	} else if g.way.Kind == WayMulticast {
		err = w.fillSlot(g)
	} else {
		w.growAnycast(g)
	}
	if err != nil {
		w.releaseMember(g, g.take(m))
		return err
	}
	w.countMember(g, m, +1)
	return nil
}

// Leave removes a member from a group. The other members' flows stay where they are.
func (w *Writer) Leave(instance uint8, prefix netip.Prefix, m Member) {
	g := w.group(instance, prefix)
	if g == nil {
		return
	}
	if _, ok := g.places[m]; !ok {
		return
	}
	gone := g.take(m)
	w.countMember(g, m, -1)
	switch {
	case len(g.members) == 0:
		w.removeGroup(g, prefix)
	case g.way.Kind == WayMulticast:
		w.emptySlot(g, gone.slot)
	default:
		w.shareOut(g)
	}
	w.releaseMember(g, gone)
}

func (g *groupState) take(m Member) memberState {
	place, last := g.places[m], len(g.members)-1
	taken := g.members[place]
	g.members[place] = g.members[last]
	g.places[g.members[place].Member] = place
	g.members = g.members[:last]
	delete(g.places, m)
	return taken
}

// addGroup publishes a group with its first member.
func (w *Writer) addGroup(g *groupState, prefix netip.Prefix) (err error) {
	slots := []uint32{g.members[0].id}
	for g.way.Kind == WayAnycast && len(slots) < minAnycastSlots {
		slots = append(slots, slots...)
	}
	if g.id, err = w.withNewID(func(id uint32) error { return w.storeGroup(id, g, slots, len(slots)) }); err != nil {
		return err
	}
	g.hidden = w.get(g.key, g.space)
	if err := w.put(g.key, g.space, g.id); err != nil {
		w.retireID(g.id)
		return err
	}
	if g.hidden == 0 {
		w.countTarget(prefix, +1)
	}
	w.groups.byTarget[g.target] = g
	w.countGroup(g, +1)
	return nil
}

func (w *Writer) removeGroup(g *groupState, prefix netip.Prefix) {
	if g.hidden != 0 {
		_ = w.put(g.key, g.space, g.hidden) // The key has its place.
	} else {
		w.remove(g.key, g.space)
		w.countTarget(prefix, -1)
	}
	w.retireID(g.id)
	delete(w.groups.byTarget, g.target)
	w.countGroup(g, -1)
}

func (w *Writer) countGroup(g *groupState, delta int) {
	if w.usage.Groups += delta; g.way.Kind == WayMulticast {
		w.groups.multicast += delta
	}
	if w.draft.Cloning != w.wantedCloning() {
		w.draft.Cloning = cloningPrepared
		w.publish()
	}
}

func (w *Writer) wantedCloning() uint8 {
	if w.groups.multicast > 0 {
		return cloningOn
	}
	return cloningOff
}

func (w *Writer) countMember(g *groupState, m Member, delta int) {
	w.usage.Members += delta
	if m.Path == 0 {
		g.listeners += delta
	}
	atomic.StoreUint32(&w.way(g.id).Group().Census, g.census())
}

func (g *groupState) census() uint32 {
	census := uint32(len(g.members)) << censusShift
	if g.listeners > 0 {
		census |= groupHasListener
	}
	if _, ok := g.places[Member{ToHost: true}]; ok {
		census |= groupHasHost
	}
	return census
}

var errMember = errors.New("tables: a member is one of a path, a link and the host")

// holdMember returns the identifier of the way to a new member.
func (w *Writer) holdMember(g *groupState, m Member) (uint32, error) {
	switch {
	case m == Member{ToHost: true}:
		return idHost + uint32(g.way.Slot), nil
	case m.Link.Addr.IsValid() && m == Member{Link: m.Link}:
		return w.holdListener(g, m.Link)
	case m != Member{Path: m.Path}:
		return 0, errMember
	case w.path(m.Path) == nil:
		return 0, errNoPath
	}
	if on := w.groups.anycastsOn; g.way.Kind == WayAnycast {
		if on[m.Path] == nil {
			on[m.Path] = map[*groupState]bool{}
		}
		on[m.Path][g] = true
	}
	w.holdPath(uint32(m.Path), +1)
	return uint32(m.Path), nil
}

func (w *Writer) releaseMember(g *groupState, m memberState) {
	switch on := w.groups.anycastsOn; {
	case m.ToHost:
	case m.Path == 0:
		w.releaseListener(g, m.Link)
	default:
		if delete(on[m.Path], g); len(on[m.Path]) == 0 {
			delete(on, m.Path)
		}
		w.holdPath(m.id, -1)
	}
}
