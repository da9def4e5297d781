package e2e

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"rplfwd/internal/codectest"
	"rplfwd/internal/demo"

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
	tmp := shortTempDir(t)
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

// leftovers lists the files of a demo, and the processes that it has started.
func leftovers(tmp string) []string {
	files, _ := filepath.Glob(tmp + "/*")
	return append(files, processesWith(tmp+"/")...)
}

// processesWith returns the /proc folders of those whose arguments hold text.
func processesWith(text string) (found []string) {
	all, _ := filepath.Glob("/proc/[0-9]*/cmdline")
	for _, path := range all {
		if cmdline, _ := os.ReadFile(path); bytes.Contains(cmdline, []byte(text)) {
			found = append(found, filepath.Dir(path))
		}
	}
	return found
}

// shortTempDir is a t.TempDir whose path leaves room for a socket's name.
func shortTempDir(t *testing.T) string {
	tmp, err := os.MkdirTemp("", "demo")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(tmp) })
	return tmp
}

func (d *demoRun) awaitSuccess() {
	d.t.Helper()
	if err := d.Wait(d.ctx); err != nil {
		d.t.Fatalf("the demo ended with %v:\n%s", err, d.Output())
	}
	if left := leftovers(d.tmp); len(left) > 0 {
		d.t.Errorf("the demo left %v", left)
	}
}

// The demo gives up by itself before 30 seconds, so success also means in time.
func TestDemo(t *testing.T) {
	pcap := filepath.Join(t.TempDir(), "demo.pcap")
	d := startDemo(t, "--pcap", pcap)
	d.awaitSuccess()
	contains(t, d.Output(),
		"└─ leaf1 2001:db8:1::ff:fe00:106 RPL-unaware",
		"IPv6 root→r1 hl 64 | RPI down rank 0 | RH3 r2,r3 left 2 | IPv6 outside→leaf1",
		"SRH-6LoRH r2,r3 | RPI-6LoRH down",
		"root → r1 2 copies", "r2 → leaf2 1 copy", "of 40 flows from outside",
		"Nothing was lost: all ")
	if rows := regexp.MustCompile(`(?m)^ *(root|r\d) +[1-9]\d{2,} +[1-9]\d{2,}$`).FindAllString(d.Output(), -1); len(rows) != 4 {
		t.Errorf("not every node forwarded with both engines:\n%s", d.Output())
	}
	t.Run("tshark", func(t *testing.T) { checkCapture(t, pcap) })
}

// unknownROVR is what tshark 4.0 says of a Target with a ROVR (RFC 9010 §6.1).
var unknownROVR = regexp.MustCompile(`^(,?(Invalid Option Length|Unknown Data \(not interpreted\)))+$`)

