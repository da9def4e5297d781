package decode

import (
	"bytes"
	"math"
	"slices"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/linkfrag"
	"rplfwd/internal/wire/lowpan"
)

const (
	// headroom is more than lowpan.Expand ever adds.
	headroom = 4096
	// Dispatch values below this are not 6LoWPAN (RFC 4944 §5.1).
	firstDispatch = 0b01 << 6
)

func (d *Decoder) lowpan(b []byte, h hop) error {
	switch {
	case h.cut: // Compression leaves lengths to the frame's.
		return cutShort("the frame")
	case len(b) == 0:
		return d.skip(skipEmpty)
	case b[0] < firstDispatch:
		return d.skip(skipOther)
	}
	headers, b, err := linkfrag.Parse(b)
	if m := headers.Mesh; headers.HasMesh {
		d.add("mesh", optional("originator", m.Originator), optional("final", m.Final), number("hops_left", m.HopsLeft))
		h.src, h.dst = m.Originator, m.Final // RFC 6282 §3.2.2
	}
	if headers.HasBroadcast {
		d.add("broadcast", number("sequence", headers.Broadcast))
	}
	if err != nil {
		return err
	}
	if headers.HasFragment {
		if b, err = d.reassemble(headers.Fragment, b, h); err != nil {
			return err
		} else if b == nil {
			return d.skip(skipFragment)
		}
	}
	packet, err := d.expand(b, h)
	d.add("6lowpan", list("headers", compressedHeaders(b)), number("length", len(b)))
	if err != nil {
		return err
	}
	return d.packet(packet)
}

func (d *Decoder) reassemble(f linkfrag.Fragment, data []byte, h hop) ([]byte, error) {
	d.add("link_fragment", number("tag", f.Tag), number("offset", f.Offset), number("size", f.Size))
	covers := len(data)
	if f.Offset == 0 {
		start, err := d.expand(data, h)
		if err != nil {
			return nil, err
		}
		covers = len(start)
	}
	return d.reassembler.Add(d.record.Time, h.src, h.dst, f, data, covers)
}

// expand returns a packet as plain IPv6. It makes up no address: if the root or a
// link address is unknown, and the result depends on it, that is an error.
func (d *Decoder) expand(b []byte, h hop) ([]byte, error) {
	if len(b) > math.MaxUint16-headroom {
		return nil, &fault{causeLimit, "the compressed packet is too long"}
	}
	link, knowsRoot := d.mesh.linkFor(b)
	link.SrcIID, link.DstIID = h.src.IID(), h.dst.IID()
	packet, err := d.expandInto(&d.expanded, b, link)
	if err != nil {
		return nil, err
	}
	differs := func(other lowpan.Link) bool {
		again, _ := d.expandInto(&d.trial, b, other)
		return !bytes.Equal(again, packet)
	}
	otherRoot, otherHop := link, link
	otherRoot.Root = wire.Mask(8 * wire.AddrLen)
	if !knowsRoot && b[0] == lowpan.Page1 && differs(otherRoot) {
		return nil, causeNoRoot.fault()
	}
	if !h.src.IsValid() {
		otherHop.SrcIID = ^link.SrcIID
	}
	if !h.dst.IsValid() {
		otherHop.DstIID = ^link.DstIID
	}
	if (!h.src.IsValid() || !h.dst.IsValid()) && differs(otherHop) {
		return nil, causeNoLinkAddr.fault()
	}
	return packet, nil
}

func (d *Decoder) expandInto(mem *[]byte, b []byte, link lowpan.Link) ([]byte, error) {
	*mem = append(slices.Grow((*mem)[:0], headroom)[:headroom], b...)
	buf := wire.Buffer{Mem: *mem, Start: headroom, End: len(*mem)}
	err := lowpan.Expand(&buf, &link, &d.scratch)
	return buf.Bytes(), err
}

// compressedHeaders names a packet's 6LoRHs and what follows them, as far as it can.
func compressedHeaders(b []byte) (names []string) {
	var chain lowpan.Chain
	err := chain.ParseFirst(b)
	for tunnels := 0; err == nil && tunnels <= lowpan.MaxTunnels; tunnels++ {
		if chain.Route.Len > 0 {
			names = append(names, "srh")
		}
		if chain.RPI.Len > 0 {
			names = append(names, "rpi")
		}
		if chain.Tunnel.Len == 0 {
			if rest := b[chain.End:]; lowpan.IsIPHC(rest) {
				names = append(names, "iphc")
			} else if len(rest) > 0 && rest[0] == lowpan.DispatchIPv6 {
				names = append(names, "ipv6")
			}
			break
		}
		names = append(names, "ip_in_ip")
		err = chain.Parse(b, chain.End)
	}
	return names
}
