package sim

import (
	"net/netip"
	"slices"

	"rplfwd/tables"
)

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
		if a.checkOnlyOwnGroups(s); s.tables == nil {
			continue
		}
		configured := tables.Usage{Groups: len(s.joined) * a.Instances, Members: len(s.joined) * a.Instances}
		if s.external.IsValid() {
			configured.Routes++
		}
		if s == a.root {
			configured.Neighbors += 2 // the gateway and the route through it
		}
		if u := s.tables.Usage(); u.Routes > configured.Routes || u.Paths > configured.Paths || u.Neighbors > configured.Neighbors ||
			u.Groups > configured.Groups || u.Members > configured.Members {
			a.fail(Expired, "in silence, the tables of %v hold %+v: %+v", s, u, s.node.Engine().Neighbors())
		}
	}
}
