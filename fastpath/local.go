package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/tables"
)

// receiveOwn handles a packet for one of this node's addresses, header by header
// (RFC 8200 §4). Only a RPL node may send it on from here, by an RH3 or out of a
// tunnel, and no packet leaves two tunnels.
func (f *Forwarder) receiveOwn(p *packet) tables.Reason {
	ip, mayGoOn := p.ip(), p.origin == fromMesh && !p.tunnelled
	proto, at := p.next, p.nextAt
	for range maxHeaders {
		switch {
		case proto == wire.ProtoICMP:
			return f.receiveICMP(p, at)
		case proto == wire.ProtoIPv6 && mayGoOn:
			if reason, ok := f.checkTunnel(p); !ok {
				return reason
			}
			return f.decapsulate(p, at)
		case proto != wire.ProtoRouting && proto != wire.ProtoDestination && proto != wire.ProtoFragment:
			return f.accept(p)
		}
		header := wire.Extension(proto, ip[at:])
		switch {
		case header == nil:
			return tables.ReasonTruncated
		case proto == wire.ProtoFragment && header[0] == wire.ProtoIPv6 && mayGoOn:
			if reason, ok := f.checkTunnel(p); !ok {
				return reason
			}
			return f.reassemble(p, at)
		case proto == wire.ProtoFragment:
			return f.accept(p)
		case proto == wire.ProtoRouting && wire.RH3(header).SegmentsLeft() > 0:
			return f.receiveRouted(p, header, at, mayGoOn)
		}
		proto, at = header[0], at+len(header)
	}
	return tables.ReasonOverLimit
}

// receiveRouted handles a Routing header with segments left (RFC 8200 §4.4).
func (f *Forwarder) receiveRouted(p *packet, h wire.RH3, at int, mayGoOn bool) tables.Reason {
	if reason, ok := f.checkSource(p, p.src); !ok {
		return reason
	}
	switch {
	case h.Type() != wire.RoutingTypeRPL:
		return f.problem(p, tables.ReasonUnknownHeader, wire.ProblemField, at+wire.RoutingTypeOffset)
	case !mayGoOn:
		return tables.ReasonRouteAcrossBorder
	case p.namesUnknownInstance():
		return f.refuseInstance(p)
	}
	return f.followRoute(p, h, at)
}

func (f *Forwarder) receiveICMP(p *packet, at int) tables.Reason {
	msg := p.Bytes()[at:]
	switch {
	case len(msg) < wire.ICMPMinLen:
		return tables.ReasonTruncated
	case isND(msg[0]) && (p.tunnelled || p.origin == fromOutside || p.origin == fromExternal):
		return tables.ReasonUntrustedControl
	case isControl(msg[0]):
		// The slow path judges the source: a DAO is what makes one inside.
		return f.control(p, at)
	case msg[0] < wire.ICMPEchoRequest:
		if reason, ok := f.inspect(p); !ok {
			return reason
		}
		return f.receiveError(p, msg)
	}
	return f.accept(p)
}

func isND(icmpType uint8) bool { return icmpType >= nd.TypeRS && icmpType <= nd.TypeNA }

// isMLD reports whether a packet is a message of MLD, of either version.
func (p *packet) isMLD() bool {
	msg := p.Bytes()[p.nextAt:]
	return p.next == wire.ProtoICMP && len(msg) >= wire.ICMPMinLen &&
		(msg[0] >= wire.ICMPListenerQuery && msg[0] <= wire.ICMPListenerDone || msg[0] == wire.ICMPListenerReportV2)
}

// receiveMLD checks the Router Alert (RFC 9777 §7.4, §7.6), which the slow path never sees.
func (f *Forwarder) receiveMLD(p *packet) tables.Reason {
	if !wire.HasRouterAlert(p.Bytes()[wire.IPv6Len:p.nextAt]) {
		return tables.ReasonMalformed
	}
	return f.control(p, p.nextAt)
}

func isControl(icmpType uint8) bool {
	return isND(icmpType) || icmpType == rpl.Type || isRegistrarMessage(icmpType)
}

