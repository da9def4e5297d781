package fastpath_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// deepLine has routers to a depth, and a RUL below. Unless they are close, its
// addresses have only their prefix in common.
func deepLine(depth int, close bool) rig.Topology {
	var addrs []netip.Addr
	for i := range depth + 1 {
		format := "2001:db8:1:0:%02x00::1"
		if close {
			format = "2001:db8:1::%02x"
		}
		addrs = append(addrs, netip.MustParseAddr(fmt.Sprintf(format, i+2)))
	}
	return rig.Line(rig.RUL, addrs...)
}

// An icmpMessage is an error as it arrived.
type icmpMessage struct {
	from       netip.Addr
	kind, code byte
	field      uint32
	quote      []byte
}

func errorAt(t *testing.T, steps []rig.Step, at station) icmpMessage {
	t.Helper()
	d := arrival(t, steps, at)
	m := icmpMessage{d.innermost().Src, d.Message[0], d.Message[1], binary.BigEndian.Uint32(d.Message[4:]), d.Message[8:]}
	if good := icmp(&rig.Station{Addr: m.from}, at, m.kind, m.code, m.field, m.quote); d.Proto != 58 || !bytes.Equal(d.Message, good.data) {
		t.Fatalf("no ICMP message with a good checksum: %+v", d)
	}
	return m
}

// quotes reports whether an error holds the start of a packet, whatever its hop limit.
func (m icmpMessage) quotes(p packet) bool {
	return len(m.quote) >= 48 && bytes.HasPrefix(patched(p, 7, m.quote[7]), m.quote)
}

func delivers(steps []rig.Step, to station, sent packet) bool {
	all := arrivals(steps, to)
	return len(all) == 1 && bytes.Equal(all[0].Message, dissectPacket(sent).Message)
}

// learnMTU does what the slow path does with EventTunnelMTU.
func learnMTU(mesh *rig.Mesh, steps []rig.Step) {
	for _, step := range steps {
		for _, e := range step.Events {
			if e.Kind == fastpath.EventTunnelMTU {
				mesh.Node(step.Station).Tables.Writer().SetTunnelMTU(e.Instance, e.MTU)
			}
		}
	}
}

func TestEveryPairOfHosts(t *testing.T) {
	t.Parallel()
	onEveryMesh(t, func(t *testing.T, c rig.Config, engine rig.Engine) {
		mesh := rig.Figure3.NewMesh(t, c, engine)
		for _, src := range hosts {
			for _, dst := range hosts {
				// Without a next header, a frame is short enough to be padded.
				for _, sent := range []packet{datagram(src, dst, 64), ipv6(src, dst, 64)} {
					if src != dst && !delivers(mesh.Send(src, sent), dst, sent) {
						t.Errorf("%d bytes from %v did not reach %v", len(sent), src, dst)
					}
				}
			}
		}
	})
}

// TestEveryDepthAndSize wants a packet delivered, or a Packet Too Big whose MTU
// works and is no less than it need be.
func TestEveryDepthAndSize(t *testing.T) {
	t.Parallel()
	for _, f := range bothForms {
		for mtu, step := range map[int]int{1500: 1, 1280: 9} {
			t.Run(fmt.Sprint(f.name, "/", mtu), func(t *testing.T) {
				f.MTU = mtu
				fragmented := false
				for depth := 1; depth <= tables.MaxHops; depth += step {
					line := deepLine(depth, depth%3 == 1 && depth < tables.MaxHops)
					leaf, mesh := line[depth+1], line.NewMesh(t, f.Config, rig.Go)
					for _, ends := range [][2]station{{X, leaf}, {leaf, X}, {A, line[depth]}} {
						fragmented = checkSizes(t, mesh, ends[0], ends[1], mtu) || fragmented
					}
				}
				if !fragmented {
					t.Error("no packet needed fragments")
				}
			})
		}
	}
}

