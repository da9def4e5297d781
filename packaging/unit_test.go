package packaging

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"rplfwd/internal/control"
	"rplfwd/internal/need"
	"rplfwd/internal/testbed"
)

// unitCapabilities returns the unit's bounding set, as setpriv takes it.
func unitCapabilities(t *testing.T) string {
	line := regexp.MustCompile(`(?m)^CapabilityBoundingSet=(.*)$`).FindStringSubmatch(read(t, "rplfwd.service"))
	if line == nil {
		t.Fatal("the unit has no bounding set")
	}
	return "-all" + strings.ReplaceAll(" "+strings.ToLower(line[1]), " cap_", ",+")
}

// A service is a mesh whose daemons run as the unit's would: as root, with a bounding set
// and a socket for notices.
type service struct {
	*machine
	*testbed.Net
	notices map[*testbed.Node]*net.UnixConn
}

func newService(t *testing.T, capabilities string) *service {
	need.Root(t)
	need.Tool(t, "setpriv")
	r := released(t)
	s, wrapper := &service{machine: newMachine(t), notices: map[*testbed.Node]*net.UnixConn{}}, filepath.Join(t.TempDir(), "rplfwd")
	writeScript(t, wrapper, fmt.Sprintf(
		`NOTIFY_SOCKET=$3.notify exec nsenter -m -r -w -t %s setpriv --pdeathsig KILL --no-new-privs --inh-caps -all --bounding-set %s '%s' "$@"`,
		s.holder, capabilities, r.binary))
	var err error
	s.Net, err = testbed.New(wrapper)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	s.shell(`mkdir "$1" && mount -n -t bpf bpf "$1"`, s.PinsDir())
	return s
}

func (s *service) add(name string, role testbed.Role) *testbed.Node {
	n, err := s.Add(name, role)
	must(s.t, err)
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: n.ConfigPath() + ".notify"})
	must(s.t, err)
	s.t.Cleanup(func() { socket.Close() })
	s.notices[n] = socket
	return n
}

// line adds an outside host, a root, a router and a host, in a row.
func (s *service) line() (outside, root, router, host *testbed.Node) {
	outside, root = s.add("outside", testbed.Outside), s.add("root", testbed.Root)
	router, host = s.add("router", testbed.Router), s.add("host", testbed.Host)
	must(s.t, errors.Join(
		testbed.Cable(outside.Port("eth0"), root.Uplink("uplink")),
		testbed.Cable(root.Port("down"), router.Port("up")),
		testbed.Cable(router.Port("down"), host.Port("eth0"))))
	return outside, root, router, host
}

// expect reads a node's next notices, each of which must match its pattern.
func (s *service) expect(n *testbed.Node, patterns ...string) {
	s.t.Helper()
	must(s.t, s.notices[n].SetReadDeadline(time.Now().Add(patience)))
	for _, pattern := range patterns {
		notice := make([]byte, 256)
		size, err := s.notices[n].Read(notice)
		if !regexp.MustCompile("^" + pattern + "$").Match(notice[:size]) {
			s.t.Fatalf("%s said %q, not %q: %v\n%s", n.Name(), notice[:size], pattern, err, n.Process.Output())
		}
	}
}

func TestTheUnitsCapabilitiesSuffice(t *testing.T) {
	t.Parallel()
	s := newService(t, unitCapabilities(t))
	outside, root, router, host := s.line()
	must(t, s.Start(s.ctx))
	// CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK are 12 to 14; CAP_PERFMON and CAP_BPF are 38 and 39.
	contains(t, read(t, fmt.Sprintf("/proc/%d/status", root.Process.PID())), "CapEff:\t000000c000007000\n", "NoNewPrivs:\t1\n")
	for _, engine := range []string{"afxdp", "xdp"} {
		must(t, s.SetEngine(s.ctx, engine))
		must(t, testbed.Transfer(s.ctx, outside, host, 100_000))
	}
	first := root.Process
	must(t, root.Stop(s.ctx))
	contains(t, s.shell(`ls "$1"`, root.PinDir()), "tables")
	must(t, root.Launch())
	must(t, root.AwaitReady(s.ctx))
	must(t, testbed.Transfer(s.ctx, outside, host, 100_000))
	logs := first.Output() + root.Process.Output() + router.Process.Output() + host.Process.Output()
	if regexp.MustCompile(`level=ERROR|permission denied|not permitted`).MatchString(logs) {
		t.Errorf("something was refused:\n%s", logs)
	}
}

func TestNoticesToTheServiceManager(t *testing.T) {
	t.Parallel()
	const ready, reloading = "READY=1", `MONOTONIC_USEC=\d+\nRELOADING=1`
	s := newService(t, unitCapabilities(t))
	_, _, router, _ := s.line()
	must(t, router.Launch()) // With no root, it never joins a DODAG.
	s.expect(router, ready)
	_, err := control.Show(s.ctx, router.Control, control.TopicStatus)
	must(t, err)

	run(t, released(t).binary, "reload", "--socket", string(router.Control))
	s.expect(router, reloading, ready)
	must(t, os.WriteFile(router.ConfigPath(), []byte("role = 'none'"), 0o600))
	must(t, router.Process.Signal(syscall.SIGHUP))
	s.expect(router, reloading, ready)
	must(t, router.Stop(s.ctx))
	s.expect(router, "STOPPING=1")
}

func TestAFailedStartIsNeverReady(t *testing.T) {
	t.Parallel()
	s := newService(t, strings.Replace(unitCapabilities(t), ",+bpf", "", 1))
	_, root, _, _ := s.line()
	must(t, root.Launch())
	if root.Process.Wait(s.ctx) == nil {
		t.Error("it ran without CAP_BPF")
	}
	contains(t, root.Process.Output(), "give rplfwd's container or service CAP_BPF")
	_, err := s.notices[root].WriteTo([]byte("nothing"), s.notices[root].LocalAddr())
	must(t, err)
	s.expect(root, "nothing")
}
