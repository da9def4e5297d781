package fastpath_test

import (
	"bytes"
	"net/netip"
	"testing"

	"rplfwd/internal/rig"
)

// shortLine has the /112 of RFC 8138 A.2: its stations differ from the root, and
// from each other, in their last two bytes.
func shortLine(last rig.Kind, depth int) rig.Topology {
	var addrs []netip.Addr
	for _, s := range []string{"1101", "2202", "3303", "4404"}[:depth] {
		addrs = append(addrs, netip.MustParseAddr("2001:db8:1::"+s))
	}
	return rig.Line(last, addrs...)
}

// expectFrames compares what each station in turn sent, after the link's header.
func expectFrames(t *testing.T, steps []rig.Step, want ...[]byte) {
	t.Helper()
	for i, payload := range want {
		if i >= len(steps) || len(steps[i].Frames) != 1 {
			t.Fatalf("hop %d sent no frame", i)
		}
		if got := steps[i].Frames[0].Data[14:]; !bytes.Equal(got, payload) {
			t.Errorf("%v sent %x\nwant %x", steps[i].Station, got, payload)
		}
	}
}

func join(headers string, rest []byte) []byte { return append(spell(headers), rest...) }

func TestRFC9010Figure13(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
		line := shortLine(rig.RUL, 3)
		leaf := line[3]
		steps := line.NewMesh(t, storingCompressing, engine).Send(X, datagram(X, leaf, 65))
		const inner = "7e05 [X] 0000000000003303"
		expectFrames(t, steps[1:],
			//    Page 1, SRH Type 1 S=0, RPI, IP-in-IP, IPHC with NH=1, then 11110CPP
			join("f1 8001 2202 930500 a10640"+inner, nhc(udp(X, leaf))),
			join("f1 8001 2202 92050002 a1063f"+inner, nhc(udp(X, leaf))),
			datagram(X, leaf, 63))
	})
}

// TestRFC8138AppendixA1 is Figures 15 to 19. Ethernet needs no RFC 4944 fragments.
func TestRFC8138AppendixA1(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
		mesh, plainMesh := rig.Figure3.NewMesh(t, storingCompressing, engine), rig.Figure3.NewMesh(t, storing, engine)
		t.Run("Figure15", func(t *testing.T) {
			expectFrames(t, mesh.Send(G, datagram(G, X, 65))[1:], join("f1 830500 a90640<E> 7e50 <G>[X]", nhc(udp(G, X))))
		})
		t.Run("Figure16", func(t *testing.T) {
			expectFrames(t, mesh.Send(F, ipv6(F, H, 64, echo(F, H))),
				join("f1 830500 7a75 3a <H>", echo(F, H).data),
				join("f1 82050003 7855 3a 3f <F><H>", echo(F, H).data))
		})
		t.Run("Figure17", func(t *testing.T) {
			expectFrames(t, plainMesh.Send(F, ipv6(F, H, 64, echo(F, H))),
				join("60000000 0040 00 40 [F][H] 3a00 2304 00000000", echo(F, H).data))
		})
		t.Run("Figure18", func(t *testing.T) {
			expectFrames(t, mesh.Send(F, datagram(F, H, 64)), join("f1 830500 7e75 <H>", nhc(udp(F, H))))
		})
		t.Run("Figure19", func(t *testing.T) {
			expectFrames(t, mesh.Send(X, datagram(X, F, 65))[1:], join("f1 930500 a10640 7e05 [X]<F>", nhc(udp(X, F))))
		})
	})
}

func TestRFC8138AppendixA2(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
		t.Run("Figure20", func(t *testing.T) {
			line := shortLine(rig.RUL, 4)
			leaf := line[4]
			const inner = "7c05 3d [X] 0000000000004404"
			expectFrames(t, line.NewMesh(t, compressing, engine).Send(X, datagram(X, leaf, 64))[1:],
				join("f1 8201 1101 2202 3303 930500 a10640"+inner, nhc(udp(X, leaf))),
				join("f1 8101 2202 3303 92050002 a1063f"+inner, nhc(udp(X, leaf))),
				join("f1 8001 3303 92050003 a1063e"+inner, nhc(udp(X, leaf))),
				datagram(X, leaf, 60))
		})
		// The figure leaves out the RPI, which RFC 9008 §6 has since required. So the
		// root adds one, and routers pass the figure's packet on as well.
		t.Run("Figure21", func(t *testing.T) {
			line := shortLine(rig.RAL, 4)
			leaf, mesh := line[4], line.NewMesh(t, compressing, engine)
			const ends = "<A> 0000000000004404"
			expectFrames(t, mesh.Send(A, datagram(A, leaf, 64)),
				join("f1 8301 1101 2202 3303 4404 930500 7e55"+ends, nhc(udp(A, leaf))))
			step := mesh.Carry(lowpan(A, line[1], "f1 8301 1101 2202 3303 4404 7e55"+ends, nhc(udp(A, leaf))))
			expectFrames(t, []rig.Step{step}, join("f1 8201 2202 3303 4404 7c55 3f"+ends, nhc(udp(A, leaf))))
		})
	})
}

// TestRFC8138AppendixA3 is Figures 22 to 25.
func TestRFC8138AppendixA3(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, hasXDP bool) {
		var addrs []netip.Addr
		for _, iid := range []string{"aaaa:aaaa:aaaa:aaaa", "aaaa:aaaa:aaaa:bbbb", "aaaa:aaaa:cccc:cccc", "aaaa:aaaa:dddd:dddd", "0:0:0:77"} {
			addrs = append(addrs, netip.MustParseAddr("2001:db8:1:0:"+iid))
		}
		line := rig.Line(rig.RUL, addrs...)
		leaf, mesh := line[5], line.NewMesh(t, compressing, engine)
		const inner = "7c05 3c [X] 0000000000000077"
		rest := nhc(udp(X, leaf))

		frame := lowpan(A, line[1], "f1 8003 aaaaaaaaaaaaaaaa 8001 bbbb 8102 cccccccc dddddddd 930500 a10640"+inner, rest)
		for _, want := range [][]byte{
			join("f1 8003 aaaaaaaaaaaabbbb 8102 cccccccc dddddddd 92050002 a1063f"+inner, rest),
			join("f1 8003 aaaaaaaacccccccc 8002 dddddddd 92050003 a1063e"+inner, rest),
			join("f1 8003 aaaaaaaadddddddd 92050004 a1063d"+inner, rest),
			datagram(X, leaf, 59),
		} {
			step := mesh.Carry(frame)
			expectFrames(t, []rig.Step{step}, want)
			if frame = step.Frames[0].Data; hasXDP && !step.InXDP {
				t.Errorf("it reached Go at %v", step.Station)
			}
		}

		// Our root spends two bytes more on BBBB and saves its header, which comes to
		// the same size.
		expectFrames(t, mesh.Send(X, datagram(X, leaf, 64))[1:],
			join("f1 8003 aaaaaaaaaaaaaaaa 8202 aaaabbbb cccccccc dddddddd 930500 a10640"+inner, rest))
	})
}
