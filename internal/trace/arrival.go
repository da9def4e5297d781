package trace

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"rplfwd/fastpath"
	"rplfwd/internal/control"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// This file makes up a probe's packet in the form in which it would reach this node
// (RFC 9008 §7, §8).

// Stand-ins for what a probe leaves open.
var outsideHost = wire.AddrFrom(netip.MustParseAddr("3fff::1")) // for documentation

const (
	outsideMAC     wire.MAC = 0x00_00_5e_00_53_01 // for documentation
	tunnelHopLimit uint8    = 64
)

// An arrival is a packet at the door.
type arrival struct {
	src, dst wire.Addr
	instance *tables.InstanceEntry
	port     int    // or tables.HostPort
	data     []byte // a frame, or from tables.HostPort a packet
	how      string
}

func (tr *Tracer) arrive(p control.Probe) (*arrival, error) {
	a := &arrival{src: wire.AddrFrom(p.From), dst: wire.AddrFrom(p.To)}
	if a.instance = tr.instanceFor(a.src, a.dst); a.instance == nil {
		return nil, errors.New("this node has joined no DODAG, so it forwards nothing")
	}
	if !p.From.IsValid() {
		a.src = tr.defaultSource(a)
	}
	a.data = udpPacket(a.src, a.dst, p)

	way, uplink := tr.t.Down(a.instance.Slot, a.src), tr.firstUplink()
	switch {
	case p.Via != "":
		return a, tr.arriveVia(a, p.Via)
	case tr.t.Owner(a.src) != nil || way != nil && way.Kind == tables.WayHost:
		a.port, a.how = tables.HostPort, "from this node's Linux, through the TUN device"
	case way != nil && !way.IsGroup() && !tr.isParent(a, way):
		return a, tr.fromNeighbor(a, way)
	case tr.t.Role != tables.RoleRoot:
		return a, tr.fromParent(a)
	case way != nil || tr.t.Covering(a.src) != nil:
		return nil, fmt.Errorf("no one route leads to %v, so name the neighbour or uplink that its packet comes in by, with --via", a.src)
	case uplink < 0:
		a.port, a.how = tables.HostPort, "from outside, forwarded by Linux into the TUN device"
	default:
		tr.fromUplink(a, uplink)
	}
	return a, nil
}

// instanceFor prefers the source's instance, then the default one. It returns nil if
// the node is in none.
func (tr *Tracer) instanceFor(src, dst wire.Addr) *tables.InstanceEntry {
	own := &tr.t.Instances[tr.t.Default]
	if own.Valid && src.And(own.Mask) == own.Prefix {
		return own
	}
	for _, in := range []*tables.InstanceEntry{tr.t.Covering(src), own, tr.t.Covering(dst)} {
		if in != nil && in.Valid {
			return in
		}
	}
	return nil
}

// defaultSource is outside for what a root takes into the mesh, and else the node.
func (tr *Tracer) defaultSource(a *arrival) wire.Addr {
	inward := tr.t.Covering(a.dst) != nil || tr.t.Down(a.instance.Slot, a.dst) != nil || a.dst.Reaches(wire.ScopeAdmin)
	if tr.t.Role == tables.RoleRoot && tr.firstUplink() >= 0 && inward {
		return outsideHost
	}
	return a.instance.Address
}

func (tr *Tracer) firstUplink() int {
	return slices.IndexFunc(tr.t.Ports[:tr.t.NPorts], func(p tables.PortEntry) bool { return p.Uplink })
}

func (tr *Tracer) isParent(a *arrival, way *tables.Way) bool {
	up := tr.t.Up(a.instance)
	return up.AddrLen != 0 && up.Addr == way.Addr && up.Port == way.Port
}

func (tr *Tracer) arriveVia(a *arrival, via string) error {
	if port := slices.Index(tr.ports, via); port >= 0 && tr.t.Ports[port].Uplink {
		tr.fromUplink(a, port)
		return nil
	}
	addr, err := netip.ParseAddr(via)
	if err != nil {
		return fmt.Errorf("%q is neither an uplink's name nor a neighbour's address", via)
	}
	way := tr.t.Down(a.instance.Slot, wire.AddrFrom(addr))
	switch {
	case way == nil || way.IsGroup() || way.Kind == tables.WayHost || way.Hops > 1:
		return fmt.Errorf("%v is not a neighbour's routable address; see rplfwd show neighbors", addr)
	case tr.isParent(a, way):
		return tr.fromParent(a)
	}
	direct := *way
	direct.Hops = 0
	return tr.fromNeighbor(a, &direct)
}

func (tr *Tracer) fromUplink(a *arrival, port int) {
	a.port, a.how = port, "from outside, on an uplink"
	tr.frame(a, outsideMAC.LinkAddr(), false)
}

