package fastpath_test

import (
	"bytes"
	"context"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// watch collects what one engine sees until the function that it returns is called.
func (r *wiredRoot) watch(inXDP bool, filter tables.Filter) (stop func() []tables.Sighting) {
	sightings := make(chan tables.Sighting, 64)
	keep := func(s tables.Sighting) {
		if s.Frame = bytes.Clone(s.Frame); inXDP || filter.Takes(s) {
			sightings <- s
		}
	}
	ctx, cancel := context.WithCancel(r.ctx)
	started, ended := make(chan struct{}), make(chan error, 1)
	if inXDP {
		go func() {
			_, err := r.datapath.Capture(ctx, filter, func() { close(started) }, func(_ time.Time, s tables.Sighting) { keep(s) })
			ended <- err
		}()
		<-started
	} else {
		r.worker.Watch(keep)
		ended <- nil
	}
	return func() (all []tables.Sighting) {
		cancel()
		r.worker.Watch(nil)
		must(r.t, <-ended)
		for len(sightings) > 0 {
			all = append(all, <-sightings)
		}
		return all
	}
}

func TestBothEnginesShowTheirFrames(t *testing.T) {
	good, spoofed := fromOutside(datagram(X, G, 64)), fromOutside(datagram(J, G, 64))
	all := []tables.Sighting{
		{Port: rig.UplinkPort, Reason: tables.ReasonSpoofedSource, Frame: spoofed},
		{Port: rig.UplinkPort, Reason: tables.ReasonForwarded, Frame: good},
		{Port: rig.MeshPort, Outgoing: true, Reason: tables.ReasonForwarded, Frame: downToE(datagram(X, G, 62))},
		{Port: rig.UplinkPort, Reason: tables.ReasonReplicated, Frame: toGroup},
		{Port: rig.MeshPort, Outgoing: true, Reason: tables.ReasonCopied, Frame: downToE(datagram(X, siteGroup, 62))},
	}
	for _, inXDP := range []bool{true, false} {
		r := wireRoot(t, ingress, 2)
		must(t, ingress.Join(r.tables.Writer(), A, only(siteGroup), G))
		r.allowClones()
		r.setAllToGo(!inXDP)
		r.start()
		const everything = 1<<64 - 1
		for _, filter := range []tables.Filter{
			{Ports: everything, Reasons: everything},
			{Ports: 1 << rig.MeshPort, Reasons: everything},
			{Ports: everything, Reasons: 1 << tables.ReasonSpoofedSource},
			{},
		} {
			stop, copied := r.watch(inXDP, filter), r.inXDP(tables.ReasonCopied)+r.inGo(tables.ReasonCopied)
			for _, frame := range [][]byte{spoofed, good, toGroup} {
				r.send(frame)
			}
			r.waitFor("the copy", func() bool { return r.inXDP(tables.ReasonCopied)+r.inGo(tables.ReasonCopied) > copied })
			want := slices.DeleteFunc(slices.Clone(all), func(s tables.Sighting) bool { return !filter.Takes(s) })
			if diff := cmp.Diff(want, append([]tables.Sighting{}, stop()...)); diff != "" {
				t.Errorf("in XDP %v, with %+v:\n%s", inXDP, filter, diff)
			}
		}
	}
}
