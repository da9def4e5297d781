package wire

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// RFC 6554 §3.
func TestRH3Bytes(t *testing.T) {
	for _, c := range []struct {
		route []string
		want  string
	}{
		{[]string{"2001:db8::1", "2001:db8::2"}, "29 01 03 01 ff 70 0000 02 00000000000000"},
		{[]string{"2001:db8::1", "2001:db8::102", "2001:db8::3"}, "29 01 03 02 ee 40 0000 0102 0003 00000000"},
		{[]string{"2001:db8::1", "2001:db8::2", "2001:db8::a00:0:0:3"}, "29 02 03 02 f8 70 0000 02 0a00000000000003 00000000000000"},
		{[]string{"fd00::1", "2001:db8::1", "2001:db8::2"}, "29 04 03 02 00 00 0000" + srcHex + dstHex},
	} {
		var route []Addr
		for _, hop := range c.route {
			route = append(route, addr(hop))
		}
		b := bytes.Repeat([]byte{0xff}, 64)
		if got := b[:PutRH3(b, ProtoIPv6, route)]; !bytes.Equal(got, hex(c.want)) {
			t.Errorf("%v: got %x\nwant %s", c.route, got, c.want)
		}
	}
}

// follow forwards a packet to the end of its route, and checks at every hop that
// it is sent to the right address and lists the rest.
func follow(t rapid.TB, h RH3, route []Addr) {
	packet := make(IPv6, IPv6Len)
	packet.SetDst(route[0])
	n := len(route) - 1
	if h.Count() != n || h.Type() != RoutingTypeRPL {
		t.Fatalf("%x has %d addresses, want %d", h, h.Count(), n)
	}
	for i := range route {
		left, ok := h.AppendRemaining(make([]Addr, 0, n), packet.Dst())
		if packet.Dst() != route[i] || !ok || !slices.Equal(left, route[i+1:]) || h.SegmentsLeft() != n-i {
			t.Fatalf("%x at hop %d: sent to %v, then %v; want %v", h, i, packet.Dst(), left, route[i:])
		}
		if i == n {
			return
		}
		h.Advance(packet, n)
		if swapped := h.Addr(i, n, route[i]); swapped != route[i] || !bytes.HasSuffix(bytesOf(route[i]), h.entry(i, n)) {
			t.Fatalf("%x: hop %d was swapped in as %v", h, i, swapped)
		}
	}
}

// Each number of addresses has one Pad that aligns the header, and one 8 larger.
func TestRH3EveryCmprAndPad(t *testing.T) {
	pads := map[int]bool{}
	for cmpr := range 256 {
		cmprI, cmprE := cmpr>>4, cmpr&0xf
		for n := 1; n <= 9; n++ {
			// The reserved bits are set, since they must be ignored.
			h, route := []byte{ProtoUDP, 0, 3, byte(n), byte(cmpr), 0x0f, 0xff, 0xff}, []Addr{addr("2001:db8::1")}
			for i := 1; i <= n; i++ {
				elided := cmprI
				if i == n {
					elided = cmprE
				}
				entry := bytes.Repeat([]byte{byte(0x30 + i)}, AddrLen-elided)
				h, route = append(h, entry...), append(route, ReadAddr(append(bytesOf(route[i-1])[:elided], entry...)))
			}
			for pad := -len(h) & 7; pad < 16; pad += 8 {
				padded := slices.Concat(h, make([]byte, pad))
				padded[1], padded[5], pads[pad] = byte(len(padded)/8-1), h[5]|byte(pad<<4), true
				follow(t, Extension(ProtoRouting, padded), route)
			}
		}
	}
	if len(pads) != 16 {
		t.Errorf("only these pads were tried: %v", pads)
	}
}

func TestRH3Malformed(t *testing.T) {
	for name, h := range map[string]string{
		"no address":             "11 00 03 01 00 00 0000",
		"Pad covers the address": "11 01 03 01 88 10 0000 0000000000000001",
		"part of an address":     "11 01 03 01 cf 00 0000 0000000000000001",
		"too many segments left": "11 01 03 02 88 00 0000 0000000000000001",
		"more than the capacity": "11 01 03 08 ff 00 0000 0102030405060708",
	} {
		if route, ok := RH3(hex(h)).AppendRemaining(make([]Addr, 0, 7), Addr{}); ok {
			t.Errorf("%s: %v", name, route)
		}
	}
	// Contiki-NG sends this to its neighbours. With no segments left, nothing is read.
	if route, ok := RH3(hex("11 00 03 00 ff 00 0000")).AppendRemaining(nil, Addr{}); !ok || len(route) != 0 {
		t.Errorf("an empty header gives %v, %v", route, ok)
	}
}

func TestRH3RoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		route := []Addr{drawAddr(t)}
		most := rapid.IntRange(1, AddrLen).Draw(t, "most")
		for range rapid.IntRange(1, MaxRouteLen-1).Draw(t, "n") {
			route = append(route, route[len(route)-1].WithSuffix(rapid.SliceOfN(rapid.Byte(), 1, most).Draw(t, "suffix")))
		}
		b := bytes.Repeat([]byte{0xff}, MaxRoutedLen)
		n := PutRouted(b, Header{NextHeader: ProtoUDP}, RPI{}, RPISkip, route, 0)
		h := Extension(ProtoRouting, b[IPv6Len+RPIHeaderLen:n])
		if n != RoutedLen(route) || IPv6(b).PayloadLen() != RPIHeaderLen+len(h) || IPv6(b).Dst() != route[0] {
			t.Fatalf("wrote %x", b[:n])
		}
		// A router that expands what is left must not outgrow the MTU that the root checked.
		for i := range route {
			if RH3Len(route[i:]) > len(h) {
				t.Fatalf("the header grows at hop %d", i)
			}
		}
		follow(t, h, route)
	})
}

// RFC 9008 §6: the RPI comes first, then the RH3.
func TestPutRouted(t *testing.T) {
	const rh3 = "11 01 03 01 ff 70 0000 03 00000000000000"
	h := Header{Src: addr("2001:db8::1"), Dst: addr("2001:db8::1"), NextHeader: ProtoUDP, HopLimit: 64}
	route := []Addr{addr("2001:db8::2"), addr("2001:db8::3")}
	for _, c := range []struct {
		rpiType uint8
		hops    int
		want    string
	}{
		{0, 0, "0005 11 40" + srcHex + srcHex},
		{RPIDiscard, 1, "000d 00 40" + srcHex + dstHex + "11 00 63 04 80 07 0000"},
		{0, 2, "0015 2b 40" + srcHex + dstHex + rh3},
		{RPISkip, 2, "001d 00 40" + srcHex + dstHex + "2b 00 23 04 80 07 0000" + rh3},
	} {
		b := make([]byte, MaxRoutedLen)
		if got := b[:PutRouted(b, h, RPI{Flags: RPIDown, Instance: 7}, c.rpiType, route[:c.hops], 5)]; !bytes.Equal(got, hex("60000000", c.want)) {
			t.Errorf("got %x\nwant %s", got, c.want)
		}
	}
}
