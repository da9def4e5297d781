package sim

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"testing"
	"time"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed of the tests that run many")
	seedCount = flag.Uint64("seeds", 0, "how many seeds they run [300, or 150 with groups]")
	traceFile = flag.String("frames", "", "write the trace of the one scenario that is run to this file")
)

// underRace says that the race detector is on. It makes a run twenty times as slow,
// and has nothing to find in one goroutine.
var underRace bool

const plainSeeds, groupSeeds = 300, 150

func traceOptions(t *testing.T) Options {
	if *traceFile == "" {
		return Options{}
	}
	f, err := os.Create(*traceFile)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Close() })
	return Options{Trace: f}
}

// runClean runs a scenario that must keep every invariant.
func runClean(t *testing.T, s Scenario) Report {
	t.Helper()
	passed := false
	defer func() { // also on a panic
		if !passed {
			t.Errorf("%+v\nreplay: go test ./internal/sim -run '^%s$' -seed %d -frames $PWD/sim.trace", s, t.Name(), s.Seed)
		}
	}()
	report, err := Run(t.Context(), s, traceOptions(t))
	if err != nil {
		t.Error(err)
	}
	for _, v := range report.Violations[:min(len(report.Violations), 3)] {
		t.Error(v)
	}
	passed = err == nil && len(report.Violations) == 0
	return report
}

// eachSeed runs a test on so many seeds, unless the flags say otherwise.
func eachSeed(t *testing.T, count uint64, test func(t *testing.T, seed uint64)) {
	t.Parallel()
	if underRace {
		count /= 50
	}
	for seed := *firstSeed; seed < *firstSeed+cmp.Or(*seedCount, count); seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			test(t, seed)
		})
	}
}

func TestSeeds(t *testing.T) {
	eachSeed(t, plainSeeds, func(t *testing.T, seed uint64) { runClean(t, Small(seed)) })
}

func TestGroupSeeds(t *testing.T) {
	eachSeed(t, groupSeeds, func(t *testing.T, seed uint64) { runClean(t, SmallWithGroups(seed)) })
}

// The seeds that CI runs must try each setting both ways, in both modes.
func TestSmallScenariosVary(t *testing.T) {
	const settings = 11
	seen := map[string]bool{}
	for seed := range uint64(plainSeeds) {
		s := Small(1 + seed)
		several := s.Instances > 1
		for i, on := range [settings]bool{
			s.Objective == 0, s.Compression, s.LoWPAN, s.NoProxy, s.SeparateRegistrar, s.APND, s.HostRouters > 1, s.Rivals > 0,
			several && s.SharedPrefix, several && !s.SharedPrefix, several && s.Mixed,
		} {
			seen[fmt.Sprint(s.MOP, i, on)] = true
		}
	}
	if len(seen) != 2*settings*2 {
		t.Errorf("only %v", seen)
	}
}

func TestThousandNodes(t *testing.T) {
	if underRace {
		t.Skip("too slow for the race detector")
	}
	t.Parallel()
	s := Default()
	s.Routers, s.Leaves, s.Hosts, s.Rivals, s.Prefixes = 249, 150, 600, 10, 5
	s.Compression, s.Loss, s.Reorder, s.Faults, s.Lifetime = true, 0.02, 0.02, 30, 5*time.Minute
	s.Groups, s.Anycasts, s.Listeners, s.Churn = 1, 1, 0.05, 100
	if report := runClean(t, s); !report.Converged || !report.Recovered {
		t.Errorf("converged: %v, recovered: %v", report.Converged, report.Recovered)
	}
}
