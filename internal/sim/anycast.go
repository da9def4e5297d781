package sim

import (
	"net/netip"
	"slices"
)

// A flow is the packets that must all reach the same anycast member.
type flow struct {
	from, to netip.Addr
	port     uint8
}

// checkAnycast sends two packets of a few flows from each sender to each anycast target.
// A member's own packets would not leave its Linux. One member answers the outside host.
func (a *audit) checkAnycast(senders []endpoint) {
	const flowsOfEach = 3
	for _, target := range a.targets[a.Groups:] {
		members := a.listenersOf(target)
		var round []*probe
		for _, from := range senders {
			for i := 0; i < 2*flowsOfEach && !slices.Contains(members, from.station); i++ {
				p := &probe{from: from, to: endpoint{addr: addressIn(target)}, port: uint8(i / 2), further: min(len(members), 1) - 1}
				round = append(round, p)
			}
		}
		a.fly(round)
		for _, p := range round {
			a.judgeAnycast(p, members)
		}
		if len(members) > 0 {
			a.checkDelivery([]*probe{{from: endpoint{pick(a.traffic, members...), addressIn(target)}, to: outside}})
		}
	}
}

func (a *audit) judgeAnycast(p *probe, members []*station) {
	switch {
	case p.looped():
		a.fail(NoLoop, "%s circles by %v", p.journey(), p.stops())
	case len(members) == 0 && len(p.receivers) == 0:
	case len(p.receivers) != 1 || !slices.Contains(members, p.receivers[0]):
		a.fail(OneMember, "%s by %v reaches %v, and the members are %v", p.journey(), p.stops(), p.receivers, firstFew(members))
	default:
		f := flow{p.from.addr, p.to.addr, p.port}
		if before := a.flows[f]; before != nil && before != p.receivers[0] {
			a.fail(OneMember, "the flow of %s moves from %v to %v", p.journey(), before, p.receivers[0])
		}
		a.flows[f] = p.receivers[0]
	}
}
