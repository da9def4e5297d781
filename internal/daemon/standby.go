package daemon

import (
	"context"
	"errors"
	"runtime/debug"
	"slices"
	"time"

	"rplfwd/bpf"
	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/internal/netdev"
)

// A standby is a root that has not started. It has no XDP program, TUN device, route or hold
// on its state file, so it can say nothing. `set active` ends one daemon and begins the
// other kind in the same process, and that one answers the request.

var errStandby = errors.New("this root is a standby; run: rplfwd set active on")

// startsAsStandby lets a root that is still forwarding carry on, whatever its file says.
func startsAsStandby(cfg *config.Config) (bool, error) {
	if !cfg.Standby {
		return false, nil
	}
	pins, err := bpf.OpenPins(cfg.PinDir)
	if errors.Is(err, bpf.ErrNoBPFFS) {
		return true, nil
	} else if err != nil {
		return false, directoryError("pin_dir", cfg.PinDir, err)
	}
	defer pins.Close()
	return !pins.Forwards(), nil
}

// standBy is open for a standby. It leaves nothing that forwards or is exported.
func (d *daemon) standBy() (err error) {
	if _, err := Unload(d.cfg); err != nil {
		return err
	}
	debug.FreeOSMemory() // of the root that it may have been
	if d.monitor, err = netdev.Open(); err != nil {
		return err
	}
	d.onClose(func() error { d.monitor.Close(); return nil })
	// Linux would take the mesh's routers for its own.
	for _, p := range d.cfg.Ports {
		dev, err := d.monitor.Find(p.Name)
		if p.Uplink || p.ZEP || p.VLAN != 0 || err != nil {
			continue
		}
		if restore, err := d.monitor.StopAutoconfiguration(dev); err == nil {
			d.onClose(restore)
		}
	}
	return nil
}

// setActive succeeds if the root is as the request would have it, and else has it become so.
func (d *daemon) setActive(a config.Assignment) error {
	next, err := d.cfg.With(a)
	if err == nil && next.Standby != d.standby {
		return control.ErrHandOver
	}
	return err
}

func (d *daemon) answerAsStandby(ctx context.Context, r control.Request, rows *control.Rows) error {
	switch {
	case r.Command == control.CommandReload:
		changed, err := d.reload(ctx)
		return errors.Join(err, control.Send(rows, changed...))
	case r.Command != control.CommandShow:
		return errStandby
	case r.Key == string(control.TopicStatus):
		return control.Send(rows, control.Status{
			Role: d.cfg.Signalling.Role.String(), Standby: true, UptimeSeconds: int64(d.now() / time.Second),
			Ports: []control.Port{}, Tables: []control.Usage{},
		})
	case r.Key == string(control.TopicSettings):
		d.reloading.Lock()
		settings := d.settingRows()
		d.reloading.Unlock()
		return control.Send(rows, settings...)
	}
	return errStandby
}

// reloadAsStandby has only the log to put a file in force for.
func (d *daemon) reloadAsStandby(next *config.Config) (changed []control.Setting) {
	before := d.live.Assignments()
	d.file, d.live = next, next.AsStandby(true)
	d.logLevel.Set(next.LogLevel)
	return slices.DeleteFunc(d.settingRows(), func(s control.Setting) bool {
		return slices.Contains(before, config.Assignment{Key: s.Key, Subject: s.Subject, Value: s.Value})
	})
}
