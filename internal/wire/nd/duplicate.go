package nd

import (
	"fmt"
	"net/netip"
)

// A DAR is a Duplicate Address Request: the EDAR of RFC 8505 §4.2 and
// RFC 9685 §7.2 or, if Legacy is set, the DAR of RFC 6775 §4.4.
type DAR struct {
	Legacy bool        // Code 0: no TID, and the ROVR is cut to 64 bits
	Kind   AddressKind // P-Field
	// Validated says that the 6LR has checked the proof of a Crypto-ID. RFC 8928
	// §6 puts status 5 where RFC 9685 later put the P-Field; the two do not overlap.
	Validated bool
	TID       uint8
	Lifetime  uint16 // minutes
	ROVR      ROVR
	Address   netip.Addr
}

// A DAC is a Duplicate Address Confirmation: the EDAC of RFC 8505 §4.2 or, if
// Legacy is set, the DAC of RFC 6775 §4.4.
type DAC struct {
	Legacy   bool // Code 0: no TID, and the ROVR is cut to 64 bits
	Status   Status
	TID      uint8
	Lifetime uint16 // minutes
	ROVR     ROVR
	Address  netip.Addr
}

const (
	darOffStatus   = 4 // the flags, in a request
	darOffTID      = 5
	darOffLifetime = 6
	darOffROVR     = 8

	darMaskCodeSuffix = 0x0f
	darShiftP         = 6
)

// ParseDAR decodes a DAR or an EDAR.
func ParseDAR(msg []byte) (DAR, error) {
	m, err := parseDuplicate(msg, TypeDAR)
	if err == nil && !m.Legacy {
		m.Kind = AddressKind(msg[darOffStatus] >> darShiftP)
		m.Validated = Status(msg[darOffStatus]&statusMask) == StatusValidationRequested
	}
	return m, err
}

// Append appends the message to b.
func (m *DAR) Append(b []byte) []byte {
	flags := byte(m.Kind)<<darShiftP | flag(m.Validated, byte(StatusValidationRequested))
	return m.appendAs(b, TypeDAR, flag(!m.Legacy, flags))
}

// Reply returns the confirmation that answers m.
func (m *DAR) Reply(status Status) DAC {
	return DAC{Legacy: m.Legacy, Status: status, TID: m.TID, Lifetime: m.Lifetime, ROVR: m.ROVR, Address: m.Address}
}

// ParseDAC decodes a DAC or an EDAC.
func ParseDAC(msg []byte) (DAC, error) {
	m, err := parseDuplicate(msg, TypeDAC)
	if err != nil {
		return DAC{}, err
	}
	return m.Reply(Status(msg[darOffStatus] & statusMask)), nil
}

// Append appends the message to b.
func (m *DAC) Append(b []byte) []byte {
	shared := DAR{Legacy: m.Legacy, TID: m.TID, Lifetime: m.Lifetime, ROVR: m.ROVR, Address: m.Address}
	return shared.appendAs(b, TypeDAC, byte(m.Status&statusMask))
}

// parseDuplicate decodes the fields that request and confirmation share.
func parseDuplicate(msg []byte, icmpType byte) (DAR, error) {
	if len(msg) < darOffROVR {
		return DAR{}, ErrTruncated
	}
	suffix := int(msg[offCode] & darMaskCodeSuffix)
	if msg[offType] != icmpType || suffix > MaxROVRUnits {
		return DAR{}, fmt.Errorf("%w: %d/%d", ErrType, msg[offType], msg[offCode])
	}
	offAddress := darOffROVR + max(suffix, 1)*ROVRUnit
	if len(msg) < offAddress+addrLen {
		return DAR{}, ErrTruncated
	}
	if _, err := parseOptions(msg[offAddress+addrLen:]); err != nil {
		return DAR{}, err
	}
	m := DAR{Legacy: suffix == 0, Lifetime: be.Uint16(msg[darOffLifetime:]), Address: readAddr(msg[offAddress:])}
	m.ROVR, _ = ROVRFromSlice(msg[darOffROVR:offAddress])
	if !m.Legacy {
		m.TID = msg[darOffTID]
	}
	return m, nil
}

func (m *DAR) appendAs(b []byte, icmpType, status byte) []byte {
	rovr := m.ROVR.orZeros()
	code, tid := rovr.Units(), m.TID
	if m.Legacy {
		code, tid, rovr = 0, 0, ROVRFrom8([ROVRUnit]byte(rovr.bytes[:]))
	}
	b = be.AppendUint16(append(b, icmpType, code, 0, 0, status, tid), m.Lifetime)
	return appendAddr(rovr.Append(b), m.Address)
}
