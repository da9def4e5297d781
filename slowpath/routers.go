package slowpath

import (
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/timer"
)

// A router is a 6LR that this node could register with: for a host, any that
// offers routing, and for a RPL node a parent.
type router struct {
	watch
	chosen      bool // the node's addresses are to be registered there
	chosenAt    time.Duration
	capable     bool // its RA says that it takes an EARO
	serving     bool // it has a route to one of a host's addresses
	takesGroups bool // its RA has the X flag
	reluctant   bool // and a low preference

	prefixes []nd.PrefixInfo // of its latest RA, for a host
	heardAt  time.Duration   // when that came

	failed   bool // it has refused an address, or its route
	failedAt time.Duration

	expiry        timer.Timer
	solicitation  timer.Timer
	solicitations int

	series series
	heard  peerState
}

func (e *Engine) router(p peer) *router {
	if i := slices.IndexFunc(e.routers, func(r *router) bool { return r.peer == p }); i >= 0 {
		return e.routers[i]
	}
	return nil
}

func (e *Engine) addRouter(p peer) *router {
	r := &router{watch: watch{e: e, peer: p}, heard: peerState{since: e.clock.Now()}}
	r.report = func(reachable bool, _ int) {
		if !reachable {
			e.forgetRouter(r)
		}
	}
	e.routers = append(e.routers, r)
	return r
}

// forgetRouter drops a router that is gone, without a word to it.
func (e *Engine) forgetRouter(r *router) {
	r.stop()
	r.expiry.Stop()
	r.solicitation.Stop()
	e.routers = without(e.routers, r)
	for _, a := range e.own {
		if l := a.leaseAt(r); l != nil {
			a.drop(l)
			a.stale = a.stale || !l.leaving // The root may be using the route through it.
		}
	}
	e.setServing(r, false)
	if e.cfg.Role == RoleHost && r.chosen {
		e.seekRouters(e.ports[r.link.Port])
	}
	e.reconcileSoon()
}

func (e *Engine) setServing(r *router, serving bool) {
	if r.serving != serving {
		r.serving = serving
		e.out.Notify(Notice{Kind: pick(serving, RouterUp, RouterDown), Addr: r.addr, Link: r.link})
	}
}

func (e *Engine) choose(r *router, chosen bool) {
	if r.chosen == chosen {
		return
	}
	r.chosen, r.chosenAt = chosen, e.clock.Now()
	if e.cfg.Role == RoleHost {
		r.repeat(chosen)
	}
	e.reconcileSoon()
}

func (e *Engine) isParent(p peer) bool {
	return e.findDODAG(func(d *dodag) bool { return d.parent != nil && d.parent.peer == p }) != nil
}

// parentChanged makes the parents the routers of a RPL node. old is the one that
// an instance has just left, if any.
func (e *Engine) parentChanged(old *candidate) {
	for _, d := range e.dodags {
		if d.parent == nil {
			continue
		}
		r := e.router(d.parent.peer)
		if r == nil {
			r = e.addRouter(d.parent.peer)
		}
		if !r.chosen {
			e.choose(r, true)
			e.clock.After(&r.solicitation, 0, func() { e.solicitRouter(r) })
		}
	}
	if old != nil && !e.isParent(old.peer) {
		if r := e.router(old.peer); r != nil && old.unreachable {
			e.forgetRouter(r)
		} else if r != nil {
			e.choose(r, false)
		}
	}
	e.reconcileSoon()
}

func (e *Engine) rs(p *port) *nd.RS {
	rs := &nd.RS{SourceLinkAddr: p.Addr, Capabilities: nd.CapEARO}
	if e.cfg.Role.routes() {
		rs.Capabilities |= nd.CapRouter
	}
	return rs
}

// solicitRouter asks one router for its RA, until that comes (RFC 6775 §5.3).
func (e *Engine) solicitRouter(r *router) {
	e.sendTo(r.peer, e.rs(e.ports[r.link.Port]))
	e.clock.After(&r.solicitation, e.backoff(r.solicitations), func() { e.solicitRouter(r) })
	r.solicitations++
}

// seekRouters has a host multicast RSs: a few, and then more for as long as it
// has no router on the port that works.
func (e *Engine) seekRouters(p *port) {
	var solicit func()
	solicit = func() {
		works := func(r *router) bool { return r.link.Port == p.index && r.chosen && (r.serving || !r.failed) }
		found := count(e.routers, works)
		if p.solicitations > 0 && found >= e.cfg.Routers || p.solicitations >= maxSolicitations && found > 0 {
			return
		}
		e.multicast(p, allRouters, e.rs(p))
		e.clock.After(&p.solicitation, e.backoff(p.solicitations), solicit)
		p.solicitations++
	}
	p.solicitations = 0
	e.clock.After(&p.solicitation, 0, solicit)
}

