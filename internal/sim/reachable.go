package sim

import (
	"fmt"
	"slices"
	"time"
)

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
		if len(a.targets) > 0 {
			a.checkTargets([]endpoint{pick(a.traffic, a.senders(ends)...)})
		}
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
	return fmt.Sprintf("a packet from %v (%v) to %v (%v) by %v", p.from.station, p.from.addr, p.to.station, p.to.addr, p.stops())
}

// journey describes a probe for a group or an anycast target.
func (p *probe) journey() string {
	return fmt.Sprintf("a packet from %v (%v) to %v", p.from.station, p.from.addr, p.to.addr)
}

func (p *probe) stops() (stops []*station) {
	for _, h := range firstFew(p.path) {
		stops = append(stops, h.to)
	}
	return stops
}

func firstFew[T any](list []T) []T { return list[:min(len(list), 16)] }
