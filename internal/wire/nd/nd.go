// Package nd encodes and decodes Neighbor Discovery messages (RFC 4861) with
// the 6LoWPAN extensions of RFCs 6775, 7400, 8505, 8928, 9010, 9685 and 9927.
//
// A message is a whole ICMPv6 message, from its type byte. The Parse functions
// do not check the checksum, and the Append methods leave it zero. Rules that
// involve the IPv6 header, such as the hop limit of 255, are the caller's too.
// Parsed values never alias the input. An absent option is nil or zero.
package nd

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// ICMPv6 types (RFC 4861 §4, RFC 6775 §4.4).
const (
	TypeRS  = 133
	TypeRA  = 134
	TypeNS  = 135
	TypeNA  = 136
	TypeDAR = 157
	TypeDAC = 158
)

// MaxOptions is the most options that a parsed message may have, known or not.
const MaxOptions = 64

// Every parse error wraps one of these.
var (
	ErrType           = errors.New("nd: wrong ICMPv6 type or code")
	ErrTruncated      = errors.New("nd: message cut short")
	ErrOption         = errors.New("nd: malformed option")
	ErrTooManyOptions = errors.New("nd: too many options")
)

const (
	offType = 0
	offCode = 1
	addrLen = 16
)

var be = binary.BigEndian

// checkHeader checks the type, the zero code and the length of the fixed part
// (RFC 4861 §6.1, §7.1).
func checkHeader(msg []byte, icmpType byte, fixedLen int) error {
	if len(msg) < fixedLen {
		return ErrTruncated
	}
	if msg[offType] != icmpType || msg[offCode] != 0 {
		return fmt.Errorf("%w: %d/%d", ErrType, msg[offType], msg[offCode])
	}
	return nil
}

func readAddr(b []byte) netip.Addr { return netip.AddrFrom16([addrLen]byte(b)) }

func appendAddr(b []byte, addr netip.Addr) []byte {
	raw := addr.As16()
	return append(b, raw[:]...)
}

// flag returns mask if set, and otherwise zero.
func flag(set bool, mask byte) byte {
	if set {
		return mask
	}
	return 0
}
