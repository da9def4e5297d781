package fastpath_test

import (
	"bytes"
	"encoding/binary"
	"net/netip"
	"slices"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// A testCase is one frame at one station of Figure 3, and all that must come of it.
type testCase struct {
	name   string
	at     station
	config rig.Config
	setup  func(t *testing.T, n *rig.Node)
	in     []byte // padded to 60 bytes, unless it is a runt
	runt   bool

	reason    tables.Reason
	out       []byte // a frame
	delivered packet
	relayed   packet
	event     *fastpath.Event // its Packet and From are compared only if set

	// xdp says that the XDP program must not hand the frame over.
	xdp bool
}

// someLabel stands for the flow label that the root makes up: any but zero.
const someLabel = 0xfffff

func labelled(p packet) packet { return p.with(0, someLabel) }

var cases = slices.Concat(linkCases, rootCases, routerCases, sourceRouteCases, compressedCases, borderCases, errorCases, localCases, groupCases, interopCases)

// TestCases runs the one table of cases against both engines.
func TestCases(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, hasXDP bool) {
		for _, c := range cases {
			t.Run(c.name, func(t *testing.T) {
				n := c.node(t)
				before := n.Forwarder.Counters()
				got, inXDP := engine(t, n, c.port(), c.frame())
				c.check(t, got)
				if hasXDP && c.xdp && !inXDP {
					t.Error("XDP handed the frame over")
				}
				if n := n.Forwarder.Counters()[c.port()][c.reason] - before[c.port()][c.reason]; n != 1 && c.reason != tables.ReasonPassed {
					t.Errorf("the frame was counted %d times", n)
				}
			})
		}
	})
}

func TestCasesCoverEveryReason(t *testing.T) {
	// These take more than one frame in or out. See TestEveryDepthAndSize,
	// TestCopiesThatFindNoRoomAreCounted, and the cases that XDP leaves to Go.
	covered := map[tables.Reason]bool{
		tables.ReasonFragmented: true, tables.ReasonNotSent: true, tables.ReasonCopied: true, tables.ReasonHandedOver: true,
	}
	for _, c := range cases {
		covered[c.reason] = true
	}
	for reason := range tables.NumReasons {
		if !covered[reason] {
			t.Errorf("no case ends in %v", reason)
		}
	}
}

func (c testCase) node(t *testing.T) *rig.Node {
	n := rig.Figure3.NewNode(t, c.at, c.config)
	if c.setup != nil {
		c.setup(t, n)
	}
	return n
}

func (c testCase) frame() []byte {
	if c.runt {
		return c.in
	}
	return rig.Pad(c.in)
}

func (c testCase) port() int { return portOf(c.in) }

// portOf tells the uplink's frames by the gateway's address.
func portOf(frame []byte) int {
	if len(frame) >= 12 && (bytes.Equal(frame[:6], X.MAC) || bytes.Equal(frame[6:12], X.MAC)) {
		return rig.UplinkPort
	}
	return rig.MeshPort
}

func (c testCase) check(t *testing.T, got rig.Outcome) {
	t.Helper()
	if got.Reason != c.reason {
		t.Errorf("reason is %v, want %v", got.Reason, c.reason)
	}
	var frames [][]byte
	for _, frame := range got.Frames {
		if frames = append(frames, frame.Data); frame.Port != portOf(frame.Data) {
			t.Errorf("a frame left by port %d", frame.Port)
		}
	}
	checkBytes(t, "sent", frames, c.out, 14)
	checkBytes(t, "relayed", got.Relayed, c.relayed, 0)
	checkBytes(t, "delivered", got.Delivered, c.delivered, 0)

	if c.event == nil && len(got.Events) == 0 {
		return
	}
	if c.event == nil || len(got.Events) != 1 {
		t.Fatalf("events are %+v, want %+v", got.Events, c.event)
	}
	e, want := got.Events[0], *c.event
	if e.Kind != want.Kind || e.Instance != want.Instance || e.Addr != want.Addr || e.MTU != want.MTU ||
		e.Tunnelled != want.Tunnelled || e.FromLeaf != want.FromLeaf ||
		want.From.Addr.IsValid() && e.From != want.From || want.Packet != nil && !bytes.Equal(e.Packet, want.Packet) {
		t.Errorf("event is %+v\nwant %+v", e, want)
	}
}

