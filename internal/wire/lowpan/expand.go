package lowpan

import (
	"encoding/binary"

	"rplfwd/internal/wire"
)

// Bounds on a compressed packet.
const (
	MaxTunnels = 3 // IP-in-IP-6LoRHs
	MaxNHCs    = 8
)

// Expand turns the 6LoWPAN packet in buf into plain IPv6. If that fails, buf is
// as it was. A packet with the uncompressed dispatch comes out unchecked, with any
// padding that it had.
func Expand(buf *wire.Buffer, link *Link, s *Scratch) error {
	var first Chain
	if err := first.ParseFirst(buf.Bytes()); err != nil {
		return err
	}
	if b := buf.Bytes(); first.End < len(b) && b[first.End] == DispatchIPv6 && b[0] != Page1 {
		buf.Start += first.End + 1
		return nil
	}
	e := expansion{in: buf.Bytes(), link: link, scratch: s, srcIID: link.SrcIID, dstIID: link.DstIID}
	return e.run(buf, &first)
}

// Unwrap is Expand for the end of a tunnel: it drops the outermost chain, which
// ran from src to dst, and expands what that carried.
func Unwrap(buf *wire.Buffer, outer *Chain, src, dst wire.Addr, link *Link, s *Scratch) error {
	var first Chain
	if err := first.Parse(buf.Bytes(), outer.End); err != nil {
		return err
	}
	e := expansion{in: buf.Bytes(), link: link, scratch: s, srcIID: src.Lo, dstIID: dst.Lo}
	return e.run(buf, &first)
}

// ParseInner reads the IPHC of a packet whose outermost chain is first, and
// returns where it lies.
func ParseInner(h *IPHC, packet []byte, first *Chain, link *Link, s *Scratch) (Span, error) {
	e := expansion{in: packet, link: link, scratch: s, srcIID: link.SrcIID, dstIID: link.DstIID}
	var chains [MaxTunnels + 1]Chain
	tunnels, err := e.readChains(&chains, first)
	if err != nil {
		return Span{}, err
	}
	n, err := h.Parse(packet[chains[tunnels].End:], link, e.srcIID, e.dstIID)
	return Span{chains[tunnels].End, n}, err
}

// An expansion writes plain headers to the scratch as it reads compressed ones.
type expansion struct {
	in      []byte
	link    *Link
	scratch *Scratch

	read, written int

	// The identifiers of the enclosing header, for elided addresses.
	srcIID, dstIID uint64

	// Where IPv6 headers were written: their lengths are known only at the end.
	headers  [MaxTunnels + 1 + MaxNHCs]uint16
	nHeaders int

	// Where a UDP header lacks its checksum, and the addresses that it covers.
	checksumAt int
	src, dst   wire.Addr
}

func (e *expansion) run(buf *wire.Buffer, first *Chain) error {
	var chains [MaxTunnels + 1]Chain
	tunnels, err := e.readChains(&chains, first)
	if err != nil {
		return err
	}
	var h IPHC
	e.read = chains[tunnels].End
	if err := e.readIPHC(&h); err != nil {
		return err
	}
	for i := range tunnels {
		if err := e.writeTunnel(&chains[i], &h); err != nil {
			return err
		}
	}
	inner := e.written
	if err := e.writeInner(&chains[tunnels], &h); err != nil {
		return err
	}
	next := e.written
	hasOptions := h.NextHeader == wire.ProtoHopByHop && !chains[tunnels].IsEmpty()
	if h.NHC {
		err = e.expandNHCs(&h)
	} else if hasOptions {
		err = e.copyOptions()
	}
	if err != nil {
		return err
	}
	if hasOptions {
		hoistOptions(e.scratch.headers[inner:e.written], next-inner)
	}
	if !buf.Splice(0, e.read, e.scratch.headers[:e.written]) {
		return ErrRoom
	}
	e.finish(buf.Bytes())
	return nil
}

// readChains reads the chains up to the IPHC, and returns the number of tunnels.
// An inner header elides against the ends of the innermost (RFC 8138 §5.2.3).
func (e *expansion) readChains(chains *[MaxTunnels + 1]Chain, first *Chain) (tunnels int, err error) {
	chains[0] = *first
	for c := &chains[0]; c.Tunnel.Len != 0; c = &chains[tunnels] {
		if tunnels == MaxTunnels {
			return 0, ErrLimit
		}
		src, route, err := e.tunnelRoute(c)
		if err != nil {
			return 0, err
		}
		e.srcIID = src.Lo
		if len(route) > 0 {
			e.dstIID = route[len(route)-1].Lo
		}
		tunnels++
		if err := chains[tunnels].Parse(e.in, c.End); err != nil {
			return 0, err
		}
	}
	return tunnels, nil
}

// tunnelRoute returns a tunnel's source and remaining hops. There are none if it
// ends at the inner destination (RFC 8138 §7).
func (e *expansion) tunnelRoute(c *Chain) (src wire.Addr, route []wire.Addr, err error) {
	src = Tunnel(c.Tunnel.In(e.in)).Encapsulator(e.link.Root)
	route, ok := Route(c.Route.In(e.in)).Append(e.scratch.route[:0], src)
	if !ok {
		return src, nil, ErrLimit
	}
	if len(route) == 0 && c.EndsAtRoot(e.in, src, e.link.Root) {
		route = append(route, e.link.Root)
	}
	return src, route, nil
}

