// Package state keeps a node's records in a file that survives a crash. It knows
// nothing of what they mean: a record is a value at a slot of a table, and the last one
// written there counts.
//
// The file begins with all the records, and changes are appended. Once it has doubled, it
// is written anew beside the old one. Numbers are little-endian.
//
//	file:   header, frame...
//	header: magic, format (4), marker (8), length when it was first whole (8), CRC (4)
//	frame:  marker (8), CRC of the rest (4), length of the records (4),
//	        closed (1), the node's clock (8), Unix time (8), record...
//	record: table (1), slot (uvarint), length (uvarint), value
//
// The CRC is CRC-32C, and times are in nanoseconds. The marker is random, so that no
// record can pass for a frame.
package state

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"time"
)

// Format is the version of the file and of its records. It rises with any change that
// an older program would misread, and testdata keeps a file of each.
const Format = 1

const (
	magic     = "rplfwd state"
	markerLen = 8

	formatAt  = len(magic)
	markerAt  = formatAt + 4
	wholeAt   = markerAt + markerLen
	headerCRC = wholeAt + 8
	headerLen = headerCRC + 4

	frameCRC  = markerLen
	lengthAt  = frameCRC + 4
	closedAt  = lengthAt + 4
	clockAt   = closedAt + 1
	wallAt    = clockAt + 8
	recordsAt = wallAt + 8

	maxTables = 64
	maxSlots  = 1 << 24
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Why a file is set aside.
var (
	ErrDamaged = errors.New("damaged")
	ErrNewer   = errors.New("from a newer rplfwd")
)

type header struct {
	marker [markerLen]byte
	whole  int64
}

func (h header) bytes() []byte {
	b := le.AppendUint32([]byte(magic), Format)
	b = le.AppendUint64(append(b, h.marker[:]...), uint64(h.whole))
	return le.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

func parseHeader(b []byte) (header, error) {
	switch {
	case len(b) < markerAt || string(b[:formatAt]) != magic:
		return header{}, fmt.Errorf("%w: it does not begin as a state file does", ErrDamaged)
	case le.Uint32(b[formatAt:]) > Format:
		return header{}, fmt.Errorf("%w: its format is %d, and this one reads up to %d", ErrNewer, le.Uint32(b[formatAt:]), Format)
	case len(b) < headerLen || le.Uint32(b[headerCRC:]) != crc32.Checksum(b[:headerCRC], castagnoli):
		return header{}, fmt.Errorf("%w in its header", ErrDamaged)
	}
	return header{[markerLen]byte(b[markerAt:]), int64(le.Uint64(b[wholeAt:]))}, nil
}

// A stamp says when a frame was written, and whether the node then stopped.
type stamp struct {
	closed bool
	clock  time.Duration
	wall   time.Time
}

// A Batch gathers the records of one frame.
type Batch struct{ frame []byte }

func (b *Batch) reset() { b.frame = append(b.frame[:0], make([]byte, recordsAt)...) }

func (b *Batch) isEmpty() bool { return len(b.frame) == recordsAt }

// Add copies a record. An empty value empties the slot. The table is below 64, and the
// slot below 2^24.
func (b *Batch) Add(table uint8, slot uint32, value []byte) {
	b.frame = binary.AppendUvarint(append(b.frame, table), uint64(slot))
	b.frame = append(binary.AppendUvarint(b.frame, uint64(len(value))), value...)
}

// seal completes the frame, except for its marker.
func (b *Batch) seal(s stamp) {
	f := b.frame
	le.PutUint32(f[lengthAt:], uint32(len(f)-recordsAt))
	if s.closed {
		f[closedAt] = 1
	}
	le.PutUint64(f[clockAt:], uint64(s.clock))
	le.PutUint64(f[wallAt:], uint64(s.wall.UnixNano()))
	le.PutUint32(f[frameCRC:], crc32.Checksum(f[lengthAt:], castagnoli))
}

// parseFrame returns the length of the frame that begins b, or 0 if that is not intact.
func (h header) parseFrame(b []byte) (int, stamp) {
	if len(b) < recordsAt || [markerLen]byte(b) != h.marker || uint64(le.Uint32(b[lengthAt:])) > uint64(len(b)-recordsAt) {
		return 0, stamp{}
	}
	n := recordsAt + int(le.Uint32(b[lengthAt:]))
	if le.Uint32(b[frameCRC:]) != crc32.Checksum(b[lengthAt:n], castagnoli) {
		return 0, stamp{}
	}
	return n, stamp{b[closedAt] != 0, time.Duration(le.Uint64(b[clockAt:])), time.Unix(0, int64(le.Uint64(b[wallAt:])))}
}

type record struct {
	table uint8
	slot  uint32
	value []byte
}

// parseRecord returns the length of the record that begins b, or 0 if there is none.
func parseRecord(b []byte) (int, record) {
	slot, n := binary.Uvarint(b[1:])
	if n <= 0 || b[0] >= maxTables || slot >= maxSlots {
		return 0, record{}
	}
	size, m := binary.Uvarint(b[1+n:])
	at := 1 + n + m
	if m <= 0 || size > uint64(len(b)-at) {
		return 0, record{}
	}
	return at + int(size), record{b[0], uint32(slot), b[at : at+int(size)]}
}
