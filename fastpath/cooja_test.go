package fastpath_test

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"slices"
	"testing"

	"rplfwd/internal/decode"
	"rplfwd/internal/need"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// coojaHops returns one DAO-ACK of Contiki-NG, as plain IPv6, on each of its four hops.
func coojaHops(t *testing.T) (hops []packet) {
	file, err := os.Open(need.Capture(t, "cooja/non-storing.pcap"))
	must(t, err)
	defer file.Close()
	reader, err := decode.NewReader(file)
	must(t, err)
	for decoder := decode.New(decode.Options{}); len(hops) < 4; {
		frame, err := reader.Next()
		must(t, err)
		if r := decoder.Decode(frame); slices.Contains([]int{263, 265, 267, 269}, r.Number) {
			hops = append(hops, slices.Clone(r.Packet))
		}
	}
	return hops
}

func TestCoojaPacketsFourHops(t *testing.T) {
	hops := coojaHops(t)
	const srcAt, dstAt, headerLen, rh3Len, rpiLen = 8, 24, 40, 32, 8
	addrAt := func(p packet, at int) netip.Addr { return netip.AddrFrom16([16]byte(p[at:])) }
	root := &rig.Station{Name: "root", Kind: rig.Root, Addr: addrAt(hops[0], srcAt), MAC: net.HardwareAddr{2, 0, 0, 0, 1, 0}}
	line := rig.Topology{root}
	for i, hop := range hops {
		addr := addrAt(hop, dstAt)
		line = append(line, &rig.Station{Name: addr.String(), Kind: rig.Router, Addr: addr, MAC: net.HardwareAddr{2, 0, 0, 0, 1, byte(i + 1)}, Parent: line[i]})
	}
	last, message := line[4], hops[0][headerLen+rh3Len:]
	config := rig.Config{RPIType: 0x63}

	t.Run("the root writes the same route, after an RPI that Contiki-NG leaves out", func(t *testing.T) {
		got := line.NewNode(t, root, config).Send(ipv6(root, last, 64, layer{proto: 58, data: message}))
		want := ipv6(root, line[1], 64, rpiOf(0x63, down, 0, 0), layer{proto: 43, data: hops[0][headerLen:]})
		if len(got.Frames) != 1 || !bytes.Equal(got.Frames[0].Data, plain(root, line[1], want)) || len(want) != len(hops[0])+rpiLen {
			t.Errorf("%v: sent %x, want\n%x", got.Reason, got.Frames, want)
		}
	})
	onBothEngines(t, func(t *testing.T, engine rig.Engine, hasXDP bool) {
		frame := plain(root, line[1], hops[0])
		for i := 1; i < len(hops); i++ {
			got, inXDP := engine(t, line.NewNode(t, line[i], config), rig.MeshPort, frame)
			frame = plain(line[i], line[i+1], hops[i])
			if got.Reason != tables.ReasonForwarded || len(got.Frames) != 1 || !bytes.Equal(got.Frames[0].Data, frame) {
				t.Fatalf("%v: %v: sent %x, want\n%x", line[i], got.Reason, got.Frames, frame)
			}
			if hasXDP && !inXDP {
				t.Errorf("%v: XDP handed the frame over", line[i])
			}
		}
		got, _ := engine(t, line.NewNode(t, last, config), rig.MeshPort, frame)
		if len(got.Events) != 1 || !bytes.HasSuffix(got.Events[0].Packet, message) {
			t.Errorf("%v: %v: the slow path got %+v, want the DAO-ACK", last, got.Reason, got.Events)
		}
	})
}
