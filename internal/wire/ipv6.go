package wire

import "encoding/binary"

// Sizes of RFC 8200.
const (
	IPv6Len = 40
	MinMTU  = 1280
)

// Next Header values.
const (
	ProtoHopByHop    = 0
	ProtoTCP         = 6
	ProtoUDP         = 17
	ProtoIPv6        = 41
	ProtoRouting     = 43
	ProtoFragment    = 44
	ProtoAuth        = 51
	ProtoICMP        = 58
	ProtoNone        = 59
	ProtoDestination = 60
	ProtoMobility    = 135
)

// Offsets in the IPv6 header (RFC 8200 §3).
const (
	PayloadLenOffset = 4
	NextHeaderOffset = 6
	HopLimitOffset   = 7
	srcOffset        = 8
	dstOffset        = 24
)

// FlowLabelMask covers a flow label's 20 bits.
const FlowLabelMask = 0xfffff

// ECN code points: the last two bits of the traffic class (RFC 3168 §5).
const (
	NotECT  = 0b00
	ECT1    = 0b01
	ECT0    = 0b10
	CE      = 0b11
	ECNMask = 0b11
)

// Header holds the fields of an IPv6 header but for the length.
type Header struct {
	Src, Dst     Addr
	FlowLabel    uint32
	TrafficClass uint8
	NextHeader   uint8
	HopLimit     uint8
}

// Put writes the header to the first 40 bytes of b.
func (h *Header) Put(b []byte, payloadLen int) {
	b = (*[IPv6Len]byte)(b)[:]
	binary.BigEndian.PutUint32(b, 6<<28|uint32(h.TrafficClass)<<20|h.FlowLabel)
	binary.BigEndian.PutUint16(b[PayloadLenOffset:], uint16(payloadLen))
	b[NextHeaderOffset], b[HopLimitOffset] = h.NextHeader, h.HopLimit
	h.Src.Put(b[srcOffset:dstOffset])
	h.Dst.Put(b[dstOffset:IPv6Len])
}

// IPv6 is a packet, or the start of one, with at least the 40 bytes of its header.
type IPv6 []byte

// ParseIPv6 checks the version and length of the packet at the start of b, and
// returns it without the link's padding.
func ParseIPv6(b []byte) (IPv6, bool) {
	if len(b) < IPv6Len || b[0]>>4 != 6 {
		return nil, false
	}
	n := IPv6Len + IPv6(b).PayloadLen()
	if n > len(b) {
		return nil, false
	}
	return b[:n], true
}

func (p IPv6) TrafficClass() uint8 { return uint8(binary.BigEndian.Uint16(p) >> 4) }
func (p IPv6) FlowLabel() uint32   { return binary.BigEndian.Uint32(p) & FlowLabelMask }
func (p IPv6) PayloadLen() int     { return int(binary.BigEndian.Uint16(p[PayloadLenOffset:])) }
func (p IPv6) NextHeader() uint8   { return p[NextHeaderOffset] }
func (p IPv6) HopLimit() uint8     { return p[HopLimitOffset] }
func (p IPv6) Src() Addr           { return ReadAddr(p[srcOffset:dstOffset]) }
func (p IPv6) Dst() Addr           { return ReadAddr(p[dstOffset:IPv6Len]) }
func (p IPv6) Payload() []byte     { return p[IPv6Len:] }

func (p IPv6) SetPayloadLen(n int)   { binary.BigEndian.PutUint16(p[PayloadLenOffset:], uint16(n)) }
func (p IPv6) SetNextHeader(v uint8) { p[NextHeaderOffset] = v }
func (p IPv6) SetHopLimit(v uint8)   { p[HopLimitOffset] = v }
func (p IPv6) SetDst(a Addr)         { a.Put(p[dstOffset:IPv6Len]) }
func (p IPv6) SetECN(ecn uint8)      { p[1] = p[1]&^(ECNMask<<4) | ecn<<4 }

func (p IPv6) SetFlowLabel(label uint32) {
	binary.BigEndian.PutUint32(p, binary.BigEndian.Uint32(p)&^FlowLabelMask|label)
}

// Read fills h with the header's fields.
func (p IPv6) Read(h *Header) {
	p = (*[IPv6Len]byte)(p)[:]
	h.Src, h.Dst = p.Src(), p.Dst()
	h.FlowLabel, h.TrafficClass = p.FlowLabel(), p.TrafficClass()
	h.NextHeader, h.HopLimit = p.NextHeader(), p.HopLimit()
}

// DecapsulateECN returns the ECN field of a packet that leaves a tunnel, or false
// if it must be dropped (RFC 6040 §4.2).
func DecapsulateECN(outer, inner uint8) (uint8, bool) {
	switch {
	case outer == CE:
		return CE, inner != NotECT
	case outer == ECT1 && inner == ECT0:
		return ECT1, true
	}
	return inner, true
}
