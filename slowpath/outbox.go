package slowpath

import (
	"net/netip"
	"slices"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/timer"
)

const (
	// maxDAOLen leaves room in the least MTU for the IPv6 header, a tunnel and an RPI.
	maxDAOLen = wire.MinMTU - 2*wire.IPv6Len - wire.RPIHeaderLen
	// maxFlights bounds the DAOs that await a DAO-ACK. Both outboxes together stay
	// well within the 128 values of DAOSequence.
	maxFlights = 16
	// pathControl is the one bit that every Path Control Size allows (RFC 6550 §9.9).
	pathControl = 0x80
)

// An advert is a Target and its Transit, to be sent in a DAO.
type advert struct {
	target  rpl.Target
	transit rpl.Transit
	// done, if set, gets the DAO-ACK's status, or answered false after the last
	// attempt. It is not called for an advert that a later one has replaced.
	done   func(status rpl.Status, answered bool)
	urgent bool // goes before all others
	alone  bool // is not packed with others
	queued bool
}

type advertKey struct {
	prefix netip.Prefix
	kind   nd.AddressKind
}

func (a *advert) key() advertKey { return advertKey{a.target.Prefix, a.target.Kind} }

// packsWith reports whether two adverts may share a DAO. A legacy node may drop one
// that names a group, and must not lose a unicast route with it.
func (a *advert) packsWith(b *advert) bool {
	return !a.alone && !b.alone && (a.target.Kind == nd.KindUnicast) == (b.target.Kind == nd.KindUnicast)
}

// An outbox packs adverts for one destination into DAOs, and repeats those until
// they are acknowledged (RFC 6550 §9.3, §9.5). It holds the latest advert for each
// target.
type outbox struct {
	d        *dodag
	transmit func(*rpl.DAO)
	latest   map[advertKey]*advert
	queue    []*advert
	flights  []*flight
	delay    timer.Timer
}

// A flight is a DAO that awaits its DAO-ACK.
type flight struct {
	sequence uint8
	adverts  []*advert
	attempts int
	timer    timer.Timer
}

func (o *outbox) init(d *dodag, transmit func(*rpl.DAO)) {
	o.d, o.transmit, o.latest = d, transmit, map[advertKey]*advert{}
}

// add queues an advert. A full outbox fails it.
func (o *outbox) add(a advert) {
	limits, old := &o.d.e.cfg.Limits, o.latest[a.key()]
	switch a.queued = true; {
	case old != nil && old.queued:
		*old = a
		return
	case old == nil && !a.urgent && len(o.latest) >= limits.Routes+limits.Registrations+limits.Groups+limits.Pending:
		if a.done != nil {
			a.done(rpl.StatusRejected, false)
		}
		return
	case a.urgent:
		o.queue = slices.Insert(o.queue, 0, &a)
	default:
		o.queue = append(o.queue, &a)
	}
	o.latest[a.key()] = &a
	o.d.e.clock.Within(&o.delay, o.d.e.cfg.Timers.DAODelay, o.flush)
}

func (o *outbox) flush() {
	for len(o.queue) > 0 && len(o.flights) < maxFlights {
		f := &flight{sequence: o.d.nextDAOSequence(), adverts: o.pack()}
		o.flights = append(o.flights, f)
		o.attempt(f)
	}
}

// drain sends all that is queued, and waits for no answer.
func (o *outbox) drain() {
	for len(o.queue) > 0 {
		o.transmit(o.dao(o.d.nextDAOSequence(), o.pack()))
	}
	o.clear()
}

// pack takes as many adverts from the queue as fit one DAO.
func (o *outbox) pack() (adverts []*advert) {
	encoded := o.dao(0, nil).Append(nil)
	for len(o.queue) > 0 {
		a := o.queue[0]
		group := o.group(a)
		if encoded = group.Append(encoded); len(adverts) > 0 && (len(encoded) > maxDAOLen || !a.packsWith(adverts[0])) {
			break
		}
		a.queued, o.queue[0] = false, nil
		adverts, o.queue = append(adverts, a), o.queue[1:]
	}
	return adverts
}

