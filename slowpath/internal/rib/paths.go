package rib

import (
	"iter"
	"net/netip"
	"slices"

	"rplfwd/slowpath/internal/slab"
	"rplfwd/tables"
)

// A graph is the hops that routes name, and their paths in the tables.
type graph struct {
	w        *tables.Writer
	instance uint8
	self     netip.Addr
	storing  bool
	hops     slab.Table[Via, hop]
	scratch  [tables.MaxHops]netip.Addr
}

// A hop is a RPL node or a child. It lasts while a transit names it, or its own
// address has a route of Kind Node.
type hop struct {
	Via
	id    slab.ID
	refs  int
	holds int           // of those, by Hold
	path  tables.PathID // none for this node itself
	first tables.Link   // where the path leaves; zero while it is broken
	depth int           // of a whole source route

	// The DODAG, at a non-storing root. DAOs may make it cyclic.
	parent, firstChild, nextSibling, prevSibling *hop
}

func (g *graph) hop(id slab.ID) *hop { return g.hops.Value(id) }

func (g *graph) isSelf(h *hop) bool { return h.Addr == g.self }

// node returns the hop with a global address, or nil.
func (g *graph) node(addr netip.Addr) *hop {
	if id := g.hops.Find(Via{Addr: addr}); id != 0 {
		return g.hop(id)
	}
	return nil
}

// acquire takes a reference to a hop, which it makes if need be.
func (r *RIB) acquire(via Via) (*hop, error) {
	if id := r.hops.Find(via); id != 0 {
		r.hop(id).refs++
		return r.hop(id), nil
	}
	fresh := hop{Via: via, refs: 1, first: via.Link}
	if !r.isSelf(&fresh) {
		var err error
		if fresh.path, err = r.w.NewPath(tables.Path{Instance: r.instance, Link: via.Link}); err != nil {
			return nil, err
		}
	}
	id := r.hops.Insert(via, fresh)
	h := r.hop(id)
	h.id = id
	if via.IsChild() {
		r.owner.ChildChanged(via, true)
	} else {
		r.followRoute(netip.PrefixFrom(via.Addr, via.Addr.BitLen()))
	}
	return h, nil
}

func (r *RIB) release(h *hop) {
	if h.refs--; h.refs > 0 {
		return
	}
	if !r.isSelf(h) {
		r.w.DeletePath(h.path)
	}
	if h.IsChild() {
		r.owner.ChildChanged(h.Via, false)
	}
	r.hops.Delete(h.id)
}

// Hold returns the path to a member of a group, which lasts until Release. It is not
// for this node itself.
func (r *RIB) Hold(via Via) (tables.PathID, error) {
	h, err := r.acquire(via)
	if err != nil {
		return 0, err
	}
	h.holds++
	return h.path, nil
}

// Release undoes Hold.
func (r *RIB) Release(via Via) {
	h := r.hop(r.hops.Find(via))
	h.holds--
	r.release(h)
}

// Carries reports whether any route names via.
func (r *RIB) Carries(via Via) bool {
	id := r.hops.Find(via)
	return id != 0 && r.hop(id).refs > r.hop(id).holds
}

// switchTo points the tables' route for target at a new transit, in place of
// old's. After an error, nothing has changed.
func (r *RIB) switchTo(target netip.Prefix, old route, via *hop, kind Kind) (err error) {
	last := via
	if kind == Node {
		if last, err = r.acquire(Via{Addr: target.Addr()}); err != nil {
			return err
		}
	}
	if r.isSelf(last) {
		// A leaf of the root's own is found among the neighbours.
		r.w.DeleteRoute(r.instance, target)
	} else if err = r.w.SetRoute(r.instance, target, tables.Route{Path: last.path}); err != nil {
		if kind == Node {
			r.release(last)
		}
		return err
	}
	if kind == Node {
		r.setParent(last, via)
	}
	if r.unlinkNode(target, old, kind); old.via != 0 {
		r.owner.TransitChanged(target)
	}
	return nil
}

// unlinkNode undoes what a transit of Kind Node did, when one of kind next, or
// none, replaces it.
func (r *RIB) unlinkNode(target netip.Prefix, old route, next Kind) {
	if old.kind != Node {
		return
	}
	h := r.node(target.Addr())
	if next != Node {
		r.setParent(h, nil)
	}
	r.release(h)
}

