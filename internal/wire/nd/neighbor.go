package nd

import (
	"net/netip"

	"rplfwd/internal/wire"
)

// An NS is a Neighbor Solicitation (RFC 4861 §4.3). The Target may be a
// multicast address, which RFC 9685 allows beside an EARO.
type NS struct {
	Target         netip.Addr
	SourceLinkAddr wire.LinkAddr
	EARO           *EARO
	Capabilities   Capabilities
	CIPO           *CIPO
	Nonce          []byte // NonceLN; see NonceLen
	Signature      []byte // of the NDPSO (RFC 8928 §4.4)
	Uptime         *Uptime
}

// An NA is a Neighbor Advertisement (RFC 4861 §4.4).
type NA struct {
	Router         bool // R
	Solicited      bool // S
	Override       bool // O
	Target         netip.Addr
	TargetLinkAddr wire.LinkAddr
	EARO           *EARO
	Capabilities   Capabilities
	Nonce          []byte // NonceLR; see NonceLen
	Uptime         *Uptime
}

const (
	naOffFlags        = 4
	neighborOffTarget = 8
	neighborLen       = 24

	naFlagR = 0x80
	naFlagS = 0x40
	naFlagO = 0x20
)

// ParseNS decodes a Neighbor Solicitation.
func ParseNS(msg []byte) (NS, error) {
	if err := checkHeader(msg, TypeNS, neighborLen); err != nil {
		return NS{}, err
	}
	o, err := parseOptions(msg[neighborLen:], optSLLAO, optEARO, opt6CIO, optCIPO, optNonce, optNDPSO, optCUO)
	if err != nil {
		return NS{}, err
	}
	return NS{
		Target:         readAddr(msg[neighborOffTarget:]),
		SourceLinkAddr: o.source,
		EARO:           o.earo,
		Capabilities:   o.capabilities,
		CIPO:           o.cipo,
		Nonce:          o.nonce,
		Signature:      o.signature,
		Uptime:         o.uptime,
	}, nil
}

// Append appends the message to b.
func (m *NS) Append(b []byte) []byte {
	b = appendAddr(append(b, TypeNS, 0, 0, 0, 0, 0, 0, 0), m.Target)
	b = appendLinkAddr(b, optSLLAO, m.SourceLinkAddr)
	b = m.EARO.appendOption(b)
	b = m.Capabilities.appendOption(b)
	b = m.CIPO.Append(b)
	b = appendNonce(b, m.Nonce)
	b = appendNDPSO(b, m.Signature)
	return m.Uptime.appendOption(b)
}

// ParseNA decodes a Neighbor Advertisement.
func ParseNA(msg []byte) (NA, error) {
	if err := checkHeader(msg, TypeNA, neighborLen); err != nil {
		return NA{}, err
	}
	o, err := parseOptions(msg[neighborLen:], optTLLAO, optEARO, opt6CIO, optNonce, optCUO)
	if err != nil {
		return NA{}, err
	}
	return NA{
		Router:         msg[naOffFlags]&naFlagR != 0,
		Solicited:      msg[naOffFlags]&naFlagS != 0,
		Override:       msg[naOffFlags]&naFlagO != 0,
		Target:         readAddr(msg[neighborOffTarget:]),
		TargetLinkAddr: o.target,
		EARO:           o.earo,
		Capabilities:   o.capabilities,
		Nonce:          o.nonce,
		Uptime:         o.uptime,
	}, nil
}

// Append appends the message to b.
func (m *NA) Append(b []byte) []byte {
	flags := flag(m.Router, naFlagR) | flag(m.Solicited, naFlagS) | flag(m.Override, naFlagO)
	b = appendAddr(append(b, TypeNA, 0, 0, 0, flags, 0, 0, 0), m.Target)
	b = appendLinkAddr(b, optTLLAO, m.TargetLinkAddr)
	b = m.EARO.appendOption(b)
	b = m.Capabilities.appendOption(b)
	b = appendNonce(b, m.Nonce)
	return m.Uptime.appendOption(b)
}
