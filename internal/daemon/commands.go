package daemon

import (
	"context"
	"errors"
	"fmt"
	"net/netip"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/slowpath"
)

var errStopping = errors.New("the daemon is stopping")

// answer serves one request of the control socket.
func (d *daemon) answer(ctx context.Context, r control.Request, rows *control.Rows) error {
	assignment := config.Assignment{Key: r.Key, Subject: r.Subject, Value: r.Value}
	switch {
	case r.Command == control.CommandSet && r.Key == config.KeyActive:
		return d.setActive(assignment)
	case d.standby:
		return d.answerAsStandby(ctx, r, rows)
	}
	switch r.Command {
	case control.CommandShow:
		return d.show(ctx, r, rows)
	case control.CommandSet:
		return d.do(ctx, func(e *slowpath.Engine) error { return d.set(e, assignment) })
	case control.CommandTrace, control.CommandCapture, control.CommandStopCapture:
		return d.observe(ctx, r, rows)
	case control.CommandReload:
		changed, err := d.reload(ctx)
		return errors.Join(err, control.Send(rows, changed...))
	case control.CommandGlobalRepair:
		return d.commandInstances(ctx, r, (*slowpath.Engine).GlobalRepair)
	case control.CommandIncrementDTSN:
		return d.commandInstances(ctx, r, (*slowpath.Engine).IncrementDTSN)
	case control.CommandRefreshRegistrations:
		return d.command(ctx, r, (*slowpath.Engine).RequestRefresh)
	case control.CommandRemoveRegistration:
		addr, err := netip.ParseAddr(r.Value)
		if err != nil || !addr.Is6() || addr.Zone() != "" {
			return fmt.Errorf("%q is not an IPv6 address", r.Value)
		}
		return d.command(ctx, r, func(e *slowpath.Engine) error { return e.RemoveRegistration(addr) })
	}
	return fmt.Errorf("unknown command %q", r.Command)
}

// command gives the slow path an operator's command, and logs it.
func (d *daemon) command(ctx context.Context, r control.Request, f func(*slowpath.Engine) error) error {
	err := d.do(ctx, f)
	if err == nil {
		d.log.Info("command done", "command", r.Command, "subject", r.Subject+r.Value)
	}
	return err
}

func (d *daemon) commandInstances(ctx context.Context, r control.Request, f func(*slowpath.Engine, uint8) error) error {
	indexes, err := d.cfg.Select(config.OfInstance, r.Subject)
	if err != nil {
		return err
	}
	return d.command(ctx, r, func(e *slowpath.Engine) error {
		for _, i := range indexes {
			if err := f(e, d.cfg.Signalling.Instances[i].ID); err != nil {
				return err
			}
		}
		return nil
	})
}
