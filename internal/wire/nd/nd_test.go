package nd

import (
	"errors"
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire"
)

var (
	asRS, asRA   = codectest.ParserOf(ParseRS), codectest.ParserOf(ParseRA)
	asNS, asNA   = codectest.ParserOf(ParseNS), codectest.ParserOf(ParseNA)
	asDAR, asDAC = codectest.ParserOf(ParseDAR), codectest.ParserOf(ParseDAC)
	parsers      = []codectest.Parser{asRS, asRA, asNS, asNA, asDAR, asDAC}

	target = netip.MustParseAddr("2001:db8::7")
	mac    = wire.LinkAddrFrom6([6]byte{2, 0, 0, 0, 0, 9})
	prefix = netip.MustParsePrefix
)

const (
	targetHex = "20010db8 00000000 00000000 00000007"
	rovr64    = "1112131415161718"
	rovr128   = rovr64 + "2122232425262728"
	rovr192   = rovr128 + "3132333435363738"
	rovr256   = rovr192 + "4142434445464748"

	// Fixed parts, from RFC 4861 §4.1 to §4.4.
	rs = "85 00 0000 00000000"
	ra = "86 00 0000 00 00 0000 00000000 00000000"
	ns = "87 00 0000 00000000" + targetHex
	na = "88 00 0000 00000000" + targetHex

	sllao = "01 01 020000000009"
)

func rovr(hex string) ROVR {
	r, _ := ROVRFromSlice(codectest.Hex(hex))
	return r
}

func linkAddr(hex string) wire.LinkAddr {
	a, _ := wire.LinkAddrFromSlice(codectest.Hex(hex))
	return a
}

func exact(name string, parse codectest.Parser, want codectest.Message, parts ...string) codectest.Vector {
	return codectest.Vector{Name: name, Parse: parse, Want: want, Parts: parts}
}

func loose(name string, parse codectest.Parser, want codectest.Message, parts ...string) codectest.Vector {
	return codectest.Vector{Name: name, Parse: parse, Want: want, Parts: parts, Loose: true}
}

// earoFlags is an NS whose EARO has only these flags (RFC 9927 Figure 1).
func earoFlags(name, flags string, e EARO) codectest.Vector {
	e.ROVR = rovr(rovr64)
	return exact("EARO "+name, asNS, &NS{Target: target, EARO: &e}, ns, "21 02 00 00"+flags+"00 0000"+rovr64)
}

// capability is an RS whose 6CIO has only this flag (RFC 9685 Figure 3).
func capability(name, flags string, c Capabilities) codectest.Vector {
	return exact("6CIO "+name, asRS, &RS{Capabilities: c}, rs, "24 01"+flags+"00000000")
}

