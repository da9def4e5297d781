package decode

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/gopacket/gopacket/layers"

	"rplfwd/internal/wire/ieee802154"
)

// The fields that tshark lacks, spelled out from the figures of the RFCs.
var messages = []struct{ name, msg, want string }{
	{"EARO and uptime (RFC 9685 §7.1, §10)", "8700 0000 00000000 ff0300000000000000000000000000fc 2102 00 07 13 f0 003c" + rovrHex + "2a01 2805 c0 123456", `
  ns target=ff03::fc
    earo status=0 meaning=Success kind=multicast route opaque=7 opaque_kind=0 tid=240 lifetime_min=60 rovr=1112131415161718
    uptime uptime_ms=5120 sleepy nssi=291 peer_nssi=1110`},
	{"a refusal", "8800 0000 c0000000" + leafHex + "2102 0c 00 61 01 0000" + rovrHex, `
  na target=fd00::3 router solicited
    earo status=12 meaning="Invalid Registration" kind=anycast crypto_id opaque=0 opaque_kind=0 tid=1 lifetime_min=0 rovr=1112131415161718`},
	{"6CIO (RFC 9685 §5)", "8500 0000 00000000 2401 0096 00000000", `
  rs
    capabilities multicast router routing_registrar earo`},
	{"EDAR (RFC 9685 §7.2)", "9d01 0000 80 f0 003c" + rovrHex + leafHex, `
  edar address=fd00::3 kind=anycast tid=240 lifetime_min=60 rovr=1112131415161718`},
	{"EDAC", "9e01 0000 01 f0 003c" + rovrHex + leafHex, `
  edac address=fd00::3 status=1 meaning="Duplicate Address" tid=240 lifetime_min=60 rovr=1112131415161718`},
	{"Target (RFC 9010 §6.1, RFC 9685 §6.6)", "9b02 0000 1e 80 00 09 051a 61 80" + leafHex + rovrHex + "0614 80 00 f0 1e" + nodeHex, `
  dao instance=30 sequence=9 want_ack
    target prefix=fd00::3/128 kind=anycast proxy rovr=1112131415161718
    transit parent=fd00::2 external path_control=0 path_sequence=240 path_lifetime=30`},
	{"RPL Status (RFC 9010 §6.3)", "9b03 0000 1e 00 09 c1", `
  dao_ack instance=30 sequence=9 status=193 rejected nd_status=1 meaning="Duplicate Address"`},
	{"DCO (RFC 9009 §4.3)", "9b07 0000 1e 80 c3 09 0512 00 80" + leafHex + "0604 40 00 f1 00", `
  dco instance=30 sequence=9 want_ack status=195 rejected nd_status=3 meaning=Moved
    target prefix=fd00::3/128 kind=unicast
    transit invalidate path_control=0 path_sequence=241 path_lifetime=0`},
	{"P, T and 0x23 (RFC 9010 §6.2)", "9b01 0000 1e f0 0100 a8 05 0000" + rootHex + "040e 70 08 0c 0a 0700 0100 0001 00 1e 003c", `
  dio instance=30 version=240 rank=256 mop=5 grounded preference=0 dtsn=5 dodag_id=fd00::1
    config root_proxies compression rpi_0x23 path_control_size=0 interval_doublings=8 interval_min=12 redundancy=10` +
		` max_rank_increase=1792 min_hop_rank_increase=256 ocp=1 default_lifetime=30 lifetime_unit=60`},
	{"MLD", "8f00 0000 0000 0001 04 00 0000 ff0300000000000000000000000000fc", `
  mld_report
    record type=4 group=ff03::fc sources=0`},
}

func TestSignalling(t *testing.T) {
	for _, m := range messages {
		r := New(Options{}).Decode(raw(icmp(m.msg)))
		_, got, _ := strings.Cut(string(r.AppendText(nil)), "checksum_status=good")
		if got != m.want+"\n" {
			t.Errorf("%s:%s\nwant%s", m.name, got, m.want)
		}
	}
}

// tunnelDown is an SRH, an RPI and an IP-in-IP-6LoRH, and then the IPHC.
const tunnelDown = "f1 8101 0005 0006 9105 1e 01 a106 3f 7e76 0003 f7 12 68656c6c6f"

