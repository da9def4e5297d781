package rib

import (
	"net/netip"
	"time"

	"rplfwd/slowpath/internal/record"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/slowpath/internal/timer"
)

// A Saved is a route as it outlasts a restart.
type Saved struct {
	Target netip.Prefix
	state  route // but for its transit
	// transits has the alternates, oldest first, and then the one in use.
	transits [maxAlternates + 1]savedTransit
	n        uint8
}

type savedTransit struct {
	via      Via
	kind     Kind
	lifetime time.Duration
	usable   bool
}

// Code names the fields.
func (s *Saved) Code(c *record.Coder) {
	c.Prefix(&s.Target)
	record.Number(c, &s.state.origin)
	record.Number(c, &s.state.sequence)
	record.Number(c, &s.state.proof)
	c.Flags(&s.state.proxied)
	record.Number(c, &s.n)
	for i := range min(int(s.n), len(s.transits)) {
		t := &s.transits[i]
		t.usable = c.Optional(func() {
			c.Addr(&t.via.Addr)
			c.Link(&t.via.Link)
			record.Number(c, &t.kind)
			c.Lifetime(&t.lifetime)
		})
	}
}

// Changed returns the ids of the routes that have changed.
func (r *RIB) Changed() *slab.Marks { return &r.routes.Changed }

// Save returns the route with an id, if there is one.
func (r *RIB) Save(id slab.ID) (s Saved, ok bool) {
	if !r.routes.Has(id) {
		return s, false
	}
	s.Target, s.state = r.routes.Key(id).prefix(), *r.routes.Value(id)
	for _, alt := range r.alternates[id] {
		if alt.until != timer.Forever {
			alt.until -= r.clock.Now()
		}
		s.transits[s.n] = savedTransit{via: r.hop(alt.via).Via, kind: alt.kind, lifetime: alt.until}
		s.n++
	}
	s.transits[s.n] = savedTransit{via: r.hop(s.state.via).Via, kind: s.state.kind, lifetime: r.expiry.Left(id)}
	s.n++
	return s, true
}

// Restore learns the transits of a saved route that are still usable, and reports whether
// there were any.
func (r *RIB) Restore(s *Saved) (restored bool) {
	for _, t := range s.transits[:min(int(s.n), len(s.transits))] {
		a := Advert{Target: s.Target, Via: t.via, Kind: t.kind, Sequence: s.state.sequence, Lifetime: t.lifetime}
		if t.usable && r.canHold(&a) {
			_, err := r.Learn(&a)
			restored = restored || err == nil
		}
	}
	if restored {
		e := r.routes.Value(r.routes.Find(keyOf(s.Target)))
		s.state.via, s.state.kind = e.via, e.kind
		*e = s.state
	}
	return restored
}

// Guess learns a transit whose Path Sequence is not known, so that any advertisement
// overrules it. A transit that the target had remains as its alternate.
func (r *RIB) Guess(a Advert) bool {
	old, _ := r.Lookup(a.Target)
	if a.Sequence = old.Sequence; !r.canHold(&a) {
		return false
	}
	if _, err := r.Learn(&a); err != nil {
		return false
	}
	r.routes.Value(r.routes.Find(keyOf(a.Target))).origin = guessed
	return true
}

// Transit returns the Via in use for a target.
func (r *RIB) Transit(target netip.Prefix) (Via, bool) {
	id := r.routes.Find(keyOf(target))
	if id == 0 {
		return Via{}, false
	}
	return r.hop(r.routes.Value(id).via).Via, true
}

// canHold makes the checks that an Advert which came in no DAO has not had.
func (r *RIB) canHold(a *Advert) bool {
	if !a.Via.Addr.IsValid() || a.Target != a.Target.Masked() || a.Via.IsChild() && (!r.storing || a.Via.Addr == r.self) {
		return false
	}
	return a.Kind < Node || a.Kind == Node && !r.storing && a.Target.IsSingleIP() && a.Target.Addr() != a.Via.Addr
}