func (e *Engine) receiveRA(m *envelope, ra *nd.RA) verdict {
	if !m.src.IsLinkLocalUnicast() { // RFC 4861 §6.1.2
		return notOnLink
	}
	if e.isLeaf(m.link) {
		return fromLeaf
	}
	r, isHost := e.router(m.sender()), e.cfg.Role == RoleHost
	// RFC 9010 §9.2.1, step 1.
	offers := ra.RouterLifetime > 0 && ra.Capabilities.Has(nd.CapRouter|nd.CapRoutingRegistrar|nd.CapEARO)
	switch {
	case r == nil && (!isHost || !offers):
		return unexpected
	case r == nil && len(e.routers) >= e.cfg.Limits.Candidates:
		return tableFull
	case r == nil:
		r = e.addRouter(m.sender())
	case isHost && !offers:
		e.forgetRouter(r)
		return taken
	}
	e.noteUptime(m, ra.Uptime)
	r.capable = ra.RouterLifetime > 0 && ra.Capabilities.Has(nd.CapEARO)
	r.takesGroups = ra.Capabilities.Has(nd.CapMulticast)
	if isHost && ra.LowPreference && !r.reluctant {
		e.seekRouters(e.ports[m.link.Port])
	}
	r.reluctant = ra.LowPreference
	if lifetime := time.Duration(ra.RouterLifetime) * time.Second; lifetime > 0 {
		r.solicitations = 0
		e.clock.After(&r.solicitation, e.between(lifetime/2, lifetime*2/3), func() { e.solicitRouter(r) })
		if isHost {
			e.clock.After(&r.expiry, lifetime, func() { e.forgetRouter(r) })
		}
	}
	for _, d := range e.dodags {
		if d.parent != nil && d.parent.peer == r.peer {
			d.inheritRA(ra)
		}
	}
	if isHost {
		r.prefixes, r.heardAt = ra.Prefixes, e.clock.Now()
		e.chooseRouters()
		if r.chosen && !e.cfg.NoSLAAC {
			e.formAddresses(e.ports[m.link.Port], ra.Prefixes)
		}
	}
	e.reconcileSoon()
	return taken
}

// chooseRouters gives each of a host's ports as many routers as it should have.
func (e *Engine) chooseRouters() {
	for _, p := range e.meshPorts() {
		for range e.cfg.Routers - count(e.routers, func(r *router) bool { return r.link.Port == p.index && r.chosen }) {
			r := e.spareRouter(p.index)
			if r == nil {
				break
			}
			if e.choose(r, true); r.heardAt != e.clock.Now() {
				e.solicitRouter(r) // for its prefixes
			}
		}
		e.leaveReluctantRouters(p)
		e.chooseSubscriber(p)
	}
}

// offeredElsewhere reports whether a host uses another router on r's port that
// offers a prefix.
func (e *Engine) offeredElsewhere(prefix netip.Prefix, r *router) bool {
	return slices.ContainsFunc(e.routers, func(other *router) bool {
		return other != r && other.chosen && other.link.Port == r.link.Port &&
			slices.ContainsFunc(other.prefixes, func(pio nd.PrefixInfo) bool { return pio.Prefix.Masked() == prefix })
	})
}

// spareRouter returns a router that is not chosen: one that has never failed, if
// possible not a reluctant one, or else the one whose failure is the longest ago.
func (e *Engine) spareRouter(port int) (best *router) {
	for _, r := range e.routers {
		if !r.chosen && r.link.Port == port && (best == nil || best.failed && (!r.failed || r.failedAt < best.failedAt) ||
			best.reluctant && !r.reluctant && !r.failed) {
			best = r
		}
	}
	return best
}

// tryAnother moves a host away from a router that has failed it (RFC 9010 §9.2.1,
// step 5). It goes back to one that failed before only in despair, so an address
// that nobody will route does not keep all the others moving.
func (e *Engine) tryAnother(r *router, despair bool) {
	if spare := e.spareRouter(r.link.Port); r.chosen && spare != nil && (!spare.failed || despair) {
		e.choose(r, false)
		e.choose(spare, true)
		e.solicitRouter(spare) // for its prefixes
	}
}

func count[T any](list []T, match func(T) bool) (n int) {
	for _, v := range list {
		if match(v) {
			n++
		}
	}
	return n
}

func pick[T any](condition bool, yes, no T) T {
	if condition {
		return yes
	}
	return no
}
