package slowpath

import (
	"slices"

	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/timer"
)

// upward is a node's choice of parent (RFC 6550 §8.2). The parent set is the one
// preferred parent.
type upward struct {
	candidates []*candidate
	parent     *candidate

	lowest rpl.Rank // L: this node's lowest rank in the DODAG Version (§8.2.2.4)
	// floor is its lowest rank since it last poisoned. Every node below it has a
	// higher one, however old the DIO that tells of it.
	floor rpl.Rank

	holdDown      timer.Timer // no parent is taken while it runs
	siblingWait   timer.Timer // nor a sibling
	memory        timer.Timer // ends the membership of a node without a parent
	republishing  timer.Timer
	solicitation  timer.Timer
	solicitations int
}

// memoryRetransmits is how many times Timers.Retransmit a node without a parent
// remains a member.
const memoryRetransmits = 30

// selectParent chooses again after any change to a candidate.
func (d *dodag) selectParent() {
	if d.holdDown.Pending() {
		return
	}
	current := d.parent
	if current != nil && !d.usable(current) {
		current = nil
	}
	var best *candidate
	siblings := current != nil && d.mayTakeSibling(current)
	for _, c := range d.candidates {
		if c != d.parent && d.usable(c) && d.loopFree(c, siblings) && (best == nil || d.prefers(c, best, 1)) {
			best = c
		}
	}
	switch {
	case current == nil && best == nil:
		d.detach()
	case current == nil:
		d.follow(best)
	case best == nil || !d.prefers(best, current, current.objective().Threshold()):
		d.follow(current)
	case d.e.clock.Now() < best.confirmedUntil:
		d.follow(best)
	default:
		// A DIO shows only that the link works one way.
		best.probe()
		d.follow(current)
	}
	for _, c := range d.candidates {
		c.repeat(c == d.parent || d.parent != nil && !c.unreachable && c.objective().UsesETX() && c.rank < d.rank)
	}
}

// usable applies the rules of §8.2.1 and §8.2.2.
func (d *dodag) usable(c *candidate) bool {
	rank, limit := c.rankBelow(), c.config.MaxRankIncrease
	switch {
	case c.unreachable || rank == rpl.InfiniteRank || !d.addressBelow(c).IsValid():
		return false
	case d.member && c.id == d.id && lollipop.Older(c.version, d.version):
		return false
	}
	return !d.sharesVersion(c) || !d.isRouter() || limit == 0 || rank <= d.lowest.Add(uint32(limit))
}

// loopFree reports whether c is surely not below this node. A sibling will do
// only by choice: siblings that lose their parent together would take each other.
func (d *dodag) loopFree(c *candidate, byChoice bool) bool {
	if d.parent == nil || !d.isRouter() || !d.sharesVersion(c) {
		return true
	}
	return c.rank < d.floor || byChoice && c.rank < d.floor.Add(uint32(d.config.MinHopRankIncrease))
}

// prefers reports whether a is a better parent than b: by the order of RFC 6552
// §4.2.1, and last by a margin of cost. A node leaves its DODAG only for one that
// the operator prefers, since its leaves must then register again.
func (d *dodag) prefers(a, b *candidate, margin rpl.Rank) bool {
	good := func(c *candidate) bool {
		return c.objective().Acceptable(c.etx) && d.e.clock.Now() >= c.unwillingUntil
	}
	switch {
	case a.grounded != b.grounded:
		return a.grounded
	case a.preference != b.preference:
		return a.preference > b.preference
	case a.id != b.id && d.member && (a.id == d.id || b.id == d.id):
		return a.id == d.id
	case a.id == b.id && a.version != b.version:
		return lollipop.Older(b.version, a.version)
	case good(a) != good(b):
		return good(a)
	case a.isDrained() != b.isDrained():
		return b.isDrained()
	}
	return a.cost().Add(uint32(margin)) <= b.cost()
}

