package e2e

import (
	"bytes"
	"context"
	encoding "encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/state"
	"rplfwd/internal/testbed"
)

// mountAt makes path lead into a new file system. That is in no mount namespace, and lasts
// only until the file is closed.
func mountAt(t testing.TB, path, kind, size string) *os.File {
	t.Helper()
	config, err := unix.Fsopen(kind, unix.FSOPEN_CLOEXEC)
	must(t, err)
	defer unix.Close(config)
	if size != "" {
		must(t, unix.FsconfigSetString(config, "size", size))
	}
	must(t, unix.FsconfigCreate(config))
	fd, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	must(t, err)
	must(t, os.Symlink(fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd), path))
	return os.NewFile(uintptr(fd), path)
}

// mountAt keeps the file system until the daemons have stopped.
func (m *mesh) mountAt(path, kind, size string) *os.File {
	mount := mountAt(m.t, path, kind, size)
	m.t.Cleanup(func() {
		m.stopAll()
		for _, n := range m.Nodes {
			n.Process = nil
		}
		mount.Close()
	})
	return mount
}

// pinnedLine is an outside host, a root, two routers and a host, in a row and with pins.
func pinnedLine(m *mesh, instance string) (outside, root, upper, lower, host *node) {
	m.mountAt(m.PinsDir(), "bpf", "")
	outside, root = m.border()
	root.Instance = instance
	upper = m.below("upper", testbed.Router, root)
	lower = m.below("lower", testbed.Router, upper)
	return outside, root, upper, lower, m.below("host", testbed.Host, lower)
}

// pinnedPair is pinnedLine with one router.
func pinnedPair(m *mesh) (outside, root, router, host *node) {
	m.mountAt(m.PinsDir(), "bpf", "")
	outside, root = m.border()
	router = m.below("router", testbed.Router, root)
	return outside, root, router, m.below("host", testbed.Host, router)
}

// startPatient starts nodes that do not give up on a neighbour whose daemon is away, however
// long a busy machine takes over a restart.
func (m *mesh) startPatient() {
	m.t.Helper()
	for _, n := range m.Nodes {
		if n.Tables += "[timers]\nprobe = '10m'"; n.Role == testbed.Host {
			must(m.t, n.Sysctl("net/ipv6/neigh/"+n.Ports[0].Name+"/ucast_solicit", "600"))
		}
	}
	m.start()
}

func (m *mesh) kill(n *node) {
	m.t.Helper()
	must(m.t, n.Process.Kill())
	n.Process = nil
}

// relaunch starts a daemon, and waits until it has taken over.
func (m *mesh) relaunch(n *node) {
	m.t.Helper()
	must(m.t, n.Launch())
	await(m, n, "running", control.TopicStatus, func([]control.Status) bool { return true })
}

// command runs rplfwd in a node's namespace, until it ends by itself.
func (m *mesh) command(n *node, args ...string) (output string, err error) {
	m.t.Helper()
	p, err := n.Start(exec.Command(binary(m.t), args...))
	must(m.t, err)
	err = p.Wait(m.ctx)
	return p.Output(), err
}

func (m *mesh) refused(n *node, message string, args ...string) {
	m.t.Helper()
	output, err := m.command(n, args...)
	if contains(m.t, output, message); err == nil || m.ctx.Err() != nil {
		m.t.Fatalf("rplfwd %v: %v", args, err)
	}
}

func stateFile(n *node) string { return filepath.Join(n.StateDir(), state.FileName) }

// awaitSaved waits until a node's state file names an address.
func (m *mesh) awaitSaved(n *node, addr netip.Addr) {
	m.t.Helper()
	must(m.t, lab.WaitFor(m.ctx, func() bool {
		data, _ := os.ReadFile(stateFile(n))
		return bytes.Contains(data, addr.AsSlice())
	}))
}

