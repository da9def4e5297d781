package linkfrag

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire"
)

var (
	hex   = codectest.Hex
	a, b  = addr("0001"), addr("1112131415161718")
	start = time.Unix(1000, 0)
)

func addr(s string) wire.LinkAddr {
	a, _ := wire.LinkAddrFromSlice(hex(s))
	return a
}

func counting(n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(i % 251)
	}
	return b
}

// RFC 4944 Figures 3, 4, 5 and 11.
var vectors = map[string]Headers{
	"ae 0001 1112131415161718":    {HasMesh: true, Mesh: Mesh{14, a, b}},
	"9f 0f 1112131415161718 0001": {HasMesh: true, Mesh: Mesh{15, b, a}},
	"50 07":                       {HasBroadcast: true, Broadcast: 7},
	"c500 1234":                   {HasFragment: true, Fragment: Fragment{Size: 1280, Tag: 0x1234}},
	"e7ff 1234 ff":                {HasFragment: true, Fragment: Fragment{Size: 2047, Offset: 2040, Tag: 0x1234}},
	"b1 0001 0001 5007 c030 0001": {true, true, true, Mesh{1, a, a}, 7, Fragment{Size: 48, Tag: 1}},
}

func TestHeadersBothWays(t *testing.T) {
	for text, want := range vectors {
		if h, rest, err := Parse(hex(text, "7a33")); h != want || !bytes.Equal(rest, hex("7a33")) || err != nil {
			t.Errorf("%s: %+v, %x, %v", text, h, rest, err)
		}
		whole := hex(text)
		if got, err := want.Append(nil); !bytes.Equal(got, whole) || err != nil {
			t.Errorf("%s: wrote %x, %v", text, got, err)
		}
		if _, _, err := Parse(whole[:len(whole)-1]); !errors.Is(err, ErrTruncated) {
			t.Errorf("%s, cut short: %v", text, err)
		}
	}
	for _, text := range []string{"c000 0001", "e030 0001 00", "e030 0001 06"} {
		if _, _, err := Parse(hex(text)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

func TestSplitAndJoinInAnyOrder(t *testing.T) {
	random, r := rand.New(rand.NewPCG(1, 2)), NewReassembler(1, MaxTimeout)
	for range 500 {
		saved, room := random.IntN(47)-1, 20+random.IntN(108)
		packet := counting(room + 1 + random.IntN(MaxSize-room-46))
		s, err := Split(packet, 8, len(packet)+saved, 9, room)
		if err != nil {
			t.Fatal(err)
		}
		var payloads [][]byte
		for s.More() {
			payloads = append(payloads, s.Append(nil))
			if n := len(payloads[len(payloads)-1]); n > room || s.More() && n <= room-unit {
				t.Fatalf("a payload of %d bytes in a room of %d", n, room)
			}
		}
		for i, at := range random.Perm(len(payloads)) {
			h, data, _ := Parse(payloads[at])
			covers := len(data)
			if at == 0 {
				covers += saved
			}
			got, err := r.Add(start, a, b, h.Fragment, data, covers)
			if isLast := i == len(payloads)-1; err != nil || isLast != (got != nil) || isLast && !bytes.Equal(got, packet) {
				t.Fatalf("fragment %d of %d: %d bytes, %v", i+1, len(payloads), len(got), err)
			}
		}
	}
}

func TestSplitLimits(t *testing.T) {
	if s, _ := Split(counting(100), 3, 137, 1, 100); !bytes.Equal(s.Append(nil), counting(100)) || s.More() {
		t.Error("a packet that fits was changed")
	}
	for name, v := range map[string][3]int{"long headers": {97, 240, 100}, "a long datagram": {3, MaxSize + 1, 100}, "no room": {1, 240, 12}} {
		if _, err := Split(counting(200), v[0], v[1], 1, v[2]); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// A piece is a part of a datagram of 24 bytes.
type piece struct {
	second, tag, from, to int
	reversed              bool
}

func TestReassembly(t *testing.T) {
	head, tail := piece{to: 16}, piece{from: 16, to: 24}
	for name, c := range map[string]struct {
		pieces  []piece
		whole   bool
		losses  Losses
		waiting uint64
	}{
		"a repeat is ignored":            {pieces: []piece{head, head, tail}, whole: true},
		"just in time":                   {pieces: []piece{head, {second: 59, from: 16, to: 24}}, whole: true},
		"too late":                       {pieces: []piece{head, {second: 60, from: 16, to: 24}}, losses: Losses{TimedOut: 1}, waiting: 1},
		"another tag":                    {pieces: []piece{head, {tag: 1, from: 16, to: 24}}, waiting: 2},
		"other addresses":                {pieces: []piece{head, {from: 16, to: 24, reversed: true}}, waiting: 2},
		"an overlap starts afresh":       {pieces: []piece{head, {from: 8, to: 24}, {to: 8}}, whole: true, losses: Losses{Overlapped: 1}},
		"the oldest makes room":          {pieces: []piece{{tag: 1, to: 8}, {second: 1, to: 16}, {second: 2, tag: 2, to: 8}, tail}, whole: true, losses: Losses{Evicted: 1}, waiting: 1},
		"a finished one leaves no trace": {pieces: []piece{head, tail, tail}, waiting: 1},
	} {
		r, datagram := NewReassembler(2, time.Hour), counting(24)
		var got []byte
		for _, p := range c.pieces {
			src, dst := a, b
			if p.reversed {
				src, dst = b, a
			}
			got, _ = r.Add(start.Add(time.Duration(p.second)*time.Second), src, dst, Fragment{24, p.from, uint16(p.tag)}, datagram[p.from:p.to], p.to-p.from)
		}
		if bytes.Equal(got, datagram) != c.whole || r.Losses != c.losses || r.Waiting() != c.waiting {
			t.Errorf("%s: %x, %+v, %d waiting", name, got, r.Losses, r.Waiting())
		}
	}
}

func TestFragmentsThatDoNotFit(t *testing.T) {
	r := NewReassembler(1, MaxTimeout)
	for name, v := range map[string][3]int{
		"empty": {8, 0, 0}, "past the end": {16, 16, 16}, "not a multiple of 8": {8, 9, 9}, "compressed, but not the first": {8, 4, 8}, "grown too much": {0, 137, 8},
	} {
		if _, err := r.Add(start, a, b, Fragment{Size: 24, Offset: v[0]}, counting(v[1]), v[2]); !errors.Is(err, ErrMalformed) || r.Waiting() != 0 {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestNoAllocation(t *testing.T) {
	r, packet, out := NewReassembler(4, MaxTimeout), counting(1280), make([]byte, 0, 127)
	if n := testing.AllocsPerRun(10, func() {
		for s, _ := Split(packet, 1, len(packet), 1, 100); s.More(); {
			h, data, _ := Parse(s.Append(out))
			_, _ = r.Add(start, a, b, h.Fragment, data, len(data))
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzParse(f *testing.F) {
	for text := range vectors {
		f.Add(hex(text))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		h, rest, err := Parse(payload)
		if err != nil {
			return
		}
		b, _ := h.Append(nil)
		if again, after, err := Parse(append(b, rest...)); again != h || !bytes.Equal(after, rest) || err != nil {
			t.Errorf("%+v came back as %+v, %v", h, again, err)
		}
	})
}

// Each five bytes are a fragment. Its data depend on its tag and place, so a datagram
// with a hole or with another's bytes shows.
func FuzzReassembler(f *testing.F) {
	f.Add(hex("00 01 03 00 10", "00 01 03 02 08"))
	f.Add(hex("00 01 03 00 10", "00 01 03 01 10", "3c 02 ff 00 08"))
	source := counting(2 * (MaxSize + 256))
	f.Fuzz(func(t *testing.T, script []byte) {
		r, now := NewReassembler(2, MaxTimeout), start
		for ; len(script) >= 5; script = script[5:] {
			now = now.Add(time.Duration(int8(script[0])) * time.Second)
			h, n := Fragment{Tag: uint16(script[1]), Size: int(script[2]) * unit, Offset: int(script[3]) * unit}, int(script[4])
			datagram := source[h.Tag:]
			if got, _ := r.Add(now, a, b, h, datagram[h.Offset:][:n], n); got != nil && !bytes.Equal(got, datagram[:h.Size]) {
				t.Fatalf("%+v completed %x", h, got)
			}
		}
	})
}
