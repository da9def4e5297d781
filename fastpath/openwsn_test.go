package fastpath_test

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"testing"

	"rplfwd/internal/decode"
	"rplfwd/internal/need"
	"rplfwd/internal/rig"
)

// The packets of OpenWSN's root cross a line of routers, and reach their Linux whole.
func TestOpenWSNPacketsArrive(t *testing.T) {
	file, err := os.Open(need.Capture(t, "recorded/openvisualizer-6lorh.pcap"))
	must(t, err)
	defer file.Close()
	reader, err := decode.NewReader(file)
	must(t, err)

	short := []string{"bbbb::2", "bbbb::3", "bbbb::4"}
	long := []string{"bbbb::1415:92cc:0:2", "bbbb::1415:92cc:0:103", "bbbb::1415:92cc:1:4", "bbbb::1415:92cc:1:5"}
	for _, c := range []struct {
		name, src string
		hops      []string
	}{
		{"Page 1 without a 6LoRH", "bbbb::1", short[:1]},
		{"a route without its end or an RPI", "bbbb::1", short},
		{"a tunnel without a route", "2001:db8::1", short[:1]},
		{"a tunnel whose route stops short", "2001:db8::1", short},
		{"a route of three sizes", "2001:db8::1", long},
	} {
		captured, err := reader.Next()
		must(t, err)
		first := bytes.Clone(captured.Data)
		line := rig.Topology{{Kind: rig.Root, Addr: netip.MustParseAddr("bbbb::1"), MAC: net.HardwareAddr{2, 0, 0, 0, 0, 1}}}
		for i, hop := range c.hops {
			line = append(line, &rig.Station{Name: hop, Kind: rig.Router, Addr: netip.MustParseAddr(hop), MAC: net.HardwareAddr{2, 0, 0, 0, 0, byte(i + 2)}, Parent: line[i]})
		}
		t.Run(c.name, func(t *testing.T) {
			onBothEngines(t, func(t *testing.T, engine rig.Engine, _ bool) {
				got := rig.Outcome{Frames: []rig.Frame{{Data: first}}}
				for _, s := range line[1:] {
					if len(got.Frames) != 1 {
						t.Fatalf("before %v: %v", s, got.Reason)
					}
					got, _ = engine(t, openWSNNode(t, line, s), rig.MeshPort, got.Frames[0].Data)
				}
				src, dst := address(c.src), line[len(c.hops)]
				want := ipv6(src, dst, byte(65-len(c.hops)), icmp(src, dst, 128, 0, 0x10001, nil))
				if len(got.Delivered) != 1 || !bytes.Equal(patched(got.Delivered[0], 7, want[7]), want) {
					t.Errorf("%v: delivered %x, want %x but for the hop limit", got.Reason, got.Delivered, want)
				}
			})
		})
	}
}

func openWSNNode(t *testing.T, line rig.Topology, s station) *rig.Node {
	n, in := line.NewNode(t, s, rig.Config{}), line.Instance(s, rig.Config{})
	in.Prefix = netip.MustParsePrefix("bbbb::/64")
	w := n.Tables.Writer()
	must(t, w.SetInstance(in))
	w.SetContext(0, in.Prefix, true)
	return n
}
