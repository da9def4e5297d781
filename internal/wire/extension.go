package wire

import "encoding/binary"

// ExtensionUnit is what the size of an extension header is a multiple of.
const ExtensionUnit = 8

// IsExtension reports whether a Next Header value names a header that another
// follows in the clear.
func IsExtension(proto uint8) bool {
	switch proto {
	case ProtoHopByHop, ProtoRouting, ProtoFragment, ProtoAuth, ProtoDestination:
		return true
	}
	return false
}

// Extension returns the extension header at the start of b, or nil if it is cut
// short. Its first byte is the Next Header (RFC 8200 §4).
func Extension(proto uint8, b []byte) []byte {
	if len(b) < ExtensionUnit {
		return nil
	}
	n := ExtensionUnit * (1 + int(b[1]))
	switch proto {
	case ProtoFragment:
		n = FragmentLen
	case ProtoAuth: // RFC 4302 §2.2 counts in other units.
		n = 4 * (2 + int(b[1]))
	}
	if n > len(b) {
		return nil
	}
	return b[:n]
}

// FragmentLen is the size of a Fragment header.
const FragmentLen = 8

const moreFragments = 1

// A Fragment is a Fragment header (RFC 8200 §4.5).
type Fragment []byte

func (f Fragment) Offset() int { return int(binary.BigEndian.Uint16(f[2:]) &^ 7) }
func (f Fragment) More() bool  { return f[3]&moreFragments != 0 }
func (f Fragment) ID() uint32  { return binary.BigEndian.Uint32(f[4:]) }

// Set writes the whole header. offset is in bytes, and a multiple of 8.
func (f Fragment) Set(nextHeader uint8, offset int, more bool, id uint32) {
	if more {
		offset |= moreFragments
	}
	f[0], f[1] = nextHeader, 0
	binary.BigEndian.PutUint16(f[2:], uint16(offset))
	binary.BigEndian.PutUint32(f[4:], id)
}
