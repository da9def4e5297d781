package e2e

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/need"
)

// A demoRun is `rplfwd demo`, with a temporary directory of its own.
type demoRun struct {
	*lab.Process
	t   *testing.T
	ctx context.Context
	tmp string
}

func startDemo(t *testing.T, args ...string) *demoRun {
	cmd := exec.Command(binary(t), append([]string{"demo"}, args...)...)
	_, machine := labtest.New(t, "machine")
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	tmp, err := os.MkdirTemp("", "demo") // short enough for socket paths
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(tmp) })
	cmd.Env = append(os.Environ(), "TMPDIR="+tmp)
	p, err := machine[0].Start(cmd)
	must(t, err)
	return &demoRun{p, t, ctx, tmp}
}

func (d *demoRun) awaitOutput(text string) {
	d.t.Helper()
	printed := func() bool { return strings.Contains(d.Output(), text) }
	_ = lab.WaitFor(d.ctx, func() bool { // Whatever ends the wait, the output decides.
		select {
		case <-d.Done():
			return true
		default:
			return printed()
		}
	})
	if !printed() {
		d.t.Fatalf("the demo never printed %q:\n%s", text, d.Output())
	}
}

// leftovers lists the demo's files, and the processes that it has started.
func (d *demoRun) leftovers() []string {
	left, _ := filepath.Glob(d.tmp + "/*")
	processes, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range processes {
		if cmdline, _ := os.ReadFile(path); bytes.Contains(cmdline, []byte(d.tmp+"/")) {
			left = append(left, path)
		}
	}
	return left
}

func (d *demoRun) awaitExit(success bool) {
	d.t.Helper()
	if err := d.Wait(d.ctx); (err == nil) != success || d.ctx.Err() != nil {
		d.t.Fatalf("the demo ended with %v:\n%s", err, d.Output())
	}
	if left := d.leftovers(); len(left) > 0 {
		d.t.Errorf("the demo left %v", left)
	}
}

// The demo gives up by itself before 30 seconds, so success also means in time.
func TestDemo(t *testing.T) {
	pcap := filepath.Join(t.TempDir(), "demo.pcap")
	d := startDemo(t, "--pcap", pcap)
	d.awaitExit(true)
	contains(t, d.Output(),
		"└─ leaf1 2001:db8:1::ff:fe00:106 RPL-unaware",
		"IPv6 root→r1 hl 64 | RPI down rank 0 | RH3 r2,r3 left 2 | IPv6 outside→leaf1",
		"SRH-6LoRH r2,r3 | RPI-6LoRH down",
		"Nothing was lost.")
	if rows := regexp.MustCompile(`(?m)^ *(root|r\d) +[1-9]\d{2,} +[1-9]\d{2,}$`).FindAllString(d.Output(), -1); len(rows) != 4 {
		t.Errorf("not every node forwarded with both engines:\n%s", d.Output())
	}
	t.Run("tshark", func(t *testing.T) { checkCapture(t, pcap) })
}

func checkCapture(t *testing.T, pcap string) {
	fields := []string{"frame.number", "frame.protocols", "_ws.malformed", "icmpv6.checksum.status", "udp.checksum.status", "tcp.checksum.status", "icmpv6.type", "6lowpan.rhtype"}
	args := []string{
		"-n", "-r", pcap, "-T", "fields",
		"-o", "6lowpan.iid_has_universal_local_bit:TRUE", "-o", "6lowpan.context0:2001:db8:1::/64",
		"-o", "udp.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE",
		// The payloads are random, and must not be taken for some protocol.
		"-d", "udp.port==1-65535,data", "-d", "tcp.port==1-65535,data",
	}
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	out, err := exec.Command(need.Tool(t, "tshark"), args...).Output()
	must(t, err)
	seen, bad := map[string]int{}, 0
	for line := range strings.Lines(string(out)) {
		f := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		const good = "1"
		if malformed, checksum := f[2], f[3]+f[4]+f[5]; malformed != "" || checksum != good {
			if bad++; bad <= 10 {
				t.Errorf("malformed, or without one good checksum: %q", f)
			}
		}
		for protocol := range strings.SplitSeq(f[1], ":") {
			seen[protocol]++
		}
		seen["ICMPv6 "+f[6]]++
	}
	for _, want := range []string{
		"6lowpan", "ipv6.hopopts", "ipv6.routing", "udp", "tcp",
		"ICMPv6 128", "ICMPv6 133", "ICMPv6 134", "ICMPv6 135", "ICMPv6 136", "ICMPv6 155", "ICMPv6 157", "ICMPv6 158",
	} {
		if seen[want] == 0 {
			t.Errorf("the capture has no %s, only %v", want, seen)
		}
	}
}

func TestDemoCleansUpWhenInterrupted(t *testing.T) {
	d := startDemo(t)
	must(t, lab.WaitFor(d.ctx, func() bool { return len(d.leftovers()) > 2 }))
	must(t, d.Signal(os.Interrupt))
	d.awaitExit(false)
	contains(t, d.Output(), "interrupted")
}

func TestDemoKeepsTheMeshUntilInterrupted(t *testing.T) {
	need.Tool(t, "ip")
	need.Tool(t, "ping")
	d := startDemo(t, "--keep")
	defer func() {
		must(t, d.Signal(os.Interrupt))
		d.awaitExit(true)
		name := regexp.MustCompile(`rplfwd-\d+-`).FindString(d.Output())
		if left, _ := filepath.Glob("/run/netns/" + name + "*"); len(left) > 0 {
			t.Errorf("the demo left %v", left)
		}
	}()
	d.awaitOutput("set compression off")
	_, suggestions, _ := strings.Cut(d.Output(), "try:\n\n")
	for line := range strings.Lines(suggestions) {
		words := strings.Fields(strings.Replace(line, " ping ", " ping -c1 ", 1))
		if out, err := exec.CommandContext(d.ctx, words[0], words[1:]...).CombinedOutput(); err != nil {
			t.Errorf("%s: %v: %s", line, err, out)
		}
	}
}
