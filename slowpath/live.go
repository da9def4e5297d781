package slowpath

import (
	"fmt"
	"net/netip"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/tables"
)

// This file holds the operator's commands to any node. Those to a root's DODAG are in
// commands.go.

// SetMixed changes how an instance of MOP 1 or 7 carries groups. All that the node
// knows of them is learned anew, so their packets are lost until every node agrees.
func (e *Engine) SetMixed(instance uint8, mixed Mixed) error {
	d := e.instance(instance)
	switch {
	case e.stopped:
		return errStopped
	case d == nil:
		return fmt.Errorf("there is no instance %d", instance)
	case mixed > MixedOff:
		return fmt.Errorf("the mixed mode %d is unknown", mixed)
	case !d.member || !d.mixes() || mixed == d.cfg.Mixed:
		d.cfg.Mixed = mixed
		return nil
	}
	d.dropGroups()
	d.cfg.Mixed = mixed
	d.republish()
	e.placeListenings()
	if d.isRouter() {
		d.incrementDTSN() // for the nodes below that have changed first
		e.announce()
		e.requestRefresh()
	}
	return nil
}

// dropGroups ends every subscription of the instance, and withdraws what was advertised.
func (d *dodag) dropGroups() {
	if d.parent != nil {
		d.eachGroup((*group).withdraw)
	}
	for b := range d.bindings() {
		if b.isSubscription() {
			d.e.reject(b, nd.StatusRemoved)
		}
	}
	d.eachGroup(func(g *group) {
		for len(g.origins) > 0 {
			g.origins[len(g.origins)-1].leave()
		}
		if d.isRoot() {
			g.report()
		}
		g.standing = false
		g.delete()
	})
}

// SetRequireAPND changes Config.RequireAPND. A binding without proof lasts until its
// next refresh.
func (e *Engine) SetRequireAPND(on bool) error {
	switch {
	case e.stopped:
		return errStopped
	case !e.cfg.Role.routes():
		return fmt.Errorf("a %v takes no registrations", e.cfg.Role)
	}
	e.cfg.RequireAPND = on
	for _, d := range e.dodags {
		if d.isRoot() {
			d.authority = d.ownAuthority()
		}
	}
	e.announce()
	return nil
}

// RemoveRegistration ends the registration of a unicast address, at its router or at
// the registrar, and tells the owner. That is free to register again.
func (e *Engine) RemoveRegistration(addr netip.Addr) error {
	if e.stopped {
		return errStopped
	}
	if e.registry != nil && e.Revoke(addr, uint8(nd.StatusRemoved)) == nil {
		return nil
	}
	found := false
	for port := range e.ports {
		b := e.binding(keyFor(addr, port))
		if b == nil {
			continue
		}
		if dar := b.dar(); b.dodag != nil {
			dar.Lifetime = 0
			b.dodag.ask(dar, b.dodag.address, func(nd.Status, bool) {}) // If it is not heard, the entry expires.
		}
		e.reject(b, nd.StatusRemoved)
		found = true
	}
	if !found {
		return fmt.Errorf("%v is not registered here", addr)
	}
	return nil
}

// SetPortAddr gives a mesh port that is down another link address. The node's ROVR
// stays, and so do its global addresses.
func (e *Engine) SetPortAddr(index int, addr tables.LinkAddr) {
	p := e.meshPort(index)
	if p == nil || p.up || e.stopped {
		return
	}
	source := e.ownAddress(index, p.linkLocal)
	p.Addr, p.linkLocal = addr, wire.LinkLocal(addr)
	source.addr = p.linkLocal
}
