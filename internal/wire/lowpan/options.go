package lowpan

import (
	"slices"

	"rplfwd/internal/wire"
)

// A packet may have Hop-by-Hop options after its IPHC as well as 6LoRHs before it.
// IPv6 allows one Hop-by-Hop header, and only in first place (RFC 8200 §4.1).

// copyOptions takes over a Hop-by-Hop header that was carried in-line.
func (e *expansion) copyOptions() error {
	header := wire.Extension(wire.ProtoHopByHop, e.in[e.read:])
	if header == nil {
		return ErrTruncated
	}
	if e.written+len(header) > maxHeadersLen {
		return ErrLimit
	}
	e.read += len(header)
	e.written += copy(e.scratch.headers[e.written:], header)
	return nil
}

// hoistOptions moves the Hop-by-Hop header at an offset in front of the RH3, and
// joins it to the RPI's, whichever of those stand before it. No size changes.
func hoistOptions(packet wire.IPv6, at int) {
	size := len(wire.Extension(wire.ProtoHopByHop, packet[at:]))
	first := wire.IPv6Len
	hasRPI := packet.NextHeader() == wire.ProtoHopByHop
	if hasRPI {
		first += wire.RPIHeaderLen
	}
	if first < at {
		packet[first], packet[at] = packet[at], wire.ProtoRouting
		slices.Reverse(packet[first:at])
		slices.Reverse(packet[at : at+size])
		slices.Reverse(packet[first : at+size])
		packet.SetNextHeader(wire.ProtoHopByHop)
	}
	if hasRPI {
		// Two bytes of padding stand where the second header began, so that its
		// options stay aligned. maxHeadersLen keeps the sum within a length byte.
		packet[wire.IPv6Len], packet[wire.IPv6Len+1] = packet[first], byte(size/wire.ExtensionUnit)
		wire.PutPadding(packet[first : first+2])
	}
}
