package main

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"os"
	"strings"
	"testing"

	"rplfwd/internal/codectest"
)

// radioCapture is a pcap of 802.15.4: a tunnel whose root and context are elided, and
// then the DIO that names them.
var radioCapture = codectest.Hex("d4c3b2a1 0200 0400 00000000 00000000 ffff0000 e6000000",
	"01000000 00000000 17000000 17000000 4198 07 cdab 0200 0100 f1 830501 a1063f 7a66 3b 0003 0004",
	"02000000 00000000 48000000 48000000 4198 08 cdab 0200 0100 7a33 3a 9b01 0000 00 f0 0100 88 05 0000 fd000000000000000000000000000001",
	"081e 40 40 ffffffff ffffffff 00000000 fd000000000000000000000000000000")

const radioTotals = "frames: 2, packets: 2, bad checksums: 1\n"

func inDirWithCapture(t *testing.T) {
	t.Chdir(t.TempDir())
	for name, data := range map[string][]byte{"radio.pcap": radioCapture, "cut.pcap": radioCapture[:len(radioCapture)-1], "notes": []byte("hello")} {
		if err := os.WriteFile(name, data, 0o600); err != nil {
			t.Fatal(err)
		}
	}
}

func TestDecodeFile(t *testing.T) {
	inDirWithCapture(t)
	for line, want := range map[string]string{
		"":                       "  ipv6 src=fd00::ff:fe00:3 dst=fd00::ff:fe00:4 hop_limit=64 payload_length=0\n",
		"--context 0=fd0a::/64":  "  ipv6 src=fd0a::ff:fe00:3 dst=fd0a::ff:fe00:4 ",
		"--root fd00::9":         "  ipv6 src=fd00::9 dst=fd00::9 hop_limit=63 ",
		"--rpi-type 0x23 --json": `{"layer":"rpi","type":"0x23",`,
	} {
		if got := invoke(t, strings.Fields("decode radio.pcap "+line)...); got.Status != 0 || !strings.Contains(got.Stdout, want) {
			t.Errorf("%q gives %+v, want %q", line, got, want)
		}
	}
	invoke(t, "decode", "radio.pcap", "-q", "--json").expect(t, outcome{
		Stderr: `{"frames":2,"packets":2,"bad_checksums":1,"no_packet":{},"unreadable":{}}` + "\n"})
}

func TestDecodeWritesPlainIPv6(t *testing.T) {
	inDirWithCapture(t)
	invoke(t, "decode", "radio.pcap", "-q", "-w", "plain.pcap").expect(t, outcome{Stderr: radioTotals})
	written, _ := os.ReadFile("plain.pcap")
	invoke(t, "decode", "radio.pcap", "-w", "-").expect(t, outcome{Stdout: string(written), Stderr: radioTotals})
	if got := invoke(t, "decode", "plain.pcap"); got.Stderr != radioTotals || !strings.HasPrefix(got.Stdout, "#1 1970-01-01T00:00:01.000000000Z length=88\n  ipv6 ") {
		t.Errorf("the written file reads as %+v", got)
	}
}

func TestDecodeMistakes(t *testing.T) {
	inDirWithCapture(t)
	for line, want := range map[string]string{
		"":                                  "decode takes one capture file, or - for standard input",
		"missing":                           "open missing: no such file or directory",
		"notes -w radio.pcap":               "notes: not a pcap or pcapng file",
		"radio.pcap -w ./radio.pcap":        "--write: ./radio.pcap is the capture that is being read",
		"radio.pcap -w no/such":             "open no/such: no such file or directory",
		"radio.pcap --root 10.0.0.1":        `--root: "10.0.0.1" is not an IPv6 address`,
		"radio.pcap --rpi-type 5":           `--rpi-type: "5" is not 0x23 or 0x63`,
		"radio.pcap --context 16=::/64":     `--context: "16=::/64" is not like fd00::/64 or 1=2001:db8::/64, with an ID from 0 to 15`,
		"radio.pcap --context ::/64,1::/64": "--context: context 0 is given twice; number them, as in 1=1::/64",
	} {
		invoke(t, strings.Fields("decode "+line)...).expect(t, outcome{Status: 1, Stderr: "rplfwd: " + want + "\n"})
	}
	if kept, _ := os.ReadFile("radio.pcap"); !bytes.Equal(kept, radioCapture) {
		t.Error("a refused command changed its output file")
	}
	got := invoke(t, "decode", "cut.pcap")
	if got.Status != 1 || !strings.HasPrefix(got.Stdout, "#1 ") || !strings.HasSuffix(got.Stderr, "pass --context)\nrplfwd: cut.pcap: after frame 1: the file is cut short\n") {
		t.Errorf("a file that is cut short gives %+v", got)
	}
}

// The pipe stays open: frames must show at once, and a signal must end the wait.
func TestDecodeFollowsAPipe(t *testing.T) {
	stdin, source, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer source.Close()
	defer func(old *os.File) { os.Stdin = old }(os.Stdin)
	os.Stdin = stdin
	if _, err := source.Write(radioCapture); err != nil {
		t.Fatal(err)
	}
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	printed, stdout := io.Pipe()
	go func() {
		for lines := bufio.NewScanner(printed); lines.Scan(); {
			if strings.HasPrefix(lines.Text(), "#2 ") {
				interrupt()
			}
		}
	}()
	var stderr strings.Builder
	status := execute(ctx, &env{stdout: stdout, stderr: &stderr}, "decode", "-")
	stdout.Close()
	outcome{Status: status, Stderr: stderr.String()}.expect(t, outcome{Stderr: "frames: 2, packets: 1, bad checksums: 1\n" +
		"unreadable: 1 no_context (an address needs a context that is not known; pass --context)\n"})
}
