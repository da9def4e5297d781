package lowpan

import (
	"encoding/binary"
	"math/bits"

	"rplfwd/internal/wire"
)

// The first byte of the base format (RFC 6282 §3.1.1).
const (
	tfShift   = 3
	tfAll     = 0b00
	tfNoDSCP  = 0b01
	tfNoLabel = 0b10
	tfNone    = 0b11

	flagNH = 0x04

	hlimMask   = 0b11
	hlimInline = 0b00
)

// The second byte: CID, then a nibble for each address.
const (
	flagCID  = 0x80
	srcShift = 4
	srcMask  = 0b111
	dstMask  = 0b1111
)

var (
	tfLen     = [4]int{tfAll: 4, tfNoDSCP: 3, tfNoLabel: 1, tfNone: 0}
	hopLimits = [4]uint8{1: 1, 2: 64, 3: 255}
)

// MaxIPHCLen is the most that IPHC.Put writes.
const MaxIPHCLen = 41

// IPHC is an IPv6 header as RFC 6282 §3 carries it.
type IPHC struct {
	wire.Header

	// NHC says that the next header is compressed too, and NextHeader unknown.
	NHC bool
}

// Parse reads the header at the start of b, and returns its size. An elided
// address takes its interface identifier from srcIID or dstIID.
func (h *IPHC) Parse(b []byte, link *Link, srcIID, dstIID uint64) (int, error) {
	if len(b) < 2 {
		return 0, ErrTruncated
	}
	if !IsIPHC(b) {
		return 0, ErrDispatch
	}
	tf, hlim := b[0]>>tfShift&3, b[0]&hlimMask
	srcMode, dstMode := addrMode(b[1]>>srcShift&srcMask), addrMode(b[1]&dstMask)
	h.NHC = b[0]&flagNH != 0

	n, size := 2, 2+tfLen[tf]+srcMode.size()+dstMode.size()
	if b[1]&flagCID != 0 {
		n, size = 3, size+1
	}
	if !h.NHC {
		size++
	}
	if hlim == hlimInline {
		size++
	}
	if len(b) < size {
		return 0, ErrTruncated
	}
	var cid uint8
	if b[1]&flagCID != 0 {
		cid = b[2]
	}

	h.parseClass(b[n:], tf)
	n += tfLen[tf]
	h.NextHeader = 0
	if !h.NHC {
		h.NextHeader = b[n]
		n++
	}
	h.HopLimit = hopLimits[hlim]
	if hlim == hlimInline {
		h.HopLimit = b[n]
		n++
	}

	var err error
	if h.Src, err = srcMode.expand(b[n:], link, cid>>4, srcIID); err != nil {
		return 0, err
	}
	if dstMode == modeUnspecified {
		return 0, ErrMalformed
	}
	h.Dst, err = dstMode.expand(b[n+srcMode.size():], link, cid&0xf, dstIID)
	return size, err
}

// parseClass reads the traffic class, which travels rotated so that ECN comes
// first, and the flow label (RFC 6282 §3.2.1).
func (h *IPHC) parseClass(b []byte, tf uint8) {
	h.TrafficClass, h.FlowLabel = 0, 0
	switch tf {
	case tfAll:
		h.TrafficClass = bits.RotateLeft8(b[0], 2)
		h.FlowLabel = binary.BigEndian.Uint32(b) & wire.FlowLabelMask
	case tfNoDSCP:
		h.TrafficClass = b[0] >> 6
		h.FlowLabel = uint32(b[0]&0xf)<<16 | uint32(binary.BigEndian.Uint16(b[1:]))
	case tfNoLabel:
		h.TrafficClass = bits.RotateLeft8(b[0], 2)
	}
}

// An Effort says how much IPHC.Put may leave out.
type Effort uint8

const (
	// Inline leaves nothing out, to lengthen a frame that the link would pad.
	Inline Effort = iota

	// InTunnel uses contexts. The result holds on any link, so routers pass it
	// on untouched.
	InTunnel

	// OnLink also leaves out what the frame's addresses tell, so the result
	// holds for one hop.
	OnLink
)

// Put writes the header to b, which has room for MaxIPHCLen bytes, and returns
// its size.
func (h *IPHC) Put(b []byte, link *Link, effort Effort) int {
	var srcMode, dstMode addrMode
	var srcID, dstID uint8
	if effort != Inline {
		srcMode, srcID = chooseSource(h.Src, link, link.SrcIID, effort)
		dstMode, dstID = chooseDestination(h.Dst, link, link.DstIID, effort)
	} else if h.Dst.IsMulticast() {
		dstMode = modeMulticast
	}

	_ = b[MaxIPHCLen-1]
	b[1] = byte(srcMode)<<srcShift | byte(dstMode)
	n := 2
	if srcID|dstID != 0 {
		b[1] |= flagCID
		b[2] = srcID<<4 | dstID
		n++
	}
	tf := h.putClass(b[n:], effort)
	n += tfLen[tf]
	b[0] = dispatchIPHC | tf<<tfShift
	if h.NHC {
		b[0] |= flagNH
	} else {
		b[n] = h.NextHeader
		n++
	}
	if hlim := hopLimitCode(h.HopLimit); hlim != hlimInline && effort != Inline {
		b[0] |= hlim
	} else {
		b[n] = h.HopLimit
		n++
	}
	n += srcMode.put(b[n:], h.Src)
	return n + dstMode.put(b[n:], h.Dst)
}

func (h *IPHC) putClass(b []byte, effort Effort) (tf uint8) {
	class := bits.RotateLeft8(h.TrafficClass, -2)
	switch {
	case effort == Inline || h.FlowLabel != 0 && h.TrafficClass&^wire.ECNMask != 0:
		binary.BigEndian.PutUint32(b, uint32(class)<<24|h.FlowLabel)
		return tfAll
	case h.FlowLabel != 0:
		b[0] = class | byte(h.FlowLabel>>16)
		binary.BigEndian.PutUint16(b[1:], uint16(h.FlowLabel))
		return tfNoDSCP
	case class != 0:
		b[0] = class
		return tfNoLabel
	}
	return tfNone
}

func hopLimitCode(hopLimit uint8) uint8 {
	switch hopLimit {
	case 1:
		return 1
	case 64:
		return 2
	case 255:
		return 3
	}
	return hlimInline
}
