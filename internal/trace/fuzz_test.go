package trace

import (
	"encoding/json"
	"testing"

	"rplfwd/internal/control"
	"rplfwd/internal/rig"
)

// FuzzProbe takes what a client of the control socket can ask to have traced.
func FuzzProbe(f *testing.F) {
	stations := []*rig.Station{rig.A, rig.B, rig.E}
	for i, p := range []control.Probe{probe(rig.Internet.Addr, rig.G.Addr), probe(rig.G.Addr, group), {To: nobody, Via: "uplink", Size: 1500}} {
		value, err := json.Marshal(p)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(uint8(i), i == 0, string(value))
	}
	f.Fuzz(func(t *testing.T, at uint8, compress bool, value string) {
		p, err := control.Decode[control.Probe](control.Request{Value: value})
		if err != nil {
			return
		}
		n := rig.Figure3.NewNode(t, stations[int(at)%len(stations)], rig.Config{Compress: compress})
		if trace, err := New(n.Tables, []string{"mesh", "uplink"}).Trace(p); err == nil && (trace.Verdict == "" || len(trace.Out) > MaxOutputs) {
			t.Errorf("%s gives %+v", value, trace)
		}
	})
}
