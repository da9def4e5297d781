package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// followRoute sends a packet to the next hop of the RH3 at an offset, which has
// segments left (RFC 6554 §4.2). A source route cannot loop, so ranks are not
// checked.
func (f *Forwarder) followRoute(p *packet, h wire.RH3, at int) tables.Reason {
	n := h.Count()
	switch {
	case n == 0:
		return f.problem(p, tables.ReasonMalformed, wire.ProblemField, at+wire.RoutingLenOffset)
	case h.SegmentsLeft() > n:
		return f.problem(p, tables.ReasonMalformed, wire.ProblemField, at+wire.SegmentsLeftOffset)
	}
	next := h.Addr(n-h.SegmentsLeft(), n, p.dst)
	if next.Reaches(wire.ScopeRealm) && h.SegmentsLeft() == 1 && p.instance.Multicast != tables.MulticastOff {
		return f.endRoute(p, h, n) // RFC 9685 §6.3
	}
	if !next.IsRoutable() {
		return refuseDestination(next)
	}
	if f.loops(h, n, p.dst) {
		return f.problem(p, tables.ReasonBadRoute, wire.ProblemField, at)
	}

	if f.t.Owner(next) != nil {
		p.advance(h, n)
		hopLimit, ok := p.nextHopLimit()
		if !ok {
			return f.timeExceeded(p)
		}
		p.header().SetHopLimit(hopLimit)
		return f.receiveOwn(p)
	}
	way := f.t.Neighbor(next)
	if way == nil && h.SegmentsLeft() == 1 && f.anycast(p.instance, next) != nil {
		return f.endRoute(p, h, n)
	}
	if f.t.Role == tables.RoleLeaf {
		return tables.ReasonNotRouter
	}
	if way == nil && f.t.Covering(next) != nil && !f.t.IsUnreachable(next) {
		return f.resolve(p, next)
	}
	p.advance(h, n)
	if way == nil {
		return f.unreachable(p, tables.ReasonBadRoute, wire.UnreachableSourceRoute)
	}
	p.setSenderRank(p.instance.DAGRank)
	return f.hopOn(p, way)
}

func (p *packet) advance(h wire.RH3, n int) { p.dst = h.Advance(p.header(), n) }

// endRoute takes the last of a route's n addresses, which is a group's.
func (f *Forwarder) endRoute(p *packet, h wire.RH3, n int) tables.Reason {
	p.advance(h, n)
	if reason, ok := f.inspect(p); !ok {
		return reason
	}
	p.setSenderRank(p.instance.DAGRank)
	if !p.dst.IsMulticast() {
		return f.lastHop(p)
	}
	return f.distribute(p)
}

// loops reports whether a route names this node twice, with another between.
func (f *Forwarder) loops(h wire.RH3, n int, dst wire.Addr) bool {
	if n < 3 {
		return false
	}
	last := -1
	for i := range n {
		if f.t.Owner(h.Addr(i, n, dst)) == nil {
			continue
		}
		if last >= 0 && last != i-1 {
			return true
		}
		last = i
	}
	return false
}

// resolve gives the slow path a frame whose next hop it must find first.
func (f *Forwarder) resolve(p *packet, next wire.Addr) tables.Reason {
	etherType := uint16(wire.EtherTypeIPv6)
	if p.wasCompressed && f.compress(p, f.linkFor(p.instance, p.from, p.to)) {
		etherType = wire.EtherTypeLoWPAN
	}
	if !f.pushAsReceived(p, etherType) {
		return tables.ReasonOverLimit
	}
	if !f.notify(p, Event{Kind: EventResolve, Addr: next.Netip(), Packet: p.Bytes()}) {
		return tables.ReasonPoliced
	}
	return tables.ReasonResolving
}

func (p *packet) setSenderRank(rank uint16) {
	if p.rpiAt != 0 {
		p.rpi().SetSenderRank(rank)
	}
}
