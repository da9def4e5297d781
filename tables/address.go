package tables

import (
	"net/netip"

	"rplfwd/internal/wire"
)

// An Addr is an IPv6 address as a Reader takes it: 128 bits, and no pointer.
type Addr = wire.Addr

// AddrFrom converts a netip.Addr. The zero one becomes ::.
func AddrFrom(a netip.Addr) Addr { return wire.AddrFrom(a) }

// A LinkAddr is a MAC address of 6 bytes, or an IEEE 802.15.4 address of 2 or 8. It is
// comparable, and the zero value stands for none.
type LinkAddr = wire.LinkAddr

// LinkAddrFrom copies b. Unless that has 2, 6 or 8 bytes, it returns the zero value.
func LinkAddrFrom(b []byte) LinkAddr {
	a, _ := wire.LinkAddrFromSlice(b)
	return a
}
