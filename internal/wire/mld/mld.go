// Package mld is the messages of Multicast Listener Discovery (RFC 9777 §5), as far
// as a querier that ignores sources needs them.
package mld

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire"
)

// The ICMPv6 types.
const (
	TypeQuery    = 130
	TypeReportV1 = 131
	TypeDone     = 132
	TypeReport   = 143
)

// HopLimit is that of every message.
const HopLimit = 1

// The errors of the parsers.
var (
	ErrType      = errors.New("mld: wrong type")
	ErrTruncated = errors.New("mld: truncated")
)

var be = binary.BigEndian

const (
	offResponse = 4
	offGroup    = 8
	v1Len       = 24

	queryOffRobustness = 24
	queryOffInterval   = 25
	queryOffSources    = 26
	queryLen           = 28
	queryMaskQRV       = 0x07

	responseMantissaBits = 12 // §5.1.3
	intervalMantissaBits = 4  // §5.1.9
	exponentBits         = 3

	reportOffRecords = 6
	reportLen        = 8

	recordOffAuxLen  = 1
	recordOffSources = 2
	recordOffGroup   = 4
	recordLen        = 20
	auxUnit          = 4
)

// A Query is a Multicast Listener Query (§5.1), without its sources. Durations are
// rounded down to what the codes can hold.
type Query struct {
	MaxResponse time.Duration
	Group       netip.Addr // the zero Addr in a General Query
	Robustness  uint8      // QRV; 0 in version 1
	Interval    time.Duration
}

// ParseQuery decodes a query of either version (§8.1).
func ParseQuery(msg []byte) (Query, error) {
	switch {
	case len(msg) != v1Len && (len(msg) < queryLen || len(msg) < queryLen+wire.AddrLen*int(be.Uint16(msg[queryOffSources:]))):
		return Query{}, ErrTruncated
	case msg[0] != TypeQuery:
		return Query{}, fmt.Errorf("%w: %d", ErrType, msg[0])
	}
	var q Query
	if group := readAddr(msg[offGroup:]); !group.IsUnspecified() {
		q.Group = group
	}
	response := uint64(be.Uint16(msg[offResponse:]))
	if len(msg) > v1Len {
		response = decode(response, responseMantissaBits)
		q.Robustness = msg[queryOffRobustness] & queryMaskQRV
		q.Interval = time.Duration(decode(uint64(msg[queryOffInterval]), intervalMantissaBits)) * time.Second
	}
	q.MaxResponse = time.Duration(response) * time.Millisecond
	return q, nil
}

// Append appends the message to b, in version 2.
func (q *Query) Append(b []byte) []byte {
	b = be.AppendUint16(append(b, TypeQuery, 0, 0, 0), uint16(encode(uint64(q.MaxResponse/time.Millisecond), responseMantissaBits)))
	group := q.Group.As16()
	b = append(append(b, 0, 0), group[:]...)
	return append(b, q.Robustness&queryMaskQRV, byte(encode(uint64(q.Interval/time.Second), intervalMantissaBits)), 0, 0)
}

// decode reads a code, which is a floating-point value if its top bit is set.
func decode(code uint64, mantissaBits int) uint64 {
	hidden := uint64(1) << mantissaBits
	if code < hidden<<exponentBits {
		return code
	}
	exponent := code >> mantissaBits & (1<<exponentBits - 1)
	return (code&(hidden-1) | hidden) << (exponent + exponentBits)
}

func encode(value uint64, mantissaBits int) uint64 {
	hidden := uint64(1) << mantissaBits
	floating := hidden << exponentBits
	if value < floating {
		return value
	}
	value = min(value, decode(2*floating-1, mantissaBits))
	shift := bits.Len64(value) - 1 - mantissaBits
	return floating | uint64(shift-exponentBits)<<mantissaBits | value>>shift&(hidden-1)
}

// A RecordType is the type of a Multicast Address Record (§5.2.13).
type RecordType uint8

// The types. A receiver ignores any other.
const (
	IsInclude RecordType = iota + 1
	IsExclude
	ToInclude
	ToExclude
	Allow
	Block
)

// A Record is a Multicast Address Record, with only the number of its sources.
type Record struct {
	Type    RecordType
	Group   netip.Addr
	Sources int
}

// A Report is a Multicast Listener Report (§5.2). Its length bounds its records.
type Report struct{ Records []Record }

// ParseReport decodes a report. A Report or Done of version 1 becomes one record, by
// Table 10.
func ParseReport(msg []byte) (Report, error) {
	switch {
	case len(msg) < reportLen || msg[0] != TypeReport && len(msg) < v1Len:
		return Report{}, ErrTruncated
	case msg[0] == TypeReportV1:
		return Report{[]Record{{Type: IsExclude, Group: readAddr(msg[offGroup:])}}}, nil
	case msg[0] == TypeDone:
		return Report{[]Record{{Type: ToInclude, Group: readAddr(msg[offGroup:])}}}, nil
	case msg[0] != TypeReport:
		return Report{}, fmt.Errorf("%w: %d", ErrType, msg[0])
	}
	var report Report
	rest := msg[reportLen:]
	for range be.Uint16(msg[reportOffRecords:]) {
		if len(rest) < recordLen {
			return Report{}, ErrTruncated
		}
		r := Record{Type: RecordType(rest[0]), Group: readAddr(rest[recordOffGroup:]), Sources: int(be.Uint16(rest[recordOffSources:]))}
		size := recordLen + r.Sources*wire.AddrLen + int(rest[recordOffAuxLen])*auxUnit
		if len(rest) < size {
			return Report{}, ErrTruncated
		}
		report.Records, rest = append(report.Records, r), rest[size:]
	}
	return report, nil
}

func readAddr(b []byte) netip.Addr { return netip.AddrFrom16([wire.AddrLen]byte(b)) }

// Packet returns a whole IPv6 packet for a message, with the hop limit and the Router
// Alert option that §5 asks for.
func Packet(src, dst netip.Addr, msg []byte) []byte {
	const optRouterAlert, alertLen, optPadN = 5, 2, 1 // The alert's value 0 means MLD (RFC 2711).
	hopByHop := []byte{wire.ProtoICMP, 0, optRouterAlert, alertLen, 0, 0, optPadN, 0}
	packet := slices.Concat(make([]byte, wire.IPv6Len), hopByHop, msg)
	h := wire.Header{Src: wire.AddrFrom(src), Dst: wire.AddrFrom(dst), NextHeader: wire.ProtoHopByHop, HopLimit: HopLimit}
	h.Put(packet, len(packet)-wire.IPv6Len)
	wire.SetICMPChecksum(h.Src, h.Dst, packet[wire.IPv6Len+len(hopByHop):])
	return packet
}
