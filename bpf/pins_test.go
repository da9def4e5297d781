package bpf_test

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"rplfwd/bpf"
	"rplfwd/internal/lab"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

var must = labtest.Must

// A machine has three devices, and a BPF file system that is mounted nowhere.
type machine struct {
	t       *testing.T
	dir     string
	devices []int
}

// onMachine runs f in the machine's namespace. It is also given another.
func onMachine(t *testing.T, f func(m *machine, elsewhere *lab.Namespace)) {
	_, ns := labtest.New(t, "router", "elsewhere")
	config, err := unix.Fsopen("bpf", unix.FSOPEN_CLOEXEC)
	must(t, err)
	defer unix.Close(config)
	must(t, unix.FsconfigCreate(config))
	mount, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	must(t, err)
	defer unix.Close(mount)

	m := &machine{t: t, dir: fmt.Sprintf("/proc/self/fd/%d/pins", mount)}
	for _, name := range []string{"a", "b", "c"} {
		must(t, lab.Veth(lab.End{Namespace: ns[0], Name: name}, lab.End{Namespace: ns[1], Name: name}))
		device, err := ns[0].Interface(name)
		must(t, err)
		m.devices = append(m.devices, device.Index)
	}
	must(t, ns[0].Do(func() error { f(m, ns[1]); return nil }))
}

// A process is what one run of a daemon holds.
type process struct {
	*bpf.Datapath
	pins    *bpf.Pins
	program uint32
}

func (m *machine) start(devices ...int) *process {
	m.t.Helper()
	pins, err := bpf.OpenPins(m.dir)
	must(m.t, err)
	d, err := bpf.Load(rig.Limits)
	must(m.t, err)
	d.Succeed(pins)
	for _, ifindex := range devices {
		if mode, err := d.Attach(ifindex); err != nil || mode != "native" {
			m.t.Fatalf("device %d: mode %q, %v", ifindex, mode, err)
		}
	}
	info, err := d.Program().Info()
	must(m.t, err)
	id, _ := info.ID()
	return &process{d, pins, uint32(id)}
}

func (m *machine) exit(p *process) { must(m.t, errors.Join(p.Close(), p.pins.Close())) }

func (m *machine) takeOver(p *process) {
	m.t.Helper()
	_, err := p.TakeOver()
	must(m.t, err)
}

// run is a whole life of a daemon, and returns its program.
func (m *machine) run(devices ...int) uint32 {
	p := m.start(devices...)
	m.takeOver(p)
	m.exit(p)
	return p.program
}

func (m *machine) expect(when string, programs ...uint32) {
	m.t.Helper()
	var running []uint32
	for _, ifindex := range m.devices {
		device, err := netlink.LinkByIndex(ifindex)
		must(m.t, err)
		running = append(running, device.Attrs().Xdp.ProgId)
	}
	if !slices.Equal(running, programs) {
		m.t.Errorf("%s: the devices run programs %v, want %v", when, running, programs)
	}
}

func (m *machine) remove(i int) {
	must(m.t, netlink.LinkDel(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: m.devices[i]}}))
	m.devices = slices.Delete(slices.Clone(m.devices), i, i+1)
}