// checkBytes wants one frame or packet, whose IPv6 header lies at an offset, or none.
func checkBytes(t *testing.T, what string, all [][]byte, want []byte, ipAt int) {
	t.Helper()
	if want == nil && len(all) == 0 {
		return
	}
	if want != nil && len(all) == 1 {
		got := all[0]
		label := func(b []byte) uint32 { return binary.BigEndian.Uint32(b[ipAt:]) & 0xfffff }
		if label(want) == someLabel && label(got) != 0 {
			got = patched(got, ipAt+1, got[ipAt+1]|0x0f, 0xff, 0xff)
		}
		if bytes.Equal(got, want) {
			return
		}
	}
	t.Errorf("%s %x\nwant  %x", what, all, want)
}

// The frames of Non-Storing mode's commonest flows, around any packet.

func fromOutside(p packet) []byte { return plain(X, uplink, p) }
func toOutside(p packet) []byte   { return plain(uplink, X, p) }

// downToE is the tunnel as it leaves the root, and arrivingAtE as B passes it on.
func downToE(p packet) []byte {
	return plain(A, B, ipv6(A, B, 64, rpi(down, 0), rh3(1, E), inner(p)))
}

func arrivingAtE(p packet) []byte {
	return plain(B, E, ipv6(A, E, 63, rpi(down, 2), rh3(0, B), inner(p)))
}

// leavingE is the tunnel as it leaves E, and upFromE as B passes it on.
func leavingE(p packet) []byte { return plain(E, B, ipv6(E, A, 64, rpi(up, 0), inner(p))) }
func upFromE(p packet) []byte  { return plain(B, A, ipv6(E, A, 63, rpi(up, 2), inner(p))) }

// errorUp is the frame in which a router reports a packet to a source beyond its parent.
func errorUp(from, to station, icmpType, code byte, field uint32, about packet) []byte {
	return plain(from, from.Parent, ipv6(from, to, 64, rpi(up, 0), icmpError(from, to, icmpType, code, field, about)))
}

// errorOut is the frame in which the root reports a packet to X.
func errorOut(icmpType, code byte, field uint32, about packet) []byte {
	return toOutside(labelled(ipv6(A, X, 64, icmpError(A, X, icmpType, code, field, about))))
}

// Changes to a node that several cases need.

func withMTU(port, mtu int) func(*testing.T, *rig.Node) {
	return func(_ *testing.T, n *rig.Node) { n.Ports[port].MTU = mtu }
}

func withRoute(prefix string, c rig.Config, from, to station) func(*testing.T, *rig.Node) {
	return func(t *testing.T, n *rig.Node) {
		path, _ := c.Path(from, to)
		must(t, rig.AddRoute(n.Tables.Writer(), netip.MustParsePrefix(prefix), path))
	}
}

func withUplinkRoute(prefix string, r tables.UplinkRoute) func(*testing.T, *rig.Node) {
	return func(t *testing.T, n *rig.Node) {
		must(t, n.Tables.Writer().SetUplinkRoute(netip.MustParsePrefix(prefix), r))
	}
}

func withUnreachable(s station) func(*testing.T, *rig.Node) {
	return func(t *testing.T, n *rig.Node) {
		must(t, n.Tables.Writer().SetNeighbor(s.Addr, tables.Neighbor{Unreachable: true}))
	}
}

func withInstance(s station, c rig.Config, change func(*tables.Instance)) func(*testing.T, *rig.Node) {
	return func(t *testing.T, n *rig.Node) {
		in := rig.Figure3.Instance(s, c)
		change(&in)
		must(t, n.Tables.Writer().SetInstance(in))
	}
}

// after has the node see a frame some times first.
func after(times int, frame []byte) func(*testing.T, *rig.Node) {
	return func(_ *testing.T, n *rig.Node) {
		for range times {
			n.Receive(portOf(frame), frame)
		}
	}
}
