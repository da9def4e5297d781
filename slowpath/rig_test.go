package slowpath_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

var (
	meshPrefix    = netip.MustParsePrefix("2001:db8:1::/64")
	rootAddr      = netip.MustParseAddr("2001:db8:1::1")
	registrarAddr = netip.MustParseAddr("2001:db8:ffff::2")
	allNodes      = netip.MustParseAddr("ff02::1")
)

// Every station has two mesh ports, and a root an uplink too.
const (
	meshPort = iota
	secondPort
	uplinkPort
)

// A rig runs Engines in virtual time, and records what they send. A message takes
// a millisecond. One that is routed goes straight to its destination, so what the
// tables would do with it is for the tests to look up.
type rig struct {
	*testing.T
	now      time.Duration
	stations []*station
	inFlight []*packet
	log      []*packet
	// lose, if set, picks the packets that do not arrive.
	lose func(*packet) bool
}

// A station without an Engine is played by the test. It only answers probes.
type station struct {
	*slowpath.Engine
	rig       *rig
	name      string
	cfg       slowpath.Config
	limits    tables.Limits
	tables    *tables.Tables
	mac       wire.LinkAddr
	linkLocal netip.Addr
	addr      netip.Addr
	ports     map[*station]int // by which it hears each neighbour
	notices   []slowpath.Notice
	off       bool
}

type packet struct {
	slowpath.Packet
	from     *station
	at       time.Duration
	src, dst netip.Addr
	body     []byte
}

func newRig(t *testing.T) *rig { return &rig{T: t} }

// add makes station n, whose addresses end in ff:fe00:n, in range of some others.
func (r *rig) add(name string, role slowpath.Role, near ...*station) *station {
	s := &station{rig: r, name: name, ports: map[*station]int{}, limits: tables.Limits{Routes: 512, Paths: 128, Neighbors: 512, Groups: 128, Members: 512}}
	n := len(r.stations) + 1
	s.mac = wire.LinkAddrFrom6([6]byte{2, 0, 0, 0, byte(n >> 8), byte(n)})
	s.linkLocal, s.addr = wire.LinkLocal(s.mac), wire.WithIID(meshPrefix, s.mac)
	s.cfg = slowpath.Config{Role: role, Seed: [32]byte{byte(n)}, Ports: []tables.Port{{Ifindex: 1, Addr: s.mac, MTU: 1500}}}
	switch role {
	case slowpath.RoleRoot:
		s.addr = rootAddr
		s.cfg.Instances = []slowpath.Instance{{Address: rootAddr, Prefix: meshPrefix}}
		s.addPort()
		s.cfg.Ports = append(s.cfg.Ports, tables.Port{Ifindex: 3, Addr: s.mac, MTU: 1500, Uplink: true})
	case slowpath.RoleRouter, slowpath.RoleLeaf:
		s.cfg.Instances = []slowpath.Instance{{}}
	case slowpath.RoleRegistrar:
		s.addr, s.cfg.Ports, s.cfg.Peers = registrarAddr, nil, []netip.Prefix{meshPrefix}
	}
	r.stations = append(r.stations, s)
	for _, other := range near {
		s.hear(other)
	}
	return s
}

func (s *station) addPort() {
	s.cfg.Ports = append(s.cfg.Ports, tables.Port{Ifindex: 2, Addr: s.mac, MTU: 1500})
}

func (r *rig) root() *station { return r.add("root", slowpath.RoleRoot) }

func (r *rig) router(name string, near ...*station) *station {
	return r.add(name, slowpath.RoleRouter, near...)
}

func (r *rig) host(name string, near ...*station) *station {
	return r.add(name, slowpath.RoleHost, near...)
}

func (r *rig) scripted(name string, near ...*station) *station { return r.add(name, 0, near...) }

func (r *rig) registrarOf(root *station) *station {
	root.cfg.Registrar = registrarAddr
	return r.add("registrar", slowpath.RoleRegistrar)
}

func (s *station) hear(other *station) { s.ports[other], other.ports[s] = meshPort, meshPort }

func (s *station) cut(other *station) {
	delete(s.ports, other)
	delete(other.ports, s)
}

func (s *station) instance() *slowpath.Instance { return &s.cfg.Instances[0] }

func (s *station) link() tables.Link { return tables.Link{Addr: s.mac} }

// boot starts the station with no memory.
func (s *station) boot() {
	s.rig.Helper()
	var w *tables.Writer
	var err error
	if s.cfg.Role != slowpath.RoleRegistrar {
		s.tables, err = tables.New(s.limits, 1)
		s.rig.must(err)
		w = s.tables.Writer()
		s.rig.must(w.SetPorts(s.cfg.Ports))
	}
	s.off, s.cfg.Seed[1] = false, s.cfg.Seed[1]+1
	s.Engine, err = slowpath.New(s.rig.now, s.cfg, w, s)
	s.rig.must(err)
}

// start boots the stations that have a role and do not run yet, lets them settle,
// and clears the log.
func (r *rig) start() {
	r.Helper()
	for _, s := range r.stations {
		if s.Engine == nil && s.cfg.Role != 0 && !s.off {
			s.boot()
		}
	}
	r.run(15 * time.Second)
	r.log = nil
}

func (s *station) Notify(n slowpath.Notice) { s.notices = append(s.notices, n) }

