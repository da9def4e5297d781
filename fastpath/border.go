package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/tables"
)

// admit checks a packet that enters or leaves the mesh or a tunnel, and parses it.
// The border comes first, so that a forged source is never answered.
func (f *Forwarder) admit(p *packet) (tables.Reason, bool) {
	if !p.src.IsRoutable() {
		return f.refuseSource(p), false
	}
	if reason, ok := f.inspect(p); !ok {
		return reason, false
	}
	if at, status := p.parse(); status != wire.OptionsOK {
		return f.refuseOptions(p, at, status), false
	}
	return 0, true
}

// inspect walks all of a packet's headers, into any tunnels, and holds each against
// the packet's origin (RFC 9008 §12).
func (f *Forwarder) inspect(p *packet) (tables.Reason, bool) {
	if reason, ok := f.checkSource(p, p.src); !ok {
		return reason, false
	}
	return f.inspectPayload(p)
}

// inspectPayload is inspect for all that follows the IPv6 header.
func (f *Forwarder) inspectPayload(p *packet) (tables.Reason, bool) {
	rest, proto, previous := p.Mem[p.Start+wire.IPv6Len:p.End], p.Mem[p.Start+wire.NextHeaderOffset], uint8(wire.ProtoIPv6)
	for range maxHeaders {
		if proto == wire.ProtoIPv6 {
			if !f.mayTunnel(p) {
				return tables.ReasonOutsideTunnel, false
			}
			if len(rest) < wire.IPv6Len {
				return tables.ReasonTruncated, false
			}
			if reason, ok := f.checkSource(p, wire.IPv6(rest).Src()); !ok {
				return reason, false
			}
			previous, proto, rest = proto, wire.IPv6(rest).NextHeader(), rest[wire.IPv6Len:]
			continue
		}
		if !wire.IsExtension(proto) {
			return checkMessage(p, proto, rest)
		}
		header := wire.Extension(proto, rest)
		switch {
		case header == nil:
			return tables.ReasonTruncated, false
		case proto == wire.ProtoHopByHop && previous != wire.ProtoIPv6:
			return tables.ReasonMalformed, false
		case proto == wire.ProtoRouting && wire.RH3(header).Type() == wire.RoutingTypeRPL && wire.RH3(header).SegmentsLeft() > 0:
			return tables.ReasonRouteAcrossBorder, false
		case proto == wire.ProtoFragment && wire.Fragment(header).Offset() != 0:
			// The first fragment has all the headers, or is dropped as truncated.
			return tables.ReasonOutsideTunnel, header[0] != wire.ProtoIPv6 || f.mayTunnel(p)
		}
		previous, proto, rest = proto, header[0], rest[len(header):]
	}
	return tables.ReasonOverLimit, false
}

func (f *Forwarder) mayTunnel(p *packet) bool {
	return p.origin != fromOutside || f.t.TunnelsFromOutside
}

// checkMessage keeps RPL from those who may not speak it, and the registrar from
// leaves.
func checkMessage(p *packet, proto uint8, msg []byte) (tables.Reason, bool) {
	if proto != wire.ProtoICMP {
		return 0, true
	}
	if len(msg) < wire.ICMPMinLen {
		return tables.ReasonTruncated, false
	}
	switch p.origin {
	case fromLeaf, fromExternal:
		return tables.ReasonUntrustedControl, msg[0] != rpl.Type && !isRegistrarMessage(msg[0])
	case fromOutside:
		return tables.ReasonUntrustedControl, msg[0] != rpl.Type
	}
	return 0, true
}

func isRegistrarMessage(icmpType uint8) bool { return icmpType == nd.TypeDAR || icmpType == nd.TypeDAC }

// checkSource reports whether a packet of p's origin may have a source.
func (f *Forwarder) checkSource(p *packet, src wire.Addr) (tables.Reason, bool) {
	switch p.origin {
	case fromStranger:
		return tables.ReasonUnknownSender, false
	case fromOutside:
		return tables.ReasonSpoofedSource, !f.isInside(src) || f.isElsewhere(src)
	case fromLeaf:
		return tables.ReasonUnregistered, f.registration(p, src) != nil
	case fromExternal:
		return tables.ReasonForeignSource, f.servedBy(src) != nil
	case fromMesh:
		// Only the root knows all that is inside. A router takes any source, unless
		// a tunnel from another node has carried it past the root.
		return tables.ReasonForeignSource, f.t.Role != tables.RoleRoot && !p.tunnelled || f.isInside(src)
	}
	return 0, true
}

// checkTunnelSource reports whether a tunnel that ends here began in the mesh.
func (f *Forwarder) checkTunnelSource(p *packet, src wire.Addr) (tables.Reason, bool) {
	return tables.ReasonForeignSource, src == p.instance.Root || f.isInside(src)
}

// isInside reports whether an address belongs to the mesh: to a prefix, or to an
// accepted Target.
func (f *Forwarder) isInside(addr wire.Addr) bool {
	return f.t.Covering(addr) != nil || f.t.Owner(addr) != nil || f.t.HasForeign && f.t.Down(0, addr) != nil
}

// isElsewhere reports whether an address of our prefix is reached by an uplink, as
// it is where several roots share the prefix.
func (f *Forwarder) isElsewhere(addr wire.Addr) bool {
	way := f.wayOut(addr)
	return way != nil && way.Kind != tables.WayHost && f.t.Owner(addr) == nil && f.t.Down(0, addr) == nil
}

// servedBy returns the instance in which this node advertises an external prefix
// or anycast target that holds addr, or nil.
func (f *Forwarder) servedBy(addr wire.Addr) *tables.InstanceEntry {
	way := f.t.Down(f.t.Default, addr)
	if way != nil && way.Kind == tables.WayHost {
		return &f.t.Instances[way.Slot]
	}
	// Other members of the target may be in other instances.
	for i := 0; way != nil && way.Kind == tables.WayAnycast && i < int(f.t.NInstances); i++ {
		if own := f.anycast(&f.t.Instances[i], addr); own != nil && own.Group().HasHost() {
			return &f.t.Instances[i]
		}
	}
	return nil
}
