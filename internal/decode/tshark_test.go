package decode

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/gopacket/gopacket/layers"

	"rplfwd/internal/need"
	"rplfwd/internal/wire"
	"rplfwd/internal/wire/ieee802154"
	"rplfwd/internal/wire/linkfrag"
	"rplfwd/internal/wire/zep"
)

const packetFields = "ipv6.src ipv6.dst ipv6.plen ipv6.hlim ipv6.routing.rpl.full_address " +
	"icmpv6.checksum icmpv6.checksum.status udp.checksum udp.checksum.status tcp.checksum tcp.checksum.status"

func lastOf(list string) string { return list[strings.LastIndex(list, ",")+1:] }

// agree compares a record with what tshark says of the same frame, or of its packet
// in plain IPv6. Of a frame with 6LoRHs, tshark expands only the IPHC.
func agree(t *testing.T, name string, r *Record, row map[string]string, plain bool) {
	t.Helper()
	ours := func(names, field string) string { return strings.Join(values(r.layers, names, field), ",") }
	got := map[string]string{
		"ipv6.src": ours("ipv6", "src"), "ipv6.dst": ours("ipv6", "dst"), "ipv6.plen": ours("ipv6", "payload_length"),
		"ipv6.hlim": ours("ipv6", "hop_limit"), "ipv6.routing.rpl.full_address": ours("rh3", "addresses"),
	}
	if headers := ours("6lowpan", "headers"); !plain && strings.Contains(headers, ",") {
		dst := got["ipv6.dst"]
		if strings.HasSuffix(strings.Replace(headers, "rpi,", "", 2), "srh,iphc") {
			dst = cmp.Or(ours("rh3", "addresses"), dst)
		}
		got = map[string]string{
			"ipv6.src": lastOf(got["ipv6.src"]), "ipv6.dst": lastOf(dst), "ipv6.hlim": lastOf(got["ipv6.hlim"]), "ipv6.plen": ours("icmpv6 udp tcp", "length"),
		}
	}
	for _, proto := range []string{"icmpv6", "udp", "tcp"} {
		if sum := ours(proto, "checksum"); sum != "" {
			got[proto+".checksum"] = sum
			got[proto+".checksum.status"] = strings.NewReplacer("bad", "0", "good", "1", "unverified", "2").Replace(ours(proto, "checksum_status"))
		} else if row[proto+".checksum"] != "" && ours("zep", "version") == "" {
			t.Errorf("%s: no %s\n%s", name, proto, r.AppendText(nil))
		}
	}
	for field, value := range got {
		want := row[field]
		if !plain && ours("zep", "version") != "" && strings.Contains(want, ",") {
			_, want, _ = strings.Cut(want, ",") // The first is the carrier's.
		}
		if value != want {
			t.Errorf("%s: %s is %q, and %q in tshark\n%s", name, field, value, want, r.AppendText(nil))
		}
	}
}

// agreeOnAll has tshark read the frames, and then the plain pcap that we make of them.
func agreeOnAll(t *testing.T, names []string, frames []Frame, records []Record, context string) {
	t.Helper()
	rows := tshark(t, pcapng(t, frames...), packetFields, "-o", "6lowpan.context0:"+context)
	if len(rows) != len(records) {
		t.Fatalf("tshark has %d frames, and we have %d", len(rows), len(records))
	}
	var file bytes.Buffer
	var written []int
	w, err := NewWriter(&file)
	must(t, err)
	for i := range records {
		r := &records[i]
		if r.fault != nil {
			t.Errorf("%s is unreadable:\n%s", names[i], r.AppendText(nil))
		}
		agree(t, names[i], r, rows[i], false)
		if must(t, w.Write(r)); r.Packet != nil {
			written = append(written, i)
		}
	}
	if rows = tshark(t, file.Bytes(), packetFields); len(rows) != len(written) || len(rows) == 0 {
		t.Fatalf("tshark reads %d of %d packets", len(rows), len(written))
	}
	for row, i := range written {
		agree(t, names[i]+", as written", &records[i], rows[row], true)
	}
	t.Logf("%d frames, %d packets", len(frames), len(written))
}