func (s *station) Send(p slowpath.Packet) {
	ip, ok := wire.ParseIPv6(p.Data)
	if ok && ip.NextHeader() == wire.ProtoHopByHop { // which the fast path takes off
		ip = wire.ICMPPacket(ip.Src().Netip(), ip.Dst().Netip(), ip.HopLimit(), ip.Payload()[wire.ExtensionUnit:])
		p.Data = ip
	}
	if !ok || len(ip) > wire.MinMTU || wire.Checksum(ip.Src(), ip.Dst(), wire.ProtoICMP, ip.Payload()) != 0 {
		s.rig.Errorf("%s sends the bad packet %x", s.name, p.Data)
		return
	}
	sent := &packet{p, s, s.rig.now, ip.Src().Netip(), ip.Dst().Netip(), ip.Payload()}
	s.rig.log, s.rig.inFlight = append(s.rig.log, sent), append(s.rig.inFlight, sent)
}

func (r *rig) run(d time.Duration) {
	for end := r.now + d; ; {
		next := end + 1
		if len(r.inFlight) > 0 {
			next = r.inFlight[0].at + time.Millisecond
		}
		for _, s := range r.running() {
			if deadline, ok := s.Deadline(); ok {
				next = min(next, deadline)
			}
		}
		r.now = min(next, end)
		for _, s := range r.running() {
			if s.Advance(r.now); s.tables != nil {
				s.tables.Writer().ReclaimAll()
			}
		}
		if next > end {
			return
		}
		for len(r.inFlight) > 0 && r.inFlight[0].at+time.Millisecond <= r.now {
			p := r.inFlight[0]
			if r.inFlight = r.inFlight[1:]; r.lose == nil || !r.lose(p) {
				r.deliver(p)
			}
		}
	}
}

// runUntil runs until a condition holds, which must be within limit.
func (r *rig) runUntil(limit time.Duration, what string, done func() bool) {
	r.Helper()
	for end := r.now + limit; !done(); r.run(max(limit/2000, time.Millisecond)) {
		if r.now >= end {
			r.Fatalf("not within %v: %s", limit, what)
		}
	}
}

func (r *rig) running() []*station {
	return slices.DeleteFunc(slices.Clone(r.stations), func(s *station) bool { return s.Engine == nil || s.off })
}

func (r *rig) deliver(p *packet) {
	for _, s := range r.stations {
		port, near := s.ports[p.from]
		from := tables.Link{Port: port, Addr: p.from.mac}
		switch {
		case s.off || s == p.from:
			continue
		case p.Way == slowpath.OnLink:
			if !near || p.from.ports[s] != p.Link.Port || p.Link.Addr.IsValid() && p.Link.Addr != s.mac {
				continue
			}
		case !s.has(p.dst):
			continue
		case p.from.addr == registrarAddr && s.cfg.Role == slowpath.RoleRoot:
			from.Port = uplinkPort
		}
		if ns, err := nd.ParseNS(p.body); s.cfg.Role == 0 && err == nil && ns.EARO == nil && (ns.Target == s.linkLocal || ns.Target == s.addr) {
			s.say(p.from, &nd.NA{Solicited: true, Target: ns.Target})
		} else if s.Engine != nil {
			s.Receive(slowpath.Message{Packet: p.Data, From: from})
		}
	}
}

func (s *station) has(addr netip.Addr) bool {
	return addr == s.addr || s.Engine != nil && slices.ContainsFunc(s.DODAGs(), func(g slowpath.DODAG) bool { return g.Address == addr })
}

type message interface{ Append([]byte) []byte }

// say sends a neighbour a message between link-local addresses.
func (s *station) say(to *station, m message) { s.sayAs(s.linkLocal, to.linkLocal, to, m) }

func (s *station) sayAs(src, dst netip.Addr, to *station, m message) {
	s.Send(slowpath.Packet{Data: wire.ICMPPacket(src, dst, 255, m.Append(nil)), Link: tables.Link{Port: s.ports[to], Addr: to.mac}})
}

func (s *station) multicast(group netip.Addr, m message) {
	s.Send(slowpath.Packet{Data: wire.ICMPPacket(s.linkLocal, group, 255, m.Append(nil))})
}

// tell sends a message between global addresses.
func (s *station) tell(to *station, m message) {
	s.Send(slowpath.Packet{Data: wire.ICMPPacket(s.addr, to.addr, 64, m.Append(nil)), Way: slowpath.Routed})
}

var kinds = map[[2]byte]string{
	{nd.TypeRS}: "RS", {nd.TypeRA}: "RA", {nd.TypeNS}: "NS", {nd.TypeNA}: "NA", {nd.TypeDAR}: "EDAR", {nd.TypeDAC}: "EDAC",
	{130}: "query", {143}: "report",
	{rpl.Type, 0}: "DIS", {rpl.Type, 1}: "DIO", {rpl.Type, 2}: "DAO", {rpl.Type, 3}: "DAO-ACK", {rpl.Type, 7}: "DCO", {rpl.Type, 8}: "DCO-ACK",
}

func (p *packet) kind() string {
	if p.body[0] == rpl.Type {
		return kinds[[2]byte(p.body)]
	}
	ns, _ := nd.ParseNS(p.body)
	if na, _ := nd.ParseNA(p.body); ns.EARO != nil || na.EARO != nil {
		return kinds[[2]byte{p.body[0]}] + "(EARO)"
	}
	return kinds[[2]byte{p.body[0]}]
}

func (p *packet) String() string {
	return fmt.Sprintf("%s from %s to %v", p.kind(), p.from.name, p.dst)
}

// losing returns a filter for one station's messages of some kinds.
func losing(from *station, kinds ...string) func(*packet) bool {
	return func(p *packet) bool { return p.from == from && slices.Contains(kinds, p.kind()) }
}
