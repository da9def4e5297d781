package nd

import "rplfwd/internal/wire"

// An RS is a Router Solicitation (RFC 4861 §4.1).
type RS struct {
	SourceLinkAddr wire.LinkAddr
	Capabilities   Capabilities
	Uptime         *Uptime
}

const rsLen = 8

// ParseRS decodes a Router Solicitation.
func ParseRS(msg []byte) (RS, error) {
	if err := checkHeader(msg, TypeRS, rsLen); err != nil {
		return RS{}, err
	}
	o, err := parseOptions(msg[rsLen:], optSLLAO, opt6CIO, optCUO)
	return RS{SourceLinkAddr: o.source, Capabilities: o.capabilities, Uptime: o.uptime}, err
}

// Append appends the message to b.
func (m *RS) Append(b []byte) []byte {
	b = append(b, TypeRS, 0, 0, 0, 0, 0, 0, 0)
	b = appendLinkAddr(b, optSLLAO, m.SourceLinkAddr)
	b = m.Capabilities.appendOption(b)
	return m.Uptime.appendOption(b)
}

// An RA is a Router Advertisement (RFC 4861 §4.2).
type RA struct {
	HopLimit       uint8
	Managed        bool   // M
	Other          bool   // O
	LowPreference  bool   // Prf is 11 (RFC 4191 §2.2)
	RouterLifetime uint16 // seconds
	ReachableTime  uint32 // milliseconds
	RetransTimer   uint32 // milliseconds

	SourceLinkAddr wire.LinkAddr
	MTU            uint32
	Prefixes       []PrefixInfo
	Contexts       []Context
	ABRO           *ABRO
	Capabilities   Capabilities
	Uptime         *Uptime
}

const (
	raOffHopLimit  = 4
	raOffFlags     = 5
	raOffLifetime  = 6
	raOffReachable = 8
	raOffRetrans   = 12
	raLen          = 16

	raFlagM = 0x80
	raFlagO = 0x40

	raPrfLow = 0x18 // all of the field's bits
)

// ParseRA decodes a Router Advertisement.
func ParseRA(msg []byte) (RA, error) {
	if err := checkHeader(msg, TypeRA, raLen); err != nil {
		return RA{}, err
	}
	o, err := parseOptions(msg[raLen:], optSLLAO, optMTU, optPIO, opt6CO, optABRO, opt6CIO, optCUO)
	if err != nil {
		return RA{}, err
	}
	return RA{
		HopLimit:       msg[raOffHopLimit],
		Managed:        msg[raOffFlags]&raFlagM != 0,
		Other:          msg[raOffFlags]&raFlagO != 0,
		LowPreference:  msg[raOffFlags]&raPrfLow == raPrfLow,
		RouterLifetime: be.Uint16(msg[raOffLifetime:]),
		ReachableTime:  be.Uint32(msg[raOffReachable:]),
		RetransTimer:   be.Uint32(msg[raOffRetrans:]),
		SourceLinkAddr: o.source,
		MTU:            o.mtu,
		Prefixes:       o.prefixes,
		Contexts:       o.contexts,
		ABRO:           o.abro,
		Capabilities:   o.capabilities,
		Uptime:         o.uptime,
	}, nil
}

// Append appends the message to b.
func (m *RA) Append(b []byte) []byte {
	b = append(b, TypeRA, 0, 0, 0, m.HopLimit, flag(m.Managed, raFlagM)|flag(m.Other, raFlagO)|flag(m.LowPreference, raPrfLow))
	b = be.AppendUint16(b, m.RouterLifetime)
	b = be.AppendUint32(b, m.ReachableTime)
	b = be.AppendUint32(b, m.RetransTimer)
	b = appendLinkAddr(b, optSLLAO, m.SourceLinkAddr)
	b = appendMTU(b, m.MTU)
	for _, p := range m.Prefixes {
		b = p.appendOption(b)
	}
	for _, c := range m.Contexts {
		b = c.appendOption(b)
	}
	b = m.ABRO.appendOption(b)
	b = m.Capabilities.appendOption(b)
	return m.Uptime.appendOption(b)
}
