package trace

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"pgregory.net/rapid"

	"rplfwd/internal/control"
	"rplfwd/internal/rig"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

var (
	nobody  = netip.MustParseAddr("2001:db8:1::dead")
	group   = netip.MustParseAddr("ff05::fd")
	anycast = netip.MustParseAddr("2001:db8:1::a")
)

func probe(from, to netip.Addr) control.Probe {
	return control.Probe{From: from, To: to, Size: 128, HopLimit: 64, FromPort: 49152, ToPort: 5683, Outputs: 8}
}

func tracerAt(m *rig.Mesh, s *rig.Station) *Tracer {
	return New(m.Node(s).Tables, []string{"mesh", "uplink"})
}

func mustTrace(t *testing.T, tr *Tracer, p control.Probe) control.Trace {
	t.Helper()
	trace, err := tr.Trace(p)
	if err != nil {
		t.Fatal(err)
	}
	return trace
}

// text has a line for each step, and for each header that goes out.
func text(trace control.Trace) string {
	var b strings.Builder
	for _, s := range trace.Steps {
		fmt.Fprintf(&b, "%s: %s\n", s.Topic, s.Answer)
	}
	fmt.Fprintf(&b, "verdict: %s\n", trace.Verdict)
	for _, h := range trace.Out {
		fmt.Fprintf(&b, "%s %s %s\n%s\n", h.Kind, h.Port, h.LinkAddr, strings.Join(h.Headers, "\n"))
	}
	return b.String()
}

func expect(t *testing.T, trace control.Trace, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text(trace), part) {
			t.Errorf("%q is missing from:\n%s", part, text(trace))
		}
	}
}

// The headers are those of RFC 9008 Table 28: the root tunnels to the leaf's router.
func TestFromOutsideToALeaf(t *testing.T) {
	headers := []string{
		"IPv6 2001:db8:1::1 > 2001:db8:1::bff:fe00:b, hop limit 64",
		"RPI 0x23, instance 0, down, sender rank 0",
		"RH3, 1 segment left, 16 bytes",
		"IPv6 3fff::1 > 2001:db8:1::10ff:fe00:10, hop limit 62",
		"UDP 49152 > 5683, 80 bytes of data",
	}
	plain := control.Hop{
		Kind: control.HopFrame, Link: control.Link{Port: "mesh", LinkAddr: "02:00:0b:00:00:0b"},
		Route: []netip.Addr{rig.B.Addr, rig.E.Addr}, Headers: headers, Bytes: 40 + 8 + 16 + 128,
	}
	// RFC 8138: the dispatch, two hops of 8 bytes (§5.1), an RPI without instance or rank
	// (§6.3) and a tunnel from the root (§7). IPHC has the hop limit, a whole source, the
	// destination's identifier, and UDP's ports and checksum (RFC 6282 §3.1, §4.3).
	compressed := plain
	compressed.Headers = append([]string{"SRH-6LoRH (18 bytes) + RPI-6LoRH (3 bytes) + IP-in-IP-6LoRH (3 bytes) + IPHC, standing for:"}, headers...)
	compressed.Bytes = 1 + 18 + 3 + 3 + (2 + 1 + 16 + 8) + 7 + 80
	compressed.Saved = plain.Bytes - compressed.Bytes

	for compress, want := range map[bool]control.Hop{false: plain, true: compressed} {
		m := rig.Figure3.NewMesh(t, rig.Config{Compress: compress}, rig.Go)
		trace := mustTrace(t, tracerAt(m, rig.A), probe(netip.Addr{}, rig.G.Addr))
		if diff := cmp.Diff([]control.Hop{want}, trace.Out, cmp.Comparer(func(a, b netip.Addr) bool { return a == b })); diff != "" {
			t.Errorf("(-want +got):\n%s", diff)
		}
		expect(t, trace, "arrives: from outside, on an uplink", "destination: is inside, in 2001:db8:1::/64",
			"mesh route: a source route of 2 hops to 2001:db8:1::eff:fe00:e, by 02:00:0b:00:00:0b on mesh", "verdict: forwarded")
	}
}

