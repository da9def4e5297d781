package decode

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire"
)

var hex = codectest.Hex

const (
	rootHex = "fd000000000000000000000000000001"
	nodeHex = "fd000000000000000000000000000002"
	leafHex = "fd000000000000000000000000000003"
	rovrHex = "1112131415161718"

	macs = "020000000002 020000000001"
	// radioHeader goes from short address 1 to 2.
	radioHeader = "4198 07 cdab 0200 0100"
	// linkUDP is UDP between the link's addresses. Its checksum is elided.
	linkUDP = "7e33 f7 12 68656c6c6f"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func frameOf(link layers.LinkType, parts ...[]byte) Frame {
	data := slices.Concat(parts...)
	return Frame{Time: time.Unix(1_700_000_000, 5), LinkType: link, Data: data, Length: len(data)}
}

func raw(parts ...[]byte) Frame { return frameOf(layers.LinkTypeRaw, parts...) }
func ethernet(parts ...string) Frame {
	return frameOf(layers.LinkTypeEthernet, hex(macs), hex(parts...))
}
func radio(parts ...string) Frame { return frameOf(linkRadioNoFCS, hex(radioHeader), hex(parts...)) }

// icmp is a packet from the node to the root, with a good checksum.
func icmp(parts ...string) []byte {
	return wire.ICMPPacket(netip.MustParseAddr("fd00::2"), netip.MustParseAddr("fd00::1"), 64, hex(parts...))
}

func length16(n int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(n)) }

// udp has no checksum.
func udp(ports string, payload []byte) []byte {
	return slices.Concat(hex(ports), length16(8+len(payload)), hex("0000"), payload)
}

func overIPv4(udp []byte) []byte {
	return slices.Concat(hex("4500"), length16(20+len(udp)), hex("0000 4000 40 11 0000 7f000001 7f000002"), udp)
}

// pcapng gives each link type an interface.
func pcapng(t testing.TB, frames ...Frame) []byte {
	var file bytes.Buffer
	links := []layers.LinkType{frames[0].LinkType}
	w, err := pcapgo.NewNgWriterInterface(&file, pcapgo.NgInterface{LinkType: links[0], Name: frames[0].Interface}, pcapgo.NgWriterOptions{})
	must(t, err)
	for _, f := range frames {
		if !slices.Contains(links, f.LinkType) {
			links = append(links, f.LinkType)
			_, err = w.AddInterface(pcapgo.NgInterface{LinkType: f.LinkType})
			must(t, err)
		}
		info := gopacket.CaptureInfo{Timestamp: f.Time, CaptureLength: len(f.Data), Length: f.Length, InterfaceIndex: slices.Index(links, f.LinkType)}
		must(t, w.WritePacketWithOptions(info, f.Data, pcapgo.NgPacketOptions{Comments: strings.Fields(f.Comment)}))
	}
	must(t, w.Flush())
	return file.Bytes()
}

func readAll(file []byte) (frames []Frame, err error) {
	r, err := NewReader(bytes.NewReader(file))
	for err == nil {
		var f Frame
		if f, err = r.Next(); err == nil {
			frames = append(frames, f)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return frames, err
}

func decodeAll(d *Decoder, frames ...Frame) (records []Record) {
	for _, f := range frames {
		r := d.Decode(f)
		r.Packet = bytes.Clone(r.Packet)
		records = append(records, r)
	}
	return records
}

// values returns a field of each layer that has one of some names, parts included.
func values(all []layer, names, name string) (found []string) {
	for _, l := range all {
		for _, f := range l.fields {
			if f.name == name && slices.Contains(strings.Fields(names), l.name) {
				found = append(found, f.value)
			}
		}
		found = append(found, values(l.parts, names, name)...)
	}
	return found
}

// tshark returns some fields of each frame.
func tshark(t *testing.T, file []byte, fields string, args ...string) []map[string]string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "capture")
	must(t, os.WriteFile(path, file, 0o600))
	args = append(args, "-n", "-r", path, "-d", "wpan.panid==0xcafe,6lowpan", "-d", "wpan.panid==0xabcd,6lowpan",
		"-o", "6lowpan.iid_has_universal_local_bit:TRUE", "-o", "udp.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE")
	return codectest.Rows(t, strings.Fields(fields), args...)
}
