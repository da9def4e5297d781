package nd

import "strconv"

// An EARO is an Extended Address Registration Option (RFC 8505 §4.1, laid out
// as in RFC 9927 §3). With HasTID clear and a ROVR of 64 bits, it is the ARO of
// RFC 6775 §4.1.
type EARO struct {
	Status     Status
	Opaque     uint8
	CryptoID   bool        // C: the ROVR is a Crypto-ID (RFC 8928)
	Kind       AddressKind // P-Field
	OpaqueKind uint8       // I: 0 says that Opaque names a routing topology
	Route      bool        // R: a route is asked for, or was installed
	HasTID     bool        // T
	TID        uint8
	Lifetime   uint16 // minutes; 0 ends the registration
	ROVR       ROVR
}

const (
	earoOffStatus   = 2
	earoOffOpaque   = 3
	earoOffFlags    = 4
	earoOffTID      = 5
	earoOffLifetime = 6
	earoOffROVR     = 8

	earoFlagC  = 0x40
	earoMaskP  = 0x30
	earoShiftP = 4
	earoMaskI  = 0x0c
	earoShiftI = 2
	earoFlagR  = 0x02
	earoFlagT  = 0x01
)

func parseEARO(opt []byte) (*EARO, bool) {
	rovr, ok := ROVRFromSlice(opt[earoOffROVR:])
	flags := opt[earoOffFlags]
	return &EARO{
		Status:     Status(opt[earoOffStatus] & statusMask),
		Opaque:     opt[earoOffOpaque],
		CryptoID:   flags&earoFlagC != 0,
		Kind:       AddressKind(flags & earoMaskP >> earoShiftP),
		OpaqueKind: flags & earoMaskI >> earoShiftI,
		Route:      flags&earoFlagR != 0,
		HasTID:     flags&earoFlagT != 0,
		TID:        opt[earoOffTID],
		Lifetime:   be.Uint16(opt[earoOffLifetime:]),
		ROVR:       rovr,
	}, ok
}

func (e *EARO) appendOption(b []byte) []byte {
	if e == nil {
		return b
	}
	start := len(b)
	flags := flag(e.CryptoID, earoFlagC) | byte(e.Kind)<<earoShiftP&earoMaskP |
		e.OpaqueKind<<earoShiftI&earoMaskI | flag(e.Route, earoFlagR) | flag(e.HasTID, earoFlagT)
	b = append(b, optEARO, 0, byte(e.Status&statusMask), e.Opaque, flags, e.TID)
	b = be.AppendUint16(b, e.Lifetime)
	return finishOption(e.ROVR.orZeros().Append(b), start)
}

// An AddressKind is the P-Field: what is being registered (RFC 9685 §6.5).
type AddressKind uint8

// Values of the P-Field.
const (
	KindUnicast AddressKind = iota
	KindMulticast
	KindAnycast
	KindPrefix // RFC 9926; a node of RFC 9685 refuses it with status 12
)

func (k AddressKind) String() string {
	return nameOf(uint8(k), "P-Field", []string{"unicast", "multicast", "anycast", "prefix"})
}

// A Status is the outcome of a registration.
type Status uint8

// statusMask drops the two bits that RFC 9010 §8 reserves.
const statusMask = 0x3f

// Status codes (RFC 6775 §4.1, RFC 8505 Table 1, RFC 9685).
const (
	StatusSuccess Status = iota
	StatusDuplicateAddress
	StatusNeighborCacheFull
	StatusMoved
	StatusRemoved
	StatusValidationRequested
	StatusDuplicateSource
	StatusInvalidSource
	StatusTopologicallyIncorrect
	StatusRegistrySaturated
	StatusValidationFailed
	StatusRefreshRequest
	StatusInvalidRegistration
)

var statusNames = []string{
	StatusSuccess:                "Success",
	StatusDuplicateAddress:       "Duplicate Address",
	StatusNeighborCacheFull:      "Neighbor Cache Full",
	StatusMoved:                  "Moved",
	StatusRemoved:                "Removed",
	StatusValidationRequested:    "Validation Requested",
	StatusDuplicateSource:        "Duplicate Source Address",
	StatusInvalidSource:          "Invalid Source Address",
	StatusTopologicallyIncorrect: "Registered Address Topologically Incorrect",
	StatusRegistrySaturated:      "6LBR Registry Saturated",
	StatusValidationFailed:       "Validation Failed",
	StatusRefreshRequest:         "Registration Refresh Request",
	StatusInvalidRegistration:    "Invalid Registration",
}

// String returns the name that the RFCs give the code.
func (s Status) String() string { return nameOf(uint8(s), "status", statusNames) }

func nameOf(value uint8, field string, names []string) string {
	if int(value) < len(names) {
		return names[value]
	}
	return field + " " + strconv.Itoa(int(value))
}
