package slowpath

import (
	"net/netip"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/timer"
)

// The most that RFC 9009 §4.6.3 allows where the latency is unknown.
const (
	dcoTimeout = 3 * time.Second
	dcoRetries = 3
)

// A cleanup is a DCO that awaits its DCO-ACK.
type cleanup struct {
	retries int
	timer   timer.Timer
}

type cleanupKey struct {
	to                 netip.Addr
	instance, sequence uint8
}

// cleanSoon tells via that a target has moved, unless it has come back by then.
func (d *dodag) cleanSoon(via rib.Via, target rpl.Target) {
	d.e.postpone(func() {
		if !d.member {
			return
		}
		route, ok := d.rib.Lookup(target.Prefix)
		if ok && !d.rib.HasTransit(target.Prefix, via) {
			d.clean(via, target, route.Sequence, rpl.StatusMoved)
		}
	})
}

// clean sends a DCO: to a child (RFC 9009), or from the root to the router that
// advertised the target (RFC 9010 §7).
func (d *dodag) clean(via rib.Via, target rpl.Target, sequence uint8, status rpl.Status) {
	e := d.e
	if via.Addr == d.address {
		d.invalidateBinding(&target, sequence, status)
		return
	}
	dco := &rpl.DCO{Instance: d.cfg.ID, WantAck: true, Status: status, Sequence: d.dcoSequence, Groups: []rpl.Group{{
		Targets: []rpl.Target{target}, Transits: []rpl.Transit{{External: !via.IsChild() && via.Addr != target.Prefix.Addr(), PathSequence: sequence}},
	}}}
	d.dcoSequence = lollipop.Next(d.dcoSequence)

	key, c := cleanupKey{via.Addr, dco.Instance, dco.Sequence}, new(cleanup)
	e.endCleanup(key)
	e.cleanups[key] = c
	var transmit func()
	transmit = func() {
		if c.retries == dcoRetries || len(e.cleanups) > e.cfg.Limits.Pending {
			e.endCleanup(key)
		} else {
			e.clock.After(&c.timer, dcoTimeout, func() { c.retries++; transmit() })
		}
		if via.IsChild() {
			e.sendTo(peer{via.Addr, via.Link}, dco)
		} else {
			d.route(via.Addr, dco)
		}
	}
	transmit()
}

func (e *Engine) endCleanup(key cleanupKey) (found bool) {
	c, found := e.cleanups[key]
	if found {
		c.timer.Stop()
		delete(e.cleanups, key)
	}
	return found
}

func (e *Engine) receiveDCOAck(m *envelope, ack *rpl.DCOAck) verdict {
	if !e.endCleanup(cleanupKey{m.src, ack.Instance, ack.Sequence}) {
		return unexpected
	}
	return taken
}

func (e *Engine) receiveDCO(m *envelope, dco *rpl.DCO) verdict {
	d, storing := e.memberOf(dco.Instance, dco.DODAGID), m.isLocal()
	switch {
	case d == nil:
		return otherInstance
	case d.isRoot() || storing && !d.mop.Storing() && !d.hasTree():
		return notForRole
	case !storing && m.src != d.id:
		return untrustedSource
	case m.dst.IsMulticast() || len(dco.Groups) == 0 || len(dco.Groups[len(dco.Groups)-1].Transits) == 0:
		return malformed // RFC 9009 §4.3.2
	}
	ack := &rpl.DCOAck{Instance: dco.Instance, Sequence: dco.Sequence, Status: rpl.StatusNoRoutingEntry, DODAGID: dco.DODAGID}
	for _, g := range dco.Groups {
		for _, target := range g.Targets {
			found, sequence := true, g.Transits[0].PathSequence
			switch {
			case target.Prefix == hostPrefix(d.address):
				d.invalidateSelf(sequence, dco.Status, storing)
			case target.Kind != nd.KindUnicast:
				found = d.invalidateOrigin(&target, sequence, dco.Status)
			case storing:
				found = d.invalidateRoute(target, sequence, dco.Status)
			default:
				found = d.invalidateBinding(&target, sequence, dco.Status)
			}
			if found {
				ack.Status = rpl.StatusAccepted
			}
		}
	}
	if dco.WantAck && storing {
		e.sendTo(m.sender(), ack)
	} else if dco.WantAck {
		d.route(d.id, ack)
	}
	return taken
}

// invalidateRoute follows RFC 9009 §4.3.3, and reports whether there was a route.
func (d *dodag) invalidateRoute(target rpl.Target, sequence uint8, status rpl.Status) bool {
	route, ok := d.rib.Lookup(target.Prefix)
	if ok && lollipop.Older(route.Sequence, sequence) {
		var vias []rib.Via
		d.quietly(func() { vias = d.rib.Remove(target.Prefix) })
		for _, via := range vias {
			d.clean(via, target, sequence, status)
			if !d.rib.Carries(via) { // The child itself has moved.
				d.dropChildGroups(via.Link, everyOrigin)
			}
		}
	}
	return ok
}

// invalidateSelf takes a DCO for this node's own address. One that has come down
// an old path ends here (RFC 9009 §4.4). Any other says that the route in use is
// gone, and the node advertises a newer one.
func (d *dodag) invalidateSelf(sequence uint8, status rpl.Status, storing bool) {
	if d.parent == nil || !lollipop.Older(d.pathSequence, sequence) && (storing || sequence != d.pathSequence) {
		return
	}
	d.logf(Info, "the route to this node is removed: %v", status)
	d.pathSequence, d.reachable = sequence, false
	d.e.clock.Within(&d.renewal, d.e.cfg.Timers.DAODelay, d.advertiseSelf)
	if storing { // The parent may have dropped the groups with the route.
		d.eachGroup((*group).readvertise)
	}
}