func TestTextAndJSON(t *testing.T) {
	f := radio(tunnelDown)
	f.Interface, f.Comment = "eth1", "xdp: \x1b[2J"
	r := New(knownMesh()).Decode(f)
	if diff := cmp.Diff(`#1 2023-11-14T22:13:20.000000005Z length=34 interface=eth1 comment="xdp: \x1b[2J"
  ieee802154 src=00:01 dst=00:02 dst_pan=0xabcd sequence=7 version=2006
  6lowpan headers=srh,rpi,ip_in_ip,iphc length=25
  ipv6 src=fd00::1 dst=fd00::5 hop_limit=63 payload_length=77
  rpi type=0x63 instance=30 sender_rank=256 down
  rh3 segments_left=1 addresses=fd00::6
  ipv6 src=fd00::1 dst=fd00::ff:fe00:3 hop_limit=64 payload_length=13
  udp src_port=61617 dst_port=61618 length=13 checksum=0xe197 checksum_status=good
`, string(r.AppendText(nil))); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
	line := r.AppendJSON(nil)
	for _, want := range []string{
		`{"frame":1,"time":"2023-11-14T22:13:20.000000005Z","length":34,"interface":"eth1","comment":"xdp: \u001b[2J","layers":[{`,
		`{"layer":"rpi","type":"0x63","instance":30,"sender_rank":256,"down":true,"rank_error":false,"forwarding_error":false},`,
		`{"layer":"rh3","segments_left":1,"addresses":["fd00::6"]},`,
	} {
		if !json.Valid(line) || !bytes.Contains(line, []byte(want)) {
			t.Errorf("%s lacks %s", line, want)
		}
	}
}

func dio(instance, root, prefix, flags string) Frame {
	return raw(icmp("9b01 0000", instance, "f0 0100 88 05 0000", root, "040e", flags, "08 0c 0a 0700 0100 0001 00 1e 003c",
		"081e 40 40 ffffffff ffffffff 00000000", prefix, "000000000000 0000000000000000"))
}

func TestLearning(t *testing.T) {
	ours, other := dio("1e", rootHex, "fd00", "10"), dio("1f", "fd0f0000000000000000000000000009", "fd0f", "00")
	renumbered := dio("1e", "fd0e0000000000000000000000000001", "fd0e", "00")
	broken := dio("1e", "fd0e0000000000000000000000000001", "fd0e", "00")
	broken.Data[42]++
	const ra = "8600 0000 40 00 0708 00000000 00000000"
	context := raw(icmp(ra, "2202 40 10 0000 003c fd0c000000000000"))
	uplink := raw(icmp(ra, "0304 40 c0 ffffffff ffffffff 00000000 20010db8000000000000000000000000"))
	flags := Options{Root: netip.MustParseAddr("fd0a::1"), RPIType: 0x63}
	flags.Contexts[0] = netip.MustParsePrefix("fd0b::/64")
	for name, c := range map[string]struct {
		options       Options
		before, after []Frame
		want          string // the tunnel's source, the inner one, and the RPI's type
	}{
		"from a DIO":                  {before: []Frame{ours}, want: "fd00::1 fd00::1 0x23"},
		"from a later DIO":            {after: []Frame{ours, renumbered}, want: "fd00::1 fd00::1 0x23"},
		"the latest":                  {before: []Frame{ours, renumbered}, want: "fd0e::1 fd0e::1 0x63"},
		"by instance":                 {before: []Frame{ours, other}, want: "fd00::1 fd00::1 0x23"},
		"a 6CO beats a prefix":        {before: []Frame{context, ours}, want: "fd00::1 fd0c::1 0x23"},
		"not from the uplink":         {before: []Frame{ours, uplink}, want: "fd00::1 fd00::1 0x23"},
		"a bad checksum does not win": {before: []Frame{ours, broken}, want: "fd00::1 fd00::1 0x23"},
		"but is better than nothing":  {before: []Frame{broken}, want: "fd0e::1 fd0e::1 0x63"},
		"flags beat all":              {options: flags, before: []Frame{context, ours}, want: "fd0a::1 fd0b::1 0x63"},
	} {
		frames := slices.Concat(c.before, []Frame{radio(tunnelDown)}, c.after)
		d := New(c.options)
		if c.after != nil {
			ahead, err := NewReader(bytes.NewReader(pcapng(t, frames...)))
			must(t, err)
			d.Preview(ahead)
		}
		r := decodeAll(d, frames...)[len(c.before)]
		if got := strings.Join(append(values(r.layers, "ipv6", "src"), values(r.layers, "rpi", "type")...), " "); got != c.want {
			t.Errorf("%s: %q, want %q", name, got, c.want)
		}
	}
}

func snapped(f Frame, n int) Frame {
	f.Data = f.Data[:len(f.Data)-n]
	return f
}

var faultyFrames = []struct {
	Frame
	cause Cause
}{
	{frameOf(linkRadio, hex(radioHeader, linkUDP, "0000")), causeBadFCS},
	{frameOf(linkRadioNoFCS, hex("4998 07 cdab 0200 0100 05 01000000 aabb aabbccdd")), causeEncrypted},
	{raw(hex("60000000 0100 3c 40", nodeHex, rootHex, strings.Repeat("3c00 0104 00000000", 32))), causeLimit},
	{ethernet(strings.Repeat("8100 0001", 5), "86dd"), causeLimit},
	{frameOf(layers.LinkTypePPP, hex("00")), causeLinkType},
	{raw(icmp("8700 0000 00000000", leafHex, "0100 000000000000")), causeMalformed},
	{raw(hex("60000000 0008 2b 40", nodeHex, rootHex, "3b00 0301 00000000")), causeMalformed},
	{radio("e030 0001 01 aabbcc"), causeMalformed},
	{radio("7a77 3a 8000 0000 0001 0002"), causeNoContext},
	{frameOf(layers.LinkTypeLinuxSLL, hex("0000 0001 0006 0200000000010000 a0ed", linkUDP)), causeNoLinkAddr},
	{radio("f1 830501 a106 3f 7a00 3b", nodeHex, leafHex), causeNoRoot},
	{snapped(raw(icmp("8000 0000 0001 0002 aabb")), 1), causeTruncated},
	{snapped(radio(linkUDP), 1), causeTruncated},
	{raw(icmp("9b01 0000 1e")), causeTruncated},
	{raw(overIPv4(udp("455a 455a", hex("4558 02 01")))), causeTruncated},
	{radio("42 fb"), causeUnsupported},
}

