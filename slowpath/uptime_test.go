package slowpath_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

func isRefreshRequest(p *packet) bool { return p.kind() == "NA(EARO)" && p.dst == allNodes }

func (s *station) refreshTIDs() (tids []int) {
	for _, na := range s.answers() {
		if na.EARO.Status == nd.StatusRefreshRequest {
			tids = append(tids, int(na.EARO.TID))
		}
	}
	return tids
}

func TestRefreshRequestSeries(t *testing.T) {
	e := newEdge(t, nil)
	e.router.boot()
	e.run(5 * time.Second)
	series := slices.DeleteFunc(e.router.sent("NA(EARO)"), func(p *packet) bool { return !isRefreshRequest(p) })
	e.matches(series[1], hexNAUnsolicited, "fe800000 00000000 000000ff fe000002", "21 02 0b 00 01 fd 0000 020000ff fe000002",
		"2a 01 03e8 00 ... 000") // up for 1,000 ms, and U clear
	e.must(e.router.RequestRefresh())
	e.run(5 * time.Second)
	equal(e.rig, "TIDs", fmt.Sprint(e.router.refreshTIDs()), "[252 253 254 255 0 1 2 3]")

	e.log, e.router.cfg.Timers = nil, slowpath.Timers{RefreshRequests: 2, RefreshInterval: 100 * time.Millisecond}
	e.router.boot()
	e.run(100 * time.Millisecond)
	equal(e.rig, "TIDs as configured", fmt.Sprint(e.router.refreshTIDs()), "[254 255]")
}

func TestWhichRefreshRequestsAreNew(t *testing.T) {
	e, host := withHost(t, nil)
	e.must(host.Subscribe(0, single(siteGroup)))
	for i, c := range []struct {
		wait time.Duration
		tid  uint8
		want int
	}{{time.Minute, 252, 1}, {0, 254, 0}, {0, 253, 1}, {0, 255, 0}, {0, 9, 1}, {0, 10, 0}, {0, 13, 0}, {10 * time.Second, 14, 1}, {0, 18, 1}} {
		e.run(c.wait)
		e.log = nil
		e.router.multicast(allNodes, &nd.NA{Target: e.router.linkLocal, EARO: &nd.EARO{Status: 11, HasTID: true, TID: c.tid}})
		e.run(time.Second)
		equal(e.rig, fmt.Sprint("registrations after request ", i), len(host.requestsFor(host.addr)), c.want)
		equal(e.rig, fmt.Sprint("subscriptions after request ", i), len(host.requestsFor(siteGroup)), c.want)
	}
}

func TestRefreshRequestRightAfterAnotherIsToldByItsNSSI(t *testing.T) {
	e, host := withHost(t, nil)
	for range 2 {
		e.must(e.router.RequestRefresh())
		e.run(4500 * time.Millisecond)
	}
	equal(e.rig, "registrations", len(host.requestsFor(host.addr)), 2)
}

func TestOnlyAStraightTIDTellsOfARestart(t *testing.T) {
	e := newEdge(t, nil)
	for _, c := range []struct {
		tid  uint8
		want int
	}{{127, 0}, {200, 1}} {
		e.log = nil
		e.root.multicast(allNodes, &nd.NA{Target: e.root.linkLocal, EARO: &nd.EARO{Status: 11, HasTID: true, TID: c.tid}})
		e.run(time.Second)
		equal(e.rig, fmt.Sprint("DAOs after TID ", c.tid), len(e.router.daos()), c.want)
	}
}

func TestUptimeOptionEchoesThePeer(t *testing.T) {
	e, host := withHost(t, nil)
	e.run(time.Minute)
	probe, answer := last(e.rig, parsed(host, "NS", nd.ParseNS)).Uptime, last(e.rig, slices.DeleteFunc(e.router.sent("NA"), func(p *packet) bool { return p.Link.Addr != host.mac }))
	equal(e.rig, "the host has the router's NSSI", probe.HasPeerNSSI, true)
	e.matches(answer, "88 00 .... e0000000 fe800000 00000000 000000ff fe000002 02 01 020000000002", fmt.Sprintf("2a 01 .... 40 %03x %03x", probe.PeerNSSI, probe.NSSI))
	na, err := nd.ParseNA(answer.body)
	e.must(err)
	equal(e.rig, "the uptime", (answer.at-na.Uptime.Duration())/na.Uptime.Resolution(), 0)

	e.log = nil
	e.run(8 * time.Minute)
	equal(e.rig, "registrations while nothing changes", len(host.requests())+len(e.router.requests()), 0)
}

