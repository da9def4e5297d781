package slowpath

import (
	"slices"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/apnd"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/timer"
)

const (
	// leaseAttempts is how many times an NS(EARO) is sent. With the back-off, that
	// outlasts the router's own attempts at the registrar and the root.
	leaseAttempts = 5
	// maxProofs bounds the signatures that a router can ask for in one transaction.
	maxProofs = 8
)

// A lease is the registration of one of this node's addresses at one router.
type lease struct {
	router  *router
	leaving bool // the router is no longer wanted

	held   bool // the router has a binding
	routed bool // and a route
	expiry timer.Timer

	// The present transaction.
	due            bool // its NS has yet to be sent
	current        bool // it has succeeded
	tries, proofs  int
	proof          *proof
	retransmission timer.Timer
}

type proof struct{ nonce, signature []byte }

func (a *ownAddress) leaseAt(r *router) *lease {
	if i := slices.IndexFunc(a.leases, func(l *lease) bool { return l.router == r }); i >= 0 {
		return a.leases[i]
	}
	return nil
}

func (a *ownAddress) drop(l *lease) {
	l.expiry.Stop()
	l.retransmission.Stop()
	a.leases = without(a.leases, l)
}

func (l *lease) lapse() {
	l.held, l.routed, l.current = false, false, false
	l.expiry.Stop()
}

// leasesAt reports whether any unicast address has a matching lease at r.
func (e *Engine) leasesAt(r *router, match func(*lease) bool) bool {
	return slices.ContainsFunc(e.own, func(a *ownAddress) bool {
		l := a.leaseAt(r)
		return l != nil && !a.isSubscription() && match(l)
	})
}

func (e *Engine) sourceFor(r *router) *ownAddress {
	return e.ownAddress(r.link.Port, e.ports[r.link.Port].linkLocal)
}

// holdsSource reports whether the link-local address is registered at r, as it
// must be before any other (RFC 8505 §5.6).
func (e *Engine) holdsSource(r *router) bool {
	l := e.sourceFor(r).leaseAt(r)
	return l != nil && l.held
}

// ns returns a registration, as RFC 9010 §9.2.1 has it.
func (e *Engine) ns(a *ownAddress, l *lease, lifetime uint16) *nd.NS {
	earo := &nd.EARO{
		CryptoID: a.identity != nil, Kind: a.kind, Route: e.cfg.Role == RoleHost && !a.addr.IsLinkLocalMulticast(),
		HasTID: true, TID: a.tid, Lifetime: lifetime, ROVR: a.rovr,
	}
	if d := e.dodagAt(a.addr); d != nil {
		earo.Opaque = d.cfg.ID
	} else if e.cfg.Role == RoleHost && len(e.cfg.Instances) > 0 {
		earo.Opaque = e.cfg.Instances[0].ID
	}
	return &nd.NS{Target: a.addr, SourceLinkAddr: e.ports[l.router.link.Port].Addr, EARO: earo}
}

func (e *Engine) solicitLease(a *ownAddress, l *lease) {
	if l.tries == leaseAttempts {
		e.fail(a, l, true)
		return
	}
	if l.tries == 1 && e.cfg.Role == RoleHost {
		l.router.probe()
	}
	e.clock.After(&l.retransmission, e.cfg.Timers.Retransmit<<l.tries, func() { e.solicitLease(a, l) })
	l.tries++
	ns := e.ns(a, l, minutes(e.cfg.RegistrationLifetime))
	if l.proof != nil {
		ns.CIPO, ns.Nonce, ns.Signature = a.identity.CIPO(), l.proof.nonce, l.proof.signature
	}
	e.sendTo(l.router.peer, ns)
}

// receiveAnswer takes an NA(EARO), asked for or not (RFC 9010 §5.1).
func (e *Engine) receiveAnswer(m *envelope, na *nd.NA) verdict {
	r, a, earo := e.router(m.sender()), e.ownAddress(m.link.Port, na.Target), na.EARO
	if r != nil && earo.Status == nd.StatusRefreshRequest {
		e.receiveRefreshRequest(r, earo.TID)
		return taken
	}
	if e.answerFarewell(m.sender(), na) {
		return taken
	}
	if r == nil || a == nil || a.leaseAt(r) == nil || earo.ROVR != a.rovr {
		return unexpected
	}
	if earo.HasTID && earo.TID != a.tid {
		// An address that is added again counts anew, so a late farewell can end it.
		if earo.Status == nd.StatusSuccess && earo.Lifetime == 0 && lollipop.Older(a.tid, earo.TID) {
			a.tid, a.stale = earo.TID, true
			e.reconcileSoon()
		}
		return unexpected
	}
	l := a.leaseAt(r)
	if earo.Status == nd.StatusValidationRequested && e.prove(a, l, na) {
		return taken
	}
	l.retransmission.Stop()
	l.proof, a.refusal = nil, earo.Status
	if earo.Status == nd.StatusSuccess {
		e.granted(a, l, earo)
	} else {
		e.refused(a, l, na)
	}
	e.reconcileSoon()
	return taken
}

