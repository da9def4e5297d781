package nd

import (
	"math"
	"math/bits"
	"time"
)

// An Uptime is a Consistent Uptime Option, CUO (RFC 9685 §10).
type Uptime struct {
	Exponent    uint8  // 6 bits
	Mantissa    uint16 // 10 bits
	Sleepy      bool   // S
	HasPeerNSSI bool   // U
	NSSI        uint16 // 12 bits
	PeerNSSI    uint16 // 12 bits
}

const (
	cuoOffUptime = 2
	cuoOffState  = 4

	cuoMantissaBits = 10
	cuoMaskMantissa = 1<<cuoMantissaBits - 1
	cuoFlagS        = 0x80
	cuoFlagU        = 0x40
	cuoNSSIBits     = 12
	cuoMaskNSSI     = 1<<cuoNSSIBits - 1
)

// NewUptime returns the option for an uptime of d, rounded down.
func NewUptime(d time.Duration) Uptime {
	ms := uint64(max(d.Milliseconds(), 0))
	exponent := max(bits.Len64(ms)-cuoMantissaBits, 0)
	return Uptime{Exponent: uint8(exponent), Mantissa: uint16(ms >> exponent)}
}

// Duration returns the uptime, or the longest Duration if that is too short.
func (u *Uptime) Duration() time.Duration { return u.units(int64(u.Mantissa)) }

// Resolution returns the unit of the uptime: the true one may be that much more.
func (u *Uptime) Resolution() time.Duration { return u.units(1) }

func (u *Uptime) units(n int64) time.Duration {
	const maxMillis = math.MaxInt64 / int64(time.Millisecond)
	if n > maxMillis>>u.Exponent {
		return math.MaxInt64
	}
	return time.Duration(n<<u.Exponent) * time.Millisecond
}

func parseUptime(opt []byte) *Uptime {
	uptime, state := be.Uint16(opt[cuoOffUptime:]), be.Uint32(opt[cuoOffState:])
	return &Uptime{
		Exponent:    uint8(uptime >> cuoMantissaBits),
		Mantissa:    uptime & cuoMaskMantissa,
		Sleepy:      opt[cuoOffState]&cuoFlagS != 0,
		HasPeerNSSI: opt[cuoOffState]&cuoFlagU != 0,
		NSSI:        uint16(state >> cuoNSSIBits & cuoMaskNSSI),
		PeerNSSI:    uint16(state & cuoMaskNSSI),
	}
}

func (u *Uptime) appendOption(b []byte) []byte {
	if u == nil {
		return b
	}
	b = be.AppendUint16(append(b, optCUO, 1), uint16(u.Exponent)<<cuoMantissaBits|u.Mantissa&cuoMaskMantissa)
	flags := flag(u.Sleepy, cuoFlagS) | flag(u.HasPeerNSSI, cuoFlagU)
	return be.AppendUint32(b, uint32(flags)<<24|uint32(u.NSSI&cuoMaskNSSI)<<cuoNSSIBits|uint32(u.PeerNSSI&cuoMaskNSSI))
}
