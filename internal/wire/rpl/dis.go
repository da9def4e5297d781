package rpl

import "net/netip"

// A DIS is a DODAG Information Solicitation (RFC 6550 §6.2).
type DIS struct {
	Solicited *SolicitedInfo
}

const disLen = 2

// ParseDIS decodes a DIS.
func ParseDIS(msg []byte) (DIS, error) {
	base, err := baseObject(msg, CodeDIS, disLen)
	if err != nil {
		return DIS{}, err
	}
	var m DIS
	err = eachOption(base[disLen:], func(optType byte, data []byte) (err error) {
		if optType == optSolicitedInfo {
			m.Solicited, err = parseSolicitedInfo(data)
		}
		return err
	})
	if err != nil {
		return DIS{}, err
	}
	return m, nil
}

// Append appends the message to b.
func (m *DIS) Append(b []byte) []byte {
	return m.Solicited.appendOption(append(appendHeader(b, CodeDIS), 0, 0))
}

// A SolicitedInfo is a Solicited Information option (RFC 6550 §6.7.9).
type SolicitedInfo struct {
	HasVersion  bool // V
	Version     uint8
	HasInstance bool // I
	Instance    uint8
	DODAGID     netip.Addr // D is set if this is valid
}

const (
	solicitedOffInstance = 0
	solicitedOffFlags    = 1
	solicitedOffDODAGID  = 2
	solicitedOffVersion  = 18
	solicitedLen         = 19

	solicitedFlagV = 0x80
	solicitedFlagI = 0x40
	solicitedFlagD = 0x20
)

// Matches reports whether all the predicates hold. A nil option has none.
func (s *SolicitedInfo) Matches(instance, version uint8, dodagID netip.Addr) bool {
	return s == nil || (!s.HasVersion || s.Version == version) &&
		(!s.HasInstance || s.Instance == instance) &&
		(!s.DODAGID.IsValid() || s.DODAGID == dodagID)
}

func parseSolicitedInfo(data []byte) (*SolicitedInfo, error) {
	if len(data) < solicitedLen {
		return nil, ErrOption
	}
	var s SolicitedInfo
	flags := data[solicitedOffFlags]
	if flags&solicitedFlagV != 0 {
		s.HasVersion, s.Version = true, data[solicitedOffVersion]
	}
	if flags&solicitedFlagI != 0 {
		s.HasInstance, s.Instance = true, data[solicitedOffInstance]
	}
	if flags&solicitedFlagD != 0 {
		s.DODAGID = readAddr(data[solicitedOffDODAGID:])
	}
	return &s, nil
}

func (s *SolicitedInfo) appendOption(b []byte) []byte {
	if s == nil {
		return b
	}
	flags := flag(s.HasVersion, solicitedFlagV) | flag(s.HasInstance, solicitedFlagI) | flag(s.DODAGID.IsValid(), solicitedFlagD)
	b = append(b, optSolicitedInfo, solicitedLen, flag(s.HasInstance, s.Instance), flags)
	return append(appendAddr(b, s.DODAGID), flag(s.HasVersion, s.Version))
}
