package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// encapsulate sends a packet into the tunnel of a way up or down.
func (f *Forwarder) encapsulate(p *packet, way *tables.Way) tables.Reason {
	if way.AddrLen == 0 {
		return f.noWay(p, way)
	}
	hopLimit, ok := p.nextHopLimit()
	if !ok {
		return f.timeExceeded(p)
	}
	in := &f.t.Instances[way.Slot]
	if in.InlineHeaders {
		if reason, ok := f.insertHeaders(p, way, hopLimit); ok {
			return reason
		}
	}
	room := f.tunnelMTU(way) - int(way.Overhead)
	if p.Len() > max(room, wire.MinMTU) {
		return f.tooBig(p, max(room, wire.MinMTU)) // RFC 2473 §7.1
	}

	// The hops of a source route count against the packet, and the tunnel ends
	// where they run out, so that the right router says so (RFC 6554 §4.1).
	hops := min(way.Hops, hopLimit)
	inner := p.header()
	inner.SetHopLimit(hopLimit - max(hops, 1) + 1)
	if hops < way.Hops || p.Len() > room {
		return f.buildTunnel(p, way, way.AppendHops(f.route[:0], in.Address)[:hops], p.Len() > room)
	}

	if way.Compressed {
		if !lowpan.Wrap(&p.Buffer, way.Header(), f.linkFor(in, station{size: way.AddrLen}, station{}), &f.scratch) {
			return tables.ReasonOverLimit
		}
		return f.frame(p, way, wire.EtherTypeLoWPAN)
	}
	outer := wire.IPv6(p.Push(int(way.HeaderLen)))
	if outer == nil {
		return tables.ReasonOverLimit
	}
	copy(outer, way.Header())
	outer.SetPayloadLen(p.Len() - wire.IPv6Len)
	outer.SetECN(inner.TrafficClass() & wire.ECNMask) // RFC 6040 §4.1
	if way.Kind == tables.WayDown && hops == 0 {
		outer.SetDst(p.dst)
	}
	return f.transmit(p, way, false)
}

// tunnelMTU is the size of the longest packet, with its RPL headers, on a way.
func (f *Forwarder) tunnelMTU(way *tables.Way) int {
	return int(min(f.t.Ports[way.Port].MTU, f.t.Instances[way.Slot].TunnelMTU))
}

// A routing is the headers of a packet that a way's ready-made ones do not fit.
type routing struct {
	way    *tables.Way
	header wire.Header
	rpi    wire.RPI
	route  []wire.Addr
}

// buildTunnel is encapsulate for a route that was cut short, and for a packet that
// must go in fragments.
func (f *Forwarder) buildTunnel(p *packet, way *tables.Way, route []wire.Addr, inFragments bool) tables.Reason {
	in, inner := &f.t.Instances[way.Slot], p.ip()
	t := routing{way: way, route: route, rpi: wire.RPI{Instance: in.ID}, header: wire.Header{
		Src:          in.Address,
		Dst:          in.Root,
		TrafficClass: inner.TrafficClass() & wire.ECNMask,
		NextHeader:   wire.ProtoIPv6,
		HopLimit:     tables.TunnelHopLimit,
	}}
	if way.Kind == tables.WayDown {
		t.header.Dst, t.rpi.Flags = p.dst, wire.RPIDown
	}
	if inFragments {
		return f.fragment(p, &t)
	}
	return f.sendIn(p, &t)
}

// sendIn puts the headers in front of p, and sends it.
func (f *Forwarder) sendIn(p *packet, t *routing) tables.Reason {
	in, n := &f.t.Instances[t.way.Slot], p.Len()
	headers := p.Push(wire.RoutedLen(t.route))
	if headers == nil {
		return tables.ReasonOverLimit
	}
	t.rpi.SenderRank = in.SourceRank
	wire.PutRouted(headers, t.header, t.rpi, in.RPIType, t.route, n)
	p.instance = in
	return f.transmit(p, t.way, t.way.Compressed)
}

// checkTunnel reports whether a plain tunnel may end here. Its RPI counts as much
// as on the way (RFC 6553 §4).
func (f *Forwarder) checkTunnel(p *packet) (tables.Reason, bool) {
	reason, ok := f.checkTunnelSource(p, p.src)
	if ok && p.namesUnknownInstance() {
		return f.refuseInstance(p), false
	}
	return reason, ok
}

// endTunnel ends a tunnel, for which isTunnel holds, whose destination is a group.
func (f *Forwarder) endTunnel(p *packet) tables.Reason {
	if reason, ok := f.checkTunnel(p); !ok {
		return reason
	}
	if p.next == wire.ProtoFragment {
		return f.reassemble(p, p.nextAt)
	}
	return f.decapsulate(p, p.nextAt)
}

// isHopTunnel reports whether a packet for a port's link-local address is a tunnel of
// one hop, from a RPL node and on its way up. Wi-SUN nodes send those.
func (p *packet) isHopTunnel() bool {
	return p.next == wire.ProtoIPv6 && p.origin == fromMesh && !p.to.IsGroup() && p.src.IsLinkLocal() &&
		p.rpiAt != 0 && !p.rpi().RPI().Has(wire.RPIDown)
}

// endHopTunnel ends a tunnel for which isHopTunnel holds.
func (f *Forwarder) endHopTunnel(p *packet) tables.Reason {
	switch {
	case f.t.Role == tables.RoleLeaf:
		return tables.ReasonNotRouter
	case p.instance == nil || p.namesUnknownInstance():
		return f.refuseInstance(p)
	}
	if reason, ok := f.checkDirection(p); !ok {
		return reason
	}
	return f.decapsulate(p, p.nextAt)
}

// decapsulate ends a tunnel whose packet lies at an offset.
func (f *Forwarder) decapsulate(p *packet, at int) tables.Reason {
	src, ecn := p.src, p.header().TrafficClass()&wire.ECNMask
	p.Start += at
	return f.leaveTunnel(p, src, ecn)
}

// leaveTunnel goes on with a packet whose plain outer header, now gone, had a
// source and an ECN field (RFC 6040 §4.2).
func (f *Forwarder) leaveTunnel(p *packet, src wire.Addr, outerECN uint8) tables.Reason {
	if reason, ok := p.trim(); !ok {
		return reason
	}
	ecn, ok := wire.DecapsulateECN(outerECN, p.header().TrafficClass()&wire.ECNMask)
	if !ok {
		return tables.ReasonCongestion
	}
	p.header().SetECN(ecn)
	return f.receiveInner(p, src)
}

// receiveInner handles the packet that came out of a tunnel from src.
func (f *Forwarder) receiveInner(p *packet, src wire.Addr) tables.Reason {
	p.tunnelled, p.wasCompressed = true, false
	if src == p.instance.Root && f.t.Role != tables.RoleRoot {
		p.origin = fromRoot
	}
	if reason, ok := f.admit(p); !ok {
		return reason
	}
	dst := p.dst
	switch {
	case dst.Reaches(wire.ScopeRealm) && p.instance.Multicast != tables.MulticastOff:
		return f.distribute(p)
	case !dst.IsRoutable():
		return refuseDestination(dst)
	case f.t.Owner(dst) != nil:
		return f.receiveOwn(p)
	case f.t.Role == tables.RoleRoot:
		return f.routeAtRoot(p)
	case src.IsLinkLocal(): // The tunnel was of one hop.
		return f.encapsulate(p, f.t.Up(p.instance))
	}
	return f.lastHop(p)
}
