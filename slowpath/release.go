package slowpath

import (
	"slices"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/apnd"
	"rplfwd/slowpath/internal/timer"
)

// A farewell is a registration with no lifetime that awaits its answer. It outlasts
// its address, since it may be lost, or challenged (RFC 8928 §6).
type farewell struct {
	to            peer
	ns            *nd.NS
	identity      *apnd.Identity
	tries, proofs int
	timer         timer.Timer
}

// release ends a lease. If the router never hears of it, the binding expires.
func (e *Engine) release(a *ownAddress, l *lease) {
	if l.held || l.retransmission.Pending() {
		f := &farewell{to: l.router.peer, ns: e.ns(a, l, 0), identity: a.identity}
		if limits := &e.cfg.Limits; len(e.farewells) >= limits.AddressesPerNeighbor+limits.GroupsPerNeighbor {
			e.endFarewell(e.farewells[0])
		}
		e.farewells = append(e.farewells, f)
		e.sendFarewell(f)
	}
	a.drop(l)
}

func (e *Engine) sendFarewell(f *farewell) {
	if f.tries == maxSolicitations {
		e.endFarewell(f)
		return
	}
	e.clock.After(&f.timer, e.cfg.Timers.Retransmit<<f.tries, func() { e.sendFarewell(f) })
	f.tries++
	e.sendTo(f.to, f.ns)
}

func (e *Engine) endFarewell(f *farewell) {
	f.timer.Stop()
	e.farewells = without(e.farewells, f)
}

// cancelFarewell is for an address that is registered at a router again.
func (e *Engine) cancelFarewell(a *ownAddress, r *router) {
	if i := slices.IndexFunc(e.farewells, func(f *farewell) bool { return f.to == r.peer && f.ns.Target == a.addr }); i >= 0 {
		e.endFarewell(e.farewells[i])
	}
}

// answerFarewell takes an NA(EARO), and reports whether it was for a farewell.
func (e *Engine) answerFarewell(from peer, na *nd.NA) bool {
	i := slices.IndexFunc(e.farewells, func(f *farewell) bool {
		return f.to == from && f.ns.Target == na.Target && f.ns.EARO.ROVR == na.EARO.ROVR && f.ns.EARO.TID == na.EARO.TID && na.EARO.Lifetime == 0
	})
	if i < 0 {
		return false
	}
	f := e.farewells[i]
	if na.EARO.Status == nd.StatusValidationRequested && f.proofs < maxProofs {
		if p := e.sign(f.identity, na); p != nil {
			f.ns.CIPO, f.ns.Nonce, f.ns.Signature = f.identity.CIPO(), p.nonce, p.signature
			f.tries, f.proofs = 0, f.proofs+1
			e.sendFarewell(f)
			return true
		}
	}
	e.endFarewell(f)
	return true
}
