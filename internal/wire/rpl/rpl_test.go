package rpl

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire/nd"
)

var (
	asDIS, asDIO    = codectest.ParserOf(ParseDIS), codectest.ParserOf(ParseDIO)
	asDAO, asDAOAck = codectest.ParserOf(ParseDAO), codectest.ParserOf(ParseDAOAck)
	asDCO, asDCOAck = codectest.ParserOf(ParseDCO), codectest.ParserOf(ParseDCOAck)
	parsers         = map[byte]codectest.Parser{0: asDIS, 1: asDIO, 2: asDAO, 3: asDAOAck, 7: asDCO, 8: asDCOAck}

	prefix = netip.MustParsePrefix
	root   = netip.MustParseAddr("2001:db8::1")
	leaf   = prefix("2001:db8::7/128")
)

const (
	rootHex = "20010db8 00000000 00000000 00000001"
	leafHex = "20010db8 00000000 00000000 00000007"
	rovr64  = "1112131415161718"
	rovr256 = rovr64 + "2122232425262728 3132333435363738 4142434445464748"

	// Base objects, from RFC 6550 Figures 13, 14 and 16.
	dis = "9b 00 0000 00 00"
	dio = "9b 01 0000 00 00 0000 00 00 00 00" + rootHex
	dao = "9b 02 0000 00 00 00 00"

	leafTarget = "05 12 00 80" + leafHex
	transit    = "06 04 00 00 01 1e"
)

var leafGroup = Group{Targets: []Target{{Prefix: leaf}}, Transits: []Transit{{PathSequence: 1, PathLifetime: 30}}}

func rovr(hex string) nd.ROVR {
	r, _ := nd.ROVRFromSlice(codectest.Hex(hex))
	return r
}

func exact(name string, parse codectest.Parser, want codectest.Message, parts ...string) codectest.Vector {
	return codectest.Vector{Name: name, Parse: parse, Want: want, Parts: parts}
}

func loose(v codectest.Vector) codectest.Vector {
	v.Loose = true
	return v
}

// configFlags is a DIO whose Configuration option has only these flags.
func configFlags(name, flags string, c Config) codectest.Vector {
	return exact("Config "+name, asDIO, &DIO{DODAGID: root, Config: &c}, dio, "04 0e"+flags+strings.Repeat("00", 13))
}

// oneTarget is a DAO with only this Target (RFC 9685 Figure 4).
func oneTarget(name string, t Target, options ...string) codectest.Vector {
	return exact("Target "+name, asDAO, &DAO{Groups: []Group{{Targets: []Target{t}}}}, append([]string{dao}, options...)...)
}

