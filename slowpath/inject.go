package slowpath

import (
	"math"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/timer"
)

// This file is RFC 9010 §9.2.2: how a 6LR takes a registration to the registrar
// and into RPL, and what it then tells the leaf.

// confirmBinding begins an exchange. The first for an address asks the registrar
// and then injects the route (Figure 7). A refresh leaves the EDAR to the root, if
// that proxies (Figure 8).
func (e *Engine) confirmBinding(b *binding) {
	b.exchange++
	b.busy = true
	if b.dodag == nil { // RFC 8505 §5.6
		b.state = registered
		e.finish(b, outcome{})
		return
	}
	if b.isSubscription() {
		e.confirmSubscription(b)
		return
	}
	if b.state == registered && !e.install(b) {
		return
	}
	if b.state == registered && b.isLeaf() && b.dodag.leavesEDARsToRoot() && !b.newProof {
		if d := b.dodag; b.validated && !b.vouched && !d.authority.protected && d.authority.abro.Address != d.id {
			// A separate registrar that has restarted would take the root's EDAR for that
			// of an unprotected address. Its verdict comes with the DAO-ACK.
			d.ask(b.dar(), d.address, func(nd.Status, bool) {})
		}
		e.inject(b, true)
		return
	}
	if !b.isLeaf() {
		e.withdraw(b)
	}

	exchange := b.exchange
	checked := func(status nd.Status, answered bool) {
		switch {
		case b.exchange != exchange:
		case status != nd.StatusSuccess:
			e.reject(b, status)
		case !answered && b.state != registered:
			// The node is told of success (RFC 6775 §8.2.6), but an address that
			// may be another's gets no route (RFC 9010 §9.1).
			b.state = unconfirmed
			e.finish(b, outcome{})
		default:
			b.state, b.newProof = registered, b.newProof && !answered
			if !e.install(b) {
				return
			}
			if b.isLeaf() {
				e.inject(b, false)
			} else {
				e.finish(b, outcome{})
			}
			if !answered && b.exchange == exchange { // The registrar's entry must not run out.
				e.reinjectLater(b)
			}
		}
	}
	if b.dodag.ask(b.dar(), b.dodag.address, checked) {
		return
	}
	if b.state == registered {
		checked(nd.StatusSuccess, false)
	} else {
		e.reject(b, nd.StatusNeighborCacheFull)
	}
}

// reinject repeats the last exchange, for a root that may have lost the route.
func (e *Engine) reinject(b *binding) {
	if b.state == registered && !b.busy && !b.doubted {
		e.confirmBinding(b)
	}
}

// reinjectLater is for an exchange that had no answer.
func (e *Engine) reinjectLater(b *binding) {
	e.clock.Within(&b.renewal, e.between(e.cfg.Timers.Probe, 2*e.cfg.Timers.Probe), func() { e.reinject(b) })
}

// install puts a binding into the tables, or rejects it.
func (e *Engine) install(b *binding) bool {
	e.bindings.Touch(b.bindingKey)
	if e.publishNeighbor(b.addr) != nil {
		e.reject(b, nd.StatusNeighborCacheFull)
		return false
	}
	return true
}

// remaining returns the Registration Lifetime that is left.
func (b *binding) remaining() time.Duration {
	return min(b.expiry.Left(), time.Duration(b.earo.Lifetime)*time.Minute)
}

func (b *binding) dar() nd.DAR {
	return nd.DAR{
		Legacy: !b.earo.HasTID, Kind: b.earo.Kind, Validated: b.validated, TID: b.earo.TID, Lifetime: minutes(b.remaining()),
		ROVR: b.earo.ROVR, Address: b.addr,
	}
}

// advertise sends a leaf's Target to the root, by rules 1 to 5.
func (b *binding) advertise(lifetime uint8, proxy bool, done func(rpl.Status, bool)) {
	d := b.dodag
	target := rpl.Target{Prefix: hostPrefix(b.addr), Proxy: proxy, ROVR: b.earo.ROVR}
	transit := rpl.Transit{
		External: true, PathControl: pathControl, PathSequence: b.earo.TID, PathLifetime: lifetime, Parent: d.address,
	}
	if !d.isRoot() {
		d.toRoot.add(advert{target: target, transit: transit, done: done})
		return
	}
	d.acceptAtRoot(peer{addr: d.address}, target, transit, func(status rpl.Status) {
		if done != nil {
			done(status, true)
		}
	})
}

// roundTrip is what a route outlasts its registration by, at least.
const roundTrip = 30 * time.Second

// pathLifetime converts a Registration Lifetime, by rule 4. The result is never
// infinite, so that the route of a router that dies does end; where it falls
// short, the router renews the route by itself.
func pathLifetime(registration time.Duration, unit uint16) (units uint8, covers bool) {
	needed := timer.Ceil(registration+roundTrip, time.Duration(unit)*time.Second)
	return uint8(min(needed, math.MaxUint8-1)), needed < math.MaxUint8
}

