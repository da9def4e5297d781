package slowpath

import (
	"net/netip"
	"time"

	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/trickle"
)

const (
	slaacBits = 64
	hostBits  = 128
)

func hostPrefix(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, hostBits) }

func (d *dodag) startTrickle() { d.trickle.Start(d.trickleParams()) }

// trickleParams follows RFC 6550 §8.3.1.
func (d *dodag) trickleParams() trickle.Params {
	const maxExponent = 40 // 35 years, and far from an overflow
	interval := func(exponent int) time.Duration { return time.Millisecond << min(exponent, maxExponent) }
	c := &d.config
	return trickle.Params{
		Imin: interval(int(c.IntervalMin)), Imax: interval(int(c.IntervalMin) + int(c.IntervalDoublings)), K: int(c.Redundancy),
	}
}

func (d *dodag) dio() *rpl.DIO {
	dio := &rpl.DIO{
		Instance: d.cfg.ID, Version: d.version, Rank: d.rank, Grounded: d.grounded, MOP: d.mop,
		Preference: d.preference, DTSN: d.dtsn, DODAGID: d.id, Routes: d.routes,
	}
	if !d.isRouter() {
		dio.Rank = rpl.InfiniteRank // §8.5
	}
	if d.hasConfig {
		dio.Config = &d.config
	}
	// Children name their parent by the address in a PIO with the R flag (§9.4).
	own := d.pio
	own.OnLink, own.RouterAddress = false, true
	if d.pio.Prefix.Contains(d.address) {
		own.Prefix = netip.PrefixFrom(d.address, d.pio.Prefix.Bits())
	} else {
		own.Prefix, own.Autonomous = hostPrefix(d.address), false
		if d.pio.Prefix.IsValid() {
			dio.Prefixes = append(dio.Prefixes, d.pio)
		}
	}
	dio.Prefixes = append(dio.Prefixes, own)
	return dio
}

func (d *dodag) multicastDIO() {
	for _, p := range d.e.meshPorts() {
		d.e.multicast(p, rpl.AllNodes, d.dioOn(p))
	}
}

// dis returns a solicitation for the instance. Only that of a node with a place
// in a DODAG names the DODAGID.
func (d *dodag) dis() *rpl.DIS {
	info := &rpl.SolicitedInfo{HasInstance: true, Instance: d.cfg.ID}
	if d.joined() {
		info.DODAGID = d.id
	}
	return &rpl.DIS{Solicited: info}
}

// solicit asks for DIOs until the node has joined. A root asks once, to hear of
// a DODAG that has outlived its restart.
func (d *dodag) solicit() {
	for _, p := range d.e.meshPorts() {
		d.e.multicast(p, rpl.AllNodes, d.dis())
	}
	if !d.joined() {
		d.e.clock.After(&d.solicitation, d.e.backoff(d.solicitations), d.solicit)
		d.solicitations++
	}
}

// receiveDIS follows RFC 6550 §8.3.
func (e *Engine) receiveDIS(m *envelope, dis *rpl.DIS) verdict {
	if !m.isLocal() {
		return notOnLink
	}
	v := otherInstance
	for _, d := range e.dodags {
		if !d.member || !dis.Solicited.Matches(d.cfg.ID, d.version, d.id) {
			continue
		}
		v = taken
		if !m.dst.IsMulticast() {
			e.sendTo(m.sender(), d.dioOn(e.ports[m.link.Port]))
			continue
		}
		// A neighbour that seeks any DODAG has none, perhaps after a restart. Were
		// it still a parent, it could answer this node's DIO by closing a loop.
		seeksAny := dis.Solicited == nil || !dis.Solicited.DODAGID.IsValid()
		if c := d.candidate(m.sender()); c != nil && seeksAny {
			c.rank = rpl.InfiniteRank
			d.selectParent()
		}
		if d.joined() || !seeksAny { // A root that takes over learns the Version from orphans too.
			d.trickle.Inconsistent()
		}
	}
	return v
}

// receiveDIO follows RFC 6550 §8.2.3.
func (e *Engine) receiveDIO(m *envelope, dio *rpl.DIO) verdict {
	d, c := e.instance(dio.Instance), dio.Config
	if !m.isLocal() {
		return notOnLink
	}
	if dio.Rank != rpl.InfiniteRank {
		e.noteRouter(m.link)
	}
	switch {
	case d == nil || d.isRoot() && dio.DODAGID != d.id:
		return otherInstance
	case !isRoutable(dio.DODAGID), c != nil && (c.MinHopRankIncrease == 0 || c.LifetimeUnit == 0 || c.DefaultLifetime == 0):
		return malformed
	}
	v := taken
	if d.isRoot() {
		d.hearVersion(m.src, dio)
		d.hearAtRoot(dio)
	} else {
		v = d.hear(m.sender(), dio)
	}
	if !d.isRouter() || dio.DODAGID != d.id {
		return v
	}
	if lollipop.Older(dio.Version, d.version) {
		d.trickle.Inconsistent()
	}
	if addr := routerAddress(dio); addr.IsValid() {
		e.learnNeighbor(addr, m.link, d.defaultLifetime())
	}
	return v
}

// routerAddress returns the global address of a DIO's sender, if it gives one.
// Contiki-NG passes its parent's R flag on, with the bare prefix.
func routerAddress(dio *rpl.DIO) netip.Addr {
	for _, pio := range dio.Prefixes {
		if isBare := !pio.Prefix.IsSingleIP() && pio.Prefix == pio.Prefix.Masked(); pio.RouterAddress && !isBare && isRoutable(pio.Prefix.Addr()) {
			return pio.Prefix.Addr()
		}
	}
	return netip.Addr{}
}

// hearAtRoot lets a root that has lost its state catch up with its DODAG.
func (d *dodag) hearAtRoot(dio *rpl.DIO) {
	// A node that has joined and sends no DAO believes that the root has its route.
	// One that never sends any must not keep the whole DODAG busy.
	const maxRecalls = 3
	addr := routerAddress(dio)
	unrouted := func() bool {
		_, ok := d.rib.Lookup(hostPrefix(addr))
		return d.rib.Len() == 0 || addr.IsValid() && !ok
	}
	if dio.Rank == rpl.InfiniteRank || d.recalls == maxRecalls || d.recall.Pending() || !unrouted() {
		return
	}
	d.e.clock.After(&d.recall, 2*d.e.cfg.Timers.DAOTimeout, func() {
		if unrouted() {
			d.recalls++
			d.incrementDTSN()
		}
	})
}

func (d *dodag) incrementDTSN() {
	d.dtsn = lollipop.Next(d.dtsn)
	d.trickle.Inconsistent()
}

// RankError takes the fast path's word of a loop (RFC 6550 §11.2.2.2).
func (e *Engine) RankError(instance uint8) {
	switch d := e.memberOf(instance, netip.Addr{}); {
	case d == nil || e.stopped:
	case d.isRouter():
		d.trickle.Inconsistent()
	default:
		d.multicastDIO() // §8.5
	}
}
