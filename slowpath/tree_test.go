package slowpath_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

func storingEdge(t *testing.T) *edge {
	return newEdge(t, func(e *edge) { e.root.instance().MOP = 3 })
}

func TestHybridTreeFollowsABetterParent(t *testing.T) {
	var below *station
	e := newEdge(t, func(e *edge) {
		below = e.rig.router("below", e.router)
		for _, s := range []*station{e.root, e.router, e.second, below} {
			s.instance().Mixed = slowpath.MixedTree
		}
	})
	e.leaf.hear(below)
	e.leaf.attach(below)
	e.leaf.subscribe(below, siteGroup, 1, 10)
	equal(e.rig, "before", e.router.transits()+", "+e.root.transits(), "below, router")
	below.hear(e.root)
	e.must(e.root.IncrementDTSN(0)) // for a DIO
	e.run(3 * time.Second)
	equal(e.rig, "after", e.router.transits()+", "+e.root.transits(), ", below")
}

func TestChildsGroupsGoWithIt(t *testing.T) {
	for name, leave := range map[string]func(e *edge, child *station){
		"a DCO for its address": func(e *edge, child *station) {
			e.root.say(e.router, &rpl.DCO{Groups: daoFor(rpl.Target{Prefix: single(child.addr)}, rpl.Transit{PathSequence: 2}).Groups})
		},
		"a forwarding error": func(e *edge, child *station) { e.router.ForwardingError(0, child.link(), anycast) },
		"a local repair": func(e *edge, _ *station) {
			e.root.say(e.router, &rpl.DIO{Version: 240, MOP: 3, Rank: rpl.InfiniteRank, DODAGID: rootAddr})
		},
	} {
		e := storingEdge(t)
		child := e.scripted("child", e.router)
		child.store(e.router, rpl.Target{Prefix: single(child.addr)}, 1, 30)
		child.store(e.router, groupTarget(anycast, child), 1, 30)
		equal(e.rig, "before "+name, e.root.transits(), "router")
		leave(e, child)
		e.run(3 * time.Second)
		equal(e.rig, "after "+name, e.router.transits()+e.root.transits(), "")
	}
}

func TestMovedOriginIsCleanedDownTheOldBranch(t *testing.T) {
	e := storingEdge(t)
	old, next := e.scripted("old", e.router), e.scripted("next", e.second)
	old.store(e.router, groupTarget(anycast, e.leaf), 1, 30)
	next.store(e.second, groupTarget(anycast, e.leaf), 2, 30)
	e.run(1500 * time.Millisecond)
	equal(e.rig, "transits", e.router.transits()+", "+e.root.transits(), ", second")
	e.matches(only(e.rig, e.router.sent("DCO")), "9b 07 .... 00 80 c3 ..", "05 1a 21 80", hexAnycast, hexLeafEUI64, "06 04 00 00 02 00")
}

func TestListedShortROVRIsNotComparedAcrossTransits(t *testing.T) {
	e := newEdge(t, func(e *edge) {
		e.root.cfg.Protected = []slowpath.ProtectedGroup{{Address: siteGroup, ROVR: e.leaf.rovr().Append(nil)}}
	})
	for i, name := range []string{"a", "b", "c"} {
		s := e.scripted(name, e.root)
		s.advertise(e.root, groupTarget(siteGroup, e.leaf), s.transit([]uint8{5, 4, 6}[i], 30))
	}
	e.run(2 * time.Second)
	equal(e.rig, "transits", e.root.transits(), "a b c")
}

func TestHostAtTwoRoutersGetsOneCopyAndKeepsItsFlows(t *testing.T) {
	e, host := withHost(t, func(e *edge, host *station) { host.hear(e.second); host.cfg.Routers = 2 })
	for _, addr := range []netip.Addr{siteGroup, linkGroup, anycast} {
		e.must(host.Subscribe(0, single(addr)))
	}
	e.run(time.Hour)
	host.report(record(2, 0, hexGroup))
	equal(e.rig, "multicast members", e.router.members(siteGroup)+e.second.members(siteGroup), "host")
	equal(e.rig, "anycast members", e.root.members(anycast), "path path")
	e.run(time.Hour)
	equal(e.rig, "DCOs", len(e.root.dcos()), 0)
}

type discard struct{}

func (discard) Send(slowpath.Packet)   {}
func (discard) Notify(slowpath.Notice) {}

// BenchmarkGroupDAO is a root that takes one transit's refresh.
func BenchmarkGroupDAO(b *testing.B) {
	for _, members := range []int{10, 10_000} {
		b.Run(fmt.Sprint(members), func(b *testing.B) {
			mac := wire.LinkAddrFrom6([6]byte{2})
			cfg := slowpath.Config{
				Role: slowpath.RoleRoot, Ports: []tables.Port{{Ifindex: 1, Addr: mac, MTU: 1500}},
				Instances: []slowpath.Instance{{Address: rootAddr, Prefix: meshPrefix, MOP: 5}},
			}
			t, err := tables.New(tables.Limits{Routes: 8, Paths: members, Neighbors: 8, Groups: 1, Members: members}, 1)
			if err != nil {
				b.Fatal(err)
			}
			e, err := slowpath.New(0, cfg, t.Writer(), discard{})
			if err != nil {
				b.Fatal(err)
			}
			var daos []slowpath.Message
			for n := range members {
				target := rpl.Target{Prefix: single(siteGroup), Kind: nd.KindMulticast, ROVR: nd.ROVRFrom8([8]byte{byte(n >> 8), byte(n)})}
				dao := daoFor(target, rpl.Transit{External: true, Parent: address(n), PathLifetime: 30})
				daos = append(daos, slowpath.Message{Packet: wire.ICMPPacket(address(n), rootAddr, 64, dao.Append(nil)), From: tables.Link{Addr: mac}})
				e.Receive(daos[n])
				t.Writer().ReclaimAll()
			}
			for n := 0; b.Loop(); n++ {
				e.Advance(time.Duration(n) * time.Microsecond)
				e.Receive(daos[n%members])
			}
			if got := len(t.Members(0, single(siteGroup))); got != members {
				b.Fatalf("there are %d members", got)
			}
		})
	}
}
