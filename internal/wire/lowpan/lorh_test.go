package lowpan

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	"rplfwd/internal/wire"
)

// A datagram from outside to node 0d0d, and one from node 0a0a to the root, in both forms.
var (
	inward, inwardIPHC = ip(17, 63, outside, mesh+"d0d", udp), "7c06 3f" + addrHex(outside) + "0d0d" + udpNHC
	upward, upwardIPHC = ip(17, 64, mesh+"a0a", root, udp), "7e66 0a0a 0001" + udpNHC
)

// Hop-by-Hop headers after their Next Header, and their RPI-6LoRHs.
const (
	rpiDown, rpiDown6LoRH = "00 2304 80 00 0100", "9305 01"
	rpiUp, rpiUp6LoRH     = "00 2304 00 00 0300", "8305 03"
)

// The figures of RFC 8138 Appendix A.1 and A.2, and RFC 9010 Figure 13. They give
// the headers and their sizes; the addresses are ours.
func TestAppendixFigures(t *testing.T) {
	checkBothWays(t, newLink(), []vector{
		{
			"Figure 15 without fragments", "f1" + rpiUp6LoRH + "a3 06 40 0b0b" + upwardIPHC,
			ip(0, 64, mesh+"b0b", root, "29", rpiUp, upward),
		},
		{
			"Figures 16 and 17", "f1" + rpiUp6LoRH + "7a66 3a 0a0a 0001" + data,
			ip(0, 64, mesh+"a0a", root, "3a", rpiUp, data),
		},
		{
			"Figure 18", "f1" + rpiUp6LoRH + upwardIPHC,
			ip(0, 64, mesh+"a0a", root, "11", rpiUp, udp),
		},
		{
			"Figure 19", "f1" + rpiDown6LoRH + "a1 06 40" + inwardIPHC,
			ip(0, 64, root, mesh+"d0d", "29", rpiDown, inward),
		},
		{
			"Figure 20", "f1 8201 0a0a 0b0b 0c0c" + rpiDown6LoRH + "a1 06 40" + inwardIPHC,
			ip(0, 64, root, mesh+"a0a", "2b", rpiDown, "29 01 03 02 ee 40 0000 0b0b 0c0c 00000000", inward),
		},
		{
			"Figure 21", "f1 8301 0a0a 0b0b 0c0c 0d0d 7e66 0001 0d0d" + udpNHC,
			ip(43, 64, root, mesh+"a0a", "11 01 03 03 ee 20 0000 0b0b 0c0c 0d0d 0000", udp),
		},
		{
			"RFC 9010 Figure 13", "f1 8001 0c0c" + rpiDown6LoRH + "a1 06 40" + inwardIPHC,
			ip(0, 64, root, mesh+"c0c", "29", rpiDown, inward),
		},
	})
}

// RFC 8138 §6.3.
func TestRPIForms(t *testing.T) {
	var vectors []vector
	for _, v := range []vector{
		{"Figure 10", "83 05 02", "00 00 0200"},
		{"Figure 11", "82 05 0203", "00 00 0203"},
		{"Figure 12", "81 05 1e 02", "00 1e 0200"},
		{"Figure 13", "80 05 1e 0203", "00 1e 0203"},
		{"O", "93 05 00", "80 00 0000"},
		{"R", "8a 05 0001", "40 00 0001"},
		{"F", "85 05 81 ff", "20 81 ff00"},
	} {
		vectors = append(vectors, vector{v.name, "f1" + v.compressed + upwardIPHC, ip(0, 64, mesh+"a0a", root, "11 00 2304", v.plain, udp)})
	}
	checkBothWays(t, newLink(), vectors)
}

// RFC 9008 §4.3.
func TestRPITypeIsTheDODAGs(t *testing.T) {
	link := newLink()
	link.RPIType = wire.RPIDiscard
	checkBothWays(t, link, []vector{{"0x63", "f1 8305 03" + upwardIPHC, ip(0, 64, mesh+"a0a", root, "11 00 6304 00 00 0300", udp)}})
}

// RFC 8138 §7.
func TestEncapsulators(t *testing.T) {
	full := addrHex("fd01:203:405:607:809:a0b:c0d:e0f")
	for n := range wire.AddrLen + 1 {
		suffix := full[32-2*n:]
		src := wire.ReadAddr(hex(addrHex(root)[:32-2*n], suffix)).String()
		v := []vector{{src, fmt.Sprintf("f1 %s %02x 06 21 %s", rpiUp6LoRH, 0xa1+n, suffix) + upwardIPHC, ip(0, 0x21, src, root, "29", rpiUp, upward)}}
		if n&(n-1) == 0 { // we send the sizes of Figure 7
			checkBothWays(t, newLink(), v)
		} else {
			checkReceived(t, newLink(), v)
		}
	}
}

