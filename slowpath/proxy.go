package slowpath

import (
	"cmp"
	"math"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/timer"
)

// proxy exchanges EDAR and EDAC for a target with the X flag (RFC 9010 §9.2.3). The
// route changes only if the registrar agrees. While too many EDARs are pending, a
// router gets no answer, and its next DAO is the retry.
func (d *dodag) proxy(a *rib.Advert, target *rpl.Target, done func(rpl.Status)) {
	dar := nd.DAR{
		Address: cmp.Or(target.Advertiser, a.Target.Addr()), Lifetime: minutes(a.Lifetime), TID: a.Sequence, ROVR: a.ROVR,
		Validated: d.vouches(a),
	}
	if a.Lifetime == 0 {
		d.rib.Withdraw(a)
		// A leaf that leaves one of its routers keeps its address (§9.2.1).
		if route, ok := d.rib.Lookup(a.Target); ok && route.Sequence == a.Sequence && d.rib.Owns(a.Target, a.ROVR) {
			done(rpl.StatusAccepted)
			return
		}
	}
	a.Proxied = true
	asked := d.ask(dar, a.Via.Addr, func(status nd.Status, answered bool) {
		if !answered {
			status = nd.StatusRegistrySaturated
		}
		outcome := rpl.StatusFromND(status)
		switch {
		case a.Lifetime == 0:
		case status == nd.StatusValidationRequested: // Nothing changes until the challenge ends.
			d.rib.SetProof(a.Target, rib.Challenged)
		case status != nd.StatusSuccess:
			d.rib.Withdraw(a)
		case d.rib.Stale(a): // overtaken meanwhile
			outcome = rpl.StatusMoved
		default:
			outcome = cmp.Or(d.learn(a, true), outcome)
		}
		done(outcome)
	})
	if !asked && a.Via.Addr == d.address && a.Kind == rib.External { // Its own leaf asks again.
		done(rpl.StatusRejected)
	}
}

// minutes converts a Path Lifetime to a Registration Lifetime that covers it.
func minutes(lifetime time.Duration) uint16 {
	return uint16(min(timer.Ceil(lifetime, time.Minute), math.MaxUint16))
}

// vouches reports whether a proxied EDAR may say that the router has validated the
// Crypto-ID (RFC 8928 §6), of which a DAO tells nothing. A router's first EDAR for
// an address is its own, and the registrar refuses that unless it is validated. So
// the root can vouch for a router whose route it holds, once it knows that the
// address is a protected one.
func (d *dodag) vouches(a *rib.Advert) bool {
	route, ok := d.routeBy(a)
	if !ok {
		return false
	}
	if e := d.e; e.registry != nil {
		entry, _ := e.registry.Lookup(a.Target.Addr())
		return entry.Validated
	}
	return route.Proof == rib.Proved || d.e.cfg.RequireAPND && a.ROVR.Units() > 1 // See looksProved.
}

// noteProof takes a DAO without the X flag as the end of a challenge: its router
// has had the proof, and has told the registrar (Figure 10).
func (d *dodag) noteProof(a *rib.Advert) {
	if route, ok := d.routeBy(a); ok && route.Proof == rib.Challenged {
		d.rib.SetProof(a.Target, rib.Proved)
	}
}

// routeBy returns the route that the same router and owner have advertised before.
func (d *dodag) routeBy(a *rib.Advert) (rib.Route, bool) {
	route, _ := d.rib.Lookup(a.Target)
	return route, d.rib.Owns(a.Target, a.ROVR) && d.rib.HasTransit(a.Target, a.Via)
}

// relayVerdict turns an EDAC that no DAO awaits into DCOs (Figure 9), and reports
// whether it concerned a leaf's route, or one that the root has proxied for.
func (d *dodag) relayVerdict(dac *nd.DAC) bool {
	target := rpl.Target{Prefix: hostPrefix(dac.Address), ROVR: dac.ROVR}
	route, ok := d.rib.Lookup(target.Prefix)
	if !ok || route.Kind != rib.External && !route.Proxied || !d.rib.Owns(target.Prefix, dac.ROVR) || !supersedes(dac, route.Sequence) {
		return false
	}
	vias := append(d.rib.Alternates(target.Prefix), route.Via)
	if route.Kind == rib.Node { // It is told itself, while there is a route to it (§7).
		d.clean(rib.Via{Addr: dac.Address}, target, dac.TID, rpl.StatusFromND(dac.Status))
		vias = nil
	}
	if dac.Status == nd.StatusValidationRequested {
		d.rib.SetProof(target.Prefix, rib.Challenged)
	} else {
		d.rib.Remove(target.Prefix)
	}
	for _, via := range vias {
		d.clean(via, target, dac.TID, rpl.StatusFromND(dac.Status))
	}
	return true
}

// supersedes reports whether an EDAC that nobody asked for applies to the state
// of a TID. "Moved" needs a newer one (RFC 8505 Table 1): a registrar cannot tell a
// proxying root from another router, and says it of the same registration too.
func supersedes(dac *nd.DAC, tid uint8) bool {
	if dac.Legacy {
		return true
	}
	return !lollipop.Older(dac.TID, tid) && (dac.Status != nd.StatusMoved || dac.TID != tid)
}