func TestEachSignOfLostStateRenewsRegistrations(t *testing.T) {
	for name, c := range map[string]struct {
		change       func(*nd.Uptime)
		ns, solicits int
	}{
		"none":         {func(*nd.Uptime) {}, 0, 0},
		"later start":  {func(u *nd.Uptime) { u.Exponent, u.Mantissa = 10, 5 }, 1, 1},
		"coarse clock": {func(u *nd.Uptime) { u.Exponent, u.Mantissa = 21, 0 }, 0, 0},
		"longest":      {func(u *nd.Uptime) { u.Exponent, u.Mantissa = 63, 1023 }, 0, 0},
		"NSSI":         {func(u *nd.Uptime) { u.NSSI ^= 1 }, 1, 1},
		"U clear":      {func(u *nd.Uptime) { u.HasPeerNSSI = false }, 1, 0},
	} {
		e, host := withHost(t, nil)
		e.run(time.Minute)
		u := nd.NewUptime(e.now)
		u.NSSI, u.HasPeerNSSI = last(e.rig, parsed(host, "NS", nd.ParseNS)).Uptime.PeerNSSI, true
		c.change(&u)
		e.log, e.lose = nil, losing(e.router, "RA")
		e.router.say(host, &nd.NA{Solicited: true, Target: e.router.linkLocal, Uptime: &u})
		e.run(300 * time.Millisecond)
		equal(e.rig, name+": registrations", len(host.requestsFor(host.addr)), c.ns)
		equal(e.rig, name+": RSs", len(host.sent("RS")), c.solicits)
	}
}

func TestRestartIsFoundWithoutRefreshRequests(t *testing.T) {
	e, host := withHost(t, nil)
	e.must(host.Subscribe(0, single(siteGroup)))
	e.run(time.Minute)
	e.lose = func(p *packet) bool { return isRefreshRequest(p) || p.kind() == "RA" && p.dst == allNodes }
	e.router.boot()
	e.runUntil(31*time.Second, "the subscription returns", func() bool { return e.router.members(siteGroup) == "host" })
}

func TestRouterForgetsWhatARestartedHostHadRegistered(t *testing.T) {
	e, host := withHost(t, nil)
	e.must(host.Subscribe(0, single(anycast)))
	e.must(host.AddAddress(0, address(1)))
	e.run(time.Minute)
	equal(e.rig, "before", e.root.members(anycast)+" "+e.root.path(address(1)), "path router: router")
	host.boot()
	e.run(5 * time.Second)
	equal(e.rig, "after", e.root.members(anycast)+e.root.path(address(1)), "none")
	equal(e.rig, "what it has registered since", e.root.path(host.addr), "router: router")
}

func TestLateMessageThatLooksLikeARestartLosesNothing(t *testing.T) {
	e, host := withHost(t, nil)
	e.must(host.Subscribe(0, single(siteGroup)))
	e.run(5 * time.Second)
	late := nd.NewUptime(10 * time.Second)
	host.say(e.router, &nd.NS{Target: e.router.linkLocal, SourceLinkAddr: host.mac, Uptime: &late})
	e.run(time.Second)
	equal(e.rig, "registrations", len(host.requestsFor(host.addr)), 1)
	equal(e.rig, "the route", e.root.path(host.addr), "router: router")
}

func TestLateFarewellDoesNotEndTheNextSubscription(t *testing.T) {
	e, host := withHost(t, nil)
	e.must(host.Subscribe(0, single(siteGroup)))
	e.run(time.Second)
	host.Unsubscribe(0, single(siteGroup))
	farewell := last(e.rig, host.requestsFor(siteGroup))
	e.run(time.Second)
	e.must(host.Subscribe(0, single(siteGroup)))
	e.run(time.Second)
	e.deliver(farewell)
	e.run(time.Second)
	equal(e.rig, "members", e.router.members(siteGroup)+" "+e.root.members(siteGroup), "host path")
}
