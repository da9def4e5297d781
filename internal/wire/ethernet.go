package wire

import "encoding/binary"

// Ethernet framing.
const (
	EthernetLen = 14
	VLANTagLen  = 4

	// MinFrameLen is what Ethernet pads a frame to, without its checksum.
	MinFrameLen = 60

	EtherTypeIPv6   = 0x86dd
	EtherTypeLoWPAN = 0xa0ed // RFC 7973
	EtherTypeVLAN   = 0x8100

	VLANIDMask = 0x0fff
)

// A MAC is an Ethernet address as a number, for the packet path.
type MAC uint64

// ReadMAC reads the first 6 bytes of b.
func ReadMAC(b []byte) MAC {
	return MAC(binary.BigEndian.Uint16(b))<<32 | MAC(binary.BigEndian.Uint32(b[2:]))
}

// Put writes m to the first 6 bytes of b.
func (m MAC) Put(b []byte) {
	binary.BigEndian.PutUint16(b, uint16(m>>32))
	binary.BigEndian.PutUint32(b[2:], uint32(m))
}

// IsGroup reports whether m is a multicast or the broadcast address.
func (m MAC) IsGroup() bool { return m&(1<<40) != 0 }

// IID returns the interface identifier that m stands for (RFC 2464 §4).
func (m MAC) IID() uint64 {
	return (uint64(m)>>24<<40 | 0xfffe<<24 | uint64(m)&0xffffff) ^ universalBit
}

// LinkAddr returns m in the general form.
func (m MAC) LinkAddr() LinkAddr {
	var b [MACLen]byte
	m.Put(b[:])
	return LinkAddrFrom6(b)
}

// MulticastMAC returns the MAC address of a group (RFC 2464 §7).
func MulticastMAC(group Addr) MAC { return 0x3333<<32 | MAC(uint32(group.Lo)) }