func (r *RIB) setParent(h, parent *hop) {
	if h.prevSibling != nil {
		h.prevSibling.nextSibling = h.nextSibling
	} else if h.parent != nil {
		h.parent.firstChild = h.nextSibling
	}
	if h.nextSibling != nil {
		h.nextSibling.prevSibling = h.prevSibling
	}
	h.parent, h.prevSibling, h.nextSibling = parent, nil, nil
	if parent != nil {
		if h.nextSibling, parent.firstChild = parent.firstChild, h; h.nextSibling != nil {
			h.nextSibling.prevSibling = h
		}
	}
	r.rebuild(h)
}

// NeighborChanged rebuilds the paths that begin with addr.
func (r *RIB) NeighborChanged(addr netip.Addr) {
	if h := r.node(addr); h != nil && h.parent != nil && r.isSelf(h.parent) {
		if link, _ := r.owner.FirstHop(addr); link != h.first {
			r.rebuild(h)
		}
	}
}

// rebuild makes the source routes of h and of all the nodes below it.
func (r *RIB) rebuild(h *hop) {
	var first tables.Link
	hops, ok := r.trace(h, r.scratch[:0])
	if ok {
		first, _ = r.owner.FirstHop(hops[0])
	}
	r.setPaths(h, hops, first)
}

// trace appends the hops from the root's neighbour down to h. It fails at an
// unknown parent, and past MaxHops, which is also where a loop ends.
func (g *graph) trace(h *hop, hops []netip.Addr) ([]netip.Addr, bool) {
	for ; h != nil && !g.isSelf(h) && len(hops) < tables.MaxHops; h = h.parent {
		hops = append(hops, h.Addr)
	}
	slices.Reverse(hops)
	return hops, h != nil && g.isSelf(h)
}

// setPaths descends from h, whose path is broken if first is zero. It stops where
// a path was broken already, and so goes round a loop at most once.
func (r *RIB) setPaths(h *hop, hops []netip.Addr, first tables.Link) {
	if !first.Addr.IsValid() && !h.first.Addr.IsValid() {
		return
	}
	r.setPath(h, hops, first)
	for child := h.firstChild; child != nil; child = child.nextSibling {
		if h.depth == 0 || h.depth == tables.MaxHops {
			r.setPaths(child, nil, tables.Link{})
		} else {
			r.setPaths(child, append(hops, child.Addr), first)
		}
	}
}

func (r *RIB) setPath(h *hop, hops []netip.Addr, first tables.Link) {
	old := h.first
	if r.storePath(h, hops, first); old.Addr.IsValid() != h.first.Addr.IsValid() || old.Port != h.first.Port {
		r.owner.PathChanged(h.Via)
	}
}

func (g *graph) storePath(h *hop, hops []netip.Addr, first tables.Link) {
	if first.Addr.IsValid() && g.w.SetPath(h.path, tables.Path{Instance: g.instance, Hops: hops, Link: first}) == nil {
		h.first, h.depth = first, len(hops)
		return
	}
	h.first, h.depth = tables.Link{}, 0
	// A broken path has no header to find room for, so this cannot fail.
	_ = g.w.SetPath(h.path, tables.Path{Instance: g.instance})
}

// followRoute keeps a storing root's tunnel to a router that serves external
// targets on the link of the route to that router (RFC 9008 §4.1.1).
func (r *RIB) followRoute(target netip.Prefix) {
	if !r.storing || !target.IsSingleIP() {
		return
	}
	h := r.node(target.Addr())
	if h == nil || r.isSelf(h) {
		return
	}
	var first tables.Link
	if id := r.routes.Find(keyOf(target)); id != 0 {
		first = r.hop(r.routes.Value(id).via).Link
	}
	if first != h.first {
		r.setPath(h, []netip.Addr{h.Addr}, first)
	}
}

// PathThrough returns the source route to a node by the parent that it names,
// whether or not the node has a route. from is the link that it was heard on.
func (r *RIB) PathThrough(parent, node netip.Addr, from tables.Link) (tables.Path, bool) {
	if parent == r.self {
		return tables.Path{Instance: r.instance, Hops: []netip.Addr{node}, Link: from}, true
	}
	h := r.node(parent)
	hops, ok := r.trace(h, []netip.Addr{node})
	if !ok || !h.first.Addr.IsValid() || slices.Index(hops, node) != len(hops)-1 {
		return tables.Path{}, false
	}
	return tables.Path{Instance: r.instance, Hops: hops, Link: h.first}, true
}

// Children yields the senders of the storing routes, and the children that are held.
func (r *RIB) Children() iter.Seq[Via] {
	return func(yield func(Via) bool) {
		for id := range r.hops.After(0) {
			if via := r.hops.Key(id); via.IsChild() && !yield(via) {
				return
			}
		}
	}
}
