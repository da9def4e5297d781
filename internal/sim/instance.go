package sim

import (
	"net/netip"
	"time"

	"rplfwd/slowpath"
)

// newInstances returns the root's settings for each instance. Its ID is its index.
func newInstances(s Scenario) (all []slowpath.Instance) {
	for id := range uint8(s.Instances) {
		address := rootAddr.As16()
		if !s.SharedPrefix {
			address[5] += id // 2001:db8:1::1, 2001:db8:2::1 and so on
		}
		in := slowpath.Instance{
			ID: id, Address: netip.AddrFrom16(address), MOP: s.MOP, Objective: s.Objective,
			Compression: s.Compression, NoProxy: s.NoProxy, DefaultLifetime: uint8(s.Lifetime / time.Minute), LifetimeUnit: 60,
		}
		in.Prefix = netip.PrefixFrom(in.Address, meshPrefix.Bits()).Masked()
		if s.Hybrid {
			in.Mixed = slowpath.MixedTree
		}
		if s.Mixed && id%2 == 1 {
			in.MOP, in.Objective = s.oppositeMOP(), other(s.Objective, slowpath.OF0, slowpath.MRHOF)
			in.Compression, in.NoProxy = !s.Compression, !s.NoProxy
		}
		all = append(all, in)
	}
	return all
}

// oppositeMOP returns one that stores if the scenario's does not, and the reverse. It
// carries multicast if need be.
func (s *Scenario) oppositeMOP() uint8 {
	switch {
	case s.MOP == 2:
		return 1
	case s.MOP == 3:
		return 5
	case s.Groups > 0:
		return 3
	}
	return 2
}

func other[T comparable](this, a, b T) T {
	if this == a {
		return b
	}
	return a
}

// prefixes returns the mesh's prefixes, each once.
func (n *network) prefixes() (all []netip.Prefix) {
	for i, in := range n.instances {
		if i == 0 || !n.SharedPrefix {
			all = append(all, in.Prefix)
		}
	}
	return all
}

// instancesToJoin returns the station's settings for its instances. A host that
// cannot choose by prefix names one.
func (s *station) instancesToJoin() (all []slowpath.Instance) {
	n := s.net
	switch {
	case s.role == slowpath.RoleRoot:
		return n.instances
	case s.role == slowpath.RoleHost && n.SharedPrefix:
		return []slowpath.Instance{{ID: s.favourite}}
	case s.role == slowpath.RoleHost:
		return nil
	}
	for _, in := range n.instances {
		all = append(all, slowpath.Instance{ID: in.ID, Mixed: in.Mixed})
	}
	if s.external.IsValid() {
		all[s.favourite].External = []netip.Prefix{s.external}
	}
	return all
}
