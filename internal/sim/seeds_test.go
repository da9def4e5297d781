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
	firstSeed = flag.Uint64("seed", 1, "the first seed of TestSeeds")
	seedCount = flag.Uint64("seeds", 300, "how many seeds TestSeeds runs")
	lifetime  = flag.Duration("lifetime", 0, "the lifetime in TestSeeds, in place of the seed's")
	recovery  = flag.Duration("recovery", 0, "fail a scenario that takes longer than this to recover")
	traceFile = flag.String("trace", "", "write the trace of the one scenario that is run to this file")
)

// runClean runs a scenario that must keep every invariant.
func runClean(t *testing.T, s Scenario, replay string) Report {
	t.Helper()
	var options Options
	if *traceFile != "" {
		f, err := os.Create(*traceFile)
		if err != nil {
			t.Fatal(err)
		}
		defer f.Close()
		options.Trace = f
	}
	passed := false
	defer func() { // also on a panic
		if !passed {
			t.Errorf("seed %d: %+v\nreplay: go test ./internal/sim %s -trace $PWD/sim.trace", s.Seed, s, replay)
		}
	}()
	report, err := Run(t.Context(), s, options)
	if err != nil {
		t.Error(err)
	}
	for _, v := range report.Violations[:min(len(report.Violations), 3)] {
		t.Error(v)
	}
	if took := report.Phase(Recovering).Duration; *recovery > 0 && took > *recovery {
		t.Errorf("recovery took %v; until then: %v", took, report.Lingering)
	}
	passed = !t.Failed()
	return report
}

func TestSeeds(t *testing.T) {
	t.Parallel()
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			s := Small(seed)
			s.Lifetime = cmp.Or(*lifetime, s.Lifetime)
			runClean(t, s, fmt.Sprintf("-run TestSeeds -seed %d -seeds 1 -lifetime %v", seed, s.Lifetime))
		})
	}
}

func TestThousandNodes(t *testing.T) {
	t.Parallel()
	s := Default()
	s.Routers, s.Leaves, s.Hosts, s.Rivals, s.Prefixes = 249, 150, 600, 10, 5
	s.Compression, s.Loss, s.Reorder, s.Faults, s.Lifetime = true, 0.02, 0.02, 30, 5*time.Minute
	report := runClean(t, s, "-run TestThousandNodes")
	if !report.Converged {
		t.Error("the mesh did not form")
	}
	for _, p := range report.Phases {
		t.Logf("%+v", p)
	}
}