var vectors = []codectest.Vector{
	exact("DIS", asDIS, &DIS{}, dis),
	// RFC 6550 Figure 28.
	exact("DIS V", asDIS, &DIS{&SolicitedInfo{HasVersion: true, Version: 240}}, dis, "07 13 00 80"+strings.Repeat("00", 16)+"f0"),
	exact("DIS I", asDIS, &DIS{&SolicitedInfo{HasInstance: true, Instance: 30}}, dis, "07 13 1e 40"+strings.Repeat("00", 17)),
	exact("DIS D", asDIS, &DIS{&SolicitedInfo{DODAGID: root}}, dis, "07 13 00 20"+rootHex+"00"),
	loose(exact("DIS without predicates", asDIS, &DIS{&SolicitedInfo{}}, "9b 00 ffff ff ff", "07 13 1e 1f"+rootHex+"f0")),

	exact("DIO", asDIO, &DIO{
		Instance: 30, Version: 240, Rank: 0x0180, Grounded: true, MOP: MOPNonStoringMulticast, Preference: 3, DTSN: 241, DODAGID: root,
		Metrics: []MetricContainer{{7, 0, 0, 2, 457 >> 8, 457 & 0xff}},
		Routes: []RouteInfo{
			{Prefix: prefix("2001:db8:8000::/33"), Preference: 1, Lifetime: 60},
			{Prefix: prefix("::/0"), Preference: -1, Lifetime: 0xffffffff},
		},
		Config: &Config{
			IntervalDoublings: 20, IntervalMin: 3, Redundancy: 10, MaxRankIncrease: 0x0700, MinHopRankIncrease: 0x0100,
			OCP: OCPMRHOF, Reserved: 0x99, DefaultLifetime: 30, LifetimeUnit: 60,
		},
		Prefixes: []PrefixInfo{
			{Prefix: prefix("2001:db8::1/64"), Autonomous: true, RouterAddress: true, ValidLifetime: 2, PreferredLifetime: 1},
			{Prefix: prefix("fd00::/8"), OnLink: true},
		},
	},
		"9b 01 0000 1e f0 0180 ab f1 00 00"+rootHex,
		"02 06 07 0000 02 01c9",           // Figure 22, and RFC 6551 §4.3.2
		"03 0b 21 08 0000003c 20010db880", // Figure 23
		"03 06 00 18 ffffffff",
		"04 0e 00 14 03 0a 0700 0100 0001 99 1e 003c",    // Figure 24
		"08 1e 40 60 00000002 00000001 00000000"+rootHex, // Figure 29
		"08 1e 08 80 00000000 00000000 00000000 fd000000 00000000 00000000 00000000"),
	configFlags("bit 0", "80", Config{UnknownFlag: true}),
	configFlags("P", "40", Config{RootProxies: true}),    // RFC 9010 Figure 5
	configFlags("T", "20", Config{Compression: true}),    // RFC 9035 Figure 1
	configFlags("RPI 0x23", "10", Config{RPI23: true}),   // RFC 9008 Table 1
	configFlags("A", "08", Config{Authentication: true}), // RFC 6550 Figure 24
	configFlags("PCS", "07", Config{PathControlSize: 7}),
	loose(exact("DIO with padding, an unknown option and a reserved preference", asDIO,
		&DIO{DODAGID: root, Prefixes: []PrefixInfo{{Prefix: prefix("2001:db8::/64")}}},
		"9b 01 0000 00 00 0000 40 00 ff ff"+rootHex, "00", "01 02 ffff", "7f 01 ff", "03 06 00 10 ffffffff",
		"08 1e 40 1f 00000000 00000000 ffffffff"+rootHex)),

	exact("DAO D", asDAO, &DAO{Instance: 128, DODAGID: root, Groups: []Group{leafGroup}}, "9b 02 0000 80 40 00 00"+rootHex, leafTarget, transit),
	exact("DAO with two groups", asDAO, &DAO{Instance: 30, WantAck: true, Sequence: 241, Groups: []Group{
		{
			Targets: []Target{{Prefix: leaf}, {Prefix: prefix("2001:db8:f0::/44")}},
			Transits: []Transit{
				{External: true, PathControl: 0xc0, PathSequence: 240, PathLifetime: InfiniteLifetime, Parent: root},
				{Invalidate: true, PathLifetime: NoPath},
			},
		},
		leafGroup,
	}},
		"9b 02 0000 1e 80 00 f1", leafTarget, "05 08 00 2c 20010db800f0",
		"06 14 80 c0 f0 ff"+rootHex, // RFC 6550 Figure 26
		"06 04 40 00 00 00",         // RFC 9009 Figure 2
		leafTarget, transit),
	oneTarget("X", Target{Prefix: leaf, Proxy: true, ROVR: rovr(rovr64)}, "05 1a 41 80"+leafHex+rovr64),
	oneTarget("F", Target{Prefix: prefix("2001:db8::/48"), Advertiser: root, ROVR: rovr(rovr256)}, "05 32 84 30"+rootHex+rovr256),
	oneTarget("short, with a ROVR", Target{Prefix: prefix("2001:db8::/29"), ROVR: rovr(rovr64)}, "05 0e 01 1d 20010db8"+rovr64),
	oneTarget("multicast", Target{Prefix: prefix("ff00::/8"), Kind: nd.KindMulticast}, "05 03 10 08 ff"),
	oneTarget("anycast", Target{Prefix: leaf, Kind: nd.KindAnycast}, "05 12 20 80"+leafHex),
	oneTarget("with an unknown ROVR size", Target{Prefix: leaf, Proxy: true, Raw: string(codectest.Hex("45 80", leafHex, "abcdef"))},
		"05 15 45 80"+leafHex+"abcdef"),
	oneTarget("with a descriptor", Target{Prefix: leaf, HasDescriptor: true, Descriptor: 0x01020304}, leafTarget, "09 04 01020304"),
	loose(oneTarget("P-Field 3", Target{Prefix: leaf}, "05 12 30 80"+leafHex)),
	loose(oneTarget("padded before its ROVR", Target{Prefix: prefix("2001:db8::/32"), ROVR: rovr(rovr64)}, "05 1a 01 20"+leafHex+rovr64)),
	loose(exact("DAO with stray and repeated options", asDAO, &DAO{Groups: []Group{leafGroup}},
		dao, "09 04 01020304", transit, leafTarget, transit, transit, "09 04 01020304")),

	// RFC 6550 Figure 17, RFC 9009 Figures 3 and 4.
	exact("DAO-ACK", asDAOAck, &DAOAck{Instance: 30, Sequence: 241, Status: StatusRejected}, "9b 03 0000 1e 00 f1 80"),
	exact("DAO-ACK D", asDAOAck, &DAOAck{DODAGID: root}, "9b 03 0000 00 80 00 00"+rootHex),
	exact("DCO", asDCO, &DCO{Instance: 30, WantAck: true, Status: StatusMoved, Sequence: 9, Groups: []Group{leafGroup}},
		"9b 07 0000 1e 80 c3 09", leafTarget, transit),
	exact("DCO D", asDCO, &DCO{DODAGID: root}, "9b 07 0000 00 40 00 00"+rootHex),
	exact("DCO-ACK", asDCOAck, &DCOAck{Instance: 30, Sequence: 9, Status: StatusNoRoutingEntry, DODAGID: root}, "9b 08 0000 1e 80 09 81"+rootHex),
}

