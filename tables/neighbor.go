package tables

import (
	"fmt"
	"net/netip"

	"rplfwd/internal/wire"
)

// A Neighbor is what is known of an address on a mesh link.
type Neighbor struct {
	Link Link

	// Leaf marks a RPL-unaware leaf. Its link address may then send only from
	// its Leaf addresses, and into Instance.
	Leaf     bool
	Instance uint8

	// Unreachable stands in for all the rest: the address was sought in vain.
	Unreachable bool
}

// SetNeighbor adds or changes a neighbour. Packets for link-local addresses are
// not routed, so those have no entries.
func (w *Writer) SetNeighbor(addr netip.Addr, n Neighbor) error {
	key := wire.AddrFrom(addr)
	if !key.IsRoutable() {
		return fmt.Errorf("tables: %v cannot be routed to", addr)
	}
	old, wasUnreachable := w.way(w.get(key, spaceNeighbor)), w.get(key, spaceUnreachable) != 0
	if old == nil && !wasUnreachable && w.usage.Neighbors == w.limits.Neighbors {
		return ErrFull
	}
	if n.Unreachable {
		if err := w.put(key, spaceUnreachable, 1); err != nil {
			return err
		}
		w.deleteReachable(key)
	} else {
		if err := w.setReachable(key, n, old); err != nil {
			return err
		}
		w.remove(key, spaceUnreachable)
	}
	if old == nil && !wasUnreachable {
		w.usage.Neighbors++
	}
	return nil
}

func (w *Writer) setReachable(key wire.Addr, n Neighbor, old *Way) error {
	if err := n.Link.check(); err != nil {
		return err
	}
	if !n.Link.Addr.IsValid() {
		return fmt.Errorf("tables: neighbour %v has no link address", key)
	}
	way := n.Link.way(WayNeighbor, w.draft.Default)
	if in := w.draft.Instance(n.Instance); in != nil {
		way.Slot = in.Slot
	}
	if n.Leaf {
		way.Kind = WayLeaf
	}
	if err := w.storeKeyed(key, spaceNeighbor, way); err != nil {
		return err
	}
	if old != nil {
		w.moveSender(old.link(), old.sender(), n.Link, way.sender())
	} else {
		w.moveSender(Link{}, SenderUnknown, n.Link, way.sender())
		w.countForeign(key, hostBits, +1)
	}
	return nil
}

// DeleteNeighbor removes a neighbour.
func (w *Writer) DeleteNeighbor(addr netip.Addr) {
	if key := wire.AddrFrom(addr); w.deleteReachable(key) || w.remove(key, spaceUnreachable) != 0 {
		w.usage.Neighbors--
	}
}

func (w *Writer) deleteReachable(key wire.Addr) bool {
	id := w.remove(key, spaceNeighbor)
	if id == 0 {
		return false
	}
	old := w.way(id)
	w.moveSender(old.link(), old.sender(), Link{}, SenderUnknown)
	w.countForeign(key, hostBits, -1)
	w.retireID(id)
	return true
}

func (w *Way) sender() Sender {
	if w.Kind == WayLeaf {
		return SenderLeaf
	}
	return SenderRouter
}

// senderUses counts the entries that have one link address, by Sender.
type senderUses [SenderLeaf + 1]int32

// moveSender moves one use from a link address to another. Either may be none.
func (w *Writer) moveSender(from Link, was Sender, to Link, is Sender) {
	if from != to || was != is {
		w.countSender(to, is, +1)
		w.countSender(from, was, -1)
	}
}

func (w *Writer) countSender(l Link, s Sender, delta int32) {
	if !l.Addr.IsValid() {
		return
	}
	key := senderKey(uint8(l.Port), l.Addr.Padded())
	uses := w.senders[key]
	uses[s] += delta
	w.senders[key] = uses
	// The table is sized for every sender. Should one find no slot all the same,
	// it is unknown, and so trusted least.
	switch {
	case uses[SenderLeaf] > 0:
		_ = w.put(key, spaceSender, uint32(SenderLeaf))
	case uses[SenderRouter] > 0:
		_ = w.put(key, spaceSender, uint32(SenderRouter))
	default:
		delete(w.senders, key)
		w.remove(key, spaceSender)
	}
	if s == SenderLeaf {
		if w.leaves += delta; w.draft.HasLeaves != (w.leaves > 0) {
			w.publish()
		}
	}
}
