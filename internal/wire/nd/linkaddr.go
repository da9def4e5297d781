package nd

import "net"

// A LinkAddr is a MAC address of 6 bytes, or an IEEE 802.15.4 address of 2 or
// 8. It is comparable, and the zero value stands for none.
type LinkAddr struct {
	size  uint8
	bytes [eui64Len]byte
}

const (
	shortLen = 2
	macLen   = 6
	eui64Len = 8
)

// LinkAddrFromSlice copies b, and reports whether it has 2, 6 or 8 bytes.
func LinkAddrFromSlice(b []byte) (LinkAddr, bool) {
	var a LinkAddr
	if len(b) != shortLen && len(b) != macLen && len(b) != eui64Len {
		return a, false
	}
	a.size = uint8(copy(a.bytes[:], b))
	return a, true
}

// LinkAddrFrom6 returns a MAC address.
func LinkAddrFrom6(mac [macLen]byte) LinkAddr {
	a, _ := LinkAddrFromSlice(mac[:])
	return a
}

// IsValid reports whether a is not the zero value.
func (a LinkAddr) IsValid() bool { return a.size != 0 }

// Len returns the size in bytes.
func (a LinkAddr) Len() int { return int(a.size) }

// Append appends the address's bytes to b.
func (a LinkAddr) Append(b []byte) []byte { return append(b, a.bytes[:a.size]...) }

// String returns the bytes in hexadecimal, with colons.
func (a LinkAddr) String() string { return net.HardwareAddr(a.bytes[:a.size]).String() }

// On802154 reads a parsed address as one of IEEE 802.15.4. The option for a
// short address (RFC 4944 §8) is as long as Ethernet's, so it parses as 6 bytes
// and only the caller, who knows the link, can tell that 4 of them are padding.
func (a LinkAddr) On802154() LinkAddr {
	if a.size == macLen {
		a, _ = LinkAddrFromSlice(a.bytes[:shortLen])
	}
	return a
}

// parseLinkAddr reads an SLLAO or TLLAO (RFC 4861 §4.6.1). One that is longer
// than any of our links' gives the zero value.
func parseLinkAddr(opt []byte) (a LinkAddr) {
	switch len(opt) {
	case optUnit:
		a, _ = LinkAddrFromSlice(opt[optHeaderLen:][:macLen])
	case 2 * optUnit:
		a, _ = LinkAddrFromSlice(opt[optHeaderLen:][:eui64Len])
	}
	return a
}

func (a LinkAddr) appendOption(b []byte, optType byte) []byte {
	if !a.IsValid() {
		return b
	}
	return finishOption(a.Append(append(b, optType, 0)), len(b))
}
