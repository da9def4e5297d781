package registry

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/timer"
)

var (
	addr    = netip.MustParseAddr("2001:db8::1")
	a, b    = netip.MustParseAddr("2001:db8::a"), netip.MustParseAddr("2001:db8::b")
	nowhere []netip.Addr
)

func request(owner byte, units int, tid uint8, lifetime uint16) nd.DAR {
	rovr, _ := nd.ROVRFromSlice(bytes.Repeat([]byte{owner}, units*nd.ROVRUnit))
	return nd.DAR{Address: addr, ROVR: rovr, TID: tid, Lifetime: lifetime}
}

func TestRegister(t *testing.T) {
	type step struct {
		wait      time.Duration
		dar       nd.DAR
		by        netip.Addr
		want      nd.Status
		movedFrom []netip.Addr
	}
	own := func(tid uint8, lifetime uint16) nd.DAR { return request(1, 1, tid, lifetime) }
	rival, legacy, validated := request(2, 1, 9, 5), own(0, 5), own(6, 5)
	legacy.Legacy, validated.Validated = true, true
	const second, taken = time.Second, nd.StatusDuplicateAddress

	for name, steps := range map[string][]step{
		"a rival waits for expiry": {{0, own(5, 1), a, 0, nowhere}, {59 * second, rival, b, taken, nowhere}, {second, rival, b, 0, nowhere}},
		"a longer ROVR is another": {{0, request(1, 2, 5, 5), a, 0, nowhere}, {0, own(6, 5), a, taken, nowhere}, {0, request(1, 2, 6, 5), a, 0, nowhere}},
		"a move":                   {{0, own(5, 5), a, 0, nowhere}, {0, own(6, 5), b, 0, []netip.Addr{a}}, {0, own(5, 0), a, nd.StatusMoved, nowhere}},
		"a release is delayed": {
			{0, own(5, 5), a, 0, nowhere}, {0, own(6, 0), a, 0, nowhere}, {9 * second, rival, b, taken, nowhere}, {second, rival, b, 0, nowhere},
		},
		"the owner returns in time": {{0, own(5, 5), a, 0, nowhere}, {0, own(6, 0), a, 0, nowhere}, {0, own(6, 5), b, 0, nowhere}, {time.Minute, rival, b, taken, nowhere}},
		"leaving one of two":        {{0, own(5, 5), a, 0, nowhere}, {0, own(5, 5), b, 0, nowhere}, {0, own(5, 0), b, 0, nowhere}, {time.Minute, rival, b, taken, nowhere}},
		"staying at one of two":     {{0, own(5, 5), a, 0, nowhere}, {0, own(5, 5), b, 0, nowhere}, {0, own(6, 5), b, 0, []netip.Addr{a}}},
		"a DAR cannot update":       {{0, own(5, 5), a, 0, nowhere}, {0, legacy, b, nd.StatusMoved, nowhere}},
		"an EDAR can":               {{0, legacy, a, 0, nowhere}, {0, legacy, a, 0, nowhere}, {0, own(200, 5), a, 0, nowhere}},
		"validation": {
			{0, validated, a, 0, nowhere}, {0, own(7, 5), b, nd.StatusValidationRequested, nowhere},
			{0, own(7, 0), b, nd.StatusValidationRequested, nowhere}, {0, validated, a, 0, nowhere},
		},
	} {
		var clock timer.Clock
		r := New(&clock, 1, 10*time.Second)
		for i, s := range steps {
			clock.Advance(clock.Now() + s.wait)
			if got, from := r.Register(&s.dar, s.by); got != s.want || !slices.Equal(from, s.movedFrom) {
				t.Errorf("%s, step %d: got %v and %v, want %v and %v", name, i+1, got, from, s.want, s.movedFrom)
			}
		}
	}
}

func TestAReporterLastsAsLongAsItsEntries(t *testing.T) {
	var clock timer.Clock
	r := New(&clock, 2, time.Second)
	first, second := request(1, 1, 5, 1), request(2, 1, 5, 2)
	second.Address = addr.Next()
	check := func(dar *nd.DAR, want netip.Addr, reporters int) {
		t.Helper()
		if e, _ := r.Lookup(dar.Address); e.Reporter != want || r.reporters.Len() != reporters {
			t.Fatalf("%v is reported by %v, one of %d; want %v and %d", dar.Address, e.Reporter, r.reporters.Len(), want, reporters)
		}
	}
	r.Register(&first, a)
	r.Register(&second, a)
	check(&second, a, 1)
	first.TID++
	r.Register(&first, b)
	check(&first, b, 2)
	check(&second, a, 2)
	clock.Advance(time.Minute)
	check(&second, a, 1)
	r.Remove(second.Address)
	check(&second, netip.Addr{}, 0)
}