// A trace makes its packet up, so it is held against the same packet's real journey.
func TestAgreesWithPacketsThatCrossTheMesh(t *testing.T) {
	ends := []*rig.Station{rig.Internet, rig.A, rig.E, rig.F, rig.G, rig.J}
	for _, c := range []rig.Config{{}, {Compress: true, VLAN: 7}, {Storing: true}, {Storing: true, Compress: true, LoWPAN: true}} {
		m := rig.Figure3.NewMesh(t, c, rig.Go)
		for _, from := range ends {
			for _, to := range ends {
				if from == to {
					continue
				}
				p := probe(from.Addr, to.Addr)
				steps := m.Send(from, udpPacket(wire.AddrFrom(p.From), wire.AddrFrom(p.To), p))
				for i, s := range steps {
					if knowsTheWay(steps, i, from, to) {
						t.Run(fmt.Sprintf("%+v/%v to %v at %v", c, from, to, s.Station), func(t *testing.T) {
							agree(t, mustTrace(t, tracerAt(m, s.Station), p), s, s.Station == rig.A)
						})
					}
				}
			}
		}
	}
}

// knowsTheWay reports whether a station is sure how a packet reaches it: the root is, and
// so is a node that is an end of the flow, or the router of one but not of both.
func knowsTheWay(steps []rig.Step, i int, from, to *rig.Station) bool {
	s := steps[i].Station
	visits := func(other rig.Step) bool { return other.Station == s }
	near := func(end *rig.Station) bool { return s == end || end.Kind == rig.RUL && s == end.Parent }
	if !s.SpeaksRPL() || slices.ContainsFunc(steps[:i], visits) {
		return false
	}
	return s == rig.A || near(from) || near(to)
}

func agree(t *testing.T, trace control.Trace, real rig.Step, exactly bool) {
	if trace.Verdict != real.Reason.String() || len(trace.Out) != len(real.Frames)+len(real.Delivered) {
		t.Fatalf("really %v with %d frames, but:\n%s", real.Reason, len(real.Frames), text(trace))
	}
	for i, frame := range real.Frames {
		size := len(frame.Data) - wire.EthernetLen
		if binary.BigEndian.Uint16(frame.Data[2*wire.MACLen:]) == wire.EtherTypeVLAN {
			size -= wire.VLANTagLen
		}
		// IPHC leaves out a hop limit of 64, which a real packet no longer has.
		off := trace.Out[i].Bytes - size
		if trace.Out[i].LinkAddr != net.HardwareAddr(frame.Data[:wire.MACLen]).String() || exactly && (off < -1 || off > 1) {
			t.Errorf("really %x, but %d bytes:\n%s", frame.Data, trace.Out[i].Bytes, text(trace))
		}
	}
}

