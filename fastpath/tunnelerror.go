package fastpath

import (
	"encoding/binary"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// receiveError handles an ICMP error for this node. One about the RPL headers that
// this node added is ours to act on; all others are Linux's.
func (f *Forwarder) receiveError(p *packet, msg []byte) tables.Reason {
	fromInside := p.origin == fromMesh || p.origin == fromSelf || p.origin == fromRoot && f.isInside(p.ip().Src())
	if !fromInside || len(msg) < wire.ICMPErrorLen+wire.IPv6Len {
		return f.deliver(p)
	}
	quoted := *p
	quoted.Start = p.End - len(msg) + wire.ICMPErrorLen
	quoted.parse()
	if quoted.rpiAt == 0 || f.t.Owner(quoted.ip().Src()) == nil {
		return f.deliver(p)
	}
	if wire.Checksum(p.ip().Src(), p.ip().Dst(), wire.ProtoICMP, msg) != 0 {
		return tables.ReasonBadChecksum
	}
	if quoted.instance = f.t.Instance(quoted.rpi().RPI().Instance); quoted.instance == nil {
		return tables.ReasonUnknownInstance
	}

	tooBig := msg[0] == wire.ICMPPacketTooBig
	mtu := int(min(max(binary.BigEndian.Uint32(msg[wire.ICMPMinLen:]), wire.MinMTU), MaxFrameLen))
	if tooBig {
		f.notify(&quoted, Event{Kind: EventTunnelMTU, MTU: mtu})
	} else if msg[0] == wire.ICMPUnreachable && msg[1] == wire.UnreachableSourceRoute {
		f.notify(&quoted, Event{Kind: EventRouteError, Addr: quoted.ip().Dst().Netip()})
	}

	proto, at, ok := skipExtensions(quoted.ip())
	if !ok || proto != wire.ProtoIPv6 || quoted.Len() < at+wire.IPv6Len {
		return f.deliver(p)
	}
	// The error is about a tunnel: tell the real sender (RFC 2473 §8.2).
	quoted.Start, quoted.tunnelled = quoted.Start+at, true
	if !tooBig {
		f.report(&quoted, wire.ICMPUnreachable, wire.UnreachableAddress, 0)
	} else if wire.IPv6Len+quoted.ip().PayloadLen() > wire.MinMTU {
		f.report(&quoted, wire.ICMPPacketTooBig, 0, max(mtu-at, wire.MinMTU))
	}
	return tables.ReasonAnswered
}
