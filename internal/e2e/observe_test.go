package e2e

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/need"
	"rplfwd/internal/testbed"
)

// An observed is a line from outside to a host, whose root is looked at.
type observed struct {
	outside, root, router, host *node
	flow                        *testbed.Flow // from outside to the host
}

var (
	metricsAddr = netip.MustParseAddrPort("[::1]:9550") // in the root's namespace
	unassigned  = netip.MustParseAddr("2001:db8:1::dead")
	spoofed     = netip.MustParseAddr("2001:db8:1::bad")
)

func TestObserving(t *testing.T) {
	m := newMesh(t)
	var o observed
	o.outside, o.root = m.border()
	o.router = m.below("router", testbed.Router, o.root)
	o.host = m.below("host", testbed.Host, o.router)
	o.root.Keys = fmt.Sprintf("metrics = %q", metricsAddr)
	m.start()
	var err error
	o.flow, err = testbed.NewFlow(o.outside, o.host)
	must(t, err)
	must(t, o.flow.Stream(m.ctx, 1, 80))
	must(t, o.flow.Reverse().Stream(m.ctx, 1, 80))

	m.subtest("metrics", o.metrics)
	m.subtest("top", o.top)
	m.subtest("trace", o.trace)
	m.subtest("capture", o.capture)
	m.subtest("one capture at a time", o.oneCapture)
}

// sendToNowhere sends a datagram that the root drops, and waits until it has.
func (o *observed) sendToNowhere(m *mesh, from, to netip.Addr, reason string) {
	m.t.Helper()
	total := func(counters []control.Counter) (n uint64) {
		for _, c := range counters {
			if c.Name == reason && c.Port == "uplink" {
				n += c.Count
			}
		}
		return n
	}
	before, err := control.Show(m.ctx, o.root.Control, control.TopicCounters)
	must(m.t, err)
	conn, err := o.outside.ListenUDP(netip.AddrPortFrom(from, 0))
	must(m.t, err)
	_, err = conn.WriteToUDPAddrPort(testbed.Random(80), netip.AddrPortFrom(to, 9))
	must(m.t, err)
	await(m, o.root, "dropping as "+reason, control.TopicCounters, func(now []control.Counter) bool { return total(now) > total(before) })
}

func (o *observed) metrics(m *mesh) {
	promtool := need.Tool(m.t, "promtool")
	o.sendToNowhere(m, o.outside.Addr, unassigned, "no_route")
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
		return o.root.DialTCP(ctx, metricsAddr)
	}}}
	response, err := client.Get(fmt.Sprintf("http://%v/metrics", metricsAddr))
	must(m.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(m.t, err)
	text := string(body)

	check := exec.CommandContext(m.ctx, promtool, "check", "metrics")
	check.Stdin = strings.NewReader(text)
	if out, err := check.CombinedOutput(); err != nil {
		m.t.Errorf("promtool: %v: %s", err, out)
	}
	contains(m.t, text,
		`rplfwd_dropped_packets_total{engine="afxdp",port="uplink",reason="no_route"} 1`+"\n",
		`rplfwd_dropped_packets_total{engine="xdp",port="uplink",reason="spoofed_source"} 0`+"\n",
		`rplfwd_packets_total{engine="xdp",port="uplink",reason="forwarded"} `,
		`rplfwd_lost_packets_total{cause="receive_ring"} 0`+"\n",
		`rplfwd_table_entries{table="routes"} 2`+"\n",
		`rplfwd_messages_total{direction="sent",status="Success",type="EDAC"} `,
		"\nprocess_resident_memory_bytes ")
	if strings.Contains(text, "2001:") || strings.Contains(text, "fe80:") {
		m.t.Errorf("a label names a node:\n%s", text)
	}
	if listening := m.run(o.router, "ss", "-Hltn"); listening != "" {
		m.t.Errorf("without the key, the router listens on %s", listening)
	}
}

