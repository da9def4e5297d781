package sim

import (
	"net/netip"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/mld"
	"rplfwd/internal/wire/nd"
)

// This file stands in for the kernel of each machine. It is as strict as Linux,
// so a packet that only another rplfwd could read does not count as delivered.

// A datagram is a packet that an IPv6 stack has accepted.
type datagram struct {
	src, dst netip.Addr
	proto    uint8
	data     []byte // from the upper-layer header on
}

// accept takes a packet with a good checksum and no extension header but
// hop-by-hop options that may be skipped. RPI 0x23 is one; 0x63 is not.
func accept(packet []byte) (datagram, bool) {
	p, ok := wire.ParseIPv6(packet)
	if !ok {
		return datagram{}, false
	}
	d := datagram{p.Src().Netip(), p.Dst().Netip(), p.NextHeader(), p.Payload()}
	if d.proto == wire.ProtoHopByHop {
		header := wire.Extension(d.proto, d.data)
		if header == nil || !skippable(header[2:]) {
			return datagram{}, false
		}
		d.proto, d.data = header[0], d.data[len(header):]
	}
	known := d.proto == wire.ProtoUDP || d.proto == wire.ProtoICMP
	return d, known && len(d.data) >= wire.UDPLen && wire.Checksum(p.Src(), p.Dst(), d.proto, d.data) == 0
}

// skippable reports whether a node that knows none of the options goes on
// (RFC 8200 §4.2).
func skippable(options []byte) bool {
	for len(options) > 0 {
		size := 1
		if options[0] != 0 && len(options) > 1 {
			size = 2 + int(options[1])
		}
		if options[0]>>6 != 0 || size > len(options) {
			return false
		}
		options = options[size:]
	}
	return true
}

// deliver gives a packet to a station's kernel, or for nil to the outside.
func (n *network) deliver(s *station, packet []byte) {
	d, ok := accept(packet)
	switch {
	case !ok:
		if n.tracing() {
			n.tracef(s, "cannot read %s", describePacket(packet))
		}
	case d.proto == wire.ProtoUDP:
		// A kernel would drop what it has not joined, but that must not even come.
		if s == nil && d.dst == outsideAddr || s != nil && (s.owns(d.dst) || n.isTarget(d.dst)) || d.dst.IsMulticast() {
			n.probes.arrived(s, d)
		}
	case s == nil && d.dst == registrarAddr && n.registrar != nil && n.registrar.isOn():
		n.registrar.node.InputICMP(n.now, d.src, d.dst, d.data)
		n.registrar.afterCall()
	}
}

// linuxReceive is a host's kernel, which sees each frame beside the agent. It
// answers solicitations for its addresses (RFC 4861 §7.2.4).
func (s *station) linuxReceive(frame []byte) {
	if etherType(frame) != wire.EtherTypeIPv6 {
		return
	}
	packet := frame[wire.EthernetLen:]
	d, ok := accept(packet)
	if ok && d.proto == wire.ProtoICMP && d.data[0] == mld.TypeQuery {
		s.answerQuery(d.data)
		return
	}
	if !ok || d.proto != wire.ProtoICMP || d.data[0] != nd.TypeNS {
		s.net.deliver(s, packet)
		return
	}
	ns, err := nd.ParseNS(d.data)
	if err != nil || ns.Target != s.linkLocal() && !s.owns(ns.Target) {
		return
	}
	const linkHopLimit = 255
	na := nd.NA{Solicited: true, Override: true, Target: ns.Target, TargetLinkAddr: s.mac.LinkAddr()}
	s.net.radiate(s, ipv6Frame(sourceMAC(frame), s.mac, wire.ICMPPacket(ns.Target, d.src, linkHopLimit, na.Append(nil))))
}

// linuxSend sends a host's packet by any of its default routers, as the agent's routes
// have it do for a group too.
func (s *station) linuxSend(packet []byte) {
	if len(s.gateways) == 0 {
		s.net.tracef(s, "has no router for %s", describePacket(packet))
		return
	}
	s.net.radiate(s, ipv6Frame(pick(s.net.traffic, s.gateways...), s.mac, packet))
}
