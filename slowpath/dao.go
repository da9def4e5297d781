package slowpath

import (
	"net/netip"
	"slices"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/rib"
)

// receiveDAO follows RFC 6550 §9.7 and §9.8. The DAO-ACK waits for the registrar's
// word on every target that has the X flag.
func (e *Engine) receiveDAO(m *envelope, dao *rpl.DAO) verdict {
	d, storing := e.memberOf(dao.Instance, dao.DODAGID), m.isLocal()
	switch {
	case d == nil:
		return otherInstance
	case !d.isRouter() || storing && !d.mop.Storing() && !d.hasTree() || !storing && !d.isRoot():
		return notForRole
	case !d.joined():
		return notJoined
	case m.dst.IsMulticast() || d.parent != nil && m.link == d.parent.link:
		return unexpected
	case len(dao.Groups) == 0 || !storing && (!isRoutable(m.src) || !namesParents(dao)):
		return malformed
	}

	d.prefetch(m, dao)
	r := &reply{d: d, to: m.sender(), dao: dao, storing: storing, awaited: 1}
	for _, g := range dao.Groups {
		if len(g.Transits) == 0 { // as some stacks send it
			g.Transits = []rpl.Transit{{PathLifetime: d.config.DefaultLifetime}}
		}
		for i, transit := range g.Transits {
			if !storing && !transit.External && d.isAlias(transit.Parent) {
				g.Transits[i].Parent = d.address
			}
		}
		for _, target := range pick(storing, g.Targets, withSender(g, m.src)) {
			if target.Raw != "" {
				d.logf(Warning, "the target %v from %v has a ROVR of unknown size", target.Prefix, m.src) // RFC 9010 §11
			}
			// The transit that is learned last is used, and the first is preferred.
			for _, transit := range slices.Backward(g.Transits) {
				r.awaited++
				switch {
				case d.isGroup(m, &target, &transit):
					d.acceptGroup(m, target, transit, r.outcomeOf(target, transit))
				case storing:
					r.add(d.acceptFromChild(m.sender(), target, transit))
				default:
					r.noteParent(target, transit)
					d.acceptAtRoot(m.sender(), target, transit, r.outcomeOf(target, transit))
				}
			}
		}
	}
	r.add(rpl.StatusAccepted)
	return taken
}

func namesParents(dao *rpl.DAO) bool {
	return !slices.ContainsFunc(dao.Groups, func(g rpl.Group) bool {
		return len(g.Transits) == 0 || slices.ContainsFunc(g.Transits, func(t rpl.Transit) bool { return !isRoutable(t.Parent) })
	})
}

// isAlias reports whether addr is the prefix with the interface identifier of one of
// this node's mesh ports. Contiki-NG names its parent so, whatever the DIO says.
func (d *dodag) isAlias(addr netip.Addr) bool {
	return slices.ContainsFunc(d.e.ports, func(p *port) bool { return !p.Uplink && addr == wire.WithIID(d.prefix(), p.Addr) })
}

// withSender returns the targets of a non-storing group. A prefix that holds the
// sender's address also stands for that address (RFC 6550 §9.4, RFC 9010 §6.1),
// which is where the prefix's tunnel ends.
func withSender(g rpl.Group, sender netip.Addr) []rpl.Target {
	if first := g.Transits[0]; first.External || first.Parent == sender || first.PathLifetime == rpl.NoPath {
		return g.Targets
	}
	for _, t := range g.Targets {
		if !t.Prefix.IsSingleIP() && t.Prefix.Contains(sender) {
			return slices.Insert(slices.Clone(g.Targets), 0, rpl.Target{Prefix: hostPrefix(sender), ROVR: t.ROVR})
		}
	}
	return g.Targets
}

// A reply gathers the outcomes of a DAO's targets into one DAO-ACK.
type reply struct {
	d       *dodag
	to      peer
	dao     *rpl.DAO
	storing bool
	parent  netip.Addr // that the sender names as its own
	status  rpl.Status
	awaited int
}