// receiveOnLink handles a packet that no router may forward.
func (f *Forwarder) receiveOnLink(p *packet) tables.Reason {
	dst, msg := p.dst, p.Bytes()[p.nextAt:]
	isICMP := p.next == wire.ProtoICMP && len(msg) >= wire.ICMPMinLen
	if f.t.Role == tables.RoleHost {
		if isICMP && isControl(msg[0]) && msg[0] != rpl.Type {
			return f.control(p, p.nextAt)
		}
		return tables.ReasonPassed
	}
	toPort := dst == f.linkLocal(p.ingress)
	switch {
	case isICMP && isControl(msg[0]) && (toPort || dst.IsLinkMulticast() || f.t.Owner(dst) != nil):
		return f.control(p, p.nextAt)
	case isICMP && msg[0] == wire.ICMPEchoRequest && toPort && !p.to.IsGroup():
		return f.answerEcho(p)
	case toPort && p.isHopTunnel():
		return f.endHopTunnel(p)
	case dst.IsRoutable():
		return tables.ReasonLinkScope
	}
	return refuseDestination(dst)
}

func (f *Forwarder) linkLocal(port uint8) wire.Addr {
	return wire.Addr{Hi: wire.LinkLocalHi, Lo: portStation(&f.t.Ports[port]).IID()}
}

// control gives the slow path the ICMP message at an offset.
func (f *Forwarder) control(p *packet, at int) tables.Reason {
	var h wire.Header
	if !p.keepMessage(&h, at) {
		return tables.ReasonBadChecksum
	}
	f.notify(p, Event{Kind: EventControl, Packet: p.Bytes()})
	return tables.ReasonControl
}

// keepMessage checks the ICMP message at an offset, and removes the extension
// headers before it. It leaves the IPv6 header's fields in h.
func (p *packet) keepMessage(h *wire.Header, at int) bool {
	p.header().Read(h)
	msg := p.Bytes()[at:]
	if wire.Checksum(h.Src, h.Dst, wire.ProtoICMP, msg) != 0 {
		return false
	}
	p.Start += at - wire.IPv6Len
	h.NextHeader = wire.ProtoICMP
	h.Put(p.Bytes(), len(msg))
	return true
}

// answerEcho answers a ping of a port's link-local address, which Linux never sees.
func (f *Forwarder) answerEcho(p *packet) tables.Reason {
	var h wire.Header
	if !p.keepMessage(&h, p.nextAt) {
		return tables.ReasonBadChecksum
	}
	if h.Src.IsMulticast() || h.Src.IsUnspecified() {
		return tables.ReasonBadAddress
	}
	msg := p.ip().Payload()
	h.Src, h.Dst, h.HopLimit = h.Dst, h.Src, ownHopLimit
	h.Put(p.Bytes(), len(msg))
	msg[0] = wire.ICMPEchoReply
	wire.SetICMPChecksum(h.Src, h.Dst, msg)
	back := p.wayBack()
	if reason := f.transmit(p, &back, false); reason != tables.ReasonForwarded {
		return reason
	}
	f.put(p)
	return tables.ReasonAnswered
}

// accept delivers a packet for this node, unless the border stops it.
func (f *Forwarder) accept(p *packet) tables.Reason {
	if reason, ok := f.inspect(p); !ok {
		return reason
	}
	return f.deliver(p)
}

// deliver gives a packet to Linux without its RPL headers, since Linux drops an
// RPI of type 0x63 and any RH3.
func (f *Forwarder) deliver(p *packet) tables.Reason {
	p.removeRPI()
	if p.next == wire.ProtoRouting {
		h := wire.RH3(wire.Extension(p.next, p.Bytes()[p.nextAt:]))
		if h != nil && h.Type() == wire.RoutingTypeRPL && h.SegmentsLeft() == 0 {
			namedAt := wire.NextHeaderOffset
			if p.nextAt > wire.IPv6Len {
				namedAt = wire.IPv6Len
			}
			p.cut(namedAt, p.nextAt, len(h))
		}
	}
	f.sink.Deliver(p.Bytes())
	return tables.ReasonDelivered
}
