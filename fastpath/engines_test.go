package fastpath_test

import (
	"testing"

	"rplfwd/internal/need"
	"rplfwd/internal/rig"
)

// onBothEngines runs a test with the Go loop alone, and with XDP in front of it. The
// second also fails wherever XDP differs from the Go loop.
func onBothEngines(t *testing.T, test func(t *testing.T, engine rig.Engine, hasXDP bool)) {
	t.Run("go", func(t *testing.T) { test(t, rig.Go, false) })
	t.Run("xdp", func(t *testing.T) {
		need.Root(t)
		test(t, rig.XDP, true)
	})
}

// A form is one way for a mesh to carry its packets.
type form struct {
	name string
	rig.Config
}

var (
	plainForm      = form{"plain", rig.Config{}}
	compressedForm = form{"6LoRH", rig.Config{Compress: true}}
	bothForms      = []form{plainForm, compressedForm}
	allForms       = []form{
		plainForm,
		compressedForm,
		{"IPHC", rig.Config{LoWPAN: true}},
		{"6LoRH,IPHC", rig.Config{Compress: true, LoWPAN: true}},
		{"plain,VLAN,instance", rig.Config{VLAN: 100, Instance: 30}},
		{"6LoRH,VLAN,instance", rig.Config{Compress: true, VLAN: 100, Instance: 30}},
	}
)

// onEveryMesh runs a test on both engines, in both modes and both forms.
func onEveryMesh(t *testing.T, test func(t *testing.T, c rig.Config, engine rig.Engine)) {
	onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
		for _, f := range bothForms {
			t.Run("non-storing/"+f.name, func(t *testing.T) { test(t, f.Config, engine) })
			f.Storing = true
			t.Run("storing/"+f.name, func(t *testing.T) { test(t, f.Config, engine) })
		}
	})
}

// arrivals returns the packets that reached a station's IPv6 stack.
func arrivals(steps []rig.Step, at station) (all []dissection) {
	for _, step := range steps {
		if step.Station != at {
			continue
		}
		if !at.SpeaksRPL() && step.In != nil {
			all = append(all, dissect(step.In))
		}
		for _, p := range step.Delivered {
			all = append(all, dissectPacket(p))
		}
	}
	return all
}

// arrival returns the one packet that reached a station.
func arrival(t *testing.T, steps []rig.Step, at station) dissection {
	t.Helper()
	all := arrivals(steps, at)
	if len(all) != 1 {
		for _, step := range steps {
			t.Logf("%v: %v %x", step.Station, step.Reason, step.In)
		}
		t.Fatalf("%d packets reached %v", len(all), at)
	}
	return all[0]
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
