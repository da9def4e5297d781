package slowpath

import (
	"net/netip"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/record"
	"rplfwd/slowpath/internal/registry"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/slab"
)

func saveEntry(lookUp func(slab.ID) (registry.Entry, bool)) func(slab.ID, *record.Coder) {
	return func(id slab.ID, c *record.Coder) {
		if entry, ok := lookUp(id); ok {
			entry.Code(c)
		}
	}
}

func (r *restorer) readEntry(entry *registry.Entry) bool {
	entry.Code(r.c)
	return r.c.Usable() && r.registry != nil && entry.Address.IsValid() && entry.ROVR.IsValid()
}

func (r *restorer) restoreRegistered() bool {
	var entry registry.Entry
	return r.readEntry(&entry) && r.registry.Restore(&entry)
}

func (r *restorer) restoreSubscriber() bool {
	var entry registry.Entry
	return r.readEntry(&entry) && r.subscribers.Restore(&entry)
}

type savedNeighbor struct {
	peer
	left time.Duration
}

func (s *savedNeighbor) code(c *record.Coder) {
	s.peer.code(c)
	c.Lifetime(&s.left)
}

func (e *Engine) saveNeighbor(id slab.ID, c *record.Coder) {
	if !e.neighbors.Has(id) {
		return
	}
	if n := *e.neighbors.Value(id); n.link.Addr.IsValid() {
		(&savedNeighbor{peer{e.neighbors.Key(id), n.link}, n.timer.Left()}).code(c)
	}
}

func (r *restorer) restoreNeighbor() bool {
	var s savedNeighbor
	s.code(r.c)
	return r.c.Usable() && len(r.resumed) > 0 && s.link.Addr.IsValid() && r.learnNeighbor(s.addr, s.link, s.left)
}

// A savedBinding is a registration or subscription that has been granted.
type savedBinding struct {
	registration
	instance      uint8
	hasInstance   bool
	left, renewed time.Duration // from now
	cipo          nd.CIPO

	validated, doubted, newProof, vouched, injected, routed bool
}

func (s *savedBinding) code(c *record.Coder) {
	c.Addr(&s.addr)
	s.from.code(c)
	c.Addr(&s.target)
	record.Number(c, &s.earo.Opaque)
	record.Number(c, &s.earo.OpaqueKind)
	record.Number(c, &s.earo.Kind)
	record.Number(c, &s.earo.TID)
	record.Number(c, &s.earo.Lifetime)
	c.ROVR(&s.earo.ROVR)
	c.Flags(&s.earo.CryptoID, &s.earo.Route, &s.earo.HasTID, &s.hasInstance)
	record.Number(c, &s.instance)
	c.Lifetime(&s.left)
	c.Offset(&s.renewed)
	if c.Flags(&s.validated, &s.doubted, &s.newProof, &s.vouched, &s.injected, &s.routed); s.validated {
		record.Number(c, &s.cipo.Type)
		record.Number(c, &s.cipo.Modifier)
		record.Number(c, &s.cipo.EAROLength)
		c.Bytes(&s.cipo.PublicKey)
	}
}

func (e *Engine) saveBinding(id slab.ID, c *record.Coder) {
	if !e.bindings.Has(id) || (*e.bindings.Value(id)).state != registered {
		return
	}
	b := *e.bindings.Value(id)
	s := savedBinding{
		registration: b.registration, left: b.expiry.Left(), renewed: b.renewedAt - e.clock.Now(),
		validated: b.validated, doubted: b.doubted, newProof: b.newProof, vouched: b.vouched, injected: b.injected, routed: b.routed,
	}
	if s.hasInstance = b.dodag != nil; s.hasInstance {
		s.instance = b.dodag.cfg.ID
	}
	if b.validated {
		s.cipo = *e.cipos[b.earo.ROVR].cipo
	}
	s.code(c)
}

func (r *restorer) restoreBinding() bool {
	var s savedBinding
	if s.code(r.c); !r.c.Usable() || !r.admit(&s) {
		return false
	}
	e, b := r.Engine, r.bind(nil, &s.registration)
	e.clock.After(&b.expiry, min(s.left, b.expiry.Left()), func() {
		e.withdraw(b)
		e.unbind(b)
	})
	if s.validated {
		e.validate(b, &s.cipo)
	}
	b.state, b.renewedAt = registered, e.clock.Now()+s.renewed
	b.doubted, b.newProof, b.vouched, b.injected, b.routed = s.doubted, s.newProof, s.vouched, s.injected, s.routed
	switch {
	case b.dodag == nil:
		return true
	case b.isSubscription() && !b.listen(), !b.isSubscription() && e.publishNeighbor(b.addr) != nil:
		e.unbind(b)
		return false
	}
	e.reinjectLater(b) // Its last exchange may not have ended, or its route may need renewing.
	return true
}

// admit completes a saved binding's key and instance, and reports whether the node would
// take it as a new one.
func (r *restorer) admit(s *savedBinding) bool {
	s.bindingKey = keyFor(s.addr, s.from.link.Port)
	room := r.bindings.Len()-r.subscriptions < r.cfg.Limits.Registrations && !r.isReservedOn(s.from, s.addr)
	if s.isSubscription() {
		s.bindingKey, room = s.subscriptionKey(), r.subscriptions < r.cfg.Limits.Subscriptions
	}
	if s.hasInstance {
		if s.dodag = r.resumed[s.instance]; s.dodag == nil || !s.dodag.isRouter() {
			return false
		}
	}
	isSound := s.addr.IsValid() && s.target.IsValid() && s.from.addr.IsValid() && s.from.link.Addr.IsValid() && fits(s.earo.Kind, s.addr)
	return isSound && room && len(r.resumed) > 0 && r.cfg.Role.routes() &&
		r.binding(s.bindingKey) == nil && r.charge(&s.registration)
}

func (r *restorer) isReservedOn(from peer, addr netip.Addr) bool {
	return r.meshPort(from.link.Port) == nil || r.isReserved(from.link.Port, addr)
}

func (d *dodag) saveRoute(from *rib.RIB) func(slab.ID, *record.Coder) {
	return func(id slab.ID, c *record.Coder) {
		if route, ok := from.Save(id); ok {
			instance := d.cfg.ID
			record.Number(c, &instance)
			route.Code(c)
		}
	}
}

func (r *restorer) restoreRoute() bool {
	var instance uint8
	var route rib.Saved
	record.Number(r.c, &instance)
	route.Code(r.c)
	d := r.resumed[instance]
	return r.c.Usable() && d != nil && d.takesRoute(route.Target) && d.rib.Restore(&route)
}

// takesRoute makes the checks of a DAO's target that depend on this node alone.
func (d *dodag) takesRoute(target netip.Prefix) bool {
	return d.isRouter() && (d.isRoot() || d.mop.Storing()) && d.acceptable(&rpl.Target{Prefix: target}) &&
		(d.e.routeCount() < d.e.cfg.Limits.Routes || d.hasRoom(target))
}
