package slowpath_test

import (
	"bytes"
	"fmt"
	"iter"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
	"rplfwd/slowpath/internal/lollipop"
	"rplfwd/tables"
)

// A journal holds values by table and slot.
type journal map[[2]uint32][]byte

func (j journal) Add(table uint8, slot uint32, value []byte) {
	if key := [2]uint32{uint32(table), slot}; len(value) == 0 {
		delete(j, key)
	} else {
		j[key] = bytes.Clone(value)
	}
}

func (j journal) keys() [][2]uint32 {
	return slices.SortedFunc(maps.Keys(j), func(a, b [2]uint32) int { return slices.Compare(a[:], b[:]) })
}

func (j journal) values(table uint8) iter.Seq[[]byte] {
	return func(yield func([]byte) bool) {
		for _, key := range j.keys() {
			if key[0] == uint32(table) && !yield(j[key]) {
				return
			}
		}
	}
}

func (s *station) saveAll() journal {
	j := journal{}
	for cursor := s.SaveAll(j, 0, 3); cursor != 0; {
		cursor = s.SaveAll(j, cursor, 3)
	}
	return j
}

// past is for a station whose clock runs on, as the rig's does.
func (s *station) past(j journal, complete bool) slowpath.Past {
	return slowpath.Past{Values: j.values, Clock: s.rig.now, Ports: []int{meshPort, secondPort, uplinkPort}, Complete: complete}
}

// bootFrom starts the station with what it has saved, and returns how much is dropped.
func (s *station) bootFrom(j journal, complete bool) (dropped int) {
	s.rig.Helper()
	s.boot()
	_, dropped, err := s.Restore(s.past(j, complete))
	s.rig.must(err)
	return dropped
}

// holdings describes all that a station holds for others, and what its tables do with that.
func (s *station) holdings() (rows []string) {
	end := func(left time.Duration) time.Duration {
		return min(left, time.Hour*24).Round(time.Second)
	}
	routes, _ := s.Routes(0, 1000)
	for _, route := range routes {
		route.Lifetime = end(route.Lifetime)
		path, _ := s.tables.Route(route.Instance, route.Target.Addr())
		rows = append(rows, fmt.Sprintf("route %+v %v", route, path))
	}
	registrations, _ := s.Registrations(0, 1000)
	for _, reg := range registrations {
		if reg.Lifetime = end(reg.Lifetime); reg.Kind != "own" {
			rows = append(rows, fmt.Sprintf("registration %+v", reg))
		}
		if reg.Kind == "binding" {
			n, _ := s.tables.Neighbor(reg.Address)
			rows = append(rows, fmt.Sprintf("neighbour %v %v", reg.Address, n))
		}
	}
	members, _ := s.Groups(0, 1000)
	for _, m := range members {
		if m.Lifetime = end(m.Lifetime); m.Kind != "own" && m.Kind != "self" {
			rows = append(rows, fmt.Sprintf("member %+v", m))
		}
		if s.tables != nil {
			rows = append(rows, fmt.Sprintf("group %v of %d", m.Target, len(s.tables.Members(m.Instance, m.Target))))
		}
	}
	if s.tables != nil {
		in, _ := s.tables.Instance(0)
		rows = append(rows, fmt.Sprintf("instance %+v", in))
	}
	slices.Sort(rows)
	return rows
}

var savedGroup, savedAnycast = single(netip.MustParseAddr("ff05::1:3")), single(address(0xaaa))

// busyMesh has two routers in a row, and a host at each of them and at the root.
func busyMesh(t *testing.T, mop uint8, separateRegistrar bool) (r *rig, root, upper, lower *station) {
	r = newRig(t)
	root = r.root()
	root.instance().MOP = mop
	upper = r.router("upper", root)
	lower = r.router("lower", upper)
	hosts := []*station{r.host("near", root), r.host("middle", upper), r.host("far", lower)}
	if separateRegistrar {
		r.registrarOf(root)
	}
	r.start()
	for _, host := range hosts {
		if r.must(host.Subscribe(meshPort, savedAnycast)); mop != 2 {
			r.must(host.Subscribe(meshPort, savedGroup))
		}
	}
	r.run(15 * time.Second)
	return r, root, upper, lower
}

