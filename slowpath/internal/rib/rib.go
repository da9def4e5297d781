// Package rib holds the downward routes of one RPL Instance (RFC 6550 §9), and
// keeps the forwarding tables equal to them.
//
// A route names only the hop that serves its target. Each hop has one path in the
// tables, which all its routes share, so a route costs the same at any depth and
// a new parent changes only the paths of the RPL nodes below it.
package rib

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// maxAlternates bounds the transits that are kept beside the one in use.
const maxAlternates = 3

// A Via is whom a target was advertised through: the Parent Address of a
// non-storing DAO, or the link-local address and link of a storing DAO's sender.
type Via struct {
	Addr netip.Addr
	Link tables.Link
}

// IsChild reports whether v is the sender of a storing DAO.
func (v Via) IsChild() bool { return v.Link.Addr.IsValid() }

// A Kind is how a target stands to its Via.
type Kind uint8

// The kinds.
const (
	Served   Kind = iota // packets go to the Via, which knows the rest
	External             // likewise, and the target is outside RPL
	Node                 // the target is a RPL node's address, and the Via its parent
)

// An Advert is one Target with one Transit.
type Advert struct {
	Target   netip.Prefix
	ROVR     nd.ROVR
	Via      Via
	Kind     Kind
	Sequence uint8
	Lifetime time.Duration
	Proxied  bool // the root has spoken to the registrar for it
}

// A Proof is what a proxying root has seen of AP-ND for a target.
type Proof uint8

// The steps of a Proof.
const (
	Unproved   Proof = iota
	Challenged       // the registrar asked for validation
	Proved           // and the router then advertised the target again
)

// A Route describes a target.
type Route struct {
	Target    netip.Prefix
	Via       Via
	Kind      Kind
	Sequence  uint8
	Lifetime  time.Duration
	Proof     Proof
	HasROVR   bool
	Proxied   bool
	Reachable bool
	Depth     int         // of its source route
	First     tables.Link // where its path leaves; zero if that is broken, or for this node's own leaf
}

// An Owner is told of changes. Its methods must not change the RIB.
type Owner interface {
	// FirstHop returns the link of one of the root's neighbours. If that is not
	// known, the Owner finds it and calls NeighborChanged.
	FirstHop(netip.Addr) (tables.Link, bool)
	// ChildChanged says that a child has its first route, or lost its last.
	ChildChanged(child Via, present bool)
	// RouteChanged says that a target has come or gone.
	RouteChanged(target netip.Prefix, sequence uint8, present bool)
	// TransitChanged says that a target is about to go by another Via.
	TransitChanged(target netip.Prefix)
	// PathChanged says that the path to a hop has broken, become whole, or moved to another port.
	PathChanged(via Via)
}

// A RIB is the routes of one instance.
type RIB struct {
	owner  Owner
	clock  *timer.Clock
	routes slab.Table[key, route]
	expiry *timer.Expiry
	// alternates holds, oldest first, the other transits of a route that came
	// with the same Path Sequence. One takes over when that in use goes.
	alternates map[slab.ID][]alternate
	graph
}

type key struct {
	addr [16]byte
	bits uint8
}

func keyOf(p netip.Prefix) key     { return key{p.Addr().As16(), uint8(p.Bits())} }
func (k key) prefix() netip.Prefix { return netip.PrefixFrom(netip.AddrFrom16(k.addr), int(k.bits)) }

// With its key, a route is half a cache line.
type route struct {
	via      slab.ID
	origin   uint32 // a digest of the ROVR, which is odd; or 0 for none, or guessed
	kind     Kind
	sequence uint8
	proof    Proof
	proxied  bool
}

// guessed is the origin of a route that was read from forwarding tables, which have no
// Path Sequence.
const guessed = 2

func (e *route) hasROVR() bool { return e.origin&1 != 0 }

type alternate struct {
	via   slab.ID
	kind  Kind
	until time.Duration
}

// New returns an empty RIB. self is the node's own address in the instance.
func New(owner Owner, clock *timer.Clock, w *tables.Writer, instance uint8, self netip.Addr, storing bool) *RIB {
	r := &RIB{owner: owner, clock: clock, alternates: map[slab.ID][]alternate{}}
	r.graph = graph{w: w, instance: instance, self: self, storing: storing}
	r.expiry = timer.NewExpiry(clock, func(id slab.ID) { r.dropTransit(id, r.routes.Value(id).via) })
	return r
}

// Len returns the number of targets.
func (r *RIB) Len() int { return r.routes.Len() }

