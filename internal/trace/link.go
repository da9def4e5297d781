package trace

import (
	"encoding/binary"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// A linkFrame is a frame of Ethernet or of a radio port, taken apart.
type linkFrame struct {
	to, from wire.LinkAddr
	lowpan   bool
	packet   []byte
}

func nextHop(way *tables.Way) wire.LinkAddr {
	addr, _ := wire.LinkAddrFromSlice(way.Addr[:way.AddrLen])
	return addr
}

func portAddr(port *tables.PortEntry) wire.LinkAddr {
	size := wire.MACLen
	if port.RadioAddrLen != 0 {
		size = int(port.RadioAddrLen)
	}
	addr, _ := wire.LinkAddrFromSlice(port.Addr[:size])
	return addr
}

func (tr *Tracer) readFrame(port int, frame []byte) linkFrame {
	if tr.t.Ports[port].RadioAddrLen != 0 {
		to, from, _ := wire.ParseRadioHeader(frame)
		return linkFrame{to, from, true, frame[wire.RadioHeaderLen:]}
	}
	n := wire.EthernetLen
	if tr.t.Ports[port].VLAN != 0 {
		n += wire.VLANTagLen
	}
	return linkFrame{
		to: wire.ReadMAC(frame).LinkAddr(), from: wire.ReadMAC(frame[wire.MACLen:]).LinkAddr(),
		lowpan: binary.BigEndian.Uint16(frame[n-2:]) == wire.EtherTypeLoWPAN, packet: frame[n:],
	}
}

func (f linkFrame) bytes(port *tables.PortEntry) []byte {
	if port.RadioAddrLen != 0 {
		frame := wire.AppendRadioHeader(nil, f.to, f.from)
		if !f.lowpan {
			frame = append(frame, lowpan.DispatchIPv6)
		}
		return append(frame, f.packet...)
	}
	frame, etherType := f.from.Append(f.to.Append(nil)), uint16(wire.EtherTypeIPv6)
	if port.VLAN != 0 {
		frame = binary.BigEndian.AppendUint32(frame, wire.EtherTypeVLAN<<16|uint32(port.VLAN))
	}
	if f.lowpan {
		etherType = wire.EtherTypeLoWPAN
	}
	return append(binary.BigEndian.AppendUint16(frame, etherType), f.packet...)
}
