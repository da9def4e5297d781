package daemon

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"rplfwd/internal/state"
	"rplfwd/slowpath"
)

// The daemon's own records, in the one table that the slow path leaves free.
const (
	daemonTable  = 0
	identitySlot = 0 // a line for the role, and one for each port
	settingsSlot = 1
)

// saveLen is how many records of a table the loop encodes in one job.
const saveLen = 512

// A keeper holds what it takes to keep the state file up to date.
type keeper struct {
	store   *state.Store // nil if the disk had no room for the folder
	saved   *state.Saved // from lockState until restore, if there is any
	changed chan struct{}

	// These belong to the loop.
	settings        []byte // at first, as the last run left them
	settingsChanged bool
	saving          bool // the present job is the keeper's
}

// poke tells the keeper that a job may have changed something.
func (k *keeper) poke() {
	if k.saving {
		k.saving = false
		return
	}
	select {
	case k.changed <- struct{}{}:
	default:
	}
}

func (k *keeper) setSettings(b []byte) { k.settings, k.settingsChanged = b, true }

func (d *daemon) lockState() (err error) {
	d.keeper.changed = make(chan struct{}, 1)
	d.keeper.store, err = state.Open(d.cfg.StateDir)
	switch {
	case errors.Is(err, unix.ENOSPC), errors.Is(err, unix.EDQUOT):
		d.log.Error("no state is saved until rplfwd restarts", "error", err)
		return nil
	case err != nil:
		return directoryError("state_dir", d.cfg.StateDir, err)
	}
	d.onClose(d.keeper.store.Close)
	d.reportSetAside(d.loadState())
	return nil
}

func (d *daemon) reportSetAside(err error) {
	if err != nil {
		d.log.Error("the state file is set aside", "error", err)
	}
}

func (d *daemon) loadState() error {
	k := &d.keeper
	saved, err := k.store.Load()
	if saved == nil {
		return err
	}
	d.onClose(func() error { saved.Close(); return nil })
	if role := identityIn(saved)[0]; role != d.identity()[0] {
		return k.store.SetAside(fmt.Errorf("that of a %s", role))
	}
	if saved.Torn > 0 {
		d.log.Warn("the last write to the state file was cut short", "bytes", saved.Torn)
	}
	k.saved, k.settings = saved, bytes.Clone(saved.Value(daemonTable, settingsSlot))
	return nil
}

func identityIn(saved *state.Saved) []string {
	return strings.Split(string(saved.Value(daemonTable, identitySlot)), "\n")
}

func (d *daemon) identity() []string {
	lines := []string{d.cfg.Signalling.Role.String()}
	for _, p := range d.cfg.Ports {
		lines = append(lines, p.String())
	}
	return lines
}

// restore brings a new node to the state file, and then adds what only the pinned tables
// have. Nothing that it finds can stop the daemon.
func (d *daemon) restore() {
	if d.keeper.saved != nil {
		d.reportSetAside(d.restoreFile(d.keeper.saved))
	}
	d.inherit()
}

func (d *daemon) restoreFile(saved *state.Saved) error {
	defer debug.FreeOSMemory()
	defer saved.Close()
	began, ports := time.Now(), d.identity()[1:]
	past := slowpath.Past{Values: saved.Values, Complete: saved.Complete && !d.succeeds}
	past.Clock, past.Age = saved.Clock(began)
	for _, name := range identityIn(saved)[1:] {
		past.Ports = append(past.Ports, slices.Index(ports, name))
	}
	restored, dropped, err := d.node.Engine().Restore(past)
	d.log.Info("state restored", "entries", restored, "dropped", dropped, "complete", past.Complete, "took", time.Since(began).Round(time.Millisecond))
	if err != nil {
		return d.keeper.store.SetAside(fmt.Errorf("%w: %w", state.ErrDamaged, err))
	}
	return nil
}

// keepState saves the state from now on, and once more when all tasks have ended.
func (d *daemon) keepState() {
	store := d.keeper.store
	if store == nil {
		return
	}
	d.addTask(func(ctx context.Context) error {
		onLoop := func(f func()) error {
			return d.do(ctx, func(*slowpath.Engine) error { f(); return nil })
		}
		store.Keep(ctx, records{d, onLoop}, d.keeper.changed, func(err error) {
			if err != nil {
				d.log.Error("the state cannot be saved; forwarding goes on", "error", err)
			} else {
				d.log.Info("the state is being saved again")
			}
		})
		return nil
	})
	d.onClose(func() error {
		if err := store.Finish(records{d, func(f func()) error { f(); return nil }}, d.outlives()); err != nil {
			return fmt.Errorf("saving the state: %w", err)
		}
		return nil
	})
}

// records is the daemon as a state.Source. run calls a function where it may use the node.
type records struct {
	d   *daemon
	run func(func()) error
}

func (r records) Changes(b *state.Batch) (clock time.Duration, more bool, err error) {
	err = r.run(func() {
		k := &r.d.keeper
		if k.settingsChanged {
			b.Add(daemonTable, settingsSlot, k.settings)
		}
		k.settingsChanged, k.saving = false, true
		clock, more = r.d.now(), r.d.node.Engine().SaveChanges(b, saveLen)
	})
	return clock, more, err
}

func (r records) All(b *state.Batch, from uint64) (clock time.Duration, next uint64, err error) {
	err = r.run(func() {
		if from == 0 {
			b.Add(daemonTable, identitySlot, []byte(strings.Join(r.d.identity(), "\n")))
			b.Add(daemonTable, settingsSlot, r.d.keeper.settings)
		}
		clock, next = r.d.now(), uint64(r.d.node.Engine().SaveAll(b, slowpath.Cursor(from), saveLen))
	})
	return clock, next, err
}
