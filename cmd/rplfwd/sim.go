package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"rplfwd/internal/sim"
	"rplfwd/slowpath"
)

func init() { commands = append(commands, simCommand) }

// simOptions holds the flags of sim. Most are the scenario's own fields.
type simOptions struct {
	sim.Scenario
	objective string
	kinds     []string
	trace     string
	json      bool
}

func simCommand(e *env) *cobra.Command {
	o := simOptions{Scenario: sim.Default()}
	cmd := &cobra.Command{
		Use:   "sim",
		Short: "Simulate a mesh: how fast it converges, and what it sends",
		Long: `Run a whole mesh of real rplfwd nodes in virtual time, and report how long it
takes to converge and how many messages it sends. The same flags give the same
run. It needs no privileges. It exits 1 if the mesh does not converge, or breaks
an invariant.`,
		Example: `  rplfwd sim --routers 250 --hosts 750 --compression
  rplfwd sim --mop 2 --objective mrhof --loss 0.05 --faults 10 --json
  rplfwd sim --mop 5 --groups 2 --anycast 1 --churn 50`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd.Context(), e) },
	}
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar((*string)(&o.Shape), "shape", string(o.Shape), "how routers are laid out: line, grid or random")
	f.IntVar(&o.Routers, "routers", o.Routers, "routers, apart from the root")
	f.IntVar(&o.Leaves, "leaves", o.Leaves, "RPL-aware leaves")
	f.IntVar(&o.Hosts, "hosts", o.Hosts, "RPL-unaware leaves")
	f.IntVar(&o.HostRouters, "host-routers", o.HostRouters, "how many routers a host registers with")
	f.IntVar(&o.Instances, "instances", o.Instances, "RPL instances, each with its own prefix")
	f.Uint8Var(&o.MOP, "mop", o.MOP, "1 (non-storing), 2 (storing), 3 (with a multicast tree) or 5 (ingress replication)")
	f.BoolVar(&o.Hybrid, "hybrid", false, "give MOP 1 a multicast tree, in place of ingress replication")
	f.StringVar(&o.objective, "objective", o.Objective.String(), "of0 or mrhof")
	f.BoolVar(&o.Compression, "compression", false, "use RFC 8138 headers")
	f.BoolVar(&o.NoProxy, "no-proxy", false, "have routers send their own keep-alive EDARs")
	f.BoolVar(&o.SeparateRegistrar, "registrar", false, "run the registrar apart from the root")
	f.BoolVar(&o.APND, "apnd", false, "require AP-ND of every node")
	f.IntVar(&o.Groups, "groups", 0, "multicast groups")
	f.IntVar(&o.Anycasts, "anycast", 0, "anycast addresses and prefixes")
	f.Float64Var(&o.Listeners, "listeners", o.Listeners, "the share of nodes that listen to each of those")
	f.IntVar(&o.Churn, "churn", 0, "how often a node joins or leaves one, once the mesh has formed")
	f.BoolVar(&o.MLD, "mld", false, "have every second host tell of its groups by MLD alone")
	f.DurationVar(&o.Lifetime, "lifetime", o.Lifetime, "of routes, registrations and RAs, in whole minutes")
	f.DurationVar(&o.Delay, "delay", o.Delay, "of one hop, on average")
	f.Float64Var(&o.Loss, "loss", 0, "the share of frames that a hop loses, after the link's own retries")
	f.Float64Var(&o.Reorder, "reorder", 0, "the share of frames that are held back")
	f.Float64Var(&o.Duplicate, "duplicate", 0, "the share of frames that arrive twice")
	f.IntVar(&o.Faults, "faults", 0, "how many faults strike once the mesh has formed")
	f.StringSliceVar(&o.kinds, "fault-kinds", nil, fmt.Sprintf("draw the faults only from these of %v", sim.FaultKinds()))
	f.Uint64Var(&o.Seed, "seed", o.Seed, "decides the layout, the faults and all else that is random")
	f.StringVar(&o.trace, "trace", "", "write a line for every frame to this `FILE`")
	f.BoolVar(&o.json, "json", false, "print one JSON document")
	return cmd
}

func (o *simOptions) run(ctx context.Context, e *env) error {
	if err := o.finishScenario(); err != nil {
		return err
	}
	report, err := o.simulate(ctx, e.stderr)
	if errors.Is(err, context.Canceled) {
		return errors.New("interrupted")
	} else if err != nil {
		return err
	}
	result := newSimResult(&o.Scenario, &report)
	if o.json {
		err = printJSON(e.stdout, result)
	} else {
		err = printTables(e.stdout, result.tables())
	}
	return errors.Join(err, result.failure())
}

