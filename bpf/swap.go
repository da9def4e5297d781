package bpf

import (
	_ "embed"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"maps"
	"os"
	"slices"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"rplfwd/tables"
)

//go:embed xdp/layout.h
var layout []byte

// tablesName is the name of the tables' map, which carries the version of their layout.
// That is a digest of the layout's definition, so nobody can forget to change it.
var tablesName = fmt.Sprintf("tables_%08x", crc32.ChecksumIEEE(layout))

// ErrOtherLayout says that pinned tables are those of a version with another layout.
var ErrOtherLayout = errors.New("the pinned tables have another layout")

// ReadTables calls read with the pinned tables, if there are any. The memory is
// read-only, and valid during the call.
func (p *Pins) ReadTables(read func(tables.Memory) error) error {
	m, err := ebpf.LoadPinnedMap(p.path(tablesPin), nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	defer m.Close()
	info, err := m.Info()
	if err != nil {
		return err
	}
	if info.Name != tablesName {
		return fmt.Errorf("%w: %s, not %s", ErrOtherLayout, info.Name, tablesName)
	}
	memory, err := unix.Mmap(m.FD(), 0, int(m.ValueSize()), unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return err
	}
	return errors.Join(read(memory), unix.Munmap(memory))
}

// Succeed makes d the successor of what is pinned. From now until TakeOver, Attach leaves
// a device that has the pinned program as it is, and nothing of d's is pinned. So if d is
// closed before then, the old program forwards on.
func (d *Datapath) Succeed(p *Pins) { d.pins, d.waiting = p, true }

// TakeOver puts d's program in place of the pinned one, atomically for each device, takes
// that off the devices that d has no use for, and pins d. The tables must be ready. If it
// reports false, the old program is still in place.
func (d *Datapath) TakeOver() (tookOver bool, err error) {
	p := d.pins
	for i, object := range [len(objectPins)]interface{ Pin(string) error }{
		d.objects.Rplfwd, d.objects.FinishClone, d.objects.Counters, d.objects.Tables,
	} {
		err = errors.Join(err, object.Pin(p.path(nextPin+objectPins[i])))
	}
	if err == nil {
		err = d.swapLinks()
	}
	if err != nil {
		return false, errors.Join(fmt.Errorf("taking over the ports: %w", err), p.removeObjects(nextPin))
	}

	d.waiting = false
	for ifindex, a := range d.attached {
		if _, wasPinned := p.inherited[ifindex]; !wasPinned {
			err = errors.Join(err, a.link.Pin(p.linkPath(ifindex)))
		}
		delete(p.inherited, ifindex)
	}
	for _, name := range objectPins {
		err = errors.Join(err, os.Rename(p.path(nextPin+name), p.path(name)))
	}
	// The kernel gives a whole batch to the finish_clone of its first frame, and the old one
	// would read the new program's stamps against the old tables. So cloning waits until
	// no batch can hold frames of both.
	return true, errors.Join(err, p.dropInherited(), d.Synchronize(), d.allowCloning())
}

// swapLinks moves all the inherited links that d uses to its program, or none.
func (d *Datapath) swapLinks() error {
	p := d.pins
	var swapped []attachment
	for _, ifindex := range slices.Sorted(maps.Keys(d.attached)) {
		a, ok := p.inherited[ifindex]
		if !ok {
			continue
		}
		if err := a.link.Update(d.Program()); err != nil {
			return errors.Join(fmt.Errorf("device %d: %w", ifindex, err), p.swapBack(swapped))
		}
		swapped = append(swapped, a)
	}
	return nil
}

func (p *Pins) swapBack(swapped []attachment) error {
	old, err := ebpf.LoadPinnedProgram(p.path(objectPins[0]), nil)
	if err != nil {
		return err
	}
	defer old.Close()
	for _, a := range swapped {
		err = errors.Join(err, a.link.Update(old))
	}
	return err
}
