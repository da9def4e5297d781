package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// fragment sends a packet through a tunnel in pieces that fit every IPv6 link (RFC
// 2473 §7.1, RFC 8200 §4.5).
func (f *Forwarder) fragment(p *packet, t *routing) tables.Reason {
	// A fragment has no IP-in-IP-6LoRH, so its compressed form keeps an IPHC.
	overhead := int(t.way.Overhead)
	if t.way.Compressed {
		overhead = max(overhead, int(t.way.HeaderLen)+wire.IPv6Len)
	}
	size := (wire.MinMTU - overhead - wire.FragmentLen) &^ (wire.ExtensionUnit - 1)

	// RFC 7739 asks for identifiers that cannot be guessed.
	f.fragments++
	id := uint32(f.t.Hash(wire.Addr{Hi: uint64(f.now), Lo: f.fragments}))

	t.header.NextHeader = wire.ProtoFragment
	whole := p.Bytes()
	for offset := 0; offset < len(whole); offset += size {
		piece := ownPacket(f.fragmentMem[:], 0)
		piece.End += copy(f.fragmentMem[piece.Start:], whole[offset:min(offset+size, len(whole))])
		wire.Fragment(piece.Push(wire.FragmentLen)).Set(wire.ProtoIPv6, offset, offset+size < len(whole), id)
		if reason := f.sendIn(&piece, t); reason != tables.ReasonForwarded {
			return reason
		}
		f.put(&piece)
	}
	return tables.ReasonFragmented
}
