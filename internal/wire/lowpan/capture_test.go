package lowpan

import (
	"bytes"
	"cmp"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rplfwd/internal/need"
	"rplfwd/internal/wire"
)

// A captured is another stack's frame.
type captured struct {
	frame  []byte
	link   *Link
	tshark []byte // what tshark expands its IPHC to
}

// readCapture returns the frames of the captures that match a pattern, by their
// number less one. Those that are not LoWPAN are empty.
func readCapture(t *testing.T, pattern, prefix, root string) []captured {
	paths, _ := filepath.Glob(need.Capture(t, pattern))
	path := filepath.Join(t.TempDir(), "all.pcapng")
	if out, err := exec.Command(need.Tool(t, "mergecap"), append([]string{"-a", "-w", path}, paths...)...).CombinedOutput(); err != nil {
		t.Fatalf("mergecap %s: %v\n%s", pattern, err, out)
	}
	link := Link{Contexts: []Context{context(prefix)}, Root: addr(root), RPIType: wire.RPIDiscard}
	rows := tsharkFields(t, path, &link, "data.data wpan.src64 wpan.src16 eth.src wpan.dst64 wpan.dst16 eth.dst frame.number",
		"--disable-protocol", "6lowpan", "--disable-protocol", "zbee_nwk", "--disable-protocol", "zbee_nwk_gp", "--disable-protocol", "lwm")
	iid := func(row []string) uint64 {
		// tshark adds the long address of a short one that it has seen before.
		a, _ := wire.LinkAddrFromSlice(hex(strings.NewReplacer(":", "", "0x", "").Replace(cmp.Or(row[1], row[0], row[2]))))
		return a.IID()
	}
	frames := make([]captured, len(rows))
	for i, packet := range tsharkExpands(t, path, &link, "-d", "wpan.panid==0xcafe,6lowpan") {
		if hop := link; rows[i][0] != "" {
			hop.SrcIID, hop.DstIID = iid(rows[i][1:]), iid(rows[i][4:])
			frames[i] = captured{hex(rows[i][0]), &hop, packet}
		}
	}
	return frames
}

func TestCapturesExpandAsInTshark(t *testing.T) {
	for pattern, prefix := range map[string]string{
		"6tisch/*.pcap": "bbbb::/64", "cooja/*.pcap": "fd00::/64", "ttproto/*.pcap": "fd00::/64",
		"recorded/riot-6lo-eth.pcap": "fd00::/64", "recorded/riot-zep.pcap": "fd00::/64", "recorded/openvisualizer-6lorh.pcap": "bbbb::/64",
	} {
		n := 0
		for i, c := range readCapture(t, pattern, prefix, "bbbb::1") {
			if c.frame == nil {
				continue
			}
			n++
			got, err := expanded(t, c.frame, c.link)
			if err == nil && c.frame[0] == Page1 {
				got = withoutRPLHeaders(got)
			}
			if err != nil || !bytes.Equal(got, c.tshark) {
				t.Errorf("%s, frame %d: %v\n%x, want\n%x", pattern, i+1, err, got, c.tshark)
			}
		}
		if t.Logf("%s: %d frames", pattern, n); n == 0 {
			t.Errorf("%s has no frames", pattern)
		}
	}
}

// withoutRPLHeaders leaves out what 6LoRHs stand for, as tshark does.
func withoutRPLHeaders(packet wire.IPv6) []byte {
	proto, rest := packet.NextHeader(), packet.Payload()
	for wire.IsExtension(proto) {
		header := wire.Extension(proto, rest)
		if h := wire.RH3(header); proto == wire.ProtoRouting {
			packet.SetDst(h.Addr(h.Count()-1, h.Count(), packet.Dst()))
		}
		proto, rest = header[0], rest[len(header):]
	}
	if proto == wire.ProtoIPv6 {
		return withoutRPLHeaders(rest)
	}
	packet.SetNextHeader(proto)
	packet.SetPayloadLen(len(rest))
	return slices.Concat(packet[:wire.IPv6Len], rest)
}

// Contiki-NG sends one packet down four hops.
func TestCapturedRH3IsForwardedAlike(t *testing.T) {
	frames := readCapture(t, "cooja/non-storing.pcap", "fd00::/64", "::")
	packet := wire.IPv6(frames[262].tshark)
	h := wire.RH3(wire.Extension(wire.ProtoRouting, packet.Payload()))
	route, _ := h.AppendRemaining(append(make([]wire.Addr, 0, 4), packet.Dst()), packet.Dst())
	if ours := make([]byte, len(h)); wire.PutRH3(ours, h[0], route) != len(h) || !bytes.Equal(ours, h) {
		t.Errorf("we write %x, want %x", ours, h)
	}
	if wire.Checksum(packet.Src(), route[3], wire.ProtoICMP, packet.Payload()[len(h):]) != 0 {
		t.Error("the checksum does not cover the final destination")
	}
	for _, number := range []int{265, 267, 269} {
		h.Advance(packet, h.Count())
		if packet.SetHopLimit(packet.HopLimit() - 1); !bytes.Equal(packet, frames[number-1].tshark) {
			t.Errorf("frame %d is\n%x, want\n%x", number, packet, frames[number-1].tshark)
		}
	}
}

// OpenVisualizer's last packet has a route of three types, in a tunnel.
func TestCapturedRouteOfMixedTypes(t *testing.T) {
	c := readCapture(t, "recorded/openvisualizer-6lorh.pcap", "bbbb::/64", "bbbb::1")[4]
	var outer Chain
	if err := outer.ParseFirst(c.frame); err != nil {
		t.Fatal(err)
	}
	want := []wire.Addr{addr("bbbb::1415:92cc:0:2"), addr("bbbb::1415:92cc:0:103"), addr("bbbb::1415:92cc:1:4")}
	route := Route(outer.Route.In(c.frame))
	if got := hopsOf(route, c.link.Root); !slices.Equal(got, want) || len(routeOf(want, c.link.Root)) > len(route) {
		t.Errorf("the hops are %v, and we write them as %x", got, routeOf(want, c.link.Root))
	}
}