func originOf(rovr nd.ROVR) uint32 {
	if !rovr.IsValid() {
		return 0
	}
	var buf [nd.MaxROVRUnits * nd.ROVRUnit]byte
	return uint32(xxhash.Sum64(rovr.Append(buf[:0]))) | 1
}

// sameOrigin reports whether Path Sequences can be compared: an address's next
// owner counts on its own.
func (e *route) sameOrigin(rovr nd.ROVR) bool {
	return !e.hasROVR() || !rovr.IsValid() || e.origin == originOf(rovr)
}

// Prefetch names to p what an Advert for target will read.
func (r *RIB) Prefetch(p *slab.Prefetcher, target netip.Prefix, via Via) {
	if id := r.routes.Prefetch(p, keyOf(target)); id != 0 {
		r.expiry.Prefetch(p, id)
	}
	r.hops.Prefetch(p, via)
}

// Stale reports whether a newer Path Sequence than a's is known.
func (r *RIB) Stale(a *Advert) bool {
	id := r.routes.Find(keyOf(a.Target))
	if id == 0 {
		return false
	}
	e := r.routes.Value(id)
	return e.origin != guessed && e.sameOrigin(a.ROVR) && lollipop.Older(a.Sequence, e.sequence)
}

// Learn routes a's target as it says. The caller has checked Stale. With a newer
// Path Sequence, it returns the other transits, which are now obsolete. After an
// error, nothing has changed.
func (r *RIB) Learn(a *Advert) (obsolete []Route, err error) {
	id := r.routes.Find(keyOf(a.Target))
	var old route
	if id != 0 {
		old = *r.routes.Value(id)
	}
	var via *hop
	if id != 0 && r.hop(old.via).Via == a.Via { // A refresh needs no search.
		via = r.hop(old.via)
		via.refs++
	} else if via, err = r.acquire(a.Via); err != nil {
		return nil, err
	}
	if old.via != via.id || old.kind != a.Kind {
		if err := r.switchTo(a.Target, old, via, a.Kind); err != nil {
			r.release(via)
			return nil, err
		}
	}

	next := route{via: via.id, origin: originOf(a.ROVR), kind: a.Kind, sequence: a.Sequence, proxied: a.Proxied}
	if id == 0 {
		id = r.routes.Insert(keyOf(a.Target), next)
		r.owner.RouteChanged(a.Target, a.Sequence, true)
	} else {
		if old.sameOrigin(a.ROVR) {
			next.proof = old.proof
		}
		*r.routes.Value(id) = next
		obsolete = r.demote(id, old, old.sameOrigin(a.ROVR) && old.sequence == a.Sequence)
	}
	r.expiry.Set(id, a.Lifetime)
	r.routes.Changed.Add(id)
	r.followRoute(a.Target)
	return obsolete, nil
}

// demote settles the transits that a route had before an advertisement: they
// become its alternates if they are still valid, and are otherwise returned.
func (r *RIB) demote(id slab.ID, old route, stillValid bool) (obsolete []Route) {
	current := r.routes.Value(id).via
	others := r.alternates[id]
	if old.via == current && len(others) == 0 {
		r.release(r.hop(old.via))
		return nil
	}
	until := r.expiry.Left(id)
	if until != timer.Forever {
		until += r.clock.Now()
	}
	others = append(others, alternate{old.via, old.kind, until})
	var kept []alternate
	for _, alt := range slices.Backward(others) {
		if alt.via != current && stillValid && len(kept) < maxAlternates {
			kept = slices.Insert(kept, 0, alt)
			continue
		}
		if alt.via != current && !stillValid {
			obsolete = append(obsolete, Route{Via: r.hop(alt.via).Via, Kind: alt.kind, Sequence: old.sequence})
		}
		r.release(r.hop(alt.via))
	}
	r.setAlternates(id, kept)
	return obsolete
}

func (r *RIB) setAlternates(id slab.ID, alternates []alternate) {
	r.routes.Changed.Add(id)
	if len(alternates) == 0 {
		delete(r.alternates, id)
	} else {
		r.alternates[id] = alternates
	}
}

// Withdraw takes a No-Path: it removes the transit through a's Via and no other.
func (r *RIB) Withdraw(a *Advert) {
	id, via := r.routes.Find(keyOf(a.Target)), r.hops.Find(a.Via)
	if id != 0 && via != 0 && r.routes.Value(id).sameOrigin(a.ROVR) && !r.Stale(a) {
		r.dropTransit(id, via)
	}
}

// Remove deletes a target, and returns the Vias that it had.
func (r *RIB) Remove(target netip.Prefix) []Via {
	id := r.routes.Find(keyOf(target))
	if id == 0 {
		return nil
	}
	vias := append(r.Alternates(target), r.hop(r.routes.Value(id).via).Via)
	r.delete(id)
	return vias
}

