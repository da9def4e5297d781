package node

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/mld"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

var (
	group   = netip.MustParsePrefix("ff05::1234/128")
	service = netip.MustParsePrefix("2001:db8:1::a/128")
	outside = netip.MustParsePrefix("2001:db8:2::/48")
)

// A mesh is this tree, in which b can also reach the root by c:
//
//	root - a - b - h1, h2, leaf
//	     \ c - h3
type mesh struct {
	t      *testing.T
	now    time.Duration
	mode   slowpath.Instance
	all    []*station
	byName map[string]*station
	frames []airborne
}

type airborne struct {
	from *station
	data []byte
}

type station struct {
	*Node
	mesh    *mesh
	name    string
	role    slowpath.Role
	mac     wire.MAC
	boots   byte
	tables  *tables.Tables
	hears   []*station
	got     int // datagrams that its Linux has had
	queries [][]byte
}

func (s *station) Transmit(_ int, b []byte) {
	s.mesh.frames = append(s.mesh.frames, airborne{s, bytes.Clone(b)})
}
func (s *station) Deliver(b []byte)       { s.linux(b) }
func (s *station) Relay([]byte)           {}
func (s *station) Notice(slowpath.Notice) {}

func (s *station) linux(b []byte) {
	ip, ok := wire.ParseIPv6(b)
	if !ok {
		return
	}
	next, payload := ip.NextHeader(), ip.Payload()
	if next == wire.ProtoHopByHop {
		next, payload = payload[0], payload[wire.ExtensionUnit:]
	}
	switch {
	case next == wire.ProtoUDP:
		s.got++
	case next == wire.ProtoICMP && payload[0] == mld.TypeQuery:
		s.queries = append(s.queries, bytes.Clone(ip))
	}
}

func (s *station) boot() {
	m := s.mesh
	s.boots++
	cfg := slowpath.Config{
		Role: s.role, Seed: [32]byte{byte(s.mac), s.boots}, Ports: []tables.Port{{Ifindex: 1, Addr: s.mac.LinkAddr(), MTU: 1500}},
		Instances: []slowpath.Instance{m.mode}, RegistrationLifetime: time.Duration(m.mode.DefaultLifetime) * time.Minute,
	}
	if s.role == slowpath.RoleRoot {
		cfg.Instances[0].Address, cfg.Instances[0].Prefix = rootAddr, prefix
	}
	forwards := map[slowpath.Role]tables.Role{
		slowpath.RoleRoot: tables.RoleRoot, slowpath.RoleRouter: tables.RoleRouter, slowpath.RoleLeaf: tables.RoleLeaf, slowpath.RoleHost: tables.RoleHost,
	}
	var err error
	if s.tables, err = tables.New(tables.Limits{Routes: 32, Paths: 16, Neighbors: 32, Groups: 8, Members: 32}, uint64(s.mac)); err == nil {
		s.tables.Writer().SetOptions(tables.Options{Role: forwards[s.role]})
		err = s.tables.Writer().SetPorts(cfg.Ports)
	}
	if err == nil {
		s.Node, err = New(m.now, cfg, s.tables, s)
	}
	if err != nil {
		m.t.Fatal(err)
	}
}

func newMesh(t *testing.T, mode slowpath.Instance) *mesh {
	m := &mesh{t: t, mode: mode, byName: map[string]*station{}}
	add := func(name string, role slowpath.Role, near string) {
		s := &station{mesh: m, name: name, role: role, mac: 2<<40 | wire.MAC(len(m.all)+1)}
		m.all, m.byName[name] = append(m.all, s), s
		if s.boot(); near != "" {
			m.link(name, near)
		}
	}
	add("root", slowpath.RoleRoot, "")
	add("a", slowpath.RoleRouter, "root")
	add("b", slowpath.RoleRouter, "a")
	add("c", slowpath.RoleRouter, "root")
	add("leaf", slowpath.RoleLeaf, "b")
	add("h1", slowpath.RoleHost, "b")
	add("h2", slowpath.RoleHost, "b")
	add("h3", slowpath.RoleHost, "c")
	m.run(5 * time.Second)
	m.link("b", "c")
	return m
}