var vectors = []codectest.Vector{
	exact("RS", asRS, &RS{SourceLinkAddr: mac}, rs, sllao),
	exact("RS with an EUI-64", asRS, &RS{SourceLinkAddr: linkAddr(rovr64)}, rs, "01 02"+rovr64+"000000000000"),
	exact("RA M", asRA, &RA{Managed: true}, "86 00 0000 00 80 0000 00000000 00000000"),
	exact("RA", asRA, &RA{
		HopLimit: 64, Other: true, RouterLifetime: 1800, ReachableTime: 30000, RetransTimer: 1000,
		SourceLinkAddr: mac, MTU: 1280,
		Prefixes: []PrefixInfo{
			{Prefix: prefix("2001:db8:1::/64"), Autonomous: true, ValidLifetime: InfiniteLifetime, PreferredLifetime: 3600},
			{Prefix: prefix("fd00::/8"), OnLink: true, ValidLifetime: 2, PreferredLifetime: 1},
		},
		Contexts: []Context{
			{Prefix: prefix("2001:db8:1::/64"), Compress: true, Lifetime: 258},
			{Prefix: prefix("2001:db8:1:0:8000::/65"), ID: 15, Lifetime: 1},
		},
		ABRO:         &ABRO{Version: 0x01020304, Lifetime: 10, Address: target},
		Capabilities: CapRouter | CapEARO,
		Uptime:       &Uptime{Exponent: 10, Mantissa: 5},
	},
		"86 00 0000 40 40 0708 00007530 000003e8", sllao, "05 01 0000 00000500",
		"03 04 40 40 ffffffff 00000e10 00000000 20010db8 00010000 00000000 00000000", // RFC 4861 §4.6.2
		"03 04 08 80 00000002 00000001 00000000 fd000000 00000000 00000000 00000000",
		"22 02 40 10 0000 0102 20010db8 00010000", // RFC 6775 §4.2
		"22 03 41 0f 0000 0001 20010db8 00010000 80000000 00000000",
		"23 03 0304 0102 000a"+targetHex, // RFC 6775 §4.3: Version Low comes first
		"24 01 0012 00000000", "2a 01 2805 00 000000"),
	capability("G", "0001", CapGHC),
	capability("E", "0002", CapEARO),
	capability("P", "0004", CapRoutingRegistrar),
	capability("B", "0008", CapBorderRouter),
	capability("L", "0010", CapRouter),
	capability("D", "0020", CapEDAR),
	capability("A", "0040", CapAPND),
	capability("X", "0080", CapMulticast),

	exact("NS with an ARO", asNS, &NS{Target: target, SourceLinkAddr: mac, EARO: &EARO{Lifetime: 15, ROVR: rovr(rovr64)}},
		ns, sllao, "21 02 00 00 0000 000f"+rovr64),
	earoFlags("C", "40", EARO{CryptoID: true}),
	earoFlags("anycast", "20", EARO{Kind: KindAnycast}),
	earoFlags("multicast", "10", EARO{Kind: KindMulticast}),
	earoFlags("prefix", "30", EARO{Kind: KindPrefix}),
	earoFlags("I", "08", EARO{OpaqueKind: 2}),
	earoFlags("R", "02", EARO{Route: true}),
	earoFlags("T", "01", EARO{HasTID: true}),
	exact("NS with a proof", asNS, &NS{
		Target:       target,
		EARO:         &EARO{Opaque: 30, CryptoID: true, Route: true, HasTID: true, TID: 240, Lifetime: 0x1234, ROVR: rovr(rovr128)},
		Capabilities: CapEARO,
		CIPO:         &CIPO{Type: CryptoEd25519, Modifier: 0x5a, EAROLength: 3, PublicKey: codectest.Hex(rovr256)},
		Nonce:        codectest.Hex("b1b2b3b4b5b6"),
		Signature:    codectest.Hex(rovr256, rovr256),
		Uptime:       &Uptime{Exponent: 63, Mantissa: 1, Sleepy: true, NSSI: 0xabc},
	},
		ns, "21 03 00 1e 43 f0 1234"+rovr128, "24 01 0002 00000000",
		"27 05 0020 01 5a 03"+rovr256+"00",    // RFC 8928 Figure 2
		"0e 01 b1b2b3b4b5b6",                  // Nonce
		"28 09 0040 00000000"+rovr256+rovr256, // RFC 8928 Figure 3
		"2a 01 fc01 80 abc000"),               // RFC 9685 Figure 7
	exact("NA R", asNA, &NA{Router: true, Target: target}, "88 00 0000 80000000"+targetHex),
	exact("NA O", asNA, &NA{Override: true, Target: target}, "88 00 0000 20000000"+targetHex),
	exact("NA with a challenge", asNA, &NA{
		Solicited: true, Target: target, TargetLinkAddr: mac,
		EARO:         &EARO{Status: StatusValidationRequested, HasTID: true, TID: 7, Lifetime: 1, ROVR: rovr(rovr256)},
		Capabilities: CapAPND,
		Nonce:        codectest.Hex("a1a2a3a4a5a6", rovr64),
		Uptime:       &Uptime{Mantissa: 1023, HasPeerNSSI: true, NSSI: 0x123, PeerNSSI: 0xdef},
	},
		"88 00 0000 40000000"+targetHex, "02 01 020000000009", "21 05 05 00 01 07 0001"+rovr256,
		"24 01 0040 00000000", "0e 02 a1a2a3a4a5a6"+rovr64, "2a 01 03ff 40 123def"),

	// RFC 6775 §4.4, RFC 8505 Figure 2, RFC 9685 Figure 6.
	exact("DAR", asDAR, &DAR{Legacy: true, Lifetime: 15, ROVR: rovr(rovr64), Address: target},
		"9d 00 0000 00 00 000f"+rovr64+targetHex),
	exact("DAC", asDAC, &DAC{Legacy: true, Status: StatusDuplicateAddress, Lifetime: 15, ROVR: rovr(rovr64), Address: target},
		"9e 00 0000 01 00 000f"+rovr64+targetHex),
	exact("EDAR", asDAR, &DAR{TID: 241, Lifetime: 258, ROVR: rovr(rovr64), Address: target},
		"9d 01 0000 00 f1 0102"+rovr64+targetHex),
	exact("EDAR for anycast", asDAR, &DAR{Kind: KindAnycast, ROVR: rovr(rovr192), Address: target},
		"9d 03 0000 80 00 0000"+rovr192+targetHex),
	exact("EDAR after validation", asDAR, &DAR{Validated: true, ROVR: rovr(rovr128), Address: target},
		"9d 02 0000 05 00 0000"+rovr128+targetHex),
	exact("EDAC", asDAC, &DAC{Status: StatusRegistrySaturated, TID: 3, Lifetime: 1, ROVR: rovr(rovr256), Address: target},
		"9e 04 0000 09 03 0001"+rovr256+targetHex),

	loose("Code Prefix and reserved bits", asDAC, &DAC{Status: StatusMoved, ROVR: rovr(rovr64), Address: target},
		"9e f1 0000 c3 00 0000"+rovr64+targetHex),
	loose("reserved bytes of a DAR", asDAR, &DAR{Legacy: true, ROVR: rovr(rovr64), Address: target},
		"9d 00 0000 ff ff 0000"+rovr64+targetHex, sllao),
	loose("reserved bits of an EARO", asNA, &NA{Target: target, EARO: &EARO{Status: StatusInvalidRegistration, ROVR: rovr(rovr64)}},
		"88 00 ffff 1fffffff"+targetHex, "21 02 cc 00 80 00 0000"+rovr64),
	loose("reserved flags of an EDAR", asDAR, &DAR{Kind: KindMulticast, ROVR: rovr(rovr64), Address: target},
		"9d 01 0000 7f 00 0000"+rovr64+targetHex),
	loose("reserved flags of a CUO", asRS, &RS{Uptime: &Uptime{Mantissa: 1, NSSI: 0xabc}}, rs, "2a 01 0001 3f abc 000"),
	loose("reserved bits and padding of a CIPO", asNS, &NS{Target: target, CIPO: &CIPO{EAROLength: 2, PublicKey: []byte{1, 2}}},
		ns, "27 02 f802 00 00 02 0102 ffffffffffffff"),
	loose("bits beyond a prefix", asRA, &RA{Prefixes: []PrefixInfo{{Prefix: prefix("2001:d00::/24")}}, Contexts: []Context{{Prefix: prefix("2001::/16")}}},
		ra, "03 04 18 3f 00000000 00000000 ffffffff"+targetHex, "22 03 10 e0 ffff 0000"+targetHex),
	loose("long 6CIO", asRS, &RS{Capabilities: CapGHC}, rs, "24 02 0001 ffffffff"+rovr64),
	loose("unknown option", asRS, &RS{SourceLinkAddr: mac}, rs, "fd 02 ffffffffffff"+rovr64, sllao),
	loose("link address of another medium", asRS, &RS{}, rs, "01 03 000000000000"+rovr128),
	loose("other messages' options in an RA", asRA, &RA{}, ra, "21 01 000000000000", "27 01 07ff00000000"),
	loose("other messages' options in an NS", asNS, &NS{Target: target}, ns, "03 01 000000000000", "02 01 020000000009"),
	loose("other messages' options in an NA", asNA, &NA{Target: target}, na, "23 01 000000000000", sllao),
}

