package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// claims reports whether a packet on an uplink is for the mesh, and returns the way
// down to its destination if there is one. Linux gets all other packets.
func (f *Forwarder) claims(b []byte) (*tables.Way, bool) {
	if f.t.Role != tables.RoleRoot || len(b) < wire.IPv6Len {
		return nil, false
	}
	dst := wire.IPv6(b).Dst()
	switch {
	case !dst.IsRoutable():
		return nil, false
	case f.t.Owner(dst) != nil:
		return nil, true
	}
	if way := f.t.Down(f.t.Default, dst); way != nil {
		return way, way.Kind != tables.WayHost
	}
	return nil, f.t.Covering(dst) != nil && f.wayOut(dst) == nil
}

// wayOut returns Linux's way to an address, or nil. For one of our prefix, only a
// more specific route counts: the default would send it straight back.
func (f *Forwarder) wayOut(dst wire.Addr) *tables.Way {
	way := f.t.Uplink(dst)
	if in := f.t.Covering(dst); way != nil && in != nil && way.Bits <= in.Bits {
		return nil
	}
	return way
}

// receiveOutside handles a packet for the mesh from outside. way is the one down
// to its destination, or nil.
func (f *Forwarder) receiveOutside(p *packet, way *tables.Way) tables.Reason {
	p.origin = fromOutside
	if reason, ok := p.trim(); !ok {
		return reason
	}
	if reason, ok := f.admit(p); !ok {
		return reason
	}
	switch {
	case way != nil:
		return f.sendDown(p, way)
	case p.dst.IsMulticast():
		return f.distribute(p)
	case f.t.Owner(p.dst) != nil:
		return f.receiveOwn(p)
	}
	return f.noRoute(p, wire.UnreachableAddress)
}

// receiveAtRoot handles a packet for another node that came up without a tunnel.
func (f *Forwarder) receiveAtRoot(p *packet) tables.Reason {
	option := p.rpi()
	if option != nil && isReturned(p.instance, option.RPI()) {
		// It may be a tunnel of our own, so only its first header is the mesh's.
		if reason, ok := f.checkSource(p, p.src); !ok {
			return reason
		}
		return f.transit(p)
	}
	if reason, ok := f.inspect(p); !ok {
		return reason
	}
	if reason, ok := f.checkDirection(p); !ok {
		return reason
	}
	return f.routeAtRoot(p)
}

// routeAtRoot sends an admitted packet from the inside down again, or out.
func (f *Forwarder) routeAtRoot(p *packet) tables.Reason {
	dst := p.dst
	covered := f.t.Covering(dst) != nil
	if covered || f.t.HasForeign {
		if way := f.t.Down(p.instance.Slot, dst); way != nil {
			return f.sendDown(p, way)
		}
	}
	switch way := f.wayOut(dst); {
	case way != nil:
		return f.sendOut(p, way)
	case covered:
		return f.noRoute(p, wire.UnreachableAddress)
	}
	return f.noRoute(p, wire.UnreachableNoRoute)
}

// sendDown sends a packet from the root into the mesh (RFC 9008 §7, §8).
func (f *Forwarder) sendDown(p *packet, way *tables.Way) tables.Reason {
	way = f.pick(p, way)
	if p.origin == fromOutside && way.Kind != tables.WayHost {
		p.header().SetFlowLabel(0) // so that it compresses (§8.2.2)
	}
	switch {
	case way.Kind != tables.WayDown:
		p.wasCompressed = false
		return f.hop(p, way)
	case p.origin == fromSelf:
		return f.originateDown(p, way)
	case p.origin == fromMesh && !p.tunnelled && p.rpiAt != 0 && way.Hops == 0 && way.Slot == p.instance.Slot:
		// In Storing mode the root is a common parent like any other (Table 15).
		rpi := p.rpi().RPI()
		rpi.Flags, rpi.SenderRank = rpi.Flags|wire.RPIDown, p.instance.DAGRank
		p.rpi().Set(rpi)
		return f.hop(p, way)
	}
	return f.encapsulate(p, way)
}

// sendOut sends a packet from the root to the outside (RFC 9008 §6, §7.2).
func (f *Forwarder) sendOut(p *packet, way *tables.Way) tables.Reason {
	if way.Kind == tables.WayHost {
		return f.deliver(p)
	}
	port := way.Port
	if way.Kind == tables.WayOnLink {
		way = f.t.UplinkNeighbor(p.dst)
	}
	hopLimit, ok := p.nextHopLimit()
	if !ok {
		return f.timeExceeded(p)
	}
	p.leaveMesh()
	if mtu := int(f.t.Ports[port].MTU); p.Len() > mtu {
		return f.tooBig(p, mtu)
	}
	p.setSenderRank(0)
	ip := p.header()
	ip.SetHopLimit(hopLimit)
	if ip.FlowLabel() == 0 {
		ip.SetFlowLabel(max(uint32(f.flowHash(p))&wire.FlowLabelMask, 1)) // RFC 6437 §3
	}
	if way == nil || way.AddrLen == 0 || way.Port != port {
		f.sink.Relay(p.Bytes())
		return tables.ReasonRelayed
	}
	return f.frame(p, way, wire.EtherTypeIPv6)
}
