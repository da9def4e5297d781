package slowpath

import (
	"net/netip"

	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/tables"
)

// This file is what follows from a change to the downward routes, and from the
// news that one does not work. A dodag is its RIB's Owner.

func (d *dodag) FirstHop(addr netip.Addr) (tables.Link, bool) {
	n, known := d.e.lookUpNeighbor(addr)
	if !known {
		d.e.seek(addr)
	}
	if !known || n.Unreachable || n.Leaf {
		return tables.Link{}, false
	}
	return n.Link, true
}

// ChildChanged watches each child, since the routes through one that cannot be
// reached must go (RFC 6550 §8.2.1).
func (d *dodag) ChildChanged(child rib.Via, present bool) {
	if !present {
		d.children[child].stop()
		delete(d.children, child)
		return
	}
	w := &watch{e: d.e, peer: peer{child.Addr, child.Link}, report: func(reachable bool, _ int) {
		if !reachable {
			d.removeChild(child.Link)
			d.incrementDTSN() // in case it is there after all
		}
	}}
	d.children[child] = w
	w.repeat(true)
}

func (d *dodag) RouteChanged(target netip.Prefix, sequence uint8, present bool) {
	prefix := d.prefix()
	d.e.targetChanged(target, false)
	switch {
	case !d.isRoot() && !present:
		d.relay(rpl.Target{Prefix: target}, rpl.Transit{PathSequence: sequence, PathLifetime: rpl.NoPath})
	case !d.isRoot() || prefix.Contains(target.Addr()) && target.Bits() >= prefix.Bits():
	case present:
		d.e.out.Notify(Notice{Kind: PrefixUp, Prefix: target})
	default:
		d.e.out.Notify(Notice{Kind: PrefixDown, Prefix: target})
	}
}

// ForwardingError takes the fast path's word that the child on a link has no route
// to addr (RFC 6550 §11.2.2.3).
func (e *Engine) ForwardingError(instance uint8, child tables.Link, addr netip.Addr) {
	d := e.memberOf(instance, netip.Addr{})
	if d == nil || e.stopped {
		return
	}
	for bits := hostBits; bits > 0; bits-- {
		target := netip.PrefixFrom(addr, bits).Masked()
		if g := d.group(target); g != nil && len(g.origins) > 0 {
			d.dropChildGroups(child, func(o *origin) bool { return o.g == g })
			// Its DAO may have overtaken the packet.
			e.clock.Within(&d.recall, e.cfg.Timers.Probe, d.incrementDTSN)
			return
		}
		if route, ok := d.rib.Lookup(target); ok {
			if route.Via.Link == child {
				d.dropTransit(route)
				// A DAO may have overtaken the packet, and nothing else would bring
				// its route back.
				if wait := e.cfg.Timers.Probe; d.defaultLifetime()-route.Lifetime < wait {
					e.clock.Within(&d.recall, wait, d.incrementDTSN)
				}
			}
			return
		}
	}
}

// RouteError takes the fast path's word that a source route broke before addr
// (RFC 6554 §4.2). If that node has named another parent too, it takes over.
func (e *Engine) RouteError(instance uint8, addr netip.Addr) {
	d := e.memberOf(instance, netip.Addr{})
	if d == nil || e.stopped {
		return
	}
	if route, ok := d.rib.Lookup(hostPrefix(addr)); ok {
		d.logf(Info, "%v cannot reach %v", route.Via.Addr, addr)
		if len(d.rib.Alternates(route.Target)) > 0 {
			d.dropTransit(route)
		}
	}
}

func (d *dodag) dropTransit(route rib.Route) {
	d.rib.Withdraw(&rib.Advert{Target: route.Target, Via: route.Via, Sequence: route.Sequence})
}
