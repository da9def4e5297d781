package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// transit forwards a packet for another node by its RPI (RFC 6550 §11.2.2).
func (f *Forwarder) transit(p *packet) tables.Reason {
	option := p.rpi()
	if option == nil {
		return f.transitWithoutRPI(p)
	}
	in, dst, rpi := p.instance, p.dst, option.RPI()

	returned := isReturned(in, rpi)
	if returned {
		f.notify(p, Event{Kind: EventForwardingError, Addr: dst.Netip()})
		rpi.Flags &^= wire.RPIForwardingError
	} else if !checkRank(in, &rpi) {
		f.notify(p, Event{Kind: EventRankError})
		return tables.ReasonRankError
	}

	way := f.nextHop(in, dst, &rpi)
	if returned && way != nil && (p.cameBy(way) || way.Kind == tables.WayDown && way.Hops > 0) {
		way = nil
	}
	var back tables.Way
	if way == nil && in.Storing && rpi.Has(wire.RPIDown) {
		// §11.2.2.3: a packet that goes down never goes up again, except to tell
		// the parent that passed it.
		rpi.Flags |= wire.RPIForwardingError
		if way = f.t.Up(in); !returned {
			back = p.wayBack()
			way = &back
		}
	}
	if way == nil {
		return f.noRoute(p, wire.UnreachableAddress)
	}
	rpi.SenderRank = in.DAGRank
	option.Set(rpi)
	return f.onward(p, way)
}

// isReturned reports whether a child has sent a packet back, for want of a route.
func isReturned(in *tables.InstanceEntry, rpi wire.RPI) bool {
	return in.Storing && rpi.Has(wire.RPIForwardingError)
}

// checkRank marks a packet whose direction does not fit its sender's rank, and
// reports false if it was marked already (§11.2.2.2). A source has no rank to fit.
func checkRank(in *tables.InstanceEntry, rpi *wire.RPI) bool {
	fits := rpi.SenderRank >= in.DAGRank
	if rpi.Has(wire.RPIDown) {
		fits = rpi.SenderRank <= in.DAGRank
	}
	if fits || rpi.SenderRank == 0 {
		return true
	}
	first := !rpi.Has(wire.RPIRankError)
	rpi.Flags |= wire.RPIRankError
	return first
}

// checkDirection is checkRank for a packet's own RPI, if it has one.
func (f *Forwarder) checkDirection(p *packet) (tables.Reason, bool) {
	if option := p.rpi(); option != nil {
		rpi := option.RPI()
		if !checkRank(p.instance, &rpi) {
			f.notify(p, Event{Kind: EventRankError})
			return tables.ReasonRankError, false
		}
		option.Set(rpi)
	}
	return 0, true
}

// nextHop returns the way on for a packet in the mesh, or nil, and turns its
// direction down where a stored route takes it.
func (f *Forwarder) nextHop(in *tables.InstanceEntry, dst wire.Addr, rpi *wire.RPI) *tables.Way {
	if in.Storing && dst != in.Root {
		// Anycast turns down only at the root: a flow's larger packets go there by
		// tunnel, and must reach the same member as its small ones.
		if way := f.t.Route(in, dst); way != nil && (way.Kind != tables.WayAnycast || rpi.Has(wire.RPIDown) || f.t.Role == tables.RoleRoot) {
			rpi.Flags |= wire.RPIDown
			return way
		}
	}
	if rpi.Has(wire.RPIDown) {
		return f.t.Neighbor(dst)
	}
	return f.t.Up(in)
}

// transitWithoutRPI forwards for a RPL neighbour that sends no RPI. On the way up
// the packet gets one, in a tunnel (§11.2.2.1).
func (f *Forwarder) transitWithoutRPI(p *packet) tables.Reason {
	var rpi wire.RPI
	if p.cameFromParent() {
		rpi.Flags = wire.RPIDown
	}
	switch way := f.nextHop(p.instance, p.dst, &rpi); {
	case way == nil:
		return f.noRoute(p, wire.UnreachableAddress)
	case way.Kind == tables.WayUp:
		return f.encapsulate(p, way)
	default:
		return f.onward(p, way)
	}
}

// wayBack returns a way to the frame's sender.
func (p *packet) wayBack() tables.Way {
	return tables.Way{Addr: p.from.padded(), AddrLen: p.from.size, Port: p.ingress, Kind: tables.WayNeighbor}
}
