package wire

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
)

// ICMPv6 types (RFC 4443 §2.1). Those below ICMPEchoRequest are errors.
const (
	ICMPUnreachable      = 1
	ICMPPacketTooBig     = 2
	ICMPTimeExceeded     = 3
	ICMPParameterProblem = 4
	ICMPEchoRequest      = 128
	ICMPEchoReply        = 129
	ICMPRedirect         = 137 // RFC 4861 §4.5

	// MLD (RFC 9777 §5). The report of version 1 lies between the first two.
	ICMPListenerQuery    = 130
	ICMPListenerDone     = 132
	ICMPListenerReportV2 = 143
)

// Codes of Destination Unreachable (RFC 4443 §3.1).
const (
	UnreachableNoRoute     = 0
	UnreachableBeyondScope = 2
	UnreachableAddress     = 3
	UnreachableSourceRoute = 7 // RFC 6554 §4.2
)

// Codes of Time Exceeded and Parameter Problem (RFC 4443 §3.3, §3.4).
const (
	ExceededHopLimit = 0

	ProblemField  = 0
	ProblemOption = 2
)

// Sizes and offsets of upper-layer headers.
const (
	ICMPMinLen         = 4
	ICMPErrorLen       = 8 // before the quoted packet
	ICMPChecksumOffset = 2

	UDPLen            = 8
	UDPLengthOffset   = 4
	UDPChecksumOffset = 6
)

// Checksum returns the Internet checksum of an upper-layer message and its
// pseudo-header (RFC 8200 §8.1). dst is the final destination. The result is
// zero for a message that already holds the right checksum.
func Checksum(src, dst Addr, proto uint8, msg []byte) uint16 {
	sum, carry := uint64(len(msg))+uint64(proto), uint64(0)
	for _, v := range [...]uint64{src.Hi, src.Lo, dst.Hi, dst.Lo} {
		sum, carry = bits.Add64(sum, v, carry)
	}
	for ; len(msg) >= 8; msg = msg[8:] {
		sum, carry = bits.Add64(sum, binary.BigEndian.Uint64(msg), carry)
	}
	var tail [8]byte
	copy(tail[:], msg)
	sum, carry = bits.Add64(sum, binary.BigEndian.Uint64(tail[:]), carry)
	sum = sum>>32 + sum&0xffffffff + carry
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

// SetICMPChecksum fills in the checksum of a message.
func SetICMPChecksum(src, dst Addr, msg []byte) {
	field := msg[ICMPChecksumOffset:]
	binary.BigEndian.PutUint16(field, 0)
	binary.BigEndian.PutUint16(field, Checksum(src, dst, ProtoICMP, msg))
}

// ICMPPacket returns a new IPv6 packet that carries msg, with its checksum.
func ICMPPacket(src, dst netip.Addr, hopLimit uint8, msg []byte) []byte {
	h := Header{Src: AddrFrom(src), Dst: AddrFrom(dst), NextHeader: ProtoICMP, HopLimit: hopLimit}
	packet := make([]byte, IPv6Len+len(msg))
	h.Put(packet, len(msg))
	copy(packet[IPv6Len:], msg)
	SetICMPChecksum(h.Src, h.Dst, packet[IPv6Len:])
	return packet
}
