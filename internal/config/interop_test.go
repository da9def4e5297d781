package config

import (
	"reflect"
	"testing"

	"rplfwd/slowpath"
)

func TestKeysForOtherStacks(t *testing.T) {
	for key, want := range map[string]slowpath.Instance{
		"full_rank": {FullRank: true}, "inline_headers": {InlineHeaders: true},
		"omit_rovr": {OmitROVR: true}, "force_rpi_0x23": {ForceRPI23: true},
	} {
		got := parse(t, routerFile+"[[instance]]\n"+key+" = true").Signalling.WithDefaults().Instances
		if want := (slowpath.Config{Instances: []slowpath.Instance{want}}).WithDefaults().Instances; !reflect.DeepEqual(got, want) {
			t.Errorf("%s gives %+v", key, got)
		}
	}
}
