package slowpath

import (
	"cmp"
	"slices"

	"rplfwd/internal/wire/rpl"
)

// This file is how traffic leaves a port without a loss. The port never refuses
// anything. It only looks worse, so the neighbours that have another way take it, and
// the rest stay.

// SetPortDrained has a RPL node steer its neighbours and itself away from a mesh port,
// or stop doing so. Its DIOs there bear a higher rank, and its RAs a low preference.
func (e *Engine) SetPortDrained(index int, drained bool) {
	p := e.meshPort(index)
	if p == nil || p.drained == drained || e.stopped {
		return
	}
	p.drained = drained
	for _, d := range e.dodags {
		d.trickle.Inconsistent()
		if d.parent != nil {
			d.selectParent()
		}
	}
	p.announcements = maxInitialRAs
	e.announceOn(p, 0)
}

// drainPenalty is half of what a child's rank may rise by (RFC 6550 §8.2.2.4), so
// that one without another parent can stay.
func (d *dodag) drainPenalty() uint32 {
	const withoutLimit = 12 // times MinHopRankIncrease
	return cmp.Or(uint32(d.config.MaxRankIncrease), withoutLimit*uint32(d.config.MinHopRankIncrease)) / 2
}

// dioOn returns the DIO for a port.
func (d *dodag) dioOn(p *port) *rpl.DIO {
	dio := d.dio()
	if p.drained {
		dio.Rank = dio.Rank.Add(d.drainPenalty())
	}
	return dio
}

func (c *candidate) isDrained() bool { return c.e.ports[c.link.Port].drained }

// mayTakeSibling reports whether a node that could keep its parent may change it for a
// sibling. When the parent's rank has leapt, the siblings may be its children too, and
// would take each other. So their own DIOs are awaited.
func (d *dodag) mayTakeSibling(parent *candidate) bool {
	if d.sharesVersion(parent) && parent.rank >= d.rank {
		d.e.clock.After(&d.siblingWait, d.e.cfg.Timers.Retransmit/2, d.selectParent)
	}
	return !d.siblingWait.Pending()
}

// leaveReluctantRouters moves a host from routers of low preference to others.
func (e *Engine) leaveReluctantRouters(p *port) {
	for _, r := range e.routers {
		if spare := e.spareRouter(p.index); r.reluctant && r.link.Port == p.index && spare != nil && !spare.reluctant {
			e.tryAnother(r, false)
		}
	}
}

// handOver has a host's Linux turn to its new routers before the registrations at the
// old ones are ended, after which those would refuse its packets.
func (e *Engine) handOver() {
	keeps := func(r *router) bool {
		return slices.ContainsFunc(e.own, func(a *ownAddress) bool {
			l := a.leaseAt(r)
			return l != nil && l.routed && !a.isSubscription() &&
				(!l.leaving || !slices.ContainsFunc(a.leases, func(l *lease) bool { return l.current }))
		})
	}
	for _, serving := range []bool{true, false} {
		for _, r := range e.routers {
			if keeps(r) == serving {
				e.setServing(r, serving)
			}
		}
	}
}