func (m *mesh) link(a, b string) {
	x, y := m.byName[a], m.byName[b]
	x.hears, y.hears = append(x.hears, y), append(y.hears, x)
}

func (m *mesh) cut(a, b string) {
	x, y := m.byName[a], m.byName[b]
	x.hears = slices.DeleteFunc(x.hears, func(s *station) bool { return s == y })
	y.hears = slices.DeleteFunc(y.hears, func(s *station) bool { return s == x })
}

// run goes on in steps of 50 ms. Frames take no time.
func (m *mesh) run(d time.Duration) {
	for end := m.now + d; m.now < end; m.now += 50 * time.Millisecond {
		for _, s := range m.all {
			s.Tick(m.now)
			s.tables.Writer().ReclaimAll()
		}
		for ; len(m.frames) > 0; m.frames = m.frames[1:] {
			f := m.frames[0]
			for _, s := range f.from.hears {
				if to := wire.ReadMAC(f.data); to != s.mac && !to.IsGroup() {
					continue
				}
				if s.Input(m.now, 1, f.data); s.role == slowpath.RoleHost {
					s.linux(f.data[wire.EthernetLen:])
				}
			}
		}
	}
}

func (m *mesh) subscribe(target netip.Prefix, names ...string) {
	for _, name := range names {
		m.byName[name].Do(m.now, func(e *slowpath.Engine) {
			if err := e.Subscribe(0, target); err != nil {
				m.t.Fatal(err)
			}
		})
	}
	m.run(time.Second)
}

func (m *mesh) unsubscribe(target netip.Prefix, names ...string) {
	for _, name := range names {
		m.byName[name].Do(m.now, func(e *slowpath.Engine) { e.Unsubscribe(0, target) })
	}
	m.run(time.Second)
}

// frame has a host's Linux send a packet to its router.
func (s *station) frame(packet []byte) {
	b := append(codectest.Hex("000000000000 000000000000 86dd"), packet...)
	s.hears[0].mac.Put(b)
	s.mac.Put(b[wire.MACLen:])
	s.Transmit(0, b)
}

// send sends one packet of a flow, and names each station once for each copy that it got.
func (m *mesh) send(from string, to netip.Addr, flow uint32) string {
	s := m.byName[from]
	h := wire.Header{Src: wire.AddrFrom(wire.WithIID(prefix, s.mac.LinkAddr())), Dst: wire.AddrFrom(to), NextHeader: wire.ProtoUDP, HopLimit: 64}
	if from == "root" {
		h.Src = wire.AddrFrom(rootAddr)
	}
	packet := append(make([]byte, wire.IPv6Len), 0x80, byte(flow), 0, 9, 0, 8, 0xff, 0xff)
	if h.Put(packet, len(packet)-wire.IPv6Len); s.role == slowpath.RoleHost {
		s.frame(packet)
	} else {
		s.FromHost(m.now, packet)
	}
	m.run(time.Millisecond)
	var names []string
	for _, s := range m.all {
		names, s.got = append(names, slices.Repeat([]string{s.name}, s.got)...), 0
	}
	return strings.Join(names, " ")
}

func (m *mesh) expectCopies(when, from, want string) {
	m.t.Helper()
	if got := m.send(from, group.Addr(), 0); got != want {
		m.t.Errorf("%s, from %s: got copies at %q, want %q", when, from, got, want)
	}
}

// expectSpread holds each of many flows to one receiver, and all to a set of them.
func (m *mesh) expectSpread(when string, to netip.Addr, want ...string) {
	m.t.Helper()
	var got []string
	for flow := range uint32(64) {
		got = append(got, m.send("root", to, flow+1))
	}
	slices.Sort(got)
	if got = slices.Compact(got); !slices.Equal(got, want) {
		m.t.Errorf("%s: flows went to %q, want %q", when, got, want)
	}
}

func inModes(t *testing.T, test func(*mesh), more ...slowpath.Instance) {
	for _, mode := range append(more, slowpath.Instance{MOP: 1}, slowpath.Instance{MOP: 1, Mixed: slowpath.MixedTree}, slowpath.Instance{MOP: 3}, slowpath.Instance{MOP: 5}) {
		for _, mode.Compression = range []bool{false, true} {
			t.Run(fmt.Sprintf("MOP %d, mixed %v, compression %v", mode.MOP, mode.Mixed, mode.Compression), func(t *testing.T) { test(newMesh(t, mode)) })
		}
	}
}

