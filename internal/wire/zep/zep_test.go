package zep

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"rplfwd/internal/codectest"
)

var hex = codectest.Hex

const riotHeader = "4558 02 01 1a 62c0 01 ff eed376dd00cc6c2a 00000007 00000000000000000000"

var vectors = []struct {
	name, datagram, frame string
	want                  Header
	sent                  bool // Append writes just this
}{
	{"RIOT's", riotHeader + "05 02006ae479", "02006ae479",
		Header{Version: 2, Channel: 26, Device: 25280, LQI: 255, Timestamp: 0xeed376dd00cc6c2a, Sequence: 7}, true},
	{"acknowledgement", "4558 02 02 00000102", "", Header{Version: 2, Ack: true, Sequence: 0x102}, true},
	{"version 1, with the length's top bit set", "4558 01 0b 0102 00 7f 00000000000000 85 02006ad0eb", "02006ad0eb",
		Header{Version: 1, Channel: 11, Device: 0x102, Metadata: true, LQI: 127}, false},
}

func TestDatagramsBothWays(t *testing.T) {
	for _, v := range vectors {
		b := hex(v.datagram)
		if h, frame, err := Parse(b); h != v.want || !bytes.Equal(frame, hex(v.frame)) || err != nil {
			t.Errorf("%s: %+v, %x, %v", v.name, h, frame, err)
		}
		if got, err := v.want.Append(nil, hex(v.frame)); v.sent && (!bytes.Equal(got, b) || err != nil) {
			t.Errorf("%s: wrote %x, %v", v.name, got, err)
		}
		for n := len(preamble); n < len(b); n++ {
			if _, _, err := Parse(b[:n]); !errors.Is(err, ErrTruncated) {
				t.Errorf("%s, cut to %d: %v", v.name, n, err)
			}
		}
	}
}

func TestRefusals(t *testing.T) {
	for datagram, want := range map[string]error{
		"": ErrNotZEP, "4559 02 02 00000000": ErrNotZEP, "4558 04 02 00000000": ErrMalformed, "4558 02 03 00000000": ErrMalformed,
	} {
		if _, _, err := Parse(hex(datagram)); !errors.Is(err, want) {
			t.Errorf("%q: %v, want %v", datagram, err, want)
		}
	}
	if _, err := new(Header).Append(nil, make([]byte, MaxFrameLen+1)); !errors.Is(err, ErrTooLong) {
		t.Errorf("a frame of 256 bytes: %v", err)
	}
}

func TestLongestFrameWithoutAllocation(t *testing.T) {
	frame, out := make([]byte, MaxFrameLen), make([]byte, 0, HeaderLen+MaxFrameLen)
	if n := testing.AllocsPerRun(10, func() {
		b, _ := new(Header).Append(out, frame)
		if _, got, _ := Parse(b); len(got) != len(frame) {
			t.Errorf("%d bytes came back", len(got))
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// tshark shows RIOT's timestamp as this time, cut to nanoseconds.
func TestTimestamp(t *testing.T) {
	got := Timestamp(time.Date(2026, 12, 21, 9, 58, 53, 3_119_240, time.UTC))
	if short := vectors[0].want.Timestamp - got; short > 5 {
		t.Errorf("got %x", got)
	}
}

func FuzzParse(f *testing.F) {
	for _, v := range vectors {
		f.Add(hex(v.datagram))
	}
	f.Fuzz(func(t *testing.T, datagram []byte) {
		h, frame, err := Parse(datagram)
		if err != nil {
			return
		}
		h.Version = 2
		b, _ := h.Append(nil, frame)
		if again, rest, err := Parse(b); again != h || !bytes.Equal(rest, frame) || err != nil {
			t.Errorf("%+v came back as %+v, %v", h, again, err)
		}
	})
}
