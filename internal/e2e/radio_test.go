package e2e

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"rplfwd/internal/codectest"
	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/need"
	"rplfwd/internal/testbed"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/zep"
)

// fullPing is the data of an echo request of 1280 bytes.
const fullPing = wire.MinMTU - wire.IPv6Len - 8

// A radioEnd is one of two ZEP ports on a veth.
type radioEnd struct {
	*node
	ip, linkAddr string
}

// air joins two nodes by ZEP. Only the lower is told of its peer.
func (m *mesh) air(name string, upper, lower radioEnd, keys string) {
	must(m.t, lab.Veth(lab.End{Namespace: upper.Namespace, Name: name}, lab.End{Namespace: lower.Namespace, Name: name}))
	for _, end := range []radioEnd{upper, lower} {
		prefix := netip.MustParsePrefix(end.ip)
		must(m.t, end.AddAddress(name, prefix))
		listen := netip.AddrPortFrom(prefix.Addr(), zep.Port)
		end.Port("zep-" + name).Keys = fmt.Sprintf("framing = 'zep'\nlisten = %q\nlink_address = %q\npan_id = 0xbeef\n%s", listen, end.linkAddr, keys)
		keys += fmt.Sprintf("\npeer = %q", listen)
	}
}

// saveAir returns a pcap file of what a tap has queued.
func saveAir(t *testing.T, tap *lab.Tap) string {
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	must(t, w.WriteFileHeader(1<<16, layers.LinkTypeEthernet))
	ended, end := context.WithCancel(context.Background())
	end()
	for f, err := tap.Receive(ended); err == nil; f, err = tap.Receive(ended) {
		must(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: f.Time, CaptureLength: len(f.Data), Length: len(f.Data)}, f.Data))
	}
	path := filepath.Join(t.TempDir(), "air.pcap")
	must(t, os.WriteFile(path, file.Bytes(), 0o600))
	return path
}

// dissectAir returns tshark's fields for each ZEP datagram of a file.
func dissectAir(t *testing.T, path string, fields ...string) []map[string]string {
	return codectest.Rows(t, fields, "-n", "-r", path, "-Y", "zep && !icmp", "-d", "wpan.panid==0xbeef,6lowpan", "-o", "6lowpan.context0:"+testbed.MeshPrefix.String())
}

func TestRadios(t *testing.T) {
	for _, c := range []struct {
		name, format, field string
		frameSize           int
		keys                string
	}{
		{"extended", "02:12:4b:00:00:00:00:0%d", "wpan.src64", 127, ""},
		{"short", "01:0%d", "wpan.src16", 100, "frame_size = 100\nmtu = 1500"},
	} {
		t.Run(c.name, func(t *testing.T) {
			m := newMesh(t)
			outside, root := m.border()
			near, far := m.add("near", testbed.Router), m.add("far", testbed.Router)
			addr := func(i int) string { return fmt.Sprintf(c.format, i) }
			m.air("air1", radioEnd{root, "192.0.2.1/24", addr(1)}, radioEnd{near, "192.0.2.2/24", addr(2)}, c.keys)
			m.air("air2", radioEnd{near, "fd99::1/64", addr(3)}, radioEnd{far, "fd99::2/64", addr(4)}, c.keys)
			near.Addr, far.Addr = formedFrom(t, addr(2)), formedFrom(t, addr(4))
			host := m.below("host", testbed.Host, far)
			tap, err := root.Tap("air1")
			must(t, err)
			m.start()
			contains(t, m.cli(root, "show", "status"), "zep-air1 mesh zep up "+addr(1))

			m.inEveryForm(root, func(m *mesh, _ string, compress bool) {
				for _, to := range []*node{near, far, host} {
					m.reachWith(outside, to.Addr, 8)
					m.reachWith(outside, to.Addr, fullPing)
				}
				m.reachWith(far, outside.Addr, fullPing)
				m.reachWith(root, far.Addr, 8)
				trace := m.cli(near, "trace", far.Addr.String(), "--from", outside.Addr.String())
				contains(m.t, trace, addr(1), addr(4), "forwarded")
				if strings.Contains(trace, "6LoRH") != compress {
					m.t.Errorf("with compression %v:\n%s", compress, trace)
				}
			})
			captureRadio(m, outside, root, far)
			checkAir(t, tap, c.field, c.frameSize, far.Addr)
		})
	}
}