func TestEveryListenerGetsEachPacketOnce(t *testing.T) {
	inModes(t, func(m *mesh) {
		m.subscribe(group, "b", "leaf", "h1", "h3")
		for _, from := range []string{"root", "a", "h2"} {
			m.expectCopies("at first", from, "b leaf h1 h3")
		}
		m.expectCopies("at first", "h1", "b leaf h3")

		m.cut("a", "b")
		m.run(45 * time.Second)
		m.expectCopies("with a new parent", "root", "b leaf h1 h3")
		if left := m.byName["a"].Engine().Status().Groups; left != 0 {
			m.t.Errorf("the old parent has %d groups", left)
		}

		for _, name := range []string{"c", "root"} {
			m.byName[name].boot()
			m.run(8 * time.Second)
			m.expectCopies("after a restart of "+name, "root", "b leaf h1 h3")
		}

		m.unsubscribe(group, "b", "h3")
		m.expectCopies("after two have left", "root", "leaf h1")
		m.unsubscribe(group, "leaf", "h1")
		for _, s := range m.all {
			if left, _ := s.Engine().Groups(0, 10); len(left) > 0 || s.Engine().Status().Groups > 0 || s.tables.Members(0, group) != nil {
				m.t.Errorf("%s still has %+v", s.name, left)
			}
		}
	})
}

func TestEachAnycastFlowHasOneReceiver(t *testing.T) {
	inModes(t, func(m *mesh) {
		m.subscribe(service, "a", "h1", "h2", "h3")
		m.subscribe(outside, "leaf", "c")
		m.expectSpread("at first", service.Addr(), "a", "h1", "h2", "h3")
		m.expectSpread("at first", outside.Addr().Next(), "c", "leaf")

		m.cut("a", "b")
		m.run(45 * time.Second)
		m.unsubscribe(service, "a", "h1")
		m.unsubscribe(outside, "c")
		m.expectSpread("after a repair", service.Addr(), "h2", "h3")
		m.expectSpread("after a repair", outside.Addr().Next(), "leaf")
	}, slowpath.Instance{MOP: 2})
}

func TestHostLosesNoPacketAcrossThreeLifetimes(t *testing.T) {
	for _, mop := range []uint8{1, 2, 3, 5} {
		m := newMesh(t, slowpath.Instance{MOP: mop, DefaultLifetime: 1})
		m.subscribe(group, "h1", "h2", "leaf")
		m.subscribe(service, "h3")
		host := wire.WithIID(prefix, m.byName["h1"].mac.LinkAddr())
		for end := m.now + 6*time.Minute; m.now < end; { // A route lasts two minutes.
			got := []string{m.send("root", host, 0), m.send("h1", rootAddr, 0), m.send("root", service.Addr(), 0)}
			if !slices.Equal(got, []string{"h1", "root", "h3"}) || mop != 2 && m.send("root", group.Addr(), 0) != "leaf h1 h2" {
				t.Fatalf("MOP %d: a packet is lost at %v; unicast and anycast reached %q", mop, m.now, got)
			}
		}
	}
}

func TestHostThatKnowsOnlyMLD(t *testing.T) {
	inModes(t, func(m *mesh) {
		h := m.byName["h1"]
		report := func(recordType string) {
			h.frame(mld.Packet(wire.LinkLocal(h.mac.LinkAddr()), netip.MustParseAddr("ff02::16"),
				codectest.Hex("8f 00 0000 0000 0001", recordType, "00 0000 ff050000 00000000 00000000 00001234")))
			m.run(time.Second)
		}
		report("04")
		m.expectCopies("after a report", "root", "h1")
		h.queries = nil
		m.run(125 * time.Second)
		if !slices.ContainsFunc(h.queries, func(q []byte) bool { return wire.IPv6(q).Dst().Netip() == group.Addr() }) {
			m.t.Errorf("no query for the group among %x", h.queries)
		}
		report("03")
		m.expectCopies("after leaving", "root", "")
	})
}
