package sim

import (
	"net/netip"
)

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
