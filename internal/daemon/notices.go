package daemon

import (
	"context"
	"log/slog"

	"rplfwd/slowpath"
)

// notice follows a change that the slow path reports, and logs it.
func (d *daemon) notice(n slowpath.Notice) {
	switch {
	case n.Kind == slowpath.Info:
		d.log.Info(n.Text)
		return
	case n.Kind == slowpath.Warning:
		d.log.Warn(n.Text)
		return
	case n.Kind == slowpath.GroupUp || n.Kind == slowpath.GroupDown:
		d.meshGroups.follow(n)
	case d.plane != nil:
		d.plane.linux.follow(n)
	default:
		d.steerHost(n)
	}
	var attrs []slog.Attr
	if n.Addr.IsValid() {
		attrs = append(attrs, slog.String("address", n.Addr.String()))
	}
	if n.Prefix.IsValid() {
		attrs = append(attrs, slog.String("prefix", n.Prefix.String()))
	}
	if n.Text != "" {
		attrs = append(attrs, slog.String("cause", n.Text))
	}
	level := slog.LevelInfo
	switch n.Kind {
	case slowpath.PrefixUp, slowpath.PrefixDown, slowpath.GroupUp, slowpath.GroupDown:
		level = slog.LevelDebug
	}
	d.log.LogAttrs(context.Background(), level, n.Kind.String(), attrs...)
}
