package e2e

import (
	"context"
	"fmt"
	"io/fs"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/need"
	"rplfwd/internal/testbed"
)

// patience bounds a test that waits for something that never happens.
const patience = 2 * time.Minute

var (
	must     = labtest.Must
	buildDir string
)

func TestMain(m *testing.M) {
	// The race detector otherwise sleeps for a second in each daemon's exit.
	os.Setenv("GORACE", "atexit_sleep_ms=0")
	m.Run()
	os.RemoveAll(buildDir)
}

var build = sync.OnceValues(func() (path string, err error) {
	if buildDir, err = os.MkdirTemp("", "rplfwd-e2e"); err != nil {
		return "", err
	}
	// The test cache knows only of the files that this process looks at.
	if err := filepath.Walk("../..", func(_ string, info fs.FileInfo, err error) error {
		if err == nil && info.Name() == ".git" && info.IsDir() {
			return filepath.SkipDir
		}
		return nil
	}); err != nil {
		return "", err
	}
	path = filepath.Join(buildDir, "rplfwd")
	info, _ := debug.ReadBuildInfo()
	race := slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	out, err := exec.Command("go", "build", "-buildvcs=false", fmt.Sprint("-race=", race), "-o", path, "rplfwd/cmd/rplfwd").CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%w: %s", err, out)
	}
	return path, nil
})

// binary returns the path of rplfwd, for a test that has root to run it with.
func binary(t *testing.T) string {
	t.Helper()
	need.Root(t)
	path, err := build()
	must(t, err)
	return path
}

type node = testbed.Node

// A mesh is a testbed whose errors stop the test.
type mesh struct {
	*testbed.Net
	t   *testing.T
	ctx context.Context
}

// newMesh returns an empty mesh. When the test ends, each daemon that still runs
// must stop cleanly on SIGTERM. Tests with a mesh run in parallel.
func newMesh(t *testing.T) *mesh {
	t.Helper()
	t.Parallel()
	net, err := testbed.New(binary(t))
	must(t, err)
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	m := &mesh{net, t, ctx}
	t.Cleanup(func() {
		cancel()
		m.stopAll()
		must(t, net.Close())
	})
	return m
}

func (m *mesh) stopAll() {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var running []*node
	for _, n := range m.Nodes {
		if n.Process != nil {
			running = append(running, n)
		}
	}
	if m.t.Failed() {
		for _, n := range running {
			counters, _ := exec.CommandContext(ctx, binary(m.t), "show", "counters", "--socket", string(n.Control)).CombinedOutput()
			m.t.Logf("%s:\n%s%s", n.Name(), n.Process.Output(), counters)
		}
	}
	var stopping sync.WaitGroup
	for _, n := range running {
		stopping.Go(func() {
			if err := n.Stop(ctx); err != nil {
				m.t.Errorf("stopping %s: %v\n%s", n.Name(), err, n.Process.Output())
			}
		})
	}
	stopping.Wait()
}

// subtest runs f with the same mesh.
func (m *mesh) subtest(name string, f func(*mesh)) {
	m.t.Run(name, func(t *testing.T) { f(&mesh{m.Net, t, m.ctx}) })
}

// inEveryForm runs f for each engine, with compression off and on.
func (m *mesh) inEveryForm(root *node, f func(m *mesh, engine string, compress bool)) {
	for _, compress := range []bool{false, true} {
		must(m.t, m.SetCompression(m.ctx, root, compress))
		for _, engine := range []string{"xdp", "afxdp"} {
			must(m.t, m.SetEngine(m.ctx, engine))
			form := map[bool]string{false: "plain", true: "6LoRH"}[compress]
			m.subtest(form+" "+engine, func(m *mesh) { f(m, engine, compress) })
		}
	}
}

func (m *mesh) add(name string, role testbed.Role) *node {
	m.t.Helper()
	n, err := m.Add(name, role)
	must(m.t, err)
	return n
}

