package tables

import (
	"maps"
	"net/netip"
	"slices"
)

// A model is the tables without their cleverness: plain maps, searched in full.
type model struct {
	slots           [MaxInstances]*Instance
	defaultSlot     uint8
	paths           map[PathID]Path
	deletedPaths    map[PathID]bool // those that only routes keep alive
	routes          map[modelRoute]Route
	neighbors       map[netip.Addr]modelNeighbor
	uplinkRoutes    map[netip.Prefix]UplinkRoute
	uplinkNeighbors []modelUplinkNeighbor
}

type modelRoute struct {
	slot   uint8
	prefix netip.Prefix
}

type modelNeighbor struct {
	Neighbor
	slot uint8
}

type modelUplinkNeighbor struct {
	addr netip.Addr
	link Link
}

// An answer is what a lookup found. The zero value stands for nothing.
type answer struct {
	found      bool
	kind       WayKind
	link       Link
	slot, bits uint8
	hops       []netip.Addr
	compressed bool
}

func (m *model) slot(id uint8) (uint8, bool) {
	i := slices.IndexFunc(m.slots[:], func(in *Instance) bool { return in != nil && in.ID == id })
	return uint8(i), i >= 0
}

func (m *model) usage() Usage {
	return Usage{
		Routes: len(m.routes), Paths: len(m.paths), Neighbors: len(m.neighbors), Uplink: len(m.uplinkRoutes) + len(m.uplinkNeighbors),
	}
}

// sweep removes the deleted paths that no route uses.
func (m *model) sweep() {
	for id := range m.deletedPaths {
		if !slices.Contains(slices.Collect(maps.Values(m.routes)), Route{Path: id}) {
			delete(m.paths, id)
			delete(m.deletedPaths, id)
		}
	}
}

// exact returns the route for a prefix in the first of some slots that has one.
func (m *model) exact(p netip.Prefix, slots []uint8) answer {
	for _, slot := range slots {
		route, ok := m.routes[modelRoute{slot, p}]
		if !ok {
			continue
		}
		if route.ToHost {
			return answer{found: true, kind: WayHost, slot: slot}
		}
		path := m.paths[route.Path]
		slot, _ = m.slot(path.Instance)
		return answer{found: true, kind: WayDown, link: path.Link, slot: slot, hops: path.Hops, compressed: m.slots[slot].Compress}
	}
	return answer{}
}

func (m *model) longest(dst netip.Addr, slots ...uint8) (best answer) {
	bits := -1
	for r := range m.routes {
		if r.prefix.Contains(dst) && r.prefix.Bits() > bits && slices.Contains(slots, r.slot) {
			best, bits = m.exact(r.prefix, slots), r.prefix.Bits()
		}
	}
	return best
}

func (m *model) down(slot uint8, dst netip.Addr) answer {
	slots := []uint8{slot, 0, 1, 2, 3, 4, 5, 6, 7}
	if a := m.exact(host(dst), slots); a.found {
		return a
	}
	if a := m.neighbor(dst); a.found {
		return a
	}
	return m.longest(dst, slots...)
}

func (m *model) neighbor(dst netip.Addr) answer {
	n, ok := m.neighbors[dst]
	if !ok || n.Unreachable {
		return answer{}
	}
	a := answer{found: true, kind: WayNeighbor, link: n.Link, slot: n.slot}
	if n.Leaf {
		a.kind = WayLeaf
	}
	return a
}

func (m *model) sender(l Link) (s Sender) {
	for _, in := range m.slots {
		if in != nil && in.Parent == l {
			s = SenderRouter
		}
	}
	for _, p := range m.paths {
		if p.Link == l {
			s = SenderRouter
		}
	}
	for _, n := range m.neighbors {
		if n.Unreachable || n.Link != l {
			continue
		}
		if n.Leaf {
			return SenderLeaf
		}
		s = SenderRouter
	}
	return s
}

func (m *model) uplink(dst netip.Addr) (best answer) {
	for p, r := range m.uplinkRoutes {
		if !p.Contains(dst) || best.found && p.Bits() < int(best.bits) {
			continue
		}
		best = answer{found: true, kind: WayOnLink, link: Link{Port: r.Port}, bits: uint8(p.Bits())}
		if r.ToHost {
			best.kind, best.link = WayHost, Link{}
		} else if r.Via.IsValid() {
			best.kind = WayGateway
			if i := m.uplinkNeighbor(r.Port, r.Via); i >= 0 {
				best.link = m.uplinkNeighbors[i].link
			}
		}
	}
	return best
}

func (m *model) uplinkNeighbor(port int, a netip.Addr) int {
	return slices.IndexFunc(m.uplinkNeighbors, func(n modelUplinkNeighbor) bool { return n.addr == a && n.link.Port == port })
}

func (m *model) prefix(slot uint8) netip.Prefix {
	if in := m.slots[slot]; !in.Prefix.IsValid() {
		return netip.PrefixFrom(in.Root, 64).Masked()
	}
	return m.slots[slot].Prefix.Masked()
}

// first returns the first slot whose instance passes a test, or -1.
func (m *model) first(test func(slot uint8) bool) int {
	for slot, in := range m.slots {
		if in != nil && test(uint8(slot)) {
			return slot
		}
	}
	return -1
}

func (m *model) covering(a netip.Addr) int {
	return m.first(func(slot uint8) bool { return m.prefix(slot).Contains(a) })
}

func (m *model) hasForeign() bool {
	var destinations []netip.Prefix
	for r := range m.routes {
		destinations = append(destinations, r.prefix)
	}
	for a, n := range m.neighbors {
		if !n.Unreachable {
			destinations = append(destinations, host(a))
		}
	}
	return slices.ContainsFunc(destinations, func(p netip.Prefix) bool {
		return m.first(func(slot uint8) bool { return m.prefix(slot).Contains(p.Addr()) && m.prefix(slot).Bits() <= p.Bits() }) < 0
	})
}
