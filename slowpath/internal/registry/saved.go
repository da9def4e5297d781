package registry

import (
	"net/netip"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/record"
	"rplfwd/slowpath/internal/slab"
)

// Code names the fields, for an Entry to outlast a restart.
func (e *Entry) Code(c *record.Coder) {
	c.Addr(&e.Address)
	c.ROVR(&e.ROVR)
	record.Number(c, &e.TID)
	c.Addr(&e.Reporter)
	record.List(c, &e.Others, maxOthers, c.Addr)
	c.Flags(&e.Legacy, &e.Validated, &e.Released, &e.Shared)
	c.Lifetime(&e.Lifetime)
}

func (e *Entry) request() *nd.DAR {
	return &nd.DAR{Address: e.Address, ROVR: e.ROVR, TID: e.TID, Legacy: e.Legacy, Validated: e.Validated, Lifetime: 1}
}

// Changed returns the ids of the entries that have changed.
func (r *Registry) Changed() *slab.Marks { return &r.entries.Changed }

// Save returns the entry with an id, if there is one.
func (r *Registry) Save(id slab.ID) (Entry, bool) {
	if !r.entries.Has(id) {
		return Entry{}, false
	}
	return r.describe(id), true
}

// Restore adds an entry for a new address, and reports whether there was room.
func (r *Registry) Restore(saved *Entry) bool {
	key := saved.Address.As16()
	if r.entries.Find(key) != 0 || r.create(saved.request(), saved.Reporter) != nd.StatusSuccess {
		return false
	}
	id := r.entries.Find(key)
	if r.entries.Value(id).released = saved.Released; len(saved.Others) > 0 {
		r.others[id] = saved.Others
	}
	r.expiry.Set(id, saved.Lifetime)
	return true
}

// Changed returns the ids of the entries that have changed.
func (s *Subscribers) Changed() *slab.Marks { return &s.entries.Changed }

// Save returns the entry with an id, if there is one.
func (s *Subscribers) Save(id slab.ID) (Entry, bool) {
	if !s.entries.Has(id) {
		return Entry{}, false
	}
	key, e := s.entries.Key(id), s.entries.Value(id)
	return Entry{
		Address: netip.AddrFrom16(key.addr), ROVR: key.rovr, TID: e.tid, Reporter: netip.AddrFrom16(e.reporter),
		Validated: e.validated, Lifetime: s.expiry.Left(id),
	}, true
}

// Restore adds a new subscription, and reports whether there was room.
func (s *Subscribers) Restore(saved *Entry) bool {
	request := saved.request()
	if s.find(request) != 0 || s.create(request, saved.Reporter) != nd.StatusSuccess {
		return false
	}
	s.expiry.Set(s.find(request), saved.Lifetime)
	return true
}
