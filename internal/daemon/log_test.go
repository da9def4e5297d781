package daemon

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestLogIsLimitedForEachLevel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		var level slog.LevelVar
		log := limitLog(slog.New(slog.NewTextHandler(&out, nil)), &level)
		for range 80 {
			log.With("port", "a").Info("flood")
		}
		log.Warn("urgent")
		log.Debug("hidden")
		level.Set(slog.LevelDebug)
		log.Debug("shown")
		time.Sleep(time.Second)
		synctest.Wait()
		log.Info("later")
		for text, want := range map[string]int{"flood port=a": 50, "urgent": 1, "hidden": 0, "shown": 1, `left out" lines=30`: 1, "later": 1} {
			if got := strings.Count(out.String(), text); got != want {
				t.Errorf("%q is logged %d times, want %d", text, got, want)
			}
		}
	})
}
