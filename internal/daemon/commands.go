package daemon

import (
	"context"
	"errors"
	"fmt"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/slowpath"
)

// pageLen is how many rows of a long table the loop yields in one job.
const pageLen = 512

var errStopping = errors.New("the daemon is stopping")

// answer serves one request of the control socket.
func (d *daemon) answer(ctx context.Context, r control.Request, rows *control.Rows) error {
	switch r.Command {
	case control.CommandShow:
		return d.show(ctx, r.Key, rows)
	case control.CommandSet:
		if err := d.do(ctx, func(e *slowpath.Engine) error { return d.set(e, r.Key, r.Value) }); err != nil {
			return fmt.Errorf("%s: %w", r.Key, err)
		}
		d.log.Info("setting changed", "key", r.Key, "value", r.Value)
		return nil
	}
	return fmt.Errorf("unknown command %q", r.Command)
}

func (d *daemon) show(ctx context.Context, topic string, rows *control.Rows) error {
	switch topic {
	case string(control.TopicStatus):
		status := func(e *slowpath.Engine) []control.Status { return []control.Status{d.status(e.Status())} }
		return stream(ctx, d, rows, whole(status), func(s control.Status) control.Status { return s })
	case string(control.TopicDODAG):
		return stream(ctx, d, rows, whole((*slowpath.Engine).DODAGs), d.dodagRow)
	case string(control.TopicNeighbors):
		return stream(ctx, d, rows, whole((*slowpath.Engine).Neighbors), d.neighborRow)
	case string(control.TopicRoutes):
		return stream(ctx, d, rows, (*slowpath.Engine).Routes, routeRow)
	case string(control.TopicRegistrations):
		return stream(ctx, d, rows, (*slowpath.Engine).Registrations, d.registrationRow)
	case string(control.TopicCounters):
		counters, err := d.packetCounters()
		if err == nil {
			err = control.Send(rows, counters...)
		}
		if err != nil {
			return err
		}
		return stream(ctx, d, rows, whole((*slowpath.Engine).Counters), messageCounterRow)
	}
	return fmt.Errorf("unknown topic %q", topic)
}

// A view reads a page of one of the slow path's tables.
type view[T any] func(e *slowpath.Engine, from slowpath.Cursor, limit int) ([]T, slowpath.Cursor)

// whole makes a view of a table that is short enough for one page.
func whole[T any](read func(*slowpath.Engine) []T) view[T] {
	return func(e *slowpath.Engine, _ slowpath.Cursor, _ int) ([]T, slowpath.Cursor) { return read(e), 0 }
}

// stream sends a table page by page, so that neither its length nor a slow
// client holds up the loop.
func stream[T, Row any](ctx context.Context, d *daemon, rows *control.Rows, read view[T], convert func(T) Row) error {
	for cursor := slowpath.Cursor(0); ; {
		var page []T
		if err := d.do(ctx, func(e *slowpath.Engine) error { page, cursor = read(e, cursor, pageLen); return nil }); err != nil {
			return err
		}
		for _, entry := range page {
			if err := control.Send(rows, convert(entry)); err != nil {
				return err
			}
		}
		if cursor == 0 {
			return nil
		}
	}
}

func (d *daemon) set(e *slowpath.Engine, key, value string) error {
	switch key {
	case control.KeyEngine:
		allToGo, err := config.ParseEngine(value)
		if err != nil {
			return err
		}
		if d.plane == nil {
			return fmt.Errorf("a %v forwards nothing", d.cfg.Signalling.Role)
		}
		d.options.AllToGo = allToGo
		d.tables.Writer().SetOptions(d.options)
		return nil
	case control.KeyCompression:
		return setInstances(d, value, config.ParseSwitch, e.SetCompression)
	case control.KeyRPIType:
		return setInstances(d, value, config.ParseRPIType, e.SetRPIType)
	}
	return errors.New("unknown setting")
}

// setInstances changes every instance of a root.
func setInstances[T any](d *daemon, text string, parse func(string) (T, error), set func(uint8, T) error) error {
	value, err := parse(text)
	if err != nil {
		return err
	}
	if role := d.cfg.Signalling.Role; role != slowpath.RoleRoot {
		return fmt.Errorf("only a root decides this, and this node is a %v", role)
	}
	for _, in := range d.cfg.Signalling.Instances {
		err = errors.Join(err, set(in.ID, value))
	}
	return err
}
