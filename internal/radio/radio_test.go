package radio

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"rplfwd/fastpath"
	"rplfwd/internal/codectest"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/ieee802154"
	"rplfwd/internal/wire/lowpan"
	"rplfwd/internal/wire/zep"
	"rplfwd/tables"
)

var (
	short1, short2 = linkAddr("0001"), linkAddr("0002")
	long1, long2   = linkAddr("0200000000000001"), linkAddr("0200000000000002")

	peerA, peerB = netip.MustParseAddrPort("192.0.2.1:1"), netip.MustParseAddrPort("192.0.2.1:2")
	root         = netip.MustParseAddr("2001:db8::1")
	start        = time.Unix(1e9, 0)
)

func linkAddr(text string) wire.LinkAddr {
	a, _ := wire.LinkAddrFromSlice(codectest.Hex(text))
	return a
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newTables(t testing.TB) *tables.Tables {
	tab, err := tables.New(tables.Limits{Routes: 4, Neighbors: 4, Paths: 4}, 1)
	must(t, err)
	tab.Writer().SetOptions(tables.Options{Role: tables.RoleRoot})
	must(t, tab.Writer().SetInstance(tables.Instance{Root: root, Address: root, RPIType: wire.RPISkip}))
	return tab
}

func configFor(addr wire.LinkAddr) Config {
	return Config{Peer: peerA, Addr: addr, PAN: 0x23, Channel: 26, FrameSize: 127, Reassemblies: 4, ReassemblyTimeout: 10 * time.Second}
}

// A recorded is a mac that keeps what it sends.
type recorded struct {
	*mac
	sent [][]byte
	to   []netip.AddrPort
}

func record(t testing.TB, cfg Config) *recorded {
	r := new(recorded)
	r.mac = newMAC(cfg, newTables(t), func(datagram []byte, to netip.AddrPort) error {
		r.sent, r.to = append(r.sent, bytes.Clone(datagram)), append(r.to, to)
		return nil
	})
	return r
}

func (r *recorded) datagramsOf(packet []byte) [][]byte {
	r.sent, r.to = nil, nil
	r.send(start, packet)
	return r.sent
}

// hear returns the packets that some datagrams complete.
func (r *recorded) hear(now time.Time, datagrams ...[]byte) (packets [][]byte) {
	for _, d := range datagrams {
		if p := r.receive(now, nil, d, peerA); p != nil {
			packets = append(packets, p)
		}
	}
	return packets
}

func (r *recorded) wantCount(t *testing.T, now time.Time, name string, want int) {
	t.Helper()
	if all := r.counters(now); !slices.Contains(all, Counter{name, uint64(want)}) {
		t.Errorf("%s is not %d: %v", name, want, all)
	}
}

// routed returns an IPv6 packet of a size from the root along a route, and the same compressed.
func routed(t testing.TB, to, from wire.LinkAddr, size, hops int) (plain, packet []byte) {
	var route []wire.Addr
	for i := range hops {
		route = append(route, wire.Addr{Hi: wire.AddrFrom(root).Hi, Lo: uint64(i+1)<<56 | 7})
	}
	plain = make([]byte, size)
	for i := range plain {
		plain[i] = byte(i)
	}
	h := wire.Header{Src: wire.AddrFrom(root), NextHeader: wire.ProtoICMP, HopLimit: 64}
	wire.PutRouted(plain, h, wire.RPI{Flags: wire.RPIDown}, wire.RPISkip, route, size-wire.RoutedLen(route))
	buf := wire.Buffer{Mem: append(make([]byte, fastpath.Headroom), plain...), Start: fastpath.Headroom, End: fastpath.Headroom + size}
	if !lowpan.Compress(&buf, &lowpan.Link{Root: h.Src, RPIType: wire.RPISkip, SrcIID: from.IID(), DstIID: to.IID(), Unpadded: true}, new(lowpan.Scratch)) {
		t.Fatal("not compressed")
	}
	return plain, append(wire.AppendRadioHeader(nil, to, from), buf.Bytes()...)
}

func datagram(t testing.TB, frame string) []byte {
	d, err := (&zep.Header{Channel: 26}).Append(nil, ieee802154.AppendFCS(codectest.Hex(frame)))
	must(t, err)
	return d
}

func TestEverySizeArrives(t *testing.T) {
	for _, ends := range [][2]wire.LinkAddr{{short1, short2}, {long1, long2}, {short1, long2}} {
		for _, frameSize := range []int{MinFrameSize, 127, zep.MaxFrameLen} {
			cfg := configFor(ends[0])
			cfg.FrameSize = frameSize
			a, b := record(t, cfg), record(t, configFor(ends[1]))
			for size := 72; size <= 2047; size += 1 + size/100 {
				_, packet := routed(t, ends[1], ends[0], size, 1)
				sent := a.datagramsOf(packet)
				if slices.ContainsFunc(sent, func(d []byte) bool { return len(d) > zep.HeaderLen+frameSize }) {
					t.Fatalf("a frame is over %d bytes", frameSize)
				}
				slices.Reverse(sent)
				if got := b.hear(start, sent...); len(got) != 1 || !bytes.Equal(got[0], packet) {
					t.Fatalf("%v, frames of %d, a packet of %d: got %x", ends, frameSize, size, got)
				}
			}
		}
	}
}

func TestRouteThatOutgrowsTheFirstFragmentIsNotCompressed(t *testing.T) {
	a, b := record(t, configFor(long1)), record(t, configFor(long2))
	for hops, want6LoRH := range map[int]bool{3: true, 20: false} {
		plain, packet := routed(t, long2, long1, 600, hops)
		got := b.hear(start, a.datagramsOf(packet)...)
		if len(got) != 1 {
			t.Fatalf("%d hops: %d packets", hops, len(got))
		}
		arrived := got[0][wire.RadioHeaderLen:]
		b.tables.Begin()
		if arrived[0] == lowpan.Page1 != want6LoRH || !bytes.Equal(b.expander.Expand(arrived, long2, long1, b.tables.Snapshot), plain) {
			t.Errorf("%d hops: %x", hops, arrived)
		}
		b.tables.End()
	}
	_, packet := routed(t, long2, long1, 2048, 1)
	if sent := a.datagramsOf(packet); len(sent) > 0 {
		t.Error("datagram_size has 11 bits")
	}
	a.wantCount(t, start, "unsendable", 1)
}

func TestReassemblyIsBoundedInNumberAndTime(t *testing.T) {
	a, b := record(t, configFor(long1)), record(t, configFor(long2))
	_, packet := routed(t, long2, long1, 1280, 1)
	var rests [][][]byte
	const begun = 100
	for i := range begun {
		sent := a.datagramsOf(packet)
		b.hear(start.Add(time.Duration(i)), sent[0])
		rests = append(rests, sent[1:])
	}
	b.wantCount(t, start, "fragments_evicted", begun-b.cfg.Reassemblies)
	inTime, late := start.Add(b.cfg.ReassemblyTimeout), start.Add(b.cfg.ReassemblyTimeout+begun)
	if got := b.hear(inTime, rests[begun-1]...); len(got) != 1 {
		t.Error("the newest datagram was lost")
	}
	b.wantCount(t, inTime, "fragments_timed_out", 0)
	b.wantCount(t, late, "fragments_timed_out", b.cfg.Reassemblies-1)
	if got := b.hear(late, rests[begun-2]...); len(got) != 0 {
		t.Error("a datagram outlived the timeout")
	}
	buf, next := make([]byte, 0, 2048), 0
	if n := testing.AllocsPerRun(begun-1, func() { b.receive(late, buf, rests[next][0], peerA); next++ }); n > 0 {
		t.Errorf("%v allocations for a fragment", n)
	}
}

// The frames are spelled out: control, sequence number, PAN, destination, source, payload.
var frames = map[string]string{
	"frames_received":  "4198 01 2300 0200 0100 7b333a",
	"other_pan":        "4198 01 2400 0200 0100 7b333a",
	"other_station":    "4198 01 2300 0300 0100 7b333a",
	"bad_frame_source": "4198 01 2300 0200 ffff 7b333a",
	"secured":          "4998 01 2300 0200 0100 01 00000000 7b333a 00000000",
	"not_data":         "0200 01",
	"malformed_frame":  "4198 01 2300 02",
	"mesh_under":       "4198 01 2300 0200 0100 b1 0005 0002 7b333a",
	"bad_fragment":     "4198 01 2300 0200 0100 c050 0001 7b",
}

func TestWhatIsNotForThePortIsCounted(t *testing.T) {
	good := datagram(t, frames["frames_received"])
	changed := func(at int) []byte { d := bytes.Clone(good); d[at] ^= 1; return d }
	datagrams := map[string][]byte{"not_zep": changed(0), "other_channel": changed(4), "bad_fcs": changed(len(good) - 1)}
	for name, frame := range frames {
		datagrams[name] = datagram(t, frame)
	}
	for name, d := range datagrams {
		r := record(t, configFor(short2))
		if got := r.hear(start, d); len(got) == 1 != (name == "frames_received") || len(r.sent) > 0 {
			t.Errorf("%s: took %x, and sent %x", name, got, r.sent)
		}
		r.wantCount(t, start, name, 1)
	}
}

func TestRepeatedFrameIsAcknowledgedAgainAndTakenOnce(t *testing.T) {
	r, d := record(t, configFor(short2)), datagram(t, "6198 56 2300 0200 0100 7b333a")
	if got := r.hear(start, d, d); len(got) != 1 || len(r.sent) != 2 || !bytes.HasPrefix(r.sent[1][zep.HeaderLen:], codectest.Hex("0200 56")) {
		t.Errorf("took %x, and sent %x", got, r.sent)
	}
	if got := r.hear(start.Add(repeatWindow), d); len(got) != 1 {
		t.Error("a later frame was taken for a repeat")
	}
}

func TestSendsOnlyToPeersGivenOrHeard(t *testing.T) {
	from := func(src string) []byte { return datagram(t, "4198 01 2300 ffff"+src+"7b333a") }
	wantPeers := func(r *recorded, to wire.LinkAddr, want ...netip.AddrPort) {
		t.Helper()
		if r.datagramsOf(append(wire.AppendRadioHeader(nil, to, short2), codectest.Hex("7b333a")...)); !slices.Equal(r.to, want) {
			t.Errorf("%v went to %v, not %v", to, r.to, want)
		}
	}
	given := record(t, configFor(short2))
	if given.receive(start, nil, from("0100"), peerB) != nil {
		t.Error("a stranger was heard")
	}
	given.wantCount(t, start, "other_peer", 1)
	wantPeers(given, short1, peerA)

	cfg := configFor(short2)
	cfg.Peer = netip.AddrPort{}
	r := record(t, cfg)
	r.receive(start, nil, datagram(t, frames["other_pan"]), peerA)
	wantPeers(r, ieee802154.Broadcast)
	r.wantCount(t, start, "no_peer", 1)
	r.receive(start, nil, from("0100"), peerB)
	r.hear(start, from("0300"), from("0400"))
	wantPeers(r, short1, peerB)
	wantPeers(r, ieee802154.Broadcast, peerA, peerB)
	for i := range maxStations {
		r.hear(start.Add(time.Second), from(hex.EncodeToString([]byte{byte(i), 1})))
	}
	if wantPeers(r, ieee802154.Broadcast, peerA); len(r.stations.all) != maxStations {
		t.Errorf("%d stations", len(r.stations.all))
	}
}

func TestSilentPeerGetsNoMoreBroadcasts(t *testing.T) {
	cfg := configFor(short2)
	cfg.Peer = netip.AddrPort{}
	r := record(t, cfg)
	hear := func(hours int, src string, peer netip.AddrPort) {
		r.receive(start.Add(time.Duration(hours)*time.Hour), nil, datagram(t, "4198 01 2300 ffff"+src+"7b333a"), peer)
	}
	wantPeers := func(hours int, to wire.LinkAddr, want ...netip.AddrPort) {
		t.Helper()
		r.to = nil
		if r.send(start.Add(time.Duration(hours)*time.Hour), append(wire.AppendRadioHeader(nil, to, short2), codectest.Hex("7b333a")...)); !slices.Equal(r.to, want) {
			t.Errorf("after %d hours %v went to %v, not %v", hours, to, r.to, want)
		}
	}
	hear(0, "0100", peerA)
	hear(2, "0300", peerB)
	wantPeers(3, ieee802154.Broadcast, peerA, peerB)
	wantPeers(4, ieee802154.Broadcast, peerB)
	wantPeers(4, long1, peerB)
	wantPeers(6, ieee802154.Broadcast)
	wantPeers(6, short1, peerA)
	hear(7, "0100", peerA)
	wantPeers(7, ieee802154.Broadcast, peerA)
}

func TestPeerInsideTheMeshIsRefused(t *testing.T) {
	cfg := configFor(short2)
	cfg.Peer = netip.AddrPortFrom(root.Next(), zep.Port)
	r := record(t, cfg)
	_, packet := routed(t, short1, short2, 72, 1)
	if r.receive(start, nil, datagram(t, frames["frames_received"]), cfg.Peer) != nil || len(r.datagramsOf(packet)) > 0 {
		t.Error("the mesh carries its own link")
	}
	r.wantCount(t, start, "other_peer", 1)
	r.wantCount(t, start, "send_failed", 1)
}

func TestLinkLocalPeerIsNotHeard(t *testing.T) {
	cfg := configFor(short2)
	cfg.Peer = netip.AddrPort{}
	r, wantsAck := record(t, cfg), datagram(t, "6198 56 2300 0200 0100 7b333a")
	if r.receive(start, nil, wantsAck, netip.MustParseAddrPort("[fe80::1%eth1]:1")) != nil || len(r.sent) > 0 {
		t.Errorf("it was heard, or answered at %v", r.to)
	}
	r.wantCount(t, start, "other_peer", 1)
}

func TestBindsOnlyItsAddress(t *testing.T) {
	cfg := configFor(short2)
	cfg.Listen, cfg.Peer = netip.MustParseAddrPort("127.0.0.1:0"), netip.AddrPort{}
	p, err := Open(cfg, newTables(t))
	must(t, err)
	defer p.Close()
	cfg.Listen = netip.MustParseAddrPort(p.conn.LocalAddr().String())
	if _, err := Open(cfg, newTables(t)); err == nil || !strings.Contains(err.Error(), "another program has 127.0.0.1:") {
		t.Errorf("a second port: %v", err)
	}
	beside, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2), Port: int(cfg.Listen.Port())})
	must(t, err)
	defer beside.Close()
	_, err = beside.WriteToUDPAddrPort(datagram(t, frames["frames_received"]), cfg.Listen)
	must(t, err)
	must(t, p.conn.SetReadDeadline(time.Now().Add(time.Minute)))
	if err := p.Run(func([]byte) { p.Interrupt() }); !errors.Is(err, os.ErrDeadlineExceeded) || !slices.Contains(p.Counters(), Counter{"frames_received", 1}) {
		t.Errorf("%v; %v", err, p.Counters())
	}
}

// FuzzReceive gives a port two frames with a right FCS, and has it send on what it takes.
func FuzzReceive(f *testing.F) {
	for _, frame := range frames {
		f.Add(codectest.Hex(frame), codectest.Hex(frames["frames_received"]))
	}
	f.Add(codectest.Hex("4198 01 2300 0200 0100 c030 0001 7b333a"), codectest.Hex("4198 02 2300 0200 0100 e030 0001 05 0102030405060708"))
	cfg := configFor(short2)
	cfg.FrameSize = MinFrameSize
	r := record(f, cfg)
	f.Fuzz(func(t *testing.T, first, second []byte) {
		for _, frame := range [][]byte{first, second} {
			d, _ := (&zep.Header{Channel: 26}).Append(nil, ieee802154.AppendFCS(bytes.Clone(frame)))
			for _, packet := range r.hear(start, frame, d) {
				if slices.ContainsFunc(r.datagramsOf(packet), func(d []byte) bool { return len(d) > zep.HeaderLen+MinFrameSize }) {
					t.Error("a frame is too long")
				}
			}
		}
	})
}