func TestMessagesHaveTheBytesOfTheRFCs(t *testing.T) {
	for _, v := range vectors {
		t.Run(v.Name, func(t *testing.T) { v.Check(t, func(err error) bool { return errors.Is(err, ErrTruncated) }) })
	}
}

func distinctTransits(n int) (hex string) {
	for i := range n {
		hex += fmt.Sprintf("06 04 00 %02x 01 1e", i)
	}
	return hex
}

var malformed = []struct {
	name  string
	parse codectest.Parser
	hex   string
	want  error
}{
	{"another type", asDIS, "9a 00 0000 00 00", ErrType},
	{"a secure DAO", asDAO, "9b 82 0000 00 00 00 00", ErrType},
	{"a DAO for a DCO", asDCO, dao, ErrType},
	{"short Solicited Information", asDIS, dis + "07 12 00 00" + rootHex, ErrOption},
	{"short Configuration", asDIO, dio + "04 0d" + strings.Repeat("00", 13), ErrOption},
	{"short PIO", asDIO, dio + "08 1d" + strings.Repeat("00", 29), ErrOption},
	{"PIO of 129 bits", asDIO, dio + "08 1e 81" + strings.Repeat("00", 29), ErrOption},
	{"short RIO", asDIO, dio + "03 05 0000000000", ErrOption},
	{"route longer than its field", asDIO, dio + "03 07 09 00 00000000 ff", ErrOption},
	{"empty Target", asDAO, dao + "05 00", ErrOption},
	{"Target of 129 bits", asDAO, dao + "05 13 00 81" + leafHex + "00", ErrOption},
	{"Target longer than its field", asDAO, dao + "05 0a 00 41" + rovr64, ErrOption},
	{"ROVR in place of the prefix", asDAO, dao + "05 12 01 80" + leafHex, ErrOption},
	{"ROVR beyond its Target", asDAO, dao + "05 12 04 80" + leafHex, ErrOption},
	{"F without a whole address", asDAO, dao + "05 0a 80 40" + rovr64, ErrOption},
	{"short descriptor", asDAO, dao + leafTarget + "09 03 000000", ErrOption},
	{"short Transit", asDAO, dao + leafTarget + "06 03 000000", ErrOption},
	{"half a parent", asDAO, dao + leafTarget + "06 0c 00000000" + rovr64, ErrOption},
	{"as many Transits as allowed", asDAO, dao + leafTarget + distinctTransits(MaxTransits), nil},
	{"one Transit more", asDAO, dao + leafTarget + distinctTransits(MaxTransits+1), ErrTooManyOptions},
	{"as many options as allowed", asDAO, dao + strings.Repeat("05 02 00 00"+"00", MaxOptions), nil},
	{"one option more", asDAO, dao + strings.Repeat("05 02 00 00", MaxOptions+1), ErrTooManyOptions},
}

