package wire

import (
	"bytes"
	"testing"
)

// RFC 6553 §3, with both types of RFC 9008 §4.2.
func TestRPLOption(t *testing.T) {
	for _, c := range []struct {
		header string
		rpi    RPI
	}{
		{"11 00 63 04 80 1e 0102", RPI{RPIDown, 30, 0x102}},
		{"11 00 23 04 40 00 0000", RPI{Flags: RPIRankError}},
		{"11 00 23 04 20 81 ffff", RPI{RPIForwardingError, 0x81, 0xffff}},
	} {
		want, got := hex(c.header), make([]byte, RPIHeaderLen)
		c.rpi.PutHeader(got, ProtoUDP, want[2])
		if o := LoneRPI(want); !bytes.Equal(got, want) || o.RPI() != c.rpi || o.Type() != want[2] || !o.RPI().Has(want[4]) {
			t.Errorf("%s: wrote %x, read %+v", c.header, got, o.RPI())
		}
	}
	for _, other := range []string{"11 00 63 04 80 1e 01", "11 00 05 02 0000 0100", "11 01 63 04 80 1e 0102", "11 00 63 02 80 1e 0000"} {
		if LoneRPI(hex(other)) != nil {
			t.Errorf("%s is a lone RPI", other)
		}
	}
}

// RFC 6553 §3: unknown sub-TLVs are skipped.
func TestRPLOptionKeepsSubTLVs(t *testing.T) {
	header := hex("11 01 0100 23 08 00 00 0000 f0 02 abcd 0100")
	at, status := ScanOptions(header)
	if at != 4 || status != OptionsOK {
		t.Fatalf("found %d, %d", at, status)
	}
	if OptionAt(header, at).Set(RPI{RPIDown, 1, 2}); !bytes.Equal(header, hex("11 01 0100 23 08 80 01 0002 f0 02 abcd 0100")) {
		t.Errorf("set to %x", header)
	}
	if OptionAt(header, at).Blank(); !bytes.Equal(header, hex("11 01 0100 01 08 0000000000000000 0100")) {
		t.Errorf("blanked to %x", header)
	}
}

// RFC 8200 §4.2.
func TestScanOptions(t *testing.T) {
	for _, c := range []struct {
		name, header string
		at           int
		status       OptionsStatus
	}{
		{"padding", "11 00 00 01 02 0000 00", 0, OptionsOK},
		{"RPI after a skipped option", "11 01 05 02 0000 63 04 00000000 01 02 0000", 6, OptionsOK},
		{"action 01", "11 00 0100 5e 02 0000", 4, OptionsDiscard},
		{"action 10", "11 00 9e 04 00000000", 2, OptionsReport},
		{"action 11", "11 00 de 04 00000000", 2, OptionsReport},
		{"overrun", "11 00 01 05 00000000", 2, OptionsMalformed},
		{"no length", "11 00 01 03 000000 01", 7, OptionsMalformed},
		{"short RPI", "11 00 23 03 000000 00", 2, OptionsMalformed},
		{"two RPIs", "11 01 23 04 00000000 63 04 00000000 0100", 8, OptionsMalformed},
	} {
		if at, status := ScanOptions(hex(c.header)); at != c.at || status != c.status {
			t.Errorf("%s: %d at %d", c.name, status, at)
		}
	}
}
