package bpf

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Errors of OpenPins.
var (
	ErrNoBPFFS = errors.New("it is not in a BPF file system")
	ErrLocked  = errors.New("a running rplfwd is using it")
)

// The names in a folder of pins. Every version must know them, to take over from any other.
const (
	tablesPin = "tables"
	linkPin   = "link_" // and the device's index
	notePin   = "note_" // and a name; it is a symbolic link to its text
	nextPin   = "next_" // and the name that it gets once the links have moved
)

// objectPins are the programs, and the maps worth looking at. The programs hold the others.
var objectPins = [...]string{"rplfwd", "finish_clone", "counters", tablesPin}

// Pins is a folder in a BPF file system, which keeps a Datapath forwarding when its
// process has gone. One process at a time has it open.
type Pins struct {
	dir  string
	lock *os.File
	// inherited holds, by device, the links that no Datapath has taken over.
	inherited map[int]attachment
}

// An attachment is the program on one device.
type attachment struct {
	link   link.Link
	native bool
}

// OpenPins opens a folder, or makes it. The calling thread must be in the network
// namespace of its links.
func OpenPins(dir string) (*Pins, error) {
	if !inBPFFS(dir) {
		return nil, ErrNoBPFFS
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if lock.Close(); errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrLocked
		}
		return nil, err
	}
	p := &Pins{dir: dir, lock: lock, inherited: map[int]attachment{}}
	if err := errors.Join(p.removeObjects(nextPin), p.loadLinks()); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// inBPFFS asks the nearest folder that exists.
func inBPFFS(dir string) bool {
	var stat unix.Statfs_t
	err := unix.Statfs(dir, &stat)
	if parent := filepath.Dir(dir); err != nil && parent != dir {
		return inBPFFS(parent)
	}
	return err == nil && uint32(stat.Type) == unix.BPF_FS_MAGIC
}

func (p *Pins) path(name string) string { return filepath.Join(p.dir, name) }

func (p *Pins) linkPath(ifindex int) string { return p.path(linkPin + strconv.Itoa(ifindex)) }

// named returns the rest of each name that has a prefix.
func (p *Pins) named(prefix string) (names []string, err error) {
	entries, err := os.ReadDir(p.dir)
	for _, entry := range entries {
		if name, ok := strings.CutPrefix(entry.Name(), prefix); ok {
			names = append(names, name)
		}
	}
	return names, err
}

func (p *Pins) loadLinks() error {
	names, err := p.named(linkPin)
	for _, name := range names {
		if ifindex, notOurs := strconv.Atoi(name); notOurs == nil && err == nil {
			err = p.loadLink(ifindex)
		}
	}
	return err
}

func (p *Pins) loadLink(ifindex int) error {
	l, err := link.LoadPinnedLink(p.linkPath(ifindex), nil)
	if err != nil {
		return err
	}
	info, err := l.Info()
	if err != nil {
		return errors.Join(err, l.Close())
	}
	if xdp := info.XDP(); xdp == nil || xdp.Ifindex == 0 { // The device has gone.
		return errors.Join(l.Unpin(), l.Close())
	}
	running := programOn(ifindex)
	if running.ProgId != uint32(info.Program) {
		l.Close()
		return errors.New("its links are on the ports of another network namespace")
	}
	const attachedToDriver = 1 // XDP_ATTACHED_DRV
	p.inherited[ifindex] = attachment{l, running.AttachMode == attachedToDriver}
	return nil
}

// programOn describes the XDP program of a device. Without either, it is zero.
func programOn(ifindex int) netlink.LinkXdp {
	if device, err := netlink.LinkByIndex(ifindex); err == nil && device.Attrs().Xdp != nil {
		return *device.Attrs().Xdp
	}
	return netlink.LinkXdp{}
}

// Forwards reports whether an earlier process has left its program on any device.
func (p *Pins) Forwards() bool { return len(p.inherited) > 0 }

// Notes returns what SetNote has recorded.
func (p *Pins) Notes() (map[string]string, error) {
	notes := map[string]string{}
	names, err := p.named(notePin)
	for _, name := range names {
		if err == nil {
			notes[name], err = os.Readlink(p.path(notePin + name))
		}
	}
	return notes, err
}

// SetNote keeps a short text for as long as the pins, such as what to undo with them.
// An empty text removes the note. The name has no dot or slash.
func (p *Pins) SetNote(name, text string) error {
	if err := p.remove(notePin + name); err != nil || text == "" {
		return err
	}
	return os.Symlink(text, p.path(notePin+name))
}

func (p *Pins) remove(name string) error {
	if err := os.Remove(p.path(name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (p *Pins) removeObjects(prefix string) (err error) {
	for _, name := range objectPins {
		err = errors.Join(err, p.remove(prefix+name))
	}
	return err
}

// dropInherited detaches the links that nothing has taken over.
func (p *Pins) dropInherited() (err error) {
	for ifindex, a := range p.inherited {
		err = errors.Join(err, p.detach(ifindex, a))
	}
	clear(p.inherited)
	return err
}

// detach takes a program off its device at once. Unpinning alone would do so later.
func (p *Pins) detach(ifindex int, a attachment) error {
	if err := errors.Join(a.link.Detach(), a.link.Close(), p.remove(filepath.Base(p.linkPath(ifindex)))); err != nil {
		return fmt.Errorf("detaching from device %d: %w", ifindex, err)
	}
	return nil
}

// Unload takes the program off every device, and removes the pins and the notes. No
// Datapath may be using them.
func (p *Pins) Unload() error {
	notes, err := p.named(notePin)
	for _, name := range notes {
		err = errors.Join(err, p.SetNote(name, ""))
	}
	return errors.Join(err, p.dropInherited(), p.removeObjects(""))
}

// Close leaves the pins to the next process. It removes the folder if that is empty.
func (p *Pins) Close() (err error) {
	for _, a := range p.inherited {
		err = errors.Join(err, a.link.Close())
	}
	clear(p.inherited)
	_ = unix.Rmdir(p.dir) // It fails while there are pins.
	return errors.Join(err, p.lock.Close())
}
