package lowpan

import (
	"fmt"
	"net/netip"
	"testing"

	"rplfwd/internal/wire"
)

// The vectors are spelled out from RFC 6282 §3.1.1.

const srcOnLink, dstOnLink = "fe80::" + srcIID, "fe80::" + dstIID

func onLink(nextHeader int, payload ...string) string {
	return ip(nextHeader, 64, srcOnLink, dstOnLink, payload...)
}

func between(src, dst string) string { return ip(59, 64, src, dst, data) }

// Class b9 is DSCP 2e and ECN 01, which travel as 6e (§3.2.1).
func TestTrafficClassAndFlowLabel(t *testing.T) {
	packet := onLink(59, data)
	checkBothWays(t, newLink(), []vector{
		{"TF=00", "6233 6e0abcde 3b" + data, withClass(0xb9, 0xabcde, packet)},
		{"TF=01", "6a33 8abcde 3b" + data, withClass(0x02, 0xabcde, packet)},
		{"TF=10", "7233 6e 3b" + data, withClass(0xb9, 0, packet)},
		{"TF=10 for ECN alone", "7233 c0 3b" + data, withClass(0x03, 0, packet)},
		{"TF=11", "7a33 3b" + data, packet},
	})
	checkReceived(t, newLink(), []vector{
		{"TF=00, padding set", "6233 6efabcde 3b" + data, withClass(0xb9, 0xabcde, packet)},
		{"TF=01, padding set", "6a33 babcde 3b" + data, withClass(0x02, 0xabcde, packet)},
	})
}

func TestHopLimits(t *testing.T) {
	checkBothWays(t, newLink(), []vector{
		{"0", "7833 3b 00" + data, ip(59, 0, srcOnLink, dstOnLink, data)},
		{"1", "7933 3b" + data, ip(59, 1, srcOnLink, dstOnLink, data)},
		{"63", "7833 3b 3f" + data, ip(59, 63, srcOnLink, dstOnLink, data)},
		{"255", "7b33 3b" + data, ip(59, 255, srcOnLink, dstOnLink, data)},
	})
}

func TestUnicastAddresses(t *testing.T) {
	checkBothWays(t, newLink(), []vector{
		{"128 bits", "7a00 3b" + addrHex(outside) + addrHex("fe80:0:0:1::2") + data, between(outside, "fe80:0:0:1::2")},
		{"link-local, 64 and 16", "7a12 3b 0001000200030004 abcd" + data, between("fe80::1:2:3:4", "fe80::ff:fe00:abcd")},
		{"link-local, 16 and 64", "7a21 3b abcd 0001000200030004" + data, between("fe80::ff:fe00:abcd", "fe80::1:2:3:4")},
		{"context, 64 and 16", "7a56 3b 0001000200030004 0001" + data, between("2001:db8::1:2:3:4", root)},
		{"context, 16 and 64", "7a65 3b 0001 0001000200030004" + data, between(root, "2001:db8::1:2:3:4")},
		{"context, elided", "7a77 3b" + data, between("2001:db8::"+srcIID, "2001:db8::"+dstIID)},
		{"the other end's IID", "7a13 3b 365678fffe9abcdf" + data, between(dstOnLink, dstOnLink)},
		{"to ::", "7a30 3b" + addrHex("::") + data, between(srcOnLink, "::")},
	})
}

func TestUnspecifiedSourceNeedsNoContext(t *testing.T) {
	link := newLink()
	link.Contexts = nil
	checkBothWays(t, link, []vector{{"SAC=1, SAM=00", "7a43 3b" + data, between("::", dstOnLink)}})
}

// §3.2.3 and §3.2.4.
func TestMulticastAddresses(t *testing.T) {
	link := newLink()
	link.Contexts = append(link.Contexts, context("2001:db8:abcd::/48"))
	to := func(group string) string { return between(srcOnLink, group) }
	checkBothWays(t, link, []vector{
		{"8 bits", "7a3b 3b 1a" + data, to("ff02::1a")},
		{"32 bits for the scope", "7a3a 3b 03 0000fc" + data, to("ff03::fc")},
		{"32 bits", "7a3a 3b 02 ab0100" + data, to("ff02::ab:100")},
		{"48 bits", "7a39 3b 02 01ff9abcde" + data, to("ff02::1:ff9a:bcde")},
		{"128 bits", "7a38 3b" + addrHex("ff02::100:0:1") + data, to("ff02::100:0:1")},
		{"128 bits for the second byte", "7a38 3b" + addrHex("ff02:100::1") + data, to("ff02:100::1")},
		{"from a prefix", "7a3c 3b 3e00 12345678" + data, to("ff3e:40:2001:db8::1234:5678")},
		{"with an RIID", "7abc 01 3b 7e05 12345678" + data, to("ff7e:530:2001:db8:abcd:0:1234:5678")},
	})
}

// §3.1.2.
func TestSixteenContexts(t *testing.T) {
	link := newLink()
	for id := 1; id < MaxContexts; id++ {
		link.Contexts = append(link.Contexts, context(fmt.Sprintf("2001:db8:%x::/64", id)))
	}
	var vectors []vector
	for id := range MaxContexts {
		src, dst := fmt.Sprintf("2001:db8:%x::%s", id, srcIID), fmt.Sprintf("2001:db8:%x::%s", 15-id, dstIID)
		vectors = append(vectors, vector{src, fmt.Sprintf("7af7 %x%x 3b", id, 15-id) + data, between(src, dst)})
	}
	checkBothWays(t, link, vectors)
}

