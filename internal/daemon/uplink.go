package daemon

import (
	"context"
	"time"

	"rplfwd/internal/mirror"
	"rplfwd/slowpath"
)

// mirrorLinux keeps a root's tables in step with Linux's routes and neighbours.
func (d *daemon) mirrorLinux() error {
	source, err := mirror.Open(d.tablePorts(), d.plane.tun.Index())
	if err != nil {
		return err
	}
	d.mirror = source
	d.onClose(func() error { source.Close(); return nil })

	var written mirror.Copy
	var incomplete bool
	update := func(state mirror.State) {
		err := written.Update(d.tables.Writer(), state)
		if err != nil && !incomplete {
			d.log.Warn("raise limits.uplink_entries", "error", err)
		}
		incomplete = err != nil
	}
	state, err := source.Read()
	if err != nil {
		return err
	}
	update(state)

	d.addTask(func(ctx context.Context) error {
		for source.Wait(ctx.Done()) {
			began := time.Now()
			state, err := source.Read()
			if err == nil {
				err = d.do(ctx, func(*slowpath.Engine) error { update(state); return nil })
			}
			if err != nil {
				return err
			}
			// A large table that never rests gets half of one core at most.
			select {
			case <-time.After(time.Since(began)):
			case <-ctx.Done():
			}
		}
		return nil
	})
	return nil
}
