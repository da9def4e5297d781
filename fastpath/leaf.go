package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// receiveFromLeaf brings the packet of a RPL-unaware leaf into the mesh, by way of
// the root (RFC 9008 §4.1.1).
func (f *Forwarder) receiveFromLeaf(p *packet) tables.Reason {
	if !p.src.IsRoutable() {
		return f.refuseSource(p)
	}
	registration := p.registration
	if registration == nil {
		registration = f.registration(p, p.src)
	}
	if registration == nil {
		return tables.ReasonUnregistered
	}
	if reason, ok := f.inspectPayload(p); !ok {
		return reason
	}
	if in := &f.t.Instances[registration.Slot]; in.Valid {
		p.instance = in
	} else {
		return f.refuseInstance(p)
	}
	if f.t.Owner(p.dst) != nil {
		return f.receiveOwn(p)
	}

	option := p.rpi()
	if option != nil {
		// The leaf's own RPI serves, once it says what the leaf may (§12).
		option.Set(wire.RPI{Instance: p.instance.ID, SenderRank: p.instance.DAGRank})
	}
	if p.dst.IsMulticast() {
		return f.toRoot(p)
	}
	if f.t.Role == tables.RoleRoot {
		return f.routeAtRoot(p)
	}
	up := f.t.Up(p.instance)
	if option == nil {
		return f.encapsulate(p, up)
	}
	p.wasCompressed = up.Compressed
	return f.hop(p, up)
}

// registration returns the way by which a frame's sender has registered an address, or
// subscribed to it, or nil.
func (f *Forwarder) registration(p *packet, addr wire.Addr) *tables.Way {
	if way := f.t.Neighbor(addr); way != nil && way.Kind == tables.WayLeaf && p.cameBy(way) {
		return way
	}
	if way := f.t.Subscriber(addr, p.ingress, p.sender()); way != nil && p.cameBy(way) {
		return way
	}
	return nil
}

// hopOn is hop for a packet that keeps the headers it crossed the mesh with. If the
// next hop is a leaf, that is the border.
func (f *Forwarder) hopOn(p *packet, way *tables.Way) tables.Reason {
	if way.Kind == tables.WayLeaf {
		if reason, ok := f.inspect(p); !ok {
			return reason
		}
	}
	return f.hop(p, way)
}

// lastHop gives a packet that came out of a tunnel to the leaf, anycast member or
// external prefix that it is for.
func (f *Forwarder) lastHop(p *packet) tables.Reason {
	dst := p.dst
	if way := f.t.Neighbor(dst); way != nil && f.t.Role == tables.RoleRouter {
		return f.hop(p, way)
	}
	if way := f.anycast(p.instance, dst); way != nil {
		if way = f.pick(p, way); way.Kind == tables.WayDown {
			return f.encapsulate(p, way)
		}
		return f.hop(p, way)
	}
	if f.servedBy(dst) != nil {
		return f.deliver(p)
	}
	// The root ends a tunnel early where the hop limit runs out.
	if _, ok := p.nextHopLimit(); !ok {
		return f.timeExceeded(p)
	}
	return f.noRoute(p, wire.UnreachableAddress)
}