// follow makes c the parent, or keeps it, and takes over what it advertises.
func (d *dodag) follow(c *candidate) {
	address := d.addressBelow(c)
	if d.member && (c.id != d.id || c.mop != d.mop || c.routable() != d.routable() || c.prefix() != d.prefix() || address != d.address) {
		d.leave("the node moves to another DODAG")
	}
	old, oldRank, oldParent, oldParentAddress := d.heritage, d.rank, d.parent, d.parentAddress
	newVersion := !d.sharesVersion(c)
	d.heritage, d.address, d.rank, d.parentAddress = c.heritage, address, c.rankBelow(), c.address()
	if newVersion {
		d.lowest = d.rank
	}
	if newVersion || oldParent == nil {
		d.floor = d.rank
	}
	d.lowest, d.floor = min(d.lowest, d.rank), min(d.floor, d.rank)
	d.setParent(c)

	if d.member {
		d.republish()
	} else if err := d.enter(); err != nil {
		d.logf(Warning, "%v", err)
		if !d.member {
			d.setParent(nil)
			return
		}
	}
	if c != oldParent {
		d.greet(c)
	}

	switch {
	case !d.isRouter():
	case newVersion || d.config != old.config:
		d.startTrickle()
	case d.dagRank(d.rank) != d.dagRank(oldRank) || d.grounded != old.grounded || d.preference != old.preference:
		d.trickle.Inconsistent()
	}
	switch {
	case newVersion || oldParent == nil:
		d.advertiseAll()
	case c != oldParent && c.dtsnAt > d.advertisedAllAt:
		d.advertiseAll() // The old parent may not have passed that call for DAOs on.
	case c != oldParent && d.mop.Storing():
		// The routes of the nodes below must move too (RFC 9009 §4.6.1).
		d.advertiseSelf()
		d.incrementDTSN()
	case c != oldParent || d.parentAddress != oldParentAddress:
		d.advertiseSelf()
	}
}

func (d *dodag) setParent(c *candidate) {
	if old := d.parent; old != c {
		d.parent = c
		d.siblingWait.Stop()
		d.e.parentChanged(old)
		d.moveGroups(old)
	}
}

// greet begins with a new parent.
func (d *dodag) greet(c *candidate) {
	now := d.e.clock.Now()
	d.solicitation.Stop()
	d.memory.Stop()
	d.solicitations = 0
	d.quietly(func() { d.removeChild(c.link) })
	if now >= c.confirmedUntil {
		c.probe()
	}
	if now-c.heardAt > settleTime {
		d.e.sendTo(c.peer, &rpl.DIS{}) // Its later DIOs may have been lost.
	}
	d.logf(Info, "the parent is %v, and the rank %d", d.parentAddress, d.rank)
	if d.e.cfg.Role.routes() && !d.routable() {
		d.logf(Warning, "joined as a leaf: MOP %d with objective function %d is not supported", d.mop, d.config.OCP)
	}
}

// detach is local repair. The node poisons its routes, gives the nodes below it
// time to do so too, and then takes any parent that it hears anew (§8.2.2.5).
func (d *dodag) detach() {
	if d.parent == nil {
		return
	}
	e := d.e
	d.logf(Info, "the parent %v is lost", d.parentAddress)
	d.setParent(nil)
	d.rank, d.reachable = rpl.InfiniteRank, false
	d.republish()
	d.renewal.Stop()
	d.toParent.clear()
	d.quietly(d.rib.Clear)
	for _, child := range slices.Collect(d.rib.Children()) {
		d.dropChildGroups(child.Link, everyOrigin)
	}
	d.trickle.Inconsistent()
	for _, c := range d.candidates {
		c.rank = rpl.InfiniteRank
	}
	e.clock.After(&d.holdDown, e.cfg.Timers.Retransmit/2, d.resume)
	e.clock.After(&d.memory, memoryRetransmits*e.cfg.Timers.Retransmit, func() {
		d.leave("there is no parent")
		d.selectParent()
	})
}

func (d *dodag) resume() {
	d.selectParent()
	d.solicit()
}

// yieldAddress leaves the DODAG, since another node owns this one's address. The
// node tries again after a while.
func (d *dodag) yieldAddress() {
	d.logf(Warning, "another node owns the address %v", d.address)
	d.shutdown()
	d.leave("another node owns it")
	for _, c := range d.candidates {
		c.stop()
		c.rank = rpl.InfiniteRank
	}
	d.solicitation.Stop()
	d.e.clock.After(&d.holdDown, d.e.cfg.RegistrationLifetime/2, d.resume)
}

func (d *dodag) portChanged(p *port) {
	if p.up {
		d.e.multicast(p, rpl.AllNodes, d.dis())
		if d.solicitations = 0; d.solicitation.Pending() {
			d.e.clock.Within(&d.solicitation, d.e.backoff(0), d.solicit)
		}
		d.trickle.Inconsistent()
		if d.isRouter() && (d.mop.Storing() || d.hasTree()) {
			d.incrementDTSN() // Its children may not have noticed.
		}
		return
	}
	if d.member {
		for _, child := range slices.Collect(d.rib.Children()) {
			if child.Link.Port == p.index {
				d.removeChild(child.Link)
			}
		}
	}
	d.candidates = slices.DeleteFunc(d.candidates, func(c *candidate) bool {
		if c.link.Port == p.index {
			c.unreachable = true
			c.stop()
		}
		return c.link.Port == p.index
	})
	d.selectParent()
}
