package lowpan

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"pgregory.net/rapid"

	"rplfwd/internal/need"
	"rplfwd/internal/wire"
)

// tshark reads a capture with a link's contexts.
func tshark(t *testing.T, capture string, link *Link, args ...string) string {
	t.Helper()
	for id, c := range link.Contexts {
		args = append(args, "-o", fmt.Sprintf("6lowpan.context%d:%v/%d", id, c.Prefix, c.Bits))
	}
	var complaints bytes.Buffer
	cmd := exec.Command(need.Tool(t, "tshark"), append(args, "-n", "-r", capture, "-o", "6lowpan.iid_has_universal_local_bit:TRUE")...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "WIRESHARK_CONFIG_DIR="+t.TempDir()), &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("tshark: %v\n%s", err, &complaints)
	}
	return strings.TrimRight(string(out), "\n")
}

// tsharkFields returns a row for each frame.
func tsharkFields(t *testing.T, capture string, link *Link, fields string, args ...string) (rows [][]string) {
	t.Helper()
	for field := range strings.FieldsSeq(fields) {
		args = append(args, "-e", field)
	}
	for line := range strings.SplitSeq(tshark(t, capture, link, append(args, "-T", "fields")...), "\n") {
		rows = append(rows, strings.Split(line, "\t"))
	}
	return rows
}

// tsharkExpands returns what tshark makes of each frame's IPHC, or nil.
func tsharkExpands(t *testing.T, capture string, link *Link, args ...string) (packets [][]byte) {
	t.Helper()
	const title, hexFrom, hexTo = "Decompressed 6LoWPAN IPHC", 6, 54
	for frame := range strings.SplitSeq(tshark(t, capture, link, append(args, "-x")...), "\n\n") {
		var packet []byte
		if at := strings.LastIndex(frame, title); at >= 0 {
			for _, line := range strings.Split(frame[at:], "\n")[1:] {
				if strings.HasSuffix(line, "bytes):") {
					break
				}
				packet = append(packet, hex(line[hexFrom:hexTo])...)
			}
		}
		packets = append(packets, packet)
	}
	return packets
}

func writeCapture(t *testing.T, etherType string, packets [][]byte) string {
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	err := w.WriteFileHeader(1<<16, layers.LinkTypeEthernet)
	for i := 0; i < len(packets) && err == nil; i++ {
		frame := append(hex(dstMAC, srcMAC, etherType), packets[i]...)
		err = w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(frame), Length: len(frame)}, frame)
	}
	path := filepath.Join(t.TempDir(), "frames.pcap")
	if err == nil {
		err = os.WriteFile(path, file.Bytes(), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// manyContexts has 16, of lengths that end within bytes and within the IID.
func manyContexts() *Link {
	link := newLink()
	for id, bits := range []int{8, 16, 32, 33, 47, 48, 63, 64, 65, 80, 100, 112, 113, 127, 128} {
		link.Contexts = append(link.Contexts, context(fmt.Sprintf("3%xa5:a5a5:a5a5:a5a5:a5a5:a5a5:a5a5:a5a5/%d", id, bits)))
	}
	return link
}

// All 8192 base encodings, each followed by random bytes for its in-line fields.
func TestEveryIPHCAgainstTshark(t *testing.T) {
	link, random := manyContexts(), rand.NewChaCha8([32]byte{})
	var frames [][]byte
	for base := 0x6000; base < 0x8000; base++ {
		frame := make([]byte, 64)
		_, _ = random.Read(frame)
		frame[0], frame[1] = byte(base>>8), byte(base)
		if base&0x8f == 0x8c {
			frame[2] &= 0xf7 // RFC 3306 has no prefix longer than 64
		}
		var h IPHC
		n, err := h.Parse(frame, link, 0, 0)
		if reserved := base&0xf == 4 || base&0xf > 12; reserved != (err != nil) {
			t.Fatalf("%x: %v", frame, err)
		} else if reserved {
			continue
		}
		if h.NHC {
			frame[n] = 0xf0 | frame[n]&3
		} else {
			frame[2+base>>7&1+[]int{4, 3, 1, 0}[base>>11&3]] = wire.ProtoNone
		}
		frames = append(frames, frame)
	}
	want := tsharkExpands(t, writeCapture(t, "a0ed", frames), link, "--disable-protocol", "udp")
	for i, frame := range frames {
		checkExpands(t, frame, want[i], link)
	}
}

// tshark shows a packet without its 6LoRHs, and those as fields.
func TestTsharkReadsWhatWeSend(t *testing.T) {
	link := manyContexts()
	packets := rapid.Custom(func(t *rapid.T) []byte {
		packet, _ := drawPacket(t, link)
		return packet
	})
	var plain, headerOnly, frames [][]byte
	for seed := range 300 {
		packet := packets.Example(seed)
		buf := newBuffer(packet)
		if !CompressHeader(buf, link, newScratch()) {
			t.Fatalf("%x was refused", packet)
		}
		plain, headerOnly, frames = append(plain, packet), append(headerOnly, buf.Bytes()), append(frames, compressed(t, packet, link))
	}
	for i, got := range tsharkExpands(t, writeCapture(t, "a0ed", headerOnly), link, "--disable-protocol", "udp") {
		if !bytes.Equal(got, plain[i]) {
			t.Fatalf("tshark expands %x to\n%x, want\n%x", headerOnly[i], got, plain[i])
		}
	}

	const theirs = "6lowpan.6loRH.bitO 6lowpan.6loRH.bitR 6lowpan.6loRH.bitF 6lowpan.rpl.instance 6lowpan.sender.rank 6lowpan.6loRH.bitK 6lowpan.rhhop.limit"
	rows := tsharkFields(t, writeCapture(t, "a0ed", frames), link, "frame.number "+theirs+" frame.len", "-E", "occurrence=f")
	for i, row := range rows {
		option := wire.LoneRPI(plain[i][wire.IPv6Len:])
		if wire.IPv6(plain[i]).NextHeader() != wire.ProtoHopByHop {
			continue
		}
		var o, r, f, k uint8
		var got wire.RPI
		_, err := fmt.Sscan(strings.Join(row[1:7], " "), &o, &r, &f, &got.Instance, &got.SenderRank, &k)
		got.Flags, got.SenderRank = o<<7|r<<6|f<<5, got.SenderRank<<(8*k)
		if err != nil || got != option.RPI() || row[7] != "" && row[7] != fmt.Sprintf("0x%02x", wire.IPv6(plain[i]).HopLimit()) {
			t.Errorf("tshark reads %x as %v, %v", frames[i], row, err)
		}
	}
}

func TestChecksumsSatisfyTshark(t *testing.T) {
	var packets [][]byte
	for _, v := range elidedChecksums {
		packets = append(packets, hex(v.plain))
	}
	rows := tsharkFields(t, writeCapture(t, "86dd", packets), newLink(), "udp.checksum.status udp.checksum_calculated", "-o", "udp.check_checksum:TRUE")
	for i, v := range elidedChecksums {
		if rows[i][0] != "1" {
			t.Errorf("%s: tshark wants %s", v.name, rows[i][1])
		}
	}
}
