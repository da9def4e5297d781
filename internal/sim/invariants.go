package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"rplfwd/slowpath"
	"rplfwd/tables"
)

// An Invariant is something that must hold once faults have stopped.
type Invariant string

// The invariants.
const (
	// Reachable: every node with a chain of running routers to the root owns its
	// address. Each address that it owns exchanges packets with the outside host,
	// both ways, and sends one to another node.
	Reachable Invariant = "reachable"
	// OneOwner: the nodes that use an address, and the routers and the registrar
	// that hold it, all agree on one owner.
	OneOwner Invariant = "one owner"
	// NoLoop: neither parents nor downward routes form a cycle, and no packet
	// circles, not even one for an address that has left.
	NoLoop Invariant = "no loop"
	// Expired: nothing is kept for an address that nobody refreshes.
	Expired Invariant = "expired state is gone"
)

// A Violation is a breach of an Invariant.
type Violation struct {
	Invariant Invariant
	At        time.Duration
	Detail    string
}

func (v Violation) String() string {
	return fmt.Sprintf("at %v, %q fails: %s", v.At.Round(time.Millisecond), v.Invariant, v.Detail)
}

// An audit collects the violations of one moment.
type audit struct {
	*network
	attached   []*station
	violations []Violation
}

func (n *network) newAudit() *audit {
	a := &audit{network: n}
	a.attached, _ = n.attached()
	return a
}

func (a *audit) fail(invariant Invariant, format string, args ...any) {
	a.violations = append(a.violations, Violation{invariant, a.now, fmt.Sprintf(format, args...)})
}

// checkService checks all that users would notice. It takes virtual time.
func (a *audit) checkService() {
	a.checkOneOwner()
	a.checkParents()
	a.checkDownwardRoutes()
	a.checkReachable()
}

func (a *audit) checkReachable() {
	for _, s := range a.attached {
		if addr, lacks := s.lacks(); lacks {
			a.fail(Reachable, "%v does not have its address %v", s, addr)
		}
	}
	ends := a.endpoints()
	a.checkDelivery(a.probesFor(ends, ends))
}

// checkTrafficUntil has one address after another exchange packets.
func (a *audit) checkTrafficUntil(end time.Duration) {
	const roundsPerLifetime = 30
	for ends := a.endpoints(); a.now < end; {
		a.runFor(min(within(a.traffic, 2*a.Lifetime/roundsPerLifetime), end-a.now))
		a.checkDelivery(a.probesFor([]endpoint{pick(a.traffic, ends...)}, ends))
	}
}

// endpoints returns all that the attached nodes answer for.
func (a *audit) endpoints() (ends []endpoint) {
	for _, s := range a.attached {
		for _, addr := range s.addresses {
			ends = append(ends, endpoint{s, addr})
		}
		if s.external.IsValid() {
			ends = append(ends, endpoint{s, s.external.Addr().Next()})
		}
	}
	return ends
}

// probesFor returns three packets for each end: from outside, to it, and to a peer.
func (a *audit) probesFor(ends, peers []endpoint) (round []*probe) {
	for _, e := range ends {
		round = append(round, &probe{from: outside, to: e}, &probe{from: e, to: outside})
		if peer := pick(a.traffic, peers...); peer.station != e.station {
			round = append(round, &probe{from: e, to: peer})
		}
	}
	return round
}

func (a *audit) checkDelivery(round []*probe) {
	a.fly(round)
	for _, p := range round {
		if p.looped() {
			a.fail(NoLoop, "%v circles", p)
		} else if !slices.Equal(p.receivers, []*station{p.to.station}) {
			a.fail(Reachable, "%v reaches %v", p, p.receivers)
		}
	}
}

func (p *probe) String() string {
	var path []*station
	for _, h := range p.path[:min(len(p.path), 16)] {
		path = append(path, h.to)
	}
	return fmt.Sprintf("a packet from %v (%v) to %v (%v) by %v", p.from.station, p.from.addr, p.to.station, p.to.addr, path)
}

// checkDeadEnds sends packets to the addresses that have left.
func (a *audit) checkDeadEnds() {
	var round []*probe
	ends := a.endpoints()
	for _, s := range a.stations {
		if s.gone {
			to := endpoint{s, pick(a.traffic, s.homes...)}
			round = append(round, &probe{from: outside, to: to}, &probe{from: pick(a.traffic, ends...), to: to})
		}
	}
	a.fly(round)
	for _, p := range round {
		if p.looped() {
			a.fail(NoLoop, "%v circles", p)
		}
	}
}

// checkOneOwner looks only at the nodes that the registrar can hear: it cannot
// arbitrate between the others.
func (a *audit) checkOneOwner() {
	type claim struct {
		by   *station
		rovr string
	}
	users, claims := map[netip.Addr]*station{}, map[netip.Addr]claim{}
	for _, s := range a.withRegistrar() {
		for _, addr := range s.addresses {
			if other := users[addr]; other != nil && other != s {
				a.fail(OneOwner, "%v and %v both use %v", other, s, addr)
			}
			users[addr] = s
		}
		for _, r := range s.registrations() {
			if r.State != "registered" || r.Address.IsLinkLocalUnicast() {
				continue
			}
			if other, ok := claims[r.Address]; ok && other.rovr != r.ROVR {
				a.fail(OneOwner, "%v has %v for %s, but %v for %s", other.by, r.Address, other.rovr, s, r.ROVR)
			}
			claims[r.Address] = claim{s, r.ROVR}
		}
	}
}