// prove answers a challenge (RFC 8928 §6.1), if it can.
func (e *Engine) prove(a *ownAddress, l *lease, challenge *nd.NA) bool {
	if l.proofs == maxProofs || l.leaving {
		return false
	}
	l.proofs++
	if l.proof = e.sign(a.identity, challenge); l.proof == nil {
		return false
	}
	l.tries = 0
	e.solicitLease(a, l)
	return true
}

// sign returns nil if there is no key, or it fails.
func (e *Engine) sign(identity *apnd.Identity, challenge *nd.NA) *proof {
	if identity == nil {
		return nil
	}
	nonce := e.nonce()
	signature, err := identity.Sign(apnd.Challenge{Target: challenge.Target, NonceLR: challenge.Nonce, NonceLN: nonce})
	if err != nil {
		e.logf(Warning, "cannot prove the ownership of %v: %v", challenge.Target, err)
		return nil
	}
	return &proof{nonce, signature}
}

func (e *Engine) granted(a *ownAddress, l *lease, earo *nd.EARO) {
	needsRoute := e.cfg.Role == RoleHost && !isLinkScoped(a.addr)
	lifetime := time.Duration(min(earo.Lifetime, minutes(e.cfg.RegistrationLifetime))) * time.Minute
	if lifetime == 0 {
		l.lapse()
		e.fail(a, l, true)
		return
	}
	left := a.began + lifetime - e.clock.Now()
	l.held, l.routed, l.current = true, needsRoute && earo.Route, !needsRoute || earo.Route
	e.clock.After(&l.expiry, left, func() {
		l.lapse()
		e.reconcileSoon()
	})
	e.clock.Within(&a.renewal, max(left*2/3, e.cfg.Timers.Retransmit), func() { e.renew(a) }) // if less was granted
	if !l.current {
		e.fail(a, l, true)
	} else if !slices.ContainsFunc(a.leases, func(l *lease) bool { return !l.current && !l.leaving }) {
		a.failures, a.skips = 0, 0
	}
}

func (e *Engine) refused(a *ownAddress, l *lease, na *nd.NA) {
	status, r := na.EARO.Status, l.router
	// A router that is too busy for a refresh has not removed the binding.
	if l.current = false; status != nd.StatusNeighborCacheFull || !na.Solicited {
		l.lapse()
	}
	switch {
	case status == nd.StatusMoved:
		// Someone remembers a later TID, from before a restart.
		if a.tid = lollipop.Skip(a.tid); a.skips < maxSkips {
			a.skips++
			a.stale = true
		}
		e.fail(a, l, false)
	case status == nd.StatusInvalidSource && !e.isSource(a):
		// The router has lost the link-local address.
		source := e.sourceFor(r)
		if held := source.leaseAt(r); held != nil {
			held.lapse()
			source.stale = true
		}
		e.fail(a, l, false)
	case status == nd.StatusDuplicateAddress && !e.isSource(a):
		// It is another's. The node asks again when it would have refreshed.
		e.logf(Warning, "%v is refused: %v", a.addr, status)
		for _, l := range a.leases {
			l.lapse()
		}
		for d := e.dodagAt(a.addr); d != nil; d = e.dodagAt(a.addr) {
			d.yieldAddress()
		}
	case status == nd.StatusTopologicallyIncorrect && a.prefix.IsValid() && !e.offeredElsewhere(a.prefix, r):
		// The router may only be between parents, and then offers the prefix again.
		e.removeOwn(a, status.String())
		e.clock.Within(&r.solicitation, e.cfg.Timers.Probe, func() { e.solicitRouter(r) })
	default:
		if a.failures == 0 {
			e.logf(Warning, "%v refuses %v: %v", r.addr, a.addr, status)
		}
		e.fail(a, l, status != nd.StatusRegistrySaturated) // which is so at every router (RFC 8505 §5.7)
	}
}

// fail has an address try again later. If the router is to blame, a host also
// looks for another, but not for the sake of a subscription.
func (e *Engine) fail(a *ownAddress, l *lease, blame bool) {
	if l.leaving {
		return
	}
	e.clock.Within(&a.renewal, e.backoff(a.failures), func() { e.renew(a) })
	a.failures++
	if r := l.router; blame && e.cfg.Role == RoleHost && !a.isSubscription() {
		r.failed, r.failedAt = true, e.clock.Now()
		e.tryAnother(r, false)
		if p := e.ports[r.link.Port]; !p.solicitation.Pending() {
			e.seekRouters(p)
		}
	}
}