func TestMessagesHaveTheBytesOfTheRFCs(t *testing.T) {
	for _, v := range vectors {
		t.Run(v.Name, func(t *testing.T) { v.Check(t, func(err error) bool { return errors.Is(err, ErrTruncated) }) })
	}
}

var malformed = []struct {
	name  string
	parse codectest.Parser
	hex   string
	want  error
}{
	{"another type", asNS, na, ErrType},
	{"a code", asRS, "85 01 0000 00000000", ErrType},
	{"a DAC for a DAR", asDAR, "9e 01 0000 00 00 0000" + rovr64 + targetHex, ErrType},
	{"Code Suffix 5", asDAR, "9d 05 0000 00 00 0000" + rovr256 + rovr64 + targetHex, ErrType},
	{"option of length 0", asRS, rs + "01 00 020000000009", ErrOption},
	{"unknown option of length 0", asNA, na + "fd 00 000000000000", ErrOption},
	{"option of length 0 in a DAC", asDAC, "9e 01 0000 00 00 0000" + rovr64 + targetHex + "01 00 000000000000", ErrOption},
	{"EARO without a ROVR", asNS, ns + "21 01 000000000000", ErrOption},
	{"ROVR of 320 bits", asNS, ns + "21 06 000000000000" + rovr256 + rovr64, ErrOption},
	{"two EAROs", asNS, ns + strings.Repeat("21 02 000000000000"+rovr64, 2), ErrOption},
	{"short PIO", asRA, ra + "03 03 40 00 00000000" + rovr128, ErrOption},
	{"prefix of 129 bits", asRA, ra + "03 04 81 00 00000000" + rovr192, ErrOption},
	{"context longer than its field", asRA, ra + "22 02 41 00 00000000" + rovr64, ErrOption},
	{"context of 129 bits", asRA, ra + "22 04 81 00 00000000" + rovr192, ErrOption},
	{"short ABRO", asRA, ra + "23 02 000000000000" + rovr64, ErrOption},
	{"key beyond its CIPO", asNS, ns + "27 01 0002 00 00 02 ff", ErrOption},
	{"empty key", asNS, ns + "27 01 0000 00 00 02 00", ErrOption},
	{"signature beyond its NDPSO", asNS, ns + "28 02 0009 00000000" + rovr64, ErrOption},
	{"as many options as allowed", asRS, rs + strings.Repeat(sllao, MaxOptions), nil},
	{"one option more", asRS, rs + strings.Repeat(sllao, MaxOptions+1), ErrTooManyOptions},
}

