package node

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/fastpath"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

var (
	prefix   = netip.MustParsePrefix("2001:db8:1::/64")
	rootAddr = netip.MustParseAddr("2001:db8:1::1")
)

// A line is a root, a router and a RPL-aware leaf, in virtual time.
type line struct {
	t                  *testing.T
	now                time.Duration
	root, router, leaf *machine
	frames             []frame
}

type frame struct {
	from *machine
	data []byte
}

type machine struct {
	*Node
	line               *line
	mac                wire.MAC
	tables             *tables.Tables
	hears              []*machine
	delivered, relayed [][]byte
	sent               [][]byte
}

func (m *machine) Transmit(_ int, b []byte) {
	m.sent = append(m.sent, bytes.Clone(b))
	m.line.frames = append(m.line.frames, frame{m, bytes.Clone(b)})
}

func (m *machine) Deliver(b []byte)       { m.delivered = append(m.delivered, bytes.Clone(b)) }
func (m *machine) Relay(b []byte)         { m.relayed = append(m.relayed, bytes.Clone(b)) }
func (m *machine) Notice(slowpath.Notice) {}

func (m *machine) addr() netip.Addr { return wire.WithIID(prefix, m.mac.LinkAddr()) }

func (l *line) add(n int, role slowpath.Role, forwards tables.Role, in slowpath.Instance) *machine {
	m := &machine{line: l, mac: 2<<40 | wire.MAC(n)}
	cfg := slowpath.Config{
		Role: role, Ports: []tables.Port{{Ifindex: 1, Addr: m.mac.LinkAddr(), MTU: 1500}}, Instances: []slowpath.Instance{in},
		RegistrationLifetime: time.Minute,
	}
	var err error
	if m.tables, err = tables.New(tables.Limits{Routes: 8, Paths: 8, Neighbors: 32}, 1); err == nil {
		m.tables.Writer().SetOptions(tables.Options{Role: forwards})
		err = m.tables.Writer().SetPorts(cfg.Ports)
	}
	if err == nil {
		m.Node, err = New(0, cfg, m.tables, m)
	}
	if err != nil {
		l.t.Fatal(err)
	}
	return m
}

func newLine(t *testing.T, compression bool) *line {
	l := &line{t: t}
	l.root = l.add(1, slowpath.RoleRoot, tables.RoleRoot, slowpath.Instance{Address: rootAddr, Prefix: prefix, Compression: compression, DefaultLifetime: 1})
	l.router = l.add(2, slowpath.RoleRouter, tables.RoleRouter, slowpath.Instance{})
	l.leaf = l.add(3, slowpath.RoleLeaf, tables.RoleLeaf, slowpath.Instance{})
	l.root.hears, l.router.hears, l.leaf.hears = []*machine{l.router}, []*machine{l.root, l.leaf}, []*machine{l.router}
	l.run(time.Second)
	if !l.leaf.Engine().Status().Ready {
		t.Fatal("the line has not formed")
	}
	return l
}

// run goes on in steps of 10 ms. Frames take no time.
func (l *line) run(d time.Duration) {
	for end := l.now + d; l.now < end; l.now += 10 * time.Millisecond {
		for _, m := range []*machine{l.root, l.router, l.leaf} {
			m.Tick(l.now)
			m.tables.Writer().ReclaimAll()
		}
		for ; len(l.frames) > 0; l.frames = l.frames[1:] {
			for _, m := range l.frames[0].from.hears {
				m.Input(l.now, 1, l.frames[0].data)
			}
		}
	}
}

func echo(src, dst netip.Addr, n, size int) []byte {
	return wire.ICMPPacket(src, dst, 64, append([]byte{wire.ICMPEchoRequest, 0, 0, 0, 0, 0, byte(n >> 8), byte(n)}, make([]byte, size)...))
}

func TestNoPacketIsLostAcrossThreeLifetimes(t *testing.T) {
	for _, compression := range []bool{false, true} {
		l := newLine(t, compression)
		const packets = 200 * 20
		for i := range packets {
			l.root.FromHost(l.now, echo(rootAddr, l.leaf.addr(), i, 0))
			l.leaf.FromHost(l.now, echo(l.leaf.addr(), rootAddr, i, 0))
			l.run(50 * time.Millisecond)
		}
		if len(l.leaf.delivered) != packets || len(l.root.delivered) != packets {
			t.Errorf("of %d each way, %d came down and %d up", packets, len(l.leaf.delivered), len(l.root.delivered))
		}
	}
}

// routed returns the root's frame for a neighbour of the router.
func (l *line) routed(to netip.Addr, n int) []byte {
	path := tables.Path{Hops: []netip.Addr{l.router.addr(), to}, Link: tables.Link{Addr: l.router.mac.LinkAddr()}}
	l.root.forwarder.SendAlong(path, echo(rootAddr, to, n, 0))
	b := l.frames[len(l.frames)-1].data
	l.frames = l.frames[:len(l.frames)-1]
	return b
}

