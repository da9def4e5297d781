package fastpath

import (
	"encoding/binary"
	"math/bits"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/tables"
)

// This file is RFC 9685 §6.4: of an anycast target's members, each flow goes to one.

// pick returns the way that a packet's flow takes, which is way itself unless that
// is an anycast group.
func (f *Forwarder) pick(p *packet, way *tables.Way) *tables.Way {
	if way.Kind != tables.WayAnycast {
		return way
	}
	// All that the root sends down in Storing mode has the same outer header.
	if p.next == wire.ProtoIPv6 {
		inner := packet{Buffer: wire.Buffer{Mem: p.Mem, Start: p.Start + p.nextAt, End: p.End}}
		if inner.isWhole() {
			return f.t.Pick(way.Group(), f.flowHash(&inner))
		}
	}
	return f.t.Pick(way.Group(), f.flowHash(p))
}

// pickCompressed is pick for a compressed tunnel, or nil if that holds no packet.
func (f *Forwarder) pickCompressed(p *packet, c *compressed, way *tables.Way) *tables.Way {
	inner := f.replica(p)
	if lowpan.Unwrap(&inner.Buffer, &c.Chain, c.src, c.dst, f.linkFor(p.instance, p.from, p.to), &f.scratch) != nil ||
		!inner.isWhole() {
		return nil
	}
	return f.t.Pick(way.Group(), f.flowHash(&inner))
}

// isWhole parses a packet, and reports whether that went well.
func (p *packet) isWhole() bool {
	if _, ok := p.trim(); !ok {
		return false
	}
	_, status := p.parse()
	return status == wire.OptionsOK
}

// flowHash is the same for all packets with the same addresses, protocol and ports.
// It leaves the flow label out, which the root clears and Linux changes at will.
func (f *Forwarder) flowHash(p *packet) uint64 {
	src, dst, flow := p.src, p.dst, uint64(p.next)
	if (p.next == wire.ProtoTCP || p.next == wire.ProtoUDP) && p.Len() >= p.nextAt+wire.UDPLen {
		flow |= uint64(binary.BigEndian.Uint32(p.Mem[p.Start+p.nextAt:])) << 8
	}
	return f.t.Hash(wire.Addr{Hi: src.Lo ^ bits.RotateLeft64(dst.Hi, 32), Lo: dst.Lo ^ src.Hi ^ flow<<24})
}

// anycast returns the group that is an instance's best match for addr, or nil.
func (f *Forwarder) anycast(in *tables.InstanceEntry, addr wire.Addr) *tables.Way {
	if way := f.t.Route(in, addr); way != nil && way.Kind == tables.WayAnycast {
		return way
	}
	return nil
}

// onward is hopOn for a way that may be an anycast group. A tunnel to its address ends
// at the router that picks a listener.
func (f *Forwarder) onward(p *packet, way *tables.Way) tables.Reason {
	if way.Kind == tables.WayAnycast {
		if way = f.pick(p, way); way.Kind != tables.WayDown && p.isTunnel() {
			return f.endTunnel(p)
		}
	}
	return f.hopOn(p, way)
}
