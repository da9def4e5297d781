package capture

import (
	"bytes"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/rig"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

func newQueue(t testing.TB, f control.CaptureFilter) *Queue {
	t.Helper()
	q, err := NewQueue(f, []string{"mesh", "uplink"})
	if err != nil {
		t.Fatal(err)
	}
	return q
}

func takes(q *Queue, s tables.Sighting) bool {
	q.Tap("xdp")(time.Now(), s)
	return len(q.Take().Frames) == 1
}

func echo(from, to netip.Addr) []byte {
	return wire.ICMPPacket(from, to, 64, append([]byte{wire.ICMPEchoRequest}, make([]byte, 63)...))
}

func only(addr netip.Addr) control.CaptureFilter {
	return control.CaptureFilter{Addresses: []netip.Prefix{netip.PrefixFrom(addr, 128)}}
}

func TestPortsAndReasons(t *testing.T) {
	all := []tables.Sighting{
		{Port: 0, Reason: tables.ReasonForwarded}, {Port: 0, Reason: tables.ReasonHandedOver}, {Port: 0, Reason: tables.ReasonMalformed},
		{Port: 1, Reason: tables.ReasonPassed}, {Port: 1, Reason: tables.ReasonNoRoute}, {Port: tables.HostPort, Reason: tables.ReasonForwarded},
	}
	for _, c := range []struct {
		filter control.CaptureFilter
		want   []int
	}{
		{control.CaptureFilter{}, []int{0, 2, 4, 5}},
		{control.CaptureFilter{Ports: []string{"uplink", "local"}}, []int{4, 5}},
		{control.CaptureFilter{Drops: true}, []int{2, 4}},
		{control.CaptureFilter{Reasons: []string{"no_route"}}, []int{4}},
		{control.CaptureFilter{Drops: true, Reasons: []string{"passed"}, Ports: []string{"uplink"}}, []int{3, 4}},
	} {
		q := newQueue(t, c.filter)
		for i, s := range all {
			if want := slices.Contains(c.want, i); takes(q, s) != want {
				t.Errorf("%+v: taking %+v should be %v", c.filter, s, want)
			}
		}
	}
}

func TestBadFiltersAreRefused(t *testing.T) {
	for want, f := range map[string]control.CaptureFilter{
		`no port "eth9"; there are mesh, local`: {Ports: []string{"eth9"}},
		`no reason "lost"`:                      {Reasons: []string{"lost"}},
		"no IPv6 address":                       {Addresses: []netip.Prefix{{}}},
	} {
		if _, err := NewQueue(f, []string{"mesh"}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error is %v, want %q in it", err, want)
		}
	}
}

// downToG returns the frame that the root sends for its leaf G, by B and E.
func downToG(t testing.TB, c rig.Config) (*tables.Reader, []byte) {
	m := rig.Figure3.NewMesh(t, c, rig.Go)
	return m.Node(rig.A).Tables.NewReader(), m.Send(rig.Internet, echo(rig.Internet.Addr, rig.G.Addr))[1].Frames[0].Data
}

func TestAddressesAreFoundInTunnelsAndRoutes(t *testing.T) {
	for _, c := range []rig.Config{{}, {VLAN: 7}, {Compress: true, Instance: 3}} {
		reader, frame := downToG(t, c)
		for _, s := range append(slices.Clone(rig.Figure3), rig.Internet) {
			q := newQueue(t, only(s.Addr))
			q.Follow(reader)
			want := slices.Contains([]*rig.Station{rig.Internet, rig.A, rig.B, rig.E, rig.G}, s)
			if takes(q, tables.Sighting{Frame: frame}) != want {
				t.Errorf("%+v: finding %v should be %v", c, s, want)
			}
		}
	}
}

func TestOwnErrorIsFoundByWhatItQuotesAndGetsAHeader(t *testing.T) {
	packet := wire.ICMPPacket(rig.A.Addr, rig.Internet.Addr, 64,
		append([]byte{wire.ICMPUnreachable, 3, 0, 0, 0, 0, 0, 0}, echo(rig.Internet.Addr, rig.G.Addr)[:48]...))
	q := newQueue(t, only(rig.G.Addr))
	q.Tap("local")(time.Now(), tables.Sighting{Port: tables.HostPort, Frame: packet})
	frames := q.Take().Frames
	want := slices.Concat(make([]byte, 12), []byte{0x86, 0xdd}, packet)
	if len(frames) != 1 || q.Ports[frames[0].Port] != "local" || !bytes.Equal(frames[0].Data, want) {
		t.Errorf("got %+v", frames)
	}
}

func TestAFullQueueCountsWhatItLosesAndKeepsItsOrder(t *testing.T) {
	q := newQueue(t, control.CaptureFilter{})
	tap, reused := q.Tap("xdp"), make([]byte, 1)
	for i := range queueLen + 5 {
		reused[0] = byte(i)
		tap(time.Now(), tables.Sighting{Frame: reused})
	}
	q.AddLost(2)
	for taken := 0; taken < queueLen; {
		select {
		case <-q.Waiting():
		default:
			t.Fatalf("nothing is waiting after %d frames", taken)
		}
		b := q.Take()
		for _, f := range b.Frames {
			if f.Data[0] != byte(taken) || b.Lost != 7 {
				t.Fatalf("frame %d is %v, with %d lost", taken, f.Data, b.Lost)
			}
			taken++
		}
	}
}

// The filter reads frames that the engines have refused, on the engines' goroutines.
func FuzzMatch(f *testing.F) {
	var reader *tables.Reader
	for _, c := range []rig.Config{{VLAN: 7}, {Compress: true}} {
		var frame []byte
		reader, frame = downToG(f, c)
		for i := range 110 {
			f.Add(frame[:i])
			for _, b := range []byte{0, 0xff} {
				f.Add(slices.Concat(frame[:i], []byte{b}, frame[i+1:]))
			}
		}
	}
	q := newQueue(f, only(netip.MustParseAddr("2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff")))
	q.Follow(reader)
	f.Fuzz(func(t *testing.T, frame []byte) {
		before := bytes.Clone(frame)
		takes(q, tables.Sighting{Frame: frame})
		if !bytes.Equal(frame, before) {
			t.Error("the filter changed the frame")
		}
	})
}
