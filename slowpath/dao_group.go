package slowpath

import (
	"net/netip"
	"slices"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/rib"
	"rplfwd/tables"
)

// This file takes the DAOs and DCOs of multicast and anycast targets (RFC 9685 §6).

// isGroup reports whether a target is for this file. A unicast one is, while
// anybody has advertised it as anycast (§6.4), unless it is a RPL node's own address
// at a non-storing root, or a registration for the registrar to decide.
func (d *dodag) isGroup(m *envelope, t *rpl.Target, transit *rpl.Transit) bool {
	if t.Kind != nd.KindUnicast || t.Prefix.Addr().IsMulticast() {
		return true
	}
	g := d.group(t.Prefix)
	return g != nil && g.vocal > 0 && !t.Proxy && (m.isLocal() || transit.External || !t.Prefix.IsSingleIP())
}

// acceptableGroup holds a target's P-Field to its address, and both to the mode.
func (d *dodag) acceptableGroup(t rpl.Target, storing bool) bool {
	if !t.Prefix.Addr().IsMulticast() {
		isAnycast := t.Kind != nd.KindMulticast
		return isAnycast && d.carries(nd.KindAnycast) && (!storing || d.mop.Storing()) && d.acceptable(&t)
	}
	isMulticast := t.Kind == nd.KindMulticast || t.Kind == nd.KindUnicast && d.hasTree() // §13
	return isMulticast && d.carries(nd.KindMulticast) && storing == d.hasTree() && t.Prefix.IsSingleIP() && isWideGroup(t.Prefix.Addr())
}

// acceptGroup takes one target of a DAO. The transit is the child that sent a storing
// one, and else the node that serves the target, or that listens itself.
func (d *dodag) acceptGroup(m *envelope, target rpl.Target, transit rpl.Transit, done func(rpl.Status)) {
	a := &rib.Advert{
		Target: target.Prefix, ROVR: target.ROVR, Via: rib.Via{Addr: m.src},
		Sequence: transit.PathSequence, Lifetime: d.config.Lifetime(transit.PathLifetime),
	}
	if m.isLocal() {
		a.Via.Link = m.link
	} else if transit.External {
		a.Via.Addr = transit.Parent
	}
	switch {
	case !d.acceptableGroup(target, m.isLocal()) || a.Via.Addr == d.address:
		done(rpl.StatusRejected)
	case a.Lifetime > 0 && d.isNode(a.Target):
		done(rpl.StatusFromND(nd.StatusInvalidRegistration))
	case target.Proxy && !m.isLocal() && a.ROVR.IsValid() && a.Target.IsSingleIP():
		d.proxyGroup(a, done)
	default:
		done(d.learnOrigin(a))
	}
}

// isNode reports whether a target is the address of a RPL node at a non-storing root.
// Such a node need not register, so a separate registrar cannot defend it (RFC 9010 §11).
func (d *dodag) isNode(target netip.Prefix) bool {
	return d.e.findDODAG(func(other *dodag) bool {
		if !other.member {
			return false
		}
		route, ok := other.rib.Lookup(target)
		return ok && route.Kind == rib.Node
	}) != nil
}

// proxyGroup is RFC 9010 §9.2.3 for a subscription. Whether a proof was checked only
// its router can say, so a protected group's is sent back as a challenge.
func (d *dodag) proxyGroup(a *rib.Advert, done func(rpl.Status)) {
	addr := a.Target.Addr()
	if a.Lifetime == 0 {
		d.learnOrigin(a)
	}
	dar := nd.DAR{Kind: kindOf(addr), Address: addr, Lifetime: minutes(a.Lifetime), TID: a.Sequence, ROVR: a.ROVR}
	d.checkSubscription(dar, a.Via.Addr, func(status nd.Status, answered bool) {
		switch {
		case !answered:
			done(rpl.StatusFromND(nd.StatusRegistrySaturated))
		case status != nd.StatusSuccess || a.Lifetime == 0:
			done(rpl.StatusFromND(status))
		default:
			done(d.learnOrigin(a))
		}
	})
}

