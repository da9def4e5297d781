package tables

import (
	"net/netip"

	"rplfwd/internal/wire"
)

// The methods here read back what the engines see. Only the writer's goroutine
// may call them.

// Usage counts the entries.
func (t *Tables) Usage() Usage { return t.writer.usage }

// Instance returns an instance as it was set.
func (t *Tables) Instance(id uint8) (Instance, bool) {
	in := t.writer.draft.Instance(id)
	if in == nil {
		return Instance{}, false
	}
	return t.writer.instances[in.Slot], true
}

// Route returns the path of an instance's longest match for addr. That of a
// ToHost route has neither hops nor a link, and a group has none.
func (t *Tables) Route(instance uint8, addr netip.Addr) (Path, bool) {
	r := Reader{Snapshot: &t.writer.draft, shared: t.shared}
	in := r.Instance(instance)
	if in == nil {
		return Path{}, false
	}
	way := r.Route(in, wire.AddrFrom(addr))
	if way == nil || way.IsGroup() {
		return Path{}, false
	}
	p := Path{Instance: instance, Link: way.link()}
	for _, hop := range way.AppendHops(make([]wire.Addr, 0, way.Hops), in.Address) {
		p.Hops = append(p.Hops, hop.Netip())
	}
	return p, true
}

// Members returns the members of a group, in no particular order.
func (t *Tables) Members(instance uint8, target netip.Prefix) (members []Member) {
	if g := t.writer.group(instance, target); g != nil {
		for _, m := range g.members {
			members = append(members, m.Member)
		}
	}
	return members
}

// Neighbor returns a neighbour on a mesh link.
func (t *Tables) Neighbor(addr netip.Addr) (Neighbor, bool) {
	r, key := Reader{Snapshot: &t.writer.draft, shared: t.shared}, wire.AddrFrom(addr)
	if way := r.Neighbor(key); way != nil {
		return Neighbor{Link: way.link(), Leaf: way.Kind == WayLeaf, Instance: r.Instances[way.Slot].ID}, true
	}
	unreachable := r.IsUnreachable(key)
	return Neighbor{Unreachable: unreachable}, unreachable
}
