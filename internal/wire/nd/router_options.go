package nd

import "net/netip"

// InfiniteLifetime is the lifetime of a prefix that never expires.
const InfiniteLifetime = 0xffffffff

// A PrefixInfo is a Prefix Information Option, PIO (RFC 4861 §4.6.2).
type PrefixInfo struct {
	Prefix            netip.Prefix
	OnLink            bool   // L
	Autonomous        bool   // A
	ValidLifetime     uint32 // seconds
	PreferredLifetime uint32 // seconds
}

const (
	pioOffBits      = 2
	pioOffFlags     = 3
	pioOffValid     = 4
	pioOffPreferred = 8
	pioOffPrefix    = 16
	pioLen          = 32

	pioFlagL = 0x80
	pioFlagA = 0x40
)

func parsePrefixInfo(opt []byte) (PrefixInfo, bool) {
	if len(opt) != pioLen {
		return PrefixInfo{}, false
	}
	prefix, err := readAddr(opt[pioOffPrefix:]).Prefix(int(opt[pioOffBits]))
	return PrefixInfo{
		Prefix:            prefix,
		OnLink:            opt[pioOffFlags]&pioFlagL != 0,
		Autonomous:        opt[pioOffFlags]&pioFlagA != 0,
		ValidLifetime:     be.Uint32(opt[pioOffValid:]),
		PreferredLifetime: be.Uint32(opt[pioOffPreferred:]),
	}, err == nil
}

func (p PrefixInfo) appendOption(b []byte) []byte {
	b = append(b, optPIO, pioLen/optUnit, byte(p.Prefix.Bits()), flag(p.OnLink, pioFlagL)|flag(p.Autonomous, pioFlagA))
	b = be.AppendUint32(b, p.ValidLifetime)
	b = be.AppendUint32(b, p.PreferredLifetime)
	b = be.AppendUint32(b, 0)
	return appendAddr(b, p.Prefix.Masked().Addr())
}

// A Context is a 6LoWPAN Context Option, 6CO (RFC 6775 §4.2).
type Context struct {
	Prefix   netip.Prefix
	ID       uint8  // CID, 0 to 15
	Compress bool   // C: if clear, the context only decompresses
	Lifetime uint16 // minutes; 0 removes the context
}

const (
	contextOffBits     = 2
	contextOffFlags    = 3
	contextOffLifetime = 6
	contextOffPrefix   = 8

	contextFlagC  = 0x10
	contextMaskID = 0x0f
)

func parseContext(opt []byte) (Context, bool) {
	var raw [addrLen]byte
	field, bits := opt[contextOffPrefix:], int(opt[contextOffBits])
	if len(field) > addrLen || bits > 8*len(field) {
		return Context{}, false
	}
	copy(raw[:], field)
	return Context{
		Prefix:   netip.PrefixFrom(netip.AddrFrom16(raw), bits).Masked(),
		ID:       opt[contextOffFlags] & contextMaskID,
		Compress: opt[contextOffFlags]&contextFlagC != 0,
		Lifetime: be.Uint16(opt[contextOffLifetime:]),
	}, true
}

func (c Context) appendOption(b []byte) []byte {
	start := len(b)
	b = append(b, opt6CO, 0, byte(c.Prefix.Bits()), flag(c.Compress, contextFlagC)|c.ID&contextMaskID, 0, 0)
	b = be.AppendUint16(b, c.Lifetime)
	b = appendAddr(b, c.Prefix.Masked().Addr())
	if c.Prefix.Bits() <= 64 {
		b = b[:len(b)-optUnit]
	}
	return finishOption(b, start)
}

// An ABRO is an Authoritative Border Router Option (RFC 6775 §4.3).
type ABRO struct {
	Version  uint32
	Lifetime uint16 // minutes; 0 stands for 10,000
	Address  netip.Addr
}

const (
	abroOffVersionLow  = 2
	abroOffVersionHigh = 4
	abroOffLifetime    = 6
	abroOffAddress     = 8
	abroLen            = 24
)

func parseABRO(opt []byte) (*ABRO, bool) {
	if len(opt) != abroLen {
		return nil, false
	}
	return &ABRO{
		Version:  uint32(be.Uint16(opt[abroOffVersionHigh:]))<<16 | uint32(be.Uint16(opt[abroOffVersionLow:])),
		Lifetime: be.Uint16(opt[abroOffLifetime:]),
		Address:  readAddr(opt[abroOffAddress:]),
	}, true
}

func (a *ABRO) appendOption(b []byte) []byte {
	if a == nil {
		return b
	}
	b = append(b, optABRO, abroLen/optUnit)
	b = be.AppendUint16(b, uint16(a.Version))
	b = be.AppendUint16(b, uint16(a.Version>>16))
	b = be.AppendUint16(b, a.Lifetime)
	return appendAddr(b, a.Address)
}

// Capabilities are the first 16 flags of a 6LoWPAN Capability Indication
// Option, 6CIO (RFC 7400 §3.3). With none set, the option is left out.
type Capabilities uint16

// The flags of the 6CIO (RFC 9685 Figure 3).
const (
	CapGHC              Capabilities = 1 << iota // G: generic header compression (RFC 7400 §3.3)
	CapEARO                                      // E: takes registrations by EARO (RFC 8505 §4.3)
	CapRoutingRegistrar                          // P: is a Routing Registrar
	CapBorderRouter                              // B: is a 6LBR
	CapRouter                                    // L: is a 6LR
	CapEDAR                                      // D: the 6LBR supports EDAR and EDAC
	CapAPND                                      // A: AP-ND is on in the network (RFC 8928 §4.5)
	CapMulticast                                 // X: takes multicast and anycast (RFC 9685 §5)
)

// Has reports whether all of want are set.
func (c Capabilities) Has(want Capabilities) bool { return c&want == want }

func (c Capabilities) appendOption(b []byte) []byte {
	if c == 0 {
		return b
	}
	return finishOption(be.AppendUint16(append(b, opt6CIO, 0), uint16(c)), len(b))
}
