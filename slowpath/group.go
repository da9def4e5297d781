package slowpath

import (
	"container/heap"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// This file holds who listens to each multicast or anycast target, and keeps the
// tables equal to that.

// multicastMode returns how the instance carries multicast (RFC 9685 §6.2, §6.3, §11).
func (d *dodag) multicastMode() tables.MulticastMode {
	switch mixed := d.mixes(); {
	case d.mop == rpl.MOPStoringMulticast, mixed && d.cfg.Mixed == MixedTree:
		return tables.MulticastTree
	case d.mop == rpl.MOPNonStoringMulticast, mixed && d.cfg.Mixed == MixedIngress:
		return tables.MulticastIngress
	}
	return tables.MulticastOff
}

func (d *dodag) mixes() bool { return d.mop == rpl.MOPNonStoring || d.mop == rpl.MOPExtended }

func (d *dodag) hasTree() bool { return d.multicastMode() == tables.MulticastTree }

// carries reports whether the instance routes a kind of subscription.
func (d *dodag) carries(kind nd.AddressKind) bool {
	return d.member && (d.multicastMode() != tables.MulticastOff || kind == nd.KindAnycast && d.mop == rpl.MOPStoring)
}

// stores reports whether a kind of subscription is advertised to the parent, and not
// to the root.
func (d *dodag) stores(kind nd.AddressKind) bool {
	return pick(kind == nd.KindMulticast, d.hasTree(), d.mop.Storing())
}

// carrier returns the first usable instance that carries a kind. One whose MOP is for
// multicast comes before the others, which may have legacy nodes (§11).
func (e *Engine) carrier(kind nd.AddressKind, usable func(*dodag) bool) *dodag {
	dedicated := e.findDODAG(func(d *dodag) bool {
		return d.member && usable(d) && (d.mop == rpl.MOPStoringMulticast || d.mop == rpl.MOPNonStoringMulticast)
	})
	if dedicated != nil && kind == nd.KindMulticast {
		return dedicated
	}
	return e.findDODAG(func(d *dodag) bool { return d.carries(kind) && usable(d) })
}

// kindOf returns the P-Field of a subscription to addr.
func kindOf(addr netip.Addr) nd.AddressKind {
	return pick(addr.IsMulticast(), nd.KindMulticast, nd.KindAnycast)
}

// A group is a multicast or anycast target in one instance.
type group struct {
	d      *dodag
	target netip.Prefix
	kind   nd.AddressKind

	origins longestFirst
	vocal   int                   // of those, how many are not quiet
	members map[tables.Member]int // how many origins each stands for
	byVia   map[rib.Via]*origin
	byROVR  map[nd.ROVR][]*origin // of the DAOs whose ROVR is a single node's

	update   timer.Timer
	reported bool // by a root, in a Notice
	merger
}

type originKind uint8

const (
	fromSelf originKind = iota
	fromSubscriber
	fromMLD
	fromRouter
	fromChild
)

func (k originKind) String() string { return nameOf(k, "self", "subscriber", "mld", "router", "child") }

// An origin is the source of one advertisement for a group (§2.4). A transit has one,
// whatever ROVR it bears, since it has merged all that lie behind it (§6.2).
type origin struct {
	kind    originKind
	member  tables.Member
	via     rib.Via  // a transit, or an MLD listener's address
	binding *binding // of a subscriber
	quiet   bool     // it has not asked for a route

	rovr     nd.ROVR // zero where this node must speak for it
	sequence uint8
	heardAt  time.Duration
	until    time.Duration
	timer    timer.Timer

	g     *group // nil once it has left
	index int    // in g.origins
	id    slab.ID
}

func (o *origin) isTransit() bool { return o.kind == fromRouter || o.kind == fromChild }

func (o *origin) present() bool { return o != nil && o.g != nil }

func (o *origin) left(now time.Duration) time.Duration {
	return pick(o.until == Forever, Forever, max(o.until-now, 0))
}

func (d *dodag) group(target netip.Prefix) *group {
	if id := d.groups.Find(target); id != 0 {
		return *d.groups.Value(id)
	}
	return nil
}

// eachGroup calls f, which may remove origins, for every group.
func (d *dodag) eachGroup(f func(*group)) {
	for id := range d.groups.After(0) {
		f(*d.groups.Value(id))
	}
}

func (e *Engine) groupCount() (n int) {
	for _, d := range e.dodags {
		n += d.groups.Len()
	}
	return n
}

// join adds an origin to a target, and reports whether there was room. The caller
// then gives it a lifetime by extend.
func (d *dodag) join(target netip.Prefix, o *origin) bool {
	e, g := d.e, d.group(target)
	if e.origins.Len() >= e.cfg.Limits.Members || g == nil && e.groupCount() >= e.cfg.Limits.Groups {
		return false
	}
	if o.isTransit() {
		var err error
		if o.member.Path, err = d.rib.Hold(o.via); err != nil {
			return false
		}
	}
	if e.w.Join(d.cfg.ID, target, o.member) != nil {
		if o.isTransit() {
			d.rib.Release(o.via)
		}
		return false
	}
	if g == nil {
		g = &group{
			d: d, target: target, kind: kindOf(target.Addr()), merger: newMerger(),
			members: map[tables.Member]int{}, byVia: map[rib.Via]*origin{}, byROVR: map[nd.ROVR][]*origin{},
		}
		d.groups.Insert(target, g)
	}
	o.g, o.id = g, e.origins.Insert(o, struct{}{})
	heap.Push(&g.origins, o)
	g.members[o.member]++
	if !o.quiet {
		g.vocal++
	}
	if o.isTransit() {
		g.byVia[o.via] = o
	}
	if g.kind == nd.KindAnycast && !o.quiet {
		d.adoptRoute(target)
	}
	return true
}

// extend records an origin's latest advertisement.
func (o *origin) extend(rovr nd.ROVR, sequence uint8, lifetime time.Duration) {
	g, e := o.g, o.g.d.e
	if rovr != o.rovr {
		o.unlist()
		if o.rovr = rovr; o.isTransit() && e.namesOneNode(g.target.Addr(), rovr) {
			g.byROVR[rovr] = append(g.byROVR[rovr], o)
		}
	}
	o.sequence, o.heardAt = sequence, e.clock.Now()
	o.until = pick(lifetime == Forever, Forever, o.heardAt+lifetime)
	if !g.d.isRoot() { // which advertises nothing, and so needs no order
		heap.Fix(&g.origins, o.index)
	}
	e.origins.Changed.Add(o.id)
	g.changed()
}

func (o *origin) unlist() {
	byROVR := o.g.byROVR
	if byROVR[o.rovr] = without(byROVR[o.rovr], o); len(byROVR[o.rovr]) == 0 {
		delete(byROVR, o.rovr)
	}
}

// leave removes an origin from its group, if it is in one.
func (o *origin) leave() {
	if !o.present() {
		return
	}
	g, d := o.g, o.g.d
	o.timer.Stop()
	o.unlist()
	heap.Remove(&g.origins, o.index)
	d.e.origins.Delete(o.id)
	if g.members[o.member]--; g.members[o.member] == 0 {
		delete(g.members, o.member)
		d.e.w.Leave(d.cfg.ID, g.target, o.member)
	}
	if !o.quiet {
		g.vocal--
	}
	if o.isTransit() {
		delete(g.byVia, o.via)
		d.rib.Release(o.via)
	}
	g.noteLeaver(o)
	o.g = nil
	g.changed()
}

// changed has the consequences drawn once the present message is dealt with.
func (g *group) changed() {
	if g.d.group(g.target) != g {
		return // A DAO has outlasted it.
	}
	g.d.e.clock.Within(&g.update, 0, func() {
		if g.d.isRoot() {
			g.report()
		} else {
			g.advertise()
		}
		if len(g.origins) == 0 && !g.standing {
			g.delete()
		}
	})
}

func (g *group) delete() {
	for len(g.origins) > 0 {
		g.origins[len(g.origins)-1].leave()
	}
	g.update.Stop()
	g.renewal.Stop()
	g.d.groups.Delete(g.d.groups.Find(g.target))
}

// report has a root's surroundings draw a group's packets in from outside
// (RFC 9010 §10). Those of a realm stay within the DODAG (RFC 9685 §11).
func (g *group) report() {
	e, addr := g.d.e, g.target.Addr()
	if g.kind == nd.KindAnycast {
		e.targetChanged(g.target, false)
	}
	wanted := g.vocal > 0 && pick(g.kind == nd.KindMulticast,
		wire.AddrFrom(addr).Reaches(wire.ScopeAdmin), g.members[tables.Member{ToHost: true}] == 0)
	if wanted == g.reported {
		return
	}
	g.reported = wanted
	reportsToo := func(d *dodag) bool {
		other := d.group(g.target)
		return other != nil && other != g && other.reported
	}
	if g.kind == nd.KindAnycast {
		g.d.RouteChanged(g.target, 0, wanted)
	} else if !slices.ContainsFunc(e.dodags, reportsToo) {
		e.out.Notify(Notice{Kind: pick(wanted, GroupUp, GroupDown), Addr: addr})
	}
}

// longestFirst is a heap of origins by their lifetimes, with the quiet ones last.
type longestFirst []*origin

func (h longestFirst) Len() int { return len(h) }

func (h longestFirst) Less(i, j int) bool {
	return pick(h[i].quiet == h[j].quiet, h[i].until > h[j].until, h[j].quiet)
}

func (h longestFirst) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].index, h[j].index = i, j
}

func (h *longestFirst) Push(o any) {
	*h = append(*h, o.(*origin))
	(*h)[len(*h)-1].index = len(*h) - 1
}

func (h *longestFirst) Pop() any {
	last := len(*h) - 1
	o := (*h)[last]
	*h = slices.Delete(*h, last, last+1)
	return o
}
