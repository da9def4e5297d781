package ieee802154

import (
	"encoding/binary"
	"slices"

	"rplfwd/internal/wire"
)

// A reader consumes a frame. Past the end it reads zeros, and notes the overrun.
type reader struct {
	rest    []byte
	overrun bool
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.overrun = nil, true
		return nil
	}
	b := r.rest[:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) uint8() uint8 {
	var b [1]byte
	copy(b[:], r.take(len(b)))
	return b[0]
}

func (r *reader) uint16() uint16 {
	var b [2]byte
	copy(b[:], r.take(len(b)))
	return binary.LittleEndian.Uint16(b[:])
}

func (r *reader) pan(present bool) PAN {
	if !present {
		return PAN{}
	}
	return PAN{r.uint16(), true}
}

func (r *reader) addr(mode uint16) wire.LinkAddr {
	var room [wire.EUI64Len]byte
	b := room[:copy(room[:], r.take(addrLen[mode]))]
	slices.Reverse(b)
	a, _ := wire.LinkAddrFromSlice(b)
	return a
}

// The Security Control field of the Auxiliary Security Header.
const (
	levelEncrypts   = 1 << 2 // the two bits below it give the size of the MIC
	keyModeShift    = 3
	flagOmitCounter = 1 << 5 // since 2015
	frameCounterLen = 4
)

var (
	micLen   = [...]int{0, 4, 8, 16}
	keyIDLen = [...]int{0, 1, 5, 9}
)

// skipSecurity passes the security header, and takes the MIC off the end.
func (r *reader) skipSecurity(v Version) (encrypted bool) {
	if v == Version2003 {
		return true // Such a frame does not say how it is secured.
	}
	control := r.uint8()
	if v < Version2015 || control&flagOmitCounter == 0 {
		r.take(frameCounterLen)
	}
	r.take(keyIDLen[control>>keyModeShift&twoBits])
	if n := len(r.rest) - micLen[control&twoBits]; n >= 0 {
		r.rest = r.rest[:n]
	} else {
		r.overrun = true
	}
	return control&levelEncrypts != 0
}

// The descriptors of information elements.
const (
	flagPayloadElement = 1 << 15

	headerLenMask      = 0x7f
	headerIDShift      = 7
	endBeforeElements  = 0x7e // Header Termination 1: payload elements follow
	endBeforePayload   = 0x7f // Header Termination 2
	payloadLenMask     = 0x7ff
	payloadGroupShift  = 11
	payloadGroupMask   = 0xf
	endPayloadElements = 0xf
)

// skipElements passes the header and payload information elements, and reports
// whether each was in its own list. The end of the frame ends either list.
func (r *reader) skipElements() bool {
	for id := uint8(0); id != endBeforeElements && len(r.rest) > 0; {
		descriptor := r.uint16()
		if descriptor&flagPayloadElement != 0 {
			return false
		}
		r.take(int(descriptor & headerLenMask))
		if id = uint8(descriptor >> headerIDShift); id == endBeforePayload {
			return true
		}
	}
	for group := uint16(0); group != endPayloadElements && len(r.rest) > 0; {
		descriptor := r.uint16()
		if descriptor&flagPayloadElement == 0 && !r.overrun {
			return false
		}
		r.take(int(descriptor & payloadLenMask))
		group = descriptor >> payloadGroupShift & payloadGroupMask
	}
	return true
}
