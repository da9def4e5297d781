package fastpath

import (
	"encoding/binary"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// hop sends a packet to a way's next hop with the headers that it has.
func (f *Forwarder) hop(p *packet, way *tables.Way) tables.Reason {
	if way.Kind == tables.WayHost {
		return f.accept(p)
	}
	if way.AddrLen == 0 {
		return f.noWay(p, way)
	}
	hopLimit, ok := p.nextHopLimit()
	if !ok {
		return f.timeExceeded(p)
	}
	if way.Kind == tables.WayLeaf {
		p.leaveMesh()
		p.wasCompressed = false // RFC 9035 §4
	}
	if mtu := int(f.t.Ports[way.Port].MTU); p.Len() > mtu {
		return f.tooBig(p, mtu)
	}
	p.header().SetHopLimit(hopLimit)
	return f.transmit(p, way, p.wasCompressed)
}

// transmit frames a plain packet for a way: with 6LoRHs if that is asked for and
// it has headers that they stand for, and else as the port's framing says.
func (f *Forwarder) transmit(p *packet, way *tables.Way, with6LoRH bool) tables.Reason {
	if with6LoRH && f.compress(p, f.linkTo(p.instance, way)) {
		return f.frame(p, way, wire.EtherTypeLoWPAN)
	}
	if !f.t.Ports[way.Port].LoWPAN {
		return f.frame(p, way, wire.EtherTypeIPv6)
	}
	if !lowpan.CompressHeader(&p.Buffer, f.linkTo(nil, way), &f.scratch) && !lowpan.Pad(&p.Buffer) {
		return tables.ReasonOverLimit
	}
	return f.frame(p, way, wire.EtherTypeLoWPAN)
}

func (f *Forwarder) compress(p *packet, link *lowpan.Link) bool {
	return lowpan.Compress(&p.Buffer, link, &f.scratch)
}

// frame adds the link's header.
func (f *Forwarder) frame(p *packet, way *tables.Way, etherType uint16) tables.Reason {
	port := &f.t.Ports[way.Port]
	if p.Len() > int(port.MTU) {
		return tables.ReasonTooBig
	}
	if port.RadioAddrLen != 0 {
		if !p.pushRadio(wayStation(way), portStation(port), etherType) {
			return tables.ReasonOverLimit
		}
	} else if !p.pushEthernet(wire.ReadMAC(way.Addr[:]), wire.ReadMAC(port.Addr[:]), port.VLAN, etherType) {
		return tables.ReasonOverLimit
	}
	p.egress = way.Port
	return tables.ReasonForwarded
}

func (p *packet) pushEthernet(to, from wire.MAC, vlan, etherType uint16) bool {
	n := wire.EthernetLen
	if vlan != 0 {
		n += wire.VLANTagLen
	}
	b := p.Push(n)
	if b == nil {
		return false
	}
	binary.BigEndian.PutUint64(b, uint64(to)<<16|uint64(from)>>32)
	binary.BigEndian.PutUint32(b[8:], uint32(from))
	if vlan != 0 {
		binary.BigEndian.PutUint32(b[2*wire.MACLen:], wire.EtherTypeVLAN<<16|uint32(vlan))
	}
	binary.BigEndian.PutUint16(b[n-2:], etherType)
	return true
}
