package fastpath

import (
	"encoding/binary"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// Each of these drops a packet, and tells its source why (RFC 4443 §3).

func (f *Forwarder) unreachable(p *packet, reason tables.Reason, code uint8) tables.Reason {
	f.report(p, wire.ICMPUnreachable, code, 0)
	return reason
}

func (f *Forwarder) noRoute(p *packet, code uint8) tables.Reason {
	return f.unreachable(p, tables.ReasonNoRoute, code)
}

// noWay is for a way whose next hop is unknown: a broken path, or no parent.
func (f *Forwarder) noWay(p *packet, way *tables.Way) tables.Reason {
	if way.Kind == tables.WayUp && f.t.Role != tables.RoleRoot {
		return f.noRoute(p, wire.UnreachableNoRoute)
	}
	return f.noRoute(p, wire.UnreachableAddress)
}

func (f *Forwarder) tooBig(p *packet, mtu int) tables.Reason {
	f.report(p, wire.ICMPPacketTooBig, 0, mtu)
	return tables.ReasonTooBig
}

func (f *Forwarder) timeExceeded(p *packet) tables.Reason {
	f.report(p, wire.ICMPTimeExceeded, wire.ExceededHopLimit, 0)
	return tables.ReasonHopLimit
}

func (f *Forwarder) problem(p *packet, reason tables.Reason, code uint8, pointer int) tables.Reason {
	f.report(p, wire.ICMPParameterProblem, code, pointer)
	return reason
}

// report sends an error that quotes p, where RFC 4443 §2.4 allows one. p may be
// cut short, and may itself lie in the buffer that errors are built in.
func (f *Forwarder) report(p *packet, icmpType, code uint8, parameter int) {
	to := p.src
	onLink := to.IsLinkLocal() && p.ingress != tables.HostPort && !p.tunnelled
	if !onLink && !to.IsRoutable() || !p.mayBeReported(icmpType) || !f.errors.allow(f.now) {
		return
	}
	h := wire.Header{Src: p.instance.Address, Dst: to, NextHeader: wire.ProtoICMP, HopLimit: ownHopLimit}
	if dst := p.dst; f.t.Owner(dst) != nil {
		h.Src = dst // §2.2 (a)
	} else if onLink {
		h.Src = f.linkLocal(p.ingress)
	}

	const headersLen = wire.IPv6Len + wire.ICMPErrorLen
	b := f.errorMem[Headroom:][:wire.MinMTU]
	e := ownPacket(f.errorMem[:], headersLen+copy(b[headersLen:], p.Bytes()))
	msg := e.Bytes()[wire.IPv6Len:]
	msg[0], msg[1] = icmpType, code
	binary.BigEndian.PutUint32(msg[wire.ICMPMinLen:], uint32(parameter))
	wire.SetICMPChecksum(h.Src, h.Dst, msg)
	h.Put(b, len(msg))
	e.readHeader()

	e.instance = p.instance
	if onLink {
		back := p.wayBack()
		f.emit(&e, f.transmit(&e, &back, false))
	} else {
		f.emit(&e, f.originate(&e))
	}
}

// mayBeReported reports whether a packet is from a known sender, is no error or
// redirect itself, and is unicast or else too big.
func (p *packet) mayBeReported(icmpType uint8) bool {
	ip := p.ip()
	if p.instance == nil || p.origin == fromStranger || p.reported {
		return false
	}
	if (p.to.IsGroup() || p.dst.IsMulticast()) && icmpType != wire.ICMPPacketTooBig {
		return false
	}
	proto, at, ok := skipExtensions(ip)
	if !ok || proto != wire.ProtoICMP {
		return true
	}
	return at < len(ip) && ip[at] >= wire.ICMPEchoRequest && ip[at] != wire.ICMPRedirect
}

// skipExtensions returns the type and offset of what follows a packet's extension
// headers, or false if that is in another fragment or cut off.
func skipExtensions(ip wire.IPv6) (proto uint8, at int, ok bool) {
	proto, at = ip.NextHeader(), wire.IPv6Len
	for range maxHeaders {
		if !wire.IsExtension(proto) {
			return proto, at, true
		}
		header := wire.Extension(proto, ip[at:])
		if header == nil || proto == wire.ProtoFragment && wire.Fragment(header).Offset() != 0 {
			break
		}
		proto, at = header[0], at+len(header)
	}
	return 0, 0, false
}