func inEveryMode(t *testing.T, f func(r *rig, root, upper, lower *station)) {
	for _, mop := range []uint8{1, 2, 3, 5} {
		t.Run(fmt.Sprint("MOP ", mop), func(t *testing.T) { f(busyMesh(t, mop, mop == 5)) })
	}
}

func TestRestoreNeedsNoWordFromTheNodes(t *testing.T) {
	inEveryMode(t, func(r *rig, root, _, _ *station) {
		for _, kind := range []string{"route ", "registration ", "member "} {
			if !slices.ContainsFunc(root.holdings(), func(row string) bool { return strings.HasPrefix(row, kind) }) {
				r.Fatalf("the root has no %s", kind)
			}
		}
		for _, s := range r.stations {
			if s.cfg.Role == slowpath.RoleHost {
				continue
			}
			want := s.holdings()
			r.log = nil
			equal(r, "dropped", s.bootFrom(s.saveAll(), true), 0)
			if diff := cmp.Diff(want, s.holdings()); diff != "" || len(r.log) > 0 {
				r.Errorf("%s sends %v, and has changed:\n%s", s.name, r.log, diff)
			}
		}
	})
}

// Neither the uptime, the DTSN nor a refresh request may set the nodes off.
func TestOrderlyRestartGoesUnnoticed(t *testing.T) {
	inEveryMode(t, func(r *rig, root, upper, lower *station) {
		for _, s := range []*station{root, upper} {
			s.bootFrom(s.saveAll(), true)
			r.log = nil
			r.run(25 * time.Second)
			for _, other := range r.stations {
				if sent := append(other.sent("DAO"), other.sent("NS(EARO)")...); other != s && len(sent) > 0 {
					r.Errorf("after the restart of %s: %v", s.name, sent)
				}
			}
			r.run(time.Minute)
			equal(r, "the route", root.route(lower.addr).Reachable, true)
		}
	})
}

func TestStaleJournalIsMadeGood(t *testing.T) {
	inEveryMode(t, func(r *rig, root, upper, lower *station) {
		for i, s := range []*station{root, upper, lower} {
			stale := s.saveAll()
			late := r.host(fmt.Sprint("late", i), s)
			r.start()
			for range 3 {
				r.must(root.IncrementDTSN(0))
				r.run(10 * time.Second)
			}
			dtsn := s.dodag().DTSN
			s.bootFrom(stale, false)
			equal(r, "the DTSN is newer", lollipop.Older(dtsn, s.dodag().DTSN), true)
			equal(r, "the late binding", s.binding(late.addr).State, "")
			r.log = nil
			r.run(10 * time.Second)
			equal(r, "the late binding", s.binding(late.addr).State, "registered")
			equal(r, "the late route", root.route(late.addr).Reachable, true)
			for _, sender := range r.stations {
				for _, ack := range sender.daoAcks() {
					equal(r, "a DAO is rejected", ack.Status.Rejected(), false)
				}
				for _, na := range sender.answers() {
					equal(r, "a TID is too old", na.EARO.Status == nd.StatusMoved, false)
				}
			}
		}
	})
}

func TestParentThatLostItsStateMeanwhileIsNoticed(t *testing.T) {
	r, root, upper, lower := busyMesh(t, 1, false)
	past := upper.past(upper.saveAll(), true)
	upper.off, past.Age = true, 6*time.Second
	root.boot()
	r.run(past.Age)
	upper.boot()
	_, _, err := upper.Restore(past)
	r.must(err)
	r.run(5 * time.Second)
	equal(r, "the path", root.path(lower.addr), "upper: upper lower")
}

