package wire

import (
	"encoding/binary"
	"net"
	"net/netip"
)

// A LinkAddr is a MAC address of 6 bytes, or an IEEE 802.15.4 address of 2 or
// 8. It is comparable, and the zero value stands for none.
type LinkAddr struct {
	size  uint8
	bytes [EUI64Len]byte
}

// The sizes of link addresses.
const (
	ShortAddrLen = 2
	MACLen       = 6
	EUI64Len     = 8
)

// LinkAddrFromSlice copies b, and reports whether it has 2, 6 or 8 bytes.
func LinkAddrFromSlice(b []byte) (LinkAddr, bool) {
	var a LinkAddr
	if len(b) != ShortAddrLen && len(b) != MACLen && len(b) != EUI64Len {
		return a, false
	}
	a.size = uint8(copy(a.bytes[:], b))
	return a, true
}

// LinkAddrFrom6 returns a MAC address.
func LinkAddrFrom6(mac [MACLen]byte) LinkAddr {
	a, _ := LinkAddrFromSlice(mac[:])
	return a
}

// IsValid reports whether a is not the zero value.
func (a LinkAddr) IsValid() bool { return a.size != 0 }

// Len returns the size in bytes.
func (a LinkAddr) Len() int { return int(a.size) }

// Append appends the address's bytes to b.
func (a LinkAddr) Append(b []byte) []byte { return append(b, a.bytes[:a.size]...) }

// Padded returns the address's bytes followed by zeros.
func (a LinkAddr) Padded() [EUI64Len]byte { return a.bytes }

// String returns the bytes in hexadecimal, with colons.
func (a LinkAddr) String() string { return net.HardwareAddr(a.bytes[:a.size]).String() }

// On802154 reads an address from an ND option as one of IEEE 802.15.4. The
// option for a short address (RFC 4944 §8) is as long as Ethernet's, so it
// parses as 6 bytes and only the caller, who knows the link, can tell that 4 of
// them are padding.
func (a LinkAddr) On802154() LinkAddr {
	if a.size == MACLen {
		a, _ = LinkAddrFromSlice(a.bytes[:ShortAddrLen])
	}
	return a
}

const universalBit = 0x02 << 56

// ShortIID is the interface identifier of short address 0 (RFC 6282 §3.2.2).
const ShortIID = 0x0000_00ff_fe00_0000

// IID returns the interface identifier that a stands for (RFC 2464 §4, RFC 6282
// §3.2.2).
func (a LinkAddr) IID() uint64 {
	v := binary.BigEndian.Uint64(a.bytes[:])
	switch a.size {
	case ShortAddrLen:
		return ShortIID | v>>48
	case MACLen:
		return MAC(v >> 16).IID()
	}
	return v ^ universalBit
}

// WithIID returns the address that SLAAC forms from a /64 and a link address.
func WithIID(prefix netip.Prefix, a LinkAddr) netip.Addr {
	return Addr{AddrFrom(prefix.Masked().Addr()).Hi, a.IID()}.Netip()
}

// LinkLocal returns the link-local address formed from a link address.
func LinkLocal(a LinkAddr) netip.Addr { return Addr{LinkLocalHi, a.IID()}.Netip() }
