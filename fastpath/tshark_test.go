package fastpath_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"rplfwd/internal/need"
	"rplfwd/internal/rig"
)

// TestTsharkAgrees has tshark read every frame of TestUseCases. It must find nothing
// malformed, every checksum good for the final destination, and what dissect finds.
func TestTsharkAgrees(t *testing.T) {
	tshark := need.Tool(t, "tshark")
	var capture bytes.Buffer
	w := pcapgo.NewWriter(&capture)
	must(t, w.WriteFileHeader(1<<16, layers.LinkTypeEthernet))
	var frames [][]byte
	for _, u := range useCases {
		for _, f := range allForms {
			c := u.in(f)
			c.RPIType = 0x63 // the only one that tshark 4.0 reads
			mesh := rig.Figure3.NewMesh(t, c, rig.Go)
			for _, message := range messages {
				src, dst := u.ends()
				for _, step := range mesh.Send(src, ipv6(src, dst, 64, message(src, dst)))[1:] {
					frames = append(frames, step.In)
					must(t, w.WritePacket(gopacket.CaptureInfo{CaptureLength: len(step.In), Length: len(step.In)}, step.In))
				}
			}
		}
	}

	fields := []string{
		"_ws.malformed", "udp.checksum.status", "tcp.checksum.status", "icmpv6.checksum.status", "ipv6.src", "ipv6.dst", "ipv6.hlim",
		"ipv6.opt.rpl.sender_rank", "ipv6.opt.rpl.flag.o", "ipv6.routing.segleft",
		"6lowpan.sender.rank", "6lowpan.6loRH.bitO", "6lowpan.rhhop.limit",
	}
	cmd := exec.Command(tshark, "-n", "-r", "-", "-T", "fields",
		"-o", "6lowpan.iid_has_universal_local_bit:TRUE", "-o", "6lowpan.context0:"+rig.Prefix.String(),
		"-o", "udp.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE", "-o", "tcp.analyze_sequence_numbers:FALSE")
	for _, field := range fields {
		cmd.Args = append(cmd.Args, "-e", field)
	}
	cmd.Stdin, cmd.Env = &capture, append(os.Environ(), "WIRESHARK_CONFIG_DIR="+t.TempDir())
	out, err := cmd.Output()
	must(t, err)
	lines := strings.Split(strings.TrimSuffix(string(out), "\n"), "\n")
	if len(lines) != len(frames) {
		t.Fatalf("tshark read %d frames of %d", len(lines), len(frames))
	}
	for i, line := range lines {
		line = strings.NewReplacer("True", "1", "False", "0").Replace(line)
		if want := asTsharkFields(dissect(frames[i])); line != want {
			t.Fatalf("%x\ntshark %q\nwant   %q", frames[i], line, want)
		}
	}
	t.Log(len(frames), "frames")
}

func asTsharkFields(d dissection) string {
	var src, dst, hopLimit, rank, isDown, left, lorhRank, lorhDown, lorhHopLimit []string
	add := func(list *[]string, format string, v uint16) { *list = append(*list, fmt.Sprintf(format, v)) }
	for i, h := range d.Headers {
		if d.has6LoRH && i < len(d.Headers)-1 {
			add(&lorhHopLimit, "0x%02x", uint16(h.HopLimit))
		} else {
			to := h.Dst
			if d.has6LoRH {
				to = h.final()
			}
			src, dst = append(src, h.Src.String()), append(dst, to.String())
			add(&hopLimit, "%d", uint16(h.HopLimit))
		}
		switch {
		case h.RPI == nil:
		case h.rpiType != 0:
			add(&rank, "0x%04x", h.RPI.Rank)
			add(&isDown, "%d", uint16(h.RPI.Flags>>7))
		case h.RPI.Rank == 0: // in one byte
			add(&lorhRank, "0x%02x", 0)
			add(&lorhDown, "%d", uint16(h.RPI.Flags>>7))
		default:
			add(&lorhRank, "0x%04x", h.RPI.Rank)
			add(&lorhDown, "%d", uint16(h.RPI.Flags>>7))
		}
		if h.hasRH3 {
			add(&left, "%d", uint16(len(h.Ahead)))
		}
	}
	good := func(proto byte) []string {
		if d.Proto == proto {
			return []string{"1"}
		}
		return nil
	}
	var columns []string
	for _, values := range [][]string{nil, good(17), good(6), good(58), src, dst, hopLimit, rank, isDown, left, lorhRank, lorhDown, lorhHopLimit} {
		columns = append(columns, strings.Join(values, ","))
	}
	return strings.Join(columns, "\t")
}