// captureRadio checks that a capture shows the packets of a radio as plain IPv6.
func captureRadio(m *mesh, outside, root, far *node) {
	path := filepath.Join(m.t.TempDir(), "radio.pcapng")
	capture := (&observed{root: root}).startCapture(m, "-w", path, "--port", "zep-air1", "--address", outside.Addr.String())
	m.reach(outside, far.Addr)
	capture.interrupt(m)
	out, err := exec.Command(binary(m.t), "decode", path).CombinedOutput()
	must(m.t, err)
	contains(m.t, string(out), "echo_request", "echo_reply", "bad checksums: 0")
}

func formedFrom(t *testing.T, linkAddr string) netip.Addr {
	b, err := net.ParseMAC(linkAddr)
	if err != nil { // a short one
		return netip.MustParseAddr("2001:db8:1::ff:fe00:" + strings.ReplaceAll(linkAddr, ":", ""))
	}
	a, ok := wire.LinkAddrFromSlice(b)
	if !ok {
		t.Fatal(linkAddr)
	}
	return wire.WithIID(testbed.MeshPrefix, a)
}

// checkAir has tshark check every frame, and reassemble the plain pings to far.
func checkAir(t *testing.T, tap *lab.Tap, sourceField string, frameSize int, far netip.Addr) {
	path := saveAir(t, tap)
	var longest, fullPings, with6LoRH, dios int
	for _, row := range dissectAir(t, path, "zep.length", "wpan.fcs_ok", "wpan.dst_pan", "wpan.dst16", sourceField,
		"6lowpan.pagenb", "ipv6.dst", "ipv6.plen", "icmpv6.type", "icmpv6.code", "icmpv6.checksum.status", "_ws.malformed") {
		length, _ := strconv.Atoi(row["zep.length"])
		longest = max(longest, length)
		if row["wpan.fcs_ok"] != "1" || row["wpan.dst_pan"] != "0xbeef" || row[sourceField] == "" {
			t.Errorf("bad frame: %v", row)
		}
		if row["6lowpan.pagenb"] != "" {
			if row["icmpv6.checksum.status"] == "1" { // tshark does not know the root that others leave out.
				with6LoRH++
			}
			continue
		}
		isDAO := row["icmpv6.type"] == "155" && row["icmpv6.code"] == "2" // tshark lacks the Target of RFC 9010.
		if row["_ws.malformed"] != "" && !isDAO || strings.Contains(row["icmpv6.checksum.status"], "0") {
			t.Errorf("bad packet: %v", row)
		}
		if row["icmpv6.type"] == "128" && row["icmpv6.checksum.status"] == "1" && strings.HasSuffix(row["ipv6.dst"], far.String()) && strings.HasSuffix(row["ipv6.plen"], "1240") {
			fullPings++
		}
		if row["ipv6.dst"] == "ff02::1a" && row["wpan.dst16"] == "0xffff" {
			dios++
		}
	}
	if longest > frameSize || longest <= frameSize-8 || fullPings < 2 || with6LoRH == 0 || dios == 0 {
		t.Errorf("the longest frame has %d bytes; tshark saw %d pings of 1280 bytes, %d packets with a 6LoRH and %d broadcasts of RPL", longest, fullPings, with6LoRH, dios)
	}
	// tshark does not join fragments that start with a 6LoRH.
	out, err := exec.Command(binary(t), "decode", path).CombinedOutput()
	must(t, err)
	contains(t, string(out), "bad checksums: 0")
	if !regexp.MustCompile(`6lowpan headers=srh,rpi,(ip_in_ip,)?iphc length=1[0-9]{3}`).Match(out) {
		t.Error("no long packet with a compressed route was reassembled")
	}
}

// replayRIOT runs a daemon in the place of one of the capture's two nodes, and sends it what
// the other sent. It returns a tap on what they say.
func replayRIOT(m *mesh, n *node, port, otherPort uint16, file string) (tap *lab.Tap, replay func()) {
	capture, err := os.Open(need.Capture(m.t, "recorded/riot-zep.pcap"))
	must(m.t, err)
	defer capture.Close()
	r, err := pcapgo.NewReader(capture)
	must(m.t, err)
	var datagrams [][]byte
	for frame, _, err := r.ReadPacketData(); err == nil; frame, _, err = r.ReadPacketData() {
		udp, ok := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).Layer(layers.LayerTypeUDP).(*layers.UDP)
		if ok && uint16(udp.SrcPort) == otherPort {
			datagrams = append(datagrams, udp.Payload)
		}
	}
	loopback := netip.MustParseAddr("127.0.0.1")
	riot, err := n.ListenUDP(netip.AddrPortFrom(loopback, otherPort))
	must(m.t, err)
	tap, err = n.Tap("lo")
	must(m.t, err)
	file = fmt.Sprintf("role = %q\nsocket = %q\nstate_dir = %q\npin_dir = %q\n%s\nname = 'radio'\nframing = 'zep'\nlisten = '127.0.0.1:%d'\npeer = '127.0.0.1:%d'\n",
		n.Role, n.Control, n.StateDir(), n.PinDir(), file, port, otherPort)
	must(m.t, os.WriteFile(n.ConfigPath(), []byte(file), 0o600))
	n.Process, err = n.Start(exec.Command(binary(m.t), "run", "-c", n.ConfigPath()))
	must(m.t, err)
	await(m, n, "running", control.TopicStatus, func([]control.Status) bool { return true })
	return tap, func() {
		for _, datagram := range datagrams {
			_, err := riot.WriteToUDPAddrPort(datagram, netip.AddrPortFrom(loopback, port))
			must(m.t, err)
		}
	}
}