// group returns an advert as it is sent.
func (o *outbox) group(a *advert) rpl.Group {
	t := a.target
	if o.d.cfg.OmitROVR {
		t.ROVR, t.Raw, t.Advertiser, t.Proxy = nd.ROVR{}, "", netip.Addr{}, false
	}
	return rpl.Group{Targets: []rpl.Target{t}, Transits: []rpl.Transit{a.transit}}
}

func (o *outbox) dao(sequence uint8, adverts []*advert) *rpl.DAO {
	dao := &rpl.DAO{Instance: o.d.cfg.ID, WantAck: true, Sequence: sequence}
	for _, a := range adverts {
		dao.Groups = append(dao.Groups, o.group(a))
	}
	return dao
}

func (d *dodag) nextDAOSequence() uint8 {
	for {
		d.daoSequence = lollipop.Next(d.daoSequence)
		if d.toRoot.flight(d.daoSequence) == nil && d.toParent.flight(d.daoSequence) == nil {
			return d.daoSequence
		}
	}
}

func (o *outbox) flight(sequence uint8) *flight {
	if i := slices.IndexFunc(o.flights, func(f *flight) bool { return f.sequence == sequence }); i >= 0 {
		return o.flights[i]
	}
	return nil
}

func (o *outbox) replaced(a *advert) bool { return o.latest[a.key()] != a }

// attempt sends a DAO, and waits twice as long as before, up to four timeouts.
func (o *outbox) attempt(f *flight) {
	timers, before := &o.d.e.cfg.Timers, len(f.adverts)
	f.adverts = slices.DeleteFunc(f.adverts, o.replaced)
	if len(f.adverts) == 0 || f.attempts == timers.DAOAttempts {
		o.land(f, rpl.StatusRejected, false)
		return
	}
	if len(f.adverts) != before {
		f.sequence = o.d.nextDAOSequence() // §9.3 rule 1
	}
	o.d.e.clock.After(&f.timer, timers.DAOTimeout<<min(f.attempts, 2), func() { o.attempt(f) })
	f.attempts++
	o.transmit(o.dao(f.sequence, f.adverts))
}

// land ends a flight. A DAO-ACK has one status, so the adverts of a packed DAO
// that is rejected go again one by one, to learn which was at fault.
func (o *outbox) land(f *flight, status rpl.Status, answered bool) {
	f.timer.Stop()
	o.flights = without(o.flights, f)
	for _, a := range f.adverts {
		switch {
		case o.replaced(a):
		case answered && status.Rejected() && len(f.adverts) > 1:
			a.alone, a.queued = true, true
			o.queue = append(o.queue, a)
		default:
			delete(o.latest, a.key())
			if a.done != nil {
				a.done(status, answered)
			}
		}
	}
	if len(o.queue) > 0 && !o.delay.Pending() {
		o.d.e.clock.After(&o.delay, 0, o.flush)
	}
}

func (o *outbox) clear() {
	for _, f := range o.flights {
		f.timer.Stop()
	}
	o.delay.Stop()
	o.queue, o.flights = nil, nil
	clear(o.latest)
}

func (e *Engine) receiveDAOAck(m *envelope, ack *rpl.DAOAck) verdict {
	d := e.memberOf(ack.Instance, ack.DODAGID)
	if d == nil {
		return otherInstance
	}
	fromParent := d.parent != nil && m.link == d.parent.link && (m.isLocal() || m.src == d.parentAddress)
	if f := d.toParent.flight(ack.Sequence); f != nil && fromParent {
		d.toParent.land(f, ack.Status, true)
	} else if f := d.toRoot.flight(ack.Sequence); f != nil && m.src == d.id {
		d.toRoot.land(f, ack.Status, true)
	} else {
		return unexpected
	}
	return taken
}