func (o *observed) top(m *mesh) {
	top := o.startCommand(m, "top", "--json", "--interval", "50ms")
	var report struct {
		Seconds float64
		Ports   []struct {
			Name       string
			XDP, AFXDP float64
		}
	}
	reports := json.NewDecoder(top.stdout)
	must(m.t, reports.Decode(&report))
	const packets = 25
	must(m.t, o.flow.Reverse().Stream(m.ctx, packets, 80))
	// Rates times their intervals add up to what was sent, wherever the reports fall.
	for sum := 0.0; sum < packets-0.5; {
		must(m.t, reports.Decode(&report))
		port := report.Ports[1]
		if sum += port.XDP * report.Seconds; port.Name != "to-router" || sum > packets+0.5 {
			m.t.Fatalf("%v packets on %s", sum, port.Name)
		}
	}
	top.interrupt(m)
	contains(m.t, m.cli(o.root, "top", "-n1", "-i50ms"), "PORT XDP/s AF_XDP/s LOCAL/s DROPPED/s\nuplink ")
}

func (o *observed) trace(m *mesh) {
	before, err := o.root.Counts(m.ctx)
	must(m.t, err)
	contains(m.t, m.cli(o.root, "trace", unassigned.String()), "mesh route none", "verdict dropped as no_route")
	contains(m.t, m.cli(o.root, "trace", o.host.Addr.String(), "--from", spoofed.String(), "--via", "uplink"), "dropped as spoofed_source")
	contains(m.t, m.cli(o.router, "trace", o.outside.Addr.String(), "--from", o.host.Addr.String()),
		"arrives from a registered RPL-unaware leaf", "verdict forwarded", "out to-root, to 02:00:00:01:01:02: 176 bytes")
	after, err := o.root.Counts(m.ctx)
	must(m.t, err)
	for _, name := range []string{"afxdp/no_route", "local/no_route", "local/spoofed_source"} {
		if before[name] != after[name] {
			m.t.Errorf("a trace was counted as %s", name)
		}
	}
	if _, err := o.host.Control.Trace(m.ctx, control.Probe{}); err == nil || !strings.Contains(err.Error(), "a host forwards nothing") {
		m.t.Errorf("a trace at a host gives %v", err)
	}
}

// capture runs tshark once, on the captures of every form, since starting it is slow.
func (o *observed) capture(m *mesh) {
	tshark := need.Tool(m.t, "tshark")
	must(m.t, o.outside.AddAddress("eth0", netip.PrefixFrom(spoofed, 128)))
	other, err := testbed.NewFlow(o.outside, o.router)
	must(m.t, err)
	var file []byte
	var want []string
	record := func(traffic func(), flags ...string) {
		capture := o.startCapture(m, flags...)
		traffic()
		pcap, _ := capture.interrupt(m)
		file = append(file, pcap...) // Sections of pcapng may follow one another.
	}
	expect := func(format string, args ...any) { want = append(want, fmt.Sprintf(format, args...)) }
	const in, out = "0x00000001", "0x00000002"

	for _, compress := range []bool{false, true} {
		must(m.t, m.SetCompression(m.ctx, o.root, compress))
		for _, engine := range []string{"xdp", "afxdp"} {
			must(m.t, m.SetEngine(m.ctx, engine))
			// The frame that really leaves has the size that a trace foretells.
			var trace control.Trace
			must(m.t, json.Unmarshal([]byte(m.cli(o.root, "trace", o.host.Addr.String(), "--from", o.outside.Addr.String(), "--json")), &trace))
			if saved := trace.Out[0].Saved; compress != (saved > 0) {
				m.t.Errorf("with compression %v, %d bytes are saved", compress, saved)
			}
			record(func() {
				must(m.t, other.Stream(m.ctx, 1, 80))
				must(m.t, o.flow.Stream(m.ctx, 1, 80))
			}, "--address", o.host.Addr.String())
			expect("uplink|%s|%s: forwarded|142|88", in, engine)
			expect("to-router|%s|%s: forwarded|%d|88", out, engine, 14+trace.Out[0].Bytes)
		}
	}
	must(m.t, m.SetEngine(m.ctx, "xdp"))
	drops := func() {
		must(m.t, o.flow.Stream(m.ctx, 1, 80))
		o.sendToNowhere(m, spoofed, o.host.Addr, "spoofed_source")
		o.sendToNowhere(m, o.outside.Addr, unassigned, "no_route")
	}
	record(drops, "--reason", "spoofed_source")
	expect("uplink|%s|xdp: dropped: spoofed_source|142|88", in)
	record(drops, "--drops", "--port", "uplink", "--address", unassigned.String()+"/112", "--address", "ff05::/16")
	expect("uplink|%s|xdp: dropped: spoofed_source|142|88", in)
	expect("uplink|%s|afxdp: dropped: no_route|142|88", in)
	own, err := testbed.NewFlow(o.root, o.host)
	must(m.t, err)
	record(func() { drops(); must(m.t, own.Stream(m.ctx, 1, 80)) }, "--port", "local", "--address", o.host.Addr.String())
	expect("local|%s|local: forwarded|142|88", in)

	dissect := exec.CommandContext(m.ctx, tshark, "-n", "-r", "-", "-T", "fields", "-E", "separator=|", "-e", "frame.interface_name",
		"-e", "frame.packet_flags_direction", "-e", "frame.comment", "-e", "frame.len", "-e", "udp.length")
	dissect.Env, dissect.Stdin = append(os.Environ(), "WIRESHARK_CONFIG_DIR="+m.t.TempDir()), bytes.NewReader(file)
	lines, err := dissect.Output()
	must(m.t, err)
	got := strings.Split(strings.TrimSpace(string(lines)), "\n")
	// The engines' frames reach the capture by different ways.
	if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		m.t.Errorf("tshark says:\n%swant:\n%s", lines, strings.Join(want, "\n"))
	}
}

