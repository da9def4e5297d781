package radio

import (
	"rplfwd/fastpath"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// An Expander turns copies of 6LoWPAN packets into plain IPv6, as the fast path would.
type Expander struct {
	buf     wire.Buffer
	link    lowpan.Link
	scratch lowpan.Scratch
	mem     [fastpath.Headroom + fastpath.MaxFrameLen]byte
}

// Expand takes a 6LoWPAN packet, or a start of one that has all its compressed headers.
// The result is nil if that cannot be read, and valid until the next call.
func (e *Expander) Expand(packet []byte, to, from wire.LinkAddr, s *tables.Snapshot) []byte {
	var chain lowpan.Chain
	if len(packet) > fastpath.MaxFrameLen || chain.ParseFirst(packet) != nil {
		return nil
	}
	in := &s.Instances[s.Default]
	if chain.RPI.Len > 0 {
		if named := s.Instance(lowpan.ReadRPI(chain.RPI.In(packet)).Instance); named != nil {
			in = named
		}
	}
	e.link = lowpan.Link{
		Contexts: s.Contexts[:s.NContexts], SrcIID: from.IID(), DstIID: to.IID(),
		Root: in.Root, RPIType: in.RPIType, Unpadded: true,
	}
	if !in.Valid {
		e.link.RPIType = wire.RPISkip
	}
	e.buf = wire.Buffer{Mem: e.mem[:], Start: fastpath.Headroom, End: fastpath.Headroom + copy(e.mem[fastpath.Headroom:], packet)}
	if lowpan.Expand(&e.buf, &e.link, &e.scratch) != nil {
		return nil
	}
	return e.buf.Bytes()
}

// withIPHCAlone compresses what Expand has just returned, without any 6LoRH.
func (e *Expander) withIPHCAlone() []byte {
	if _, ok := wire.ParseIPv6(e.buf.Bytes()); !ok || !lowpan.CompressHeader(&e.buf, &e.link, &e.scratch) {
		return nil
	}
	return e.buf.Bytes()
}
