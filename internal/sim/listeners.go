package sim

import (
	"net/netip"
	"slices"
)

// checkListeners sends a packet from each sender to each group.
func (a *audit) checkListeners(senders []endpoint) {
	var round []*probe
	var audiences [][]*station
	for _, group := range a.targets[:a.Groups] {
		for _, from := range senders {
			audience := a.audience(group, from)
			round = append(round, &probe{from: from, to: endpoint{addr: group.Addr()}, further: len(audience) - 1})
			audiences = append(audiences, audience)
		}
	}
	a.fly(round)
	for i, p := range round {
		var missed []*station
		surplus := slices.Clone(p.receivers)
		for _, s := range audiences[i] {
			if at := slices.Index(surplus, s); at >= 0 {
				surplus = slices.Delete(surplus, at, at+1)
			} else {
				missed = append(missed, s)
			}
		}
		if len(missed) > 0 {
			a.fail(EachListenerOnce, "%s misses %v", p.journey(), firstFew(missed))
		}
		if len(surplus) > 0 {
			a.fail(EachListenerOnce, "%s has a copy too many for %v", p.journey(), firstFew(surplus))
		}
	}
}

// audience returns who must get a packet for a group; nil is the outside host. A
// sender's own Linux serves the listeners there.
func (a *audit) audience(group netip.Prefix, from endpoint) []*station {
	listeners := without(a.listenersOf(group), from.station)
	switch {
	case from == outside && !crossesUplink(group):
		return nil
	case from != outside && crossesUplink(group):
		return append(listeners, nil)
	}
	return listeners
}