func (o *observed) oneCapture(m *mesh) {
	first := o.startCapture(m)
	err := o.root.Control.Capture(m.ctx, control.CaptureFilter{}, func(control.Batch) error { return io.EOF })
	if err == nil || !strings.Contains(err.Error(), "another capture is running") {
		m.t.Errorf("a second capture gives %v", err)
	}
	must(m.t, first.Process.Kill())
	_ = first.Wait() // It reports the kill.
	must(m.t, lab.WaitFor(m.ctx, func() bool {
		ended, end := context.WithCancel(m.ctx)
		defer end()
		return o.root.Control.Capture(ended, control.CaptureFilter{}, func(control.Batch) error { end(); return nil }) == nil
	}))

	// The slow path's own messages are seen too.
	path := filepath.Join(m.t.TempDir(), "dio.pcapng")
	last := o.startCapture(m, "-w", path, "--count", "1", "--port", "local", "--address", "ff02::1a")
	must(m.t, m.SetCompression(m.ctx, o.root, false))
	_, summary := last.finish(m)
	contains(m.t, summary, "frames: 1 captured, 0 missed")
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 {
		m.t.Errorf("the file is %v: %v", info, err)
	}
}

// A runningCommand is a command that talks to the root.
type runningCommand struct {
	*exec.Cmd
	stdout io.Reader
	stderr *bufio.Reader
}

func (o *observed) startCommand(m *mesh, args ...string) *runningCommand {
	m.t.Helper()
	cmd := exec.CommandContext(m.ctx, binary(m.t), append(args, "--socket", string(o.root.Control))...)
	stdout, err := cmd.StdoutPipe()
	must(m.t, err)
	stderr, err := cmd.StderrPipe()
	must(m.t, err)
	must(m.t, cmd.Start())
	m.t.Cleanup(func() { _ = cmd.Process.Kill() }) // It has ended already, unless the test failed.
	return &runningCommand{cmd, stdout, bufio.NewReader(stderr)}
}

func (o *observed) startCapture(m *mesh, flags ...string) *runningCommand {
	m.t.Helper()
	c := o.startCommand(m, append([]string{"capture"}, flags...)...)
	if line, _ := c.stderr.ReadString('\n'); line != "capturing\n" {
		m.t.Fatalf("capture %v: %s", flags, line)
	}
	return c
}

func (c *runningCommand) interrupt(m *mesh) (stdout []byte, stderr string) {
	m.t.Helper()
	must(m.t, c.Process.Signal(os.Interrupt))
	return c.finish(m)
}

func (c *runningCommand) finish(m *mesh) (stdout []byte, stderr string) {
	m.t.Helper()
	stdout, _ = io.ReadAll(c.stdout)
	complaints, _ := io.ReadAll(c.stderr)
	if err := c.Wait(); err != nil {
		m.t.Fatalf("%v: %v: %s", c.Args[1:], err, complaints)
	}
	return stdout, string(complaints)
}
