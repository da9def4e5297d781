package nd

import "encoding/hex"

// A ROVR is a Registration Ownership Verifier of 64, 128, 192 or 256 bits
// (RFC 8505 §5.3). It is comparable, and the zero value stands for none.
type ROVR struct {
	units uint8
	bytes [MaxROVRUnits * ROVRUnit]byte
}

// A ROVR's size travels as a count of units, from 1 to MaxROVRUnits.
const (
	ROVRUnit     = 8 // bytes
	MaxROVRUnits = 4
)

// ROVRFromSlice copies b, and reports whether it has the length of a ROVR.
func ROVRFromSlice(b []byte) (ROVR, bool) {
	var r ROVR
	if len(b) == 0 || len(b) > len(r.bytes) || len(b)%ROVRUnit != 0 {
		return r, false
	}
	r.units = uint8(copy(r.bytes[:], b) / ROVRUnit)
	return r, true
}

// ROVRFrom8 returns a 64-bit ROVR, such as an EUI-64.
func ROVRFrom8(b [ROVRUnit]byte) ROVR {
	r, _ := ROVRFromSlice(b[:])
	return r
}

// IsValid reports whether r is not the zero value.
func (r ROVR) IsValid() bool { return r.units != 0 }

// Units returns the size in units of 64 bits: the Code Suffix of an EDAR, and
// the ROVRsz of a RPL Target.
func (r ROVR) Units() uint8 { return r.units }

// Len returns the size in bytes.
func (r ROVR) Len() int { return int(r.units) * ROVRUnit }

// Append appends the ROVR's bytes to b.
func (r ROVR) Append(b []byte) []byte { return append(b, r.bytes[:r.Len()]...) }

// String returns the bytes in hexadecimal.
func (r ROVR) String() string { return hex.EncodeToString(r.bytes[:r.Len()]) }

// orZeros is for messages that must have a ROVR: none becomes 64 zero bits.
func (r ROVR) orZeros() ROVR {
	r.units = max(r.units, 1)
	return r
}