// wantSaid checks that tshark finds a daemon's acknowledgements, and ICMP messages "type/code".
func wantSaid(t *testing.T, tap *lab.Tap, port string, messages ...string) {
	var said []string
	for _, row := range dissectAir(t, saveAir(t, tap), "udp.srcport", "wpan.fcs_ok", "wpan.frame_type", "icmpv6.type", "icmpv6.code", "icmpv6.checksum.status") {
		switch {
		case row["udp.srcport"] != port || row["wpan.fcs_ok"] != "1":
		case row["wpan.frame_type"] == "0x0002":
			said = append(said, "ack")
		case row["icmpv6.checksum.status"] == "1":
			said = append(said, row["icmpv6.type"]+"/"+row["icmpv6.code"])
		}
	}
	for _, want := range append(messages, "ack") {
		if !slices.Contains(said, want) {
			t.Errorf("%s is not among %v", want, said)
		}
	}
}

func (m *mesh) awaitCount(n *node, source, name string, each func()) {
	m.t.Helper()
	await(m, n, "counting "+source+" "+name, control.TopicCounters, func(all []control.Counter) bool {
		each()
		return slices.ContainsFunc(all, func(c control.Counter) bool { return c.Source == source && c.Name == name && c.Count > 0 })
	})
}

func TestRootTakesAReplayedRIOTNode(t *testing.T) {
	m := newMesh(t)
	root := m.add("root", testbed.Root)
	tap, replay := replayRIOT(m, root, 17754, 17755,
		"[[instance]]\nid = 1\nmop = 2\naddress = 'fd00::1:1'\nprefix = 'fd00::/64'\n[[port]]\nlink_address = '02:00:00:00:00:00:00:01'")
	replay()
	await(m, root, "routing to RIOT", control.TopicRoutes, func(routes []control.Route) bool {
		return slices.ContainsFunc(routes, func(r control.Route) bool { return r.Target == netip.MustParsePrefix("fd00::2/128") })
	})
	m.awaitCount(root, "sent", "DAO-ACK", func() {})
	m.awaitCount(root, "sent", "NA", func() {})
	m.awaitCount(root, control.SourceRadio, "repeated", replay)
	wantSaid(t, tap, "17754", "136/0", "155/3")
}

func TestRouterJoinsAReplayedRIOTRoot(t *testing.T) {
	m := newMesh(t)
	router := m.add("router", testbed.Router)
	tap, replay := replayRIOT(m, router, 17755, 17754, "[[instance]]\nid = 1\n[[port]]\nlink_address = '02:00:00:00:00:00:00:02'")
	replay()
	await(m, router, "in RIOT's DODAG", control.TopicDODAG, func(g []control.DODAG) bool {
		return g[0].Joined && g[0].ID == netip.MustParseAddr("fd00::1:1") && g[0].Address == netip.MustParseAddr("fd00::2")
	})
	m.awaitCount(router, "sent", "DAO", func() {})
	wantSaid(t, tap, "17755", "155/2")
}

func TestRadiosOfBothKindsInStoringModeAndAfterRestarts(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	root.Instance = "mop = 3"
	near, far := m.add("near", testbed.Router), m.add("far", testbed.Leaf)
	m.air("air1", radioEnd{root, "192.0.2.1/24", "00:01"}, radioEnd{near, "192.0.2.2/24", "02:00:00:00:00:00:00:02"}, "")
	m.air("air2", radioEnd{near, "fd99::1/64", "02:00:00:00:00:00:00:03"}, radioEnd{far, "fd99::2/64", "00:04"}, "")
	far.Addr = formedFrom(t, "00:04")
	m.start()
	m.inEveryForm(root, func(m *mesh, _ string, _ bool) { m.reachWith(outside, far.Addr, fullPing) })
	for _, n := range []*node{near, root} {
		m.stop(n)
		m.start()
		m.reachWith(outside, far.Addr, fullPing)
	}
}