func (r *reply) noteParent(target rpl.Target, transit rpl.Transit) {
	if !transit.External && target.Prefix == hostPrefix(r.to.addr) {
		r.parent = transit.Parent
	}
}

// outcomeOf returns where a target's outcome goes. Where no DAO-ACK is wanted, the
// registrar's refusal comes by DCO (RFC 9010 §9.2.3).
func (r *reply) outcomeOf(target rpl.Target, transit rpl.Transit) func(rpl.Status) {
	if r.dao.WantAck || r.storing || !target.Proxy {
		return r.add
	}
	return func(status rpl.Status) {
		if target.Proxy = false; status.Rejected() && ndStatus(status) != nd.StatusSuccess {
			r.d.clean(rib.Via{Addr: r.to.addr}, target, transit.PathSequence, status)
		}
	}
}

// add takes one outcome. The first rejection stands for the whole DAO.
func (r *reply) add(status rpl.Status) {
	if !r.status.Rejected() && status != rpl.StatusAccepted {
		r.status = status
	}
	if r.awaited--; r.awaited > 0 || !r.dao.WantAck {
		return
	}
	d, ack := r.d, &rpl.DAOAck{Instance: r.dao.Instance, Sequence: r.dao.Sequence, Status: r.status, DODAGID: r.dao.DODAGID}
	if r.storing {
		d.e.sendTo(r.to, ack)
		return
	}
	// A node whose own route was rejected or withdrawn can still be answered, by
	// the parent that it named.
	if r.parent.IsValid() && !d.mop.Storing() {
		if path, ok := d.rib.PathThrough(r.parent, r.to.addr, r.to.link); ok {
			d.e.send(Packet{Way: Along, Path: path}, d.address, r.to.addr, routedHopLimit, ack)
			return
		}
	}
	d.route(r.to.addr, ack)
}

// acceptable reports whether a target may be routed away from this node.
func (d *dodag) acceptable(t *rpl.Target) bool {
	return isRoutablePrefix(t.Prefix) && d.e.findDODAG(func(other *dodag) bool { return other.isOwn(t.Prefix) }) == nil
}

// isOwn reports whether a target is this node's or its root's alone.
func (d *dodag) isOwn(target netip.Prefix) bool {
	return d.member && (target == hostPrefix(d.address) || target == hostPrefix(d.id)) ||
		slices.ContainsFunc(d.cfg.External, func(p netip.Prefix) bool { return p.Masked() == target })
}

func (d *dodag) acceptFromChild(from peer, target rpl.Target, transit rpl.Transit) rpl.Status {
	a := &rib.Advert{
		Target: target.Prefix, ROVR: target.ROVR, Via: rib.Via{Addr: from.addr, Link: from.link},
		Sequence: transit.PathSequence, Lifetime: d.config.Lifetime(transit.PathLifetime),
	}
	switch {
	case !d.acceptable(&target) || !d.mop.Storing():
		return rpl.StatusRejected
	case transit.PathLifetime == rpl.NoPath:
		d.rib.Withdraw(a)
		return rpl.StatusAccepted
	case d.rib.Stale(a):
		// The DCO clears the old path, and tells a node that has restarted where its
		// Path Sequence stood.
		current, _ := d.rib.Lookup(a.Target)
		d.clean(a.Via, rpl.Target{Prefix: a.Target}, current.Sequence, rpl.StatusMoved)
		return rpl.StatusAccepted
	}
	status := d.learn(a, transit.Invalidate)
	if !status.Rejected() {
		d.relay(target, transit)
	}
	return status
}

