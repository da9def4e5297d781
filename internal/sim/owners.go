package sim

import (
	"net/netip"
	"slices"
)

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