// A context's bits always win; then come those of the IID; the rest are zero.
func TestContextLengths(t *testing.T) {
	const full = "2001:db8:aaaa:bbbb:cccc:dddd:eeee:1234"
	for _, c := range []struct {
		bits                     int
		inline64, inline16, none string
	}{
		{32, "2001:db8::1:2:3:4", "2001:db8::ff:fe00:4", "2001:db8::" + srcIID},
		{33, "2001:db8:8000:0:1:2:3:4", "2001:db8:8000::ff:fe00:4", "2001:db8:8000:0:" + srcIID},
		{64, "2001:db8:aaaa:bbbb:1:2:3:4", "2001:db8:aaaa:bbbb:0:ff:fe00:4", "2001:db8:aaaa:bbbb:" + srcIID},
		{68, "2001:db8:aaaa:bbbb:c001:2:3:4", "2001:db8:aaaa:bbbb:c000:ff:fe00:4", "2001:db8:aaaa:bbbb:c656:78ff:fe9a:bcde"},
		{112, full[:34] + "4", full[:34] + "4", full[:34] + "bcde"},
		{128, full, full, full},
	} {
		link := newLink()
		link.Contexts[0] = context(fmt.Sprintf("%s/%d", full, c.bits))
		name := fmt.Sprint(c.bits)
		checkReceived(t, link, []vector{
			{name, "7a53 3b 0001000200030004" + data, between(c.inline64, dstOnLink)},
			{name, "7a63 3b 0004" + data, between(c.inline16, dstOnLink)},
		})
		checkBothWays(t, link, []vector{{name, "7a73 3b" + data, between(c.none, dstOnLink)}})
	}

	for bits := range 129 {
		link := newLink()
		link.Contexts[0] = context(fmt.Sprintf("%s/%d", full, bits))
		prefix := netip.PrefixFrom(netip.MustParseAddr(full), bits).Masked().Addr()
		for _, a := range []netip.Addr{prefix, prefix.Next(), netip.MustParseAddr(full)} {
			packet := hex(between(a.String(), a.String()))
			checkExpands(t, compressed(t, packet, link), packet, link)
		}
		if n := len(compressed(t, hex(between(prefix.String(), dstOnLink)), link)) - len(hex(data)); n > 3+8 {
			t.Errorf("a /%d is not used: the header has %d bytes", bits, n)
		}
	}
}

// RFC 6775 §4.2.
func TestContextWithoutCFlagOnlyExpands(t *testing.T) {
	link := newLink()
	link.Contexts[0].Compress = false
	const group = "ff3e:40:2001:db8::1"
	checkReceived(t, link, []vector{{"received", "7a6c 3b 0001 3e0000000001" + data, between(root, group)}})
	checkBothWays(t, link, []vector{{"sent", "7a08 3b" + addrHex(root) + addrHex(group) + data, between(root, group)}})
}

func TestIPHCRefusals(t *testing.T) {
	checkRefused(t, ErrMalformed, map[string]string{
		"M=0, DAC=1, DAM=00": "7a34 3b", "M=1, DAC=1, DAM=01": "7a3d 3b", "M=1, DAC=1, DAM=10": "7a3e 3b", "M=1, DAC=1, DAM=11": "7a3f 3b",
	})
	checkRefused(t, ErrContext, map[string]string{"source": "7af3 10 3b", "destination": "7ab7 0f 3b", "group": "7abc 01 3b"})
}

// RFC 4944 §5.1 and RFC 8025.
func TestDispatches(t *testing.T) {
	packet := onLink(59, data)
	checkReceived(t, newLink(), []vector{
		{"Page 0", "f0 7a33 3b" + data, packet},
		{"Page 1 without a 6LoRH", "f1 7a33 3b" + data, packet},
	})
	checkExpands(t, hex("41", packet), hex(packet), newLink())
	checkExpands(t, hex("f0 41", packet), hex(packet), newLink())
	checkRefused(t, ErrDispatch, map[string]string{
		"not LoWPAN": "00", "HC1": "42", "ESC": "40", "a fragment": "c0", "Page 2": "f2 7a33 3b",
		"uncompressed in Page 1": "f1 41" + packet,
		"6LoRH without a page":   "8305 00 7a33 3b",
		"6LoRH in Page 0":        "f0 8305 00 7a33 3b",
	})
}

// What a router passes on untouched must not lean on one link's addresses.
func TestEfforts(t *testing.T) {
	h := IPHC{Header: wire.Header{Src: addr("2001:db8::" + srcIID), Dst: addr("ff02::1"), NextHeader: 58, HopLimit: 64}}
	for effort, want := range map[Effort]string{
		OnLink:   "7a7b 3a 01",
		InTunnel: "7a5b 3a 365678fffe9abcde 01",
		Inline:   "6008 00000000 3a 40" + addrHex("2001:db8::"+srcIID) + addrHex("ff02::1"),
	} {
		var b [MaxIPHCLen]byte
		if got := b[:h.Put(b[:], newLink(), effort)]; string(got) != string(hex(want)) {
			t.Errorf("effort %d gives %x, want %s", effort, got, want)
		}
	}
}