func (e *Engine) inject(b *binding, proxy bool) {
	config, exchange := &b.dodag.config, b.exchange
	units, covers := pathLifetime(b.remaining(), config.LifetimeUnit)
	if b.renewal.Stop(); !covers {
		e.clock.After(&b.renewal, config.Lifetime(units)/2, func() { e.reinject(b) })
	}
	b.injected = true
	b.advertise(units, proxy, func(status rpl.Status, answered bool) {
		if b.exchange != exchange {
			return
		}
		embedded := ndStatus(status)
		if status.Rejected() && embedded != nd.StatusSuccess {
			b.injected = embedded == nd.StatusValidationRequested // Else the root has removed the route.
			b.vouched = b.injected
			e.reject(b, embedded)
			return
		}
		if !answered { // The leaf may miss the NA that tells it so.
			e.reinjectLater(b)
		}
		e.finish(b, outcome{status: embedded, routed: answered && !status.Rejected()})
	})
}

// ndStatus returns the EARO status for a RPL Status: the embedded one, or success.
func ndStatus(s rpl.Status) nd.Status {
	if embedded, ok := s.ND(); ok {
		return embedded
	}
	return nd.StatusSuccess
}

// withdraw sends a No-Path DAO that leaves the registrar's entry alone.
func (e *Engine) withdraw(b *binding) {
	b.renewal.Stop()
	b.origin.leave()
	if b.injected {
		b.injected, b.routed = false, false
		e.bindings.Touch(b.bindingKey)
		b.advertise(rpl.NoPath, false, nil)
	}
}

// finish ends an exchange that has left the binding in place. The leaf hears of
// it if it has asked, or if its route has come or gone.
func (e *Engine) finish(b *binding, o outcome) {
	if o.solicited = b.owed; b.owed || o.routed != b.routed {
		e.answer(&b.registration, o)
	}
	b.routed, b.busy, b.owed = o.routed, false, false
	e.bindings.Touch(b.bindingKey)
}

// reject acts on a refusal from anywhere. It ends the binding and its route,
// unless the registrar only asks for a challenge.
func (e *Engine) reject(b *binding, status nd.Status) {
	owed := b.owed
	b.exchange++
	b.busy, b.owed = false, false
	e.bindings.Touch(b.bindingKey)
	if b.doubted = status == nd.StatusValidationRequested; !b.doubted || b.state != registered {
		e.withdraw(b)
		e.unbind(b)
	}
	if b.doubted {
		e.challenge(&b.registration, owed)
	} else {
		e.answer(&b.registration, outcome{status: status, solicited: owed})
	}
}

// deregister takes a registration with no lifetime. The NA waits for the root or
// the registrar, but the binding goes at once.
func (e *Engine) deregister(b *binding, r *registration) {
	d, known := b.dodag, b.state == registered || b.busy
	if b.origin.present() {
		b.origin.sequence = r.earo.TID
	}
	e.unbind(b)
	b.registration = *r
	reply := func(status nd.Status, _ bool) { e.answer(r, outcome{status: status, solicited: true}) }
	report := func() {
		if d == nil || !known || !pick(b.isSubscription(), d.checkSubscription, d.ask)(b.dar(), d.address, reply) {
			reply(nd.StatusSuccess, false)
		}
	}
	if !b.injected || !d.leavesEDARsToRoot() {
		e.withdraw(b)
		report()
		return
	}
	b.advertise(rpl.NoPath, true, func(status rpl.Status, _ bool) {
		if embedded := ndStatus(status); embedded == nd.StatusValidationRequested && b.validated {
			report() // The root could not vouch for it.
		} else {
			reply(embedded, true)
		}
	})
}

// invalidateBinding takes a non-storing DCO (RFC 9010 §7), and reports whether its
// target has a binding. It ends any exchange, so a DAO-ACK that it has overtaken
// changes nothing (§9.1).
func (d *dodag) invalidateBinding(target *rpl.Target, sequence uint8, status rpl.Status) bool {
	e := d.e
	b := e.binding(bindingKey{addr: target.Prefix.Addr()})
	if b == nil || !target.Prefix.IsSingleIP() || b.dodag != d || target.ROVR.IsValid() && target.ROVR != b.earo.ROVR {
		return false
	}
	if lollipop.Older(sequence, b.earo.TID) || !b.injected {
		return true
	}
	embedded := ndStatus(status)
	// The root has removed the route, unless a DAO is on its way to put it back.
	b.injected = b.busy || embedded == nd.StatusValidationRequested
	if b.vouched = embedded == nd.StatusValidationRequested; embedded != nd.StatusSuccess {
		e.reject(b, embedded)
		return true
	}
	e.withdraw(b)
	b.exchange++
	e.answer(&b.registration, outcome{solicited: b.owed})
	b.routed, b.busy, b.owed = false, false, false
	return true
}
