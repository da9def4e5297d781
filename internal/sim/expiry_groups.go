package sim

import (
	"net/netip"
	"slices"

	"rplfwd/slowpath"
)

// checkNoDepartedMember holds the members that each node keeps against who listens now.
func (a *audit) checkNoDepartedMember() {
	for _, target := range a.targets {
		listeners := a.listenersOf(target)
		if len(listeners) == 0 && slices.Contains(a.root.reported, target.Addr()) {
			a.fail(Expired, "the root still reports %v on its uplink", target)
		}
		for _, s := range a.attached {
			a.checkTablesOfGroup(s, target, listeners)
		}
	}
	for _, s := range a.withRegistrar() {
		for _, m := range s.members() {
			if !a.isCurrent(s, m) {
				a.fail(Expired, "%v keeps the member %+v", s, m)
			}
		}
	}
}

func (a *audit) isCurrent(s *station, m slowpath.Member) bool {
	listeners := a.listenersOf(m.Target)
	switch m.Kind {
	case "self", "own":
		return s.listens(m.Target)
	case "registry":
		return len(listeners) > 0
	case "router":
		i := slices.IndexFunc(a.attached, func(router *station) bool { return router.owns(m.Address) })
		return i >= 0 && slices.ContainsFunc(listeners, a.attached[i].mayServe)
	}
	return s.leadsTo(a.stationAt(m.Link.Addr), m.Instance, listeners)
}

// checkTablesOfGroup looks in the fast path's tables. They name a path by an identifier
// alone, so paths are only counted.
func (a *audit) checkTablesOfGroup(s *station, target netip.Prefix, listeners []*station) {
	most := len(listeners)
	if !target.Addr().IsMulticast() {
		most *= a.HostRouters
	}
	for _, in := range a.instances {
		members := s.tables.Members(in.ID, target)
		if len(members) > most {
			a.fail(Expired, "the tables of %v have %d members of %v, for %d listeners", s, len(members), target, len(listeners))
		}
		for _, m := range members {
			if m.ToHost && !s.listens(target) || m.Link.Addr.IsValid() && !s.leadsTo(a.stationAt(m.Link.Addr), in.ID, listeners) {
				a.fail(Expired, "the tables of %v have the member %+v of %v", s, m, target)
			}
		}
	}
}

// mayServe reports whether a listener is s itself, or a host in its range.
func (s *station) mayServe(listener *station) bool {
	return listener == s || listener.role == slowpath.RoleHost && slices.Contains(s.hears, listener)
}

// leadsTo reports whether a neighbour is a host that listens, or a child with a listener
// at or below it.
func (s *station) leadsTo(neighbor *station, instance uint8, listeners []*station) bool {
	switch {
	case !slices.Contains(s.hears, neighbor):
		return false
	case neighbor.role == slowpath.RoleHost:
		return slices.Contains(listeners, neighbor)
	}
	isUnder := func(node *station) bool { return node == neighbor || node.isBelow(neighbor, instance) }
	return neighbor.parent(instance) == s && slices.ContainsFunc(listeners, func(l *station) bool {
		return isUnder(l) || l.role == slowpath.RoleHost && slices.ContainsFunc(l.hears, isUnder)
	})
}

// checkOnlyOwnGroups is for a node that has heard nothing for longer than any lifetime.
func (a *audit) checkOnlyOwnGroups(s *station) {
	for _, m := range s.members() {
		isOwn := m.Kind == "self" || m.Kind == "own" && m.State != "registered" || m.Kind == "registry" && s == a.root
		if !isOwn || !s.listens(m.Target) {
			a.fail(Expired, "in silence, %v keeps the member %+v", s, m)
		}
	}
	for _, group := range s.reported {
		if !s.listens(netip.PrefixFrom(group, group.BitLen())) {
			a.fail(Expired, "in silence, %v still reports %v on its uplink", s, group)
		}
	}
}
