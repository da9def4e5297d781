package fastpath_test

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"rplfwd/fastpath"
	"rplfwd/internal/need"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// A summary is an outcome with its frames read, whatever their form.
type summary struct {
	Reason  tables.Reason
	To      []string
	Packets []dissection
	Events  []string
}

func summarize(o rig.Outcome) summary {
	s := summary{Reason: o.Reason}
	for _, frame := range o.Frames {
		s.To, s.Packets = append(s.To, fmt.Sprintf("%d %x", frame.Port, frame.Data[:6])), append(s.Packets, dissect(frame.Data))
	}
	for _, p := range append(o.Delivered, o.Relayed...) {
		s.Packets = append(s.Packets, dissectPacket(p))
	}
	for _, e := range o.Events {
		s.Events = append(s.Events, fmt.Sprint(e.Kind, e.From, e.Instance, e.Addr, e.Tunnelled, e.FromLeaf))
	}
	for i := range s.Packets {
		// An error quotes the RH3 as it was compressed; fragments have their own identifiers.
		if d := &s.Packets[i]; d.Proto == 44 {
			d.Message = d.Message[:4]
		} else if o.Reason.IsDrop() {
			d.Message = d.Message[:2]
		}
	}
	return s
}

// formsMayDiffer reports whether RFC 8138 itself treats a packet differently, or
// its RH3 might decide whether it fits the link.
func formsMayDiffer(s scene, compressed rig.Outcome) bool {
	h := s.Headers[0]
	isTunnel := len(s.Headers) > 1
	return compressed.Reason == tables.ReasonBadRoute && h.Dst != s.to.Addr || // §5.6
		compressed.Reason == tables.ReasonUnknownInstance && len(compressed.Frames) == 0 || // no root to expand against
		isTunnel && h.Dst == s.innermost().Dst && (h.Dst == G.Addr || h.Dst == J.Addr || h.Dst == stranger.Addr) || // §7
		len(s.Message) > 1000
}

// TestForwardingCommutesWithExpanding gives a node one packet in both forms.
func TestForwardingCommutesWithExpanding(t *testing.T) {
	t.Parallel()
	g, reasons := newGenerator(), map[tables.Reason]int{}
	g.oneContext = true
	options := cmp.Options{cmpopts.IgnoreUnexported(dissection{}, header{}), cmpopts.EquateComparable(netip.Addr{}), cmpopts.EquateEmpty()}
	g.scenes(t, 4_000, func(s scene) {
		compressed, expanded := g.compressedFrame(s), g.plainFrame(s)
		if s.from == X || len(compressed) < 60 || !s.innermost().final().IsGlobalUnicast() {
			return
		}
		got := s.node.Receive(rig.MeshPort, compressed)
		if formsMayDiffer(s, got) {
			return
		}
		reasons[got.Reason]++
		s.forget()
		if diff := cmp.Diff(summarize(s.node.Receive(rig.MeshPort, expanded)), summarize(got), options); diff != "" {
			t.Errorf("at %v in %+v\n-%x\n+%x\n%s", s.to, s.config, expanded, compressed, diff)
		}
	})
	if t.Log(reasons); reasons[tables.ReasonForwarded] < 800 || len(reasons) < 12 {
		t.Errorf("the packets were too much alike")
	}
}

// TestEnginesAgree leaves the comparison to rig.XDP.
func TestEnginesAgree(t *testing.T) {
	t.Parallel()
	need.Root(t)
	for _, damaged := range []bool{false, true} {
		t.Run(fmt.Sprint("damaged=", damaged), func(t *testing.T) {
			g, inXDP := newGenerator(), map[tables.Reason]int{}
			g.scenes(t, 2_500, func(s scene) {
				frame := pick(g, g.plainFrame, g.compressedFrame)(s)
				if damaged {
					frame = g.damage(frame)
				}
				if got, ok := rig.XDP(t, s.node, portOf(frame), frame); ok {
					inXDP[got.Reason]++
				}
			})
			if t.Log(inXDP); inXDP[tables.ReasonForwarded] < 150 {
				t.Error("XDP forwarded too few to tell")
			}
		})
	}
}

