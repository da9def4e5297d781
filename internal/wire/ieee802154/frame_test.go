package ieee802154

import (
	"bytes"
	"errors"
	"testing"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire"
)

// internal/decode compares every combination of version and modes with tshark.

var hex = codectest.Hex

func addr(s string) wire.LinkAddr {
	a, _ := wire.LinkAddrFromSlice(hex(s))
	return a
}

var vectors = []struct {
	name, header string
	want         Header
}{
	{"RIOT's broadcast", "41d8 58 2300 ffff 0100000000000002",
		Header{Type: Data, Version: Version2006, Sequence: 0x58, DstPAN: PAN{0x23, true}, Dst: Broadcast, Src: addr("0200000000000001")}},
	{"OpenWSN's unicast", "21ec 00 feca 02000000cc921514 03000000cc921514",
		Header{Type: Data, Version: Version2015, WantAck: true, DstPAN: PAN{0xcafe, true}, Dst: addr("141592cc00000002"), Src: addr("141592cc00000003")}},
	{"two PANs", "1188 07 3412 0201 7856 0403",
		Header{Type: Data, Pending: true, Sequence: 7, DstPAN: PAN{0x1234, true}, Dst: addr("0102"), SrcPAN: PAN{0x5678, true}, Src: addr("0304")}},
	{"acknowledgement", "0200 6a", Header{Type: Ack, Sequence: 0x6a}},
	{"nothing but control", "0121", Header{Type: Data, Version: Version2015, OmitSequence: true}},
}

func TestHeadersBothWays(t *testing.T) {
	for _, v := range vectors {
		header := hex(v.header)
		if h, payload, err := Parse(hex(v.header, "7a33")); h != v.want || !bytes.Equal(payload, hex("7a33")) || err != nil {
			t.Errorf("%s: %+v, %x, %v", v.name, h, payload, err)
		}
		if got, err := v.want.Append(nil); !bytes.Equal(got, header) || err != nil {
			t.Errorf("%s: wrote %x, %v", v.name, got, err)
		}
		for n := range header {
			if _, _, err := Parse(header[:n]); !errors.Is(err, ErrTruncated) {
				t.Errorf("%s, cut to %d: %v", v.name, n, err)
			}
		}
	}
}

var bodies = []struct {
	name, frame, payload string
	err                  error
}{
	{"header elements", "0123 020d aaaa 803f 7a33", "7a33", nil},
	{"payload elements", "0123 003f 0388 aaaaaa 00f8 7a33", "7a33", nil},
	{"elements to the end", "0123 020d aaaa", "", nil},
	{"an element too long", "0123 030d aaaa", "", ErrTruncated},
	{"a payload element among header ones", "0123 0188 aa", "", ErrMalformed},
	{"a header element among payload ones", "0123 003f 010d aa", "", ErrMalformed},
	{"a MIC of 4 bytes", "0910 00 09 01000000 01 7a33 aabbccdd", "7a33", nil},
	{"a MIC of 8 bytes and no counter", "0921 22 7a33 aabbccddaabbccdd", "7a33", nil},
	{"no room for the MIC", "0921 22 7a33", "", ErrTruncated},
	{"encrypted", "0910 00 05 01000000 7a33 aabbccdd", "", ErrEncrypted},
	{"secured as in 2003", "0900 00 7a33", "", ErrEncrypted},
	{"multipurpose", "0500 00", "", ErrUnsupported},
	{"version 3", "0130 00", "", ErrMalformed},
	{"addressing mode 1", "0104 00", "", ErrMalformed},
}

func TestSecurityAndElements(t *testing.T) {
	for _, v := range bodies {
		if _, payload, err := Parse(hex(v.frame)); !bytes.Equal(payload, hex(v.payload)) || !errors.Is(err, v.err) {
			t.Errorf("%s: %x, %v", v.name, payload, err)
		}
	}
}

func TestHeadersThatCannotBeSent(t *testing.T) {
	pan := PAN{1, true}
	for name, h := range map[string]Header{
		"a MAC address":              {DstPAN: pan, Dst: addr("020000000001")},
		"no PAN ID in 2006":          {Version: Version2006, Dst: Broadcast},
		"no sequence number in 2006": {Version: Version2006, OmitSequence: true},
		"secured":                    {Version: Version2006, Secured: true},
		"two PANs for two EUI-64s":   {Version: Version2015, DstPAN: pan, SrcPAN: pan, Dst: addr("0200000000000001"), Src: addr("0200000000000002")},
	} {
		if b, err := h.Append(nil); len(b) > 0 || !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: %x, %v", name, b, err)
		}
	}
}

func TestFCS(t *testing.T) {
	riot := hex(vectors[0].header, "7a3b3a1a 9b00661a 0000 01020000 a3b3")
	if frame, ok := TrimFCS(riot); !ok || !bytes.Equal(AppendFCS(bytes.Clone(frame)), riot) {
		t.Error("RIOT's FCS is not ours")
	}
	for bit := range 8 * len(riot) {
		damaged := bytes.Clone(riot)
		damaged[bit/8] ^= 1 << (bit % 8)
		if _, ok := TrimFCS(damaged); ok {
			t.Errorf("bit %d is not covered", bit)
		}
	}
	if frame, ok := TrimLongFCS([]byte("123456789\x26\x39\xf4\xcb")); !ok || string(frame) != "123456789" {
		t.Error("the check value of CRC-32 is refused")
	}
}

func TestNoAllocation(t *testing.T) {
	in, out := hex(vectors[1].header), make([]byte, 0, MaxFrameLen)
	if n := testing.AllocsPerRun(10, func() {
		h, _, _ := Parse(in)
		b, _ := h.Append(out)
		TrimFCS(AppendFCS(b))
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzParse(f *testing.F) {
	for _, v := range vectors {
		f.Add(hex(v.header))
	}
	for _, v := range bodies {
		f.Add(hex(v.frame))
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		TrimFCS(frame)
		TrimLongFCS(frame)
		h, payload, err := Parse(frame)
		if err != nil {
			return
		}
		h.Secured = false
		b, err := h.Append(nil)
		if err != nil {
			t.Fatalf("%+v cannot be sent: %v", h, err)
		}
		if again, rest, err := Parse(append(b, payload...)); again != h || !bytes.Equal(rest, payload) || err != nil {
			t.Errorf("%+v came back as %+v, %v", h, again, err)
		}
	})
}
