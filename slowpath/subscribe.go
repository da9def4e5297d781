package slowpath

import (
	"net/netip"
	"slices"

	"rplfwd/internal/wire/nd"
	"rplfwd/tables"
)

// This file is how a 6LR takes a subscription (RFC 9685 §7.3, §8). It is a binding like
// any other, but one of many for its address, and it leads to an origin, not a route.

func (r *registration) isSubscription() bool {
	return r.earo.Kind == nd.KindMulticast || r.earo.Kind == nd.KindAnycast
}

// subscriptionKey is (address, ROVR). A Crypto-ID may be that of a group's key, which
// all its members have (§9), so those are told apart by their links too.
func (r *registration) subscriptionKey() bindingKey {
	key := r.bindingKey
	if key.rovr = r.earo.ROVR; r.earo.CryptoID {
		key.link = r.from.link
	}
	return key
}

// fits reports whether a P-Field is consistent with its address (§6.5, §7.3).
func fits(kind nd.AddressKind, addr netip.Addr) bool {
	return kind != nd.KindPrefix && addr.IsMulticast() == (kind == nd.KindMulticast)
}

// takesSubscriptions is the X flag of the 6CIO (§5).
func (e *Engine) takesSubscriptions() bool { return e.carrier(nd.KindAnycast, (*dodag).serves) != nil }

// screenSubscription is screen for a subscription.
func (e *Engine) screenSubscription(r *registration, b *binding) nd.Status {
	port, limits := r.from.link.Port, &e.cfg.Limits
	switch {
	case !isLinkScoped(r.addr) && !isWideGroup(r.addr) && !isRoutable(r.addr),
		// Anycast would take a unicast address from its owner.
		e.isReserved(port, r.addr) || r.addr == r.from.addr || r.earo.Lifetime > 0 && e.binding(keyFor(r.addr, port)) != nil:
		return nd.StatusInvalidRegistration
	case b != nil && b.isNewerThan(r):
		return nd.StatusMoved
	case r.earo.Lifetime == 0:
		if b != nil {
			r.dodag = b.dodag
		}
		return nd.StatusSuccess
	case b == nil && e.subscriptions >= limits.Subscriptions,
		(b == nil || b.from.link != r.from.link) && e.clients[r.from.link].subscriptions >= limits.GroupsPerNeighbor,
		!e.serves():
		return nd.StatusNeighborCacheFull
	case !e.takesSubscriptions():
		return nd.StatusInvalidRegistration
	case isLinkScoped(r.addr):
		return nd.StatusSuccess
	}

	usable := func(d *dodag) bool { return d.serves() && (r.addr.IsMulticast() || d.prefix().Contains(r.addr)) }
	r.dodag = e.carrier(r.earo.Kind, usable)
	if r.dodag == nil && r.earo.Kind == nd.KindAnycast {
		return nd.StatusTopologicallyIncorrect
	}
	if d := e.instance(r.earo.Opaque); d != nil && r.earo.Opaque != 0 && r.earo.OpaqueKind == 0 && d.serves() && d.carries(r.earo.Kind) {
		r.dodag = d
	}
	return nd.StatusSuccess
}

// confirmSubscription asks the registrar, and answers without waiting for the DAO
// (Figure 1). Nothing is delivered on a word that the registrar has yet to give,
// since the group may be a protected one.
func (e *Engine) confirmSubscription(b *binding) {
	exchange := b.exchange
	checked := func(status nd.Status, answered bool) {
		switch {
		case b.exchange != exchange:
		case status != nd.StatusSuccess:
			e.reject(b, status)
		case !answered && b.state != registered && b.dodag.knowsRegistrar():
			b.state = unconfirmed
			e.finish(b, outcome{})
		case !b.listen():
			e.reject(b, nd.StatusNeighborCacheFull)
		default:
			b.state = registered
			e.finish(b, outcome{routed: b.earo.Route})
		}
	}
	if !b.dodag.checkSubscription(b.dar(), b.dodag.address, checked) {
		checked(nd.StatusSuccess, false)
	}
}

// knowsRegistrar reports whether an ABRO has named one. Other roots may have none.
func (d *dodag) knowsRegistrar() bool { return d.authority.abro.Version != 0 }

// checkSubscription is ask for a subscription. A registrar of RFC 6775 is not asked
// (§7.3), and any that finds a duplicate is a legacy one, and is ignored (§13).
func (d *dodag) checkSubscription(dar nd.DAR, router netip.Addr, done func(status nd.Status, answered bool)) bool {
	if d.authority.legacy {
		done(nd.StatusSuccess, true)
		return true
	}
	return d.ask(dar, router, func(status nd.Status, answered bool) {
		done(pick(status == nd.StatusDuplicateAddress, nd.StatusSuccess, status), answered)
	})
}

// listen makes a subscription an origin of its group, and reports whether there was
// room. Without the R flag it still gets the multicast that comes here anyway (§8).
func (b *binding) listen() bool {
	old, member, quiet := b.origin, tables.Member{Link: b.from.link}, !b.earo.Route
	if quiet && b.earo.Kind == nd.KindAnycast {
		old.leave()
		return true
	}
	if !old.present() || old.member != member || old.quiet != quiet {
		old.leave()
		b.origin = &origin{kind: fromSubscriber, member: member, binding: b, quiet: quiet}
		if !b.dodag.join(hostPrefix(b.addr), b.origin) {
			return false
		}
	}
	b.origin.extend(b.earo.ROVR, b.earo.TID, b.remaining())
	return true
}

// rejectSubscribers ends every subscription to a target that nobody may have.
func (g *group) rejectSubscribers(status nd.Status) {
	for _, o := range slices.Clone(g.origins) {
		if o.binding != nil {
			g.d.e.reject(o.binding, status)
		}
	}
}

// takeSubscriptionVerdict is takeVerdict for a subscription.
func (e *Engine) takeSubscriptionVerdict(dac *nd.DAC) (found bool) {
	for _, d := range e.dodags {
		g := d.group(hostPrefix(dac.Address))
		if g == nil || dac.Status == nd.StatusDuplicateAddress {
			continue
		}
		for _, o := range slices.Clone(g.origins) {
			if b := o.binding; b != nil && b.earo.ROVR == dac.ROVR && supersedes(dac, b.earo.TID) {
				e.reject(b, dac.Status)
				found = true
			}
		}
	}
	return found
}