// checkClaimsSettled looks at the addresses that two hosts want: one gets each.
func (a *audit) checkClaimsSettled() {
	for rivals := range slices.Chunk(a.stations[len(a.stations)-2*a.Rivals:], 2) {
		addr := rivals[0].claim
		present := slices.DeleteFunc(slices.Clone(rivals), func(s *station) bool { return !slices.Contains(a.attached, s) })
		if len(present) > 0 && !slices.ContainsFunc(present, func(s *station) bool { return s.owns(addr) }) {
			a.fail(Reachable, "none of %v has %v", present, addr)
		}
	}
}

func (a *audit) withRegistrar() []*station {
	if a.registrar == nil || !a.registrar.isOn() {
		return a.attached
	}
	return append(slices.Clone(a.attached), a.registrar)
}

// checkParents follows the parents in every node's tables, stranded nodes too.
func (a *audit) checkParents() {
	for _, in := range a.instances {
		walk := map[*station]*station{} // where the walk began that first came by
		for _, start := range a.stations {
			s := start
			for ; s != nil && walk[s] == nil; s = s.parent(in.ID) {
				walk[s] = start
			}
			if s != nil && walk[s] == start {
				a.fail(NoLoop, "%v is its own ancestor in instance %d", s, in.ID)
			}
		}
	}
}

// checkDownwardRoutes follows every route that a router stores.
func (a *audit) checkDownwardRoutes() {
	for _, start := range a.routers[1:] {
		for _, route := range start.learnedRoutes() {
			s, hops := start, 0
			for ; s != nil && hops <= len(a.routers); hops++ {
				s = s.childFor(route.Instance, route.Target.Addr())
			}
			if s != nil {
				a.fail(NoLoop, "the routes to %v form a cycle through %v", route.Target, s)
			}
		}
	}
}

func (s *station) parent(instance uint8) *station {
	if !s.isOn() {
		return nil
	}
	in, _ := s.tables.Instance(instance)
	return s.net.stationAt(in.Parent.Addr)
}

func (s *station) childFor(instance uint8, addr netip.Addr) *station {
	if !s.isOn() || s.owns(addr) {
		return nil
	}
	path, _ := s.tables.Route(instance, addr)
	return s.net.stationAt(path.Link.Addr)
}

func (s *station) learnedRoutes() []slowpath.Route {
	if !s.isOn() {
		return nil
	}
	return allPages(s.node.Engine().Routes)
}

func (s *station) registrations() []slowpath.Registration {
	return allPages(s.node.Engine().Registrations)
}

func allPages[T any](list func(from slowpath.Cursor, limit int) ([]T, slowpath.Cursor)) (all []T) {
	const pageSize = 256
	for page, next := list(0, pageSize); ; page, next = list(next, pageSize) {
		if all = append(all, page...); next == 0 {
			return all
		}
	}
}

// checkNothingStale holds what each node keeps against what is true now.
func (a *audit) checkNothingStale() {
	owners := map[netip.Addr]*station{}
	for _, s := range a.attached {
		for _, addr := range s.addresses {
			owners[addr] = s
		}
		if s.external.IsValid() {
			owners[s.external.Addr()] = s
		}
	}
	for _, s := range a.withRegistrar() {
		for _, r := range s.learnedRoutes() {
			if owner := owners[r.Target.Addr()]; owner == nil || s != a.root && !owner.isBelow(s, r.Instance) {
				a.fail(Expired, "%v keeps the route %+v", s, r)
			}
		}
		for _, r := range s.registrations() {
			holder := a.stationAt(r.Link.Addr)
			switch {
			case r.State == "tentative" || r.Kind == "own": // still being asked for
			case r.Kind == "registry" && owners[r.Address] == nil,
				r.Kind == "binding" && (holder == nil || !holder.isOn() || !slices.Contains(s.hears, holder)):
				a.fail(Expired, "%v keeps the registration %+v", s, r)
			}
		}
		if s.routes() {
			a.checkTablesForget(s)
		}
	}
}

// checkTablesForget looks in the fast path's tables for the nodes that have left.
func (a *audit) checkTablesForget(s *station) {
	for _, left := range a.stations {
		if !left.gone {
			continue
		}
		for i, in := range a.instances {
			addr := left.homes[i%len(left.homes)]
			_, routed := s.tables.Route(in.ID, addr)
			if neighbor, known := s.tables.Neighbor(addr); routed || known && neighbor.Leaf {
				a.fail(Expired, "the tables of %v still lead to %v", s, left)
			}
		}
	}
}

func (s *station) isBelow(ancestor *station, instance uint8) bool {
	for range s.net.stations { // a bound, should there be a loop
		if s = s.parent(instance); s == nil || s == ancestor {
			break
		}
	}
	return s == ancestor
}

// checkAllForgotten is for nodes that have heard nothing for longer than any
// lifetime: each must be down to what it was configured with.
func (a *audit) checkAllForgotten() {
	for _, s := range a.everyone() {
		if !s.isOn() {
			continue
		}
		if routes := s.learnedRoutes(); len(routes) > 0 {
			a.fail(Expired, "in silence, %v keeps the route %+v", s, routes[0])
		}
		for _, r := range s.registrations() {
			if r.Kind == "own" && r.State == "registered" && s != a.root || r.Kind != "own" && !a.root.owns(r.Address) {
				a.fail(Expired, "in silence, %v keeps the registration %+v", s, r)
			}
		}
		if s.tables == nil {
			continue
		}
		var configured tables.Usage
		if s.external.IsValid() {
			configured.Routes++
		}
		if s == a.root {
			configured.Neighbors += 2 // the gateway and the route through it
		}
		if u := s.tables.Usage(); u.Routes > configured.Routes || u.Paths > configured.Paths || u.Neighbors > configured.Neighbors {
			a.fail(Expired, "in silence, the tables of %v hold %+v: %+v", s, u, s.node.Engine().Neighbors())
		}
	}
}
