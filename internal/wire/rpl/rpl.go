// Package rpl encodes and decodes RPL control messages (RFC 6550 §6) with the
// extensions of RFCs 9008, 9009, 9010, 9035 and 9685.
//
// A message is a whole ICMPv6 message, from its type byte. The Parse functions
// do not check the checksum, and the Append methods leave it zero. Parsed values
// never alias the input. An absent option or field is nil or zero. Padding and
// unknown options are skipped, and no padding is sent: no option needs it, and
// some stacks refuse it.
package rpl

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
)

// Type is the ICMPv6 type of every RPL control message.
const Type = 155

// ICMPv6 codes (RFC 6550 §6, RFC 9009 §5).
const (
	CodeDIS    = 0x00
	CodeDIO    = 0x01
	CodeDAO    = 0x02
	CodeDAOAck = 0x03
	CodeDCO    = 0x07
	CodeDCOAck = 0x08
)

// Bounds of the parsers.
const (
	MaxOptions  = 256 // in a message, apart from padding
	MaxTransits = 8   // distinct ones in a Group; Path Control has as many bits
)

// Every parse error wraps one of these.
var (
	ErrType           = errors.New("rpl: wrong ICMPv6 type or code")
	ErrTruncated      = errors.New("rpl: message cut short")
	ErrOption         = errors.New("rpl: malformed option")
	ErrTooManyOptions = errors.New("rpl: too many options")
)

// AllNodes is the all-RPL-nodes multicast address (RFC 6550 §20.19).
var AllNodes = netip.MustParseAddr("ff02::1a")

// Option types (RFC 6550 §6.7).
const (
	optPad1          = 0x00
	optPadN          = 0x01
	optMetrics       = 0x02
	optRouteInfo     = 0x03
	optConfig        = 0x04
	optTarget        = 0x05
	optTransit       = 0x06
	optSolicitedInfo = 0x07
	optPrefixInfo    = 0x08
	optDescriptor    = 0x09
)

const (
	icmpHeaderLen = 4
	optHeaderLen  = 2
	addrLen       = 16
	addrBits      = 128
)

var be = binary.BigEndian

// baseObject returns what follows the ICMPv6 header: at least baseLen bytes.
func baseObject(msg []byte, code byte, baseLen int) ([]byte, error) {
	if len(msg) < icmpHeaderLen+baseLen {
		return nil, ErrTruncated
	}
	if msg[0] != Type || msg[1] != code {
		return nil, fmt.Errorf("%w: %d/%d", ErrType, msg[0], msg[1])
	}
	return msg[icmpHeaderLen:], nil
}

func appendHeader(b []byte, code byte) []byte { return append(b, Type, code, 0, 0) }

// eachOption gives visit the type and data of each option but padding
// (RFC 6550 §6.7.1 to §6.7.3), until the first error.
func eachOption(b []byte, visit func(optType byte, data []byte) error) error {
	for count := 0; len(b) > 0; {
		optType := b[0]
		if optType == optPad1 {
			b = b[1:]
			continue
		}
		if len(b) < optHeaderLen || len(b) < optHeaderLen+int(b[1]) {
			return fmt.Errorf("%w: in option %d", ErrTruncated, optType)
		}
		data := b[optHeaderLen:][:b[1]]
		b = b[optHeaderLen+len(data):]
		if optType == optPadN {
			continue
		}
		if count++; count > MaxOptions {
			return ErrTooManyOptions
		}
		if err := visit(optType, data); err != nil {
			return fmt.Errorf("%w: type %d, length %d", err, optType, len(data))
		}
	}
	return nil
}

// finishOption sets the length of the option that begins at b[start].
func finishOption(b []byte, start int) []byte {
	b[start+1] = byte(len(b) - start - optHeaderLen)
	return b
}

func readAddr(b []byte) netip.Addr { return netip.AddrFrom16([addrLen]byte(b)) }

func appendAddr(b []byte, addr netip.Addr) []byte {
	raw := addr.As16()
	return append(b, raw[:]...)
}

// appendOptionalAddr appends nothing for the zero Addr.
func appendOptionalAddr(b []byte, addr netip.Addr) []byte {
	if !addr.IsValid() {
		return b
	}
	return appendAddr(b, addr)
}

// prefixLen returns how many bytes hold that many bits.
func prefixLen(bits int) int { return (bits + 7) / 8 }

// readPrefix reads a prefix field of variable length, and ignores what follows
// its leading bits.
func readPrefix(field []byte, bits int) (netip.Prefix, error) {
	if bits > addrBits || len(field) < prefixLen(bits) {
		return netip.Prefix{}, ErrOption
	}
	var raw [addrLen]byte
	copy(raw[:], field)
	return netip.PrefixFrom(netip.AddrFrom16(raw), bits).Masked(), nil
}

func appendPrefix(b []byte, prefix netip.Prefix) []byte {
	raw := prefix.Masked().Addr().As16()
	return append(b, raw[:prefixLen(prefix.Bits())]...)
}

// flag returns mask if set, and otherwise zero.
func flag(set bool, mask byte) byte {
	if set {
		return mask
	}
	return 0
}
