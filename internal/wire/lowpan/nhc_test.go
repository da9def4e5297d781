package lowpan

import (
	"strings"
	"testing"
)

// RFC 6282 §4.3.3. The checksum is never elided, right or wrong (§4.3.2).
func TestUDPPorts(t *testing.T) {
	datagram := func(ports string) string { return onLink(17, ports, "0038 c5c5", data) }
	checkBothWays(t, newLink(), []vector{
		{"P=00", "7e33 f0 1633 f100 c5c5" + data, datagram("1633 f100")},
		{"P=01", "7e33 f1 1633 c1 c5c5" + data, datagram("1633 f0c1")},
		{"P=01, one port of 4 bits", "7e33 f1 f0b1 af c5c5" + data, datagram("f0b1 f0af")},
		{"P=10", "7e33 f2 b1 1633 c5c5" + data, datagram("f0b1 1633")},
		{"P=11", "7e33 f3 0f c5c5" + data, datagram("f0b0 f0bf")},
	})
}

// The length is always elided, so a datagram whose length is not the packet's stays whole.
func TestUDPOfAnotherLength(t *testing.T) {
	const header = "f0b1 f0b2 0030 c5c5"
	if got := compressed(t, hex(onLink(17, header, data)), newLink()); string(got) != string(hex("7a33 11", header, data)) {
		t.Errorf("got %x", got)
	}
}

// RFC 6282 §4.3.2. TestChecksumsSatisfyTshark confirms the sums.
var elidedChecksums = []vector{
	{"plain", "7e33 f7 12" + data, onLink(17, "f0b1 f0b2 0038 cff3", data)},
	{"zero is sent as ffff", "7e33 f7 12" + data + "cfef", onLink(17, "f0b1 f0b2 003a ffff", data, "cfef")},
	{
		"behind an RH3", "7e66 0001 0002 e3 0e 03 01 ff 70 0000 03 00000000000000 f7 12" + data,
		ip(43, 64, root, mesh+"2", "11 01 03 01 ff 70 0000 03 00000000000000", "f0b1 f0b2 0038 491f", data),
	},
	{
		"behind an SRH-6LoRH", "f1 8000 02 7e66 0001 0003 f7 12" + data,
		ip(43, 64, root, mesh+"2", "11 01 03 01 ff 70 0000 03 00000000000000", "f0b1 f0b2 0038 491f", data),
	},
	{
		"in a tunnel", "7e33 ee 7e66 0001 0003 f7 12" + data,
		onLink(41, ip(17, 64, root, mesh+"3", "f0b1 f0b2 0038 491f", data)),
	},
}

func TestElidedChecksum(t *testing.T) { checkReceived(t, newLink(), elidedChecksums) }

// RFC 6282 §4.2.
func TestExtensionHeaders(t *testing.T) {
	long := "1e fd" + strings.Repeat("ab", 253)
	checkReceived(t, newLink(), []vector{
		{"Hop-by-Hop", "7e33 e0 3b 06 630400010203" + data, onLink(0, "3b 00 630400010203", data)},
		{"Routing", "7e33 e2 3b 06 030000000000" + data, onLink(43, "3b 00 030000000000", data)},
		{"Fragment", "7e33 e4 3b 06 04d1 01020304" + data, onLink(44, "3b 00 04d1 01020304", data)},
		{"Fragment without a length", "7e33 e4 3b 00 04d1 01020304" + data, onLink(44, "3b 00 04d1 01020304", data)},
		{"Destination", "7e33 e6 3b 06 1e0400010203" + data, onLink(60, "3b 00 1e0400010203", data)},
		{"Mobility", "7e33 e8 3b 06 000012340000" + data, onLink(135, "3b 00 000012340000", data)},
		{"a chain to UDP", "7e33 e1 00 e3 06 030000000000 e7 00" + udpNHC, onLink(0, "2b00 010400000000 3c00 030000000000 1100 010400000000", udp)},
		{"255 bytes", "7e33 e6 3b ff" + long + data, onLink(60, "3b 20", long, "0105 0000000000", data)},
	})
}

func TestExtensionPaddingIsRestored(t *testing.T) {
	checkReceived(t, newLink(), []vector{
		{"Pad1", "7e33 e0 3b 05 1e03aabbcc" + data, onLink(0, "3b 00 1e03aabbcc 00", data)},
		{"PadN", "7e33 e6 3b 04 05020000" + data, onLink(60, "3b 00 05020000 0100", data)},
		{"in the middle", "7e33 e0 3b 07 00 0100 05020000" + data, onLink(0, "3b 01 00 0100 05020000 0105 0000000000", data)},
	})
}

// An inner header elides against the header around it (RFC 6282 §3.1.1), and not
// against the end of that one's route.
func TestInnerIPv6(t *testing.T) {
	const rh3 = "03 01 ff 70 0000 03 00000000000000"
	inner := ip(17, 64, root, mesh+"2", udp)
	checkReceived(t, newLink(), []vector{
		{"EID 7", "7e66 0001 0002 ee 7e77" + udpNHC, ip(41, 64, root, mesh+"2", inner)},
		{"twice", "7e66 0001 0002 ee 7e77 ee 7e77" + udpNHC, ip(41, 64, root, mesh+"2", ip(41, 64, root, mesh+"2", inner))},
		{"behind an RH3", "7e66 0001 0002 e3 0e" + rh3 + "ee 7e77" + udpNHC, ip(43, 64, root, mesh+"2", "29 01", rh3, inner)},
	})
}

func TestNHCRefusals(t *testing.T) {
	checkRefused(t, ErrMalformed, map[string]string{"EID 5": "7e33 ea", "EID 6": "7e33 e1 00 ec", "a Routing header of 7 bytes": "7e33 e2 3b 05"})
	checkRefused(t, ErrDispatch, map[string]string{"unknown NHC": "7e33 d0", "next to UDP's": "7e33 f8", "EID 7 without IPHC": "7e33 ee 41"})
	checkRefused(t, ErrLimit, map[string]string{
		"too many": "7e33" + strings.Repeat("e7 00", MaxNHCs) + udpNHC,
		"too long": "7e33" + strings.Repeat("e7 ff"+strings.Repeat("00", 255), MaxNHCs-1) + "e6 3b 00",
	})
	if _, err := expanded(t, hex("7e33", strings.Repeat("e7 00", MaxNHCs-1), udpNHC), newLink()); err != nil {
		t.Errorf("%d NHCs: %v", MaxNHCs, err)
	}
}
