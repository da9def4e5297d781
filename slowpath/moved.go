package slowpath

import (
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// This file is a move between the DODAGs of roots that share a registrar (RFC 9010 Figure 9).
// Within one DODAG the new DAO replaces the route. Between two, only the registrar knows.

// rootAbove returns the root that a router is below, as far as a separate registrar can tell:
// each router has registered with its parent, and a root with nobody.
func (e *Engine) rootAbove(router netip.Addr) netip.Addr {
	for range tables.MaxHops {
		entry, ok := e.registry.Lookup(router)
		if !ok {
			break
		}
		router = entry.Reporter
	}
	return router
}

// tellOldRoot sends the news of a move to the root above the old router, for as long as latest
// gives no router below it. The old router gets it too, but it may be dead, or one of
// several. Nothing acknowledges an EDAC, and a root that misses this one keeps attracting the
// node's packets, so there are three.
func (e *Engine) tellOldRoot(oldRouter netip.Addr, latest func() (routers []netip.Addr, dac *nd.DAC)) {
	if e.cfg.Role != RoleRegistrar {
		return
	}
	root, left := e.rootAbove(oldRouter), 3
	isBelow := func(router netip.Addr) bool { return e.rootAbove(router) == root }
	var tell func()
	tell = func() {
		if routers, dac := latest(); dac != nil && !slices.ContainsFunc(routers, isBelow) {
			e.sendDAC(root, dac)
			if left--; left > 0 {
				e.postpone(tell)
			}
		}
	}
	tell()
}

// dropMovedNode takes the news that a RPL node has left for another DODAG. Its TID says
// nothing of its Path Sequence, so the node is sent a DCO: if it is still here after all, it
// advertises itself again (RFC 9010 §7). A route without a ROVR stays: its node may not
// register at all, and the address may be a leaf's claim.
func (d *dodag) dropMovedNode(dac *nd.DAC) bool {
	target := rpl.Target{Prefix: hostPrefix(dac.Address), ROVR: dac.ROVR}
	route, ok := d.rib.Lookup(target.Prefix)
	if !ok || route.Kind != rib.Node || route.Proxied || !route.HasROVR || !d.rib.Owns(target.Prefix, dac.ROVR) {
		return false
	}
	// As its parent, the root hears of a move within the DODAG too.
	if b := d.e.binding(bindingKey{addr: dac.Address}); b != nil && (route.Via.Addr != d.address || !supersedes(dac, b.earo.TID)) {
		return false
	}
	d.clean(rib.Via{Addr: dac.Address}, target, route.Sequence, rpl.StatusMoved)
	d.rib.Remove(target.Prefix)
	if len(d.departed) < d.e.cfg.Limits.Pending {
		d.departed[dac.Address] = d.e.clock.Now()
		d.sweepLater()
	}
	return true
}

// departures are the RPL nodes that have left for another DODAG. The nodes that went with one
// keep their parents, so the registrar sees no move. Their broken routes would hide them.
type departures struct {
	departed map[netip.Addr]time.Duration // and when
	sweeping timer.Timer
}

// sweepLater leaves the nodes that have stayed the time to find another parent.
func (d *dodag) sweepLater() {
	if d.sweeping.Pending() || len(d.departed) == 0 {
		return
	}
	began := d.e.clock.Now()
	d.e.clock.After(&d.sweeping, 2*d.e.cfg.Timers.Probe, func() {
		gone := map[netip.Addr]bool{}
		for addr, at := range d.departed {
			if at <= began {
				gone[addr] = true
				delete(d.departed, addr)
			}
		}
		d.sweep(gone, 0)
	})
}

// sweep removes the routes below the nodes that have gone, a page in each millisecond.
func (d *dodag) sweep(gone map[netip.Addr]bool, after slab.ID) {
	left := 1024
	for id, route := range d.rib.After(after) {
		if !route.Reachable && gone[d.breakAbove(route)] {
			if d.rib.Remove(route.Target); route.Kind == rib.Node {
				gone[route.Target.Addr()] = true
			}
		}
		if left--; left == 0 {
			d.e.clock.After(&d.sweeping, time.Millisecond, func() { d.sweep(gone, id) })
			return
		}
	}
	d.sweepLater()
}

// breakAbove returns the first node above a target that has no route.
func (d *dodag) breakAbove(route rib.Route) netip.Addr {
	for range tables.MaxHops {
		above, ok := d.rib.Lookup(hostPrefix(route.Via.Addr))
		if !ok {
			return route.Via.Addr
		}
		route = above
	}
	return netip.Addr{}
}

// dropMovedMember takes the news of a move for a subscriber that a router has advertised under its ROVR.
func (d *dodag) dropMovedMember(dac *nd.DAC) (found bool) {
	g := d.group(hostPrefix(dac.Address))
	if g == nil {
		return false
	}
	for _, o := range slices.Clone(g.byROVR[dac.ROVR]) {
		if supersedes(dac, o.sequence) {
			o.leave()
			d.cleanGroup(o.via, &rib.Advert{Target: g.target, ROVR: dac.ROVR}, dac.TID)
			found = true
		}
	}
	return found
}
