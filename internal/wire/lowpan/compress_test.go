package lowpan

import (
	"bytes"
	"errors"
	"testing"

	"rplfwd/internal/wire"
)

func TestCompressLeavesWhatItCannotCarry(t *testing.T) {
	const rh3 = "01 03 01 ff 70 0000 03 00000000000000"
	for name, packet := range map[string]string{
		"no RPL header":           upward,
		"a tunnel without one":    ip(41, 64, root, mesh+"2", inward),
		"an RPI with a sub-TLV":   ip(0, 64, root, mesh+"2", "11 01 2306 00000000 f000 0104 00000000", udp),
		"a reserved flag":         ip(0, 64, root, mesh+"2", "11 00 2304 01 00 0000", udp),
		"another routing type":    ip(43, 64, root, mesh+"2", "11 00 04 01 00000000", udp),
		"too many segments left":  ip(43, 64, root, mesh+"2", "11 01 03 02 ff 70 0000 03 00000000000000", udp),
		"two Hop-by-Hop headers":  ip(0, 64, root, mesh+"2", "00", rpiUp, "11", rpiUp, udp),
		"Hop-by-Hop after an RH3": ip(43, 64, root, mesh+"2", "00", rh3, "11", rpiUp, udp),
	} {
		if buf := newBuffer(hex(packet)); Compress(buf, newLink(), newScratch()) || !bytes.Equal(buf.Bytes(), hex(packet)) {
			t.Errorf("%s became %x", name, buf.Bytes())
		}
	}
}

// RFC 8138 §5.3.
func TestConsumedHopsAreLost(t *testing.T) {
	for left, want := range map[string]string{"01": "8101 0b0b 0c0c", "00": "8001 0b0b"} {
		packet := ip(0, 64, root, mesh+"b0b", "2b", rpiDown, "29 01 03", left, "ee 40 0000 0a0a 0c0c 00000000", inward)
		if got := compressed(t, hex(packet), newLink()); !bytes.Equal(got, hex("f1", want, rpiDown6LoRH, "a1 06 40", inwardIPHC)) {
			t.Errorf("with %s left: %x", left, got)
		}
	}
}

// The IP-in-IP-6LoRH has no ECN field (RFC 6040 §4).
func TestTunnelECN(t *testing.T) {
	tunnel := func(outer, inner int) []byte {
		return hex(withClass(outer, 0, ip(0, 64, root, mesh+"d0d", "29", rpiDown, withClass(inner, 0, inward))))
	}
	for _, c := range []struct{ outer, inner, wantOuter, wantInner int }{
		{0xb8 | wire.ECT0, 0x28 | wire.ECT0, wire.ECT0, 0x28 | wire.ECT0},
		{wire.CE, 0x28 | wire.ECT0, wire.CE, 0x28 | wire.CE},
		{wire.ECT1, wire.ECT0, wire.ECT1, wire.ECT1},
		{wire.CE, wire.NotECT, wire.CE, wire.NotECT}, // kept, for the tunnel's end to drop
	} {
		checkExpands(t, compressed(t, tunnel(c.outer, c.inner), newLink()), tunnel(c.wantOuter, c.wantInner), newLink())
	}
}

func TestWrap(t *testing.T) {
	const chain = "f1 8001 0c0c" + rpiDown6LoRH + "a1 06 40"
	for _, v := range []vector{
		{"UDP", inwardIPHC, inward},
		{"the link's IIDs", "7a55 3b 365678fffe9abcde 365678fffe9abcdf" + data, between("2001:db8::"+srcIID, "2001:db8::"+dstIID)},
		{"an RPI of the other type", "7a66 00 0a0a 0001 3b00 6304 00000000" + data, ip(0, 64, mesh+"a0a", root, "3b00 6304 00000000", data)},
		{"no payload", "6000 00000000 3b 40" + addrHex(root) + addrHex(mesh+"2"), ip(59, 64, root, mesh+"2")},
	} {
		if buf := newBuffer(hex(v.plain)); !Wrap(buf, hex(chain), newLink(), newScratch()) || !bytes.Equal(buf.Bytes(), hex(chain, v.compressed)) {
			t.Errorf("%s: got %x", v.name, buf.Bytes())
		}
	}
}

