package e2e

import (
	"context"
	encoding "encoding/binary"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/need"
	"rplfwd/internal/testbed"
)

// The numbers of docs/scaling.md.
var (
	backbonePrefix = netip.MustParsePrefix("2001:db8:f::/64")
	registrarAddr  = netip.MustParseAddr("2001:db8:ffff::2")
)

const exportTable = 100

// The two files for the upstream router, by what they give the roots.
const (
	withHostRoutes = "bird.conf on the upstream router"
	withHalves     = "bird.conf on the upstream router, for millions of leaves"
)

// example returns the file of docs/scaling.md whose first line ends so, with pairs of old
// and new text replaced.
func example(t testing.TB, title string, replacements ...string) string {
	t.Helper()
	page, err := os.ReadFile("../../docs/scaling.md")
	must(t, err)
	_, text, found := strings.Cut(string(page), title+"\n")
	text, _, _ = strings.Cut(text, "```")
	for pair := range slices.Chunk(replacements, 2) {
		found = found && strings.Contains(text, pair[0])
	}
	if !found {
		t.Fatalf("docs/scaling.md has no %q with %q", title, replacements)
	}
	return strings.NewReplacer(replacements...).Replace(text)
}

// A site is the network of docs/scaling.md, down to its roots.
type site struct {
	*mesh
	outside, registrar, upstream *node
	roots                        []*node
	backbone                     *testbed.Link // the roots' uplinks in order, and then the upstream router
}

// newSite has a root for each DODAGID. BIRD runs, and no rplfwd yet.
func newSite(m *mesh, upstream string, dodagIDs ...netip.Addr) *site {
	m.mountAt(m.PinsDir(), "bpf", "")
	s := &site{mesh: m, outside: m.add("outside", testbed.Outside), registrar: m.add("registrar", testbed.Registrar)}
	s.upstream = m.add("upstream", testbed.Outside)
	s.registrar.Addr, s.registrar.File = registrarAddr, example(m.t, "rplfwd.toml on the registrar")
	s.upstream.Addr = backbonePrefix.Addr().Next()
	must(m.t, s.upstream.Sysctl("net/ipv6/conf/all/forwarding", "1"))
	m.connect(s.outside.Port("eth0"), s.registrar.Port("eth0"), s.upstream.Uplink("outside"))

	var ports []*testbed.Port
	for i, id := range dodagIDs {
		root := m.add(fmt.Sprint("root", i+1), testbed.Root)
		root.Addr, root.File = id, example(m.t, "rplfwd.toml on a root", `"2001:db8:1::1"`, fmt.Sprintf("%q", id))
		s.roots, ports = append(s.roots, root), append(ports, root.Port("uplink"))
	}
	s.backbone = m.connect(append(ports, s.upstream.Port("roots"))...)
	must(m.t, s.upstream.AddAddress("roots", netip.PrefixFrom(s.upstream.Addr, backbonePrefix.Bits())))
	startBIRD(m.t, s.upstream, example(m.t, upstream))
	for i, root := range s.roots {
		must(m.t, root.AddAddress("uplink", netip.PrefixFrom(s.uplinkAddr(root), backbonePrefix.Bits())))
		startBIRD(m.t, root, example(m.t, "bird.conf on a root", "192.0.2.11", fmt.Sprint("192.0.2.", 11+i)))
	}
	return s
}

func (s *site) uplinkAddr(root *node) netip.Addr {
	addr := backbonePrefix.Addr().As16()
	addr[15] = 0x11 + byte(slices.Index(s.roots, root))
	return netip.AddrFrom16(addr)
}

func startBIRD(t testing.TB, n *node, config string) *lab.Process {
	dir := folderWith(t, "bird.conf", config)
	return startTool(t, n, dir, "bird", "-f", "-c", "bird.conf", "-s", "bird.ctl")
}

// startKeepalived gives it an rplfwd that knows the root's control socket.
func (s *site) startKeepalived(root *node) {
	script := fmt.Sprintf("#!/bin/sh\n[ $1 = unload ] || set -- \"$@\" --socket %s\nexec %s \"$@\"\n", root.Control, binary(s.t))
	command := filepath.Join(folderWith(s.t, "rplfwd", script), "rplfwd")
	dir := folderWith(s.t, "keepalived.conf",
		example(s.t, "keepalived.conf on both", "/usr/bin/rplfwd", command, "/etc/rplfwd/rplfwd.toml", root.ConfigPath()))
	startTool(s.t, root, dir, "keepalived", "--dont-fork", "--vrrp", "--log-console", "--no-syslog",
		"--use-file", dir+"/keepalived.conf", "--pid", dir+"/pid", "--vrrp_pid", dir+"/vrrp.pid")
}

func folderWith(t testing.TB, name, text string) string {
	dir, mode := t.TempDir(), os.FileMode(0o600)
	if strings.HasPrefix(text, "#!") {
		mode = 0o700
	}
	// A child that another test forks meanwhile would hold the file open, so that it could not be run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	must(t, os.WriteFile(filepath.Join(dir, name), []byte(text), mode))
	return dir
}

