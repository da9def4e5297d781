package daemon

import (
	"context"
	"errors"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"rplfwd/internal/control"
)

// announceRun is a task, so it starts when the control socket begins to answer.
func (d *daemon) announceRun(ctx context.Context) error {
	d.announce(systemd.SdNotifyReady)
	if <-ctx.Done(); !errors.Is(context.Cause(ctx), control.ErrHandOver) {
		d.announce(systemd.SdNotifyStopping)
	}
	return nil
}

// announceReload returns what to call when the reload has ended, well or not.
func (d *daemon) announceReload() (ended func()) {
	d.announce(systemd.SdNotifyMonotonicUsec() + systemd.SdNotifyReloading)
	return func() { d.announce(systemd.SdNotifyReady) }
}

// announce tells the service manager of a state, if there is one: see sd_notify(3).
func (d *daemon) announce(state string) {
	if _, err := systemd.SdNotify(false, state); err != nil {
		d.log.Warn("the service manager cannot be told", "state", state, "error", err)
	}
}
