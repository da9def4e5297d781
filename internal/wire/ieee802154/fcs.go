package ieee802154

import (
	"encoding/binary"
	"hash/crc32"
)

// The sizes of the frame check sequence. The long one is that of the SUN radios.
const (
	FCSLen     = 2
	LongFCSLen = 4
)

// polynomial is x^16 + x^12 + x^5 + 1, with the lowest power in the highest bit.
const polynomial = 0x8408

var crcTable = func() (table [256]uint16) {
	for i := range table {
		crc := uint16(i)
		for range 8 {
			crc = crc>>1 ^ crc&1*polynomial
		}
		table[i] = crc
	}
	return table
}()

func crc16(b []byte) (crc uint16) {
	for _, v := range b {
		crc = crc>>8 ^ crcTable[byte(crc)^v]
	}
	return crc
}

// AppendFCS appends to a whole frame its FCS of two bytes.
func AppendFCS(frame []byte) []byte { return binary.LittleEndian.AppendUint16(frame, crc16(frame)) }

// TrimFCS returns a frame without its FCS of two bytes, and whether that is right.
func TrimFCS(frame []byte) ([]byte, bool) {
	n := len(frame) - FCSLen
	if n < 0 {
		return nil, false
	}
	return frame[:n], crc16(frame[:n]) == binary.LittleEndian.Uint16(frame[n:])
}

// TrimLongFCS is TrimFCS for the FCS of four bytes.
func TrimLongFCS(frame []byte) ([]byte, bool) {
	n := len(frame) - LongFCSLen
	if n < 0 {
		return nil, false
	}
	return frame[:n], crc32.ChecksumIEEE(frame[:n]) == binary.LittleEndian.Uint32(frame[n:])
}
