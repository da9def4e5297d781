package slowpath

import (
	"slices"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/objective"
	"rplfwd/slowpath/internal/registry"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/slowpath/internal/slab"
)

// Status sums the Engine up.
func (e *Engine) Status() Status {
	s := Status{
		Role: e.cfg.Role, Ready: !e.stopped, Routes: e.routeCount(), Registrations: e.bindings.Len() - e.subscriptions,
		Neighbors: e.neighbors.Len(), Groups: e.groupCount(), Members: e.origins.Len(), Subscriptions: e.subscriptions,
	}
	for _, d := range slices.Backward(e.dodags) {
		if s.Ready = s.Ready && d.joined() && d.reachable; d.member {
			s.Registrar = d.authority.abro.Address
		}
	}
	if e.cfg.Role == RoleHost {
		s.Ready = slices.ContainsFunc(e.own, func(a *ownAddress) bool { return a.up })
	}
	if e.registry != nil {
		s.Registry = e.registry.Len()
	}
	return s
}

// DODAGs describes each instance.
func (e *Engine) DODAGs() (all []DODAG) {
	for _, d := range e.dodags {
		g := DODAG{Instance: d.cfg.ID, Joined: d.joined()}
		if d.member {
			g.Reachable, g.ID, g.Address, g.Prefix = d.reachable, d.id, d.address, d.prefix()
			g.Version, g.Rank, g.MOP, g.DTSN, g.Objective = d.version, uint16(d.rank), uint8(d.mop), d.dtsn, Objective(d.config.OCP)
			g.Compression, g.Proxy, g.RPIType = d.compresses(), d.proxies(), d.rpiType()
			g.Multicast = multicastModeNames[d.multicastMode()]
		}
		if d.parent != nil {
			g.Parent, g.ParentLink = d.parentAddress, d.parent.link
		}
		for _, c := range d.candidates {
			g.Candidates = append(g.Candidates, Candidate{
				Link: c.link, LinkLocal: c.addr, Address: c.address(), Rank: uint16(c.rank),
				ETX: float64(c.etx) / float64(objective.Perfect), Preferred: c == d.parent,
			})
		}
		all = append(all, g)
	}
	return all
}

// Neighbors describes the nodes on the links.
func (e *Engine) Neighbors() (all []Neighbor) {
	for _, d := range e.dodags {
		for _, c := range d.candidates {
			all = append(all, Neighbor{c.addr, c.link, pick(c == d.parent, "parent", "candidate"), pick(c.unreachable, "unreachable", c.state())})
		}
		if d.member {
			for child := range d.rib.Children() {
				all = append(all, Neighbor{child.Addr, child.Link, "child", d.children[child].state()})
			}
		}
	}
	for _, r := range e.routers {
		if e.cfg.Role == RoleHost {
			all = append(all, Neighbor{r.addr, r.link, "router", r.state()})
		}
	}
	isBound := func(b *binding) bool {
		return b != nil && b.dodag != nil && b.state == registered && !b.isSubscription()
	}
	for id := range e.bindings.After(0) {
		if b := *e.bindings.Value(id); isBound(b) {
			all = append(all, Neighbor{b.addr, b.from.link, pick(b.isLeaf(), "leaf", "node"), "reachable"})
		}
	}
	for id := range e.neighbors.After(0) {
		if addr, n := e.neighbors.Key(id), *e.neighbors.Value(id); !isBound(e.binding(bindingKey{addr: addr})) {
			all = append(all, Neighbor{addr, n.link, "node", pick(n.tries > 0, "resolving", pick(n.link.Addr.IsValid(), "reachable", "unreachable"))})
		}
	}
	return all
}

// A Cursor is the number of a table, and the last id that was seen in it.
func cursorAt(table int, id slab.ID) Cursor { return Cursor(table)<<32 | Cursor(id) }

// start returns the id after which a walk goes on in a table, if it does.
func (c Cursor) start(table int) (slab.ID, bool) {
	at := int(c >> 32)
	return pick(at == table, slab.ID(c), 0), at <= table
}

// Routes returns up to limit routes, and where to go on.
func (e *Engine) Routes(from Cursor, limit int) (page []Route, next Cursor) {
	for table, d := range e.dodags {
		after, ok := from.start(table)
		if !ok || !d.member {
			continue
		}
		for id, r := range d.rib.After(after) {
			route := Route{
				Instance: d.cfg.ID, Target: r.Target, Via: r.Via.Addr, External: r.Kind == rib.External, Sequence: r.Sequence,
				Lifetime: r.Lifetime, Reachable: r.Reachable, Hops: pick(d.mop.Storing(), 0, r.Depth),
			}
			for _, via := range d.rib.Alternates(r.Target) {
				route.Alternates = append(route.Alternates, via.Addr)
			}
			if page = append(page, route); len(page) >= limit {
				return page, cursorAt(table, id)
			}
		}
	}
	return page, 0
}

// Registrations returns about limit registrations, and where to go on. The node's
// own, which are few, are all on the first page.
func (e *Engine) Registrations(from Cursor, limit int) (page []Registration, next Cursor) {
	const bindingTable, registryTable = 0, 1
	if from == 0 {
		page = e.ownRegistrations(false)
	}
	if after, ok := from.start(bindingTable); ok {
		for id := range e.bindings.After(after) {
			b := *e.bindings.Value(id)
			if b.isSubscription() {
				continue
			}
			if page = append(page, b.describe()); len(page) >= limit {
				return page, cursorAt(bindingTable, id)
			}
		}
	}
	if after, ok := from.start(registryTable); ok && e.registry != nil {
		for id, entry := range e.registry.After(after) {
			if page = append(page, describeEntry(&entry)); len(page) >= limit {
				return page, cursorAt(registryTable, id)
			}
		}
	}
	return page, 0
}

func describeEntry(entry *registry.Entry) Registration {
	return Registration{
		Kind: "registry", Address: entry.Address, ROVR: entry.ROVR.String(), TID: entry.TID, Lifetime: entry.Lifetime,
		State: pick(entry.Released, "released", "registered"), Validated: entry.Validated, Router: entry.Reporter,
	}
}

func (b *binding) describe() Registration {
	r := Registration{
		Kind: "binding", Address: b.addr, ROVR: b.earo.ROVR.String(), TID: b.earo.TID, State: b.state.String(),
		Lifetime: b.remaining(), Routed: b.routed, Validated: b.validated, Link: b.from.link,
	}
	if b.dodag != nil {
		r.Instance = b.dodag.cfg.ID
	}
	return r
}

func (e *Engine) ownRegistrations(subscriptions bool) (all []Registration) {
	for _, a := range e.own {
		if a.isSubscription() != subscriptions {
			continue
		}
		row := Registration{Kind: "own", Address: a.addr, ROVR: a.rovr.String(), TID: a.tid, State: "waiting"}
		if len(a.leases) == 0 && !e.isSource(a) {
			all = append(all, row)
		}
		for _, l := range a.leases {
			row.Link, row.Router, row.Lifetime, row.Routed = l.router.link, l.router.addr, l.expiry.Left(), l.routed
			row.Validated = l.held && a.identity != nil
			switch {
			case l.held:
				row.State = "registered"
			case a.refusal != nd.StatusSuccess:
				row.State = "refused: " + a.refusal.String()
			default:
				row.State = pick(l.retransmission.Pending(), "tentative", "waiting")
			}
			all = append(all, row)
		}
	}
	return all
}
