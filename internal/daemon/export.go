package daemon

import (
	"context"

	"rplfwd/internal/export"
	"rplfwd/slowpath"
)

// openExport is for any root, since an earlier run may have left routes. None is touched
// until the tasks start, when the state is back and this program forwards.
func (d *daemon) openExport() error {
	if d.cfg.Signalling.Role != slowpath.RoleRoot {
		return nil
	}
	exporter, err := export.Open(d.cfg.Export, d.plane.tun.Index())
	if err != nil {
		return err
	}
	d.onClose(func() error { exporter.Close(); return nil })
	if d.cfg.Export.Table != 0 {
		d.node.Engine().WatchTargets(exporter.Changed)
	}
	d.addTask(func(ctx context.Context) error {
		visit := func(f func(export.Mesh)) error {
			return d.do(ctx, func(e *slowpath.Engine) error { f(e); return nil })
		}
		return exporter.Run(ctx, visit, func(err error) {
			if err != nil {
				d.log.Error("Linux refuses exported routes; they are tried again", "error", err)
			} else {
				d.log.Info("all routes are exported again")
			}
		})
	})
	return nil
}
