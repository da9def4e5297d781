// Package ieee802154 reads and writes the MAC frames of IEEE 802.15.4, in the
// formats of 2003, 2006 and 2015. It does not allocate, and does no cryptography.
//
// Nothing bounds a frame but its length: each step of the parser consumes input.
package ieee802154

import (
	"encoding/binary"
	"errors"
	"slices"

	"rplfwd/internal/wire"
)

// MaxFrameLen is the most that the classic radios carry, with the FCS.
const MaxFrameLen = 127

// Broadcast is the short address of every node.
var Broadcast, _ = wire.LinkAddrFromSlice([]byte{0xff, 0xff})

// Why a frame cannot be read or written.
var (
	ErrTruncated   = errors.New("ieee802154: frame is cut short")
	ErrMalformed   = errors.New("ieee802154: reserved value, or fields that do not go together")
	ErrUnsupported = errors.New("ieee802154: not a beacon, data, acknowledgement or command frame")
	ErrEncrypted   = errors.New("ieee802154: payload is encrypted")
)

// A Type is what a frame is for.
type Type uint8

// The types that have the general frame format.
const (
	Beacon Type = iota
	Data
	Ack
	Command
)

// A Version is the edition of the standard whose format a frame has.
type Version uint8

// Values of the Frame Version field.
const (
	Version2003 Version = iota
	Version2006
	Version2015
)

// The Frame Control field. Like all others, it is little-endian.
const (
	typeMask         = 0b111
	flagSecured      = 1 << 3
	flagPending      = 1 << 4
	flagWantAck      = 1 << 5
	flagCompressPAN  = 1 << 6
	flagOmitSequence = 1 << 8 // since 2015
	flagElements     = 1 << 9 // since 2015
	dstModeShift     = 10
	versionShift     = 12
	srcModeShift     = 14
	twoBits          = 0b11

	modeNone     = 0
	modeReserved = 1
	modeShort    = 2
	modeExtended = 3
)

var addrLen = [...]int{modeShort: wire.ShortAddrLen, modeExtended: wire.EUI64Len}

// A PAN is a PAN ID that a frame may leave out.
type PAN struct {
	ID      uint16
	Present bool
}

// A Header is the MAC header, without security fields and information elements.
type Header struct {
	Type    Type
	Version Version

	// Secured says that the frame has a security header. Parse checks no MIC, so
	// such a frame is no more to be trusted than another.
	Secured bool

	Pending      bool
	WantAck      bool
	OmitSequence bool
	Sequence     uint8

	// A source without a PAN ID of its own is in the destination's PAN.
	DstPAN, SrcPAN PAN
	// Addresses are in the order in which they are printed, the reverse of the air's.
	Dst, Src wire.LinkAddr
}

// Parse reads a frame that has no FCS. The payload is the part of frame between
// the information elements and the MIC. With ErrEncrypted, h is complete.
func Parse(frame []byte) (h Header, payload []byte, err error) {
	r := reader{rest: frame}
	control := r.uint16()
	h = Header{
		Type:    Type(control & typeMask),
		Version: Version(control >> versionShift & twoBits),
		Secured: control&flagSecured != 0,
		Pending: control&flagPending != 0,
		WantAck: control&flagWantAck != 0,
	}
	if h.Type > Command {
		return h, nil, ErrUnsupported
	}
	dstMode, srcMode := control>>dstModeShift&twoBits, control>>srcModeShift&twoBits
	hasDstPAN, hasSrcPAN, ok := presentPANs(h.Version, dstMode, srcMode, control&flagCompressPAN != 0)
	if !ok {
		return h, nil, ErrMalformed
	}
	if h.OmitSequence = h.Version == Version2015 && control&flagOmitSequence != 0; !h.OmitSequence {
		h.Sequence = r.uint8()
	}
	h.DstPAN, h.Dst = r.pan(hasDstPAN), r.addr(dstMode)
	h.SrcPAN, h.Src = r.pan(hasSrcPAN), r.addr(srcMode)

	encrypted := h.Secured && r.skipSecurity(h.Version)
	if !encrypted && h.Version == Version2015 && control&flagElements != 0 && !r.skipElements() {
		return h, nil, ErrMalformed
	}
	switch {
	case r.overrun:
		return h, nil, ErrTruncated
	case encrypted:
		return h, nil, ErrEncrypted
	}
	return h, r.rest, nil
}

// presentPANs says which PAN IDs a frame has (Table 7-2 of the 2015 edition), and
// whether its version and modes are valid.
func presentPANs(v Version, dstMode, srcMode uint16, compress bool) (dst, src, ok bool) {
	hasDst, hasSrc := dstMode != modeNone, srcMode != modeNone
	switch {
	case v > Version2015 || dstMode == modeReserved || srcMode == modeReserved:
		return false, false, false
	case v < Version2015:
		return hasDst, hasSrc && !compress, !compress || hasDst && hasSrc
	case !hasDst && !hasSrc:
		return compress, false, true
	case !hasDst:
		return false, !compress, true
	case !hasSrc, dstMode == modeExtended && srcMode == modeExtended:
		return !compress, false, true
	}
	return true, !compress, true
}

// Append appends the header to b. It gives ErrMalformed for a secured header, and
// for addresses, PAN IDs or an omitted sequence number that the version cannot say.
func (h *Header) Append(b []byte) ([]byte, error) {
	dstMode, srcMode := modeOf(h.Dst), modeOf(h.Src)
	fits := func(compress bool) bool {
		dst, src, ok := presentPANs(h.Version, dstMode, srcMode, compress)
		return ok && dst == h.DstPAN.Present && src == h.SrcPAN.Present
	}
	compress := !fits(false)
	if !fits(compress) || h.Type > Command || h.Secured || h.OmitSequence && h.Version != Version2015 {
		return b, ErrMalformed
	}
	b = binary.LittleEndian.AppendUint16(b, uint16(h.Type)|
		flagIf(h.Pending, flagPending)|flagIf(h.WantAck, flagWantAck)|
		flagIf(compress, flagCompressPAN)|flagIf(h.OmitSequence, flagOmitSequence)|
		dstMode<<dstModeShift|uint16(h.Version)<<versionShift|srcMode<<srcModeShift)
	if !h.OmitSequence {
		b = append(b, h.Sequence)
	}
	return appendEnd(appendEnd(b, h.DstPAN, h.Dst), h.SrcPAN, h.Src), nil
}

func appendEnd(b []byte, pan PAN, a wire.LinkAddr) []byte {
	if pan.Present {
		b = binary.LittleEndian.AppendUint16(b, pan.ID)
	}
	b = a.Append(b)
	slices.Reverse(b[len(b)-a.Len():])
	return b
}

func modeOf(a wire.LinkAddr) uint16 {
	switch a.Len() {
	case 0:
		return modeNone
	case wire.ShortAddrLen:
		return modeShort
	case wire.EUI64Len:
		return modeExtended
	}
	return modeReserved
}

func flagIf(set bool, flag uint16) uint16 {
	if set {
		return flag
	}
	return 0
}