func checkSizes(t *testing.T, mesh *rig.Mesh, src, dst station, mtu int) (fragmented bool) {
	t.Helper()
	send := func(size int) ([]rig.Step, bool) {
		sent := sized(src, dst, 255, size)
		steps := mesh.Send(src, sent)
		for _, step := range steps {
			fragmented = fragmented || step.Reason == tables.ReasonFragmented
			if step.Station.SpeaksRPL() && len(step.In) > 14+mtu && portOf(step.In) == rig.MeshPort && step.Station != src.Parent {
				t.Errorf("%v got a frame of %d bytes", step.Station, len(step.In))
			}
		}
		return steps, delivers(steps, dst, sent)
	}
	if _, ok := send(1280); !ok {
		t.Fatalf("1280 bytes from %v did not reach %v", src, dst)
	}
	steps, ok := send(1500)
	m := errorAt(t, steps, src)
	if ok || m.kind != tooBig || m.field < 1280 || !m.quotes(sized(src, dst, 255, 1500)) {
		t.Fatalf("1500 bytes from %v to %v brought %+v", src, dst, m)
	}
	if _, ok := send(int(m.field)); !ok {
		t.Errorf("%d bytes from %v did not reach %v", m.field, src, dst)
	}
	// The root's own packets need no tunnel while they fit without.
	if _, ok := send(int(m.field) + 1); ok && src != A {
		t.Errorf("%v was told %d, but more reaches %v", src, m.field, dst)
	}
	return fragmented
}

// TestDeepRoutes is there for XDP, whose headroom long headers outgrow.
func TestDeepRoutes(t *testing.T) {
	t.Parallel()
	onBothEngines(t, func(t *testing.T, engine rig.Engine, hasXDP bool) {
		for _, f := range bothForms {
			for _, depth := range []int{8, 16, 33, tables.MaxHops} {
				for _, close := range []bool{true, false} {
					line := deepLine(depth, close)
					leaf, mesh := line[depth+1], line.NewMesh(t, f.Config, engine)
					for _, ends := range [][2]station{{X, leaf}, {leaf, X}} {
						sent := datagram(ends[0], ends[1], 255)
						steps := mesh.Send(ends[0], sent)
						if !delivers(steps, ends[1], sent) {
							t.Fatalf("%s: %v did not reach %v", f.name, ends[0], ends[1])
						}
						const headroom = 192
						fits := len(steps[2].In)-len(steps[1].In) <= headroom
						for _, step := range steps[1 : len(steps)-1] {
							if hasXDP && fits && !step.InXDP {
								t.Errorf("%s, depth %d: it reached Go at %v: %x", f.name, depth, step.Station, step.In)
								break
							}
						}
					}
				}
			}
		}
	})
}

// TestNarrowLink has B send at most 1300 bytes, which no other node knows at first.
func TestNarrowLink(t *testing.T) {
	onEveryMesh(t, func(t *testing.T, c rig.Config, engine rig.Engine) {
		for _, ends := range [][2]station{{X, G}, {X, F}, {G, X}, {F, X}, {A, F}, {A, G}, {F, A}, {F, G}, {G, F}, {I, H}} {
			for _, size := range []int{1280, 1400} {
				src, dst, mesh := ends[0], ends[1], rig.Figure3.NewMesh(t, c, engine)
				mesh.Node(B).Ports[rig.MeshPort].MTU = 1300
				// A packet may cross two tunnels and its error a third. Each learns
				// by losing one.
				const losses = 3
				for try := 0; ; try++ {
					sent := sized(src, dst, 64, size)
					steps := mesh.Send(src, sent)
					if delivers(steps, dst, sent) {
						break
					}
					if learnMTU(mesh, steps); try == losses {
						t.Fatalf("%d bytes from %v never reach %v", size, src, dst)
					}
					if len(arrivals(steps, src)) > 0 {
						m := errorAt(t, steps, src)
						if size = int(m.field); m.kind != tooBig || size < 1280 || !m.quotes(sent) {
							t.Fatalf("%v to %v brought %+v", src, dst, m)
						}
					}
				}
			}
		}
	})
}

// Linux sends no less than 1280 bytes, so the RPI must not come on top of those.
func TestMinimumMTUOutside(t *testing.T) {
	onEveryMesh(t, func(t *testing.T, c rig.Config, engine rig.Engine) {
		mesh := rig.Figure3.NewMesh(t, c, engine)
		mesh.Node(A).Ports[rig.UplinkPort].MTU = 1280
		for size := 1270; size <= 1280; size++ {
			if sent := sized(F, X, 64, size); !delivers(mesh.Send(F, sent), X, sent) {
				t.Errorf("%d bytes were lost", size)
			}
		}
	})
}

