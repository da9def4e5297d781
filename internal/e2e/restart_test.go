package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"rplfwd/internal/control"
	"rplfwd/internal/need"
	"rplfwd/internal/testbed"
)

func TestTwentyKillsLoseNothing(t *testing.T) {
	m := newMesh(t)
	outside, root, upper, lower, host := pinnedLine(m, "")
	m.startPatient()
	m.awaitSaved(upper, lower.Addr)
	m.awaitSaved(lower, host.Addr)
	m.underStream(outside, host, func(flowing func()) {
		for i := range 20 {
			if i == 10 {
				must(t, m.SetCompression(m.ctx, root, true))
			}
			n := []*node{root, lower, root, upper}[i%4]
			m.kill(n)
			flowing()
			m.relaunch(n)
			contains(t, n.Process.Output(), "state restored")
		}
	})
	for _, n := range []*node{root, upper, lower} {
		m.reach(n, host.Addr)
	}
}

// The mode is Storing, for a change, and the old tables have a layout of their own.
func TestUpgradeToAnotherLayout(t *testing.T) {
	m := newMesh(t)
	outside, root, upper, lower, host := pinnedLine(m, "mop = 2")
	m.startPatient()
	m.underStream(outside, host, func(flowing func()) {
		for _, n := range []*node{root, upper, lower} {
			m.stop(n)
		}
		flowing()
		for _, n := range []*node{upper, root, lower} {
			other, err := ebpf.NewMap(&ebpf.MapSpec{Name: "tables_0", Type: ebpf.Array, KeySize: 4, ValueSize: 4, MaxEntries: 1})
			must(t, err)
			must(t, errors.Join(os.Remove(n.PinDir()+"/tables"), other.Pin(n.PinDir()+"/tables"), other.Close()))
			m.relaunch(n)
			contains(t, n.Process.Output(), "complete=true", "another layout: tables_0")
		}
	})
}

// What the file lacks comes from the pinned tables, while the nodes cannot be heard.
func TestPinnedTablesOutlastADamagedFile(t *testing.T) {
	m := newMesh(t)
	outside, root, router, host := pinnedPair(m)
	m.startPatient()
	m.underStream(outside, host, func(func()) {
		m.stop(router)
		m.stop(root)
		data, err := os.ReadFile(stateFile(root))
		must(t, err)
		data[50] ^= 1
		must(t, os.WriteFile(stateFile(root), data, 0o600))
		m.relaunch(root)
		contains(t, root.Process.Output(), "is damaged at byte 36; it is kept as "+stateFile(root)+".damaged.1", "for a grace period\" entries=3")
		if kept, err := os.ReadFile(stateFile(root) + ".damaged.1"); !slices.Equal(kept, data) {
			t.Errorf("the damaged file has changed (%v)", err)
		}
		m.relaunch(router)
		await(m, root, "sure of the routes", control.TopicRoutes, func(routes []control.Route) bool {
			return len(routes) == 2 && !slices.ContainsFunc(routes, func(r control.Route) bool { return *r.LifetimeSeconds <= 300 })
		})
	})
}

func TestFailedUpgradeLeavesTheOldForwarding(t *testing.T) {
	m := newMesh(t)
	outside, root, _, host := pinnedPair(m)
	m.startPatient()
	m.underStream(outside, host, func(flowing func()) {
		m.stop(root)
		linux := func() string {
			programs := regexp.MustCompile(`xdp id \d+|rplfwd0`).FindAllString(m.run(root, "ip", "-d", "link"), -1)
			return fmt.Sprint(programs, m.run(root, "ls", root.PinDir()))
		}
		before := linux()
		saved, err := os.ReadFile(stateFile(root))
		must(t, err)

		// This fails last of all, with the new tables full.
		root.Keys = `metrics = "[2001:db8:dead::1]:9100"`
		must(t, root.WriteConfig())
		m.refused(root, "state restored", "run", "-c", root.ConfigPath())
		if now, _ := os.ReadFile(stateFile(root)); linux() != before || !slices.Equal(now, saved) {
			t.Errorf("the state file or Linux has changed, from:\n%s\nto:\n%s", before, linux())
		}
		flowing()
		root.Keys = "tun = 'mesh0'\nlimits.routes = 1000"
		m.relaunch(root)
		if links := linux(); strings.Contains(links, "rplfwd0") {
			t.Errorf("the old TUN device is left:\n%s", links)
		}
	})
	m.reach(root, host.Addr)
}

