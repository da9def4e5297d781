package slowpath

import (
	"math"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/timer"
)

// A merger makes one advertisement of a group's origins (RFC 9685 §6.1 to §6.4).
//
// It has one DAO under way at a time. A No-Path counts only with the ROVR that its
// receiver heard last, so the DAO that changes the ROVR must not be skipped.
type merger struct {
	standing bool // the parent or the root may hold an advertisement
	busy     bool // a DAO-ACK is awaited
	due      bool // a DAO must go, though nothing has changed
	resting  bool // a No-Path has had no answer, and the next one waits

	advertisement               // the last
	held          advertisement // the last that was accepted, until it is withdrawn

	ownSequence uint8
	failures    int
	renewal     timer.Timer
}

type advertisement struct {
	rovr     nd.ROVR
	sequence uint8
	until    time.Duration
}

func newMerger() merger { return merger{ownSequence: lollipop.Initial - 1} }

// advertise sends a DAO if the last one no longer says what the origins do.
func (g *group) advertise() {
	d := g.d
	switch {
	case g.busy || d.parent == nil:
		return
	case g.vocal == 0:
		if g.standing && (g.due || !g.resting) {
			g.send(g.noPath())
		}
		return
	}
	longest := g.origins[0]
	passes := g.vocal == 1 && longest.rovr.IsValid()
	rovr := pick(passes, longest.rovr, d.e.rovr)
	if g.standing && !g.due && rovr == g.rovr && longest.until <= g.until && (!passes || longest.sequence == g.sequence) {
		return
	}
	if !passes {
		g.ownSequence = lollipop.Next(g.ownSequence)
	}
	g.rovr, g.sequence, g.until = rovr, pick(passes, longest.sequence, g.ownSequence), longest.until

	units, covers := longest.pathLifetime()
	if g.renewal.Stop(); !covers {
		d.e.clock.After(&g.renewal, d.config.Lifetime(units)/2, g.readvertise)
	}
	g.send(g.advert(units))
}

// pathLifetime converts what is left of an origin's lifetime. Only a listener's needs
// a margin: a child has added its own.
func (o *origin) pathLifetime() (units uint8, covers bool) {
	d := o.g.d
	switch left := o.left(d.e.clock.Now()); {
	case left == Forever:
		return math.MaxUint8, true
	case o.kind == fromSubscriber || o.kind == fromMLD:
		return pathLifetime(left, d.config.LifetimeUnit)
	default:
		return pathLifetime(max(left, time.Second)-roundTrip, d.config.LifetimeUnit)
	}
}

// advert returns the last advertisement with a lifetime. To the root, this node is
// the transit, also of its own Linux.
func (g *group) advert(lifetime uint8) advert {
	a := advert{
		target:  rpl.Target{Prefix: g.target, Kind: g.kind, ROVR: g.rovr},
		transit: rpl.Transit{PathControl: pathControl, PathSequence: g.sequence, PathLifetime: lifetime},
	}
	if !g.d.stores(g.kind) {
		a.transit.External, a.transit.Parent = true, g.d.address
	}
	return a
}

func (g *group) noPath() advert {
	if g.rovr == g.d.e.rovr {
		g.ownSequence = lollipop.Next(g.ownSequence)
		g.sequence = g.ownSequence
	}
	return g.advert(rpl.NoPath)
}

// noteLeaver has a No-Path bear the TID with which a lone origin has left.
func (g *group) noteLeaver(o *origin) {
	if o.rovr == g.rovr && lollipop.Older(g.sequence, o.sequence) {
		g.sequence, g.due = o.sequence, true
	}
}

func (g *group) send(a advert) {
	d, withdraws := g.d, a.transit.PathLifetime == rpl.NoPath
	g.standing, g.busy, g.due, g.resting = true, true, false, false
	d.groups.Touch(g.target)
	a.done = func(status rpl.Status, answered bool) {
		g.busy, g.standing = false, !withdraws
		switch {
		case withdraws:
			g.withdrawn(answered)
		case !status.Rejected():
			g.failures, g.held = 0, g.advertisement
		default:
			if answered && g.failures == 0 && status != rpl.StatusMoved {
				d.logf(Warning, "the route to %v is rejected: %v", g.target, status)
			}
			if g.retry(); ndStatus(status) == nd.StatusInvalidRegistration {
				g.rejectSubscribers(nd.StatusInvalidRegistration)
			}
		}
		g.changed()
	}
	pick(d.stores(g.kind), &d.toParent, &d.toRoot).add(a)
}

// withdrawn ends a No-Path. Another follows if the receiver may still hold an
// advertisement, since it would send anycast flows here until that expires.
func (g *group) withdrawn(answered bool) {
	if answered && g.held.rovr == g.rovr || g.held.until <= g.d.e.clock.Now() {
		g.failures, g.held = 0, advertisement{}
		return
	}
	if g.standing, g.resting = true, !answered; answered {
		g.advertisement = g.held // The DAO that changed the ROVR was lost or rejected.
	} else {
		g.retry()
	}
	g.until = 0 // so that any new origin is advertised
}

func (g *group) retry() {
	g.d.e.clock.Within(&g.renewal, g.d.e.backoff(g.failures), g.readvertise)
	g.failures++
}

// readvertise is for a parent or root that may not have the advertisement.
func (g *group) readvertise() {
	g.due = true
	g.changed()
}

// restart is readvertise for a node whose way up has changed, so that the DAO under
// way may never be answered.
func (g *group) restart() {
	g.busy = false
	g.readvertise()
}

// withdraw sends the No-Path of a node that stops.
func (g *group) withdraw() {
	if g.standing {
		g.send(g.noPath())
	}
}

// moveGroups takes the groups that a parent stores from the old one to the new. The
// No-Path is sent once: the old parent also learns by a DCO, or by its probes.
func (d *dodag) moveGroups(old *candidate) {
	var farewell outbox
	farewell.init(d, func(dao *rpl.DAO) {
		dao.WantAck = false
		d.e.sendTo(old.peer, dao)
	})
	d.eachGroup(func(g *group) {
		if !d.stores(g.kind) {
			return
		}
		if g.standing && old != nil && !old.unreachable {
			farewell.add(g.noPath())
		}
		g.restart()
	})
	farewell.drain()
}
