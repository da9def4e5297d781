package daemon

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/slowpath"
)

// set changes one setting. It must run on the loop, like all that uses d.live.
func (d *daemon) set(e *slowpath.Engine, a config.Assignment) error {
	if a.Key == config.KeyMulticast && a.Value == "on" {
		return d.enableMulticast(e, a.Subject)
	}
	next, err := d.live.With(a)
	if err == nil {
		_, err = d.apply(e, next)
	}
	return err
}

// enableMulticast gives instances the mixed mode of the file, or if that is off
// the default one.
func (d *daemon) enableMulticast(e *slowpath.Engine, subject string) error {
	next, err := d.live.With(config.Assignment{Key: config.KeyMulticast, Subject: subject, Value: slowpath.MixedIngress.String()})
	if err != nil {
		return err
	}
	for i, name := range d.file.Subjects(config.OfInstance) {
		if (subject == "" || subject == name) && d.file.Signalling.Instances[i].Mixed == slowpath.MixedTree {
			next.Signalling.Instances[i].Mixed = slowpath.MixedTree
		}
	}
	_, err = d.apply(e, next)
	return err
}

// apply puts in force the settings of next, and returns those that have changed.
// The config package has checked them, so only a node that is stopping refuses one.
func (d *daemon) apply(e *slowpath.Engine, next *config.Config) (changed []control.Setting, err error) {
	before := d.live.Assignments()
	d.live = next
	for i, row := range d.settingRows() {
		if row.Value != before[i].Value {
			changed, err = append(changed, row), errors.Join(err, d.enforce(e, before[i].Key, row.Subject))
			d.log.Info("setting changed", "key", row.Key, "subject", row.Subject, "value", row.Value)
		}
	}
	return changed, errors.Join(err, d.saveSettings())
}

func (d *daemon) saveSettings() error {
	encoded, err := json.Marshal(d.file.Overrides(d.live))
	if err == nil && !bytes.Equal(encoded, d.keeper.settings) {
		d.keeper.setSettings(encoded)
	}
	return err
}

// restoreSettings starts the daemon with what was set in its last run.
func (d *daemon) restoreSettings() error {
	var saved []config.Override
	if err := json.Unmarshal(d.keeper.settings, &saved); err != nil && len(d.keeper.settings) > 0 {
		d.log.Warn("the saved settings are unreadable; the file's are used", "error", err)
	}
	d.live = d.cfg.Overridden(saved).AsStandby(false)
	for _, o := range d.cfg.Overrides(d.live) {
		d.log.Info("a setting of the last run overrides the file", "key", o.Key, "subject", o.Subject, "value", o.Value)
	}
	if d.options = d.live.Forwarding; d.tables != nil {
		d.tables.Writer().SetOptions(d.options)
	}
	d.logLevel.Set(d.live.LogLevel)
	return d.saveSettings()
}

// enforce tells whatever a setting governs of its value in d.live.
func (d *daemon) enforce(e *slowpath.Engine, key, subject string) error {
	var in slowpath.Instance
	if i := slices.Index(d.live.Subjects(config.OfInstance), subject); i >= 0 {
		in = d.live.Signalling.Instances[i]
	}
	switch key {
	case config.KeyEngine:
		d.options = d.live.Forwarding
		d.tables.Writer().SetOptions(d.options)
	case config.KeyLogLevel:
		d.logLevel.Set(d.live.LogLevel)
	case config.KeyCompression:
		return e.SetCompression(in.ID, in.Compression)
	case config.KeyRPIType:
		return e.SetRPIType(in.ID, in.RPIType)
	case config.KeyProxy:
		return e.SetProxy(in.ID, !in.NoProxy)
	case config.KeyMulticast:
		return e.SetMixed(in.ID, in.Mixed)
	case config.KeyRequireAPND:
		return e.SetRequireAPND(d.live.Signalling.RequireAPND)
	case config.KeyPort:
		d.drainPorts(e)
	}
	return nil
}

func (d *daemon) drainPorts(e *slowpath.Engine) {
	for i, p := range d.live.Ports {
		e.SetPortDrained(i, p.Drained)
	}
}

func (d *daemon) settingRows() (rows []control.Setting) {
	inFile := d.file.Assignments()
	for i, a := range d.live.Assignments() {
		rows = append(rows, control.Setting{Key: a.Key, Subject: a.Subject, Value: a.Value, File: inFile[i].Value})
	}
	return rows
}

// reload reads the file again, and puts all of it in force or nothing.
func (d *daemon) reload(ctx context.Context) (changed []control.Setting, err error) {
	d.reloading.Lock()
	defer d.reloading.Unlock()
	defer d.announceReload()()
	next, err := config.Load(d.cfg.File)
	if err == nil {
		if keys := d.cfg.NeedsRestart(next); len(keys) > 0 {
			err = fmt.Errorf("%s: only a restart can change %s", d.cfg.File, strings.Join(keys, ", "))
		}
	}
	if err != nil {
		d.log.Error("the file is not reloaded", "error", err)
		return nil, fmt.Errorf("%w\nnothing has changed", err)
	}
	if d.standby {
		changed = d.reloadAsStandby(next)
	} else {
		err = d.do(ctx, func(e *slowpath.Engine) (err error) {
			d.file = next
			changed, err = d.apply(e, next.AsStandby(false))
			return err
		})
	}
	if err == nil {
		d.log.Info("reloaded", "file", d.cfg.File, "changes", len(changed))
	}
	return changed, err
}

func (d *daemon) reloadOn(ctx context.Context, hangups <-chan os.Signal) error {
	for {
		select {
		case <-hangups:
			_, _ = d.reload(ctx) // It logs the outcome.
		case <-ctx.Done():
			return nil
		}
	}
}
