package slowpath

import (
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire/lowpan"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/objective"
	"rplfwd/slowpath/internal/record"
	"rplfwd/slowpath/internal/timer"
)

// A savedNode is what belongs to no instance.
type savedNode struct {
	started    time.Duration // from now
	nssi       uint16
	refreshTID uint8
	tids       []savedTID
	contexts   []savedContext
}

type savedTID struct {
	addr   netip.Addr
	port   int
	tid    uint8
	usable bool
}

type savedContext struct {
	nd.Context
	left time.Duration
}

func (s *savedNode) code(c *record.Coder) {
	const maxTIDs = 1 << 16
	c.Offset(&s.started)
	record.Number(c, &s.nssi)
	record.Number(c, &s.refreshTID)
	record.List(c, &s.tids, maxTIDs, func(t *savedTID) {
		c.Addr(&t.addr)
		t.usable = c.Optional(func() { c.Port(&t.port) })
		record.Number(c, &t.tid)
	})
	record.List(c, &s.contexts, lowpan.MaxContexts, func(x *savedContext) {
		record.Number(c, &x.ID)
		c.Prefix(&x.Prefix)
		c.Flags(&x.Compress)
		c.Offset(&x.left)
	})
}

func (e *Engine) saveNode() *savedNode {
	s := &savedNode{started: e.started - e.clock.Now(), nssi: e.nssi, refreshTID: e.refreshTID}
	for _, a := range e.own {
		s.tids = append(s.tids, savedTID{addr: a.addr, port: a.port, tid: a.tid})
	}
	for id := range e.contexts {
		if c := &e.contexts[id]; c.expiry.Pending() {
			s.contexts = append(s.contexts, savedContext{nd.Context{ID: uint8(id), Prefix: c.prefix, Compress: c.compress}, c.expiry.Left()})
		}
	}
	return s
}

func (r *restorer) restoreNode() bool {
	var s savedNode
	if s.code(r.c); !r.c.Usable() || r.cfg.Role == RoleRegistrar {
		return false
	}
	r.node, r.oldTIDs = s, map[bindingKey]uint8{}
	for _, t := range s.tids {
		if t.usable {
			r.oldTIDs[keyFor(t.addr, t.port)] = r.resume(t.tid)
		}
	}
	for _, a := range r.own {
		a.tid = r.lastTID(keyFor(a.addr, a.port))
	}
	for _, x := range s.contexts {
		if x.left > 0 && x.ID < lowpan.MaxContexts {
			x.Lifetime = minutes(x.left)
			r.learnContext(x.Context)
		}
	}
	return true
}

// A savedDODAG is a node's place in one instance.
type savedDODAG struct {
	instance                                     uint8
	dtsn, daoSequence, pathSequence, dcoSequence uint8

	// dio is what the parent last said, or at a root what that says. Without either, it
	// is empty.
	dio       []byte
	parent    peer
	hasParent bool // and its port
	etx       objective.ETX

	address       netip.Addr
	lowest, floor rpl.Rank
	authority     authority

	reachable, settled, relaying bool
}

func (s *savedDODAG) code(c *record.Coder) {
	for _, field := range []*uint8{&s.instance, &s.dtsn, &s.daoSequence, &s.pathSequence, &s.dcoSequence} {
		record.Number(c, field)
	}
	c.Bytes(&s.dio)
	s.hasParent = c.Optional(func() { s.parent.code(c) }) && s.parent.link.Addr.IsValid()
	record.Number(c, &s.etx)
	c.Addr(&s.address)
	record.Number(c, &s.lowest)
	record.Number(c, &s.floor)
	record.Number(c, &s.authority.abro.Version)
	record.Number(c, &s.authority.abro.Lifetime)
	c.Addr(&s.authority.abro.Address)
	c.Flags(&s.authority.legacy, &s.authority.protected, &s.reachable, &s.settled, &s.relaying)
}

func (p *peer) code(c *record.Coder) {
	c.Addr(&p.addr)
	c.Link(&p.link)
}

func (d *dodag) save() *savedDODAG {
	s := &savedDODAG{
		instance: d.cfg.ID, dtsn: d.dtsn, daoSequence: d.daoSequence, pathSequence: d.pathSequence, dcoSequence: d.dcoSequence,
		address: d.address, lowest: d.lowest, floor: d.floor, authority: d.authority,
		reachable: d.reachable, settled: d.settled,
	}
	if d.isRoot() {
		s.dio = d.dio().Append(nil)
	} else if p := d.parent; p != nil {
		dio := d.dio()
		dio.Rank, dio.DTSN, dio.Prefixes = p.rank, p.dtsn, nil
		if d.pio.Prefix.IsValid() {
			dio.Prefixes = append(dio.Prefixes, d.pio)
		}
		if p.global.IsValid() {
			dio.Prefixes = append(dio.Prefixes, rpl.PrefixInfo{Prefix: hostPrefix(p.global), RouterAddress: true})
		}
		s.dio, s.parent, s.etx, s.relaying = dio.Append(nil), p.peer, p.etx, len(d.toParent.latest) > 0
	}
	return s
}

func (r *restorer) restoreDODAG() bool {
	var s savedDODAG
	s.code(r.c)
	d := r.instance(s.instance)
	if !r.c.Usable() || d == nil || d.parent != nil {
		return false
	}
	d.dtsn, d.daoSequence = r.resume(s.dtsn), r.resume(s.daoSequence)
	d.pathSequence, d.dcoSequence = r.resume(s.pathSequence), r.resume(s.dcoSequence)
	dio, err := rpl.ParseDIO(s.dio)
	if err != nil || !pick(d.isRoot(), d.resumeAsRoot, d.resumeBelow)(&s, &dio) {
		return false
	}
	r.resumed[d.cfg.ID], r.unsettled = d, r.unsettled || s.relaying
	return true
}

// resumeAsRoot reports whether the configuration still describes the same DODAG.
func (d *dodag) resumeAsRoot(_ *savedDODAG, dio *rpl.DIO) bool {
	if dio.DODAGID != d.id {
		return false
	}
	d.version = dio.Version
	return dio.MOP == d.mop && slices.Equal(dio.Prefixes, d.dio().Prefixes)
}

// resumeBelow takes the old parent without waiting to hear from it, and then asks it for
// news. If it has gone, the probes will tell.
func (d *dodag) resumeBelow(s *savedDODAG, dio *rpl.DIO) bool {
	e := d.e
	if !s.hasParent || !isSound(dio) {
		return false
	}
	e.clock.After(&d.holdDown, 0, d.resume) // so that hear chooses no parent yet
	d.hear(s.parent, dio)
	d.holdDown.Stop()
	c := d.candidate(s.parent)
	c.etx, c.confirmedUntil = max(s.etx, objective.Perfect), e.clock.Now()+e.cfg.Timers.Probe
	if d.selectParent(); d.parent == nil {
		return false
	}
	e.clock.After(new(timer.Timer), 0, func() { e.sendTo(s.parent, &rpl.DIS{}) })
	d.lowest, d.floor = min(s.lowest, d.rank), min(s.floor, d.rank)
	if d.address != s.address {
		return false
	}
	if isRoutable(s.authority.abro.Address) {
		d.authority = s.authority
	}
	if d.reachable, d.settled = s.reachable, s.settled; d.settled {
		e.announce()
	}
	return true
}

// isSound is the check of receiveDIO.
func isSound(dio *rpl.DIO) bool {
	c := dio.Config
	return isRoutable(dio.DODAGID) && (c == nil || c.MinHopRankIncrease != 0 && c.LifetimeUnit != 0 && c.DefaultLifetime != 0)
}
