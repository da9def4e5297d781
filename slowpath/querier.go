package slowpath

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire/mld"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// This file is RFC 9010 §10: the 6LR as the querier of hosts that know only MLD. It
// keeps a state for each listener, since each gets frames of its own, and none for
// sources. There is no election: a host may not hear the router that would win it.

// From RFC 9777 §9.
const (
	mldRobustness        = 2
	mldResponse          = 10 * time.Second
	lastListenerInterval = time.Second

	mldV1Len = 24 // §8.1

	minMLDQuery = time.Second
	maxMLDQuery = 31744 * time.Second // the most that a QQIC holds
)

// A listener is a host's interest in one group.
type listener struct {
	peer
	group  netip.Addr
	origin *origin // absent until the registrar agrees
	asking bool

	query, expiry timer.Timer
}

type listeners struct {
	byLink map[tables.Link][]*listener
	total  int
}

// multicastCarrier returns the instance for what MLD reports, or nil.
func (e *Engine) multicastCarrier() *dodag {
	if e.cfg.MLD == MLDOff {
		return nil
	}
	return e.carrier(nd.KindMulticast, (*dodag).serves)
}

func (e *Engine) responseInterval() time.Duration { return min(mldResponse, e.cfg.Timers.MLDQuery/2) }

// listeningInterval is RFC 9777 §9.4.
func (e *Engine) listeningInterval() time.Duration {
	return mldRobustness*e.cfg.Timers.MLDQuery + 2*e.responseInterval()
}

// startQueries begins the General Queries (RFC 9777 §7.6.2). The first ones ask for a
// quick answer, since a router that has restarted has no listeners until then.
func (e *Engine) startQueries(p *port) {
	var query func(startup int)
	query = func(startup int) {
		if e.multicastCarrier() == nil {
			return
		}
		interval := e.cfg.Timers.MLDQuery
		e.sendQuery(tables.Link{Port: p.index}, netip.Addr{}, pick(startup > 0, lastListenerInterval, mldResponse))
		e.clock.After(&p.query, pick(startup > 1, interval/4, interval), func() { query(max(startup-1, 0)) })
	}
	e.clock.After(&p.query, 0, func() { query(mldRobustness) })
}

// queryLeaf asks a new leaf for its groups, unless it soon subscribes to them. Its
// earlier reports may have gone unheeded.
func (e *Engine) queryLeaf(link tables.Link) {
	e.postpone(func() {
		if e.isLeaf(link) && e.heedsMLD(link) && e.multicastCarrier() != nil {
			e.sendQuery(link, netip.Addr{}, lastListenerInterval)
		}
	})
}

func (e *Engine) sendQuery(to tables.Link, group netip.Addr, response time.Duration) {
	p := e.ports[to.Port]
	if !p.up {
		return
	}
	q := mld.Query{MaxResponse: min(response, e.responseInterval()), Group: group, Robustness: mldRobustness, Interval: e.cfg.Timers.MLDQuery}
	body := q.Append(nil)
	e.count(directionSent, messageName(body), "")
	e.out.Send(Packet{Way: OnLink, Link: to, Data: mld.Packet(p.linkLocal, cmp.Or(group, allNodes), body)})
}

func (e *Engine) receiveQuery(m *envelope, q *mld.Query) verdict {
	if p := e.ports[m.link.Port]; len(m.body) == mldV1Len && !q.Group.IsValid() && !p.heardMLDv1 && e.multicastCarrier() != nil {
		p.heardMLDv1 = true // RFC 9777 §8.3.1
		e.logf(Warning, "%v is a querier of MLDv1, and this router sends only MLDv2", m.src)
	}
	e.noteRouter(m.link)
	return taken
}

// noteRouter records that a port has another router, which hears the same reports.
func (e *Engine) noteRouter(link tables.Link) {
	p, now := e.ports[link.Port], e.clock.Now()
	wasAlone := now >= p.sharedUntil
	if p.sharedUntil = now + e.listeningInterval(); !wasAlone {
		return
	}
	var links []tables.Link
	for id := range e.origins.After(0) {
		if o := e.origins.Key(id); o.kind == fromMLD {
			links = append(links, o.member.Link)
		}
	}
	for _, link := range links {
		e.reviewListeners(link)
	}
}

// heedsMLD applies Config.MLD. The Linux of a host that subscribes sends reports too.
func (e *Engine) heedsMLD(link tables.Link) bool {
	if c := e.clients[link]; c != nil && c.subscriptions > 0 {
		return false
	}
	return e.cfg.MLD == MLDAll || e.isLeaf(link) || !e.cfg.RequireAPND && e.clock.Now() >= e.ports[link.Port].sharedUntil
}