// await gives the router a frame as another Forwarder would, past its rate limit.
func (l *line) await(to netip.Addr, n int) {
	l.router.Event(l.now, fastpath.Event{Kind: fastpath.EventResolve, Addr: to, Packet: l.routed(to, n)})
}

func (l *line) answerFor(addr netip.Addr) {
	na := nd.NA{Solicited: true, Target: addr}
	packet := wire.ICMPPacket(addr, wire.LinkLocal(l.router.mac.LinkAddr()), 255, na.Append(nil))
	l.router.Event(l.now, fastpath.Event{Packet: packet, From: tables.Link{Addr: wire.MAC(2<<40 | 9).LinkAddr()}})
}

func TestFirstPacketWaitsForItsNextHop(t *testing.T) {
	for _, compression := range []bool{false, true} {
		l, to := newLine(t, compression), rootAddr.Next()
		l.router.Input(l.now, 1, l.routed(to, 1))
		l.router.Input(l.now, 1, l.routed(to, 2))
		l.router.sent = nil
		l.answerFor(to)
		l.router.Input(l.now, 1, l.routed(to, 1))
		l.await(to, 2) // an event that the answer has overtaken
		if sent := l.router.sent; len(sent) != 4 || !slices.EqualFunc(sent[:2], sent[2:], bytes.Equal) || bytes.Equal(sent[0], sent[1]) {
			t.Errorf("the two that waited, and the same again: %x", sent)
		}
	}
}

func TestSilentNextHopIsReportedToTheRoot(t *testing.T) {
	l := newLine(t, false)
	l.router.Input(l.now, 1, l.routed(rootAddr.Next(), 1))
	l.run(4 * time.Second)
	got := l.root.delivered
	if len(got) != 1 || !bytes.Equal(got[0][wire.IPv6Len:][:2], []byte{wire.ICMPUnreachable, wire.UnreachableSourceRoute}) || l.router.waiting.total != 0 {
		t.Errorf("the root got %x, and %d frames still wait", got, l.router.waiting.total)
	}
}

func TestWaitingIsBounded(t *testing.T) {
	l := newLine(t, false)
	const peers, each = 10, 70
	for peer, to := 0, rootAddr.Next(); peer < peers; peer, to = peer+1, to.Next() {
		for n := range each {
			l.await(to, n)
		}
	}
	l.router.sent = nil
	l.answerFor(rootAddr.Next())
	if dropped := l.router.Counters()[tables.HostPort][tables.ReasonOverLimit]; dropped != peers*each-512 || len(l.router.sent) != 64 {
		t.Errorf("%d were dropped, and %d sent to the first neighbour", dropped, len(l.router.sent))
	}
}

func TestTunnelMTUIsForgottenAfterTenMinutes(t *testing.T) {
	l := newLine(t, false)
	passes := func() bool {
		l.leaf.delivered = nil
		l.root.FromHost(l.now, echo(netip.MustParseAddr("2001:db8:ffff::1"), l.leaf.addr(), 0, 1300))
		l.run(10 * time.Millisecond)
		return len(l.leaf.delivered) == 1
	}
	before := passes()
	l.root.Event(l.now, fastpath.Event{Kind: fastpath.EventTunnelMTU, MTU: 1350})
	l.run(10*time.Minute - time.Second)
	l.root.Event(l.now, fastpath.Event{Kind: fastpath.EventTunnelMTU, MTU: 1490}) // A larger one neither raises nor renews it.
	during := passes()
	l.run(time.Second)
	if after := passes(); !before || during || !after {
		t.Errorf("a large packet passes before: %v, during: %v, after: %v", before, during, after)
	}
}

func TestRegistrarAnswersByRelay(t *testing.T) {
	m, own := new(machine), netip.MustParseAddr("2001:db8:ffff::2")
	n, err := New(0, slowpath.Config{Role: slowpath.RoleRegistrar, Peers: []netip.Prefix{prefix}}, nil, m)
	if err != nil {
		t.Fatal(err)
	}
	dar := nd.DAR{Lifetime: 1, ROVR: nd.ROVRFrom8([8]byte{1}), Address: rootAddr.Next()}
	n.InputICMP(0, rootAddr, own, []byte{nd.TypeDAR})
	n.InputICMP(0, rootAddr, own, dar.Append(nil))
	if len(m.relayed) != 1 {
		t.Fatalf("relayed %x", m.relayed)
	}
	if ip := wire.IPv6(m.relayed[0]); ip.Src().Netip() != own || ip.Dst().Netip() != rootAddr || ip.Payload()[0] != nd.TypeDAC {
		t.Errorf("relayed %x", ip)
	}
}