func TestExplains(t *testing.T) {
	outside := rig.Internet.Addr
	with := func(p control.Probe, change func(*control.Probe)) control.Probe { change(&p); return p }
	via := func(p control.Probe, via string) control.Probe { p.Via = via; return p }
	for name, c := range map[string]struct {
		config rig.Config
		at     *rig.Station
		probe  control.Probe
		want   []string
	}{
		"an unknown address": {at: rig.A, probe: probe(outside, nobody), want: []string{
			"mesh route: none", "uplink route: none that is more specific", "verdict: no_route", "frame uplink", "Destination Unreachable, code 3"}},
		"a spoofed source": {at: rig.A, probe: via(probe(rig.F.Addr, rig.G.Addr), "uplink"), want: []string{
			"source: is inside", "verdict: spoofed_source"}},
		"a leaf with another's address": {at: rig.E, probe: via(probe(nobody, outside), rig.G.Addr.String()), want: []string{
			"from a registered RPL-unaware leaf", "verdict: unregistered"}},
		"a foreign source": {at: rig.A, probe: via(probe(outside, rig.G.Addr), rig.B.Addr.String()), want: []string{"verdict: foreign_source"}},
		"the hop limit": {at: rig.A, probe: with(probe(outside, rig.G.Addr), func(p *control.Probe) { p.HopLimit = 1 }), want: []string{
			"verdict: hop_limit", "Time Exceeded"}},
		"the MTU": {at: rig.A, probe: with(probe(outside, rig.G.Addr), func(p *control.Probe) { p.Size = 1500 }), want: []string{
			"verdict: too_big", "Packet Too Big, MTU 1436"}},
		"fragments": {config: rig.Config{MTU: 1280}, at: rig.A, probe: with(probe(outside, rig.G.Addr), func(p *control.Probe) { p.Size = 1280 }),
			want: []string{"verdict: fragmented", "Fragment at offset 0"}},
		"the way out": {at: rig.A, probe: probe(rig.G.Addr, outside), want: []string{
			"in a tunnel from 2001:db8:1::eff:fe00:e", "uplink route: a /0, by 02:00:00:00:ff:99 on uplink", "verdict: forwarded"}},
		"the way up": {at: rig.E, probe: probe(netip.Addr{}, outside), want: []string{
			"from this node's Linux", "parent: 02:00:0b:00:00:0b on mesh", "RPI 0x23, instance 0, up"}},
		"a child of a router": {at: rig.E, probe: probe(outside, rig.H.Addr), want: []string{
			"only the root knows", "verdict: forwarded", "frame mesh 02:00:11:00:00:11"}},
		"a leaf of a router": {at: rig.E, probe: probe(outside, rig.G.Addr), want: []string{
			"tunnel to this node", "frame mesh 02:00:10:00:00:10\nIPv6 2001:db8:ffff::99 > 2001:db8:1::10ff:fe00:10, hop limit 63\nUDP"}},
		"an unknown child": {at: rig.E, probe: probe(outside, nobody), want: []string{"verdict: resolving", "slow path: would seek 2001:db8:1::dead"}},
		"a packet sent back": {config: rig.Config{Storing: true}, at: rig.E, probe: probe(outside, nobody), want: []string{
			"down, forwarding error", "frame mesh 02:00:0b:00:00:0b"}},
		"the node itself":      {at: rig.A, probe: probe(outside, rig.A.Addr), want: []string{"is this node's own", "verdict: delivered", "linux"}},
		"a link-local address": {at: rig.A, probe: probe(netip.Addr{}, rig.Gateway), want: []string{"no address that may cross", "verdict: link_scope"}},
		"no multicast":         {at: rig.A, probe: probe(rig.A.Addr, group), want: []string{"instance 0 carries no multicast", "verdict: multicast"}},
	} {
		t.Run(name, func(t *testing.T) {
			expect(t, mustTrace(t, tracerAt(rig.Figure3.NewMesh(t, c.config, rig.Go), c.at), c.probe), c.want...)
		})
	}
}

func TestGroups(t *testing.T) {
	m := rig.Figure3.NewMesh(t, rig.Config{Multicast: tables.MulticastIngress}, rig.Go)
	m.Join(netip.PrefixFrom(group, 128), rig.A, rig.F, rig.G, rig.J)
	root, p := tracerAt(m, rig.A), probe(netip.Addr{}, group)
	trace := mustTrace(t, root, p)
	expect(t, trace, "replicates at the root; members: 3 RPL nodes below, this node's Linux", "verdict: replicated")
	if len(trace.Out) != 4 || trace.Omitted != 0 || len(trace.CopiesDropped) != 0 {
		t.Errorf("want 4 copies: %+v", trace)
	}
	expect(t, mustTrace(t, tracerAt(m, rig.E), probe(rig.Internet.Addr, group)), "members: 1 listener on the links", "frame mesh 02:00:10:00:00:10")

	// F is three hops down.
	p.Outputs, p.HopLimit = 1, 3
	if trace = mustTrace(t, root, p); len(trace.Out) != 1 || trace.Omitted != 2 || !cmp.Equal(trace.CopiesDropped, map[string]uint64{"hop_limit": 1}) {
		t.Errorf("want 1 copy shown, 2 omitted and 1 dropped: %+v", trace)
	}

	m = rig.Figure3.NewMesh(t, rig.Config{Storing: true, Multicast: tables.MulticastTree}, rig.Go)
	m.Join(netip.PrefixFrom(group, 128), rig.F, rig.G)
	expect(t, mustTrace(t, tracerAt(m, rig.B), probe(rig.Internet.Addr, group)),
		"copies along a tree; members: 2 RPL nodes below", "frame mesh 02:00:0d:00:00:0d", "frame mesh 02:00:0e:00:00:0e")
}

