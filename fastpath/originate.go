package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// ownHopLimit is that of the errors and answers that the fast path makes.
const ownHopLimit = 64

// FromHost sends a packet that Linux has routed into the TUN device. Unless its
// source is the node's own or in one of its external prefixes, it counts as coming
// from outside.
func (f *Forwarder) FromHost(packet []byte) Verdict {
	p, reason, ok := f.beginOwn(packet)
	if ok {
		reason = f.fromHost(&p)
	}
	return f.finish(&p, reason)
}

// Originate sends one of the node's own packets in an instance.
func (f *Forwarder) Originate(instance uint8, packet []byte) Verdict {
	p, reason, ok := f.beginOwn(packet)
	if ok {
		p.instance = f.t.Instance(instance)
		reason = f.originate(&p)
	}
	return f.finish(&p, reason)
}

// SendOnLink sends a packet to a neighbour as it is. One for a multicast group
// needs no link address.
func (f *Forwarder) SendOnLink(to tables.Link, packet []byte) Verdict {
	p, reason, ok := f.beginOwn(packet)
	if ok {
		reason = f.sendOnLink(&p, to)
	}
	return f.finish(&p, reason)
}

// SendAlong sends one of the root's own packets by a path that need not be in the
// tables, and ends at the packet's destination.
func (f *Forwarder) SendAlong(path tables.Path, packet []byte) Verdict {
	p, reason, ok := f.beginOwn(packet)
	if ok {
		reason = f.sendAlong(&p, path)
	}
	return f.finish(&p, reason)
}

func (f *Forwarder) beginOwn(b []byte) (packet, tables.Reason, bool) {
	p, ok := f.begin(b)
	if !ok {
		return p, tables.ReasonOverLimit, false
	}
	reason, ok := p.trim()
	return p, reason, ok
}

func (f *Forwarder) fromHost(p *packet) tables.Reason {
	ip, src, dst := p.ip(), p.src, p.dst
	switch {
	case !dst.IsRoutable() && !dst.Reaches(wire.ScopeRealm):
		return refuseDestination(dst)
	case !src.IsRoutable():
		return tables.ReasonBadAddress
	}
	if p.instance = f.t.Owner(src); p.instance != nil {
		if in := f.defaultInstance(); in != nil && in.Address == src {
			p.instance = in
		}
		if reason, ok := f.inspect(p); !ok {
			return reason
		}
		ip.SetFlowLabel(0) // so that it compresses (RFC 9008 §8.2.1)
		return f.originate(p)
	}
	if p.instance = f.servedBy(src); p.instance != nil {
		return f.receiveExternal(p)
	}
	if f.t.Role != tables.RoleRoot {
		return tables.ReasonForeignSource
	}
	p.instance = f.defaultInstance()
	way, ours := f.claims(ip)
	if !ours && !f.claimsGroup(ip) {
		return tables.ReasonNoRoute
	}
	return f.receiveOutside(p, way)
}

// receiveExternal brings a packet from an external prefix into the mesh, as it
// would a leaf's (RFC 9008 §4.1.1).
func (f *Forwarder) receiveExternal(p *packet) tables.Reason {
	p.origin = fromExternal
	if reason, ok := f.admit(p); !ok {
		return reason
	}
	if p.dst.IsMulticast() {
		return f.toRoot(p)
	}
	if f.t.Role == tables.RoleRoot {
		return f.routeAtRoot(p)
	}
	return f.encapsulate(p, f.t.Up(p.instance))
}

func (f *Forwarder) originate(p *packet) tables.Reason {
	in, dst := p.instance, p.dst
	if in == nil {
		return tables.ReasonUnknownInstance
	}
	if _, status := p.parse(); status == wire.OptionsMalformed {
		return tables.ReasonMalformed
	}
	switch {
	case dst.Reaches(wire.ScopeRealm):
		return f.originateMulticast(p)
	case !dst.IsRoutable():
		return refuseDestination(dst)
	case f.t.Owner(dst) != nil:
		return f.receiveOwn(p)
	case f.t.Role == tables.RoleRoot:
		return f.routeAtRoot(p)
	}
	if way := f.t.Neighbor(dst); way != nil && way.Kind == tables.WayLeaf {
		return f.hop(p, way)
	}

	rpi := wire.RPI{Instance: in.ID}
	way, up := f.pick(p, f.nextHop(in, dst, &rpi)), f.t.Up(in)
	switch way.Kind {
	case tables.WayHost:
		return f.deliver(p)
	case tables.WayLeaf:
		return f.hop(p, way)
	}
	if way.Kind == tables.WayUp && f.prefersTunnel(p, dst) || !f.fitsInline(p, way, nil) {
		return f.encapsulate(p, up)
	}
	return f.sendInline(p, way, rpi, nil)
}

