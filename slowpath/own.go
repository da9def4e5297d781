package slowpath

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/apnd"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// registrant is the state of a 6LN: this node's addresses, and where they are
// registered. A host asks for routes to them; a RPL node makes its own.
type registrant struct {
	firstAddr   wire.LinkAddr // of the first mesh port, at the start
	rovr        nd.ROVR
	identity    *apnd.Identity // nil without AP-ND
	groupKeys   map[netip.Addr]*apnd.Identity
	own         []*ownAddress // each port's link-local address first
	removed     []*ownAddress // lately; one that returns must outrank the echoes of its end
	routers     []*router
	farewells   []*farewell
	reconciling timer.Timer
}

// An ownAddress is registered in transactions: one TID, sent to all its routers. A
// host's subscriptions are among them.
type ownAddress struct {
	kind     nd.AddressKind
	rovr     nd.ROVR
	identity *apnd.Identity // nil without AP-ND

	addr   netip.Addr
	port   int
	prefix netip.Prefix // that SLAAC formed it from
	valid  timer.Timer  // the prefix's lifetime

	leases  []*lease
	tid     uint8
	began   time.Duration // the transaction
	renewal timer.Timer
	stale   bool // a new transaction is due

	failures int
	skips    int       // of those, for an old TID
	refusal  nd.Status // the latest
	up       bool      // a host may use it
}

func (e *Engine) startRegistrant() (err error) {
	ports := e.meshPorts()
	e.firstAddr = ports[0].Addr
	const universalBit = 1 << 57 // that an interface identifier inverts (RFC 4291 §2.5.1)
	e.rovr = nd.ROVRFrom8([nd.ROVRUnit]byte(binary.BigEndian.AppendUint64(nil, ports[0].Addr.IID()^universalBit)))
	if e.cfg.Key != nil {
		if e.identity, err = newIdentity(e.cfg.Key); err != nil {
			return err
		}
		e.rovr = e.identity.ROVR()
	}
	e.groupKeys = map[netip.Addr]*apnd.Identity{}
	for _, k := range e.cfg.GroupKeys {
		if e.groupKeys[k.Address], err = newIdentity(k.Key); err != nil {
			return err
		}
	}
	for _, p := range ports {
		e.addOwn(p.index, p.linkLocal)
		if e.cfg.Role == RoleHost {
			e.seekRouters(p)
		}
	}
	return nil
}

func (e *Engine) addOwn(port int, addr netip.Addr) *ownAddress {
	a := &ownAddress{addr: addr, port: port, rovr: e.rovr, identity: e.identity, tid: e.lastTID(keyFor(addr, port))}
	if e.cfg.Role == RoleHost {
		e.changeState()
	}
	e.own = append(e.own, a)
	e.reconcileSoon()
	return a
}

func (e *Engine) ownAddress(port int, addr netip.Addr) *ownAddress {
	key := keyFor(addr, port)
	if i := slices.IndexFunc(e.own, func(a *ownAddress) bool { return keyFor(a.addr, a.port) == key }); i >= 0 {
		return e.own[i]
	}
	return nil
}

// isSource reports whether a is the link-local address that a port's
// registrations are sent from.
func (e *Engine) isSource(a *ownAddress) bool { return a.addr == e.ports[a.port].linkLocal }

// AddAddress has a host register an address of one of its ports. An address that
// it has already is no error.
func (e *Engine) AddAddress(port int, addr netip.Addr) error {
	switch limit := e.cfg.Limits.AddressesPerNeighbor; {
	case e.stopped:
		return errStopped
	case e.cfg.Role != RoleHost:
		return fmt.Errorf("a %v has only the addresses of its instances", e.cfg.Role)
	case e.meshPort(port) == nil:
		return fmt.Errorf("there is no mesh port %d", port)
	case !isRoutable(addr) && (!addr.Is6() || addr.Is4In6() || addr.Zone() != "" || !addr.IsLinkLocalUnicast()):
		return fmt.Errorf("%v is not a unicast IPv6 address", addr)
	case e.ownAddress(port, addr) != nil:
		if e.ownAddress(port, addr).isSubscription() {
			return fmt.Errorf("%v is an anycast address of this host", addr)
		}
	case count(e.own, func(a *ownAddress) bool { return a.port == port && !a.isSubscription() }) >= limit:
		return fmt.Errorf("the port has %d addresses already", limit)
	default:
		e.addOwn(port, addr)
	}
	return nil
}