// losePins deletes a stopped node's pins, as a reboot would, and waits until the kernel has
// taken its program away.
func (m *mesh) losePins(n *node) {
	m.t.Helper()
	must(m.t, os.RemoveAll(n.PinDir()))
	must(m.t, lab.WaitFor(m.ctx, func() bool { return !strings.Contains(m.run(n, "ip", "link"), "xdp") }))
}

// A stream sends numbered datagrams at a steady rate, whether or not they arrive.
type stream struct {
	name     string
	from, to *net.UDPConn
	sent     atomic.Uint32

	mu      sync.Mutex
	arrived []uint8 // how often, by number
}

// streamWindow keeps a receiver that is starved of CPU from overflowing its socket.
const streamWindow = 100

func (s *stream) receive() {
	var b [4]byte
	for {
		if _, err := s.to.Read(b[:]); err != nil {
			return
		}
		n := int(encoding.BigEndian.Uint32(b[:]))
		s.mu.Lock()
		s.arrived = append(s.arrived, make([]uint8, max(n+1-len(s.arrived), 0))...)
		s.arrived[n]++
		s.mu.Unlock()
	}
}

func (s *stream) highest() uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return uint32(len(s.arrived))
}

func (s *stream) send(ctx context.Context) error {
	tick := time.NewTicker(time.Millisecond)
	defer tick.Stop()
	for ; ctx.Err() == nil; <-tick.C {
		if s.sent.Load() >= s.highest()+streamWindow {
			continue
		}
		if _, err := s.from.WriteTo(append(encoding.BigEndian.AppendUint32(nil, s.sent.Load()), make([]byte, 96)...), s.to.LocalAddr()); err != nil {
			return err
		}
		s.sent.Add(1)
	}
	return nil
}

// catchUp waits until a datagram that has yet to be sent, or else the last, has arrived.
func (s *stream) catchUp(ctx context.Context, ahead uint32) error {
	ctx, cancel := context.WithTimeout(ctx, testbed.LossTimeout)
	defer cancel()
	if target := s.sent.Load() + ahead; lab.WaitFor(ctx, func() bool { return s.highest() >= target }) != nil {
		return fmt.Errorf("%s: nothing arrives after datagram %d of %d", s.name, s.highest(), s.sent.Load())
	}
	return nil
}

func (s *stream) check() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if n := slices.IndexFunc(s.arrived, func(times uint8) bool { return times != 1 }); n >= 0 {
		return fmt.Errorf("%s: datagram %d of %d arrived %d times", s.name, n, len(s.arrived), s.arrived[n])
	}
	return nil
}

// underStream runs f while numbered datagrams go both ways between two nodes. Each must
// arrive once. flowing waits until some more have, both ways.
func (m *mesh) underStream(a, b *node, f func(flowing func())) {
	m.t.Helper()
	m.reach(a, b.Addr)
	atA, errA := a.ListenUDP(netip.AddrPortFrom(a.Addr, 0))
	atB, errB := b.ListenUDP(netip.AddrPortFrom(b.Addr, 0))
	must(m.t, errors.Join(errA, errB))
	streams := []*stream{{name: "from " + a.Name(), from: atA, to: atB}, {name: "from " + b.Name(), from: atB, to: atA}}
	sending, stop := context.WithCancel(m.ctx)
	defer stop()
	ended := make(chan error, len(streams))
	for _, s := range streams {
		go s.receive()
		go func() { ended <- s.send(sending) }()
	}
	flowing := func() {
		m.t.Helper()
		must(m.t, errors.Join(streams[0].catchUp(m.ctx, 10), streams[1].catchUp(m.ctx, 10)))
	}
	flowing()
	f(flowing)
	flowing()
	stop()
	must(m.t, errors.Join(<-ended, <-ended))
	for _, s := range streams {
		must(m.t, errors.Join(s.catchUp(m.ctx, 0), s.check()))
		m.t.Logf("%s: %d datagrams, none lost", s.name, s.sent.Load())
	}
}