// prefersTunnel reports whether the root should be able to take the RPI off again.
func (f *Forwarder) prefersTunnel(p *packet, dst wire.Addr) bool {
	switch {
	case dst == p.instance.Root:
		return false
	case p.Len() <= wire.MinMTU && p.Len()+wire.RPIHeaderLen > wire.MinMTU:
		// With the RPI it might be too big further on, and Linux goes no lower.
		return true
	}
	// In Storing mode a tunnel would only pull the mesh's own traffic to the root.
	return f.t.TunnelToRoot && (!p.instance.Storing || f.t.Covering(dst) == nil)
}

// originateDown sends one of the root's own packets. It needs no tunnel to a RPL
// node (RFC 9008 Tables 6 and 21), and one to a leaf only because Linux would
// drop the headers (§9).
func (f *Forwarder) originateDown(p *packet, way *tables.Way) tables.Reason {
	in, dst := &f.t.Instances[way.Slot], p.dst
	route := way.AppendHops(f.route[:0], in.Address)
	if n := len(route); n > 0 && route[n-1] != dst {
		if !f.t.InlineToLeaves {
			return f.encapsulate(p, way)
		}
		route = append(route, dst)
	}
	if !f.fitsInline(p, way, route) {
		return f.encapsulate(p, way)
	}
	return f.sendInline(p, way, wire.RPI{Flags: wire.RPIDown, Instance: in.ID}, route)
}

// fitsInline reports whether the RPL headers can go into a packet itself: it has
// no such headers yet, and stays small enough.
func (f *Forwarder) fitsInline(p *packet, way *tables.Way, route []wire.Addr) bool {
	return p.nextAt == wire.IPv6Len && p.next != wire.ProtoRouting && p.Len()+inlineGrowth(way, route) <= f.tunnelMTU(way)
}

// inlineGrowth is the most that an RPI and a source route add to a packet, at any hop.
func inlineGrowth(way *tables.Way, route []wire.Addr) int {
	growth := wire.RoutedLen(route) - wire.IPv6Len
	if way.Compressed && len(route) > 1 {
		const leafEntryLen = 2 + wire.AddrLen
		growth = max(growth, int(way.HeaderLen)+leafEntryLen)
	}
	return growth
}

// sendInline puts an RPI and a source route into the node's own packet (RFC 6553
// §4, RFC 6554 §4.1).
func (f *Forwarder) sendInline(p *packet, way *tables.Way, rpi wire.RPI, route []wire.Addr) tables.Reason {
	if way.AddrLen == 0 {
		return f.noWay(p, way)
	}
	t := routing{way: way, rpi: rpi, route: route}
	p.header().Read(&t.header)
	p.Start += wire.IPv6Len
	return f.sendIn(p, &t)
}

func (f *Forwarder) sendOnLink(p *packet, to tables.Link) tables.Reason {
	if dst := p.dst; dst.IsMulticast() && !to.Addr.IsValid() {
		to.Addr = f.groupStation(to.Port, dst).LinkAddr()
	}
	way, ok := f.wayTo(to)
	if !ok {
		return tables.ReasonNoRoute
	}
	return f.transmit(p, &way, false)
}

func (f *Forwarder) sendAlong(p *packet, path tables.Path) tables.Reason {
	in := f.t.Instance(path.Instance)
	way, ok := f.wayTo(path.Link)
	switch {
	case in == nil:
		return tables.ReasonUnknownInstance
	case !ok:
		return tables.ReasonNoRoute
	case len(path.Hops) > tables.MaxHops:
		return tables.ReasonOverLimit
	}
	route := f.route[:0]
	for _, hop := range path.Hops {
		route = append(route, wire.AddrFrom(hop))
	}
	way.Slot, way.Compressed = in.Slot, in.Compress
	return f.sendInline(p, &way, wire.RPI{Flags: wire.RPIDown, Instance: in.ID}, route)
}

func (f *Forwarder) wayTo(l tables.Link) (tables.Way, bool) {
	way := tables.Way{Addr: l.Addr.Padded(), AddrLen: uint8(l.Addr.Len()), Port: uint8(l.Port), Kind: tables.WayNeighbor}
	return way, l.Addr.IsValid() && l.Port >= 0 && l.Port < int(f.t.NPorts) && l.Addr.IsRadio() == (f.t.Ports[l.Port].RadioAddrLen != 0)
}
