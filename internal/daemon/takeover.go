package daemon

import (
	"errors"
	"fmt"

	"rplfwd/bpf"
	"rplfwd/internal/state"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// A daemon builds all that it needs beside the pinned program, which forwards meanwhile.
// Until takeOver it has not touched that, or written any state, so it may fail at any step.

func (d *daemon) openPins() error {
	pins, err := bpf.OpenPins(d.cfg.PinDir)
	switch {
	case errors.Is(err, bpf.ErrNoBPFFS):
		d.log.Warn("forwarding will stop with this process, since pin_dir is not in a BPF file system; run: mount -t bpf bpf /sys/fs/bpf", "pin_dir", d.cfg.PinDir)
		return nil
	case err != nil:
		return directoryError("pin_dir", d.cfg.PinDir, err)
	}
	d.plane.pins = pins
	d.onClose(pins.Close)
	return nil
}

func directoryError(key, dir string, err error) error {
	if errors.Is(err, bpf.ErrLocked) || errors.Is(err, state.ErrLocked) {
		return fmt.Errorf("%s %s: %w; stop that first, or set the key %s", key, dir, err, key)
	}
	return fmt.Errorf("%s %s: %w", key, dir, err)
}

// outlives reports whether forwarding will go on when this process has ended.
func (d *daemon) outlives() bool { return d.plane != nil && d.plane.pinned }

// onLeave is onClose for what must stay for as long as the node forwards.
func (d *daemon) onLeave(undo func() error) {
	d.onClose(func() error {
		if d.outlives() {
			return nil
		}
		return undo()
	})
}

// inherit takes over the entries of the pinned tables that the state file lacks.
func (d *daemon) inherit() {
	if d.plane == nil || d.plane.pins == nil {
		return
	}
	inherited, err := d.node.Engine().Inherit(func(heir tables.Heir) error {
		return d.plane.pins.ReadTables(func(block tables.Memory) error { return d.tables.Previous(block, heir) })
	})
	if err != nil {
		d.log.Warn("the tables are rebuilt from the state file alone", "cause", err)
	} else if inherited > 0 {
		d.log.Info("entries that only the pinned tables had forward for a grace period", "entries", inherited)
	}
}

// takeOver is the last step of a start.
func (d *daemon) takeOver() error {
	if d.plane != nil {
		if err := d.swapProgram(); err != nil {
			return err
		}
	}
	d.onLeave(func() error {
		d.node.Do(d.now(), (*slowpath.Engine).Shutdown)
		return nil
	})
	d.keepState() // whose last save comes before that farewell
	return nil
}

func (d *daemon) swapProgram() (err error) {
	p, w := d.plane, d.tables.Writer()
	if p.pins == nil {
		return nil
	}
	// A burst of changes shows in full only after a Reclaim.
	for epoch, pending := w.Seal(); pending; epoch, pending = w.Seal() {
		if err := p.xdp.Synchronize(); err != nil {
			return err
		}
		w.Reclaim(epoch)
	}
	if p.pinned, err = p.xdp.TakeOver(); !p.pinned {
		return err
	}
	if err := errors.Join(err, d.keepLinux()); err != nil {
		d.log.Warn("some of the data plane may not outlast this process", "error", err)
	}
	return nil
}
