package tables

import (
	"fmt"
	"net/netip"

	"rplfwd/internal/wire"
)

// A Route leads to an address or a prefix in the mesh.
type Route struct {
	Path PathID

	// ToHost stands in for a Path: the prefix is an external one that this
	// node's Linux serves.
	ToHost bool
}

const hostBits = 128

// routeKey returns a prefix's key, and its space: hosts, or else prefixes.
func routeKey(prefix netip.Prefix, hosts, prefixes uint32) (wire.Addr, uint32) {
	addr := wire.AddrFrom(prefix.Addr())
	if prefix.Bits() == hostBits {
		return addr, hosts
	}
	return prefixKey(addr, uint8(prefix.Bits())), prefixes
}

func isIPv6(prefix netip.Prefix) bool { return prefix.IsValid() && prefix.Addr().Is6() }

// SetRoute adds or changes a route.
func (w *Writer) SetRoute(instance uint8, prefix netip.Prefix, r Route) error {
	in := w.draft.Instance(instance)
	switch {
	case in == nil:
		return errNoInstance
	case !isIPv6(prefix):
		return fmt.Errorf("tables: %v is no IPv6 prefix", prefix)
	case !r.ToHost && w.path(r.Path) == nil:
		return errNoPath
	}
	id := uint32(r.Path)
	if r.ToHost {
		id = idHost + uint32(in.Slot)
	}
	t := targetOf(in, prefix)
	old := w.routeTo(t)
	if old == 0 && w.usage.Routes == w.limits.Routes {
		return ErrFull
	}
	if g := w.groups.byTarget[t]; g != nil {
		g.hidden = id
	} else if err := w.put(t.key, t.space, id); err != nil {
		return err
	} else if old == 0 {
		w.countTarget(prefix, +1)
	}
	w.holdPath(id, +1)
	w.holdPath(old, -1)
	if old == 0 {
		w.usage.Routes++
	}
	return nil
}

// DeleteRoute removes a route.
func (w *Writer) DeleteRoute(instance uint8, prefix netip.Prefix) {
	in := w.draft.Instance(instance)
	if in == nil || !isIPv6(prefix) {
		return
	}
	t := targetOf(in, prefix)
	id := w.routeTo(t)
	if id == 0 {
		return
	}
	if g := w.groups.byTarget[t]; g != nil {
		g.hidden = 0
	} else {
		w.remove(t.key, t.space)
		w.countTarget(prefix, -1)
	}
	w.holdPath(id, -1)
	w.usage.Routes--
}

// A target is the place in the hash table of an address or prefix in one instance.
type target struct {
	key   wire.Addr
	space uint32
}

func targetOf(in *InstanceEntry, prefix netip.Prefix) target {
	key, space := routeKey(prefix, spaceHost+uint32(in.Slot), spacePrefix+uint32(in.Slot))
	return target{key, space}
}

// routeTo returns the identifier of a target's route, even if a group hides it, or 0.
func (w *Writer) routeTo(t target) uint32 {
	if g := w.groups.byTarget[t]; g != nil {
		return g.hidden
	}
	return w.get(t.key, t.space)
}

// countTarget counts a key that has entered or left the hash table.
func (w *Writer) countTarget(prefix netip.Prefix, delta int) {
	if prefix.Bits() < hostBits && w.meshLengths.add(prefix.Bits(), delta, &w.draft.MeshLengths) {
		w.publish()
	}
	w.countForeign(wire.AddrFrom(prefix.Addr()), prefix.Bits(), delta)
}

// isForeign reports whether a destination reaches outside every instance's prefix.
func (w *Writer) isForeign(addr wire.Addr, bits int) bool {
	in := w.draft.Covering(addr.And(wire.Mask(bits)))
	return !addr.IsMulticast() && (in == nil || bits < int(in.Bits))
}

func (w *Writer) countForeign(addr wire.Addr, bits, delta int) {
	if !w.isForeign(addr, bits) {
		return
	}
	if w.foreign += delta; w.draft.HasForeign != (w.foreign > 0) {
		w.publish()
	}
}

// recountForeign walks the whole table. Only a change of prefix calls for that.
func (w *Writer) recountForeign() {
	w.foreign = 0
	if w.usage.Routes+w.usage.Neighbors+w.usage.Groups == 0 {
		return
	}
	for i := range w.buckets {
		for slot := range bucketSlots {
			addr, bits := w.buckets[i].Keys[slot], hostBits
			switch space := w.buckets[i].Values[slot] >> spaceShift; {
			case space >= spacePrefix && space < spacePrefix+MaxInstances:
				addr, bits = keyPrefix(addr)
			case space < spaceHost || space > spaceNeighbor:
				continue
			}
			if w.isForeign(addr, bits) {
				w.foreign++
			}
		}
	}
}
