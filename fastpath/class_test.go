package fastpath_test

import (
	"testing"

	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// The code points of RFC 3168 §5.
const (
	notECT = 0b00
	ect1   = 0b01
	ect0   = 0b10
	ce     = 0b11
)

// TestECNAtTunnelExit is RFC 6040 Figure 4.
func TestECNAtTunnelExit(t *testing.T) {
	const drop = 0xff
	outers := []byte{notECT, ect0, ect1, ce}
	figure4 := map[byte][]byte{
		notECT: {notECT, notECT, notECT, drop},
		ect0:   {ect0, ect0, ect1, ce},
		ect1:   {ect1, ect1, ect1, ce},
		ce:     {ce, ce, ce, ce},
	}
	onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
		mesh := rig.Figure3.NewMesh(t, nonStoring, engine)
		for ecn, row := range figure4 {
			for i, want := range row {
				for _, frame := range [][]byte{arrivingAtE(datagram(X, G, 62).with(0xb8|ecn, 0)), upFromE(datagram(G, X, 63).with(0xb8|ecn, 0))} {
					step := mesh.Carry(patched(frame, 15, outers[i]<<4))
					if want == drop && step.Reason == tables.ReasonCongestion && len(step.Frames) == 0 {
						continue
					}
					if len(step.Frames) != 1 || dissect(step.Frames[0].Data).Headers[0].Class != 0xb8|want {
						t.Errorf("inner %02b in outer %02b at %v: %v %x", ecn, outers[i], step.Station, step.Reason, step.Frames)
					}
				}
			}
		}
	})
}

// TestTrafficClassCrossesTheMesh is RFC 6040 §4.1's normal mode.
func TestTrafficClassCrossesTheMesh(t *testing.T) {
	onEveryMesh(t, func(t *testing.T, c rig.Config, engine rig.Engine) {
		mesh := rig.Figure3.NewMesh(t, c, engine)
		for _, class := range []byte{notECT, ect0, ect1, ce, 0xb8, 0xb9, 0xfe, 0xff} {
			for _, label := range []uint32{0, 0xabcde} {
				steps := mesh.Send(G, datagram(G, F, 64).with(class, label))
				for _, step := range steps[2:] {
					if got := dissect(step.In).Headers[0].Class; got != class&3 {
						t.Errorf("%#x reached %v in a tunnel of class %#x", class, step.Station, got)
					}
				}
				if got := arrival(t, steps, F).innermost(); got.Class != class || got.Label != label {
					t.Errorf("%#x and %#x arrived as %+v", class, label, got)
				}
			}
		}
	})
}

// An IP-in-IP-6LoRH has no ECN field, so a mark that a plain tunnel gathered moves
// inward at its end, and the next tunnel carries it.
func TestCongestionMarkSurvivesCompression(t *testing.T) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
		step := rig.Figure3.NewMesh(t, compressing, engine).Carry(patched(upFromE(datagram(G, J, 63).with(ect0, 0)), 15, ce<<4))
		if d := dissect(step.Frames[0].Data); !d.has6LoRH || d.innermost().Class != ce {
			t.Errorf("the root sent %+v", d)
		}
	})
}

// TestFlowLabelOutward is RFC 6437 §3: one label for a flow, and many for many.
func TestFlowLabelOutward(t *testing.T) {
	onEveryMesh(t, func(t *testing.T, c rig.Config, engine rig.Engine) {
		mesh, labels := rig.Figure3.NewMesh(t, c, engine), map[uint32]bool{}
		const ports = 32
		for _, src := range []station{A, F, G} {
			for port := range byte(ports) {
				label := func(size int) uint32 {
					return arrival(t, mesh.Send(src, patched(sized(src, X, 64, size), 41, port)), X).innermost().Label
				}
				first, second := label(100), label(200)
				if labels[first] = true; first == 0 || first != second {
					t.Errorf("a flow from %v has labels %#x and %#x", src, first, second)
				}
			}
		}
		if len(labels) < 3*ports-1 {
			t.Errorf("%d flows have %d labels", 3*ports, len(labels))
		}
	})
}
