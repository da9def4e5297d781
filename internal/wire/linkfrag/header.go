// Package linkfrag is the headers that RFC 4944 puts before a 6LoWPAN packet, for
// mesh addressing, broadcast and fragmentation, and the splitting and reassembly of
// datagrams. It reads no clock, and allocates only in NewReassembler.
package linkfrag

import (
	"encoding/binary"
	"errors"

	"rplfwd/internal/wire"
)

// Why a header or fragment is refused.
var (
	ErrTruncated = errors.New("linkfrag: header is cut short")
	ErrMalformed = errors.New("linkfrag: size, offset or address does not fit")
)

// Dispatch values and fields (RFC 4944 §5.1 to §5.3, §11.1).
const (
	meshMask        = 0b11 << 6
	dispatchMesh    = 0b10 << 6
	shortOriginator = 1 << 5 // V
	shortFinal      = 1 << 4 // F
	deepHops        = 0xf    // the mask of Hops Left, and its escape to a whole byte

	dispatchBroadcast = 0b01_010000
	broadcastLen      = 2

	fragmentMask  = 0b11111 << 3
	dispatchFirst = 0b11000 << 3
	dispatchLater = 0b11100 << 3
	firstLen      = 4
	laterLen      = 5
	unit          = 8 // of offsets

	// MaxSize is the largest datagram_size.
	MaxSize = 1<<11 - 1
)

// A Mesh is a Mesh Addressing header (§5.2).
type Mesh struct {
	HopsLeft          uint8
	Originator, Final wire.LinkAddr
}

// A Fragment is a fragmentation header (§5.3). Size and Offset count the bytes of
// the datagram before compression (RFC 6282 §2). The first has an Offset of 0.
type Fragment struct {
	Size, Offset int
	Tag          uint16
}

// Headers are those of one frame, in the order that §5 demands.
type Headers struct {
	HasMesh, HasBroadcast, HasFragment bool

	Mesh      Mesh
	Broadcast uint8 // the sequence number of LOWPAN_BC0 (§11.1)
	Fragment  Fragment
}

// Parse reads at most one header of each kind from a frame's payload, and returns
// what follows them.
func Parse(b []byte) (h Headers, rest []byte, err error) {
	if len(b) > 0 && b[0]&meshMask == dispatchMesh {
		if b, err = h.Mesh.parse(b); err != nil {
			return h, nil, err
		}
		h.HasMesh = true
	}
	if len(b) > 0 && b[0] == dispatchBroadcast {
		if len(b) < broadcastLen {
			return h, nil, ErrTruncated
		}
		h.HasBroadcast, h.Broadcast, b = true, b[1], b[broadcastLen:]
	}
	if len(b) > 0 && (b[0]&fragmentMask == dispatchFirst || b[0]&fragmentMask == dispatchLater) {
		b, err = h.Fragment.parse(b)
		h.HasFragment = err == nil
	}
	return h, b, err
}

func (m *Mesh) parse(b []byte) ([]byte, error) {
	addrLen := func(shortFlag byte) int {
		if b[0]&shortFlag != 0 {
			return wire.ShortAddrLen
		}
		return wire.EUI64Len
	}
	originator := 1
	if m.HopsLeft = b[0] & deepHops; m.HopsLeft == deepHops {
		originator++
	}
	final := originator + addrLen(shortOriginator)
	end := final + addrLen(shortFinal)
	if len(b) < end {
		return nil, ErrTruncated
	}
	if m.HopsLeft == deepHops {
		m.HopsLeft = b[1]
	}
	m.Originator, _ = wire.LinkAddrFromSlice(b[originator:final])
	m.Final, _ = wire.LinkAddrFromSlice(b[final:end])
	return b[end:], nil
}

func (f *Fragment) parse(b []byte) ([]byte, error) {
	n := firstLen
	if b[0]&fragmentMask == dispatchLater {
		n = laterLen
	}
	if len(b) < n {
		return nil, ErrTruncated
	}
	f.Size, f.Tag = int(binary.BigEndian.Uint16(b)&MaxSize), binary.BigEndian.Uint16(b[2:])
	if n == laterLen {
		if f.Offset = int(b[firstLen]) * unit; f.Offset == 0 {
			return nil, ErrMalformed
		}
	}
	if !f.valid() {
		return nil, ErrMalformed
	}
	return b[n:], nil
}

func (f *Fragment) valid() bool {
	return 0 <= f.Offset && f.Offset < f.Size && f.Size <= MaxSize && f.Offset%unit == 0
}

func (f *Fragment) append(b []byte) []byte {
	if f.Offset == 0 {
		return append(b, dispatchFirst|byte(f.Size>>8), byte(f.Size), byte(f.Tag>>8), byte(f.Tag))
	}
	return append(b, dispatchLater|byte(f.Size>>8), byte(f.Size), byte(f.Tag>>8), byte(f.Tag), byte(f.Offset/unit))
}