// learnOrigin keeps the latest advertisement of each transit. Path Sequences are
// compared only under one ROVR (§6.1), and the origin of an older one is told by DCO.
func (d *dodag) learnOrigin(a *rib.Advert) rpl.Status {
	var o *origin
	var kin []*origin
	if g := d.group(a.Target); g != nil {
		if o, kin = g.byVia[a.Via], slices.Clone(g.byROVR[a.ROVR]); o != nil && a.ROVR.IsValid() && o.rovr == a.ROVR {
			kin = append(without(kin, o), o)
		}
	}
	if a.Lifetime == 0 {
		if o != nil && (!a.ROVR.IsValid() || !o.rovr.IsValid() || o.rovr == a.ROVR && !lollipop.Older(a.Sequence, o.sequence)) {
			o.sequence = a.Sequence
			o.leave()
		}
		return rpl.StatusAccepted
	}
	if i := slices.IndexFunc(kin, func(k *origin) bool { return lollipop.Older(a.Sequence, k.sequence) }); i >= 0 {
		d.cleanGroup(a.Via, a, kin[i].sequence)
		return rpl.StatusMoved
	}

	if o == nil {
		if o = (&origin{kind: pick(a.Via.IsChild(), fromChild, fromRouter), via: a.Via}); !d.join(a.Target, o) {
			return rpl.StatusRejected
		}
	}
	if o.extend(a.ROVR, a.Sequence, a.Lifetime); a.Lifetime == Forever {
		o.timer.Stop()
	} else {
		d.e.clock.After(&o.timer, a.Lifetime, o.leave)
	}
	for _, k := range kin {
		d.evictSoon(k, a)
	}
	return rpl.StatusAccepted
}

// evictSoon removes a transit that a has overtaken, unless it catches up: a node with
// several routers refreshes at each, and its anycast flows must not move meanwhile.
func (d *dodag) evictSoon(o *origin, a *rib.Advert) {
	overtaken := func() bool { return o.present() && o.rovr == a.ROVR && lollipop.Older(o.sequence, a.Sequence) }
	if !overtaken() {
		return
	}
	d.e.postpone(func() {
		if overtaken() {
			o.leave()
			d.cleanGroup(o.via, a, a.Sequence)
		}
	})
}

// namesOneNode reports whether a ROVR that two transits advertise is that of a node
// which has moved. The members of a protected group share theirs (§9), and only the
// registrar knows all such groups: elsewhere any ROVR above 64 bits may be one's.
func (e *Engine) namesOneNode(addr netip.Addr, rovr nd.ROVR) bool {
	_, protected := e.protected[addr]
	return rovr.IsValid() && !protected && (rovr.Units() == 1 || e.registry != nil)
}

func (d *dodag) cleanGroup(via rib.Via, a *rib.Advert, sequence uint8) {
	d.clean(via, rpl.Target{Prefix: a.Target, Kind: kindOf(a.Target.Addr()), ROVR: a.ROVR}, sequence, rpl.StatusMoved)
}

// adoptRoute makes the transits of a unicast route members of the anycast target that
// is about to hide it (§6.4).
func (d *dodag) adoptRoute(target netip.Prefix) {
	route, ok := d.rib.Lookup(target)
	if !ok || route.Kind == rib.Node {
		return
	}
	var vias []rib.Via
	d.quietly(func() { vias = d.rib.Remove(target) })
	for _, via := range vias {
		if via.Addr != d.address {
			d.learnOrigin(&rib.Advert{Target: target, Via: via, Sequence: route.Sequence, Lifetime: route.Lifetime})
		}
	}
}

// invalidateOrigin takes a DCO, which says that a ROVR has a later sequence number
// elsewhere. It reports whether the target is a group here.
func (d *dodag) invalidateOrigin(target *rpl.Target, sequence uint8, status rpl.Status) bool {
	g := d.group(target.Prefix)
	if g == nil {
		return false
	}
	if target.ROVR == d.e.rovr && lollipop.Older(g.ownSequence, sequence) { // from before a restart
		g.ownSequence = sequence
		g.readvertise()
	}
	for _, o := range slices.Clone(g.origins) {
		switch {
		case !o.rovr.IsValid() || o.rovr != target.ROVR || !lollipop.Older(o.sequence, sequence):
		case o.kind == fromChild:
			o.leave()
			d.clean(o.via, *target, sequence, status)
		case lollipop.Older(o.binding.earo.TID, sequence):
			d.e.reject(o.binding, nd.StatusMoved)
		}
	}
	return true
}

// dropChildGroups removes the origins of the children on a link that match.
func (d *dodag) dropChildGroups(link tables.Link, match func(*origin) bool) {
	for _, via := range slices.Collect(d.rib.Children()) {
		if via.Link != link {
			continue
		}
		d.eachGroup(func(g *group) {
			if o := g.byVia[via]; o != nil && match(o) {
				o.leave()
			}
		})
	}
}

func everyOrigin(*origin) bool { return true }

// removeChild forgets all that the child on a link has advertised.
func (d *dodag) removeChild(link tables.Link) {
	d.dropChildGroups(link, everyOrigin)
	d.rib.RemoveChild(link)
}
