package e2e

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"rplfwd/internal/control"
	"rplfwd/internal/testbed"
	"rplfwd/internal/wire"
)

// smallest builds outside, root and a host. tune may change the ports first.
func smallest(m *mesh, tune func(outside, uplink, mesh, host *testbed.Port)) (outside, root, host *node) {
	outside, root, host = m.add("outside", testbed.Outside), m.add("root", testbed.Root), m.add("host", testbed.Host)
	a, b, c, d := outside.Port("eth0"), root.Uplink("uplink"), root.Port("mesh"), host.Port("eth0")
	if tune != nil {
		tune(a, b, c, d)
	}
	must(m.t, testbed.Cable(a, b))
	must(m.t, testbed.Cable(c, d))
	return outside, root, host
}

func TestBurstsThenSilence(t *testing.T) {
	m := newMesh(t)
	outside, root, host := smallest(m, nil)
	m.start()
	must(t, m.SetEngine(m.ctx, "afxdp"))
	m.reach(outside, host.Addr)
	sender, err := outside.ListenUDP(netip.AddrPort{})
	must(t, err)
	tap, err := host.Tap("eth0")
	must(t, err)
	sink := netip.AddrPortFrom(host.Addr, 9)
	_, err = host.ListenUDP(sink)
	must(t, err)
	// Rounds that outnumber the frames in the pool show that all come back.
	for _, burst := range slices.Repeat([]int{1, 17, 33, 200}, 20) {
		payload := testbed.Random(64)
		for range burst {
			_, err := sender.WriteToUDPAddrPort(payload, sink)
			must(t, err)
		}
		for left := burst; left > 0; {
			frame, err := tap.Receive(m.ctx)
			if err != nil {
				t.Fatalf("%d of a burst of %d are stuck: %v", left, burst, err)
			}
			if strings.HasSuffix(string(frame.Data), string(payload)) {
				left--
			}
		}
	}
	if counters := m.cli(root, "show", "counters"); strings.Contains(counters, control.SourceLost) {
		t.Errorf("frames were lost:\n%s", counters)
	}
}

func TestFourQueuesBesideOne(t *testing.T) {
	m := newMesh(t)
	outside, root, host := smallest(m, func(_, uplink, _, _ *testbed.Port) { uplink.Queues = 4 })
	m.start()
	contains(t, m.cli(root, "show", "status"), "1500 4 native copy no", "1500 1 native copy no")
	must(t, m.SetEngine(m.ctx, "afxdp"))
	for range 64 {
		flow := m.flow(outside, host)
		must(t, flow.Stream(m.ctx, 1, 100))
		must(t, flow.Reverse().Stream(m.ctx, 1, 100))
	}
	if stats := m.run(root, "ethtool", "-S", "uplink"); strings.Contains(stats, "_xdp_redirect: 0") || !strings.Contains(stats, "rx_queue_3") {
		t.Errorf("not every queue had traffic:\n%s", stats)
	}
}

func TestFiftyImmediateRestarts(t *testing.T) {
	m := newMesh(t)
	_, root := m.border()
	leaf := m.below("leaf", testbed.Leaf, root)
	m.start()
	for i := range 50 {
		// Each start has the kernel verify the program, which is slow under load.
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		m.ctx = ctx
		if i%2 == 0 {
			m.stop(leaf)
		} else {
			must(t, leaf.Process.Kill())
		}
		must(t, leaf.Launch())
		await(m, leaf, "attached", control.TopicStatus, func([]control.Status) bool { return true })
	}
	m.reach(root, leaf.Addr)
}

func TestPeerWithDefaultOffloads(t *testing.T) {
	m := newMesh(t)
	outside, root, host := smallest(m, func(_, _, _, host *testbed.Port) { host.DefaultOffloads = true })
	m.start()
	contains(t, root.Process.Output(), "ethtool -K PEER tx off", "ethtool -K PEER gro on")
	contains(t, host.Process.Output(), "ethtool -K eth0 tx off")
	isGoOnly := func(want bool) {
		t.Helper()
		await(m, root, fmt.Sprint("at go_only ", want), control.TopicStatus, func(s []control.Status) bool { return s[0].Ports[1].GoOnly == want })
	}
	flow := m.flow(outside, host)
	isGoOnly(true)
	m.forwardedBy(testbed.ForwardedByGo, flow, root)

	m.run(host, "ethtool", "-K", "eth0", "tx", "off")
	must(t, testbed.Transfer(m.ctx, host, outside, 100_000))
	m.run(host, "ethtool", "-K", "eth0", "gro", "on")
	isGoOnly(false)
	m.forwardedBy(testbed.ForwardedByXDP, flow, root)
	m.run(host, "ethtool", "-K", "eth0", "gro", "off")
	isGoOnly(true)
	m.forwardedBy(testbed.ForwardedByGo, flow, root)
}

func TestDriverWithoutNativeXDP(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	host := m.add("host", testbed.Host)
	bridge := root.Port("br0")
	must(t, root.Bridge(bridge.Name, host.Port("eth0").End))
	m.start()
	contains(t, m.cli(root, "show", "status"), "generic copy yes")
	m.reach(outside, host.Addr)
	must(t, testbed.Transfer(m.ctx, outside, host, 100_000))
}

