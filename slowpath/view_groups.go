package slowpath

import (
	"rplfwd/tables"
)

var multicastModeNames = map[tables.MulticastMode]string{
	tables.MulticastOff: "off", tables.MulticastIngress: "ingress", tables.MulticastTree: "tree",
}

// Groups returns about limit members, and where to go on. A host's own subscriptions,
// which are few, are all on the first page.
func (e *Engine) Groups(from Cursor, limit int) (page []Member, next Cursor) {
	const originTable, bindingTable, registryTable = 0, 1, 2
	if from == 0 {
		page = e.ownSubscriptions()
	}
	full := func(m Member) bool {
		page = append(page, m)
		return len(page) >= limit
	}
	if after, ok := from.start(originTable); ok {
		for id := range e.origins.After(after) {
			if o := e.origins.Key(id); o.kind != fromSubscriber && full(o.describe()) {
				return page, cursorAt(originTable, id)
			}
		}
	}
	if after, ok := from.start(bindingTable); ok {
		for id := range e.bindings.After(after) {
			if b := *e.bindings.Value(id); b.isSubscription() && full(memberFor(b.describe(), fromSubscriber.String(), b.from)) {
				return page, cursorAt(bindingTable, id)
			}
		}
	}
	if after, ok := from.start(registryTable); ok && e.registry != nil {
		for id, entry := range e.subscribers.After(after) {
			if full(memberFor(describeEntry(&entry), "registry", peer{addr: entry.Reporter})) {
				return page, cursorAt(registryTable, id)
			}
		}
	}
	return page, 0
}

func (o *origin) describe() Member {
	d := o.g.d
	return Member{
		Target: o.g.target, Anycast: !o.g.target.Addr().IsMulticast(),
		Kind: o.kind.String(), Instance: d.cfg.ID, Address: pick(o.kind == fromSelf, d.address, o.via.Addr),
		Link: pick(o.kind == fromChild, o.via.Link, o.member.Link), ROVR: o.rovr.String(), TID: o.sequence,
		Lifetime: o.left(d.e.clock.Now()), State: registered.String(), Routed: true,
	}
}

func memberFor(r Registration, kind string, who peer) Member {
	return Member{
		Target: hostPrefix(r.Address), Anycast: !r.Address.IsMulticast(), Kind: kind, Instance: r.Instance, Address: who.addr, Link: who.link,
		ROVR: r.ROVR, TID: r.TID, Lifetime: r.Lifetime, State: r.State, Routed: r.Routed, Validated: r.Validated,
	}
}

func (e *Engine) ownSubscriptions() (all []Member) {
	for _, r := range e.ownRegistrations(true) {
		all = append(all, memberFor(r, r.Kind, peer{r.Router, r.Link}))
	}
	return all
}
