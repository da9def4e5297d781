package daemon

import (
	"context"
	"fmt"

	"rplfwd/internal/control"
	"rplfwd/internal/trace"
	"rplfwd/slowpath"
)

// observers is what trace and capture keep between requests. It belongs to the loop.
type observers struct {
	tracer   *trace.Tracer // made at the first trace
	captures captures
}

// observe serves the commands that look at packets.
func (d *daemon) observe(ctx context.Context, r control.Request, rows *control.Rows) error {
	if d.plane == nil {
		return fmt.Errorf("a %v forwards nothing, and leaves its packets to Linux", d.cfg.Signalling.Role)
	}
	switch r.Command {
	case control.CommandCapture:
		return d.capture(ctx, r, rows)
	case control.CommandStopCapture:
		return d.do(ctx, func(*slowpath.Engine) error { d.observers.captures.stop(r.Value); return nil })
	}
	return d.trace(ctx, r, rows)
}

func (d *daemon) trace(ctx context.Context, r control.Request, rows *control.Rows) error {
	probe, err := control.Decode[control.Probe](r)
	if err != nil {
		return err
	}
	var result control.Trace
	err = d.do(ctx, func(*slowpath.Engine) (err error) {
		if d.observers.tracer == nil {
			d.observers.tracer = trace.New(d.tables, d.portNames())
		}
		result, err = d.observers.tracer.Trace(probe)
		return err
	})
	if err != nil {
		return err
	}
	return control.Send(rows, result)
}

func (d *daemon) portNames() []string {
	names := make([]string, len(d.ports))
	for i := range d.ports {
		names[i] = d.ports[i].String()
	}
	return names
}
