package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// This file decides who gets a packet for a group wider than the link (RFC 9685 §6.2,
// §6.3, §8). replicate.go makes the copies.
//
// With ingress replication every packet goes to the root, which tunnels a copy to each
// router that has listeners. On a tree, what a RPL node sends spreads from where it
// is; all else starts at the root, in a tunnel whose destination is the group.

// carriesMulticast reports whether any instance does.
func (f *Forwarder) carriesMulticast() bool {
	for i := range f.t.Instances[:f.t.NInstances] {
		if f.t.Instances[i].Multicast != tables.MulticastOff {
			return true
		}
	}
	return false
}

// receiveMulticast handles a packet for a group from a mesh port.
func (f *Forwarder) receiveMulticast(p *packet) tables.Reason {
	switch {
	case !p.src.IsRoutable():
		return tables.ReasonBadAddress
	case p.origin == fromLeaf:
		return f.receiveFromLeaf(p)
	case p.origin == fromStranger:
		return tables.ReasonUnknownSender
	case p.namesUnknownInstance():
		return tables.ReasonUnknownInstance
	case p.instance.Multicast == tables.MulticastOff:
		return tables.ReasonMulticast
	}
	// Only the parent sends down. A former one may go on for a while, and a sibling's
	// broadcast has been heard by the parent too.
	down, option := p.cameFromParent(), p.rpi()
	switch {
	case option != nil && option.RPI().Has(wire.RPIDown) != down || p.to.IsGroup() && !down:
		return tables.ReasonOffTree
	case !down && f.t.Role == tables.RoleLeaf:
		return tables.ReasonNotRouter
	case !down && f.t.Role == tables.RoleRouter && p.instance.Multicast == tables.MulticastIngress:
		return f.transit(p)
	}
	if reason, ok := f.checkDirection(p); !ok {
		return reason
	}
	if f.t.Role == tables.RoleRoot || !p.isTunnel() {
		if reason, ok := f.inspect(p); !ok {
			return reason
		}
	}
	return f.followTree(p, down)
}

// followTree copies a packet as it is to the parent and the children, except the one
// that it came from (RFC 6550 §12), and then what it carries to all others.
func (f *Forwarder) followTree(p *packet, down bool) tables.Reason {
	in, isRoot := p.instance, f.t.Role == tables.RoleRoot
	group, reason := f.t.Group(in, p.dst), tables.ReasonNoListener
	if p.onTree = in.Multicast == tables.MulticastTree; p.onTree && f.replicate(p, in, children) {
		reason = tables.ReasonReplicated
	}
	if !down && !isRoot {
		f.sendCopy(p, f.t.Up(in), true)
		reason = tables.ReasonReplicated
	}
	if !isRoot && (group == nil || !group.HasListener()) {
		return reason
	}

	var rest tables.Reason
	if p.isTunnel() {
		rest = f.endTunnel(p)
	} else {
		rest = f.distribute(p)
	}
	if rest == tables.ReasonNoListener {
		return reason
	}
	return rest
}

// distribute copies an admitted packet to a router's listeners, or to all that a root
// leads to: the members in every instance, and the uplink if the scope allows.
func (f *Forwarder) distribute(p *packet) tables.Reason {
	if f.t.Role != tables.RoleRoot {
		return replicatedIf(f.replicate(p, p.instance, others))
	}
	if p.origin == fromOutside {
		p.header().SetFlowLabel(0) // so that it compresses (RFC 9008 §8.2.2)
	} else if p.instance.Multicast == tables.MulticastOff {
		return tables.ReasonMulticast
	}
	sent := false
	for i := range f.t.Instances[:f.t.NInstances] {
		in, to := &f.t.Instances[i], everyone
		if p.onTree && in == p.instance {
			to = others
		}
		sent = f.replicate(p, in, to) || sent
	}
	if port, dst := f.upstream(), p.dst; port != noPort && p.origin != fromOutside && dst.Reaches(wire.ScopeAdmin) {
		way := tables.Way{AddrLen: wire.MACLen, Port: port, Kind: tables.WayGateway}
		wire.MulticastMAC(dst).Put(way.Addr[:])
		f.sendCopy(p, &way, false)
		sent = true
	}
	return replicatedIf(sent)
}

func replicatedIf(sent bool) tables.Reason {
	if sent {
		return tables.ReasonReplicated
	}
	return tables.ReasonNoListener
}

// upstream returns the one port by which multicast enters and leaves, or noPort.
func (f *Forwarder) upstream() uint8 {
	for i := range f.t.Ports[:f.t.NPorts] {
		if f.t.Ports[i].Uplink {
			return uint8(i)
		}
	}
	return noPort
}

// claimsGroup reports whether a packet from outside is for a group that has members
// in the mesh, and may enter it (RFC 9685 §11).
func (f *Forwarder) claimsGroup(b []byte) bool {
	if f.t.Role != tables.RoleRoot || len(b) < wire.IPv6Len {
		return false
	}
	// What has a link-local source stays on its link, such as an MLD query for the group.
	ip := wire.IPv6(b)
	if !ip.Dst().Reaches(wire.ScopeAdmin) || !ip.Src().IsRoutable() {
		return false
	}
	for i := range f.t.Instances[:f.t.NInstances] {
		if f.group(&f.t.Instances[i], ip.Dst()) != nil {
			return true
		}
	}
	return false
}

// group returns a group of an instance that carries multicast, or nil.
func (f *Forwarder) group(in *tables.InstanceEntry, addr wire.Addr) *tables.Group {
	if in.Multicast == tables.MulticastOff {
		return nil
	}
	return f.t.Group(in, addr)
}

// originateMulticast sends one of the node's own packets to a group. One that is a
// tunnel itself needs another around it, or a tree would take it for the root's.
func (f *Forwarder) originateMulticast(p *packet) tables.Reason {
	in, up := p.instance, f.t.Up(p.instance)
	if f.t.Role == tables.RoleRoot || in.Multicast != tables.MulticastTree || p.isTunnel() ||
		f.prefersTunnel(p, p.dst) || !f.fitsInline(p, up, nil) {
		return f.toRoot(p)
	}
	f.sendCopy(p, up, false)
	f.replicate(p, in, everyone)
	return tables.ReasonReplicated
}

// toRoot has the root distribute an admitted packet.
func (f *Forwarder) toRoot(p *packet) tables.Reason {
	switch {
	case p.instance.Multicast == tables.MulticastOff:
		return tables.ReasonMulticast
	case f.t.Role == tables.RoleRoot:
		return f.distribute(p)
	}
	return f.encapsulate(p, f.t.Up(p.instance))
}