// The changes alone must always add up to what a walk finds.
func TestEveryChangeIsSaved(t *testing.T) {
	inEveryMode(t, func(r *rig, root, upper, lower *station) {
		far, journals := r.stations[5], map[*station]journal{}
		events := []func(){
			func() { far.hear(upper); far.cut(lower) },
			func() { far.Unsubscribe(meshPort, savedGroup) },
			func() { r.must(root.GlobalRepair(0)) },
			func() { lower.hear(root); lower.cut(upper) },
			func() { lower.hear(upper); lower.cut(root) },
			func() { upper.cut(root); r.run(2 * time.Minute) }, // It leaves between two saves.
			func() { upper.hear(root) },
			far.Shutdown,
			func() { lower.off = true },
		}
		for _, event := range events {
			event()
			for step := range 40 {
				r.run(time.Duration(step*step*step) * 2 * time.Millisecond)
				for _, s := range r.running() {
					if journals[s] == nil {
						journals[s] = journal{}
					}
					for s.SaveChanges(journals[s], 2) {
					}
					if all := s.saveAll(); !maps.EqualFunc(all, journals[s], bytes.Equal) {
						r.Fatalf("%s at %v:\n%s", s.name, r.now, cmp.Diff(all, journals[s]))
					}
				}
			}
		}
	})
}

func TestRestoredEntriesAreLikeAnyOther(t *testing.T) {
	r := newRig(t)
	root := r.root()
	router, leaf := r.scripted("router", root), r.scripted("leaf", root)
	r.start()
	refreshed, withdrawn, expiring, expired, bound := address(1), address(2), address(3), address(4), address(5)
	router.joinBelow(root, root, 1)
	for addr, minutes := range map[netip.Addr]uint8{refreshed: 5, withdrawn: 5, expiring: 5, expired: 1} {
		router.serve(root, addr, 7, minutes)
	}
	leaf.attach(root, bound)
	j := root.saveAll()
	root.off = true
	r.run(2 * time.Minute)
	equal(r, "dropped", root.bootFrom(j, true), 1)
	equal(r, "the path that expired meanwhile", root.path(expired), "none")
	equal(r, "the route's lifetime", root.route(expiring).Lifetime.Round(time.Minute), 3*time.Minute)
	equal(r, "the binding's lifetime", root.binding(bound).Lifetime.Round(time.Minute), 8*time.Minute)

	equal(r, "an older DAO", router.serve(root, refreshed, 6, 10), rpl.StatusMoved)
	equal(r, "a refresh", router.serve(root, refreshed, 8, 30), rpl.StatusAccepted)
	router.serve(root, withdrawn, 8, rpl.NoPath)
	equal(r, "the withdrawn path", root.path(withdrawn), "none")
	r.says(leaf.ask(root, leaf.ns(bound, 0)), nd.StatusMoved, false)
	r.run(2 * time.Minute)
	equal(r, "the path before it expires", root.path(expiring), "router: router")
	r.run(7 * time.Minute)
	equal(r, "the expired path", root.path(expiring), "none")
	equal(r, "the refreshed path", root.path(refreshed), "router: router")
	_, isNeighbor := root.tables.Neighbor(bound)
	equal(r, "the expired binding is in the tables", isNeighbor, false)
}

func TestRestoreFollowsTheConfiguration(t *testing.T) {
	r, root, upper, _ := busyMesh(t, 1, false)
	j, cfg := root.saveAll(), root.cfg

	root.boot()
	past := root.past(j, true)
	past.Ports = []int{secondPort, meshPort}
	_, _, err := root.Restore(past)
	path, _ := root.tables.Route(0, upper.addr)
	r.must(err)
	equal(r, "the link after the ports are swapped", path.Link, tables.Link{Port: secondPort, Addr: upper.mac})

	root.cfg.Limits.Routes = 2
	root.bootFrom(j, true)
	equal(r, "the routes within a lower limit", root.Status().Routes, 2)

	root.cfg = cfg
	root.instance().MOP = 2
	root.bootFrom(j, true)
	equal(r, "the routes of another MOP", root.Status().Routes, 0)
}

