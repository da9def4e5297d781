package slowpath_test

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
)

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func equal[T comparable](r *rig, what string, got, want T) {
	r.Helper()
	if got != want {
		r.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

// sent returns the station's logged packets of one kind.
func (s *station) sent(kind string) []*packet {
	return slices.DeleteFunc(slices.Clone(s.rig.log), func(p *packet) bool { return p.from != s || p.kind() != kind })
}

func parsed[T any](s *station, kind string, parse func([]byte) (T, error)) (all []T) {
	for _, p := range s.sent(kind) {
		m, err := parse(p.body)
		s.rig.must(err)
		all = append(all, m)
	}
	return all
}

func (s *station) daos() []rpl.DAO       { return parsed(s, "DAO", rpl.ParseDAO) }
func (s *station) daoAcks() []rpl.DAOAck { return parsed(s, "DAO-ACK", rpl.ParseDAOAck) }
func (s *station) dios() []rpl.DIO       { return parsed(s, "DIO", rpl.ParseDIO) }
func (s *station) dcos() []rpl.DCO       { return parsed(s, "DCO", rpl.ParseDCO) }
func (s *station) edars() []nd.DAR       { return parsed(s, "EDAR", nd.ParseDAR) }
func (s *station) edacs() []nd.DAC       { return parsed(s, "EDAC", nd.ParseDAC) }
func (s *station) answers() []nd.NA      { return parsed(s, "NA(EARO)", nd.ParseNA) }
func (s *station) requests() []nd.NS     { return parsed(s, "NS(EARO)", nd.ParseNS) }

func only[T any](r *rig, all []T) T {
	r.Helper()
	if len(all) != 1 {
		r.Fatalf("got %d of %T, want one: %+v\nlog: %v", len(all), all, all, r.log)
	}
	return all[0]
}

func last[T any](r *rig, all []T) T {
	r.Helper()
	return only(r, all[max(len(all)-1, 0):])
}

// A step is one arrow of a figure. Its bytes are the ICMPv6 message in hexadecimal,
// with a dot for each digit that the RFCs leave open.
type step struct {
	from  *station
	to    netip.Addr
	bytes []string
}

// flow holds the logged registration messages to a figure, and returns them.
func (r *rig) flow(steps ...step) []*packet {
	r.Helper()
	got := slices.DeleteFunc(slices.Clone(r.log), func(p *packet) bool {
		return slices.Contains([]string{"DIS", "DIO", "RS", "RA", "NS", "NA", "query"}, p.kind())
	})
	if len(got) != len(steps) {
		r.Fatalf("got %d messages, want %d: %v", len(got), len(steps), got)
	}
	for i, s := range steps {
		if got[i].from != s.from || got[i].dst != s.to {
			r.Errorf("step %d: got %v, want one from %s to %v", i+1, got[i], s.from.name, s.to)
		}
		r.matches(got[i], s.bytes...)
	}
	r.log = nil
	return got
}

func (r *rig) matches(p *packet, parts ...string) {
	r.Helper()
	want := strings.ReplaceAll(strings.Join(parts, ""), " ", "")
	if got := hex.EncodeToString(p.body); !regexp.MustCompile("^" + want + "$").MatchString(got) {
		r.Errorf("%v:\n got %s\nwant %s", p, got, want)
	}
}

func (s *station) dodag() slowpath.DODAG { return s.DODAGs()[0] }

func (s *station) route(addr netip.Addr) slowpath.Route {
	all, _ := s.Routes(0, 1000)
	for _, route := range all {
		if route.Target.Addr() == addr {
			return route
		}
	}
	return slowpath.Route{}
}

// path names the stations that the tables send to addr by: the link's, and after a
// colon those of the source route.
func (s *station) path(addr netip.Addr) string {
	path, ok := s.tables.Route(s.instance().ID, addr)
	if !ok {
		return "none"
	}
	names := []string{"broken"}
	for _, other := range s.rig.stations {
		if other.mac == path.Link.Addr {
			names[0] = other.name + ":"
		}
	}
	for _, hop := range path.Hops {
		i := slices.IndexFunc(s.rig.stations, func(other *station) bool { return other.addr == hop })
		names = append(names, s.rig.stations[i].name)
	}
	return strings.Join(names, " ")
}

func (s *station) registration(kind string, addr netip.Addr) slowpath.Registration {
	all, _ := s.Registrations(0, 1000)
	for _, reg := range all {
		if reg.Kind == kind && reg.Address == addr {
			return reg
		}
	}
	return slowpath.Registration{}
}

func (s *station) binding(addr netip.Addr) slowpath.Registration {
	return s.registration("binding", addr)
}
func (s *station) entry(addr netip.Addr) slowpath.Registration {
	return s.registration("registry", addr)
}

// uses reports whether the notices leave the station with an address.
func (s *station) uses(addr netip.Addr) bool {
	return s.balance(slowpath.AddressUp, slowpath.AddressDown, addr) > 0
}

func (s *station) sendsBy(router *station) bool {
	return s.balance(slowpath.RouterUp, slowpath.RouterDown, router.linkLocal) > 0
}

func (s *station) balance(up, down slowpath.NoticeKind, addr netip.Addr) (n int) {
	for _, notice := range s.notices {
		if notice.Addr == addr {
			n += map[slowpath.NoticeKind]int{up: 1, down: -1}[notice.Kind]
		}
	}
	return n
}

func (s *station) noticed(kind slowpath.NoticeKind, text string) bool {
	return slices.ContainsFunc(s.notices, func(n slowpath.Notice) bool {
		return n.Kind == kind && strings.Contains(fmt.Sprint(n.Text, n.Prefix), text)
	})
}

func (s *station) ignored(message, why string) uint64 {
	for _, c := range s.Counters() {
		if c.Direction == "ignored" && c.Message == message && c.Detail == why {
			return c.Count
		}
	}
	return 0
}

func address(n int) netip.Addr { return netip.MustParseAddr(fmt.Sprintf("2001:db8:1::a:%x", n)) }

func single(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, 128) }

func (s *station) rovr() nd.ROVR {
	mac := s.mac.Padded()
	return nd.ROVRFrom8([8]byte{mac[0], mac[1], mac[2], 0xff, 0xfe, mac[3], mac[4], mac[5]})
}

// ns returns a leaf's registration for ten minutes.
func (s *station) ns(addr netip.Addr, tid uint8) *nd.NS {
	return &nd.NS{Target: addr, SourceLinkAddr: s.mac, EARO: &nd.EARO{Route: true, HasTID: true, TID: tid, Lifetime: 10, ROVR: s.rovr()}}
}

// ask clears the log, sends a registration, and returns the router's one answer.
func (s *station) ask(router *station, ns *nd.NS) nd.NA {
	r := s.rig
	r.Helper()
	r.log = nil
	s.say(router, ns)
	return s.awaitAnswer(router)
}

func (s *station) awaitAnswer(router *station) nd.NA {
	r := s.rig
	r.Helper()
	answered := func(p *packet) bool { return p.Link.Addr == s.mac }
	r.runUntil(30*time.Second, "an NA(EARO)", func() bool { return slices.ContainsFunc(router.sent("NA(EARO)"), answered) })
	r.run(200 * time.Millisecond)
	na, err := nd.ParseNA(only(r, slices.DeleteFunc(router.sent("NA(EARO)"), func(p *packet) bool { return !answered(p) })).body)
	r.must(err)
	return na
}

// attach registers a scripted leaf's link-local address, and then others.
func (s *station) attach(router *station, addrs ...netip.Addr) {
	s.rig.Helper()
	s.rig.says(s.ask(router, s.ns(s.linkLocal, 1)), nd.StatusSuccess, false)
	for _, addr := range addrs {
		s.rig.says(s.ask(router, s.ns(addr, 1)), nd.StatusSuccess, true)
	}
	s.rig.log = nil
}

func (r *rig) says(na nd.NA, status nd.Status, routed bool) {
	r.Helper()
	if na.EARO.Status != status || na.EARO.Route != routed {
		r.Errorf("the NA for %v says %q with R=%v, want %q with R=%v", na.Target, na.EARO.Status, na.EARO.Route, status, routed)
	}
}

// dio returns the DIO of a scripted node in rplfwd's default DODAG.
func (s *station) dio(rank rpl.Rank) *rpl.DIO {
	return &rpl.DIO{
		Version: 240, Rank: rank, Grounded: true, MOP: rpl.MOPNonStoring, DTSN: 240, DODAGID: rootAddr,
		Config: &rpl.Config{
			RootProxies: true, RPI23: true, IntervalDoublings: 20, IntervalMin: 3, Redundancy: 10,
			MaxRankIncrease: 3072, MinHopRankIncrease: 256, DefaultLifetime: 30, LifetimeUnit: 60,
		},
		Prefixes: []rpl.PrefixInfo{{
			Prefix: netip.PrefixFrom(s.addr, 64), Autonomous: true, RouterAddress: true, ValidLifetime: 1e6, PreferredLifetime: 1e6,
		}},
	}
}

// underScriptedRoot returns a router that serves leaves, below a root that the
// test plays. change may alter the root's DIO.
func (r *rig) underScriptedRoot(change func(*rpl.DIO)) (root, router *station) {
	r.Helper()
	root = r.scripted("root")
	root.addr = rootAddr
	router = r.router("router", root)
	r.start()
	dio := root.dio(256)
	if change != nil {
		change(dio)
	}
	root.multicast(rpl.AllNodes, dio)
	r.run(100 * time.Millisecond)
	if daos := router.daos(); len(daos) > 0 {
		root.tell(router, &rpl.DAOAck{Sequence: daos[0].Sequence})
	}
	r.run(100 * time.Millisecond)
	return root, router
}

// daoFor returns a DAO with one target and one transit.
func daoFor(target rpl.Target, transit rpl.Transit) *rpl.DAO {
	return &rpl.DAO{WantAck: true, Sequence: 7, Groups: []rpl.Group{{Targets: []rpl.Target{target}, Transits: []rpl.Transit{transit}}}}
}

// advertise clears the log, sends a non-storing DAO, and returns its DAO-ACK's status.
func (s *station) advertise(root *station, target rpl.Target, transit rpl.Transit) rpl.Status {
	r := s.rig
	r.Helper()
	r.log = nil
	s.tell(root, daoFor(target, transit))
	r.runUntil(10*time.Second, "a DAO-ACK", func() bool { return len(root.daoAcks()) > 0 })
	return only(r, root.daoAcks()).Status
}

// joinBelow has a scripted node name its parent.
func (s *station) joinBelow(root, parent *station, sequence uint8) rpl.Status {
	s.rig.Helper()
	return s.advertise(root, rpl.Target{Prefix: single(s.addr)}, rpl.Transit{Parent: parent.addr, PathSequence: sequence, PathLifetime: 30})
}

// serve has a scripted router advertise a leaf.
func (s *station) serve(root *station, leaf netip.Addr, sequence, lifetime uint8) rpl.Status {
	s.rig.Helper()
	return s.advertise(root, rpl.Target{Prefix: single(leaf)},
		rpl.Transit{External: true, Parent: s.addr, PathSequence: sequence, PathLifetime: lifetime})
}