// RFC 8138 §7.
func TestTunnelDestinations(t *testing.T) {
	checkBothWays(t, newLink(), []vector{{
		"up, but not to the root", "f1 8001 0d0d" + rpiUp6LoRH + "a3 06 40 0b0b" + inwardIPHC,
		ip(0, 64, mesh+"b0b", mesh+"d0d", "29", rpiUp, inward),
	}})
	checkReceived(t, newLink(), []vector{
		{"no RPI, from the root", "f1 a1 06 40" + inwardIPHC, ip(41, 64, root, mesh+"d0d", inward)},
		{"no RPI, from a router", "f1 a3 06 40 0b0b" + inwardIPHC, ip(41, 64, mesh+"b0b", root, inward)},
	})
	link := newLink()
	link.NonStoring = true
	checkBothWays(t, link, []vector{
		{"Non-Storing, down", "f1 8001 0d0d" + rpiDown6LoRH + "a1 06 40" + inwardIPHC, ip(0, 64, root, mesh+"d0d", "29", rpiDown, inward)},
		{"Non-Storing, up", "f1" + rpiUp6LoRH + "a3 06 40 0b0b" + upwardIPHC, ip(0, 64, mesh+"b0b", root, "29", rpiUp, upward)},
	})
}

// RFC 8138 §5.4: the reference is the source of the header that the route belongs to.
func TestCompressionReference(t *testing.T) {
	const rh3 = "01 03 01 ff 70 0000 03 00000000000000"
	checkBothWays(t, newLink(), []vector{
		{"the IPHC's source", "f1 8100 02 03 7e00" + addrHex("fd00::1") + addrHex("fd00::3") + udpNHC, ip(43, 64, "fd00::1", "fd00::2", "11", rh3, udp)},
		{"the encapsulator", "f1 8100 02 03 b1 06 40" + addrHex("fd00::1") + inwardIPHC, ip(43, 64, "fd00::1", "fd00::2", "29", rh3, inward)},
		{"the root", "f1 8100 02 03 a1 06 40" + inwardIPHC, ip(43, 64, root, mesh+"2", "29", rh3, inward)},
	})
}

// RFC 8138 §5.2.2.
func TestRouteMayLeaveOutTheDestination(t *testing.T) {
	checkReceived(t, newLink(), []vector{{
		"three of four hops", "f1 8201 0a0a 0b0b 0c0c 7e66 0001 0d0d" + udpNHC,
		ip(43, 64, root, mesh+"a0a", "11 01 03 03 ee 20 0000 0b0b 0c0c 0d0d 0000", udp),
	}})
}

// RFC 8138 §5.2.3.
func TestInnerAddressesElideAgainstTheTunnel(t *testing.T) {
	checkReceived(t, newLink(), []vector{
		{
			"down", "f1 8101 0a0a 0b0b" + rpiDown6LoRH + "a1 06 40 7e77" + udpNHC,
			ip(0, 64, root, mesh+"a0a", "2b", rpiDown, "29 01 03 01 ee 60 0000 0b0b 000000000000", ip(17, 64, root, mesh+"b0b", udp)),
		},
		{"up", "f1" + rpiUp6LoRH + "a3 06 40 0a0a 7e77" + udpNHC, ip(0, 64, mesh+"a0a", root, "29", rpiUp, upward)},
	})
}

// RFC 8138 §3.2.2.
func TestChainsKeepTheirOrder(t *testing.T) {
	const outer, rh3 = "f1 8001 0c0c" + rpiDown6LoRH + "a1 06 40", "11 01 03 01 ff 70 0000 03 00000000000000"
	down := func(inner string) string { return ip(0, 64, root, mesh+"c0c", "29", rpiDown, inner) }
	checkBothWays(t, newLink(), []vector{
		{"an inner RPI", outer + rpiUp6LoRH + upwardIPHC, down(ip(0, 64, mesh+"a0a", root, "11", rpiUp, udp))},
	})
	checkReceived(t, newLink(), []vector{
		{"an inner route", outer + "8100 02 03" + rpiUp6LoRH + "7e66 0001 0003" + udpNHC, down(ip(0, 64, root, mesh+"2", "2b", rpiUp, rh3, udp))},
		{"an inner tunnel", outer + rpiUp6LoRH + "a3 06 09 0b0b" + upwardIPHC, down(ip(0, 9, mesh+"b0b", root, "29", rpiUp, upward))},
	})
}