// RemoveAddress has a host end the registrations of an address.
func (e *Engine) RemoveAddress(addr netip.Addr) {
	for _, a := range slices.Clone(e.own) {
		if e.cfg.Role == RoleHost && !e.stopped && a.addr == addr && !e.isSource(a) && !a.isSubscription() {
			e.removeOwn(a, "it was removed")
		}
	}
}

func (e *Engine) removeOwn(a *ownAddress, why string) {
	a.tid = lollipop.Next(a.tid)
	for _, l := range slices.Clone(a.leases) {
		e.release(a, l)
	}
	a.renewal.Stop()
	a.valid.Stop()
	e.own = without(e.own, a)
	if e.removed = append(e.removed, a); len(e.removed) > e.cfg.Limits.AddressesPerNeighbor+e.cfg.Limits.GroupsPerNeighbor {
		e.removed = slices.Delete(e.removed, 0, 1)
	}
	e.setUp(a, false, why)
	e.reconcileSoon()
}

// releaseAll ends every registration, the link-local ones last.
func (e *Engine) releaseAll() {
	for _, a := range slices.Backward(slices.Clone(e.own)) {
		e.removeOwn(a, "the node stops")
	}
	for _, r := range e.routers {
		e.setServing(r, false)
	}
}

// formAddresses is SLAAC (RFC 4862 §5.5.3), with the EUI-64 identifier.
func (e *Engine) formAddresses(p *port, prefixes []nd.PrefixInfo) {
	const twoHours = 2 * time.Hour // below which an RA cannot shorten a lifetime
	for _, pio := range prefixes {
		if !pio.Autonomous || pio.Prefix.Bits() != slaacBits || !isRoutablePrefix(pio.Prefix) || pio.PreferredLifetime > pio.ValidLifetime {
			continue
		}
		addr, lifetime := wire.WithIID(pio.Prefix, p.Addr), time.Duration(pio.ValidLifetime)*time.Second
		a := e.ownAddress(p.index, addr)
		if a == nil && lifetime > 0 && e.AddAddress(p.index, addr) == nil {
			a = e.ownAddress(p.index, addr)
			a.prefix = pio.Prefix.Masked()
		}
		if a != nil && a.prefix.IsValid() {
			e.clock.After(&a.valid, max(lifetime, min(a.valid.Left(), twoHours)), func() { e.removeOwn(a, "its prefix has expired") })
		}
	}
}

func (e *Engine) reconcileSoon() { e.clock.Within(&e.reconciling, 0, e.reconcile) }

// reconcile brings the registrations in line with the addresses and the routers.
func (e *Engine) reconcile() {
	if e.cfg.Role == RoleHost {
		e.chooseRouters()
		e.handOver()
	} else {
		e.followDODAGs()
	}
	// Link-local addresses come last, so that they outlast those that need them.
	for _, a := range slices.Backward(e.own) {
		e.plan(a)
	}
	for _, a := range e.own {
		for _, l := range a.leases {
			if l.due && l.router.capable && (e.isSource(a) || e.holdsSource(l.router)) {
				l.due = false
				e.solicitLease(a, l)
			}
		}
	}
	for _, r := range slices.Clone(e.routers) {
		if e.cfg.Role == RoleHost {
			e.setServing(r, e.leasesAt(r, func(l *lease) bool { return l.routed }))
		} else if !r.chosen && !e.leasesAt(r, func(*lease) bool { return true }) {
			e.forgetRouter(r)
		}
	}
	for _, a := range e.own {
		routed := !a.isSubscription() && slices.ContainsFunc(a.leases, func(l *lease) bool { return l.routed })
		e.setUp(a, routed, pick(a.refusal == nd.StatusSuccess, "no router has a route to it", a.refusal.String()))
	}
}

