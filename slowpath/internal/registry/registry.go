// Package registry is a 6LBR's table of who owns each address (RFC 6775 §8.2.4,
// RFC 8505 §5.7, RFC 8928 §6).
package registry

import (
	"iter"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/slowpath/internal/timer"
)

// A Registry holds addresses until their lifetimes end.
type Registry struct {
	limit        int
	removalDelay time.Duration
	entries      slab.Table[[16]byte, entry]
	reporters    reporters
	longROVRs    map[slab.ID]nd.ROVR      // those of more than 64 bits
	others       map[slab.ID][]netip.Addr // who reported the same TID before the last
	expiry       *timer.Expiry
}

// maxOthers bounds the reporters that are remembered beside the last.
const maxOthers = 7

// With its key, an entry is half a cache line.
type entry struct {
	rovr      [nd.ROVRUnit]byte
	reporter  slab.ID
	tid       uint8
	legacy    bool // made by a DAR of RFC 6775, which has no TID
	validated bool
	released  bool // in the DELAY state
}

// An Entry describes a registered address.
type Entry struct {
	Address   netip.Addr
	ROVR      nd.ROVR
	TID       uint8
	Legacy    bool
	Reporter  netip.Addr   // who last spoke for it
	Others    []netip.Addr // who else did, with the same TID
	Validated bool
	Released  bool
	Shared    bool // several routers have reported this TID
	Lifetime  time.Duration
}

// Reporters returns all who have spoken for the entry's TID.
func (e *Entry) Reporters() []netip.Addr { return append(e.Others, e.Reporter) }

// New returns a Registry of at most limit addresses, which holds a released one
// for removalDelay.
func New(clock *timer.Clock, limit int, removalDelay time.Duration) *Registry {
	r := &Registry{limit: limit, removalDelay: removalDelay, longROVRs: map[slab.ID]nd.ROVR{}, others: map[slab.ID][]netip.Addr{}}
	r.expiry = timer.NewExpiry(clock, r.delete)
	return r
}

// Len returns the number of addresses.
func (r *Registry) Len() int { return r.entries.Len() }

// Register decides a request. With a newer TID, it also returns the others who
// reported the address before, since the owner may have left them.
func (r *Registry) Register(req *nd.DAR, reporter netip.Addr) (status nd.Status, movedFrom []netip.Addr) {
	id := r.entries.Find(req.Address.As16())
	if id == 0 {
		return r.create(req, reporter), movedFrom
	}
	e := r.entries.Value(id)
	hasTIDs := !req.Legacy && !e.legacy
	switch {
	case r.rovr(id) != req.ROVR:
		return nd.StatusDuplicateAddress, movedFrom
	case req.Legacy && !e.legacy, hasTIDs && lollipop.Older(req.TID, e.tid): // RFC 8505 §6.3, §5.7
		return nd.StatusMoved, movedFrom
	case e.validated && !req.Validated:
		return nd.StatusValidationRequested, movedFrom
	}

	otherReporter := !r.reporters.is(e.reporter, reporter)
	parallel := hasTIDs && req.TID == e.tid && !e.released && (otherReporter || r.isShared(id))
	if req.Lifetime == 0 {
		// A leaf that leaves one of its routers does so with the TID by which it
		// stays at the others (RFC 9010 §9.2.1).
		if !parallel && !e.released {
			e.tid, e.released = req.TID, true
			r.expiry.Set(id, r.removalDelay)
			r.entries.Changed.Add(id)
		}
		return nd.StatusSuccess, movedFrom
	}
	if hasTIDs && !parallel && !e.released {
		movedFrom = slices.DeleteFunc(r.others[id], func(other netip.Addr) bool { return other == reporter })
		if otherReporter {
			movedFrom = append(movedFrom, r.reporters.addr(e.reporter))
		}
	}
	if parallel {
		r.share(id, req, reporter)
	} else {
		delete(r.others, id)
		r.renew(id, req, reporter)
	}
	return nd.StatusSuccess, movedFrom
}

