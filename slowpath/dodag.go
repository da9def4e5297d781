package slowpath

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/objective"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/slowpath/internal/trickle"
	"rplfwd/tables"
)

// A dodag is this node's part in one RPL Instance.
type dodag struct {
	e   *Engine
	cfg *Instance

	// member says that the tables hold the instance. It outlasts the last parent
	// for a while, so that a local repair loses nothing (RFC 6550 §8.2.2.1).
	member bool
	heritage
	address   netip.Addr
	rank      rpl.Rank
	dtsn      uint8
	trickle   *trickle.Trickle
	published tables.Instance
	authority authority
	evicted   bool // it has ended registrations by leaving, perhaps unheard

	upward
	downward
	succession
	departures

	rib         *rib.RIB // nil unless member
	groups      slab.Table[netip.Prefix, *group]
	children    map[rib.Via]*watch
	silent      bool // routes that go are not reported to the parent
	dcoSequence uint8
	recall      timer.Timer // for an increment of the DTSN
	recalls     int
}

// A heritage is what the root decides, and each node passes on unchanged
// (RFC 6550 §8.1, §6.7.6).
type heritage struct {
	id         netip.Addr
	version    uint8
	mop        rpl.MOP
	grounded   bool
	preference uint8
	config     rpl.Config
	hasConfig  bool // if not, config holds the defaults
	pio        rpl.PrefixInfo
	routes     []rpl.RouteInfo
}

// prefix returns the mesh's prefix. Without a PIO, that is the root's /64.
func (h *heritage) prefix() netip.Prefix {
	if h.pio.Prefix.IsValid() {
		return h.pio.Prefix
	}
	return netip.PrefixFrom(h.id, slaacBits).Masked()
}

// proxies reports whether the root proxies EDARs (RFC 9010 §6.2).
func (h *heritage) proxies() bool { return h.config.RootProxies || h.mop == rpl.MOPExtended }

// leavesEDARsToRoot reports whether the root refreshes this node's registrations for
// it, which it cannot without their ROVRs.
func (d *dodag) leavesEDARsToRoot() bool { return d.proxies() && (d.isRoot() || !d.cfg.OmitROVR) }

// rpiType follows RFC 9008 §4.1.3.
func (d *dodag) rpiType() uint8 {
	if d.config.RPI23 || d.mop == rpl.MOPExtended || d.cfg.ForceRPI23 && !d.isRoot() {
		return rpiType23
	}
	return rpiType63
}

// compresses follows RFC 9035 §3: in MOP 7 the links decide, not the flag.
func (d *dodag) compresses() bool {
	if d.mop == rpl.MOPExtended {
		return !slices.ContainsFunc(d.e.meshPorts(), func(p *port) bool { return !p.LoWPAN })
	}
	return d.config.Compression
}

// routable reports whether this implementation can be a router in the DODAG. In
// any other it is a leaf (RFC 6550 §8.5, §9.2).
func (h *heritage) routable() bool {
	_, known := objective.For(h.config.OCP)
	return known && isKnownMOP(h.mop)
}

func isKnownMOP(mop rpl.MOP) bool {
	return mop <= rpl.MOPStoringMulticast || mop == rpl.MOPNonStoringMulticast || mop == rpl.MOPExtended
}

func (d *dodag) isRoot() bool   { return d.e.cfg.Role == RoleRoot }
func (d *dodag) isRouter() bool { return d.member && d.e.cfg.Role.routes() && d.routable() }
func (d *dodag) joined() bool   { return d.isRoot() || d.parent != nil }

// serves reports whether the node takes registrations for the instance.
func (d *dodag) serves() bool { return d.isRouter() && d.settled && d.mop != rpl.MOPNoDownward }

func (e *Engine) serves() bool { return slices.ContainsFunc(e.dodags, (*dodag).serves) }

func (e *Engine) findDODAG(match func(*dodag) bool) *dodag {
	if i := slices.IndexFunc(e.dodags, match); i >= 0 {
		return e.dodags[i]
	}
	return nil
}

func (e *Engine) instance(id uint8) *dodag {
	return e.findDODAG(func(d *dodag) bool { return d.cfg.ID == id })
}

// memberOf returns the DODAG that a message names, with or without a DODAGID.
func (e *Engine) memberOf(instance uint8, id netip.Addr) *dodag {
	return e.findDODAG(func(d *dodag) bool { return d.member && d.cfg.ID == instance && (!id.IsValid() || id == d.id) })
}

// dodagAt returns the first DODAG in which addr is this node's address.
func (e *Engine) dodagAt(addr netip.Addr) *dodag {
	return e.findDODAG(func(d *dodag) bool { return d.member && d.address == addr })
}

func (e *Engine) startDODAG(cfg *Instance) error {
	d := &dodag{
		e: e, cfg: cfg, rank: rpl.InfiniteRank, dtsn: lollipop.Initial, dcoSequence: lollipop.Initial,
		children: map[rib.Via]*watch{}, departures: departures{departed: map[netip.Addr]time.Duration{}},
	}
	d.trickle = trickle.New(&e.clock, e.rand, d.multicastDIO)
	d.initDownward()
	e.dodags = append(e.dodags, d)
	e.clock.After(&d.solicitation, 0, d.solicit)
	if !d.isRoot() {
		return nil
	}
	d.heritage = heritage{
		id: cfg.Address, version: lollipop.Initial, mop: rpl.MOP(cfg.MOP), grounded: true, preference: cfg.Preference,
		config: cfg.dodagConfig(), hasConfig: true,
		pio: rpl.PrefixInfo{
			Prefix: cfg.Prefix.Masked(), Autonomous: true,
			ValidLifetime: nd.InfiniteLifetime, PreferredLifetime: nd.InfiniteLifetime,
		},
	}
	d.address, d.rank = cfg.Address, rpl.Rank(cfg.MinHopRankIncrease)
	d.reachable, d.settled = true, true
	d.startTrickle()
	e.announce()
	return d.enter()
}