func TestAnycastPicksTheMemberOfTheRealFlow(t *testing.T) {
	m := rig.Figure3.NewMesh(t, rig.Config{}, rig.Go)
	m.Join(netip.PrefixFrom(anycast, 128), rig.G, rig.J)
	root, picked := tracerAt(m, rig.A), map[string]bool{}
	for port := range uint16(32) {
		p := probe(rig.Internet.Addr, anycast)
		p.FromPort = port
		trace := mustTrace(t, root, p)
		expect(t, trace, "anycast with 2 members")
		agree(t, trace, m.Send(rig.Internet, udpPacket(wire.AddrFrom(p.From), wire.AddrFrom(p.To), p))[1], true)
		picked[trace.Out[0].LinkAddr] = true
	}
	if len(picked) != 2 {
		t.Errorf("32 flows went to %v", picked)
	}
}

func TestIsNeverRateLimited(t *testing.T) {
	root := tracerAt(rig.Figure3.NewMesh(t, rig.Config{}, rig.Go), rig.A)
	for range 300 {
		expect(t, mustTrace(t, root, probe(rig.Internet.Addr, nobody)), "Destination Unreachable")
	}
}

func TestRefusesWhatItCannotTrace(t *testing.T) {
	root := tracerAt(rig.Figure3.NewMesh(t, rig.Config{}, rig.Go), rig.A)
	for want, change := range map[string]func(*control.Probe){
		"destination must be an IPv6":  func(p *control.Probe) { p.To = netip.Addr{} },
		"source must be an IPv6":       func(p *control.Probe) { p.From = netip.MustParseAddr("192.0.2.1") },
		"from 48 to 2798 bytes":        func(p *control.Probe) { p.Size = 47 },
		"from 0 to 1024 outputs":       func(p *control.Probe) { p.Outputs = -1 },
		"no one route leads to":        func(p *control.Probe) { p.From = nobody },
		"neither an uplink's name nor": func(p *control.Probe) { p.Via = "mesh" },
		"is not a neighbour's":         func(p *control.Probe) { p.Via = rig.F.Addr.String() },
	} {
		p := probe(rig.Internet.Addr, rig.G.Addr)
		change(&p)
		if _, err := root.Trace(p); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error is %v, want %q in it", err, want)
		}
	}
	empty, err := tables.New(rig.Limits, 1)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := New(empty, nil).Trace(probe(nobody, nobody)); err == nil || !strings.Contains(err.Error(), "no DODAG") {
		t.Errorf("error on empty tables is %v", err)
	}
}

// A trace runs on the daemon's loop, so no probe may panic.
func TestAnyProbeIsAnswered(t *testing.T) {
	addrs := []netip.Addr{{}, nobody, group, anycast, rig.Gateway, rig.Internet.Addr, netip.IPv6Unspecified(), netip.IPv6LinkLocalAllNodes()}
	var tracers []*Tracer
	for _, c := range []rig.Config{{Compress: true, Multicast: tables.MulticastIngress, MTU: 1280}, {Storing: true, LoWPAN: true, VLAN: 7, Multicast: tables.MulticastTree}} {
		m := rig.Figure3.NewMesh(t, c, rig.Go)
		m.Join(netip.PrefixFrom(group, 128), rig.A, rig.F, rig.G)
		m.Join(netip.PrefixFrom(anycast, 128), rig.E, rig.G, rig.J)
		tracers = append(tracers, tracerAt(m, rig.A), tracerAt(m, rig.B), tracerAt(m, rig.E), tracerAt(m, rig.F))
	}
	for _, s := range rig.Figure3 {
		addrs = append(addrs, s.Addr)
	}
	rapid.Check(t, func(t *rapid.T) {
		p := probe(rapid.SampledFrom(addrs).Draw(t, "from"), rapid.SampledFrom(addrs[1:]).Draw(t, "to"))
		p.Size, p.HopLimit = rapid.IntRange(48, 2798).Draw(t, "size"), rapid.Uint8().Draw(t, "hop limit")
		for _, p.Via = range []string{"", "uplink", rapid.SampledFrom(addrs).Draw(t, "via").String()} {
			for _, tr := range tracers {
				if trace, err := tr.Trace(p); err == nil && (trace.Meaning == "" || strings.Contains(text(trace), "6LoWPAN: ")) {
					t.Fatalf("unexplained:\n%s", text(trace))
				}
			}
		}
	})
}

func TestEveryReasonHasAMeaning(t *testing.T) {
	for reason := range tables.NumReasons {
		if Meaning(reason) == "" {
			t.Errorf("%v has none", reason)
		}
	}
}