// RemoveChild removes every transit through the child on a link, and reports
// whether there was one.
func (r *RIB) RemoveChild(link tables.Link) (found bool) {
	for via := range r.hops.After(0) {
		if r.hops.Key(via).Link != link {
			continue
		}
		found = true
		for id := range r.routes.After(0) {
			r.dropTransit(id, via)
		}
	}
	return found
}

// Clear removes everything.
func (r *RIB) Clear() {
	for id := range r.routes.After(0) {
		r.delete(id)
	}
}

// dropTransit removes a route's transit through via, if it has one, and the
// route with its last.
func (r *RIB) dropTransit(id, via slab.ID) {
	e, others := r.routes.Value(id), r.alternates[id]
	if e.via != via {
		if i := slices.IndexFunc(others, func(alt alternate) bool { return alt.via == via }); i >= 0 {
			r.setAlternates(id, slices.Delete(others, i, i+1))
			r.release(r.hop(via))
		}
		return
	}
	target, now := r.routes.Key(id).prefix(), r.clock.Now()
	for i, alt := range slices.Backward(others) {
		if alt.until <= now || r.switchTo(target, *e, r.hop(alt.via), alt.kind) != nil {
			continue
		}
		e.via, e.kind = alt.via, alt.kind
		if alt.until != timer.Forever {
			alt.until -= now
		}
		r.expiry.Set(id, alt.until)
		r.setAlternates(id, slices.Delete(others, i, i+1))
		r.followRoute(target)
		r.release(r.hop(via))
		return
	}
	r.delete(id)
}

func (r *RIB) delete(id slab.ID) {
	e, target := *r.routes.Value(id), r.routes.Key(id).prefix()
	r.w.DeleteRoute(r.instance, target)
	r.expiry.Clear(id)
	r.routes.Delete(id)
	r.unlinkNode(target, e, Served)
	r.followRoute(target)
	r.release(r.hop(e.via))
	for _, alt := range r.alternates[id] {
		r.release(r.hop(alt.via))
	}
	delete(r.alternates, id)
	r.owner.RouteChanged(target, e.sequence, false)
}

// Lookup returns the route to exactly that target.
func (r *RIB) Lookup(target netip.Prefix) (Route, bool) {
	id := r.routes.Find(keyOf(target))
	if id == 0 {
		return Route{}, false
	}
	return r.describe(id), true
}

// Owns reports whether there is a route to target that rovr may speak for.
func (r *RIB) Owns(target netip.Prefix, rovr nd.ROVR) bool {
	id := r.routes.Find(keyOf(target))
	return id != 0 && r.routes.Value(id).sameOrigin(rovr)
}

// SetProof records a step of AP-ND, if there is a route to target.
func (r *RIB) SetProof(target netip.Prefix, p Proof) {
	if id := r.routes.Find(keyOf(target)); id != 0 {
		r.routes.Value(id).proof = p
		r.routes.Changed.Add(id)
	}
}

// Alternates returns the Vias of a target that are not in use.
func (r *RIB) Alternates(target netip.Prefix) (vias []Via) {
	for _, alt := range r.alternates[r.routes.Find(keyOf(target))] {
		if alt.until > r.clock.Now() {
			vias = append(vias, r.hop(alt.via).Via)
		}
	}
	return vias
}

// After yields the routes whose ids are above from.
func (r *RIB) After(from slab.ID) iter.Seq2[slab.ID, Route] {
	return func(yield func(slab.ID, Route) bool) {
		for id := range r.routes.After(from) {
			if !yield(id, r.describe(id)) {
				return
			}
		}
	}
}

func (r *RIB) describe(id slab.ID) Route {
	e, target := r.routes.Value(id), r.routes.Key(id).prefix()
	via := r.hop(e.via)
	last := via
	if e.kind == Node {
		last = r.node(target.Addr())
	}
	return Route{
		Target: target, Via: via.Via, Kind: e.kind, Sequence: e.sequence, Lifetime: r.expiry.Left(id), Proof: e.proof,
		HasROVR: e.hasROVR(), Proxied: e.proxied, Reachable: r.isSelf(last) || last.first.Addr.IsValid(), Depth: last.depth, First: last.first,
	}
}

// HasTransit reports whether via is the transit of a target, or an alternate.
func (r *RIB) HasTransit(target netip.Prefix, via Via) bool {
	id := r.routes.Find(keyOf(target))
	return id != 0 && (r.hop(r.routes.Value(id).via).Via == via || slices.Contains(r.Alternates(target), via))
}