func TestInheritedEntriesLastForAGracePeriod(t *testing.T) {
	r := newRig(t)
	root := r.root()
	first, second, leaf := r.scripted("first", root), r.scripted("second"), r.scripted("leaf", root)
	r.start()
	moved, confirmed, silent, bound, silentLeaf := address(1), address(2), address(3), address(4), address(5)
	first.joinBelow(root, root, 1)
	first.serve(root, moved, 7, 30)
	j, dtsn := root.saveAll(), root.dodag().DTSN

	root.bootFrom(j, true)
	link := first.link()
	inherited, err := root.Inherit(func(heir tables.Heir) error {
		heir.InheritNeighbor(first.addr, tables.Neighbor{Link: link})
		heir.InheritRoute(single(first.addr), tables.Path{Hops: []netip.Addr{first.addr}, Link: link})
		for _, addr := range []netip.Addr{bound, silentLeaf} {
			heir.InheritNeighbor(addr, tables.Neighbor{Link: leaf.link(), Leaf: true})
		}
		for _, addr := range []netip.Addr{moved, confirmed, silent, second.addr} {
			heir.InheritRoute(single(addr), tables.Path{Hops: []netip.Addr{first.addr, second.addr}, Link: link})
		}
		return nil
	})
	r.must(err)
	equal(r, "inherited", inherited, 6)
	equal(r, "the DTSN", root.dodag().DTSN, dtsn+1)
	isLeaf := func(addr netip.Addr) bool {
		n, _ := root.tables.Neighbor(addr)
		return n.Leaf
	}
	r.run(4 * time.Minute)
	for _, addr := range []netip.Addr{moved, confirmed, silent, second.addr} {
		equal(r, "an inherited path", root.path(addr), "first: first second")
	}
	equal(r, "the inherited leaves", isLeaf(bound) && isLeaf(silentLeaf), true)

	// 120 is older than the 0 that a route without a Path Sequence holds.
	equal(r, "a confirmation", second.joinBelow(root, first, 120), rpl.StatusAccepted)
	equal(r, "a confirmation", second.serve(root, confirmed, 120, 30), rpl.StatusAccepted)
	leaf.attach(root, bound)
	r.run(2 * time.Minute)
	equal(r, "the confirmed path", root.path(confirmed), "first: first second")
	equal(r, "the silent path", root.path(silent), "none")
	equal(r, "the saved path of the one that moved", root.path(moved), "first: first")
	equal(r, "only the confirmed leaf is left", isLeaf(bound) && !isLeaf(silentLeaf), true)
}

// A file's checksum does not vouch for the program that wrote it.
func TestDamagedRecordsDoNoHarm(t *testing.T) {
	for _, mop := range []uint8{3, 5} {
		r, root, upper, _ := busyMesh(t, mop, false)
		for _, s := range []*station{root, upper} {
			j := s.saveAll()
			s.limits = tables.Limits{Routes: 32, Paths: 8, Neighbors: 32, Groups: 4, Members: 16}
			restore := func() error {
				s.boot()
				_, _, err := s.Restore(s.past(j, false))
				s.Advance(r.now + 2*time.Second)
				s.saveAll()
				r.log, r.inFlight = nil, nil
				return err
			}
			for _, key := range j.keys() {
				good := j[key]
				for at := int(key[1]) % 3; at < len(good); at += 3 {
					j[key] = bytes.Clone(good)
					j[key][at] = []byte{0, 1, 0xff, good[at] + 1}[(at+int(key[1]))%4]
					_ = restore() // It may still be well-formed.
				}
				if j[key] = good[:len(good)-1]; restore() == nil {
					r.Errorf("%s took the short record %v", s.name, key)
				}
				j[key] = good
			}
		}
	}
}

func TestProofsAndListenersAreRestored(t *testing.T) {
	e := newEdge(t, func(*edge) {})
	owner, thief := e.leaf.withKey(edwardsKey(1)), e.scripted("thief", e.router).withKey(edwardsKey(1))
	owner.attach(e.router)
	thief.attach(e.router)
	e.says(owner.ask(e.router, owner.signed(e.router, owner.claim(1, 1))), nd.StatusSuccess, true)
	e.leaf.report(record(4, 0, hexGroup))
	for _, s := range []*station{e.root, e.router} {
		s.bootFrom(s.saveAll(), true)
	}
	equal(e.rig, "members", e.router.members(siteGroup)+", "+e.root.members(siteGroup), "leaf, path")
	equal(e.rig, "validated", e.router.binding(address(1)).Validated && e.root.entry(address(1)).Validated, true)
	e.says(thief.ask(e.router, thief.claim(1, 2)), nd.StatusValidationRequested, false)
	e.says(owner.ask(e.router, owner.claim(1, 2)), nd.StatusSuccess, true)
	e.run(5 * time.Minute)
	equal(e.rig, "members once the listener is silent", e.router.members(siteGroup), "")
}
