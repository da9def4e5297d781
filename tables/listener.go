package tables

import "rplfwd/internal/wire"

// A listener is a link's way in one instance, which all its groups share.
type listener struct {
	id     uint32
	groups int
}

type listenerKey struct {
	link Link
	slot uint8
}

// subscriberKey returns the key that lets a link send from a group's address, if that
// is an anycast address.
func (w *Writer) subscriberKey(g *groupState, l Link) (wire.Addr, bool) {
	return w.mixLink(g.key, uint8(l.Port), l.Addr.Padded()), g.way.Kind == WayAnycast && g.space < spaceNeighbor
}

func (w *Writer) holdListener(g *groupState, link Link) (id uint32, err error) {
	if err := link.check(); err != nil {
		return 0, err
	}
	state, key := &w.groups, listenerKey{link, g.way.Slot}
	sourceKey, isSource := w.subscriberKey(g, link)
	l := state.listeners[key]
	if l == nil && len(state.listeners) == w.limits.Neighbors || isSource && state.subscribers == w.limits.Neighbors {
		return 0, ErrFull
	}
	if l == nil {
		if id, err = w.storeNew(link.way(WayLeaf, key.slot), nil); err != nil {
			return 0, err
		}
		l = &listener{id: id}
	}
	if isSource {
		if err := w.put(sourceKey, spaceSubscriber+uint32(key.slot), l.id); err != nil {
			if l.groups == 0 {
				w.retireID(l.id)
			}
			return 0, err
		}
		state.subscribers++
		w.countSender(link, SenderLeaf, +1)
	}
	l.groups++
	state.listeners[key] = l
	return l.id, nil
}

func (w *Writer) releaseListener(g *groupState, link Link) {
	state, key := &w.groups, listenerKey{link, g.way.Slot}
	if sourceKey, isSource := w.subscriberKey(g, link); isSource {
		w.remove(sourceKey, spaceSubscriber+uint32(key.slot))
		state.subscribers--
		w.countSender(link, SenderLeaf, -1)
	}
	l := state.listeners[key]
	if l.groups--; l.groups == 0 {
		delete(state.listeners, key)
		w.retireID(l.id)
	}
}
