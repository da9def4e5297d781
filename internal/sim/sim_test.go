package sim

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"reflect"
	"strings"
	"testing"
	"time"

	"rplfwd/internal/wire"
)

// line returns the root, three routers in a row, a leaf and two hosts, with
// nothing to trouble them.
func line() Scenario {
	s := Default()
	s.Shape, s.Routers, s.Leaves, s.Hosts, s.Lifetime = Line, 3, 1, 2, 2*time.Minute
	return s
}

func mustRun(t *testing.T, s Scenario, options Options) Report {
	t.Helper()
	report, err := Run(t.Context(), s, options)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func TestSeedReplaysIdentically(t *testing.T) {
	t.Parallel()
	seeds, digests := 8, map[uint64]bool{}
	if underRace {
		seeds = 1
	}
	for seed := range uint64(seeds) {
		s := Small(seed)
		if seed%4 == 3 {
			s = SmallWithGroups(seed)
		}
		s.APND, s.Faults = seed%2 == 0, 10
		var first, second bytes.Buffer
		report := mustRun(t, s, Options{Trace: &first})
		mustRun(t, s, Options{Trace: &second})
		if first.Len() == 0 || !bytes.Equal(first.Bytes(), second.Bytes()) {
			t.Errorf("seed %d: the traces differ, or are empty", seed)
		}
		if untraced := mustRun(t, s, Options{}); !reflect.DeepEqual(report, untraced) {
			t.Errorf("seed %d: with a trace\n%+v\nwithout\n%+v", seed, report, untraced)
		}
		digests[report.Digest] = true
	}
	if len(digests) != seeds {
		t.Errorf("%d seeds gave %d different runs", seeds, len(digests))
	}
}

func TestEachKindOfFaultChangesTheRun(t *testing.T) {
	t.Parallel()
	digests := map[uint64]FaultKind{}
	for _, kind := range FaultKinds() {
		s := line()
		s.SeparateRegistrar, s.Faults, s.Kinds = true, 4, []FaultKind{kind}
		report := runClean(t, s)
		if other, same := digests[report.Digest]; same {
			t.Errorf("%s and %s give the same frames", other, kind)
		}
		digests[report.Digest] = kind
	}
}

// The counts come from the engines and from the medium, which share no code.
func TestOneHopMessagesAreCountedAsFrames(t *testing.T) {
	s := line()
	s.Routers, s.Leaves = 0, 0
	for _, p := range mustRun(t, s, Options{}).Phases {
		var messages uint64
		for _, count := range p.Messages {
			messages += count
		}
		// The hosts' kernels answer probes, and are no engines.
		if messages == 0 || messages > p.Frames || p.Frames > messages+p.Messages["NS"] || p.Bytes < wire.MinFrameLen*p.Frames {
			t.Errorf("%+v", p)
		}
	}
}

func TestMediumDoesWhatItIsTold(t *testing.T) {
	const sent = 5000
	for _, tc := range []struct {
		name             string
		set              func(*Scenario)
		arrive, overtake float64 // shares of the frames sent
	}{
		{"faultless", func(*Scenario) {}, 1, 0},
		{"loss", func(s *Scenario) { s.Loss = 0.3 }, 0.7, 0},
		{"reordering", func(s *Scenario) { s.Reorder = 0.2 }, 1, 0.2},
		{"duplicates", func(s *Scenario) { s.Duplicate = 0.1 }, 1.1, 0.1},
	} {
		s := line()
		tc.set(&s)
		n := newNetwork(s, Options{})
		var arrived, late, newest float64
		for i := range sent {
			n.carry("", n.Delay, nil, func() {
				if arrived++; float64(i) < newest {
					late++
				}
				newest = max(newest, float64(i))
			})
			n.runFor(time.Millisecond)
		}
		n.runFor(time.Minute)
		if math.Abs(arrived/sent-tc.arrive) > 0.02 || math.Abs(late/sent-tc.overtake) > 0.02 {
			t.Errorf("%s: of %d frames %v arrived, %v of them late", tc.name, sent, arrived, late)
		}
	}
}

func TestEveryLayoutIsConnected(t *testing.T) {
	for _, shape := range []Shape{Line, Grid, Random} {
		for routers := range 60 {
			points := layOut(shape, routers, stream(uint64(routers), streamLayout))
			if len(points) != routers+1 || points[0] != (point{}) {
				t.Fatalf("%s of %d routers: %v", shape, routers, points)
			}
			for i, p := range points[1:] {
				linked := false
				for _, earlier := range points[:i+1] {
					linked = linked || p != earlier && p.reaches(earlier)
				}
				if !linked {
					t.Errorf("%s of %d routers: router %d is alone", shape, routers, i+1)
				}
			}
		}
	}
}

func TestDepthFollowsShape(t *testing.T) {
	for shape, want := range map[Shape]int{Line: 24, Grid: 4} {
		s := line()
		s.Shape, s.Routers, s.Leaves, s.Hosts = shape, 24, 0, 0
		if report := runClean(t, s); report.Depth != want || !report.Converged {
			t.Errorf("%s: depth %d, want %d; converged: %v", shape, report.Depth, want, report.Converged)
		}
	}
}

func TestBadScenariosAreRefused(t *testing.T) {
	for want, spoil := range map[string]func(*Scenario){
		"shape":         func(s *Scenario) { s.Shape = "ring" },
		"negative":      func(s *Scenario) { s.Hosts = -1 },
		"20000 nodes":   func(s *Scenario) { s.Hosts, s.Leaves = math.MaxInt, math.MaxInt },
		"10000 faults":  func(s *Scenario) { s.Faults = math.MaxInt },
		"a line":        func(s *Scenario) { s.Routers = 64 },
		"rivals":        func(s *Scenario) { s.Rivals = 2 },
		"prefix":        func(s *Scenario) { s.Prefixes = 4 },
		"instances":     func(s *Scenario) { s.Instances = 9 },
		"MOP":           func(s *Scenario) { s.MOP = 4 },
		"no multicast":  func(s *Scenario) { s.MOP, s.Groups = 2, 1 },
		"only MLD":      func(s *Scenario) { s.MLD, s.HostRouters = true, 2 },
		"hybrid":        func(s *Scenario) { s.MOP, s.Hybrid = 3, true },
		"64 groups":     func(s *Scenario) { s.Groups, s.Anycasts = math.MaxInt, math.MaxInt },
		"churn":         func(s *Scenario) { s.Churn = 1 },
		"listeners":     func(s *Scenario) { s.Listeners = math.NaN() },
		"LoWPAN":        func(s *Scenario) { s.LoWPAN = true },
		"one router":    func(s *Scenario) { s.HostRouters = 0 },
		"lifetime":      func(s *Scenario) { s.Lifetime = 90 * time.Second },
		"share":         func(s *Scenario) { s.Loss = math.NaN() },
		"delay":         func(s *Scenario) { s.Delay = 0 },
		"kind of fault": func(s *Scenario) { s.Kinds = []FaultKind{"flood"} },
	} {
		s := line()
		spoil(&s)
		if _, err := Run(t.Context(), s, Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %q", err, want)
		}
	}
}

func TestProgressRisesToTheEnd(t *testing.T) {
	s, last := line(), 0.0
	s.Faults = 3
	mustRun(t, s, Options{Progress: func(phase string, done float64) {
		if done < last || done > 1 {
			t.Errorf("%s: %v after %v", phase, done, last)
		}
		last = done
	}})
	if last != 1 {
		t.Errorf("progress ends at %v", last)
	}
}

func TestRunEndsEarly(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, Default(), Options{}); !errors.Is(err, context.Canceled) {
		t.Errorf("when cancelled: got %v", err)
	}

	reader, broken := io.Pipe()
	reader.Close()
	if _, err := Run(t.Context(), Default(), Options{Trace: broken}); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("when the trace cannot be written: got %v", err)
	}

	n := newNetwork(line(), Options{})
	var spin func()
	spin = func() { n.after(0, spin) }
	spin()
	if n.runFor(time.Minute); !errors.Is(n.record.err, ErrStorm) {
		t.Errorf("when time stands still: got %v", n.record.err)
	}
}
