package fastpath

import (
	"errors"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// A compressed is the outermost IPv6 header of a 6LoWPAN packet, as far as its
// 6LoRHs and IPHC tell it.
type compressed struct {
	lowpan.Chain
	rpi      wire.RPI
	src, dst wire.Addr // dst is the current segment's endpoint
	hopLimit uint8

	iphc   lowpan.IPHC // read only where there is no tunnel, or that has no other destination
	iphcAt lowpan.Span
}

// receiveCompressed handles a 6LoWPAN packet (RFC 8138). A router passes it on as
// it is. For all else, and for every fault, it is expanded and handled as plain.
func (f *Forwarder) receiveCompressed(p *packet) tables.Reason {
	var c compressed
	if err := c.ParseFirst(p.Bytes()); err != nil {
		return reasonFor(err)
	}
	if c.IsEmpty() {
		return f.expand(p)
	}
	p.wasCompressed = true
	if c.RPI.Len != 0 {
		c.rpi = lowpan.ReadRPI(c.RPI.In(p.Bytes()))
		if in := f.t.Instance(c.rpi.Instance); in != nil {
			p.instance = in
		} else if c.Tunnel.Len == 0 && p.instance != nil {
			return f.expand(p)
		} else {
			p.instance = nil // and so is the root that the tunnel's ends are told from
		}
	}
	if p.instance == nil {
		return tables.ReasonUnknownInstance
	}
	if p.origin = f.classify(p, c.RPI.Len != 0); p.origin != fromMesh || p.to.IsGroup() {
		return f.expand(p)
	}
	if err := f.readEnds(p, &c); err != nil {
		return reasonFor(err)
	}
	switch {
	case !c.src.IsRoutable() || !c.dst.IsRoutable():
		return f.expand(p)
	case f.t.Owner(c.dst) != nil:
		return f.endSegment(p, &c)
	case c.Route.Len != 0 && !p.instance.Storing && c.dst != p.instance.Root:
		return tables.ReasonBadRoute // §5.6: the routes that lead down are strict
	}
	return f.transitCompressed(p, &c)
}

// readEnds finds the outermost header's source and destination (§5.4, §5.6, §7).
func (f *Forwarder) readEnds(p *packet, c *compressed) (err error) {
	b, root := p.Bytes(), p.instance.Root
	if c.Tunnel.Len == 0 {
		link := f.linkFor(p.instance, p.from, p.to)
		c.iphcAt.At = c.End
		c.iphcAt.Len, err = c.iphc.Parse(b[c.End:], link, link.SrcIID, link.DstIID)
		c.src, c.dst, c.hopLimit = c.iphc.Src, c.iphc.Dst, c.iphc.HopLimit
	} else {
		tunnel := lowpan.Tunnel(c.Tunnel.In(b))
		c.src, c.dst, c.hopLimit = tunnel.Encapsulator(root), root, tunnel.HopLimit()
		if c.Route.Len == 0 && !c.EndsAtRoot(b, c.src, root) {
			_, err = lowpan.ParseInner(&c.iphc, b, &c.Chain, f.linkFor(p.instance, p.from, p.to), &f.scratch)
			c.dst = c.iphc.Dst
		}
	}
	if c.Route.Len != 0 {
		c.dst = lowpan.Route(c.Route.In(b)).First(c.src)
	}
	return err
}

// endSegment handles a packet whose current segment ends here (§5.6).
func (f *Forwarder) endSegment(p *packet, c *compressed) tables.Reason {
	route := lowpan.Route(c.Route.In(p.Bytes()))
	var next wire.Addr
	var more bool
	if len(route) > 0 {
		next, more = route.Second(c.dst)
	}
	switch {
	case more:
	case c.Tunnel.Len != 0:
		return f.unwrap(p, c)
	default:
		next = c.iphc.Dst
	}
	if f.t.Role != tables.RoleRouter || f.t.Owner(next) != nil || more && f.comesBack(route, c.src) {
		return f.expand(p)
	}
	switch way := f.t.Neighbor(next); {
	case way == nil:
	case way.Kind != tables.WayLeaf:
		return f.passOn(p, c, way, true)
	case c.Tunnel.Len == 0 && next == c.iphc.Dst && (!more || route.HasOnly(2)):
		return f.expandForLeaf(p, c, way)
	}
	return f.expand(p)
}

// comesBack reports whether a route that starts here may name this node again. It
// then needs the loop check of RFC 6554 §4.2.
func (f *Forwarder) comesBack(route lowpan.Route, src wire.Addr) bool {
	hops, whole := route.Append(f.route[:0], src)
	for _, hop := range hops[1:] {
		if f.t.Owner(hop) != nil {
			return true
		}
	}
	return !whole
}

// transitCompressed is transit for the packets that meet no fault.
func (f *Forwarder) transitCompressed(p *packet, c *compressed) tables.Reason {
	in := p.instance
	if f.t.Role != tables.RoleRouter || c.RPI.Len == 0 || isReturned(in, c.rpi) || !checkRank(in, &c.rpi) {
		return f.expand(p)
	}
	way := f.nextHop(in, c.dst, &c.rpi)
	if way != nil && way.Kind == tables.WayAnycast && c.Tunnel.Len != 0 && c.Route.Len == 0 {
		way = f.pickCompressed(p, c, way)
	}
	switch {
	case way == nil || way.AddrLen == 0:
	case way.Kind != tables.WayLeaf:
		return f.passOn(p, c, way, false)
	case c.Tunnel.Len != 0 && c.Route.Len == 0:
		// The tunnel's end was left out, and a leaf cannot be it (RFC 9010
		// Appendix A).
		return f.unwrap(p, c)
	}
	return f.expand(p)
}

// passOn sends a packet on without expanding it: it renews the hop limit and the
// RPI, and pops this node off the route. It edits from the back, so that the
// offsets of what comes before stay true.
func (f *Forwarder) passOn(p *packet, c *compressed, way *tables.Way, pop bool) tables.Reason {
	port := &f.t.Ports[way.Port]
	var rpi [lowpan.MaxRPILen]byte
	var iphc [lowpan.MaxIPHCLen]byte
	var rpiLen, iphcLen int
	if c.RPI.Len != 0 {
		c.rpi.SenderRank = p.instance.DAGRank
		rpiLen = lowpan.PutRPI(rpi[:], c.rpi)
	}
	if c.Tunnel.Len == 0 {
		// What was elided against the last link may not be against the next.
		c.iphc.HopLimit--
		iphcLen = c.iphc.Put(iphc[:], f.linkTo(p.instance, way), lowpan.OnLink)
	}
	if c.hopLimit <= 1 || p.Len()+rpiLen-c.RPI.Len+iphcLen-c.iphcAt.Len > int(port.MTU) || p.Start < maxGrowth ||
		port.RadioAddrLen != 0 && f.outgrows(p, port) {
		return f.expand(p)
	}

	if c.Tunnel.Len == 0 {
		p.Splice(c.iphcAt.At, c.iphcAt.Len, iphc[:iphcLen])
	} else {
		lowpan.Tunnel(c.Tunnel.In(p.Bytes())).SetHopLimit(c.hopLimit - 1)
	}
	p.Splice(c.RPI.At, c.RPI.Len, rpi[:rpiLen])
	if pop {
		at, n := lowpan.Route(c.Route.In(p.Bytes())).Pop()
		p.Splice(c.Route.At+at, n, nil)
	}
	if p.Len() < lowpan.MinLen && port.RadioAddrLen == 0 {
		return f.lengthen(p, way)
	}
	return f.frame(p, way, wire.EtherTypeLoWPAN)
}

// outgrows reports whether a compressed packet is too big for a radio, whose MTU counts
// it expanded (RFC 4944 §4).
func (f *Forwarder) outgrows(p *packet, port *tables.PortEntry) bool {
	expanded := f.replica(p)
	return lowpan.Expand(&expanded.Buffer, f.linkFor(p.instance, p.from, p.to), &f.scratch) == nil && expanded.Len() > int(port.MTU)
}

// maxGrowth is the most that passOn adds to a packet.
const maxGrowth = lowpan.MaxRPILen + lowpan.MaxIPHCLen

// lengthen sends a compressed packet that the link would pad, compressed less.
func (f *Forwarder) lengthen(p *packet, way *tables.Way) tables.Reason {
	link := f.linkTo(p.instance, way)
	if lowpan.Lengthen(&p.Buffer, link, &f.scratch) {
		return f.frame(p, way, wire.EtherTypeLoWPAN)
	}
	if err := lowpan.Expand(&p.Buffer, link, &f.scratch); err != nil {
		return reasonFor(err)
	}
	return f.transmit(p, way, false)
}

// expandForLeaf ends a route that is in the packet itself at a RPL-unaware leaf:
// the last router removes the SRH-6LoRH (§5.2.2) and expands the rest (RFC 9008
// §4.1.1).
func (f *Forwarder) expandForLeaf(p *packet, c *compressed, way *tables.Way) tables.Reason {
	p.Splice(c.Route.At, c.Route.Len, nil)
	if err := lowpan.Expand(&p.Buffer, f.linkFor(p.instance, p.from, p.to), &f.scratch); err != nil {
		return reasonFor(err)
	}
	p.readHeader()
	if reason, ok := f.admit(p); !ok {
		return reason
	}
	p.setSenderRank(p.instance.DAGRank)
	return f.hop(p, way)
}

// unwrap ends a tunnel, and expands only what it carried.
func (f *Forwarder) unwrap(p *packet, c *compressed) tables.Reason {
	if reason, ok := f.checkTunnelSource(p, c.src); !ok {
		return reason
	}
	link := f.linkFor(p.instance, p.from, p.to)
	if err := lowpan.Unwrap(&p.Buffer, &c.Chain, c.src, c.dst, link, &f.scratch); err != nil {
		return reasonFor(err)
	}
	p.readHeader()
	return f.receiveInner(p, c.src)
}

func (f *Forwarder) expand(p *packet) tables.Reason {
	if err := lowpan.Expand(&p.Buffer, f.linkFor(p.instance, p.from, p.to), &f.scratch); err != nil {
		return reasonFor(err)
	}
	return f.receivePlain(p)
}

// linkFor returns what a frame between two link addresses may leave out. It is
// valid until the next call.
func (f *Forwarder) linkFor(in *tables.InstanceEntry, src, dst station) *lowpan.Link {
	link := &f.link
	link.Contexts, link.SrcIID, link.DstIID = f.t.Contexts[:f.t.NContexts], src.IID(), dst.IID()
	link.Unpadded = src.isRadio()
	if in != nil {
		link.Root, link.RPIType, link.NonStoring = in.Root, in.RPIType, !in.Storing
	}
	return link
}

func (f *Forwarder) linkTo(in *tables.InstanceEntry, way *tables.Way) *lowpan.Link {
	return f.linkFor(in, portStation(&f.t.Ports[way.Port]), wayStation(way))
}

func reasonFor(err error) tables.Reason {
	switch {
	case errors.Is(err, lowpan.ErrTruncated):
		return tables.ReasonTruncated
	case errors.Is(err, lowpan.ErrDispatch):
		return tables.ReasonUnknownHeader
	case errors.Is(err, lowpan.ErrContext):
		return tables.ReasonUnknownContext
	case errors.Is(err, lowpan.ErrLimit), errors.Is(err, lowpan.ErrRoom):
		return tables.ReasonOverLimit
	}
	return tables.ReasonMalformed
}