// below adds a node, on a bare veth from each of its parents.
func (m *mesh) below(name string, role testbed.Role, parents ...*node) *node {
	m.t.Helper()
	n := m.add(name, role)
	for _, parent := range parents {
		must(m.t, testbed.Cable(parent.Port("to-"+name), n.Port("to-"+parent.Name())))
	}
	return n
}

// border adds a root and a host on its uplink.
func (m *mesh) border() (outside, root *node) {
	m.t.Helper()
	outside, root = m.add("outside", testbed.Outside), m.add("root", testbed.Root)
	must(m.t, testbed.Cable(outside.Port("eth0"), root.Uplink("uplink")))
	return outside, root
}

func (m *mesh) connect(ports ...*testbed.Port) *testbed.Link {
	m.t.Helper()
	link, err := m.Connect(ports...)
	must(m.t, err)
	return link
}

func (m *mesh) start() {
	m.t.Helper()
	must(m.t, m.Start(m.ctx))
}

func (m *mesh) stop(n *node) {
	m.t.Helper()
	must(m.t, n.Stop(m.ctx))
	n.Process = nil
}

// cli runs a command against a node's daemon, and returns its output.
func (m *mesh) cli(n *node, args ...string) string {
	m.t.Helper()
	out, err := exec.CommandContext(m.ctx, binary(m.t), append(args, "--socket", string(n.Control))...).CombinedOutput()
	if err != nil {
		m.t.Fatalf("rplfwd %v: %v: %s", args, err, out)
	}
	return string(out)
}

// run runs a tool in a node's namespace, and returns its output.
func (m *mesh) run(n *node, tool string, args ...string) string {
	m.t.Helper()
	p, err := n.Start(exec.Command(need.Tool(m.t, tool), args...))
	must(m.t, err)
	if err := p.Wait(m.ctx); err != nil {
		m.t.Fatalf("%s %v: %v: %s", tool, args, err, p.Output())
	}
	return p.Output()
}

func await[Row any](m *mesh, n *node, what string, topic control.Topic[Row], cond func([]Row) bool) {
	m.t.Helper()
	must(m.t, testbed.Await(m.ctx, n, what, topic, cond))
}

// awaitRoute waits until a root routes target by via, or with nil not at all.
func (m *mesh) awaitRoute(root *node, target netip.Addr, via *node) {
	m.t.Helper()
	await(m, root, "up to date on the route to "+target.String(), control.TopicRoutes, func(routes []control.Route) bool {
		i := slices.IndexFunc(routes, func(r control.Route) bool { return r.Target.Contains(target) })
		if via == nil {
			return i < 0
		}
		return i >= 0 && routes[i].Via == via.Addr && routes[i].Reachable
	})
}

// awaitRegistration waits until a node has a registration of some kind, or not.
func (m *mesh) awaitRegistration(n *node, kind string, addr netip.Addr, want bool) {
	m.t.Helper()
	await(m, n, fmt.Sprintf("at %v for a %s of %v", want, kind, addr), control.TopicRegistrations, func(all []control.Registration) bool {
		return want == slices.ContainsFunc(all, func(r control.Registration) bool {
			return r.Address == addr && r.Kind == kind && r.State == "registered"
		})
	})
}

// awaitLinuxRoute waits until the routes of a node's Linux hold text, or do not.
func (m *mesh) awaitLinuxRoute(n *node, text string, want bool) {
	m.t.Helper()
	var routes string
	if lab.WaitFor(m.ctx, func() bool {
		routes = m.run(n, "ip", "-6", "route")
		return strings.Contains(routes, text) == want
	}) != nil {
		m.t.Fatalf("%q in the routes of %s should be %v:\n%s", text, n.Name(), want, routes)
	}
}

func contains(t *testing.T, text string, parts ...string) {
	t.Helper()
	text = strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r == ' ' }), " ")
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}
