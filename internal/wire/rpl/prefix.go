package rpl

import "net/netip"

// A RouteInfo is a Route Information option (RFC 6550 §6.7.5).
type RouteInfo struct {
	Prefix     netip.Prefix
	Preference int8   // Prf: -1 (low), 0 or 1 (high)
	Lifetime   uint32 // seconds; all ones is infinite
}

const (
	routeOffBits     = 0
	routeOffFlags    = 1
	routeOffLifetime = 2
	routeOffPrefix   = 6

	routeMaskPrf  = 0x18
	routeShiftPrf = 3

	routePreferenceReserved = -2 // the option is ignored
)

func parseRouteInfo(data []byte) (RouteInfo, error) {
	if len(data) < routeOffPrefix {
		return RouteInfo{}, ErrOption
	}
	prefix, err := readPrefix(data[routeOffPrefix:], int(data[routeOffBits]))
	return RouteInfo{
		Prefix:     prefix,
		Preference: [...]int8{0, 1, routePreferenceReserved, -1}[data[routeOffFlags]&routeMaskPrf>>routeShiftPrf],
		Lifetime:   be.Uint32(data[routeOffLifetime:]),
	}, err
}

func (r RouteInfo) appendOption(b []byte) []byte {
	start := len(b)
	b = append(b, optRouteInfo, 0, byte(r.Prefix.Bits()), byte(r.Preference)<<routeShiftPrf&routeMaskPrf)
	return finishOption(appendPrefix(be.AppendUint32(b, r.Lifetime), r.Prefix), start)
}

// A PrefixInfo is a Prefix Information option (RFC 6550 §6.7.10).
type PrefixInfo struct {
	// With RouterAddress, Prefix is not masked: its Addr is the sender's.
	Prefix            netip.Prefix
	OnLink            bool   // L
	Autonomous        bool   // A
	RouterAddress     bool   // R
	ValidLifetime     uint32 // seconds; all ones is infinite
	PreferredLifetime uint32 // likewise
}

const (
	pioOffBits      = 0
	pioOffFlags     = 1
	pioOffValid     = 2
	pioOffPreferred = 6
	pioOffPrefix    = 14
	pioLen          = 30

	pioFlagL = 0x80
	pioFlagA = 0x40
	pioFlagR = 0x20
)

func parsePrefixInfo(data []byte) (PrefixInfo, error) {
	if len(data) < pioLen || data[pioOffBits] > addrBits {
		return PrefixInfo{}, ErrOption
	}
	p := PrefixInfo{
		Prefix:            netip.PrefixFrom(readAddr(data[pioOffPrefix:]), int(data[pioOffBits])),
		OnLink:            data[pioOffFlags]&pioFlagL != 0,
		Autonomous:        data[pioOffFlags]&pioFlagA != 0,
		RouterAddress:     data[pioOffFlags]&pioFlagR != 0,
		ValidLifetime:     be.Uint32(data[pioOffValid:]),
		PreferredLifetime: be.Uint32(data[pioOffPreferred:]),
	}
	p.Prefix = p.significant()
	return p, nil
}

// significant returns the prefix with its reserved bits cleared.
func (p PrefixInfo) significant() netip.Prefix {
	if p.RouterAddress {
		return p.Prefix
	}
	return p.Prefix.Masked()
}

func (p PrefixInfo) appendOption(b []byte) []byte {
	flags := flag(p.OnLink, pioFlagL) | flag(p.Autonomous, pioFlagA) | flag(p.RouterAddress, pioFlagR)
	b = append(b, optPrefixInfo, pioLen, byte(p.Prefix.Bits()), flags)
	b = be.AppendUint32(b, p.ValidLifetime)
	b = be.AppendUint32(b, p.PreferredLifetime)
	b = be.AppendUint32(b, 0)
	return appendAddr(b, p.significant().Addr())
}
