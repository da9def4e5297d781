package lowpan

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire"
)

// Tests spell packets out in hexadecimal, and use nothing of ours to build them.

var hex = codectest.Hex

const (
	// The mesh is a /112, as in RFC 8138 Appendix A.2.
	mesh    = "2001:db8::ff:fe00:"
	root    = mesh + "1"
	outside = "2001:db8:ffff::9"

	srcMAC, srcIID = "3456789abcde", "3656:78ff:fe9a:bcde"
	dstMAC, dstIID = "3456789abcdf", "3656:78ff:fe9a:bcdf"

	headroom = 2 * maxHeadersLen
)

// data is a payload that is too long for Ethernet to pad.
var data = strings.Repeat("da7a", 24)

// A UDP datagram from port f0b1 to f0b2, and its NHC.
var udp, udpNHC = "f0b1 f0b2 0038 c5c5" + data, "f3 12 c5c5" + data

func addr(s string) wire.Addr { return wire.AddrFrom(netip.MustParseAddr(s)) }

func addrHex(s string) string { return fmt.Sprintf("%x", netip.MustParseAddr(s).AsSlice()) }

func context(s string) Context {
	p := netip.MustParsePrefix(s).Masked()
	return Context{Prefix: wire.AddrFrom(p.Addr()), Mask: wire.Mask(p.Bits()), Bits: uint8(p.Bits()), Valid: true, Compress: true}
}

// newLink returns a link whose context 0 is the mesh's /64.
func newLink() *Link {
	return &Link{
		Contexts: []Context{context("2001:db8::/64")},
		SrcIID:   addr("::" + srcIID).Lo, DstIID: addr("::" + dstIID).Lo,
		Root: addr(root), RPIType: wire.RPISkip,
	}
}

// ip spells out an IPv6 packet without class or label.
func ip(nextHeader, hopLimit int, src, dst string, payload ...string) string {
	return fmt.Sprintf("60000000 %04x %02x %02x %s %s %x", len(hex(payload...)), nextHeader, hopLimit, addrHex(src), addrHex(dst), hex(payload...))
}

// withClass gives a packet from ip a traffic class and a flow label.
func withClass(class, label int, packet string) string {
	return fmt.Sprintf("6%02x%05x", class, label) + packet[8:]
}

// newBuffer and newScratch are full of 0xFF, so that an unwritten byte shows.
func newBuffer(packet []byte) *wire.Buffer {
	mem := slices.Clip(append(bytes.Repeat([]byte{0xff}, headroom), packet...))
	return &wire.Buffer{Mem: mem, Start: headroom, End: len(mem)}
}

func newScratch() *Scratch {
	s := new(Scratch)
	copy(s.headers[:], bytes.Repeat([]byte{0xff}, maxHeadersLen))
	return s
}

// A tester is a testing.T or a rapid.T.
type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

// expanded returns the plain form of a packet. A refusal must leave it as it was.
func expanded(t tester, packet []byte, link *Link) ([]byte, error) {
	t.Helper()
	buf := newBuffer(packet)
	err := Expand(buf, link, newScratch())
	if err != nil && !bytes.Equal(buf.Bytes(), packet) {
		t.Fatalf("%v changed %x to %x", err, packet, buf.Bytes())
	}
	return buf.Bytes(), err
}

func checkExpands(t tester, packet, want []byte, link *Link) {
	t.Helper()
	if got, err := expanded(t, packet, link); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%x expands with error %v to\n%x, want\n%x", packet, err, got, want)
	}
}

// compressed returns a packet as a LoWPAN port sends it, or nil if it is too short.
func compressed(t tester, packet []byte, link *Link) []byte {
	t.Helper()
	buf := newBuffer(packet)
	if Compress(buf, link, newScratch()) || CompressHeader(buf, link, newScratch()) {
		return buf.Bytes()
	}
	if !bytes.Equal(buf.Bytes(), packet) {
		t.Fatalf("a refusal changed %x to %x", packet, buf.Bytes())
	}
	return nil
}

// A vector is one packet in both forms.
type vector struct {
	name, compressed, plain string
}

// checkReceived tests that each vector expands, and that it does not when it is cut
// short before its data.
func checkReceived(t *testing.T, link *Link, vectors []vector) {
	for _, v := range vectors {
		t.Run(v.name, func(t *testing.T) {
			packet := hex(v.compressed)
			checkExpands(t, packet, hex(v.plain), link)
			for n := range bytes.Index(packet, hex(data)) {
				if _, err := expanded(t, packet[:n], link); !errors.Is(err, ErrTruncated) {
					t.Errorf("cut to %d bytes: %v", n, err)
				}
			}
		})
	}
}

// checkBothWays is checkReceived for vectors that are also what we send.
func checkBothWays(t *testing.T, link *Link, vectors []vector) {
	checkReceived(t, link, vectors)
	for _, v := range vectors {
		if got, want := compressed(t, hex(v.plain), link), hex(v.compressed); !bytes.Equal(got, want) {
			t.Errorf("%s compresses to\n%x, want\n%x", v.name, got, want)
		}
	}
}

func checkRefused(t *testing.T, want error, packets map[string]string) {
	t.Helper()
	for name, packet := range packets {
		if _, err := expanded(t, hex(packet, data), newLink()); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", name, err, want)
		}
	}
}
