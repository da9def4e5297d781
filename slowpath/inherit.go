package slowpath

import (
	"net/netip"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// gracePeriod is how long an inherited entry forwards without a refresh.
const gracePeriod = 5 * time.Minute

// Inherit adds the routes and neighbours that an earlier Engine's tables have and that
// Restore has not brought back, and counts them. Tables have no lifetimes or sequence
// numbers, so the nodes below are asked to speak, and what they do not confirm ends after
// five minutes. Call it once, before any call of Advance.
func (e *Engine) Inherit(read func(tables.Heir) error) (inherited int, err error) {
	if !e.cfg.Role.routes() {
		return 0, nil
	}
	h := &heir{Engine: e}
	e.inheritedLeaves = map[netip.Addr]tables.Neighbor{}
	if err = read(h); h.count > 0 {
		e.recallAll()
		e.clock.After(new(timer.Timer), gracePeriod, e.dropInheritedLeaves)
	}
	return h.count, err
}

type heir struct {
	*Engine
	count int
}

func (h *heir) InheritNeighbor(addr netip.Addr, n tables.Neighbor) {
	if known, ok := h.lookUpNeighbor(addr); ok && known.Link == n.Link || h.binding(bindingKey{addr: addr}) != nil {
		return
	}
	if !n.Leaf {
		h.count += pick(h.learnNeighbor(addr, n.Link, gracePeriod), 1, 0)
		return
	}
	if len(h.inheritedLeaves) >= h.cfg.Limits.Registrations {
		return
	}
	if h.inheritedLeaves[addr] = n; h.publishNeighbor(addr) != nil {
		delete(h.inheritedLeaves, addr)
		return
	}
	h.count++
}

func (e *Engine) dropInheritedLeaves() {
	leaves := e.inheritedLeaves
	e.inheritedLeaves = nil
	for addr := range leaves {
		_ = e.publishNeighbor(addr) // What is left, if anything, takes the leaf's place.
	}
}

func (h *heir) InheritRoute(target netip.Prefix, path tables.Path) {
	d := h.memberOf(path.Instance, netip.Addr{})
	if d == nil {
		return
	}
	a := d.advertFor(target, path)
	if via, ok := d.rib.Transit(target); ok && (via == a.Via || via.IsChild() && via.Link == a.Via.Link) {
		return
	}
	if a.Via.IsChild() {
		a.Via.Addr = d.childAt(path.Link)
	}
	if d.takesRoute(target) && d.group(target) == nil && d.rib.Guess(a) {
		h.count++
	}
}

// advertFor returns what would have led to a route in the tables, but for the address of
// a child.
func (d *dodag) advertFor(target netip.Prefix, path tables.Path) rib.Advert {
	a, n := rib.Advert{Target: target, Lifetime: gracePeriod}, len(path.Hops)
	switch {
	case n == 0:
		a.Via.Link = path.Link
	case target != hostPrefix(path.Hops[n-1]):
		a.Kind, a.Via.Addr = rib.External, path.Hops[n-1]
	case n == 1:
		a.Kind, a.Via.Addr = rib.Node, d.address
	default:
		a.Kind, a.Via.Addr = rib.Node, path.Hops[n-2]
	}
	return a
}

// childAt returns the link-local address of the child on a link, or the likeliest one.
func (d *dodag) childAt(link tables.Link) netip.Addr {
	for child := range d.rib.Children() {
		if child.Link == link {
			return child.Addr
		}
	}
	return wire.LinkLocal(link.Addr)
}