// followDODAGs makes a RPL node's addresses those of its instances.
func (e *Engine) followDODAGs() {
	for _, a := range slices.Clone(e.own) {
		if !e.isSource(a) && e.dodagAt(a.addr) == nil {
			e.removeOwn(a, "")
		}
	}
	for _, d := range e.dodags {
		if d.parent != nil && e.ownAddress(0, d.address) == nil {
			e.addOwn(d.parent.link.Port, d.address)
		}
	}
}

func (e *Engine) setUp(a *ownAddress, up bool, why string) {
	if a.up == up {
		return
	}
	a.up = up
	e.out.Notify(Notice{
		Kind: pick(up, AddressUp, AddressDown), Addr: a.addr, Prefix: a.prefix, Link: tables.Link{Port: a.port}, Text: pick(up, "", why),
	})
}

// wants reports whether a should be registered at r. The link-local address is
// registered only for the sake of another. Until a host has one, its Linux may
// still be checking for duplicates, and would take the router's NA for one.
func (e *Engine) wants(a *ownAddress, r *router) bool {
	switch {
	case e.isSource(a):
		return a.port == r.link.Port && slices.ContainsFunc(e.own, func(other *ownAddress) bool {
			return !e.isSource(other) && other.leaseAt(r) != nil
		})
	case a.isSubscription():
		return e.wantsSubscription(a, r)
	case e.cfg.Role == RoleHost:
		return r.chosen && a.port == r.link.Port
	}
	return e.findDODAG(func(d *dodag) bool { return d.parent != nil && d.parent.peer == r.peer && d.address == a.addr }) != nil
}

// plan gives a a lease at each router that it wants. It ends the others once a
// new one has succeeded, with the same TID (RFC 9010 §9.2.1, step 4).
func (e *Engine) plan(a *ownAddress) {
	for _, r := range e.routers {
		l, wanted := a.leaseAt(r), e.wants(a, r)
		switch {
		case l == nil && wanted:
			e.cancelFarewell(a, r)
			a.leases, a.stale = append(a.leases, &lease{router: r}), true
		case l != nil && l.leaving == wanted:
			l.leaving, a.stale = !wanted, true
		}
	}
	if a.stale {
		e.beginTransaction(a)
	}
	replaced := e.isSource(a) || slices.ContainsFunc(a.leases, func(l *lease) bool { return l.current })
	for _, l := range slices.Clone(a.leases) {
		if l.leaving && (replaced || !l.held) {
			e.release(a, l)
		}
	}
}

func (e *Engine) beginTransaction(a *ownAddress) {
	a.stale = false
	if len(a.leases) == 0 {
		a.renewal.Stop()
		return
	}
	a.tid, a.began = lollipop.Next(a.tid), e.clock.Now()
	for _, l := range a.leases {
		l.retransmission.Stop()
		l.due, l.current, l.tries, l.proofs, l.proof = !l.leaving, false, 0, 0, nil
	}
	lifetime := time.Duration(minutes(e.cfg.RegistrationLifetime)) * time.Minute
	e.clock.After(&a.renewal, e.between(lifetime/2, lifetime*2/3), func() { e.renew(a) })
}

// renew refreshes an address, or tries again after a failure.
func (e *Engine) renew(a *ownAddress) {
	for _, l := range a.leases {
		if r := l.router; e.cfg.Role == RoleHost && !a.isSubscription() && a.failures > 0 && !l.current && r.failed {
			e.tryAnother(r, !r.serving)
		}
	}
	a.stale = true
	e.reconcileSoon()
}