func TestEachFrameIsCountedOnce(t *testing.T) {
	d := New(Options{})
	want := Summary{
		Frames: len(faultyFrames) + 9, Packets: 3, BadChecksums: 1,
		NoPacket: map[string]int{skipAck: 1, skipOther: 3, skipFragment: 1}, Unreadable: map[Cause]int{causeIncomplete: 1},
	}
	for _, f := range faultyFrames {
		if r := d.Decode(f.Frame); r.fault == nil || r.fault.cause != f.cause {
			t.Errorf("want %s:\n%s", f.cause, r.AppendText(nil))
		}
		want.Unreadable[f.cause]++
	}
	decodeAll(d, radio(linkUDP), radio("7a33 3a 8000 0000 0001 0002"),
		frameOf(linkRadio, hex("0200 6a e479")), ethernet("0806 0001"), radio("08 00"), raw(overIPv4(udp("0035 0035", []byte("EXAMPLE.")))),
		radio("e03a 0001 07 aabb"), radio("c03a 0001 7e33 f7 12 0001020304050607"), radio("e03a 0002 07 aabb"))
	if diff := cmp.Diff(want, d.Summary()); diff != "" {
		t.Errorf("(-want +got):\n%s", diff)
	}
	if len(want.Unreadable) != len(meanings) {
		t.Errorf("%d of %d causes are tested", len(want.Unreadable), len(meanings))
	}
}

func TestFramesThatNeedLeniency(t *testing.T) {
	withFCS := ieee802154.AppendFCS(hex(radioHeader, linkUDP))
	inZEP := slices.Concat(hex("4558 0201 1a 0001 01 ff"), make([]byte, 22), []byte{byte(len(withFCS))}, withFCS)
	for name, f := range map[string]Frame{
		"ZEP on another port":       raw(overIPv4(udp("1000 1001", inZEP))),
		"an FCS that is not stored": snapped(frameOf(linkRadio, withFCS), 2),
		"an overwritten FCS":        frameOf(linkRadio, hex(radioHeader, linkUDP, "d0eb")),
		"cooked, with an FCS":       frameOf(layers.LinkTypeLinuxSLL, hex("0000 0324 0000 0000000000000000 00f6"), withFCS),
		"cooked, without":           frameOf(layers.LinkTypeLinuxSLL, hex("0000 0324 0000 0000000000000000 00f6", radioHeader, linkUDP)),
	} {
		r := New(Options{IgnoreFCS: name == "an overwritten FCS"}).Decode(f)
		if r.fault != nil || !bytes.HasSuffix(r.Packet, []byte("hello")) || len(r.Packet) != 53 {
			t.Errorf("%s:\n%s", name, r.AppendText(nil))
		}
	}
}

func FuzzFrames(f *testing.F) {
	add := func(frame Frame) { f.Add(uint16(frame.LinkType), frame.Data, hex(radioHeader, "e03a 0001 07 aabb")) }
	for _, frame := range soundFrames() {
		add(frame.Frame)
	}
	for _, frame := range faultyFrames {
		add(frame.Frame)
	}
	for _, m := range messages {
		add(raw(icmp(m.msg)))
	}
	add(radio(tunnelDown))
	add(radio("c03a 0001 7e33 f7 12 0001020304050607"))
	f.Fuzz(func(t *testing.T, link uint16, first, second []byte) {
		d := New(knownMesh())
		checkOutputs(t, d, frameOf(layers.LinkType(link), first), frameOf(linkRadioNoFCS, second))
	})
}

// checkOutputs wants every frame printable, writable and counted once.
func checkOutputs(t *testing.T, d *Decoder, frames ...Frame) {
	w, _ := NewWriter(new(bytes.Buffer))
	for _, r := range decodeAll(d, frames...) {
		if line := r.AppendJSON(nil); !json.Valid(line) {
			t.Errorf("not JSON: %s", line)
		}
		if text := r.AppendText(nil); bytes.ContainsFunc(text, func(c rune) bool { return c < ' ' && c != '\n' }) {
			t.Errorf("a control character in %q", text)
		}
		must(t, w.Write(&r))
	}
	s := d.Summary()
	counted := s.Packets
	for _, n := range s.NoPacket {
		counted += max(n, 0)
	}
	for _, n := range s.Unreadable {
		counted += n
	}
	if counted != len(frames) {
		t.Errorf("%d frames are counted as\n%v", len(frames), s)
	}
}
