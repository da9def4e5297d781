package slowpath

import (
	"net/netip"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/timer"
)

// downward is what a node advertises of itself (RFC 6550 §9).
type downward struct {
	toRoot   outbox // non-storing DAOs, which external targets use in any mode
	toParent outbox // storing DAOs

	daoSequence   uint8
	pathSequence  uint8 // the next DAO has the one after it
	advertised    uint8 // in the last DAO
	parentAddress netip.Addr
	renewal       timer.Timer
	failures      map[netip.Prefix]int // in a row, for each of its own targets

	advertisedAllAt time.Duration

	reachable bool // its own DAO was accepted
	settled   bool // or at least has had its answer, or its time
}

// maxSkips is how often in a row a refusal for an old sequence number is answered
// at once with a later one.
const maxSkips = 3

func (d *dodag) initDownward() {
	d.failures = map[netip.Prefix]int{}
	d.daoSequence, d.pathSequence = lollipop.Initial-1, lollipop.Initial-1
	d.toRoot.init(d, func(dao *rpl.DAO) {
		if d.parent != nil {
			d.route(d.id, dao)
		}
	})
	d.toParent.init(d, func(dao *rpl.DAO) {
		if d.parent != nil {
			d.e.sendTo(d.parent.peer, dao)
		}
	})
}

func (d *dodag) stopDownward() {
	d.toRoot.clear()
	d.toParent.clear()
	d.renewal.Stop()
	clear(d.failures)
}

// advertiseAll renews every route through this node: its own, its leaves', and by
// the DTSN those of the nodes below it (§9.6).
func (d *dodag) advertiseAll() {
	if d.settled || d.rib.Len() > 0 {
		d.incrementDTSN()
	}
	d.advertisedAllAt = d.e.clock.Now()
	d.advertiseSelf()
	for b := range d.bindings() {
		b.newProof, b.vouched = b.validated, false // The root may have lost all that it knew.
		d.e.reinject(b)
	}
	d.eachGroup((*group).restart)
}

// advertiseSelf advertises the node's address and its external prefixes.
func (d *dodag) advertiseSelf() {
	if d.mop == rpl.MOPNoDownward {
		d.reachable, d.settled = true, true
		return
	}
	if lifetime := d.defaultLifetime(); lifetime != rpl.Forever {
		d.e.clock.After(&d.renewal, d.e.between(lifetime/3, lifetime/2), d.advertiseSelf)
	} else {
		d.renewal.Stop()
	}
	d.queueOwn(d.config.DefaultLifetime)
}

func (d *dodag) withdrawSelf() {
	if d.mop != rpl.MOPNoDownward {
		d.queueOwn(rpl.NoPath)
	}
	d.toRoot.drain()
	d.toParent.drain()
}

func (d *dodag) queueOwn(lifetime uint8) {
	d.pathSequence = lollipop.Next(d.pathSequence)
	d.advertised = d.pathSequence
	transit := rpl.Transit{PathControl: pathControl, PathSequence: d.pathSequence, PathLifetime: lifetime}
	// Deployed stacks refuse a Target with a ROVR. Only the P flag promises that it
	// is understood, and only by the root (RFC 9010 §6.2).
	var rovr nd.ROVR
	if d.proxies() {
		rovr = d.e.rovr
	}

	own := advert{target: rpl.Target{Prefix: hostPrefix(d.address)}, transit: transit, urgent: true, done: d.ownAnswered}
	if d.mop.Storing() {
		own.transit.Invalidate = true
		d.toParent.add(own)
	} else {
		if own.transit.Parent = d.parentAddress; rovr.IsValid() {
			own.target.ROVR, own.target.Advertiser = rovr, d.address
		}
		d.toRoot.add(own)
	}

	transit.External, transit.Parent = true, d.address // RFC 9008 §4.1.1
	for _, p := range d.cfg.External {
		d.toRoot.add(advert{
			target: rpl.Target{Prefix: p.Masked(), ROVR: rovr}, transit: transit,
			done: func(status rpl.Status, answered bool) { d.retryIfRejected(p, status, answered) },
		})
	}
}

func (d *dodag) ownAnswered(status rpl.Status, answered bool) {
	if status == rpl.StatusFromND(nd.StatusDuplicateAddress) {
		d.yieldAddress()
		return
	}
	if d.parent == nil {
		return
	}
	d.reachable = !status.Rejected()
	if !d.settled && status != rpl.StatusMoved {
		if d.e.serves() {
			d.e.changeState() // It has another prefix to offer.
		}
		d.settled = true
		d.e.announce()
		if d.evicted {
			d.evicted = false
			d.e.requestRefresh()
		}
	}
	d.retryIfRejected(hostPrefix(d.address), status, answered)
	if !answered {
		d.parent.probe()
		d.e.sendTo(d.parent.peer, &rpl.DIS{})
	} else if d.mop.Storing() && status.Rejected() && status != rpl.StatusMoved {
		d.parent.unwillingUntil = d.e.clock.Now() + d.e.cfg.RegistrationLifetime // §6.5.1
		d.selectParent()
	}
}

func (d *dodag) retryIfRejected(target netip.Prefix, status rpl.Status, answered bool) {
	if d.parent == nil || !status.Rejected() {
		delete(d.failures, target)
		return
	}
	failures := d.failures[target]
	wait := d.e.backoff(failures)
	if status == rpl.StatusMoved {
		// The root remembers a later Path Sequence, from before a restart.
		if d.pathSequence = lollipop.Skip(d.advertised); failures < maxSkips {
			wait = 0
		}
	} else if answered {
		d.logf(Warning, "the route to %v is rejected: %v", target, status)
	}
	d.failures[target]++
	d.e.clock.Within(&d.renewal, wait, d.advertiseSelf)
}

// relay passes a child's target on to the parent, as it came (RFC 6550 §9.8,
// RFC 9010 §6.1). If that fails, the children are asked for it again.
func (d *dodag) relay(target rpl.Target, transit rpl.Transit) {
	if d.parent == nil || d.silent {
		return
	}
	transit.Parent, transit.PathControl = netip.Addr{}, pathControl
	d.toParent.add(advert{target: target, transit: transit, done: func(status rpl.Status, _ bool) {
		if status.Rejected() && transit.PathLifetime != rpl.NoPath {
			d.e.clock.Within(&d.recall, d.e.cfg.Timers.Probe, d.incrementDTSN)
		}
	}})
}

// quietly makes changes to the routes that the parent need not hear of.
func (d *dodag) quietly(change func()) {
	d.silent = true
	change()
	d.silent = false
}
