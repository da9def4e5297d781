package slowpath

import (
	"net/netip"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/record"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/tables"
)

// A savedOrigin is a transit of a group, or an MLD listener. A subscriber is saved as a
// binding, and this node's own Linux says again what it listens to.
type savedOrigin struct {
	instance uint8
	target   netip.Prefix
	byMLD    bool
	from     peer
	rovr     nd.ROVR
	sequence uint8
	left     time.Duration
}

func (s *savedOrigin) code(c *record.Coder) {
	record.Number(c, &s.instance)
	c.Prefix(&s.target)
	c.Flags(&s.byMLD)
	s.from.code(c)
	c.ROVR(&s.rovr)
	record.Number(c, &s.sequence)
	c.Lifetime(&s.left)
}

func (e *Engine) saveOrigin(id slab.ID, c *record.Coder) {
	if !e.origins.Has(id) {
		return
	}
	if o := e.origins.Key(id); o.isTransit() || o.kind == fromMLD {
		(&savedOrigin{
			instance: o.g.d.cfg.ID, target: o.g.target, byMLD: o.kind == fromMLD, rovr: o.rovr, sequence: o.sequence,
			from: peer{o.via.Addr, pick(o.isTransit(), o.via.Link, o.member.Link)}, left: o.left(e.clock.Now()),
		}).code(c)
	}
}

func (r *restorer) restoreOrigin() bool {
	var s savedOrigin
	s.code(r.c)
	d, via := r.resumed[s.instance], rib.Via{Addr: s.from.addr, Link: s.from.link}
	switch {
	case !r.c.Usable() || d == nil || !d.isRouter() || !via.Addr.IsValid() || via.Addr == d.address:
		return false
	case s.byMLD:
		return d.restoreListener(&s)
	case !via.IsChild() && !d.isRoot() || !d.acceptableGroup(rpl.Target{Prefix: s.target, Kind: kindOf(s.target.Addr())}, via.IsChild()):
		return false
	}
	return !d.learnOrigin(&rib.Advert{Target: s.target, ROVR: s.rovr, Via: via, Sequence: s.sequence, Lifetime: s.left}).Rejected()
}

// restoreListener is hearListener for one that the registrar has already agreed to.
func (d *dodag) restoreListener(s *savedOrigin) bool {
	e, all, group, left := d.e, &d.e.listeners, s.target.Addr(), min(s.left, d.e.listeningInterval())
	l := &listener{peer: s.from, group: group}
	l.origin = &origin{kind: fromMLD, member: tables.Member{Link: l.link}, via: rib.Via{Addr: l.addr}}
	if e.cfg.MLD == MLDOff || !d.carries(nd.KindMulticast) || !isWideGroup(group) || !l.link.Addr.IsValid() || !e.heedsMLD(l.link) ||
		all.total >= e.cfg.Limits.Subscriptions || e.listener(l.link, group) != nil || !d.join(hostPrefix(group), l.origin) {
		return false
	}
	all.byLink[l.link] = append(all.byLink[l.link], l)
	all.total++
	l.origin.extend(nd.ROVR{}, 0, left)
	e.expireListener(l, left)
	e.queryListener(l, min(e.cfg.Timers.MLDQuery, left/2), e.cfg.Timers.MLDQuery)
	return true
}

// A savedGroup is the Path Sequence with which this node speaks for a group's origins.
type savedGroup struct {
	instance uint8
	target   netip.Prefix
	sequence uint8
}

func (s *savedGroup) code(c *record.Coder) {
	record.Number(c, &s.instance)
	c.Prefix(&s.target)
	record.Number(c, &s.sequence)
}

func (d *dodag) saveGroup(id slab.ID, c *record.Coder) {
	if d.groups.Has(id) && !d.isRoot() {
		g := *d.groups.Value(id)
		(&savedGroup{d.cfg.ID, g.target, g.ownSequence}).code(c)
	}
}

func (r *restorer) restoreGroup() bool {
	var s savedGroup
	s.code(r.c)
	d := r.resumed[s.instance]
	if !r.c.Usable() || d == nil || d.group(s.target) == nil {
		return false
	}
	d.group(s.target).ownSequence = r.resume(s.sequence)
	return true
}