// EndsAtRoot reports whether a tunnel from src that has no route is on its way up.
func (c *Chain) EndsAtRoot(packet []byte, src, root wire.Addr) bool {
	if c.RPI.Len == 0 {
		return src != root
	}
	return !ReadRPI(c.RPI.In(packet)).Has(wire.RPIDown)
}

func (e *expansion) readIPHC(h *IPHC) error {
	n, err := h.Parse(e.in[e.read:], e.link, e.srcIID, e.dstIID)
	if err != nil {
		return err
	}
	e.read += n
	e.src, e.dst = h.Src, h.Dst
	if h.NHC {
		h.NextHeader, err = nhcProto(e.in[e.read:])
	}
	return err
}

// writeTunnel writes an outer header. The 6LoRH has no ECN field, so the inner
// one is copied, as the tunnel's entry did (RFC 6040 §4.1).
func (e *expansion) writeTunnel(c *Chain, inner *IPHC) error {
	src, route, err := e.tunnelRoute(c)
	if err != nil {
		return err
	}
	return e.writeHeader(c, route, &wire.Header{
		Src:          src,
		Dst:          inner.Dst,
		TrafficClass: inner.TrafficClass & wire.ECNMask,
		NextHeader:   wire.ProtoIPv6,
		HopLimit:     Tunnel(c.Tunnel.In(e.in)).HopLimit(),
	})
}

// writeInner writes the header that the IPHC stands for. Its destination is the
// final one, which a route may list or leave out (RFC 8138 §5.2.2).
func (e *expansion) writeInner(c *Chain, h *IPHC) error {
	route, ok := Route(c.Route.In(e.in)).Append(e.scratch.route[:0], h.Src)
	if n := len(route); n > 0 && route[n-1] != h.Dst {
		if ok = ok && n < cap(route); ok {
			route = append(route, h.Dst)
		}
	}
	if !ok {
		return ErrLimit
	}
	return e.writeHeader(c, route, &h.Header)
}

func (e *expansion) writeHeader(c *Chain, route []wire.Addr, h *wire.Header) error {
	if e.written+wire.RoutedLen(route) > maxHeadersLen {
		return ErrLimit
	}
	var rpi wire.RPI
	var rpiType uint8
	if c.RPI.Len != 0 {
		rpi, rpiType = ReadRPI(c.RPI.In(e.in)), e.link.RPIType
	}
	e.headers[e.nHeaders] = uint16(e.written)
	e.nHeaders++
	e.written += wire.PutRouted(e.scratch.headers[e.written:], *h, rpi, rpiType, route, 0)
	return nil
}

// expandNHCs writes the compressed headers that follow h (RFC 6282 §4).
func (e *expansion) expandNHCs(h *IPHC) error {
	proto := h.NextHeader
	for range MaxNHCs {
		if e.written+maxExtensionLen > maxHeadersLen {
			break
		}
		in, out := e.in[e.read:], e.scratch.headers[e.written:]
		switch proto {
		case wire.ProtoUDP:
			n, elided, err := expandUDP(out, in)
			if elided {
				e.checksumAt = e.written
			}
			e.read, e.written = e.read+n, e.written+wire.UDPLen
			return err
		case wire.ProtoIPv6:
			e.read++
			e.srcIID, e.dstIID = h.Src.Lo, h.Dst.Lo
			if err := e.readIPHC(h); err != nil {
				return err
			}
			if err := e.writeHeader(&Chain{}, nil, &h.Header); err != nil || !h.NHC {
				return err
			}
			proto = h.NextHeader
		default:
			size, n, more, err := expandExtension(out, in, proto)
			e.read, e.written = e.read+n, e.written+size
			if err != nil || !more {
				return err
			}
			if proto == wire.ProtoRouting {
				e.followRoute(out[:size])
			}
			proto = out[0]
		}
	}
	return ErrLimit
}

// followRoute takes the destination from the end of an RH3, since checksums cover
// the final one (RFC 8200 §8.1).
func (e *expansion) followRoute(h wire.RH3) {
	if h.Type() != wire.RoutingTypeRPL {
		return
	}
	if route, ok := h.AppendRemaining(e.scratch.route[:0], e.dst); ok && len(route) > 0 {
		e.dst = route[len(route)-1]
	}
}

// finish fills in the lengths, and an elided checksum (RFC 6282 §4.3.2).
func (e *expansion) finish(packet []byte) {
	for _, at := range e.headers[:e.nHeaders] {
		wire.IPv6(packet[at:]).SetPayloadLen(len(packet) - int(at) - wire.IPv6Len)
	}
	if e.checksumAt != 0 {
		udp := packet[e.checksumAt:]
		sum := wire.Checksum(e.src, e.dst, wire.ProtoUDP, udp)
		if sum == 0 {
			sum = 0xffff // zero would mean that there is none
		}
		binary.BigEndian.PutUint16(udp[wire.UDPChecksumOffset:], sum)
	}
}