func TestMalformedMessagesAreRefused(t *testing.T) {
	for _, tc := range malformed {
		if _, err := tc.parse(codectest.Hex(tc.hex)); !errors.Is(err, tc.want) {
			t.Errorf("%s: got %v, want %v", tc.name, err, tc.want)
		}
	}
}

func TestReplyEchoesTheRequest(t *testing.T) {
	request := DAR{Kind: KindMulticast, Validated: true, TID: 9, Lifetime: 5, ROVR: rovr(rovr128), Address: target}
	want := DAC{Status: StatusMoved, TID: 9, Lifetime: 5, ROVR: rovr(rovr128), Address: target}
	if got := request.Reply(StatusMoved); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

// RFC 8505 §6.4: a registrar of RFC 6775 gets the 64 leftmost bits.
func TestLegacyDARCutsTheROVR(t *testing.T) {
	request := DAR{Legacy: true, Kind: KindAnycast, Validated: true, TID: 9, ROVR: rovr(rovr256), Address: target}
	if got, want := request.Append(nil), codectest.Hex("9d 00 0000 00 00 0000", rovr64, targetHex); string(got) != string(want) {
		t.Errorf("got %x, want %x", got, want)
	}
}

func TestROVRSizes(t *testing.T) {
	for size := range 48 {
		r, ok := ROVRFromSlice(make([]byte, size))
		if want := size == 8 || size == 16 || size == 24 || size == 32; ok != want || r.IsValid() != want || ok && r.Len() != size {
			t.Errorf("%d bytes: %v, %v", size, r, ok)
		}
	}
	if rovr(rovr64) == rovr(rovr64+"0000000000000000") {
		t.Error("ROVRs of different sizes are equal")
	}
}

func TestStatusCodes(t *testing.T) {
	for code, want := range map[Status]string{
		0: "Success", 1: "Duplicate Address", 2: "Neighbor Cache Full", 3: "Moved", 4: "Removed",
		5: "Validation Requested", 6: "Duplicate Source Address", 7: "Invalid Source Address",
		8: "Registered Address Topologically Incorrect", 9: "6LBR Registry Saturated", 10: "Validation Failed",
		11: "Registration Refresh Request", 12: "Invalid Registration", 13: "status 13",
	} {
		if code.String() != want {
			t.Errorf("status %d is %q, want %q", code, code, want)
		}
	}
}

func TestUptime(t *testing.T) {
	for u, want := range map[Uptime]time.Duration{ // RFC 9685 Table 1, and the extremes
		{Mantissa: 1}:                  time.Millisecond,
		{Mantissa: 5, Exponent: 10}:    5120 * time.Millisecond,
		{Mantissa: 2, Exponent: 21}:    4194304 * time.Millisecond,
		{Exponent: 63}:                 0,
		{Mantissa: 1023, Exponent: 34}: math.MaxInt64,
		{Mantissa: 1, Exponent: 63}:    math.MaxInt64,
	} {
		if got := u.Duration(); got != want {
			t.Errorf("%+v is %v, want %v", u, got, want)
		}
	}
	for d := time.Duration(0); d < math.MaxInt64/3; d = 3*d + 1 {
		u := NewUptime(d)
		if lost := d - u.Duration(); lost < 0 || lost >= u.Resolution() || u.Mantissa > 1023 || u.Resolution() > max(d/512, time.Millisecond) {
			t.Errorf("%v became %+v", d, u)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, v := range vectors {
		f.Add(codectest.Hex(v.Parts...))
	}
	for _, tc := range malformed {
		f.Add(codectest.Hex(tc.hex))
	}
	f.Fuzz(func(t *testing.T, msg []byte) {
		for _, parse := range parsers {
			codectest.CheckStable(t, parse, msg)
		}
	})
}
