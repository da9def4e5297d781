package capture

import (
	"testing"

	"rplfwd/internal/control"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// FuzzFilter takes what a client of the control socket can ask to have captured.
func FuzzFilter(f *testing.F) {
	f.Add(`{"ports":["mesh"],"addresses":["2001:db8::/32"],"reasons":["forwarded"],"drops":true}`)
	reader, frame := downToG(f, rig.Config{Compress: true})
	f.Fuzz(func(t *testing.T, value string) {
		filter, err := control.Decode[control.CaptureFilter](control.Request{Value: value})
		if err != nil {
			return
		}
		q, err := NewQueue(filter, []string{"mesh"})
		if err != nil {
			return
		}
		q.Follow(reader)
		if takes(q, tables.Sighting{Port: 1, Reason: tables.ReasonForwarded, Frame: frame}) {
			t.Errorf("%s takes a frame of a port that it cannot name", value)
		}
	})
}