// reviewListeners drops those on a link that is no longer heeded.
func (e *Engine) reviewListeners(link tables.Link) {
	if all := e.listeners.byLink[link]; len(all) > 0 && !e.heedsMLD(link) {
		for _, l := range slices.Clone(all) {
			e.dropListener(l)
		}
	}
}

func (e *Engine) receiveReport(m *envelope, report *mld.Report) verdict {
	d := e.multicastCarrier()
	switch {
	case !e.cfg.Role.routes() || e.cfg.MLD == MLDOff:
		return notForRole
	case d == nil:
		return notJoined
	case !e.heedsMLD(m.link):
		return notHeeded
	}
	v := taken
	for _, r := range report.Records {
		l := e.listener(m.link, r.Group)
		switch {
		case !isWideGroup(r.Group) || r.Type < mld.IsInclude || r.Type > mld.Block:
		case r.Type == mld.IsExclude || r.Type == mld.ToExclude || r.Type != mld.Block && r.Sources > 0:
			if !d.hearListener(l, m.sender(), r.Group) {
				v = tableFull
			}
		case l == nil || r.Type == mld.Allow:
		case r.Type == mld.Block: // Whether a source is left, only the host knows.
			if wait := mldRobustness * lastListenerInterval; l.expiry.Left() > wait {
				e.expireListener(l, wait)
				e.queryListener(l, 0, lastListenerInterval)
			}
		default:
			e.dropListener(l)
		}
	}
	return v
}

func (e *Engine) listener(link tables.Link, group netip.Addr) *listener {
	all := e.listeners.byLink[link]
	if i := slices.IndexFunc(all, func(l *listener) bool { return l.group == group }); i >= 0 {
		return all[i]
	}
	return nil
}

// hearListener renews l, or adds a listener if l is nil. It reports whether there was
// room. The registrar is asked under this router's ROVR, so that MLD is no way into
// a protected group (RFC 9685 §9). The request has no lifetime, and so leaves no entry
// there, and it counts against the rate of the host's subscriptions.
func (d *dodag) hearListener(l *listener, from peer, group netip.Addr) bool {
	e, lifetime := d.e, d.e.listeningInterval()
	if all, limits := &e.listeners, &e.cfg.Limits; l == nil {
		if all.total >= limits.Subscriptions || len(all.byLink[from.link]) >= limits.GroupsPerNeighbor {
			return false
		}
		l = &listener{peer: from, group: group}
		all.byLink[from.link] = append(all.byLink[from.link], l)
		all.total++
	}
	e.expireListener(l, lifetime)
	e.queryListener(l, e.cfg.Timers.MLDQuery, e.cfg.Timers.MLDQuery)
	if l.origin.present() {
		l.origin.extend(nd.ROVR{}, 0, lifetime)
		return true
	}
	if l.asking {
		return true
	}
	if !e.charge(&registration{from: from, earo: nd.EARO{Kind: nd.KindMulticast}}) {
		return false
	}
	room := true
	checked := func(status nd.Status, answered bool) {
		if l.asking = false; !l.expiry.Pending() || !d.serves() || status != nd.StatusSuccess || !answered && d.knowsRegistrar() {
			return
		}
		l.origin = &origin{kind: fromMLD, member: tables.Member{Link: l.link}, via: rib.Via{Addr: l.addr}}
		if room = d.join(hostPrefix(group), l.origin); room {
			l.origin.extend(nd.ROVR{}, 0, l.expiry.Left())
		}
	}
	l.asking = true
	if !d.checkSubscription(nd.DAR{Kind: nd.KindMulticast, Address: group, ROVR: e.rovr}, d.address, checked) {
		l.asking, room = false, false
	}
	return room
}

// queryListener sends a listener queries for its group, in unicast frames, until it
// reports again.
func (e *Engine) queryListener(l *listener, first, interval time.Duration) {
	e.clock.After(&l.query, first, func() {
		e.sendQuery(l.link, l.group, lastListenerInterval)
		if l.expiry.Left() > interval {
			e.queryListener(l, interval, interval)
		}
	})
}

func (e *Engine) expireListener(l *listener, after time.Duration) {
	e.clock.After(&l.expiry, after, func() { e.dropListener(l) })
}

func (e *Engine) dropListener(l *listener) {
	all := &e.listeners
	l.query.Stop()
	l.expiry.Stop()
	l.origin.leave()
	all.total--
	if all.byLink[l.link] = without(all.byLink[l.link], l); len(all.byLink[l.link]) == 0 {
		delete(all.byLink, l.link)
	}
}
