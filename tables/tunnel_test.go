package tables

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
)

func wayDown(t *testing.T, in Instance, hops []netip.Addr) *Way {
	t.Helper()
	tables, w := newRoot(t, Limits{Routes: 1, Paths: 1})
	must(t, w.SetRoute(0, prefix("::/0"), Route{Path: newPath(t, w, hops...)}))
	must(t, w.SetInstance(in))
	return begin(tables).Down(0, wire.Addr{})
}

// The layouts are those of RFC 6553 §3, RFC 6554 §3 and RFC 8138 Figure 20.
func TestHeaderBytes(t *testing.T) {
	const root, node = "20010db8000100000000000000000001", "20010db8000100000000000000000a02"
	hops := []netip.Addr{meshAddr(0xa02), meshAddr(0xb03), meshAddr(0xc04)}
	for _, c := range []struct {
		compress bool
		down, up string
	}{
		{
			false,
			"60000000 0018 00 40" + root + node + "2b00 6304 80 00 0000" + "29 01 03 02 ee 40 0000 0b03 0c04 00000000",
			"60000000 0008 00 40" + node + root + "2900 6304 00 05 0000",
		},
		{true, "f1 8201 0a02 0b03 0c04 9305 00 a106 40", "f1 8105 05 00 a306 40 0a02"},
	} {
		in := rootInstance
		in.Compress, in.RPIType = c.compress, wire.RPIDiscard
		if got := wayDown(t, in, hops).Header(); !bytes.Equal(got, codectest.Hex(c.down)) {
			t.Errorf("down is %x\nwant %s", got, c.down)
		}
		tables, w := newRoot(t, Limits{})
		in.ID, in.Address = 5, hops[0]
		must(t, w.SetInstance(in))
		r := begin(tables)
		if got := r.Up(r.Instance(5)).Header(); !bytes.Equal(got, codectest.Hex(c.up)) {
			t.Errorf("up is %x\nwant %s", got, c.up)
		}
	}
}

func TestHeadersOfEveryDepth(t *testing.T) {
	var short, eui64, mixed []netip.Addr
	for i := range uint64(MaxHops) {
		short, eui64 = append(short, meshAddr(i+2)), append(eui64, meshAddr((i+2)<<56|i))
		mixed = append(mixed, [3]netip.Addr{short[i], eui64[i], unrelatedHops(MaxHops, 1)[i]}[i/3%3])
	}
	compressing := rootInstance
	compressing.Compress = true
	for _, all := range [][]netip.Addr{short, eui64, mixed, unrelatedHops(MaxHops, 1)} {
		for n := 1; n <= MaxHops; n++ {
			hops := all[:n]
			plain, compressed := wayDown(t, rootInstance, hops), wayDown(t, compressing, hops)
			for _, way := range []*Way{plain, compressed} {
				if got := hopsOf(way, rootAddr); !slices.Equal(got, hops) || int(way.Hops) != n || way.Overhead < max(way.HeaderLen, plain.HeaderLen) {
					t.Fatalf("%+v has hops %v, want %v", way, got, hops)
				}
			}
			if got := expandHeader(t, compressed.Header()); !bytes.Equal(got, plain.Header()) {
				t.Fatalf("%d hops: %x expands to\n%x, want\n%x", n, compressed.Header(), got, plain.Header())
			}
		}
	}
}

// expandHeader returns the plain form of a tunnel's chain, as if it were empty.
func expandHeader(t *testing.T, chain []byte) []byte {
	const headroom = 2048
	packet := slices.Concat(make([]byte, headroom), chain, codectest.Hex("7b33 3b"))
	buf := wire.Buffer{Mem: packet, Start: headroom, End: len(packet)}
	must(t, lowpan.Expand(&buf, &lowpan.Link{Root: wire.AddrFrom(rootAddr), RPIType: wire.RPISkip}, new(lowpan.Scratch)))
	header := wire.IPv6(buf.Bytes()[:buf.Len()-wire.IPv6Len])
	header.SetPayloadLen(header.PayloadLen() - wire.IPv6Len)
	return header
}
