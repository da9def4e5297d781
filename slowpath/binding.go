package slowpath

import (
	"iter"
	"net/netip"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// attachments is the state of a 6LR: who has registered what here.
type attachments struct {
	bindings      slab.Table[bindingKey, *binding]
	subscriptions int // of those
	clients       map[tables.Link]*client
	challenges    map[challengeKey]*challenge
	cipos         map[nd.ROVR]*knownCIPO

	reminders reminders

	refreshTID   uint8
	refreshTimer timer.Timer
}

func newAttachments() attachments {
	return attachments{clients: map[tables.Link]*client{}, challenges: map[challengeKey]*challenge{}, cipos: map[nd.ROVR]*knownCIPO{}}
}

// A bindingKey is an address. A link-local one is unique only on its port.
type bindingKey struct {
	addr netip.Addr
	port int

	// See subscriptionKey.
	rovr nd.ROVR
	link tables.Link
}

func keyFor(addr netip.Addr, port int) bindingKey {
	return bindingKey{addr: addr, port: pick(isLinkScoped(addr), port, 0)}
}

func isLinkScoped(addr netip.Addr) bool {
	return !addr.Is4In6() && (addr.IsLinkLocalUnicast() || addr.IsLinkLocalMulticast())
}

type bindingState uint8

const (
	tentative   bindingState = iota // the registrar has been asked
	unconfirmed                     // and has not answered
	registered
)

func (s bindingState) String() string { return nameOf(s, "tentative", "unconfirmed", "registered") }

// A registration is one NS(EARO).
type registration struct {
	bindingKey
	from   peer
	target netip.Addr // of the NS, which for an ARO is not the address
	earo   nd.EARO
	dodag  *dodag // nil for what no instance carries, such as a link-local address
}

// isLeaf reports whether the registration is that of a RPL-unaware leaf.
func (r *registration) isLeaf() bool { return r.earo.Route && r.earo.HasTID }

// A binding is a Neighbor Cache Entry made by registration (RFC 8505 §5.7).
type binding struct {
	registration // the latest
	state        bindingState
	renewedAt    time.Duration
	expiry       timer.Timer

	validated bool // by AP-ND
	doubted   bool // the registrar has asked for a challenge
	newProof  bool // that the registrar has yet to hear of
	vouched   bool // the root has seen it challenged, and so knows it to be validated

	injected bool // the root may have a route
	routed   bool // and has said so
	renewal  timer.Timer
	origin   *origin // in place of a route, for a subscription

	// exchange numbers the exchanges with the registrar and the root, so that the
	// answers to one that was overtaken are dropped.
	exchange int
	busy     bool // one is under way
	owed     bool // an NS awaits its NA
}

// isNewerThan reports whether r, which has the same ROVR, is out of date.
func (b *binding) isNewerThan(r *registration) bool {
	return b.earo.HasTID && (!r.earo.HasTID || lollipop.Older(r.earo.TID, b.earo.TID))
}

func (e *Engine) binding(key bindingKey) *binding {
	if id := e.bindings.Find(key); id != 0 {
		return *e.bindings.Value(id)
	}
	return nil
}

// bindings yields those of the instance. They may be removed meanwhile.
func (d *dodag) bindings() iter.Seq[*binding] {
	return func(yield func(*binding) bool) {
		for id := range d.e.bindings.After(0) {
			if b := *d.e.bindings.Value(id); b.dodag == d && !yield(b) {
				return
			}
		}
	}
}

// bind records a registration in b, or in a new binding if b is nil.
func (e *Engine) bind(b *binding, r *registration) *binding {
	e.tally(r, +1)
	if b == nil {
		b = new(binding)
		e.bindings.Insert(r.bindingKey, b)
	} else {
		e.tally(&b.registration, -1)
	}
	b.registration, b.renewedAt = *r, e.clock.Now()
	e.bindings.Touch(b.bindingKey)
	delete(e.inheritedLeaves, b.addr)
	e.clock.After(&b.expiry, time.Duration(r.earo.Lifetime)*time.Minute, func() {
		e.withdraw(b)
		e.unbind(b)
	})
	return b
}

func (e *Engine) unbind(b *binding) {
	b.exchange++
	b.expiry.Stop()
	b.renewal.Stop()
	e.bindings.Delete(e.bindings.Find(b.bindingKey))
	e.tally(&b.registration, -1)
	if b.validated {
		e.releaseCIPO(b.earo.ROVR)
	}
	b.origin.leave()
	if b.dodag != nil && !b.isSubscription() {
		_ = e.publishNeighbor(b.addr) // What is left, if anything, takes the binding's place.
	}
}

// A client is a neighbour that registers. It lasts while it has bindings or
// has used some of its rate.
type client struct {
	addresses, leaves, subscriptions int
	// When all its messages of each kind would have been served at the allowed rate.
	addressesUntil, subscriptionsUntil time.Duration
	heard                              peerState
	timer                              timer.Timer
}

func (c *client) holds() bool { return c.addresses+c.subscriptions > 0 }

// isLeaf reports whether a neighbour has registered as a RPL-unaware leaf.
func (e *Engine) isLeaf(link tables.Link) bool {
	c := e.clients[link]
	return c != nil && c.leaves > 0
}

// charge counts an NS(EARO) against its sender's rate, and reports whether that
// allows it.
func (e *Engine) charge(r *registration) bool {
	limits, now, link := &e.cfg.Limits, e.clock.Now(), r.from.link
	c := e.clients[link]
	if c == nil {
		if len(e.clients) >= limits.Registrations+limits.Neighbors {
			return false
		}
		c = &client{heard: peerState{since: now}}
		e.clients[link] = c
	}
	const burstPerAddress = 4
	cost := time.Second / time.Duration(limits.RegistrationRate)
	busyUntil, allowed := &c.addressesUntil, limits.AddressesPerNeighbor
	if r.isSubscription() {
		busyUntil, allowed = &c.subscriptionsUntil, limits.GroupsPerNeighbor
	}
	until := max(*busyUntil, now) + cost
	if until-now > cost*burstPerAddress*time.Duration(allowed) {
		return false
	}
	*busyUntil = until
	e.retire(link, c)
	return true
}

func (e *Engine) tally(r *registration, by int) {
	c := e.clients[r.from.link]
	if r.isSubscription() {
		c.subscriptions += by
		e.subscriptions += by
	} else if c.addresses += by; r.isLeaf() {
		if c.leaves += by; c.leaves == by {
			e.queryLeaf(r.from.link)
		}
	}
	e.reviewListeners(r.from.link)
	e.retire(r.from.link, c)
}

func (e *Engine) retire(link tables.Link, c *client) {
	if c.holds() {
		c.timer.Stop()
		return
	}
	e.clock.After(&c.timer, max(c.addressesUntil, c.subscriptionsUntil)-e.clock.Now(), func() { delete(e.clients, link) })
}
