package rpl

import "net/netip"

// A DAO is a Destination Advertisement Object (RFC 6550 §6.4).
type DAO struct {
	Instance uint8
	WantAck  bool // K
	Sequence uint8
	DODAGID  netip.Addr // D is set if this is valid
	Groups   []Group
}

// A DAOAck acknowledges a DAO (RFC 6550 §6.5).
type DAOAck struct {
	Instance uint8
	Sequence uint8
	Status   Status
	DODAGID  netip.Addr // D is set if this is valid
}

// The DCO and its acknowledgement have these layouts too.
const (
	daoOffInstance = 0
	daoOffFlags    = 1
	daoOffSequence = 3
	daoLen         = 4
	daoFlagK       = 0x80
	daoFlagD       = 0x40

	ackOffSequence = 2
	ackOffStatus   = 3
	ackFlagD       = 0x80
)

// ParseDAO decodes a DAO.
func ParseDAO(msg []byte) (DAO, error) { return parseDAO(msg, CodeDAO) }

// Append appends the message to b.
func (m *DAO) Append(b []byte) []byte { return m.appendAs(b, CodeDAO, 0) }

// ParseDAOAck decodes a DAO-ACK.
func ParseDAOAck(msg []byte) (DAOAck, error) { return parseAck(msg, CodeDAOAck) }

// Append appends the message to b.
func (m *DAOAck) Append(b []byte) []byte { return m.appendAs(b, CodeDAOAck) }

func parseDAO(msg []byte, code byte) (DAO, error) {
	base, err := baseObject(msg, code, daoLen)
	if err != nil {
		return DAO{}, err
	}
	dodagID, options, err := cutDODAGID(base, daoFlagD)
	if err != nil {
		return DAO{}, err
	}
	groups, err := parseGroups(options)
	if err != nil {
		return DAO{}, err
	}
	return DAO{
		Instance: base[daoOffInstance],
		WantAck:  base[daoOffFlags]&daoFlagK != 0,
		Sequence: base[daoOffSequence],
		DODAGID:  dodagID,
		Groups:   groups,
	}, nil
}

func (m *DAO) appendAs(b []byte, code byte, status Status) []byte {
	flags := flag(m.WantAck, daoFlagK) | flag(m.DODAGID.IsValid(), daoFlagD)
	b = append(appendHeader(b, code), m.Instance, flags, byte(status), m.Sequence)
	b = appendOptionalAddr(b, m.DODAGID)
	for i := range m.Groups {
		b = m.Groups[i].Append(b)
	}
	return b
}

func parseAck(msg []byte, code byte) (DAOAck, error) {
	base, err := baseObject(msg, code, daoLen)
	if err != nil {
		return DAOAck{}, err
	}
	dodagID, _, err := cutDODAGID(base, ackFlagD)
	if err != nil {
		return DAOAck{}, err
	}
	return DAOAck{
		Instance: base[daoOffInstance],
		Sequence: base[ackOffSequence],
		Status:   Status(base[ackOffStatus]),
		DODAGID:  dodagID,
	}, nil
}

func (m *DAOAck) appendAs(b []byte, code byte) []byte {
	b = append(appendHeader(b, code), m.Instance, flag(m.DODAGID.IsValid(), ackFlagD), m.Sequence, byte(m.Status))
	return appendOptionalAddr(b, m.DODAGID)
}

// cutDODAGID returns the DODAGID, if flagD announces one, and the options.
func cutDODAGID(base []byte, flagD byte) (dodagID netip.Addr, options []byte, err error) {
	rest := base[daoLen:]
	if base[daoOffFlags]&flagD == 0 {
		return netip.Addr{}, rest, nil
	}
	if len(rest) < addrLen {
		return netip.Addr{}, nil, ErrTruncated
	}
	return readAddr(rest), rest[addrLen:], nil
}
