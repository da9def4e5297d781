package slowpath

import (
	"fmt"
	"net/netip"
	"slices"

	"rplfwd/internal/wire/nd"
	"rplfwd/tables"
)

// This file is a node's own subscriptions. A host registers them like its addresses
// (RFC 9685 §7.3), and a RPL node is an origin among its others (§6.2).

// A listening is a target that the Linux of a RPL node listens to.
type listening struct {
	target netip.Prefix
	origin *origin
	warned bool
}

// Subscribe has this node listen to a multicast address, or accept an anycast address
// or prefix. Only a host needs the port, and it can have no prefix. A target that it has
// already is no error, nor is a group that needs no subscription.
func (e *Engine) Subscribe(port int, target netip.Prefix) error {
	if e.stopped {
		return errStopped
	}
	if err := e.cfg.Role.checkSubscription(target); err != nil {
		return err
	}
	target = target.Masked()
	addr, isHost := target.Addr(), e.cfg.Role == RoleHost
	switch {
	case addr.IsMulticast() && !isWideGroup(addr) && (!isHost || !isLinkScoped(addr) || addr == allNodes):
		return nil
	case isHost:
		return e.subscribeHost(port, addr)
	case slices.ContainsFunc(e.listenings, func(l *listening) bool { return l.target == target }):
		return nil
	case len(e.listenings) >= e.cfg.Limits.GroupsPerNeighbor:
		return fmt.Errorf("the node has %d subscriptions already", len(e.listenings))
	case e.findDODAG(func(d *dodag) bool { return d.isOwn(target) }) != nil:
		return fmt.Errorf("%v is a unicast target of this node or its root", target)
	}
	e.listenings = append(e.listenings, &listening{target: target})
	e.placeListenings()
	return nil
}

// Unsubscribe undoes Subscribe.
func (e *Engine) Unsubscribe(port int, target netip.Prefix) {
	if e.stopped {
		return
	}
	if a := e.ownAddress(port, target.Addr()); a != nil && a.isSubscription() && a.port == port && target.IsSingleIP() {
		e.removeOwn(a, "")
	}
	e.listenings = slices.DeleteFunc(e.listenings, func(l *listening) bool {
		if l.target == target.Masked() {
			l.origin.leave()
		}
		return l.target == target.Masked()
	})
}

// placeListenings puts each target into the one instance that should carry it.
func (e *Engine) placeListenings() {
	for _, l := range e.listenings {
		d := e.carrier(kindOf(l.target.Addr()), func(*dodag) bool { return true })
		if l.origin.present() && l.origin.g.d == d {
			continue
		}
		if l.origin.leave(); d == nil {
			continue
		}
		if l.origin = (&origin{kind: fromSelf, member: tables.Member{ToHost: true}}); d.join(l.target, l.origin) {
			d.renewListening(l.origin)
			continue
		}
		if !l.warned {
			d.logf(Warning, "there is no room to listen to %v", l.target)
		}
		l.warned = true
		e.clock.Within(&e.placing, e.cfg.Timers.Probe, e.placeListenings)
	}
}

// renewListening gives the node's own origin the lifetime of its own route.
func (d *dodag) renewListening(o *origin) {
	lifetime := d.defaultLifetime()
	if o.extend(nd.ROVR{}, 0, lifetime); lifetime != Forever {
		d.e.clock.After(&o.timer, d.e.between(lifetime/3, lifetime/2), func() { d.renewListening(o) })
	}
}

func (a *ownAddress) isSubscription() bool { return a.kind != nd.KindUnicast }

func (e *Engine) subscribeHost(port int, addr netip.Addr) error {
	a, limit := e.ownAddress(port, addr), e.cfg.Limits.GroupsPerNeighbor
	switch {
	case e.meshPort(port) == nil:
		return fmt.Errorf("there is no mesh port %d", port)
	case a != nil && !a.isSubscription():
		return fmt.Errorf("%v is a unicast address of this host", addr)
	case a != nil && a.port != port:
		return fmt.Errorf("%v is subscribed to on port %d already", addr, a.port)
	case a != nil:
		return nil
	case count(e.own, func(a *ownAddress) bool { return a.port == port && a.isSubscription() }) >= limit:
		return fmt.Errorf("the port has %d subscriptions already", limit)
	}
	a = e.addOwn(port, addr)
	a.kind = kindOf(addr)
	if identity := e.groupKeys[addr]; identity != nil {
		a.identity, a.rovr = identity, identity.ROVR()
	}
	return nil
}

// chooseSubscriber picks the one router of a port at which a host joins the wider groups, since two
// would each send a copy. It needs the X flag (§13), and is a chosen one if any has that.
func (e *Engine) chooseSubscriber(p *port) {
	var best *router
	for _, r := range e.routers {
		if r.link.Port == p.index && r.takesGroups &&
			(best == nil || r.chosen && !best.chosen || r.chosen == best.chosen && r == p.subscribeAt) {
			best = r
		}
	}
	p.subscribeAt = best
	for _, r := range e.routers {
		if r.link.Port == p.index {
			r.repeat(r.chosen || r == best)
		}
	}
}

// wantsSubscription is wants for a subscription. Linux joins groups of the link while it
// checks its link-local address, so those alone must not have that registered.
//
// A host's other routers get all but the wider groups. They must let it send from an
// anycast address, and any subscription tells them not to act on its Linux's MLD.
func (e *Engine) wantsSubscription(a *ownAddress, r *router) bool {
	alsoHere := r.chosen && r.takesGroups && r.link.Port == a.port && !isWideGroup(a.addr)
	return (alsoHere || r == e.ports[a.port].subscribeAt) && slices.ContainsFunc(e.own, func(other *ownAddress) bool {
		return other.port == a.port && !isLinkScoped(other.addr)
	})
}