// acceptAtRoot takes one target of a non-storing DAO (RFC 6550 §9.4), or one of
// the root's own leaves.
func (d *dodag) acceptAtRoot(from peer, target rpl.Target, transit rpl.Transit, done func(rpl.Status)) {
	a := &rib.Advert{
		Target: target.Prefix, ROVR: target.ROVR, Via: rib.Via{Addr: transit.Parent},
		Sequence: transit.PathSequence, Lifetime: d.config.Lifetime(transit.PathLifetime),
	}
	switch {
	case transit.External:
		a.Kind = rib.External
	case !target.Prefix.IsSingleIP():
		a.Via.Addr = from.addr
	case transit.Parent != from.addr || target.Prefix.Addr() == from.addr:
		a.Kind = rib.Node
	}
	isOwnLeaf := !from.link.Addr.IsValid()
	switch {
	case !d.acceptable(&target),
		a.Kind == rib.Node && (d.mop.Storing() || a.Target.Addr() == a.Via.Addr),
		a.Kind != rib.Node && a.Via.Addr == d.address && !isOwnLeaf:
		done(rpl.StatusRejected)
	case a.Kind == rib.External && a.Lifetime > 0 && a.ROVR.IsValid() && d.e.routesToNode(a.Target, a.ROVR):
		d.e.unregister(a)
		done(rpl.StatusFromND(nd.StatusDuplicateAddress))
	case d.rib.Stale(a) || slices.ContainsFunc(d.rivals(a), func(other *dodag) bool { return other.rib.Stale(a) }):
		done(rpl.StatusMoved)
	case a.Kind == rib.Node && a.Via.Addr == d.address && a.Target.Addr() == from.addr && a.Lifetime > 0 &&
		!d.e.learnNeighbor(from.addr, from.link, a.Lifetime):
		done(rpl.StatusRejected)
	case target.Proxy && target.ROVR.IsValid() && (target.Prefix.IsSingleIP() || target.Advertiser.IsValid()):
		d.proxy(a, &target, done)
	case a.Lifetime == 0:
		d.rib.Withdraw(a)
		done(rpl.StatusAccepted)
	case d.e.registeredToOther(a):
		done(rpl.StatusFromND(nd.StatusDuplicateAddress))
	default:
		d.noteProof(a)
		done(d.learn(a, a.Kind == rib.External && a.ROVR.IsValid()))
	}
}

// learn installs a route if there is room, and if asked to cleans up the paths
// that it replaces (RFC 9009 §4.2, RFC 8505 §5.7).
func (d *dodag) learn(a *rib.Advert, invalidate bool) rpl.Status {
	if !d.hasRoom(a.Target) {
		return rpl.StatusRejected
	}
	obsolete, err := d.rib.Learn(a)
	if err != nil {
		return rpl.StatusRejected
	}
	for _, old := range obsolete {
		if invalidate && (old.Via.IsChild() || old.Kind == rib.External && a.Target.IsSingleIP()) {
			d.cleanSoon(old.Via, rpl.Target{Prefix: a.Target, ROVR: a.ROVR})
		}
	}
	for _, other := range d.rivals(a) {
		// With the same TID the route learned last is used, and the other router
		// keeps its binding.
		old, _ := other.rib.Lookup(a.Target)
		for _, via := range other.rib.Remove(a.Target) {
			if old.Sequence != a.Sequence {
				other.clean(via, rpl.Target{Prefix: a.Target, ROVR: a.ROVR}, a.Sequence, rpl.StatusMoved)
			}
		}
	}
	return rpl.StatusAccepted
}

// rivals returns the other instances that have a route to the same RPL-unaware
// leaf. Its TID counts across them all, since its routers may choose different
// ones (RFC 9010 §9.2.2), and packets from outside name none.
func (d *dodag) rivals(a *rib.Advert) (others []*dodag) {
	inMesh := func(d *dodag) bool { return d.prefix().Contains(a.Target.Addr()) }
	if a.Kind != rib.External || !a.Target.IsSingleIP() || !a.ROVR.IsValid() || d.e.findDODAG(inMesh) == nil {
		return nil
	}
	for _, other := range d.e.dodags {
		if other == d {
			continue
		}
		if route, ok := other.rib.Lookup(a.Target); ok && route.Kind == rib.External {
			others = append(others, other)
		}
	}
	return others
}

func (d *dodag) hasRoom(target netip.Prefix) bool {
	_, exists := d.rib.Lookup(target)
	return exists || d.e.routeCount() < d.e.cfg.Limits.Routes
}

func (e *Engine) routeCount() (n int) {
	for _, d := range e.dodags {
		if d.member {
			n += d.rib.Len()
		}
	}
	return n
}
