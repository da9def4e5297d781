package rpl

import "net/netip"

// A DCO is a Destination Cleanup Object (RFC 9009 §4.3).
type DCO struct {
	Instance uint8
	WantAck  bool // K
	Status   Status
	Sequence uint8
	DODAGID  netip.Addr // D is set if this is valid
	Groups   []Group
}

// dcoOffStatus is the byte that a DAO reserves.
const dcoOffStatus = 2

// ParseDCO decodes a DCO.
func ParseDCO(msg []byte) (DCO, error) {
	m, err := parseDAO(msg, CodeDCO)
	if err != nil {
		return DCO{}, err
	}
	status := Status(msg[icmpHeaderLen+dcoOffStatus])
	return DCO{Instance: m.Instance, WantAck: m.WantAck, Status: status, Sequence: m.Sequence, DODAGID: m.DODAGID, Groups: m.Groups}, nil
}

// Append appends the message to b.
func (m *DCO) Append(b []byte) []byte {
	shared := DAO{Instance: m.Instance, WantAck: m.WantAck, Sequence: m.Sequence, DODAGID: m.DODAGID, Groups: m.Groups}
	return shared.appendAs(b, CodeDCO, m.Status)
}

// A DCOAck acknowledges a DCO (RFC 9009 §4.3.4), with the fields of a DAO-ACK.
type DCOAck DAOAck

// ParseDCOAck decodes a DCO-ACK.
func ParseDCOAck(msg []byte) (DCOAck, error) {
	m, err := parseAck(msg, CodeDCOAck)
	return DCOAck(m), err
}

// Append appends the message to b.
func (m *DCOAck) Append(b []byte) []byte { return (*DAOAck)(m).appendAs(b, CodeDCOAck) }
