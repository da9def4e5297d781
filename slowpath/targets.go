package slowpath

import (
	"net/netip"
	"slices"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/tables"
)

// This file tells what a root can reach, for a routing protocol beyond its uplink.

// Reaches reports whether a root can deliver to exactly that target: an instance's prefix,
// its DODAGID, or a unicast or anycast target with a whole path by a port that is up.
func (e *Engine) Reaches(target netip.Prefix) bool {
	if e.cfg.Role != RoleRoot || e.stopped || !slices.ContainsFunc(e.ports, func(p *port) bool { return p.up && !p.Uplink }) {
		return false
	}
	return slices.ContainsFunc(e.dodags, func(d *dodag) bool {
		return target == d.prefix() || target == hostPrefix(d.id) || d.hasPathTo(target) || d.hasMemberOf(target)
	})
}

// WatchTargets has changed called whenever Reaches may have another answer for a target.
// If it is a router, that goes for the Routes with it as their Via, and for the Groups with it
// as a member. The zero Prefix stands for every target. changed must not call the Engine.
func (e *Engine) WatchTargets(changed func(target netip.Prefix, isRouter bool)) {
	e.watchTargets = changed
}

func (e *Engine) targetChanged(target netip.Prefix, isRouter bool) {
	if e.watchTargets != nil {
		e.watchTargets(target, isRouter)
	}
}

func (d *dodag) TransitChanged(target netip.Prefix) { d.e.targetChanged(target, false) }

func (d *dodag) PathChanged(via rib.Via) { d.e.targetChanged(hostPrefix(via.Addr), true) }

func (d *dodag) hasPathTo(target netip.Prefix) bool {
	route, ok := d.rib.Lookup(target)
	if ok && route.Kind != rib.Node && route.Via.Addr == d.address {
		leaf, _ := d.e.lookUpNeighbor(target.Addr())
		return d.e.isUp(leaf.Link)
	}
	return ok && d.e.isUp(route.First)
}

func (d *dodag) hasMemberOf(target netip.Prefix) bool {
	g := d.group(target)
	return g != nil && g.kind == nd.KindAnycast && slices.ContainsFunc(g.origins, func(o *origin) bool {
		switch {
		case o.quiet:
			return false
		case o.kind == fromRouter:
			return d.hasPathTo(hostPrefix(o.via.Addr))
		case o.kind == fromChild:
			return d.e.isUp(o.via.Link)
		}
		return o.kind == fromSelf || d.e.isUp(o.member.Link)
	})
}

func (e *Engine) isUp(link tables.Link) bool { return link.Addr.IsValid() && e.ports[link.Port].up }
