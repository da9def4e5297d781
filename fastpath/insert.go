package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// This file is for meshes whose nodes drop IPv6-in-IPv6, as Contiki-NG's do. RFC 8200
// §4 forbids a router to insert headers, so it takes tables.Instance.InlineHeaders.

// insertHeaders stands in for a way's tunnel: it puts the RPI and the source route
// into the packet itself, in place of any RPI that it came with. It reports false, and
// changes nothing, for a packet that only the tunnel can carry.
func (f *Forwarder) insertHeaders(p *packet, way *tables.Way, hopLimit uint8) (tables.Reason, bool) {
	in, dst := &f.t.Instances[way.Slot], p.dst
	route := way.AppendHops(f.route[:0], in.Address)
	endsBeforeIt := len(route) > 0 && route[len(route)-1] != dst // at the router of a leaf or a prefix
	if endsBeforeIt || dst.IsMulticast() || !p.takesHeaders() {
		return 0, false
	}
	if p.Len()-(p.nextAt-wire.IPv6Len)+inlineGrowth(way, route) > f.tunnelMTU(way) {
		return 0, false
	}
	rpi := wire.RPI{Instance: in.ID}
	if way.Kind == tables.WayDown {
		rpi.Flags = wire.RPIDown
	}
	p.removeRPI()
	p.header().SetHopLimit(hopLimit)
	return f.sendInline(p, way, rpi, route), true
}

// takesHeaders reports whether a packet has no extension headers but a lone RPI and a
// Fragment header, and is no tunnel: its end would take that for one of the mesh's own.
func (p *packet) takesHeaders() bool {
	if p.nextAt > wire.IPv6Len && wire.LoneRPI(p.ip().Payload()) == nil {
		return false
	}
	return !p.isTunnel() && (p.next == wire.ProtoFragment || !wire.IsExtension(p.next))
}
