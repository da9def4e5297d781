package daemon

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"rplfwd/bpf"
	"rplfwd/internal/config"
	"rplfwd/internal/state"
	"rplfwd/internal/tun"
)

// What a daemon changes in Linux stays for as long as its pins. Notes among those say how
// to undo it.
const (
	tunNote      = "tun"        // the device's name
	acceptRANote = "accept_ra_" // and a device's index: the value that it had
)

// Unload removes all that a daemon which has stopped has left in the kernel, and reports
// whether anything was pinned. The state file stays.
func Unload(cfg *config.Config) (wasPinned bool, err error) {
	// A daemon without pins has only this lock.
	if _, err := os.Stat(cfg.StateDir); err == nil {
		store, err := state.Open(cfg.StateDir)
		if err != nil {
			return false, unloadError(cfg.StateDir, err)
		}
		defer store.Close()
	}
	pins, err := bpf.OpenPins(cfg.PinDir)
	if errors.Is(err, bpf.ErrNoBPFFS) {
		return false, tun.Remove(cfg.TUN)
	} else if err != nil {
		return false, unloadError(cfg.PinDir, err)
	}
	defer pins.Close()
	wasPinned = pins.Forwards()
	err = undoNotes(pins, func(_, _ string) bool { return false })
	// Whoever deletes the pins by hand deletes the note of the TUN device too.
	return wasPinned, errors.Join(err, pins.Unload(), tun.Remove(cfg.TUN))
}

func unloadError(dir string, err error) error {
	if errors.Is(err, bpf.ErrLocked) || errors.Is(err, state.ErrLocked) {
		return fmt.Errorf("%s: %w; stop that first", dir, err)
	}
	return fmt.Errorf("%s: %w", dir, err)
}

// undoNotes carries out and removes the notes that are no longer needed.
func undoNotes(pins *bpf.Pins, needed func(name, text string) bool) error {
	notes, err := pins.Notes()
	for name, text := range notes {
		if !needed(name, text) {
			err = errors.Join(err, undoNote(name, text), pins.SetNote(name, ""))
		}
	}
	return err
}

func undoNote(name, text string) error {
	if name == tunNote {
		return tun.Remove(text)
	}
	ifindex, _ := strconv.Atoi(strings.TrimPrefix(name, acceptRANote))
	if dev, gone := net.InterfaceByIndex(ifindex); gone == nil {
		return os.WriteFile(acceptRAPath(dev.Name), []byte(text), 0)
	}
	return nil
}

func acceptRAPath(device string) string {
	return filepath.Join("/proc/sys/net/ipv6/conf", device, "accept_ra")
}

// keepLinux makes the TUN device last, and undoes what only an earlier configuration needed.
func (d *daemon) keepLinux() error {
	p := d.plane
	err := undoNotes(p.pins, func(name, text string) bool {
		return name == tunNote && text == d.cfg.TUN || slices.ContainsFunc(d.devices, func(dev *device) bool {
			return name == acceptRANote+strconv.Itoa(dev.Index) && d.silencesLinux(dev)
		})
	})
	return errors.Join(err, p.pins.SetNote(tunNote, d.cfg.TUN), p.tun.Persist(), p.tun.DropAnycast(d.cfg.Signalling.Anycast))
}

// silencesLinux reports whether XDP takes all of a device's ND.
func (d *daemon) silencesLinux(dev *device) bool {
	return d.carries(dev, func(p port) bool { return !p.Uplink && p.VLAN == 0 })
}

// stopAutoconfiguration keeps Linux from soliciting routers that it cannot hear, and from
// routing by those that it heard before.
func (d *daemon) stopAutoconfiguration(dev *device) error {
	before, _ := os.ReadFile(acceptRAPath(dev.Name)) // If this fails, so does the next.
	restore, err := d.monitor.StopAutoconfiguration(dev.Device)
	if err != nil {
		return err
	}
	d.onLeaveDevice(dev, restore)
	pins, name, value := d.plane.pins, acceptRANote+strconv.Itoa(dev.Index), strings.TrimSpace(string(before))
	if pins == nil || value == "0" { // as it is after a restart
		return nil
	}
	d.onLeaveDevice(dev, func() error { return pins.SetNote(name, "") })
	return pins.SetNote(name, value)
}
