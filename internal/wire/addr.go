// Package wire reads and writes the headers of data packets: Ethernet, IPv6, the
// RPL Option and the RPL routing header. Its sub-packages do the same for
// 6LoWPAN and for control messages. Nothing here has state, I/O or a clock.
//
// A header is a named byte slice: validated once, then read and set in place.
package wire

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// AddrLen is the size of an IPv6 address.
const AddrLen = 16

// LinkLocalHi is the upper half of an address in fe80::/64.
const LinkLocalHi = 0xfe80 << 48

// An Addr is an IPv6 address as a 128-bit number. Unlike a netip.Addr it holds
// no pointer, so it can live in memory that is shared with the kernel.
type Addr struct{ Hi, Lo uint64 }

// ReadAddr reads the first 16 bytes of b.
func ReadAddr(b []byte) Addr {
	b = (*[AddrLen]byte)(b)[:]
	return Addr{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])}
}

// AddrFrom converts a netip.Addr. The zero one becomes ::.
func AddrFrom(a netip.Addr) Addr {
	b := a.As16()
	return ReadAddr(b[:])
}

// Put writes a to the first 16 bytes of b.
func (a Addr) Put(b []byte) {
	b = (*[AddrLen]byte)(b)[:]
	binary.BigEndian.PutUint64(b, a.Hi)
	binary.BigEndian.PutUint64(b[8:], a.Lo)
}

// Netip converts a to a netip.Addr.
func (a Addr) Netip() netip.Addr {
	var b [AddrLen]byte
	a.Put(b[:])
	return netip.AddrFrom16(b)
}

func (a Addr) String() string { return a.Netip().String() }

// IsUnspecified reports whether a is ::.
func (a Addr) IsUnspecified() bool { return a.Hi|a.Lo == 0 }

// IsMulticast reports whether a is in ff00::/8.
func (a Addr) IsMulticast() bool { return a.Hi>>56 == 0xff }

// IsLinkLocal reports whether a is in fe80::/10.
func (a Addr) IsLinkLocal() bool { return a.Hi>>54 == LinkLocalHi>>54 }

// IsLinkMulticast reports whether a is a group of link-local scope.
func (a Addr) IsLinkMulticast() bool { return a.Hi>>48&0xff0f == 0xff02 }

// Scopes of multicast addresses (RFC 7346 §2).
const (
	ScopeRealm = 3 // one DODAG (RFC 9685 §11)
	ScopeAdmin = 4
)

// Reaches reports whether a is a group of a scope, or a wider one.
func (a Addr) Reaches(scope uint8) bool { return a.IsMulticast() && uint8(a.Hi>>48)&0xf >= scope }

// IsRoutable reports whether a is a unicast address that may cross a router:
// not multicast, link-local, or in ::/64, which holds the unspecified, loopback
// and IPv4-mapped addresses (RFC 4291 §2.5).
func (a Addr) IsRoutable() bool { return a.Hi != 0 && !a.IsMulticast() && !a.IsLinkLocal() }

// Mask returns an address whose first n bits are set.
func Mask(n int) Addr {
	if n <= 64 {
		return Addr{^(^uint64(0) >> uint(n)), 0}
	}
	return Addr{^uint64(0), ^(^uint64(0) >> uint(n-64))}
}

// And returns the bits of a that mask keeps.
func (a Addr) And(mask Addr) Addr { return Addr{a.Hi & mask.Hi, a.Lo & mask.Lo} }

// Under returns a with the bits that mask keeps taken from prefix.
func (a Addr) Under(prefix, mask Addr) Addr {
	return Addr{prefix.Hi&mask.Hi | a.Hi&^mask.Hi, prefix.Lo&mask.Lo | a.Lo&^mask.Lo}
}

// SharedBytes returns how many leading bytes a and b have in common.
func (a Addr) SharedBytes(b Addr) int {
	if a.Hi != b.Hi {
		return bits.LeadingZeros64(a.Hi^b.Hi) / 8
	}
	return 8 + bits.LeadingZeros64(a.Lo^b.Lo)/8
}

// WithSuffix returns a with its last bytes replaced by suffix, which has at most
// 16. RFC 8138 §4.3.1 calls this coalescing.
func (a Addr) WithSuffix(suffix []byte) Addr {
	switch len(suffix) {
	case 8:
		return Addr{a.Hi, binary.BigEndian.Uint64(suffix)}
	case AddrLen:
		return ReadAddr(suffix)
	}
	var v Addr
	for _, b := range suffix {
		v = Addr{v.Hi<<8 | v.Lo>>56, v.Lo<<8 | uint64(b)}
	}
	return v.Under(a, Mask(128-8*len(suffix)))
}

// PutSuffix fills b, which has at most 16 bytes, with the last bytes of a.
func (a Addr) PutSuffix(b []byte) {
	if len(b) == 8 {
		binary.BigEndian.PutUint64(b, a.Lo)
		return
	}
	for i := len(b) - 1; i >= 0; i-- {
		b[i] = byte(a.Lo)
		a = Addr{a.Hi >> 8, a.Lo>>8 | a.Hi<<56}
	}
}
