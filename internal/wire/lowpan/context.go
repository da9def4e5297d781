package lowpan

import (
	"net/netip"

	"rplfwd/internal/wire"
)

// NewContext returns a context that only expands, for a valid IPv6 prefix.
func NewContext(p netip.Prefix) Context {
	mask := wire.Mask(p.Bits())
	return Context{Prefix: wire.AddrFrom(p.Addr()).And(mask), Mask: mask, Bits: uint8(p.Bits()), Valid: true}
}
