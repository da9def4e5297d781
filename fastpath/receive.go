package fastpath

import (
	"encoding/binary"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// receive handles one frame.
func (f *Forwarder) receive(p *packet, ifindex uint32) tables.Reason {
	if isRadio(ifindex) {
		return f.receiveRadio(p, ifindex)
	}
	frame := p.Bytes()
	if len(frame) < wire.EthernetLen {
		p.ingress = f.findPort(ifindex, 0)
		return tables.ReasonTruncated
	}
	p.to, p.from = macStation(wire.ReadMAC(frame)), macStation(wire.ReadMAC(frame[wire.MACLen:]))
	n, vlan := wire.EthernetLen, uint16(0)
	etherType := binary.BigEndian.Uint16(frame[n-2:])
	if etherType == wire.EtherTypeVLAN && len(frame) >= n+wire.VLANTagLen {
		vlan = binary.BigEndian.Uint16(frame[n:]) & wire.VLANIDMask
		n += wire.VLANTagLen
		etherType = binary.BigEndian.Uint16(frame[n-2:])
	}
	if p.ingress = f.findPort(ifindex, vlan); p.ingress == noPort {
		return tables.ReasonPassed
	}
	port := &f.t.Ports[p.ingress]
	if etherType != wire.EtherTypeIPv6 && (etherType != wire.EtherTypeLoWPAN || port.Uplink) {
		return tables.ReasonPassed
	}
	p.instance = f.defaultInstance()
	toUs := p.to.bits == binary.BigEndian.Uint64(port.Addr[:])
	if port.Uplink && f.t.Role != tables.RoleHost {
		way, ours := f.claims(frame[n:])
		if ours = ours && toUs; !ours && (toUs || p.to.IsGroup()) {
			ours = f.claimsGroup(frame[n:]) && p.ingress == f.upstream()
		}
		if !ours {
			return tables.ReasonPassed
		}
		p.Start += n
		return f.receiveOutside(p, way)
	}
	if !toUs && !p.to.IsGroup() {
		return tables.ReasonOtherHost
	}
	p.Start += n
	if etherType == wire.EtherTypeLoWPAN {
		return f.receiveCompressed(p)
	}
	return f.receivePlain(p)
}

func (f *Forwarder) findPort(ifindex uint32, vlan uint16) uint8 {
	if port, ok := f.t.Port(ifindex, vlan); ok {
		return port
	}
	return noPort
}

func (f *Forwarder) defaultInstance() *tables.InstanceEntry {
	if in := &f.t.Instances[f.t.Default]; in.Valid {
		return in
	}
	return nil
}

// receivePlain handles an IPv6 packet from a mesh port.
func (f *Forwarder) receivePlain(p *packet) tables.Reason {
	if reason, ok := p.trim(); !ok {
		return reason
	}
	at, status := p.parse()
	known := true
	if p.rpiAt != 0 {
		in := f.t.Instance(p.rpiInstance())
		if known = in != nil; known {
			p.instance = in
		}
	}
	src, dst := p.src, p.dst
	p.origin = f.classifyPlain(p)
	if status != wire.OptionsOK {
		// A leaf may not aim an error at an address that is not its own.
		if p.origin == fromLeaf && src.IsRoutable() {
			if reason, ok := f.checkSource(p, src); !ok {
				return reason
			}
		}
		return f.refuseOptions(p, at, status)
	}
	if dst.IsMulticast() && f.t.Role != tables.RoleHost {
		if p.isMLD() {
			return f.receiveMLD(p)
		}
		if dst.Reaches(wire.ScopeRealm) && f.carriesMulticast() {
			return f.receiveMulticast(p)
		}
	}
	own := f.t.Owner(dst) != nil
	if f.t.Role == tables.RoleHost || p.to.IsGroup() || !dst.IsRoutable() || own && !src.IsRoutable() {
		return f.receiveOnLink(p)
	}
	switch {
	case p.origin == fromLeaf:
		return f.receiveFromLeaf(p)
	case own:
		return f.receiveOwn(p)
	case p.origin == fromStranger:
		return tables.ReasonUnknownSender
	case f.t.Role == tables.RoleLeaf && (p.instance == nil || !p.instance.Storing || f.anycast(p.instance, dst) == nil):
		return tables.ReasonNotRouter
	case !src.IsRoutable():
		return f.refuseSource(p)
	case !known || p.instance == nil:
		return f.refuseInstance(p)
	case f.t.Role == tables.RoleRoot:
		return f.receiveAtRoot(p)
	}
	return f.transit(p)
}

// classifyPlain is classify, by one lookup for a leaf that sends from its registered address.
func (f *Forwarder) classifyPlain(p *packet) origin {
	if p.rpiAt == 0 && f.t.HasLeaves && (p.instance == nil || !p.cameFromParent()) {
		if way := f.t.Neighbor(p.src); way != nil && way.Kind == tables.WayLeaf && p.cameBy(way) {
			p.registration = way
			return fromLeaf
		}
	}
	return f.classify(p, p.rpiAt != 0)
}

// classify tells a frame's origin by its sender's link address. A parent is
// never a leaf, and that spares a lookup on the way down.
func (f *Forwarder) classify(p *packet, hasRPI bool) origin {
	if hasRPI && !f.t.HasLeaves || p.instance != nil && p.cameFromParent() {
		return fromMesh
	}
	switch sender := f.t.Sender(p.ingress, p.sender()); {
	case sender == tables.SenderLeaf:
		return fromLeaf
	case sender == tables.SenderRouter || hasRPI:
		return fromMesh
	}
	return fromStranger
}

// sender returns the frame's source as a Way holds it.
func (p *packet) sender() [8]byte { return p.from.padded() }

// refuseInstance drops a packet that this node has no DODAG for (RFC 6550
// §11.2.2.1).
func (f *Forwarder) refuseInstance(p *packet) tables.Reason {
	return f.unreachable(p, tables.ReasonUnknownInstance, wire.UnreachableNoRoute)
}

// refuseSource drops a packet whose source may not cross a router.
func (f *Forwarder) refuseSource(p *packet) tables.Reason {
	return f.unreachable(p, tables.ReasonBadAddress, wire.UnreachableBeyondScope)
}

// refuseDestination is the reason to drop a packet whose destination may not
// cross a router.
func refuseDestination(dst wire.Addr) tables.Reason {
	switch {
	case dst.IsLinkLocal() || dst.IsLinkMulticast():
		return tables.ReasonLinkScope
	case dst.IsMulticast():
		return tables.ReasonMulticast
	}
	return tables.ReasonBadAddress
}