// tshark is told the context. We learn it, but from two files that have no DIO.
func TestCapturesAgreeWithTshark(t *testing.T) {
	paths, _ := filepath.Glob(filepath.Join(filepath.Dir(need.Capture(t, "cooja")), "*", "*.pcap"))
	for _, context := range []string{"fd00::/64", "bbbb::/64"} {
		t.Run(context, func(t *testing.T) {
			t.Parallel()
			var names []string
			var frames []Frame
			var records []Record
			for _, path := range paths {
				if isOpenWSN := strings.Contains(path, "6tisch") || strings.Contains(path, "openvisualizer"); isOpenWSN != (context == "bbbb::/64") {
					continue
				}
				var options Options
				if strings.Contains(path, "openvisualizer") || strings.Contains(path, "excerpt") {
					options.Contexts[0], options.Root = netip.MustParsePrefix(context), netip.MustParseAddr("bbbb::1")
				}
				file, err := os.ReadFile(path)
				must(t, err)
				own, err := readAll(file)
				must(t, err)
				ahead, _ := NewReader(bytes.NewReader(file))
				d := New(options)
				d.Preview(ahead)
				frames, records = append(frames, own...), append(records, decodeAll(d, own...)...)
				for i := range own {
					names = append(names, fmt.Sprintf("%s #%d", filepath.Base(path), i+1))
				}
			}
			agreeOnAll(t, names, frames, records, context)
		})
	}
}

type namedFrame struct {
	name string
	Frame
}

// soundFrames has every kind of link. Each frame holds a packet, or a fragment of one.
func soundFrames() []namedFrame {
	echo := icmp("8000 0000 0001 0002")
	bare := hex(radioHeader, "7e33 f3 12 beef 68656c6c6f")
	withFCS := ieee802154.AppendFCS(bytes.Clone(bare))
	withLongFCS := binary.LittleEndian.AppendUint32(bytes.Clone(bare), crc32.ChecksumIEEE(bare))
	inZEP, _ := (&zep.Header{Channel: 26}).Append(nil, withFCS)
	const compressedEcho = "7a33 3a 8000 0000 0001 0002"
	frames := []namedFrame{
		{"Ethernet, padded", frameOf(layers.LinkTypeEthernet, hex(macs, "86dd"), echo, make([]byte, 6))},
		{"two VLAN tags", frameOf(layers.LinkTypeEthernet, hex(macs, "88a8 0005 8100 0006 86dd"), echo)},
		{"IPHC on Ethernet", ethernet("a0ed", compressedEcho)},
		{"6LoRH", ethernet("a0ed f1 8101 0005 0006 930501 a106 40 7a00 3a", nodeHex, leafHex, "8000 0000 0001 0002")},
		{"cooked", frameOf(layers.LinkTypeLinuxSLL, hex("0000 0001 0006 0200000000010000 86dd"), echo)},
		{"cooked 2", frameOf(layers.LinkTypeLinuxSLL2, hex("86dd 0000 00000002 0001 00 06 0200000000010000"), echo)},
		{"raw", raw(echo)},
		{"IPv6", frameOf(layers.LinkTypeIPv6, echo)},
		{"TCP", raw(hex("60000000 0014 06 40", nodeHex, rootHex, "9c40 0009 00000001 00000001 5010 ffff 1985 0000"))},
		{"tunnel with RPI and RH3", raw(hex("60000000 0048 00 40", rootHex, nodeHex, "2b00 2304 8000 0000 2901 0302 ff60 0000 0304 000000000000"), echo)},
		{"an error's quote", raw(icmp("0300 0000 00000000", fmt.Sprintf("%x", echo)))},
		{"no FCS", frameOf(linkRadioNoFCS, bare)},
		{"FCS", frameOf(linkRadio, withFCS)},
		{"TAP", frameOf(linkRadioTAP, hex("0000 1400 0300 0300 0b000000 0000 0100 02000000"), withLongFCS)},
		{"context", radio("7a77 3a 8000 0000 0001 0002")},
		{"uncompressed", frameOf(linkRadioNoFCS, hex(radioHeader, "41"), echo)},
		{"elements", frameOf(linkRadioNoFCS, hex("41aa 07 cdab 0200 0100 020d 0000 003f 0190 00 00f8", compressedEcho))},
		{"mesh and broadcast", radio("9f20 1112131415161718 0009 5007", compressedEcho)},
		{"ZEP", raw(overIPv4(udp("455a 455a", inZEP)))},
		{"ZEP over IPv6", raw(hex("60000000"), length16(8+len(inZEP)), hex("11 40", nodeHex, rootHex), udp("455a 455a", inZEP))},
		{"ZEP 1 with metadata", raw(overIPv4(udp("455a 455a", slices.Concat(hex("4558 01 0b 0001 00 ff 00000000000000"), []byte{byte(len(bare) + 2)}, bare, hex("d0eb")))))},
	}
	long := icmp("8000 0000 0001 0002", strings.Repeat("0123456789", 60))
	s, _ := linkfrag.Split(slices.Concat(hex("7a55 3a 0000000000000002 0000000000000001"), long[wire.IPv6Len:]), 19, len(long), 77, 100)
	for s.More() {
		frames = append(frames, namedFrame{"fragment", frameOf(linkRadioNoFCS, s.Append(hex(radioHeader)))})
	}
	return frames
}

