package fastpath

import (
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

const (
	// backlogLen bounds the packets that wait for their copies to be made.
	backlogLen = 256

	// copiesPerTurn bounds the copies between two batches of received frames, so that
	// a large group starves no unicast and overruns no ring.
	copiesPerTurn = 2 * batchSize
)

// A backlog makes a Worker's copies, in the order of their packets. It has a Forwarder
// of its own, whose batch of lookups lasts for all the copies of a packet.
type backlog struct {
	forwarder *Forwarder
	current   replication // of the first packet, if it has a group

	first, n int
	packets  [backlogLen]waiting
}

type waiting struct {
	packet
	ownSlot, groupSlot uint8 // of the instances
	to                 audience
	mem                [MaxFrameLen]byte
}

func (b *backlog) push(p *packet, slot uint8, to audience) bool {
	if b.n == backlogLen {
		return false
	}
	w := &b.packets[(b.first+b.n)%backlogLen]
	b.n++
	w.packet, w.ownSlot, w.groupSlot, w.to = *p, p.instance.Slot, slot, to
	w.Buffer = wire.Buffer{Mem: w.mem[:], End: copy(w.mem[:], p.Bytes())}
	return true
}

// work makes a turn's copies, and reports whether it had any to make.
func (b *backlog) work() bool {
	if b.n == 0 {
		return false
	}
	for left := copiesPerTurn; left > 0 && b.n > 0; left-- {
		r := &b.current
		if r.group == nil {
			b.begin()
		}
		if r.group != nil {
			left -= b.forwarder.resume(r, left)
		}
		if r.group == nil || r.next == r.group.Len() {
			b.end()
		}
	}
	b.forwarder.flushCount()
	return true
}

// begin looks the first packet's group up, which may have gone while it waited.
func (b *backlog) begin() {
	f, w := b.forwarder, &b.packets[b.first]
	f.beginBatch()
	w.instance = &f.t.Instances[w.ownSlot]
	if group := f.group(&f.t.Instances[w.groupSlot], w.dst); group != nil && w.instance.Valid {
		b.current = f.newReplication(&w.packet, group, w.to)
	} else {
		f.count(w.ingress, tables.ReasonNoListener)
	}
}

func (b *backlog) end() {
	b.forwarder.end()
	b.current.group = nil
	b.first, b.n = (b.first+1)%backlogLen, b.n-1
}

// abandon lets go of the tables.
func (b *backlog) abandon() {
	if b.current.group != nil {
		b.end()
	}
}