func checkCapture(t *testing.T, pcap string) {
	fields := []string{
		"frame.number", "frame.protocols", "_ws.malformed",
		"icmpv6.checksum.status", "udp.checksum.status", "tcp.checksum.status",
		"icmpv6.type", "icmpv6.rpl.opt.length", "_ws.expert.message",
	}
	args := []string{
		"-n", "-r", pcap,
		"-o", "6lowpan.iid_has_universal_local_bit:TRUE", "-o", "6lowpan.context0:2001:db8:1::/64",
		"-o", "udp.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE",
		// The ports are random, and must not be taken for some protocol's.
		"-d", "udp.port==1-65535,data", "-d", "tcp.port==1-65535,data",
	}
	seen, bad := map[string]int{}, 0
	for _, f := range codectest.Rows(t, fields, args...) {
		const good = "1"
		// A Target of 26 bytes holds an address and a 64-bit ROVR.
		excused := strings.HasPrefix(f["icmpv6.rpl.opt.length"], "26,") && unknownROVR.MatchString(f["_ws.expert.message"])
		checksum := f["icmpv6.checksum.status"] + f["udp.checksum.status"] + f["tcp.checksum.status"]
		if malformed := f["_ws.malformed"] != "" && !excused; malformed || checksum != good {
			if bad++; bad <= 10 {
				t.Errorf("malformed, or without one good checksum: %q", f)
			}
		}
		for protocol := range strings.SplitSeq(f["frame.protocols"], ":") {
			seen[protocol]++
		}
		seen["ICMPv6 "+f["icmpv6.type"]]++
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
	d := startDemo(t, "--keep") // so that it cannot end first
	must(t, lab.WaitFor(d.ctx, func() bool { return len(leftovers(d.tmp)) > 2 }))
	must(t, lab.WaitFor(d.ctx, func() bool { return d.Signal(os.Interrupt) != nil })) // again and again
	if left := leftovers(d.tmp); len(left) > 0 {
		t.Errorf("the demo left %v:\n%s", left, d.Output())
	}
}

// A saboteur takes the demo's output, and acts once the demo has printed a cue.
type saboteur struct {
	cue string
	act func()
}

func (s saboteur) Write(b []byte) (int, error) {
	if bytes.Contains(b, []byte(s.cue)) {
		s.act()
	}
	return len(b), nil
}

func TestDemoFails(t *testing.T) {
	path := binary(t)
	// onLink changes both ends of the link between r1 and r2.
	onLink := func(t *testing.T, change func(*netlink.Handle, netlink.Link) error) {
		for name, port := range map[string]string{"r1": "to-r2", "r2": "to-r1"} {
			configs, _ := filepath.Glob(os.TempDir() + "/*/" + name + ".toml")
			namespace, err := netns.GetFromPath(processesWith(configs[0])[0] + "/ns/net")
			must(t, err)
			defer namespace.Close()
			handle, err := netlink.NewHandleAt(namespace, unix.NETLINK_ROUTE)
			must(t, err)
			defer handle.Close()
			link, err := handle.LinkByName(port)
			must(t, err)
			must(t, change(handle, link))
		}
	}
	for _, c := range []struct {
		name, want string
		sabotage   func(t *testing.T, interrupt func())
	}{
		{"on Ctrl-C under traffic", "interrupted", func(_ *testing.T, interrupt func()) { interrupt() }},
		{"when a ping is lost", "lost", func(t *testing.T, _ func()) { onLink(t, (*netlink.Handle).LinkSetDown) }},
		{"on a loss that TCP makes up for", "packets were lost: the hosts sent", func(t *testing.T, _ func()) {
			onLink(t, func(h *netlink.Handle, l netlink.Link) error { return h.LinkSetMTU(l, 1450) })
		}},
	} {
		t.Run(c.name, func(t *testing.T) {
			tmp := shortTempDir(t)
			t.Setenv("TMPDIR", tmp)
			ctx, interrupt := context.WithCancel(t.Context())
			defer interrupt()
			out := saboteur{"== Compression off", func() { c.sabotage(t, interrupt) }}
			contains(t, fmt.Sprint(demo.Run(ctx, demo.Options{Binary: path, Out: out})), c.want)
			if left := leftovers(tmp); len(left) > 0 {
				t.Errorf("the demo left %v", left)
			}
		})
	}
}

func TestWithoutRoot(t *testing.T) {
	const nobody = 65534
	path, tmp := binary(t), shortTempDir(t)
	must(t, errors.Join(os.Chmod(filepath.Dir(path), 0o755), os.Chmod(path, 0o755), os.Chown(tmp, nobody, nobody)))
	config := filepath.Join(tmp, "router.toml")
	must(t, os.WriteFile(config, fmt.Appendf(nil, "role = 'router'\nsocket = '%[1]s/s'\nstate_dir = '%[1]s/state'\npin_dir = '%[1]s/pins'\n[[port]]\nname = 'a'", tmp), 0o644))
	ctx, machine := labtest.New(t, "machine")
	must(t, lab.Veth(lab.End{Namespace: machine[0], Name: "a"}, lab.End{Namespace: machine[0], Name: "b"}))
	for line, want := range map[string]string{"demo": "run: sudo rplfwd demo", "run -c " + config: "run rplfwd as root"} {
		cmd := exec.Command(path, strings.Fields(line)...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		p, err := machine[0].Start(cmd)
		must(t, err)
		contains(t, fmt.Sprint(p.Wait(ctx), p.Output()), "exit status 1", want)
	}
}

func TestDemoKeepsTheMeshUntilInterrupted(t *testing.T) {
	need.Tool(t, "ip")
	need.Tool(t, "ping")
	d := startDemo(t, "--keep")
	defer func() {
		must(t, d.Signal(os.Interrupt))
		d.awaitSuccess()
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
