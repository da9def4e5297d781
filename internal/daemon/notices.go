package daemon

import (
	"context"
	"log/slog"
	"time"

	"rplfwd/slowpath"
)

// maxNoticesPerSecond bounds the log lines that the network can cause.
const maxNoticesPerSecond = 50

// notice follows a change that the slow path reports, and logs it.
func (d *daemon) notice(n slowpath.Notice) {
	switch n.Kind {
	case slowpath.Info:
		d.logNotice(slog.LevelInfo, n.Text)
		return
	case slowpath.Warning:
		d.logNotice(slog.LevelWarn, n.Text)
		return
	}
	if d.plane != nil {
		d.plane.linux.follow(n)
	} else {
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
	if n.Kind == slowpath.PrefixUp || n.Kind == slowpath.PrefixDown {
		level = slog.LevelDebug
	}
	d.logNotice(level, n.Kind.String(), attrs...)
}

func (d *daemon) logNotice(level slog.Level, message string, attrs ...slog.Attr) {
	if level < d.cfg.LogLevel {
		return
	}
	allowed, suppressed := d.notices.take(d.now())
	if suppressed > 0 {
		d.log.Warn("log lines were left out", "lines", suppressed)
	}
	if allowed {
		d.log.LogAttrs(context.Background(), level, message, attrs...)
	}
}

// A logLimit counts the lines of the present second.
type logLimit struct {
	second time.Duration
	lines  int
}

// take reports whether a line may be logged. At the first line of a new second
// it also says how many the last one refused.
func (l *logLimit) take(now time.Duration) (allowed bool, suppressed int) {
	if second := now.Truncate(time.Second); second != l.second {
		suppressed = max(0, l.lines-maxNoticesPerSecond)
		*l = logLimit{second: second}
	}
	l.lines++
	return l.lines <= maxNoticesPerSecond, suppressed
}