func routesOf(m *mesh, n *node) (rows []string) {
	routes, err := control.Show(m.ctx, n.Control, control.TopicRoutes)
	must(m.t, err)
	for _, r := range routes {
		rows = append(rows, fmt.Sprint(r.Target, r.Via, r.Reachable))
	}
	slices.Sort(rows)
	return rows
}

func TestRoutesReturnWithTheNodesSilent(t *testing.T) {
	m := newMesh(t)
	outside, root, router, host := pinnedPair(m)
	m.startPatient()
	m.reach(outside, host.Addr)
	want := routesOf(m, root)
	m.awaitSaved(root, host.Addr)
	m.awaitSaved(router, host.Addr)
	for _, n := range []*node{host, router, root} {
		m.kill(n)
	}
	for _, n := range []*node{root, router} {
		m.losePins(n)
		m.relaunch(n)
		if got := routesOf(m, root); n == root && (len(got) != 2 || !slices.Equal(got, want)) {
			t.Errorf("the routes are %v, want %v", got, want)
		}
		m.awaitRegistration(n, map[*node]string{root: "registry", router: "binding"}[n], host.Addr, true)
	}
	m.reach(outside, host.Addr)
	m.underStream(outside, host, func(func()) {})

	// A restored entry is withdrawn as any other is.
	m.relaunch(host)
	must(t, host.AwaitReady(m.ctx))
	m.stop(host)
	m.awaitRoute(root, host.Addr, nil)
}

func TestRootWithoutStateMakesTheNodesSpeak(t *testing.T) {
	m := newMesh(t)
	outside, root, router, far := pinnedPair(m)
	near := m.below("near", testbed.Host, root)
	m.start()
	m.kill(root)
	m.losePins(root)
	must(t, os.RemoveAll(root.StateDir()))
	m.relaunch(root)
	m.awaitRoute(root, far.Addr, router)
	m.awaitRegistration(root, "binding", near.Addr, true)
	m.reach(outside, far.Addr)
	m.reach(outside, near.Addr)
}

func TestUnloadLeavesLinuxAsItWas(t *testing.T) {
	m := newMesh(t)
	m.mountAt(m.PinsDir(), "bpf", "")
	outside, root := m.border()
	must(t, testbed.Cable(root.Port("mesh"), outside.Port("unused")))
	linux := func() string {
		return m.run(root, "ip", "-d", "link") + m.run(root, "ip", "-6", "route") + m.run(root, "ls", m.PinsDir()+"/") +
			m.run(root, "grep", "-r", ".", "/proc/sys/net/ipv6/conf", "--include=accept_ra")
	}
	before := linux()
	m.start()
	m.refused(root, "a running rplfwd is using it; stop that first", "unload", "-c", root.ConfigPath())

	second, own := filepath.Join(t.TempDir(), "second.toml"), t.TempDir()
	for pins, message := range map[string]string{
		root.PinDir():           "pin_dir " + root.PinDir() + ": a running rplfwd is using it",
		root.PinDir() + "other": "port mesh: another XDP program has it",
	} {
		config := "role = 'router'\nsocket = '%[1]s/s'\nstate_dir = '%[1]s'\npin_dir = %[2]q\n[[port]]\nname = 'mesh'"
		must(t, os.WriteFile(second, fmt.Appendf(nil, config, own, pins), 0o600))
		m.refused(root, message, "run", "-c", second)
	}

	m.kill(root)
	m.relaunch(root)
	must(t, root.AwaitReady(m.ctx))
	m.stop(root)
	contains(t, linux(), "xdp", "2001:db8:1::/64 dev rplfwd0", "mesh/accept_ra:0")
	for _, want := range []string{"unloaded", "nothing is pinned"} {
		output, err := m.command(root, "unload", "-c", root.ConfigPath())
		contains(t, output, want)
		if after := linux(); err != nil || after != before {
			t.Errorf("%v; before:\n%s\nafter:\n%s", err, before, after)
		}
	}
}

