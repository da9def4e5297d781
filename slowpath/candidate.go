package slowpath

import (
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/objective"
)

// A candidate is a neighbour that could be a parent (RFC 6550 §8.2.1).
type candidate struct {
	watch
	heritage
	global netip.Addr // from a PIO with the R flag
	rank   rpl.Rank
	dtsn   uint8
	etx    objective.ETX

	unreachable    bool
	heardAt        time.Duration
	dtsnAt         time.Duration // when the DTSN last changed
	confirmedUntil time.Duration // the link is known to work both ways
	unwillingUntil time.Duration // it has rejected this node's DAO
}

func (d *dodag) candidate(p peer) *candidate {
	if i := slices.IndexFunc(d.candidates, func(c *candidate) bool { return c.peer == p }); i >= 0 {
		return d.candidates[i]
	}
	return nil
}

// hear takes the DIO of a neighbour.
func (d *dodag) hear(from peer, dio *rpl.DIO) verdict {
	c, now := d.candidate(from), d.e.clock.Now()
	isNew := c == nil
	if isNew {
		c = &candidate{watch: watch{e: d.e, peer: from}, etx: objective.Perfect, dtsn: dio.DTSN}
		c.report = func(reachable bool, tries int) { d.probed(c, reachable, tries) }
	}
	d.inherit(c, dio)
	c.heardAt = now
	if isNew && !d.admit(c) {
		return tableFull
	}
	if isNew && !c.hasConfig {
		d.e.sendTo(from, &rpl.DIS{})
	}
	if c.unreachable && c.rank != rpl.InfiniteRank {
		c.probe()
	}
	// An older DTSN on the heels of a newer one was overtaken. Later, it tells of
	// a restart.
	triggers := dio.DTSN != c.dtsn && (!lollipop.Older(dio.DTSN, c.dtsn) || now-c.dtsnAt > settleTime)
	if triggers {
		c.dtsn, c.dtsnAt = dio.DTSN, now
	}

	parent, rank, version := d.parent, d.rank, d.version
	d.selectParent()
	switch {
	case d.parent == nil || d.parent != parent || d.version != version:
	case c == parent && triggers:
		d.advertiseAll() // §9.6
	case !isNew && d.rank == rank && d.sharesVersion(c) && d.dagRank(c.rank) < d.dagRank(rank):
		d.trickle.Consistent() // §8.3
	}
	return taken
}

// inherit copies a DIO into c. Options that it leaves out keep their values.
func (d *dodag) inherit(c *candidate, dio *rpl.DIO) {
	switch {
	case c.id == dio.DODAGID:
	case d.member && d.id == dio.DODAGID:
		c.heritage, c.global = d.heritage, netip.Addr{}
	default:
		var defaults Instance
		defaults.setDefaults()
		defaults.NoProxy, defaults.RPIType = true, rpiType63
		c.heritage, c.global = heritage{id: dio.DODAGID, config: defaults.dodagConfig()}, netip.Addr{}
	}
	c.version, c.mop, c.grounded, c.preference, c.rank = dio.Version, dio.MOP, dio.Grounded, dio.Preference, dio.Rank
	const maxRoutes = 8 // so that the DIO that passes them on fits any link
	c.routes = dio.Routes[:min(len(dio.Routes), maxRoutes)]
	if dio.Config != nil {
		c.config, c.hasConfig = *dio.Config, true
	}
	if addr := routerAddress(dio); addr.IsValid() {
		c.global = addr
	}
	for _, pio := range dio.Prefixes {
		if !pio.Prefix.IsSingleIP() && isRoutablePrefix(pio.Prefix) {
			pio.Prefix, pio.RouterAddress = pio.Prefix.Masked(), false
			c.pio = pio
			break
		}
	}
}

// admit adds a candidate. In a full set it takes the place of a worse one, but
// never of the parent.
func (d *dodag) admit(c *candidate) bool {
	if len(d.candidates) >= d.e.cfg.Limits.Candidates {
		var worst *candidate
		for _, other := range d.candidates {
			if other != d.parent && (worst == nil || d.usable(worst) && (!d.usable(other) || d.prefers(worst, other, 1))) {
				worst = other
			}
		}
		if worst == nil || d.usable(worst) && !d.prefers(c, worst, 1) {
			return false
		}
		worst.stop()
		d.candidates = without(d.candidates, worst)
	}
	d.candidates = append(d.candidates, c)
	return true
}

// probed takes the outcome of a probe, which also measures the link.
func (d *dodag) probed(c *candidate, reachable bool, tries int) {
	c.etx, c.unreachable = c.etx.Update(tries), !reachable
	if reachable {
		c.confirmedUntil = d.e.clock.Now() + d.e.cfg.Timers.Probe
	}
	d.selectParent()
}

func (d *dodag) sharesVersion(c *candidate) bool {
	return d.member && c.id == d.id && c.version == d.version
}

func (c *candidate) objective() objective.Function {
	f, _ := objective.For(c.config.OCP)
	return f
}

func (c *candidate) cost() rpl.Rank {
	return c.objective().Cost(c.rank, c.etx, c.config.MinHopRankIncrease)
}

// rankBelow returns this node's rank, were c its parent.
func (c *candidate) rankBelow() rpl.Rank {
	return objective.Rank(c.objective(), c.rank, c.etx, c.config.MinHopRankIncrease)
}

// address returns the Parent Address by which to name c. Many stacks give none,
// and form theirs as they do their link-local one.
func (c *candidate) address() netip.Addr {
	switch {
	case c.global.IsValid():
		return c.global
	case c.rank.DAGRank(c.config.MinHopRankIncrease) <= 1:
		return c.id
	}
	return wire.Addr{Hi: wire.AddrFrom(c.prefix().Addr()).Hi, Lo: wire.AddrFrom(c.addr).Lo}.Netip()
}

// addressBelow returns this node's address in c's DODAG, if it can have one.
func (d *dodag) addressBelow(c *candidate) netip.Addr {
	if d.cfg.Address.IsValid() || !c.pio.Autonomous || c.pio.Prefix.Bits() != slaacBits {
		return d.cfg.Address
	}
	return wire.WithIID(c.pio.Prefix, d.e.firstAddr)
}
