package wire

import "encoding/binary"

// Types of the RPL Option. A node that does not know RPIDiscard drops the
// packet; one that does not know RPISkip goes on (RFC 9008 §4.2).
const (
	RPIDiscard = 0x63
	RPISkip    = 0x23
)

// Flags of the RPL Option (RFC 6553 §3).
const (
	RPIDown            = 0x80 // O
	RPIRankError       = 0x40 // R
	RPIForwardingError = 0x20 // F
	RPIFlagsMask       = RPIDown | RPIRankError | RPIForwardingError
)

const (
	rpiDataLen = 4

	// RPIHeaderLen is the size of a Hop-by-Hop header that holds only an RPI.
	RPIHeaderLen = 8

	// LoneRPIOffset is where the option lies in such a header.
	LoneRPIOffset = 2

	// RPLOptionLen is the size of the option without sub-TLVs.
	RPLOptionLen = 2 + rpiDataLen

	// RPIInstanceOffset is where the option has its RPLInstanceID.
	RPIInstanceOffset = 3
)

// An RPI is the RPL Packet Information of RFC 6550 §11.2.
type RPI struct {
	Flags      uint8
	Instance   uint8
	SenderRank uint16
}

// Has reports whether a flag is set.
func (r RPI) Has(flag uint8) bool { return r.Flags&flag != 0 }

// PutHeader writes a Hop-by-Hop header that holds only r.
func (r RPI) PutHeader(b []byte, nextHeader, optionType uint8) {
	_ = b[RPIHeaderLen-1]
	b[0], b[1], b[2], b[3] = nextHeader, 0, optionType, rpiDataLen
	RPLOption(b[2:]).Set(r)
}

// An RPLOption is a Hop-by-Hop option that holds an RPI and any sub-TLVs.
type RPLOption []byte

// Type returns RPIDiscard or RPISkip.
func (o RPLOption) Type() uint8 { return o[0] }

// RPI returns the option's fields.
func (o RPLOption) RPI() RPI { return RPI{o[2], o[RPIInstanceOffset], binary.BigEndian.Uint16(o[4:])} }

// Set replaces the option's fields, and keeps its type and sub-TLVs.
func (o RPLOption) Set(r RPI) {
	o[2], o[RPIInstanceOffset] = r.Flags, r.Instance
	o.SetSenderRank(r.SenderRank)
}

// SetSenderRank replaces that field alone.
func (o RPLOption) SetSenderRank(rank uint16) { binary.BigEndian.PutUint16(o[4:], rank) }

// Blank turns the option into padding.
func (o RPLOption) Blank() {
	o[0] = optionPadN
	clear(o[2:])
}

// LoneRPI returns the option of a Hop-by-Hop header at the start of b that holds
// an RPI and nothing else, or nil.
func LoneRPI(b []byte) RPLOption {
	if len(b) < RPIHeaderLen || b[1] != 0 || !isRPLOption(b[2]) || b[3] != rpiDataLen {
		return nil
	}
	return RPLOption(b[LoneRPIOffset:RPIHeaderLen])
}

func isRPLOption(optionType uint8) bool { return optionType == RPISkip || optionType == RPIDiscard }
