package fastpath

import (
	"encoding/binary"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// A station is one end of a frame: a link address that fits in registers.
type station struct {
	bits uint64 // from the top, and padded with zeros
	size uint8
}

const macShift = 8 * (wire.EUI64Len - wire.MACLen)

func macStation(m wire.MAC) station { return station{uint64(m) << macShift, wire.MACLen} }

func stationOf(a wire.LinkAddr) station {
	padded := a.Padded()
	return station{binary.BigEndian.Uint64(padded[:]), uint8(a.Len())}
}

func wayStation(way *tables.Way) station {
	return station{binary.BigEndian.Uint64(way.Addr[:]), way.AddrLen}
}

func portStation(port *tables.PortEntry) station {
	if port.RadioAddrLen != 0 {
		return station{binary.BigEndian.Uint64(port.Addr[:]), port.RadioAddrLen}
	}
	return station{binary.BigEndian.Uint64(port.Addr[:]), wire.MACLen}
}

func (s station) mac() wire.MAC { return wire.MAC(s.bits >> macShift) }

func (s station) isRadio() bool { return s.size == wire.ShortAddrLen || s.size == wire.EUI64Len }

// IsGroup reports whether s is a multicast or the broadcast address.
func (s station) IsGroup() bool {
	return s.size == wire.MACLen && s.mac().IsGroup() || s == radioBroadcast()
}

// IID is wire.LinkAddr.IID.
func (s station) IID() uint64 {
	const universalBit = 0x02 << 56
	switch s.size {
	case wire.ShortAddrLen:
		return wire.ShortIID | s.bits>>48
	case wire.EUI64Len:
		return s.bits ^ universalBit
	}
	return s.mac().IID()
}

// padded returns s as a Way holds it.
func (s station) padded() (addr [wire.EUI64Len]byte) {
	binary.BigEndian.PutUint64(addr[:], s.bits)
	return addr
}

// LinkAddr returns s in the general form.
func (s station) LinkAddr() wire.LinkAddr {
	padded := s.padded()
	a, _ := wire.LinkAddrFromSlice(padded[:s.size])
	return a
}
