package daemon

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// maxLinesPerSecond bounds the log, apart for each level, so that a flood of
// lesser lines hides no warning.
const maxLinesPerSecond = 50

// A limitedHandler passes on the lines from a level up, within the bound.
type limitedHandler struct {
	slog.Handler
	level  *slog.LevelVar
	budget *logBudget
}

func limitLog(log *slog.Logger, level *slog.LevelVar) *slog.Logger {
	return slog.New(limitedHandler{log.Handler(), level, &logBudget{out: log, lines: map[slog.Level]int{}}})
}

func (h limitedHandler) Enabled(_ context.Context, level slog.Level) bool {
	return level >= h.level.Level()
}

func (h limitedHandler) Handle(ctx context.Context, line slog.Record) error {
	if !h.budget.take(line.Level) {
		return nil
	}
	return h.Handler.Handle(ctx, line)
}

func (h limitedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.Handler = h.Handler.WithAttrs(attrs)
	return h
}

func (h limitedHandler) WithGroup(name string) slog.Handler {
	h.Handler = h.Handler.WithGroup(name)
	return h
}

// A logBudget counts the lines of the second that began with the first of them.
type logBudget struct {
	out *slog.Logger

	mu    sync.Mutex
	lines map[slog.Level]int
}

func (b *logBudget) take(level slog.Level) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.lines) == 0 {
		time.AfterFunc(time.Second, b.renew)
	}
	b.lines[level]++
	return b.lines[level] <= maxLinesPerSecond
}

func (b *logBudget) renew() {
	b.mu.Lock()
	refused := 0
	for _, lines := range b.lines {
		refused += max(0, lines-maxLinesPerSecond)
	}
	clear(b.lines)
	b.mu.Unlock()
	if refused > 0 {
		b.out.Warn("log lines were left out", "lines", refused)
	}
}