func TestOtherVLANsAreNotRouted(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	leaf := m.add("leaf", testbed.Leaf)
	down, up := root.Port("mesh"), leaf.Port("mesh")
	down.Keys, up.Keys = "vlan = 10", "vlan = 10\nframing = \"lowpan\""
	link := m.connect(down, up)
	m.start()
	must(t, testbed.Transfer(m.ctx, outside, leaf, 10_000))

	tap, err := link.Tap(0)
	must(t, err)
	arrivals, err := outside.Tap("eth0")
	must(t, err)
	ours, other := []byte{0x81, 0, 0, 10}, []byte{0x81, 0, 0, 11}
	taggings := [][]byte{nil, other, slices.Concat(other, ours), slices.Concat(ours, other), slices.Concat([]byte{0x88, 0xa8, 0, 10}, ours), ours}
	for _, engine := range []string{"xdp", "afxdp"} {
		must(t, m.SetEngine(m.ctx, engine))
		for i, tags := range taggings {
			packet := wire.ICMPPacket(leaf.Addr, outside.Addr, 64, []byte{wire.ICMPEchoReply, 0, 0, 0, 0, 0, 0, byte(i)})
			must(t, tap.Send(slices.Concat([]byte(down.MAC), up.MAC, tags, []byte{0x86, 0xdd}, packet)))
		}
		if first := m.nextICMP(arrivals, wire.ICMPEchoReply); int(first[7]) != len(taggings)-1 {
			t.Errorf("%s routed a frame with the tags %x", engine, taggings[first[7]])
		}
	}
}

func TestOneInterfaceServesSeveralVLANs(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	east, west := m.add("east", testbed.Leaf), m.add("west", testbed.Leaf)
	trunk := root.Port("trunk")
	tap := m.tap(m.connect(trunk, east.Port("eth0"), west.Port("eth0")))
	trunk.Keys, east.Ports[0].Keys, west.Ports[0].Keys = "vlan = 10", "vlan = 10", "vlan = 20"
	root.Tables = "[[port]]\nname = 'trunk'\nvlan = 20"
	m.start()
	m.inEveryForm(root, func(m *mesh, engine string, _ bool) {
		for _, pair := range [][2]*node{{east, west}, {west, east}, {outside, east}, {west, outside}} {
			flow := m.flow(pair[0], pair[1])
			m.forwardedBy(engine+"/forwarded", flow, root)
		}
		if frames := m.carriers(m.flow(east, west), tap); len(frames) != 2 {
			m.t.Errorf("the datagram should cross the trunk once in each VLAN: %x", frames)
		}
	})
}

func TestLoWPANFraming(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	router := m.add("router", testbed.Router)
	down, up := root.Port("mesh"), router.Port("mesh")
	down.Keys, up.Keys = `framing = "lowpan"`, `framing = "lowpan"`
	// Linux would send its own plain IPv6.
	down.Silent, up.Silent = true, true
	link := m.connect(down, up)
	whole, tap := m.tap(link), m.tap(link)
	host := m.below("host", testbed.Host, router)
	m.start()
	m.inEveryForm(root, func(m *mesh, engine string, compress bool) {
		must(m.t, testbed.Transfer(m.ctx, outside, host, 20_000))
		down := m.flow(outside, host)
		for _, flow := range []*testbed.Flow{down, down.Reverse()} {
			must(m.t, flow.Stream(m.ctx, 1, 1))
			if frame := m.carriers(flow, tap)[0]; framedAs(frame, loRH) != compress {
				m.t.Errorf("a frame has the wrong form: %x", frame)
			}
			if compress || engine == "afxdp" {
				m.forwardedBy(engine+"/forwarded", flow, root, router)
			}
		}
	})
	const shortestEthernet = 60 // A NIC would pad a shorter frame, and IPHC has no length.
	for _, frame := range captured(whole) {
		if !framedAs(frame, loWPAN) || len(frame) < shortestEthernet {
			t.Fatalf("a frame is short, or not LoWPAN: %x", frame)
		}
	}
}

func TestPortsThatCannotWorkAreExplained(t *testing.T) {
	m := newMesh(t)
	_, root, _ := smallest(m, nil)
	refuses := func(want string) {
		t.Helper()
		must(t, root.Launch())
		if err := root.Process.Wait(m.ctx); fmt.Sprint(err) != "exit status 1" {
			t.Errorf("ended with %v", err)
		}
		contains(t, root.Process.Output(), want)
		root.Process = nil
	}
	m.run(root, "ip", "link", "set", "mesh", "mtu", "9000")
	refuses("rplfwd: port mesh: the MTU is 9000, and rplfwd needs 1280 to 2798; run: ip link set mesh mtu 1500")
	m.run(root, "ip", "link", "set", "mesh", "mtu", "1500")
	root.Ports[1].Name = "lo"
	refuses("rplfwd: port lo: not an Ethernet interface")
	root.Ports[1].Name = "mesh"

	m.start()
	first, socket := root.Process, root.Control
	refuses("another daemon is listening")
	root.Control += "2"
	refuses("rplfwd: port uplink: another XDP program has it")
	root.Process, root.Control = first, socket
	m.reach(root, m.Nodes[2].Addr)
}