// isShared reports whether more than one router has reported an entry's TID.
func (r *Registry) isShared(id slab.ID) bool { return len(r.others[id]) > 0 }

// share is renew for one more router. The leaf may have asked each for another
// lifetime (RFC 9010 §9.2.1), and owns the address for the longest.
func (r *Registry) share(id slab.ID, req *nd.DAR, reporter netip.Addr) {
	others := append(r.others[id], r.reporters.addr(r.entries.Value(id).reporter))
	others = slices.DeleteFunc(others, func(other netip.Addr) bool { return other == reporter })
	r.others[id] = others[max(len(others)-maxOthers, 0):]
	left := r.expiry.Left(id)
	if r.renew(id, req, reporter); left > r.expiry.Left(id) {
		r.expiry.Set(id, left)
	}
}

func (r *Registry) create(req *nd.DAR, reporter netip.Addr) nd.Status {
	switch {
	case req.Lifetime == 0:
		return nd.StatusSuccess
	case r.Len() >= r.limit:
		return nd.StatusRegistrySaturated
	}
	id := r.entries.Insert(req.Address.As16(), entry{reporter: r.reporters.acquire(reporter)})
	if req.ROVR.Units() == 1 {
		req.ROVR.Append(r.entries.Value(id).rovr[:0])
	} else {
		r.longROVRs[id] = req.ROVR
	}
	r.renew(id, req, reporter)
	return nd.StatusSuccess
}

func (r *Registry) renew(id slab.ID, req *nd.DAR, reporter netip.Addr) {
	e := r.entries.Value(id)
	if !r.reporters.is(e.reporter, reporter) {
		r.reporters.release(e.reporter)
		e.reporter = r.reporters.acquire(reporter)
	}
	e.tid, e.legacy, e.validated, e.released = req.TID, req.Legacy, req.Validated, false
	r.expiry.Set(id, time.Duration(req.Lifetime)*time.Minute)
	r.entries.Changed.Add(id)
}

// Lookup returns the entry of an address.
func (r *Registry) Lookup(addr netip.Addr) (Entry, bool) {
	id := r.entries.Find(addr.As16())
	if id == 0 {
		return Entry{}, false
	}
	return r.describe(id), true
}

// Prefetch names to p what a request for addr will read.
func (r *Registry) Prefetch(p *slab.Prefetcher, addr, reporter netip.Addr) {
	if id := r.entries.Prefetch(p, addr.As16()); id != 0 {
		r.expiry.Prefetch(p, id)
	}
	r.reporters.Prefetch(p, reporter.As16())
}

// Remove forgets an address at once.
func (r *Registry) Remove(addr netip.Addr) {
	if id := r.entries.Find(addr.As16()); id != 0 {
		r.delete(id)
	}
}

// After yields the entries whose ids are above from.
func (r *Registry) After(from slab.ID) iter.Seq2[slab.ID, Entry] {
	return func(yield func(slab.ID, Entry) bool) {
		for id := range r.entries.After(from) {
			if !yield(id, r.describe(id)) {
				return
			}
		}
	}
}

func (r *Registry) describe(id slab.ID) Entry {
	e := r.entries.Value(id)
	return Entry{
		Address: netip.AddrFrom16(r.entries.Key(id)), ROVR: r.rovr(id), TID: e.tid, Legacy: e.legacy,
		Reporter: r.reporters.addr(e.reporter), Validated: e.validated, Released: e.released, Shared: r.isShared(id),
		Others: slices.Clone(r.others[id]), Lifetime: r.expiry.Left(id),
	}
}

func (r *Registry) rovr(id slab.ID) nd.ROVR {
	if long, ok := r.longROVRs[id]; ok {
		return long
	}
	return nd.ROVRFrom8(r.entries.Value(id).rovr)
}

func (r *Registry) delete(id slab.ID) {
	r.expiry.Clear(id)
	delete(r.longROVRs, id)
	delete(r.others, id)
	r.reporters.release(r.entries.Value(id).reporter)
	r.entries.Delete(id)
}