// RFC 8200 §4.1.
func TestOneHopByHopHeaderComesFirst(t *testing.T) {
	const alert, rh3 = "05020000 0100", "01 03 01 ff 70 0000 03 00000000000000"
	const joined = "01 2304 80 00 0100 0100" + alert
	checkReceived(t, newLink(), []vector{
		{"RPI", "f1" + rpiDown6LoRH + "7e66 0001 0003 e1 04 05020000" + udpNHC, ip(0, 64, root, mesh+"3", "11", joined, udp)},
		{"route", "f1 8000 02 7a66 00 0001 0003 3b00" + alert + data, ip(0, 64, root, mesh+"2", "2b00", alert, "3b", rh3, data)},
		{"both", "f1 8000 02" + rpiDown6LoRH + "7e66 0001 0003 e1 04 05020000" + udpNHC, ip(0, 64, root, mesh+"2", "2b", joined, "11", rh3, udp)},
		{
			"in a tunnel", "f1 a1 06 40" + rpiDown6LoRH + "7a66 00 0001 0003 3b00" + alert + data,
			ip(41, 64, root, mesh+"3", ip(0, 64, root, mesh+"3", "3b", joined, data)),
		},
	})
}

// RFC 8138 §4.1. Type 5 is the RPI only among the critical ones.
func TestUnknownElectiveIsSkipped(t *testing.T) {
	tunnel := ip(0, 64, root, mesh+"c0c", "29", rpiDown, inward)
	checkReceived(t, newLink(), []vector{
		{"alone", "f1 a0 07" + upwardIPHC, upward},
		{"longest", "f1 bf ff" + strings.Repeat("80", 31) + upwardIPHC, upward},
		{"everywhere", "f1 a105 00 8001 0c0c a000" + rpiDown6LoRH + "a209 a106 a1 06 40 a007" + inwardIPHC, tunnel},
	})
}

// RFC 8138 §4.2. Type 6 is the tunnel only among the elective ones.
func TestUnknownCriticalIsRefused(t *testing.T) {
	packets := map[string]string{"in an inner chain": "f1 a1 06 40 8007" + inwardIPHC}
	for lorhType := 6; lorhType < 256; lorhType++ {
		packets[fmt.Sprint(lorhType)] = fmt.Sprintf("f1 81 %02x 40", lorhType) + inwardIPHC
	}
	checkRefused(t, ErrDispatch, packets)
}

func TestMisplacedHeadersAreRefused(t *testing.T) {
	checkRefused(t, ErrMalformed, map[string]string{
		"a route after the RPI":       "f1" + rpiDown6LoRH + "8000 02" + inwardIPHC,
		"a route in two places":       "f1 8000 02 a007 8000 03" + inwardIPHC,
		"two RPIs":                    "f1" + rpiDown6LoRH + rpiDown6LoRH + inwardIPHC,
		"a tunnel without hop limit":  "f1 a0 06" + inwardIPHC,
		"an encapsulator of 17 bytes": "f1 b2 06 40 00" + addrHex(root) + inwardIPHC,
	})
}

func TestBounds(t *testing.T) {
	hops64 := strings.Repeat("9f00"+strings.Repeat("02", 32), 2)
	far := strings.Repeat("9f04"+strings.Repeat(addrHex(outside)+addrHex("fd00::1"), 16), 2)
	for _, packet := range []string{"f1" + strings.Repeat("a1 06 40", MaxTunnels), "f1" + hops64 + "8000 03 a1 06 40", "f1" + hops64} {
		if _, err := expanded(t, hex(packet, inwardIPHC), newLink()); err != nil {
			t.Errorf("%s: %v", packet, err)
		}
	}
	checkRefused(t, ErrLimit, map[string]string{
		"tunnels":                  "f1" + strings.Repeat("a1 06 40", MaxTunnels+1) + inwardIPHC,
		"hops in a tunnel":         "f1" + hops64 + "8100 03 04 a1 06 40" + inwardIPHC,
		"hops and the destination": "f1" + hops64 + "8000 03" + inwardIPHC,
		"bytes of routes":          "f1" + far + "a1 06 40" + far + inwardIPHC,
		"bytes of options":         "f1 8305 00 7a33 00 3b ff" + strings.Repeat("00", 2046),
	})
}

func TestUnwrap(t *testing.T) {
	buf := newBuffer(hex("f1 8001 0c0c", rpiDown6LoRH, "a1 06 40", rpiUp6LoRH, "7e77", udpNHC))
	var outer Chain
	if err := outer.ParseFirst(buf.Bytes()); err != nil || outer != (Chain{Span{1, 4}, Span{5, 3}, Span{8, 3}, 11}) {
		t.Fatalf("the chain is %+v, %v", outer, err)
	}
	var h IPHC
	if at, err := ParseInner(&h, buf.Bytes(), &outer, newLink(), newScratch()); err != nil || at != (Span{14, 2}) || h.Dst != addr(mesh+"c0c") {
		t.Errorf("the IPHC is %+v at %+v, %v", h, at, err)
	}
	err := Unwrap(buf, &outer, addr(root), addr(mesh+"c0c"), newLink(), newScratch())
	if want := hex(ip(0, 64, root, mesh+"c0c", "11", rpiUp, udp)); err != nil || !bytes.Equal(buf.Bytes(), want) {
		t.Errorf("got %x, %v\nwant %x", buf.Bytes(), err, want)
	}
}
