package sim

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/slowpath"
)

// newTargets returns what nodes can listen to. Groups are of site and of realm scope
// by turns. Every third anycast target is a prefix outside the mesh's.
func (n *network) newTargets() (targets []netip.Prefix) {
	for i := range n.Groups {
		targets = append(targets, netip.MustParsePrefix(fmt.Sprintf("%s::1:%x/128", []string{"ff05", "ff03"}[i%2], i)))
	}
	for i, prefixes := 0, n.prefixes(); i < n.Anycasts; i++ {
		text := fmt.Sprintf("%va:%x/128", prefixes[i%len(prefixes)].Addr(), i)
		if i%3 == 2 {
			text = fmt.Sprintf("2001:db8:a:%x::/64", i)
		}
		targets = append(targets, netip.MustParsePrefix(text))
	}
	return targets
}

// addressIn returns the address by which a target is sent to.
func addressIn(target netip.Prefix) netip.Addr {
	if target.IsSingleIP() {
		return target.Addr()
	}
	return target.Addr().Next()
}

func (n *network) isTarget(addr netip.Addr) bool {
	return slices.ContainsFunc(n.targets, func(t netip.Prefix) bool { return t.Contains(addr) })
}

// crossesUplink reports whether a target is a group whose scope is wider than the mesh.
func crossesUplink(target netip.Prefix) bool {
	return wire.AddrFrom(target.Addr()).Reaches(wire.ScopeAdmin)
}

// chooseListeners decides who listens from power-on. A host's Linux always has its
// solicited-node group.
func (n *network) chooseListeners(r *rand.Rand) {
	for _, s := range n.stations {
		if s.role == slowpath.RoleHost && len(n.targets) > 0 {
			s.join(netip.PrefixFrom(s.solicitedNode(), 128))
		}
		for _, target := range n.targets {
			if r.Float64() < n.Listeners {
				s.join(target)
			}
		}
	}
}

// scheduleChurn has random nodes join and leave within a time. Some think better of
// it while their first message is under way.
func (n *network) scheduleChurn(length time.Duration) {
	const secondThoughts = time.Second
	r := stream(n.Seed, streamChurn)
	for range n.Churn {
		s, target, at := pick(r, n.stations...), pick(r, n.targets...), within(r, length-secondThoughts)
		toggle := func() {
			if s.listens(target) {
				s.leave(target)
			} else {
				s.join(target)
			}
		}
		if n.after(at, toggle); r.IntN(4) == 0 {
			n.after(at+within(r, pick(r, secondThoughts/10, secondThoughts)), toggle)
		}
	}
}

// solicitedNode returns the group of RFC 4291 §2.7.1, which is the same for all of a
// station's homes.
func (s *station) solicitedNode() netip.Addr {
	const prefixLen = 13
	group, own := netip.MustParseAddr("ff02::1:ff00:0").As16(), s.linkLocal().As16()
	copy(group[prefixLen:], own[prefixLen:])
	return netip.AddrFrom16(group)
}

func (s *station) listens(target netip.Prefix) bool { return slices.Contains(s.joined, target) }

// join is an application's wish, which it has again after a reboot. A host cannot
// serve a prefix, and MLD knows no anycast.
func (s *station) join(target netip.Prefix) {
	if s.role != slowpath.RoleHost || target.Addr().IsMulticast() || target.IsSingleIP() && !s.onlyMLD {
		s.joined = append(s.joined, target)
		s.subscribe(target)
	}
}

func (s *station) subscribe(target netip.Prefix) {
	s.command(func(e *slowpath.Engine) error {
		s.net.tracef(s, "joins %v", target)
		if s.reportChange(target); s.onlyMLD {
			return nil
		}
		return e.Subscribe(meshPort, target)
	})
}

func (s *station) leave(target netip.Prefix) {
	s.joined = without(s.joined, target)
	s.command(func(e *slowpath.Engine) error {
		s.net.tracef(s, "leaves %v", target)
		s.reportChange(target)
		e.Unsubscribe(meshPort, target)
		return nil
	})
}

func (s *station) members() []slowpath.Member { return allPages(s.node.Engine().Groups) }

// listenersOf returns the attached stations that listen to a target.
func (a *audit) listenersOf(target netip.Prefix) (listeners []*station) {
	for _, s := range a.attached {
		if s.listens(target) {
			listeners = append(listeners, s)
		}
	}
	return listeners
}

// senders returns the outside host and one of the ends for each role, and for external
// prefixes.
func (a *audit) senders(ends []endpoint) []endpoint {
	const external = slowpath.RoleRegistrar // which has no end of its own
	var byKind [external + 1][]endpoint
	for _, e := range ends {
		kind := e.station.role
		if e.station.external.Contains(e.addr) {
			kind = external
		}
		byKind[kind] = append(byKind[kind], e)
	}
	chosen := []endpoint{outside}
	for _, alike := range byKind {
		if len(alike) > 0 {
			chosen = append(chosen, pick(a.traffic, alike...))
		}
	}
	return chosen
}

// checkTargets sends to every group and anycast target from each sender.
func (a *audit) checkTargets(senders []endpoint) {
	a.checkListeners(senders)
	a.checkAnycast(senders)
}