// fromNeighbor has the packet come up by the way that leads down to its source.
func (tr *Tracer) fromNeighbor(a *arrival, way *tables.Way) error {
	if way.AddrLen == 0 {
		return fmt.Errorf("the route to %v is broken, so name the neighbour that its packet comes in by, with --via", a.src)
	}
	a.port = int(way.Port)
	from := nextHop(way)
	if way.Kind == tables.WayLeaf {
		a.how = "from a registered RPL-unaware leaf, without RPL headers"
		tr.frame(a, from, false)
		return nil
	}
	if in := &tr.t.Instances[way.Slot]; way.Kind == tables.WayDown && in.Valid {
		a.instance = in
	}
	rpi := wire.RPI{Instance: a.instance.ID}
	if route := tr.route(way); len(route) > 0 && route[len(route)-1] != a.src {
		router := route[len(route)-1]
		a.how = fmt.Sprintf("from below, in a tunnel from %v, the router of its source", router)
		a.tunnel(router, rpi, a.instance.Root)
	} else {
		a.how = "from a RPL node below, with an RPI"
		var h wire.Header
		wire.IPv6(a.data).Read(&h)
		a.route(h, rpi, nil, a.data[wire.IPv6Len:])
	}
	tr.frame(a, from, a.instance.Compress)
	return nil
}

// fromParent has the packet come down in the root's tunnel. Only the root knows the
// route, so this takes the shortest that the destination can have.
func (tr *Tracer) fromParent(a *arrival) error {
	in, up := a.instance, tr.t.Up(a.instance)
	if up.AddrLen == 0 {
		return errors.New("this node has no parent that the packet could come from")
	}
	rpi, way := wire.RPI{Flags: wire.RPIDown, Instance: in.ID}, tr.t.Down(in.Slot, a.dst)
	switch {
	case a.dst.IsMulticast() && in.Multicast == tables.MulticastTree:
		a.how = "from the parent, in the root's tunnel to the group"
		a.tunnel(in.Root, rpi, a.dst)
	case a.dst.IsMulticast() || tr.t.Owner(a.dst) != nil || way != nil && endsTunnel(in, way):
		a.how = "from the parent, in the root's tunnel to this node"
		a.tunnel(in.Root, rpi, in.Address)
	case in.Storing:
		a.how = "from the parent, in the root's tunnel to the destination"
		a.tunnel(in.Root, rpi, a.dst)
	default:
		a.how = "from the parent, with a source route that takes the destination for a child; only the root knows the real one"
		a.tunnel(in.Root, rpi, in.Address, a.dst)
	}
	a.port = int(up.Port)
	tr.frame(a, nextHop(up), in.Compress)
	return nil
}

// endsTunnel reports whether this node is the last RPL node on a way down.
func endsTunnel(in *tables.InstanceEntry, way *tables.Way) bool {
	return way.Kind == tables.WayLeaf || way.Kind == tables.WayHost || way.Kind == tables.WayAnycast && !in.Storing
}

func (tr *Tracer) route(way *tables.Way) []wire.Addr {
	return way.AppendHops(make([]wire.Addr, 0, wire.MaxRouteLen), tr.t.Instances[way.Slot].Address)
}

func udpPacket(src, dst wire.Addr, p control.Probe) []byte {
	packet := make([]byte, p.Size)
	udp := packet[wire.IPv6Len:]
	h := wire.Header{Src: src, Dst: dst, NextHeader: wire.ProtoUDP, HopLimit: p.HopLimit}
	h.Put(packet, len(udp))
	binary.BigEndian.PutUint32(udp, uint32(p.FromPort)<<16|uint32(p.ToPort))
	binary.BigEndian.PutUint16(udp[wire.UDPLengthOffset:], uint16(len(udp)))
	binary.BigEndian.PutUint16(udp[wire.UDPChecksumOffset:], wire.Checksum(src, dst, wire.ProtoUDP, udp))
	return packet
}

func (a *arrival) tunnel(from wire.Addr, rpi wire.RPI, route ...wire.Addr) {
	a.route(wire.Header{Src: from, NextHeader: wire.ProtoIPv6, HopLimit: tunnelHopLimit}, rpi, route, a.data)
}

func (a *arrival) route(h wire.Header, rpi wire.RPI, route []wire.Addr, payload []byte) {
	headers := make([]byte, wire.MaxRoutedLen)
	a.data = append(headers[:wire.PutRouted(headers, h, rpi, a.instance.RPIType, route, len(payload))], payload...)
}

// frame puts the packet in a frame for its port.
func (tr *Tracer) frame(a *arrival, from wire.LinkAddr, compress bool) {
	port, packet := &tr.t.Ports[a.port], withHeadroom(a.data)
	f := linkFrame{to: portAddr(port), from: from}
	f.lowpan = compress && lowpan.Compress(&packet, tr.link(a.instance, from, f.to), new(lowpan.Scratch))
	f.packet = packet.Bytes()
	a.data = f.bytes(port)
}

func withHeadroom(packet []byte) wire.Buffer {
	mem := make([]byte, fastpath.Headroom+len(packet)+wire.MinFrameLen)
	return wire.Buffer{Mem: mem, Start: fastpath.Headroom, End: fastpath.Headroom + copy(mem[fastpath.Headroom:], packet)}
}