func TestFullDiskStopsNothing(t *testing.T) {
	m := newMesh(t)
	outside, root := m.border()
	host := m.below("host", testbed.Host, root)
	m.mountAt(root.StateDir(), "tmpfs", "16k")
	filler := filepath.Join(root.StateDir(), "filler")
	must(t, os.WriteFile(filler, make([]byte, 16<<10), 0o600))
	m.start()
	m.awaitLog(root, "no space left on device")
	m.reach(outside, host.Addr)
	must(t, os.Remove(filler))
	m.awaitLog(root, "the state is being saved again")
	m.awaitSaved(root, host.Addr)
}

// unprivileged runs its arguments as the user nobody, with the capabilities in $0. That user
// has a /dev/net/tun of its own, as open as udev makes it.
const unprivileged = `mount -t tmpfs none /dev/net && mknod -m 666 /dev/net/tun c 10 200 &&
	exec setpriv --reuid 65534 --regid 65534 --clear-groups --pdeathsig keep --bounding-set $0 --inh-caps $0 --ambient-caps $0 "$@"`

func TestDocumentedCapabilitiesSuffice(t *testing.T) {
	const nobody = 65534
	m := newMesh(t)
	pins := m.mountAt(m.PinsDir(), "bpf", "")
	outside, root := m.border()
	host := m.below("host", testbed.Host, root)

	// The user gets a folder of its own, and the BPF file system as a descriptor.
	home, err := os.MkdirTemp("", "rplfwd-user")
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(home) })
	must(t, os.Chown(home, nobody, nobody))
	program, config := filepath.Join(home, "rplfwd"), filepath.Join(home, "root.toml")
	m.run(root, "cp", binary(t), program)
	root.Control = control.Client(filepath.Join(home, "s"))
	must(t, root.WriteConfig())
	text, err := os.ReadFile(root.ConfigPath())
	must(t, err)
	must(t, os.WriteFile(config, []byte(strings.NewReplacer(root.StateDir(), home+"/state", root.PinDir(), "/proc/self/fd/3/root").Replace(string(text))), 0o644))
	manual, err := os.ReadFile("../../docs/restarts.md")
	must(t, err)
	granted := "-all"
	for _, row := range regexp.MustCompile("(?m)^\\| `CAP_(\\w+)`").FindAllStringSubmatch(string(manual), -1) {
		granted += ",+" + strings.ToLower(row[1])
	}
	need.Tool(t, "setpriv")
	launch := func(command string) {
		cmd := exec.Command("sh", "-c", unprivileged, granted, program, command, "-c", config)
		cmd.ExtraFiles = []*os.File{pins}
		cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
		root.Process, err = root.Start(cmd)
		must(t, err)
	}

	launch("run")
	must(t, root.AwaitReady(m.ctx))
	m.startPatient()
	m.underStream(outside, host, func(flowing func()) {
		m.kill(root)
		flowing()
		launch("run")
		must(t, root.AwaitReady(m.ctx))
	})
	m.reach(host, root.Addr)
	if log := root.Process.Output(); strings.Contains(log, "level=ERROR") || strings.Contains(log, "permission denied") || strings.Contains(log, "not permitted") {
		t.Errorf("something was refused:\n%s", log)
	}
	m.stop(root)
	launch("unload")
	must(t, root.Process.Wait(m.ctx))
	contains(t, root.Process.Output(), "unloaded")
	root.Process = nil
}

// Clones are finished by a second program, which must not meet those of another generation.
func TestKillsUnderMulticast(t *testing.T) {
	m := newMesh(t)
	outside, root, router, _ := pinnedPair(m)
	listeners := []*node{m.add("h1", testbed.Host), m.add("h2", testbed.Host)}
	m.connect(router.Port("hosts"), listeners[0].Port("eth0"), listeners[1].Port("eth0"))
	m.startPatient()
	group := m.join(siteGroup, listeners...)
	must(t, group.Await(m.ctx, outside))
	for _, n := range []*node{root, router} {
		m.stop(n)
		m.relaunch(n)
	}
	during, stop := context.WithCancel(m.ctx)
	defer stop()
	result := make(chan error, 1)
	go func() {
		var err error
		for err == nil && during.Err() == nil {
			err = group.Stream(m.ctx, outside, 1, 100)
			time.Sleep(time.Millisecond)
		}
		result <- err
	}()
	for _, n := range []*node{root, router, root, router} {
		m.kill(n)
		m.relaunch(n)
	}
	stop()
	must(t, <-result)
}
