package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// An audience is a part of a group's members.
type audience uint8

const (
	everyone audience = iota
	children          // on a tree; they get a packet with the headers that it has
	others
)

func (a audience) has(way *tables.Way) bool {
	isChild := way.Kind == tables.WayDown && way.Hops == 0
	return a == everyone || isChild == (a == children)
}

// A replication is a packet that is being copied to a group's members.
type replication struct {
	original packet
	group    *tables.Group
	to       audience
	next     int         // slot
	sender   *tables.Way // the leaf that has the packet's source, or nil
}

// replicate copies a packet to an instance's members, now or by way of the backlog,
// and reports whether it has any. It leaves p as it is.
func (f *Forwarder) replicate(p *packet, in *tables.InstanceEntry, to audience) bool {
	group := f.group(in, p.dst)
	switch {
	case group == nil:
		return false
	case f.backlog == nil:
		r := f.newReplication(p, group, to)
		f.resume(&r, group.Len())
	case !f.backlog.push(p, in.Slot, to):
		f.countMany(p.ingress, tables.ReasonNotSent, uint64(group.Members()))
	}
	return true
}

func (f *Forwarder) newReplication(p *packet, group *tables.Group, to audience) replication {
	return replication{original: *p, group: group, to: to, sender: f.t.Neighbor(p.src)}
}

// resume makes the copies for up to n more slots, and returns how many that were.
func (f *Forwarder) resume(r *replication, n int) int {
	n = min(n, r.group.Len()-r.next)
	for end := r.next + n; r.next < end; r.next++ {
		if way := f.t.Member(r.group, r.next); way != nil && r.to.has(way) && !f.leadsToSender(r, way) {
			f.sendCopy(&r.original, way, r.to == children)
		}
	}
	return n
}

// leadsToSender reports whether a member is where the packet came from. Linux loops
// its own packets back by itself.
func (f *Forwarder) leadsToSender(r *replication, way *tables.Way) bool {
	switch way.Kind {
	case tables.WayHost:
		src := r.original.src
		external := f.t.Down(f.t.Default, src)
		return f.t.Owner(src) != nil || external != nil && external.Kind == tables.WayHost
	case tables.WayLeaf:
		return r.sender != nil && r.sender.Addr == way.Addr && r.sender.Port == way.Port
	}
	return r.to == children && r.original.cameBy(way)
}

// replica returns a copy of p, which lasts until the next call.
func (f *Forwarder) replica(p *packet) packet {
	c := *p
	c.Buffer = wire.Buffer{Mem: f.replicaMem[:], Start: Headroom, End: Headroom + copy(f.replicaMem[Headroom:], p.Bytes())}
	return c
}

// sendCopy sends and counts one copy of p.
func (f *Forwarder) sendCopy(p *packet, way *tables.Way, onTree bool) {
	c := f.replica(p)
	reason := f.routeCopy(&c, way, onTree)
	switch {
	case reason == tables.ReasonTooBig:
		p.reported = true
	case reason != tables.ReasonForwarded:
	case f.trySend(int(c.egress), c.Bytes()):
		reason = tables.ReasonCopied
		f.seeSent(&c, reason)
	default:
		reason = tables.ReasonNotSent
	}
	f.count(p.ingress, reason)
}

func (f *Forwarder) routeCopy(p *packet, way *tables.Way, onTree bool) tables.Reason {
	switch hopLimit, _ := p.nextHopLimit(); {
	case way.Kind == tables.WayHost:
		return f.deliver(p)
	case way.Kind == tables.WayGateway:
		return f.sendOut(p, way)
	case way.Kind == tables.WayLeaf:
		return f.hop(p, way)
	case onTree:
		if option := p.rpi(); option != nil {
			rpi := option.RPI()
			if rpi.SenderRank = p.instance.DAGRank; way.Kind == tables.WayDown {
				rpi.Flags |= wire.RPIDown
			}
			option.Set(rpi)
		}
		return f.hop(p, way)
	case hopLimit < way.Hops:
		// A tunnel that was cut short would end at a router that has its own copy.
		return tables.ReasonHopLimit
	case p.origin != fromSelf || p.isTunnel():
		return f.encapsulate(p, way)
	case way.Kind == tables.WayUp:
		return f.sendInline(p, way, wire.RPI{Instance: p.instance.ID}, nil)
	}
	return f.originateDown(p, way)
}
