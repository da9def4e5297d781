package rpl

import (
	"bytes"
	"net/netip"
)

// A MOP is a Mode of Operation (RFC 6550 §6.3.1).
type MOP uint8

// Modes of Operation.
const (
	MOPNoDownward          MOP = 0
	MOPNonStoring          MOP = 1
	MOPStoring             MOP = 2
	MOPStoringMulticast    MOP = 3
	MOPNonStoringMulticast MOP = 5 // with ingress replication (RFC 9685)
	MOPExtended            MOP = 7 // implies the flags of Config (RFC 9008 §4.1.2)
)

// Storing reports whether routers keep downward routes in this mode.
func (m MOP) Storing() bool { return m == MOPStoring || m == MOPStoringMulticast }

// A DIO is a DODAG Information Object (RFC 6550 §6.3).
type DIO struct {
	Instance   uint8
	Version    uint8
	Rank       Rank
	Grounded   bool // G
	MOP        MOP
	Preference uint8 // Prf, 0 (least) to 7
	DTSN       uint8
	DODAGID    netip.Addr

	Metrics  []MetricContainer
	Routes   []RouteInfo
	Config   *Config
	Prefixes []PrefixInfo
}

const (
	dioOffInstance = 0
	dioOffVersion  = 1
	dioOffRank     = 2
	dioOffMode     = 4
	dioOffDTSN     = 5
	dioOffDODAGID  = 8
	dioLen         = 24

	dioFlagG    = 0x80
	dioMaskMOP  = 0x38
	dioShiftMOP = 3
	dioMaskPrf  = 0x07
)

// ParseDIO decodes a DIO.
func ParseDIO(msg []byte) (DIO, error) {
	base, err := baseObject(msg, CodeDIO, dioLen)
	if err != nil {
		return DIO{}, err
	}
	m := DIO{
		Instance:   base[dioOffInstance],
		Version:    base[dioOffVersion],
		Rank:       Rank(be.Uint16(base[dioOffRank:])),
		Grounded:   base[dioOffMode]&dioFlagG != 0,
		MOP:        MOP(base[dioOffMode] & dioMaskMOP >> dioShiftMOP),
		Preference: base[dioOffMode] & dioMaskPrf,
		DTSN:       base[dioOffDTSN],
		DODAGID:    readAddr(base[dioOffDODAGID:]),
	}
	if err := eachOption(base[dioLen:], m.addOption); err != nil {
		return DIO{}, err
	}
	return m, nil
}

func (m *DIO) addOption(optType byte, data []byte) (err error) {
	switch optType {
	case optMetrics:
		m.Metrics = append(m.Metrics, bytes.Clone(data))
	case optRouteInfo:
		var r RouteInfo
		if r, err = parseRouteInfo(data); r.Preference != routePreferenceReserved {
			m.Routes = append(m.Routes, r)
		}
	case optConfig:
		m.Config, err = parseConfig(data)
	case optPrefixInfo:
		var p PrefixInfo
		p, err = parsePrefixInfo(data)
		m.Prefixes = append(m.Prefixes, p)
	}
	return err
}

// Append appends the message to b.
func (m *DIO) Append(b []byte) []byte {
	b = append(appendHeader(b, CodeDIO), m.Instance, m.Version)
	b = be.AppendUint16(b, uint16(m.Rank))
	mode := flag(m.Grounded, dioFlagG) | byte(m.MOP)<<dioShiftMOP&dioMaskMOP | m.Preference&dioMaskPrf
	b = appendAddr(append(b, mode, m.DTSN, 0, 0), m.DODAGID)
	for _, c := range m.Metrics {
		b = append(append(b, optMetrics, byte(len(c))), c...)
	}
	for _, r := range m.Routes {
		b = r.appendOption(b)
	}
	b = m.Config.appendOption(b)
	for _, p := range m.Prefixes {
		b = p.appendOption(b)
	}
	return b
}