func TestMalformedMessagesAreRefused(t *testing.T) {
	for _, tc := range malformed {
		if _, err := tc.parse(codectest.Hex(tc.hex)); !errors.Is(err, tc.want) {
			t.Errorf("%s: got %v, want %v", tc.name, err, tc.want)
		}
	}
}

// RFC 9010 §6.3.
func TestStatus(t *testing.T) {
	for status, want := range map[Status]string{
		0x00: "accepted", 0x05: "accepted: RPL status 5", 0x40: "accepted: Success", 0x41: "accepted: Duplicate Address",
		0x80: "rejected", 0x81: "rejected: No routing entry", 0x82: "rejected: RPL status 2", 195: "rejected: Moved",
	} {
		if status.String() != want {
			t.Errorf("%#x is %q, want %q", uint8(status), status, want)
		}
	}
	for from, want := range map[nd.Status]Status{0: 0x40, 1: 0xc1, 9: 0xc9, 63: 0xff} {
		got := StatusFromND(from)
		if back, ok := got.ND(); got != want || !ok || back != from {
			t.Errorf("ND status %d became %#x, want %#x", from, uint8(got), uint8(want))
		}
	}
}

func TestOnlyLifetime255IsInfinite(t *testing.T) {
	for _, unit := range []uint16{1, 60, 65535} {
		c := Config{LifetimeUnit: unit}
		seconds := time.Duration(unit) * time.Second
		for units, want := range map[uint8]time.Duration{0: 0, 1: seconds, 254: 254 * seconds, 255: Forever} {
			if got := c.Lifetime(units); got != want {
				t.Errorf("%d units of %d s: got %v, want %v", units, unit, got, want)
			}
		}
	}
}

func TestRank(t *testing.T) {
	// The example of RFC 6550 §3.5.1.
	if got := Rank(27).DAGRank(16); got != 1 {
		t.Errorf("DAGRank of 27 by 16 is %d", got)
	}
	if got := Rank(27).DAGRank(0); got != 27 {
		t.Errorf("DAGRank of 27 by 0 is %d", got)
	}
	for increase, want := range map[uint32]Rank{0: 256, 768: 1024, 65278: 65534, 65280: InfiniteRank, 1<<32 - 1: InfiniteRank} {
		if got := Rank(256).Add(increase); got != want {
			t.Errorf("256 + %d is %d, want %d", increase, got, want)
		}
	}
}

func TestETXSkipsWhatIsNotAnAggregatedETX(t *testing.T) {
	for hex, want := range map[string]uint16{
		"07 0000 02 01c9":                    457,
		"03 0000 02 0005 07 0000 02 0080":    128, // a hop count first
		"07 0200 02 0500 07 0001 02 0100":    256, // a constraint first
		"07 0080 04 0080 0080":               0,   // recorded
		"07 0000 02 01":                      0,
		"07 0000 01 01":                      0,
		"03 0000 ff 0005 07 0000 02 0080 0f": 0,
	} {
		if got, ok := MetricContainer(codectest.Hex(hex)).ETX(); got != want || ok != (want != 0) {
			t.Errorf("%s: got %d, %v", hex, got, ok)
		}
	}
}

func TestSolicitedInfoMatchesAllPredicates(t *testing.T) {
	for s, want := range map[*SolicitedInfo]bool{
		nil:                       true,
		{Version: 1, Instance: 1}: true,
		{HasVersion: true, Version: 240, HasInstance: true, Instance: 30, DODAGID: root}: true,
		{HasVersion: true, Version: 241, DODAGID: root}:                                  false,
		{HasInstance: true, Instance: 31}:                                                false,
		{HasInstance: true, Instance: 30, DODAGID: leaf.Addr()}:                          false,
	} {
		if got := s.Matches(30, 240, root); got != want {
			t.Errorf("%+v: got %v", s, got)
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
		MetricContainer(msg).ETX()
	})
}
