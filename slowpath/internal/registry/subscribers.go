package registry

import (
	"iter"
	"net/netip"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/slowpath/internal/timer"
)

// Subscribers holds a state for each (address, ROVR) of the multicast and anycast
// addresses (RFC 9685 §7.3).
type Subscribers struct {
	limit     int
	entries   slab.Table[subscriberKey, subscriber]
	byAddress map[[16]byte]int
	expiry    *timer.Expiry
}

type subscriberKey struct {
	addr [16]byte
	rovr nd.ROVR
}

type subscriber struct {
	reporter  [16]byte
	tid       uint8
	validated bool
}

// NewSubscribers returns a table of at most limit subscriptions.
func NewSubscribers(clock *timer.Clock, limit int) *Subscribers {
	s := &Subscribers{limit: limit, byAddress: map[[16]byte]int{}}
	s.expiry = timer.NewExpiry(clock, s.delete)
	return s
}

// Has reports whether an address has any subscription.
func (s *Subscribers) Has(addr netip.Addr) bool { return s.byAddress[addr.As16()] > 0 }

// Subscribe decides the request of a node with a ROVR of its own. If the node has
// moved, it also returns who reported it before.
func (s *Subscribers) Subscribe(req *nd.DAR, reporter netip.Addr) (status nd.Status, movedFrom netip.Addr) {
	id := s.find(req)
	if id == 0 {
		return s.create(req, reporter), movedFrom
	}
	e := s.entries.Value(id)
	otherReporter := e.reporter != reporter.As16()
	switch {
	case lollipop.Older(req.TID, e.tid):
		return nd.StatusMoved, movedFrom
	case e.validated && !req.Validated:
		return nd.StatusValidationRequested, movedFrom
	case req.Lifetime > 0:
		if otherReporter && req.TID != e.tid {
			movedFrom = netip.AddrFrom16(e.reporter)
		}
		s.renew(id, req, reporter)
	case !otherReporter || req.TID != e.tid: // Else it has only left its former router.
		s.delete(id)
	}
	return nd.StatusSuccess, movedFrom
}

// Share is Subscribe for the ROVR that all members of a protected group have (§9).
// Their TIDs cannot be compared, and the entry lasts as long as any of them asked.
func (s *Subscribers) Share(req *nd.DAR, reporter netip.Addr) nd.Status {
	id := s.find(req)
	if id == 0 {
		return s.create(req, reporter)
	}
	if time.Duration(req.Lifetime)*time.Minute > s.expiry.Left(id) {
		s.renew(id, req, reporter)
	}
	return nd.StatusSuccess
}

func (s *Subscribers) find(req *nd.DAR) slab.ID {
	return s.entries.Find(subscriberKey{req.Address.As16(), req.ROVR})
}

func (s *Subscribers) create(req *nd.DAR, reporter netip.Addr) nd.Status {
	switch {
	case req.Lifetime == 0:
		return nd.StatusSuccess
	case s.entries.Len() >= s.limit:
		return nd.StatusRegistrySaturated
	}
	s.byAddress[req.Address.As16()]++
	s.renew(s.entries.Insert(subscriberKey{req.Address.As16(), req.ROVR}, subscriber{}), req, reporter)
	return nd.StatusSuccess
}

func (s *Subscribers) renew(id slab.ID, req *nd.DAR, reporter netip.Addr) {
	*s.entries.Value(id) = subscriber{reporter.As16(), req.TID, req.Validated}
	s.expiry.Set(id, time.Duration(req.Lifetime)*time.Minute)
	s.entries.Changed.Add(id)
}

func (s *Subscribers) delete(id slab.ID) {
	addr := s.entries.Key(id).addr
	if s.byAddress[addr]--; s.byAddress[addr] == 0 {
		delete(s.byAddress, addr)
	}
	s.expiry.Clear(id)
	s.entries.Delete(id)
}

// After yields the entries whose ids are above from.
func (s *Subscribers) After(from slab.ID) iter.Seq2[slab.ID, Entry] {
	return func(yield func(slab.ID, Entry) bool) {
		for id := range s.entries.After(from) {
			key, e := s.entries.Key(id), s.entries.Value(id)
			entry := Entry{
				Address: netip.AddrFrom16(key.addr), ROVR: key.rovr, TID: e.tid, Reporter: netip.AddrFrom16(e.reporter),
				Validated: e.validated, Lifetime: s.expiry.Left(id),
			}
			if !yield(id, entry) {
				return
			}
		}
	}
}