func (in *Instance) dodagConfig() rpl.Config {
	return rpl.Config{
		RootProxies: !in.NoProxy, Compression: in.Compression, RPI23: in.RPIType == rpiType23,
		IntervalDoublings: in.DIOIntervalDoublings, IntervalMin: in.DIOIntervalMin, Redundancy: in.DIORedundancy,
		MaxRankIncrease: in.MaxRankIncrease, MinHopRankIncrease: in.MinHopRankIncrease, OCP: uint16(in.Objective),
		DefaultLifetime: in.DefaultLifetime, LifetimeUnit: in.LifetimeUnit,
	}
}

// enter makes the node a member of the DODAG in d.heritage.
func (d *dodag) enter() error {
	e := d.e
	if err := d.publish(); err != nil {
		return err
	}
	isFirst := e.findDODAG(func(d *dodag) bool { return d.member }) == nil
	d.member, d.authority = true, d.ownAuthority()
	d.rib = rib.New(d, &e.clock, e.w, d.cfg.ID, d.address, d.mop.Storing())
	if d == e.dodags[0] {
		e.assumeContext(d.prefix())
	}
	e.out.Notify(Notice{Kind: AddressUp, Addr: d.address, Prefix: d.prefix()})
	if isFirst && !d.isRoot() {
		e.out.Notify(Notice{Kind: RouterUp})
	}
	e.placeListenings()
	for _, p := range d.cfg.External {
		if err := e.w.SetRoute(d.cfg.ID, p.Masked(), tables.Route{ToHost: true}); err != nil {
			return fmt.Errorf("external prefix %v: %w", p, err)
		}
	}
	return nil
}

// leave undoes enter, and forgets all that was learned in the DODAG.
func (d *dodag) leave(why string) {
	e, served := d.e, d.serves()
	d.setParent(nil)
	d.settled, d.reachable, d.rank = false, false, rpl.InfiniteRank
	for b := range d.bindings() {
		e.reject(b, nd.StatusRemoved)
		d.evicted = true
	}
	if served && !e.serves() {
		e.sendFinalRA()
	}
	d.stopDownward()
	d.eachGroup((*group).delete)
	d.quietly(d.rib.Clear)
	for _, p := range d.cfg.External {
		e.w.DeleteRoute(d.cfg.ID, p.Masked())
	}
	e.w.DeleteInstance(d.cfg.ID)
	d.trickle.Stop()
	d.recall.Stop()
	d.memory.Stop()
	d.member, d.rib, d.published = false, nil, tables.Instance{}
	e.placeListenings()

	e.out.Notify(Notice{Kind: AddressDown, Addr: d.address, Prefix: d.prefix(), Text: why})
	if e.findDODAG(func(d *dodag) bool { return d.member }) == nil {
		e.out.Notify(Notice{Kind: RouterDown})
	}
}

// publish brings the tables' instance up to date.
func (d *dodag) publish() error {
	in := tables.Instance{
		ID: d.cfg.ID, Root: d.id, Address: d.address, Prefix: d.prefix(), Storing: d.mop.Storing(),
		DAGRank: d.dagRank(d.rank), Compress: d.compresses(), RPIType: d.rpiType(), Multicast: d.multicastMode(),
		FullRank: d.cfg.FullRank, InlineHeaders: d.cfg.InlineHeaders,
	}
	if d.cfg.FullRank {
		in.DAGRank = uint16(d.rank)
	}
	if d.parent != nil {
		in.Parent = d.parent.link
	}
	if in == d.published {
		return nil
	}
	err := d.e.w.SetInstance(in)
	if err == nil {
		d.published = in
	}
	return err
}

// republish is publish for a change that has happened, room or no room.
func (d *dodag) republish() {
	if err := d.publish(); err != nil {
		d.logf(Warning, "%v", err)
		d.e.clock.After(&d.republishing, d.e.cfg.Timers.Retransmit, func() {
			if d.member {
				d.republish()
			}
		})
	}
}

func (d *dodag) dagRank(r rpl.Rank) uint16 { return r.DAGRank(d.config.MinHopRankIncrease) }

func (d *dodag) defaultLifetime() time.Duration { return d.config.Lifetime(d.config.DefaultLifetime) }

func (d *dodag) shutdown() {
	if !d.member {
		return
	}
	if d.parent != nil {
		for b := range d.bindings() {
			d.e.withdraw(b)
		}
		d.eachGroup((*group).withdraw)
		d.withdrawSelf()
	}
	if d.rank = rpl.InfiniteRank; d.isRouter() {
		d.multicastDIO()
	}
}

func (d *dodag) logf(kind NoticeKind, format string, args ...any) {
	d.e.logf(kind, "instance %d: %s", d.cfg.ID, fmt.Sprintf(format, args...))
}
