// Package zep reads and writes the ZigBee Encapsulation Protocol, which carries one
// IEEE 802.15.4 frame in a UDP datagram. It has no standard: the formats are those
// that Wireshark reads. Nothing here allocates.
package zep

import (
	"encoding/binary"
	"errors"
	"time"
)

const (
	// Port is the usual UDP port.
	Port = 17754

	// MaxFrameLen is the most that the length byte can say. Wireshark reads only
	// seven of its bits, and so only frames of up to 127 bytes.
	MaxFrameLen = 255

	// HeaderLen is the size of a data header, from version 2 on.
	HeaderLen = 32
)

const (
	preamble    = "EX"
	headerLenV1 = 16
	ackLen      = 8
	maxVersion  = 3 // differs from 2 in reserved bytes, and in what the timestamp means

	typeData = 1
	typeAck  = 2

	modeLQI = 0
	modeCRC = 1

	shortLengthMask = 0x7f
)

// Why a datagram cannot be read or written.
var (
	ErrNotZEP    = errors.New("zep: no preamble")
	ErrTruncated = errors.New("zep: datagram is cut short")
	ErrMalformed = errors.New("zep: unknown version or type")
	ErrTooLong   = errors.New("zep: frame is too long")
)

// A Header is what precedes the frame.
type Header struct {
	Version uint8
	// Ack marks a datagram that has only a Sequence, and no frame.
	Ack     bool
	Channel uint8
	Device  uint16
	// Metadata says that the frame's last two bytes are not its FCS, but what a
	// CC24xx radio puts there. See MetadataOK.
	Metadata  bool
	LQI       uint8
	Timestamp uint64 // not in version 1; see Timestamp
	Sequence  uint32 // not in version 1
}

// Parse reads a UDP payload. The frame is part of it, and ends in an FCS or metadata.
func Parse(b []byte) (h Header, frame []byte, err error) {
	if len(b) < len(preamble) || string(b[:len(preamble)]) != preamble {
		return h, nil, ErrNotZEP
	}
	if len(b) < ackLen {
		return h, nil, ErrTruncated
	}
	h.Version = b[2]
	size, radio := HeaderLen, b[4:]
	switch {
	case h.Version == 1:
		size, radio = headerLenV1, b[3:]
	case h.Version == 0 || h.Version > maxVersion || b[3] != typeData && b[3] != typeAck:
		return h, nil, ErrMalformed
	case b[3] == typeAck:
		h.Ack, h.Sequence = true, binary.BigEndian.Uint32(b[4:])
		return h, nil, nil
	}
	if len(b) < size {
		return h, nil, ErrTruncated
	}
	h.Channel, h.Device, h.Metadata, h.LQI = radio[0], binary.BigEndian.Uint16(radio[1:]), radio[3] == modeLQI, radio[4]
	if h.Version > 1 {
		h.Timestamp, h.Sequence = binary.BigEndian.Uint64(radio[5:]), binary.BigEndian.Uint32(radio[13:])
	}
	n, frame := int(b[size-1]), b[size:]
	if n&shortLengthMask == len(frame) {
		n = len(frame) // The top bit is a radio's reserved one.
	}
	if n > len(frame) {
		return h, nil, ErrTruncated
	}
	return h, frame[:n], nil
}

// Append appends a datagram of version 2, whatever h's Version is.
func (h *Header) Append(b, frame []byte) ([]byte, error) {
	if len(frame) > MaxFrameLen || h.Ack && len(frame) > 0 {
		return b, ErrTooLong
	}
	b = append(append(b, preamble...), 2)
	if h.Ack {
		return binary.BigEndian.AppendUint32(append(b, typeAck), h.Sequence), nil
	}
	mode := byte(modeCRC)
	if h.Metadata {
		mode = modeLQI
	}
	b = binary.BigEndian.AppendUint16(append(b, typeData, h.Channel), h.Device)
	b = binary.BigEndian.AppendUint64(append(b, mode, h.LQI), h.Timestamp)
	b = binary.BigEndian.AppendUint32(b, h.Sequence)
	var reserved [10]byte
	b = append(append(b, reserved[:]...), byte(len(frame)))
	return append(b, frame...), nil
}

// MetadataOK reports whether the radio that put metadata at the end of a frame had
// found its FCS right.
func MetadataOK(frame []byte) bool { return len(frame) >= 2 && frame[len(frame)-1]&0x80 != 0 }

// Timestamp returns t as NTP counts it: seconds since 1900, with 32 bits of fraction.
func Timestamp(t time.Time) uint64 {
	const from1900To1970 = 2_208_988_800
	return uint64(t.Unix()+from1900To1970)<<32 | uint64(t.Nanosecond())<<32/uint64(time.Second)
}