func TestEnginesAgreeOnDamagedCases(t *testing.T) {
	t.Parallel()
	need.Root(t)
	g := newGenerator()
	for _, c := range cases {
		n := c.node(t)
		for i := 0; i < *rounds*10 && !t.Failed(); i++ {
			rig.XDP(t, n, c.port(), g.damage(c.frame()))
		}
	}
}

// checkOutcome holds for any frame at all.
func checkOutcome(t *testing.T, n *rig.Node, in []byte, o rig.Outcome) {
	t.Helper()
	for _, frame := range o.Frames {
		port, payload := n.Ports[frame.Port], frame.Data[14:]
		if port.VLAN != 0 {
			payload = payload[4:]
		}
		isLoWPAN := frame.Data[len(frame.Data)-len(payload)-2] == 0xa0
		if len(payload) > port.MTU || isLoWPAN && (len(payload) < 46 || port.Uplink) {
			t.Errorf("%x\nled to a frame of %d bytes: %x", in, len(frame.Data), frame.Data)
		}
		if !port.Uplink || o.Reason != tables.ReasonForwarded {
			continue
		}
		src, _ := netip.AddrFromSlice(payload[8:24])
		isInside := rig.Prefix.Contains(src) || netip.MustParsePrefix("2001:db8:e::/48").Contains(src)
		if !isInside || payload[6] == 0 && payload[42] == 0x63 || payload[6] == 43 && payload[42] == 3 && payload[43] > 0 {
			t.Errorf("%x\nleft the mesh as %x", in, frame.Data)
		}
	}
}

func TestNoFramePanics(t *testing.T) {
	t.Parallel()
	g := newGenerator()
	g.scenes(t, 2_500, func(s scene) {
		for _, whole := range [][]byte{g.plainFrame(s), g.compressedFrame(s)} {
			for range 4 {
				frame := g.damage(whole)
				checkOutcome(t, s.node, frame, s.node.Receive(portOf(frame), frame))
				checkOutcome(t, s.node, frame, s.node.Send(frame[min(14, len(frame)):]))
			}
		}
	})
	for _, c := range cases {
		n, frame := c.node(t), c.frame()
		for end := range min(len(frame), 200) {
			checkOutcome(t, n, frame[:end], n.Receive(c.port(), frame[:end]))
		}
	}
}

func FuzzReceive(f *testing.F) {
	for i, c := range cases {
		f.Add(uint16(i), c.frame())
	}
	f.Fuzz(func(t *testing.T, i uint16, frame []byte) {
		c := cases[int(i)%len(cases)]
		n := c.node(t)
		checkOutcome(t, n, frame, n.Receive(c.port(), frame))
	})
}

type discard struct{}

func (discard) Transmit(int, []byte)  {}
func (discard) Deliver([]byte)        {}
func (discard) Relay([]byte)          {}
func (discard) Notify(fastpath.Event) {}

// TestForwardInPlace runs the cases as the Worker does, where the others run copies.
func TestForwardInPlace(t *testing.T) {
	fragmented := testCase{name: "fragments", at: A, config: rig.Config{MTU: 1280}, in: fromOutside(sized(X, G, 64, 1280))}
	for _, c := range append([]testCase{fragmented}, cases...) {
		n, frame := c.node(t), c.frame()
		f, ifindex := fastpath.NewForwarder(n.Tables, discard{}), n.Arrive(c.port())
		batch := make([]fastpath.Frame, 1)
		batch[0].Mem = make([]byte, fastpath.Headroom+fastpath.MaxFrameLen)
		run := func() {
			batch[0].Start, batch[0].End = fastpath.Headroom, fastpath.Headroom+copy(batch[0].Mem[fastpath.Headroom:], frame)
			f.Forward(ifindex, batch)
		}
		if allocations := testing.AllocsPerRun(10, run); allocations != 0 {
			t.Errorf("%s: %v allocations", c.name, allocations)
		}
		if v := batch[0].Verdict; v.Reason == tables.ReasonForwarded {
			c.check(t, rig.Outcome{Reason: v.Reason, Frames: []rig.Frame{{Port: v.Port, Data: batch[0].Bytes()}}, Events: eventsOf(c)})
		}
	}
}

func eventsOf(c testCase) []fastpath.Event {
	if c.event == nil {
		return nil
	}
	return []fastpath.Event{*c.event}
}
