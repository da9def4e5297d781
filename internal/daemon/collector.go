package daemon

import (
	"os"
	"runtime/debug"

	"rplfwd/internal/config"
)

// TightenCollector keeps the garbage of a node with large tables to a tenth of its heap,
// unless GOGC says otherwise. By default it would double the heap. Routes and registrations
// hold no pointers, so the extra collections are short.
func TightenCollector(cfg *config.Config) (restore func()) {
	const largeTable, percent = 1 << 17, 10
	limits := &cfg.Signalling.Limits
	if max(limits.Routes, limits.Registry) < largeTable || os.Getenv("GOGC") != "" {
		return func() {}
	}
	before := debug.SetGCPercent(percent)
	return func() { debug.SetGCPercent(before) }
}
