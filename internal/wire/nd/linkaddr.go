package nd

import "rplfwd/internal/wire"

// parseLinkAddr reads an SLLAO or TLLAO (RFC 4861 §4.6.1). One that is longer
// than any of our links' gives the zero value.
func parseLinkAddr(opt []byte) (a wire.LinkAddr) {
	switch len(opt) {
	case optUnit:
		a, _ = wire.LinkAddrFromSlice(opt[optHeaderLen:][:wire.MACLen])
	case 2 * optUnit:
		a, _ = wire.LinkAddrFromSlice(opt[optHeaderLen:][:wire.EUI64Len])
	}
	return a
}

func appendLinkAddr(b []byte, optType byte, a wire.LinkAddr) []byte {
	if !a.IsValid() {
		return b
	}
	return finishOption(a.Append(append(b, optType, 0)), len(b))
}
