package tables

import (
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
)

// TunnelHopLimit is the hop limit of the tunnels that a node starts. It lasts for
// MaxHops.
const TunnelHopLimit = 64

// buildTunnel writes the header of a way to buf, returns it, and describes it in
// the way. It lacks what differs between packets: in the plain form the length,
// the ECN field and, for a way down without hops, the destination.
func (in *InstanceEntry) buildTunnel(buf []byte, way *Way, hops []wire.Addr) []byte {
	rpi := wire.RPI{Instance: in.ID, SenderRank: in.SourceRank}
	outer := wire.Header{Src: in.Address, Dst: in.Root, NextHeader: wire.ProtoIPv6, HopLimit: TunnelHopLimit}
	if way.Kind == WayDown {
		rpi.Flags = wire.RPIDown
	}
	way.Hops, way.Compressed = uint8(len(hops)), in.Compress
	// A packet must fit in either form, since any router may expand it.
	way.Overhead = uint16(wire.RoutedLen(hops))
	if !in.Compress {
		return buf[:wire.PutRouted(buf, outer, rpi, in.RPIType, hops, 0)]
	}
	n := lowpan.PutTunnel(buf, in.Address, in.Root, TunnelHopLimit, &rpi, hops)
	const rankGrowth = 1 // the source's SenderRank of 0 takes one byte, a router's two
	way.Overhead = max(way.Overhead, uint16(n+rankGrowth))
	return buf[:n]
}