func (o *simOptions) finishScenario() error {
	objectives := []slowpath.Objective{slowpath.OF0, slowpath.MRHOF}
	i := slices.IndexFunc(objectives, func(f slowpath.Objective) bool { return f.String() == o.objective })
	if i < 0 {
		return fmt.Errorf("the objective is of0 or mrhof, not %q", o.objective)
	}
	o.Objective = objectives[i]
	for _, kind := range o.kinds {
		o.Kinds = append(o.Kinds, sim.FaultKind(kind))
	}
	if len(o.Kinds) > 0 && o.Faults == 0 {
		return errors.New("--fault-kinds needs --faults")
	}
	return o.Validate()
}

func (o *simOptions) simulate(ctx context.Context, stderr io.Writer) (_ sim.Report, err error) {
	var options sim.Options
	if o.trace != "" {
		file, createErr := os.Create(o.trace)
		if createErr != nil {
			return sim.Report{}, createErr
		}
		buffered := bufio.NewWriter(file)
		defer func() {
			if closeErr := errors.Join(buffered.Flush(), file.Close()); err == nil {
				err = closeErr
			}
		}()
		options.Trace = buffered
	}
	if file, ok := stderr.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		// A bar that cannot be drawn is no reason to stop.
		const steps = 1000
		bar := progressbar.NewOptions(steps, progressbar.OptionSetWriter(stderr),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionSetPredictTime(false))
		defer func() { _ = bar.Clear() }()
		options.Progress = func(phase string, done float64) {
			bar.Describe(fmt.Sprintf("%-*s", len(sim.Recovering), phase))
			_ = bar.Set(min(int(done*steps), steps-1)) // A full bar would stay on the screen.
		}
	}
	return sim.Run(ctx, o.Scenario, options)
}

// A simResult is the document that --json prints. A time is null if the mesh did
// not get there, or had no faults to recover from.
type simResult struct {
	Seed            uint64     `json:"seed"`
	Nodes           int        `json:"nodes"`
	Depth           int        `json:"depth"`
	ConvergeSeconds *float64   `json:"converge_seconds"`
	RecoverSeconds  *float64   `json:"recover_seconds"`
	Phases          []simPhase `json:"phases"`
	Violations      []string   `json:"violations"`
	Digest          string     `json:"digest"`
}

type simPhase struct {
	Name     string            `json:"name"`
	Seconds  float64           `json:"seconds"`
	Messages map[string]uint64 `json:"messages"`
	Frames   uint64            `json:"frames"`
	Bytes    uint64            `json:"bytes"`
}

func newSimResult(s *sim.Scenario, report *sim.Report) *simResult {
	r := &simResult{Seed: s.Seed, Nodes: s.Nodes(), Depth: report.Depth, Violations: []string{}, Digest: fmt.Sprintf("%016x", report.Digest)}
	for _, p := range report.Phases {
		seconds := float64(p.Duration.Milliseconds()) / 1000
		switch {
		case p.Name == sim.Settling || p.Name == sim.Silent: // They serve the invariants only.
			continue
		case p.Name == sim.Forming && report.Converged:
			r.ConvergeSeconds = &seconds
		case p.Name == sim.Recovering && report.Recovered:
			r.RecoverSeconds = &seconds
		}
		r.Phases = append(r.Phases, simPhase{p.Name, seconds, p.Messages, p.Frames, p.Bytes})
	}
	for _, v := range report.Violations {
		r.Violations = append(r.Violations, v.String())
	}
	return r
}

func (r *simResult) failure() error {
	switch {
	case len(r.Violations) > 0:
		return fmt.Errorf("%s\nrun it again with --trace FILE to see why", strings.Join(r.Violations, "\n"))
	case r.ConvergeSeconds == nil:
		return errors.New("at this loss, the whole mesh was never in service at once")
	}
	return nil
}

func (r *simResult) tables() []table {
	summary := newTable("NODES", "DEPTH", "CONVERGED IN", "RECOVERED IN", "INVARIANTS HOLD", "SEED")
	summary.add(r.Nodes, r.Depth, simTime(r.ConvergeSeconds), simTime(r.RecoverSeconds), len(r.Violations) == 0, r.Seed)

	sent := map[string]uint64{}
	for _, p := range r.Phases {
		maps.Copy(sent, p.Messages)
	}
	names := slices.Sorted(maps.Keys(sent))
	phases := newTable(slices.Concat([]string{"PHASE", "TIME"}, names, []string{"FRAMES", "BYTES"})...)
	for _, p := range r.Phases {
		row := []any{p.Name, simTime(&p.Seconds)}
		for _, name := range names {
			row = append(row, p.Messages[name])
		}
		phases.add(append(row, p.Frames, p.Bytes)...)
	}
	return []table{summary, phases}
}

func simTime(seconds *float64) string {
	if seconds == nil {
		return ""
	}
	return time.Duration(*seconds * float64(time.Second)).Round(100 * time.Millisecond).String()
}
