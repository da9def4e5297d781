package rpl

import (
	"math"
	"time"
)

// A Config is a DODAG Configuration option (RFC 6550 §6.7.6). It is comparable,
// and holds every bit of the option, since routers must pass it on unchanged.
type Config struct {
	UnknownFlag     bool  // bit 0, which is not assigned
	RootProxies     bool  // P: the root proxies EDAR and EDAC (RFC 9010 §6.2)
	Compression     bool  // T: use RFC 8138 (RFC 9035 §3)
	RPI23           bool  // the RPI's option type is 0x23 (RFC 9008 §4.1.3)
	Authentication  bool  // A
	PathControlSize uint8 // PCS, 0 to 7

	IntervalDoublings  uint8
	IntervalMin        uint8 // Trickle's Imin is 2^IntervalMin milliseconds
	Redundancy         uint8
	MaxRankIncrease    uint16
	MinHopRankIncrease uint16
	OCP                uint16
	Reserved           uint8
	DefaultLifetime    uint8  // in units of LifetimeUnit
	LifetimeUnit       uint16 // seconds
}

// Objective Code Points.
const (
	OCPOF0   = 0 // RFC 6552
	OCPMRHOF = 1 // RFC 6719
)

// Path Lifetimes with a meaning of their own (RFC 6550 §6.7.8).
const (
	NoPath           = 0x00
	InfiniteLifetime = 0xff
)

// Forever is what Config.Lifetime gives for InfiniteLifetime. Adding a time to
// it overflows.
const Forever time.Duration = math.MaxInt64

// Lifetime converts a Path Lifetime or the Default Lifetime.
func (c *Config) Lifetime(units uint8) time.Duration {
	if units == InfiniteLifetime {
		return Forever
	}
	return time.Duration(units) * time.Duration(c.LifetimeUnit) * time.Second
}

const (
	configOffFlags      = 0
	configOffDoublings  = 1
	configOffMin        = 2
	configOffRedundancy = 3
	configOffMaxRank    = 4
	configOffMinHop     = 6
	configOffOCP        = 8
	configOffReserved   = 10
	configOffLifetime   = 11
	configOffUnit       = 12
	configLen           = 14

	configFlagUnknown = 0x80
	configFlagP       = 0x40
	configFlagT       = 0x20
	configFlagRPI23   = 0x10
	configFlagA       = 0x08
	configMaskPCS     = 0x07
)

func parseConfig(data []byte) (*Config, error) {
	if len(data) < configLen {
		return nil, ErrOption
	}
	flags := data[configOffFlags]
	return &Config{
		UnknownFlag:        flags&configFlagUnknown != 0,
		RootProxies:        flags&configFlagP != 0,
		Compression:        flags&configFlagT != 0,
		RPI23:              flags&configFlagRPI23 != 0,
		Authentication:     flags&configFlagA != 0,
		PathControlSize:    flags & configMaskPCS,
		IntervalDoublings:  data[configOffDoublings],
		IntervalMin:        data[configOffMin],
		Redundancy:         data[configOffRedundancy],
		MaxRankIncrease:    be.Uint16(data[configOffMaxRank:]),
		MinHopRankIncrease: be.Uint16(data[configOffMinHop:]),
		OCP:                be.Uint16(data[configOffOCP:]),
		Reserved:           data[configOffReserved],
		DefaultLifetime:    data[configOffLifetime],
		LifetimeUnit:       be.Uint16(data[configOffUnit:]),
	}, nil
}

func (c *Config) appendOption(b []byte) []byte {
	if c == nil {
		return b
	}
	flags := flag(c.UnknownFlag, configFlagUnknown) | flag(c.RootProxies, configFlagP) |
		flag(c.Compression, configFlagT) | flag(c.RPI23, configFlagRPI23) |
		flag(c.Authentication, configFlagA) | c.PathControlSize&configMaskPCS
	b = append(b, optConfig, configLen, flags, c.IntervalDoublings, c.IntervalMin, c.Redundancy)
	b = be.AppendUint16(b, c.MaxRankIncrease)
	b = be.AppendUint16(b, c.MinHopRankIncrease)
	b = be.AppendUint16(b, c.OCP)
	return be.AppendUint16(append(b, c.Reserved, c.DefaultLifetime), c.LifetimeUnit)
}