// startTool runs a program in a node's namespace until the test ends, with its files in dir.
func startTool(t testing.TB, n *node, dir, tool string, args ...string) *lab.Process {
	t.Helper()
	cmd := exec.Command(need.Tool(t, tool), args...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), "TMPDIR="+dir)
	p, err := n.Start(cmd)
	must(t, err)
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if err := p.Signal(syscall.SIGTERM); err != nil || p.Wait(ctx) != nil || t.Failed() {
			t.Errorf("%s on %s, which must run until it is stopped:\n%s", tool, n.Name(), p.Output())
		}
	})
	return p
}

// kernelRoutes returns the routes of a node's Linux in one table.
func (m *mesh) kernelRoutes(n *node, table int) (routes []netlink.Route) {
	m.t.Helper()
	must(m.t, n.Do(func() (err error) {
		// One that a change has disturbed is asked for again by whoever waits.
		routes, _ = netlink.RouteListFiltered(netlink.FAMILY_V6, &netlink.Route{Table: table}, netlink.RT_FILTER_TABLE)
		return nil
	}))
	return routes
}

// awaitExported waits until a root has exported these targets, and no others.
func (m *mesh) awaitExported(root *node, targets ...fmt.Stringer) {
	m.t.Helper()
	var got, want []string
	for _, target := range targets {
		want = append(want, target.String())
	}
	slices.Sort(want)
	if lab.WaitFor(m.ctx, func() bool {
		got = nil
		for _, r := range m.kernelRoutes(root, exportTable) {
			got = append(got, strings.TrimSuffix(r.Dst.String(), "/128"))
		}
		slices.Sort(got)
		return slices.Equal(got, want)
	}) != nil {
		m.t.Fatalf("%s exports %v, want %v", root.Name(), got, want)
	}
}

// awaitAnnounced waits until the upstream router's Linux sends to addr by just these roots.
func (s *site) awaitAnnounced(addr netip.Addr, roots ...*node) {
	s.t.Helper()
	var got, want []string
	for _, root := range roots {
		want = append(want, s.uplinkAddr(root).String())
	}
	if lab.WaitFor(s.ctx, func() bool {
		got = nil
		for _, r := range s.kernelRoutes(s.upstream, syscall.RT_TABLE_MAIN) {
			if r.Dst.String() != addr.String()+"/128" {
				continue
			}
			if r.Gw != nil {
				got = append(got, r.Gw.String())
			}
			for _, hop := range r.MultiPath {
				got = append(got, hop.Gw.String())
			}
		}
		slices.Sort(got)
		return slices.Equal(got, want)
	}) != nil {
		s.t.Fatalf("upstream, %v is by %v, want %v", addr, got, want)
	}
}

func (m *mesh) awaitStandby(root *node, standby bool) {
	m.t.Helper()
	await(m, root, fmt.Sprint("at standby=", standby), control.TopicStatus, func(s []control.Status) bool { return s[0].Standby == standby })
}

// A probe is a flow that asks a testbed.ServeAnycast at a steady rate, whatever is lost.
type probe struct {
	m     *mesh
	start time.Time

	mu       sync.Mutex
	lastAt   time.Duration // when the latest answer came
	askedAt  time.Duration // and its question left
	answerer string
	gap      time.Duration // the longest between two answers
}

const probeInterval = 5 * time.Millisecond

// probe returns once there is an answer. It goes on until stop is called.
func (m *mesh) probe(from *node, to netip.AddrPort) (p *probe, stop func()) {
	m.t.Helper()
	conn, err := from.ListenUDP(netip.AddrPortFrom(from.Addr, 0))
	must(m.t, err)
	p = &probe{m: m, start: time.Now()}
	ctx, stop := context.WithCancel(m.ctx)
	go func() {
		for ; ctx.Err() == nil; time.Sleep(probeInterval) {
			_, _ = conn.WriteToUDPAddrPort(encoding.BigEndian.AppendUint64(nil, uint64(time.Since(p.start))), to) // A loss is a gap.
		}
	}()
	go func() {
		for buf := make([]byte, 64); ; {
			n, err := conn.Read(buf)
			if err != nil {
				return
			}
			p.mu.Lock()
			now := time.Since(p.start)
			p.gap, p.lastAt = max(p.gap, now-p.lastAt), now
			p.askedAt, p.answerer = time.Duration(encoding.BigEndian.Uint64(buf)), string(buf[8:n])
			p.mu.Unlock()
		}
	}()
	p.await()
	return p, stop
}

// await waits for the answer to a question that has yet to be asked. It returns who has
// answered, and the longest gap since the last call.
func (p *probe) await() (answerer string, gap time.Duration) {
	p.m.t.Helper()
	now := time.Since(p.start)
	if lab.WaitFor(p.m.ctx, func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		if p.askedAt <= now {
			return false
		}
		answerer, gap, p.gap = p.answerer, p.gap, 0
		return true
	}) != nil {
		p.m.t.Fatal("the probe gets no answer")
	}
	return answerer, gap
}

// outage logs for how long an event interrupts the flow, and returns who answers afterwards.
func (p *probe) outage(what string, event func()) (answerer string) {
	p.m.t.Helper()
	p.await()
	event()
	answerer, gap := p.await()
	p.m.t.Logf("outage when %s: %v", what, gap.Round(time.Millisecond))
	return answerer
}