func TestTraceroute(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
		line := deepLine(6, false)
		for _, f := range bothForms {
			mesh := line.NewMesh(t, f.Config, engine)
			for _, trace := range []struct {
				src, dst station
				hops     rig.Topology
			}{
				{X, line[7], line[:7]},
				{X, line[6], line[:6]},
				{A, line[7], line[1:7]},
				{A, line[6], line[1:6]},
				{line[3], X, rig.Topology{line[2], line[1], A}},
				{line[7], X, rig.Topology{line[6], A}}, // the tunnel up is one hop
			} {
				for i, hop := range trace.hops {
					probe := datagram(trace.src, trace.dst, byte(i+1))
					m := errorAt(t, mesh.Send(trace.src, probe), trace.src)
					if m.from != hop.Addr || m.kind != exceeded || m.code != 0 || len(m.quote) != len(probe) || !m.quotes(probe) {
						t.Errorf("%s: hop %d from %v to %v is %+v, want %v", f.name, i+1, trace.src, trace.dst, m, hop.Addr)
					}
				}
				probe := datagram(trace.src, trace.dst, byte(len(trace.hops)+1))
				if got := arrival(t, mesh.Send(trace.src, probe), trace.dst).innermost().HopLimit; got != 1 {
					t.Errorf("%s: the last probe from %v to %v arrived with hop limit %d", f.name, trace.src, trace.dst, got)
				}
			}
		}
	})
}

func TestFirstPacketToUnresolvedNeighbour(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
		for _, f := range allForms {
			for _, src := range []station{X, A} {
				mesh := rig.Figure3.NewMesh(t, f.Config, engine)
				w := mesh.Node(B).Tables.Writer()
				w.DeleteNeighbor(D.Addr)
				steps := mesh.Send(src, datagram(src, F, 64))
				waiting := steps[len(steps)-1]
				if waiting.Reason != tables.ReasonResolving || waiting.Events[0].Addr != D.Addr {
					t.Fatalf("%s: %v did %+v", f.name, waiting.Station, waiting.Outcome)
				}

				must(t, w.SetNeighbor(D.Addr, tables.Neighbor{Link: D.Link()}))
				first, second := mesh.Carry(waiting.Events[0].Packet), mesh.Carry(waiting.In)
				if len(first.Frames) != 1 || len(second.Frames) != 1 || !bytes.Equal(first.Frames[0].Data, second.Frames[0].Data) {
					t.Errorf("%s: the first left as %x\nthe second as %x", f.name, first.Frames, second.Frames)
				}
			}
		}
	})
}

// TestEveryRH3Compression is RFC 6554 §3, with every Pad that the sizes lead to.
func TestEveryRH3Compression(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, hasXDP bool) {
		line := deepLine(5, true)
		node, pads := line.NewNode(t, line[2], nonStoring), map[byte]bool{}
		for cmpr := range 256 {
			for _, ahead := range [][]station{line[3:4], line[3:6]} {
				before := rh3Of(cmpr>>4, cmpr&15, len(ahead), slices.Concat(line[1:2], ahead)...)
				after := rh3Of(cmpr>>4, cmpr&15, len(ahead)-1, slices.Concat(line[1:3], ahead[1:])...)
				message := udp(A, ahead[len(ahead)-1])
				got, inXDP := engine(t, node, rig.MeshPort, plain(line[1], line[2], ipv6(A, line[2], 63, rpi(down, 2), before, message)))
				testCase{reason: tables.ReasonForwarded, out: plain(line[2], line[3], ipv6(A, line[3], 62, rpi(down, 3), after, message))}.check(t, got)
				if pads[before.data[5]>>4] = true; hasXDP && !inXDP {
					t.Fatalf("CmprI %d and CmprE %d reached Go", cmpr>>4, cmpr&15)
				}
			}
		}
		if len(pads) != 8 {
			t.Errorf("only these Pads were met: %v", pads)
		}
	})
}
