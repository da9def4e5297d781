package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// A radio port takes and gives whole 6LoWPAN packets behind a wire.RadioHeaderLen header.
// The frames and fragments of IEEE 802.15.4 are its driver's business.

// radioBroadcast is where multicast goes on a radio (RFC 4944 §3).
func radioBroadcast() station { return station{0xffff << 48, wire.ShortAddrLen} }

// isRadio reports whether a tables.Port's Ifindex is negative.
func isRadio(ifindex uint32) bool { return int32(ifindex) < 0 }

// receiveRadio is receive for a radio port.
func (f *Forwarder) receiveRadio(p *packet, ifindex uint32) tables.Reason {
	if p.ingress = f.findPort(ifindex, 0); p.ingress == noPort {
		return tables.ReasonPassed
	}
	to, from, ok := wire.ParseRadioHeader(p.Bytes())
	if !ok {
		return tables.ReasonMalformed
	}
	p.to, p.from, p.instance = stationOf(to), stationOf(from), f.defaultInstance()
	if p.to != portStation(&f.t.Ports[p.ingress]) && !p.to.IsGroup() {
		return tables.ReasonOtherHost
	}
	p.Start += wire.RadioHeaderLen
	return f.receiveCompressed(p)
}

// pushRadio is pushEthernet for a radio port, where a dispatch does an EtherType's job
// (RFC 4944 §5.1).
func (p *packet) pushRadio(to, from station, etherType uint16) bool {
	n := wire.RadioHeaderLen
	if etherType == wire.EtherTypeIPv6 {
		n++
	}
	b := p.Push(n)
	if b == nil {
		return false
	}
	b[n-1] = lowpan.DispatchIPv6 // unless the header takes its place
	wire.AppendRadioHeader(b[:0], to.LinkAddr(), from.LinkAddr())
	return true
}

// pushAsReceived gives a packet the link's header that it came with.
func (f *Forwarder) pushAsReceived(p *packet, etherType uint16) bool {
	if p.from.isRadio() {
		return p.pushRadio(p.to, p.from, etherType)
	}
	return p.pushEthernet(p.to.mac(), p.from.mac(), f.t.Ports[p.ingress].VLAN, etherType)
}

// groupStation returns where a group's packets go on a port.
func (f *Forwarder) groupStation(port int, group wire.Addr) station {
	if port >= 0 && port < int(f.t.NPorts) && f.t.Ports[port].RadioAddrLen != 0 {
		return radioBroadcast()
	}
	return macStation(wire.MulticastMAC(group))
}
