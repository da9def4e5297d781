package fastpath

import (
	"encoding/binary"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// receiveError handles an ICMP error for this node. One about a packet to which
// this node added RPL headers is ours to act on, and to pass on without them.
func (f *Forwarder) receiveError(p *packet, msg []byte) tables.Reason {
	if len(msg) < wire.ICMPErrorLen+wire.IPv6Len {
		return f.deliver(p)
	}
	quoted := *p
	quoted.Start = p.End - len(msg) + wire.ICMPErrorLen
	quoted.readHeader()
	quoted.parse()
	if quoted.rpiAt == 0 || f.t.Owner(quoted.src) == nil {
		return f.deliver(p)
	}
	if wire.Checksum(p.src, p.dst, wire.ProtoICMP, msg) != 0 {
		return tables.ReasonBadChecksum
	}
	// Only the mesh may speak of its links and tunnels.
	if p.origin == fromMesh || p.origin == fromSelf || p.origin == fromRoot && f.isInside(p.src) {
		if quoted.instance = f.t.Instance(quoted.rpiInstance()); quoted.instance == nil {
			return tables.ReasonUnknownInstance
		}
		f.learn(&quoted, msg)
		if proto, at, ok := skipExtensions(quoted.ip()); ok && proto == wire.ProtoIPv6 && quoted.Len() >= at+wire.IPv6Len {
			return f.relayError(&quoted, msg, at)
		}
	}
	f.restoreQuote(p, &quoted, msg)
	return f.deliver(p)
}

func reportedMTU(msg []byte) int {
	return int(min(max(binary.BigEndian.Uint32(msg[wire.ICMPMinLen:]), wire.MinMTU), MaxFrameLen))
}

// learn tells the slow path what an error says about the mesh.
func (f *Forwarder) learn(quoted *packet, msg []byte) {
	switch {
	case msg[0] == wire.ICMPPacketTooBig:
		f.notify(quoted, Event{Kind: EventTunnelMTU, MTU: reportedMTU(msg)})
	case msg[0] == wire.ICMPUnreachable && msg[1] == wire.UnreachableSourceRoute:
		f.notify(quoted, Event{Kind: EventRouteError, Addr: quoted.dst.Netip()})
	}
}

// relayError tells the real sender of an error about a tunnel, whose packet lies at
// an offset (RFC 2473 §8.2).
func (f *Forwarder) relayError(quoted *packet, msg []byte, at int) tables.Reason {
	quoted.Start, quoted.tunnelled = quoted.Start+at, true
	quoted.readHeader()
	if msg[0] != wire.ICMPPacketTooBig {
		f.report(quoted, wire.ICMPUnreachable, wire.UnreachableAddress, 0)
	} else if wire.IPv6Len+quoted.ip().PayloadLen() > wire.MinMTU {
		f.report(quoted, wire.ICMPPacketTooBig, 0, max(reportedMTU(msg)-at, wire.MinMTU))
	}
	return tables.ReasonAnswered
}

// restoreQuote takes out of an error the headers that sendInline put into the quoted
// packet. Linux could not otherwise find the socket of a source-routed packet, and
// would learn an MTU that leaves them no room.
func (f *Forwarder) restoreQuote(p, quoted *packet, msg []byte) {
	ip := quoted.ip()
	if wire.LoneRPI(ip.Payload()) == nil {
		return
	}
	next, end, route := quoted.next, quoted.nextAt, append(f.route[:0], ip.Dst())
	if next == wire.ProtoRouting {
		h := wire.RH3(wire.Extension(next, ip[end:]))
		if h == nil || h.Type() != wire.RoutingTypeRPL {
			return
		}
		var ok bool
		if route, ok = h.AppendRemaining(route, ip.Dst()); !ok {
			return
		}
		next, end = h[0], end+len(h)
	}
	added := end - wire.IPv6Len
	ip.SetDst(route[len(route)-1])
	ip.SetNextHeader(next)
	ip.SetPayloadLen(ip.PayloadLen() - added)

	field := msg[wire.ICMPMinLen:]
	switch n := binary.BigEndian.Uint32(field); {
	case msg[0] == wire.ICMPPacketTooBig:
		binary.BigEndian.PutUint32(field, uint32(max(reportedMTU(msg)-added, wire.MinMTU)))
	case msg[0] == wire.ICMPParameterProblem && n >= uint32(end):
		binary.BigEndian.PutUint32(field, n-uint32(added))
	}

	p.Splice(quoted.Start-p.Start+wire.IPv6Len, added, nil)
	outer := p.ip()
	outer.SetPayloadLen(outer.PayloadLen() - added)
	wire.SetICMPChecksum(outer.Src(), outer.Dst(), outer[len(outer)-len(msg)+added:])
}