func TestSuccessorTakesOverAndUnloadEndsAll(t *testing.T) {
	onMachine(t, func(m *machine, _ *lab.Namespace) {
		a, b, c := m.devices[0], m.devices[1], m.devices[2]
		old := m.run(a, b)
		m.expect("with no process", old, old, 0)
		pinned, err := ebpf.LoadPinnedMap(m.dir+"/tables", nil)
		must(t, err)
		oldTables, err := pinned.Info()
		must(t, errors.Join(err, pinned.Close()))

		p := m.start(b, c)
		must(t, p.SetPorts([]tables.Port{{Ifindex: b}, {Ifindex: c}}))
		m.expect("before the swap", old, old, p.program)
		if ports, err := p.NativePorts(); ports != 0 || err != nil {
			t.Errorf("ports %b clone beside the old program (%v)", ports, err)
		}
		m.takeOver(p)
		if ports, err := p.NativePorts(); ports != 0b11 || err != nil {
			t.Errorf("after the swap, ports %b clone (%v)", ports, err)
		}
		m.expect("after the swap", 0, p.program, p.program)
		_, err = p.Attach(a)
		must(t, errors.Join(err, p.Detach(c), p.pins.SetNote("a", "text")))
		m.exit(p)
		m.expect("after later changes", p.program, p.program, 0)

		ctx, _ := labtest.New(t)
		id, _ := oldTables.ID()
		must(t, lab.WaitFor(ctx, func() bool {
			left, err := ebpf.NewMapFromID(id)
			left.Close()
			return errors.Is(err, os.ErrNotExist)
		}))

		pins, err := bpf.OpenPins(m.dir)
		must(t, err)
		if notes, err := pins.Notes(); fmt.Sprint(notes) != "map[a:text]" {
			t.Errorf("the notes are %v (%v)", notes, err)
		}
		must(t, errors.Join(pins.Unload(), pins.Close()))
		m.expect("after Unload", 0, 0, 0)
		if left, err := os.ReadDir(m.dir); !errors.Is(err, os.ErrNotExist) {
			t.Errorf("the folder is left, with %v", left)
		}
	})
}

func TestFailedSuccessorLeavesTheOldProgram(t *testing.T) {
	onMachine(t, func(m *machine, _ *lab.Namespace) {
		old := m.run(m.devices[:2]...)
		m.exit(m.start(m.devices...))
		m.expect("after an early exit", old, old, 0)

		p := m.start(m.devices...)
		m.remove(1) // The first link will have been swapped when the second fails.
		if tookOver, err := p.TakeOver(); tookOver || err == nil {
			t.Errorf("got %v, %v for a device that has gone", tookOver, err)
		}
		m.exit(p)
		m.expect("after a failed swap", old, 0)
		next := m.run(m.devices...)
		m.expect("at the next try", next, next)
	})
}

func TestOnlyTablesOfTheSameLayoutAreRead(t *testing.T) {
	onMachine(t, func(m *machine, _ *lab.Namespace) {
		var got byte
		read := func(memory tables.Memory) error { got = memory[len(memory)-1]; return nil }
		bpf.WithLayout("tables_0", func() { m.run(m.devices...) })

		p := m.start(m.devices...)
		if err := p.pins.ReadTables(read); !errors.Is(err, bpf.ErrOtherLayout) {
			t.Errorf("reading another layout: %v", err)
		}
		p.Memory()[len(p.Memory())-1] = 7
		m.takeOver(p)
		m.expect("after the swap", p.program, p.program, p.program)
		if must(t, p.pins.ReadTables(read)); got != 7 {
			t.Errorf("the pinned tables end in %d, want 7", got)
		}
		m.exit(p)
	})
}

func TestPinsHaveOneOwner(t *testing.T) {
	onMachine(t, func(m *machine, elsewhere *lab.Namespace) {
		p := m.start(m.devices...)
		m.takeOver(p)
		if _, err := bpf.OpenPins(m.dir); !errors.Is(err, bpf.ErrLocked) {
			t.Errorf("a second owner got %v", err)
		}
		m.exit(p)
		err := elsewhere.Do(func() error { _, err := bpf.OpenPins(m.dir); return err })
		if !strings.Contains(fmt.Sprint(err), "another network namespace") {
			t.Errorf("an owner in another namespace got %v", err)
		}
		m.expect("after both", p.program, p.program, p.program)
	})
	if _, err := bpf.OpenPins(t.TempDir() + "/pins"); !errors.Is(err, bpf.ErrNoBPFFS) {
		t.Errorf("an ordinary folder got %v", err)
	}
}