func TestNothingIsShorterThanEthernetPads(t *testing.T) {
	for n := range len(hex(data)) {
		packet := hex(onLink(59, data[:2*n]))
		buf := newBuffer(packet)
		buf.Mem = append(buf.Mem, bytes.Repeat([]byte{0xff}, MinLen)...)
		if !CompressHeader(buf, newLink(), newScratch()) && !Pad(buf) || buf.Len() < 46 {
			t.Fatalf("%d bytes of payload are sent as %x", n, buf.Bytes())
		}
		got, err := expanded(t, buf.Bytes(), newLink())
		if parsed, _ := wire.ParseIPv6(got); err != nil || !bytes.Equal(parsed, packet) || bytes.Contains(got[len(parsed):], []byte{0xff}) {
			t.Fatalf("%d bytes of payload arrive as %x, %v", n, got, err)
		}
	}
}

func TestLengthen(t *testing.T) {
	for _, c := range []struct{ short, want string }{
		{"f1 8305 03 a3 06 40 0a0a 7a77 3b", "f1 8305 03 a3 06 40 0a0a 6000 00000000 3b 40" + addrHex(mesh+"a0a") + addrHex(root)},
		{"f1 8305 03 7e33 f3 12 c5c5", "f1 8305 03 6400 00000000 40" + addrHex(srcOnLink) + addrHex(dstOnLink) + "f3 12 c5c5"},
		{"f1 8305 03 7a33 3b 00", ""},
		{"f1 8305 03 7a33", ""},
		{"f1 8305", ""},
	} {
		buf, want := newBuffer(hex(c.short)), c.want
		if want == "" {
			want = c.short
		}
		if ok := Lengthen(buf, newLink(), newScratch()); ok != (c.want != "") || !bytes.Equal(buf.Bytes(), hex(want)) {
			t.Errorf("%s: got %x, %v", c.short, buf.Bytes(), ok)
		}
	}
}

func TestNoRoom(t *testing.T) {
	tight := func(packet string) *wire.Buffer { return &wire.Buffer{Mem: hex(packet), End: len(hex(packet))} }
	if buf := tight(upwardIPHC); !errors.Is(Expand(buf, newLink(), newScratch()), ErrRoom) || !bytes.Equal(buf.Bytes(), hex(upwardIPHC)) {
		t.Errorf("Expand left %x", buf.Bytes())
	}
	empty := onLink(59)
	if buf := tight(empty); Wrap(buf, hex("f1 9305 00 a1 06 40"), newLink(), newScratch()) || Pad(buf) || !bytes.Equal(buf.Bytes(), hex(empty)) {
		t.Errorf("Wrap and Pad left %x", buf.Bytes())
	}
	if Pad(newBuffer(hex(empty))) {
		t.Error("Pad wrote beyond the buffer")
	}
}

func TestNoAllocations(t *testing.T) {
	link, s := newLink(), newScratch()
	tunnel := hex(ip(0, 64, root, mesh+"a0a", "2b", rpiDown, "29 01 03 02 ee 40 0000 0b0b 0c0c 00000000", inward))
	chain, nhcs := hex("f1 9305 00 a1 06 40"), hex("f1 8305 00 7e33 e1 00 ee 7e77 f7 12")
	buf := newBuffer(tunnel)
	allocs := testing.AllocsPerRun(100, func() {
		var outer Chain
		ok := buf.Splice(0, buf.Len(), tunnel) &&
			Compress(buf, link, s) && Expand(buf, link, s) == nil &&
			Wrap(buf, chain, link, s) && outer.ParseFirst(buf.Bytes()) == nil && Unwrap(buf, &outer, link.Root, link.Root, link, s) == nil &&
			CompressHeader(buf, link, s) &&
			buf.Splice(0, buf.Len(), nhcs) && Lengthen(buf, link, s) && Expand(buf, link, s) == nil
		if !ok {
			t.Fatalf("stopped at %x", buf.Bytes())
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations", allocs)
	}
}
