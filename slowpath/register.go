package slowpath

import (
	"net/netip"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
)

// receiveRegistration is the 6LR's part of RFC 8505 §5, as far as it can be
// decided here. What passes goes on in inject.go.
func (e *Engine) receiveRegistration(m *envelope, ns *nd.NS) verdict {
	switch {
	case !e.cfg.Role.routes():
		return notForRole
	case ns.EARO.Status != nd.StatusSuccess || !ns.EARO.HasTID && ns.EARO.ROVR.Units() != 1: // RFC 6775 §6.5
		return malformed
	case !m.isFrom(ns.SourceLinkAddr): // Nobody spends another neighbour's allowance.
		return untrustedSource
	}
	r := &registration{bindingKey: keyFor(ns.Target, m.link.Port), from: m.sender(), target: ns.Target, earo: *ns.EARO}
	if !r.earo.HasTID { // RFC 8505 §6.2
		r.bindingKey = keyFor(m.src, m.link.Port)
		r.earo = nd.EARO{Lifetime: r.earo.Lifetime, ROVR: r.earo.ROVR}
	}
	if r.isSubscription() {
		r.bindingKey = r.subscriptionKey()
	}
	b := e.binding(r.bindingKey)
	if b != nil && b.earo.ROVR != r.earo.ROVR && b.state == tentative {
		return contested // RFC 6775 §8.2
	}
	status := nd.StatusNeighborCacheFull
	if e.charge(r) {
		status = e.screen(r, b)
	}
	if b != nil && b.earo.ROVR != r.earo.ROVR && status == nd.StatusSuccess {
		if r.earo.Lifetime > 0 {
			e.reject(b, nd.StatusRemoved) // It was never confirmed: the registrar decides.
		}
		b = nil
	}
	switch {
	case status != nd.StatusSuccess || b == nil && r.earo.Lifetime == 0 || r.addr == allNodes: // which is implied (RFC 9685 §7.3)
		e.answer(r, outcome{status: status, solicited: true})
		if status == nd.StatusNeighborCacheFull && r.isLeaf() && !e.serves() {
			e.sendTo(r.from, finalRA(e.ports[m.link.Port])) // It has missed the one to all.
		}
		return taken
	case r.dodag != nil && !r.dodag.joined() && r.earo.Lifetime > 0:
		return notJoined // A repair is under way, and the NS will come again.
	}

	cipo, passed := e.authenticate(r, b, ns)
	switch {
	case !passed:
	case r.earo.Lifetime == 0:
		e.deregister(b, r)
	case b != nil && b.busy && b.registration == *r && cipo == nil:
		b.owed = true
	default:
		if b != nil && b.dodag != r.dodag {
			e.withdraw(b)
		}
		e.dropReminder(r)
		b = e.bind(b, r)
		if cipo != nil {
			e.validate(b, cipo)
		}
		b.owed = true
		e.confirmBinding(b)
	}
	return taken
}

// screen returns the status of RFC 8505 Table 1 that refuses r, or success. b is
// the address's binding, if it has one. It also chooses r's instance.
func (e *Engine) screen(r *registration, b *binding) nd.Status {
	port, linkLocal := r.from.link.Port, r.addr.IsLinkLocalUnicast()
	if status := e.screenSource(r); status != nd.StatusSuccess {
		return status
	}
	switch {
	case !fits(r.earo.Kind, r.addr):
		return nd.StatusInvalidRegistration
	case r.isSubscription():
		return e.screenSubscription(r, b)
	case e.isReserved(port, r.addr):
		return nd.StatusDuplicateAddress
	case b != nil && b.earo.ROVR != r.earo.ROVR:
		if b.state == registered {
			return nd.StatusDuplicateAddress
		}
	case b != nil && b.isNewerThan(r):
		return nd.StatusMoved
	}
	if r.earo.Lifetime == 0 {
		if b != nil {
			r.dodag = b.dodag
		}
		return nd.StatusSuccess
	}

	limits := &e.cfg.Limits
	switch {
	case b == nil && e.bindings.Len()-e.subscriptions >= limits.Registrations,
		(b == nil || b.from.link != r.from.link) && e.clients[r.from.link].addresses >= limits.AddressesPerNeighbor:
		return nd.StatusNeighborCacheFull
	case linkLocal:
		return nd.StatusSuccess
	case !e.serves():
		return nd.StatusNeighborCacheFull // which sends the node to another router
	}
	if r.dodag = e.instanceFor(r); r.dodag == nil {
		return nd.StatusTopologicallyIncorrect
	}
	return nd.StatusSuccess
}

// screenSource holds an EARO to RFC 8505 §5.6: its source is a link-local address
// that the sender is registering, or has registered.
func (e *Engine) screenSource(r *registration) nd.Status {
	if !r.earo.HasTID {
		return nd.StatusSuccess
	}
	source := e.binding(keyFor(r.from.addr, r.from.link.Port))
	switch {
	case !r.from.addr.IsLinkLocalUnicast():
		return nd.StatusInvalidSource
	case r.from.addr == r.addr:
	case source != nil && source.from.link != r.from.link:
		return nd.StatusDuplicateSource
	case source == nil && r.earo.Lifetime > 0:
		return nd.StatusInvalidSource
	}
	return nd.StatusSuccess
}

// instanceFor returns the instance that the Opaque field suggests, or else the
// first whose prefix holds the address (RFC 9010 §9.2.2). An Opaque of 0 may also
// mean no suggestion, so it yields to the prefix.
func (e *Engine) instanceFor(r *registration) *dodag {
	covers := func(d *dodag) bool { return d.serves() && d.prefix().Contains(r.addr) }
	covering, suggested := e.findDODAG(covers), e.instance(r.earo.Opaque)
	if covering == nil || r.earo.OpaqueKind != 0 || suggested == nil || !suggested.serves() || r.earo.Opaque == 0 && !covers(suggested) {
		return covering
	}
	return suggested
}

// An outcome is what an NA(EARO) says.
type outcome struct {
	status    nd.Status
	routed    bool
	solicited bool
	nonce     []byte
}

func (e *Engine) answer(r *registration, o outcome) {
	if e.dropReminder(r); !o.solicited && !o.routed {
		e.keepReminder(r, o)
	}
	e.sendAnswer(r, o)
}

func (e *Engine) sendAnswer(r *registration, o outcome) {
	earo, to := r.earo, r.from
	earo.Status, earo.Route = o.status, o.routed
	if !earo.HasTID && o.status != nd.StatusSuccess { // RFC 6775 §6.5.2
		to.addr = linkLocalOf(earo.ROVR)
	}
	e.sendTo(to, &nd.NA{Router: true, Solicited: o.solicited, Target: r.target, EARO: &earo, Nonce: o.nonce})
}

// linkLocalOf returns the link-local address that is formed from an ARO's EUI-64.
func linkLocalOf(eui64 nd.ROVR) netip.Addr {
	addr, _ := wire.LinkAddrFromSlice(eui64.Append(nil))
	return wire.LinkLocal(addr)
}