func knownMesh() Options {
	o := Options{Root: netip.MustParseAddr("fd00::1")}
	o.Contexts[0] = netip.MustParsePrefix("fd00::/64")
	return o
}

func TestEveryLinkAgreesWithTshark(t *testing.T) {
	t.Parallel()
	var names []string
	var frames []Frame
	for _, f := range soundFrames() {
		names, frames = append(names, f.name), append(frames, f.Frame)
	}
	d := New(knownMesh())
	records := decodeAll(d, frames...)
	if s := d.Summary(); s.Packets != len(frames)-3 || s.NoPacket[skipFragment] != 3 {
		t.Errorf("the totals are\n%v", s)
	}
	if got := values(records[len(records)-1].layers, "icmpv6", "checksum_status"); !slices.Equal(got, []string{"good"}) {
		t.Errorf("the reassembled packet's checksum is %v", got)
	}
	agreeOnAll(t, names, frames, records, "fd00::/64")
}

func TestEveryRadioHeaderAgreesWithTshark(t *testing.T) {
	t.Parallel()
	var frames []Frame
	// Both modes, the version and PAN ID compression; for 2015, also no sequence number.
	for i := range uint16(1 << 8) {
		if control := 1 | i&1<<6 | i&2<<7 | i>>2<<10; i&2 == 0 || control>>12&3 == 2 {
			frames = append(frames, frameOf(linkRadioNoFCS, binary.LittleEndian.AppendUint16(nil, control), hex("0102030405060708090a0b0c0d0e0f101112131415161718191a")))
		}
	}
	rows := tshark(t, pcapng(t, frames...), "wpan.seq_no wpan.dst_pan wpan.src_pan wpan.dst16 wpan.src16 wpan.dst64 wpan.src64 data.len",
		"--disable-protocol", "6lowpan", "--disable-protocol", "zbee_nwk", "--disable-protocol", "zbee_nwk_gp", "--disable-protocol", "lwm")
	short := func(s string) string {
		if s == "" {
			return ""
		}
		return s[2:4] + ":" + s[4:]
	}
	valid := 0
	for i, r := range decodeAll(New(Options{}), frames...) {
		row := rows[i]
		_, payload, err := ieee802154.Parse(frames[i].Data)
		if (err == nil) != (row["data.len"] != "") {
			t.Errorf("%x: %v, and in tshark %v", frames[i].Data[:2], err, row)
		}
		if err != nil {
			continue
		}
		valid++
		got := []string{strconv.Itoa(len(payload))}
		for _, name := range []string{"sequence", "dst_pan", "src_pan", "dst", "src"} {
			got = append(got, strings.Join(values(r.layers, "ieee802154", name), ""))
		}
		want := []string{row["data.len"], row["wpan.seq_no"], row["wpan.dst_pan"], row["wpan.src_pan"],
			cmp.Or(short(row["wpan.dst16"]), row["wpan.dst64"]), cmp.Or(short(row["wpan.src16"]), row["wpan.src64"])}
		if !slices.Equal(got, want) {
			t.Errorf("%x: %q, and in tshark %q", frames[i].Data[:2], got, want)
		}
	}
	t.Logf("%d headers, %d of them valid", len(frames), valid)
}
