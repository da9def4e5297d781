package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"rplfwd/internal/closedloop"
)

func init() { commands = append(commands, benchCommand) }

// A benchResult is one row of `rplfwd bench`.
type benchResult struct {
	Name            string  `json:"name"`
	FramesPerSecond float64 `json:"frames_per_second"`
	OfBareXDP       float64 `json:"of_bare_xdp"`
	OfLinux         float64 `json:"of_linux"`
}

type benchRow struct {
	closedloop.NamedFlow
	engine closedloop.Engine
}

func headlineRows() (rows []benchRow) {
	for _, f := range closedloop.Unicast {
		rows = append(rows, benchRow{closedloop.NamedFlow{Name: "xdp/" + f.Name, Flow: f.Flow}, closedloop.XDP})
	}
	return append(rows,
		benchRow{closedloop.NamedFlow{Name: "xdp/million-leaves", Flow: closedloop.MillionLeaves}, closedloop.XDP},
		benchRow{closedloop.NamedFlow{Name: "xdp/multicast-64", Flow: closedloop.Flow{FanOut: 64}}, closedloop.XDP},
		benchRow{closedloop.NamedFlow{Name: "afxdp/root-down/plain"}, closedloop.GoLoop})
}

func benchCommand(e *env) *cobra.Command {
	var (
		asJSON bool
		rounds int
	)
	cmd := &cobra.Command{
		Use:   "bench [NAME]",
		Short: "Measure forwarding on one core of this machine",
		Long: `Measure forwarding on one core, against bare XDP and Linux's own RH3 forwarding.
With NAME, only the rows whose name holds it are measured.

128-byte frames circle in network namespaces, on veth. It needs root, touches none of
this machine's interfaces, and keeps one core busy for some 20 seconds.`,
		Example: "  sudo rplfwd bench\n  sudo rplfwd bench root-down --rounds 50 --json",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := strings.Join(args, "")
			rows := slices.DeleteFunc(headlineRows(), func(r benchRow) bool { return !strings.Contains(r.Name, name) })
			switch {
			case len(rows) == 0:
				return fmt.Errorf("no row is named like %q; try root-down, transit or multicast", name)
			case rounds < 1:
				return errors.New("--rounds must be at least 1")
			case !e.root:
				return errors.New("it needs root, to make network namespaces and load XDP programs; run: sudo rplfwd bench")
			}
			if asJSON {
				var results []benchResult
				if err := measure(cmd.Context(), rows, rounds, func(r benchResult) { results = append(results, r) }); err != nil {
					return err
				}
				return json.NewEncoder(e.stdout).Encode(results)
			}
			fmt.Fprintf(e.stdout, "%-22s %7s %12s %9s\n", "FLOW", "MPPS", "OF BARE XDP", "OF LINUX")
			return measure(cmd.Context(), rows, rounds, func(r benchResult) {
				fmt.Fprintf(e.stdout, "%-22s %7.2f %12.2f %9.1f\n", r.Name, r.FramesPerSecond/1e6, r.OfBareXDP, r.OfLinux)
			})
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON document")
	cmd.Flags().IntVar(&rounds, "rounds", 10, "of each row and its baselines, in turn")
	return cmd
}

func measure(ctx context.Context, rows []benchRow, rounds int, report func(benchResult)) error {
	bare, err := closedloop.BareXDP()
	if err != nil {
		return err
	}
	defer bare.Close()
	linux, err := closedloop.LinuxRH3()
	if err != nil {
		return err
	}
	defer linux.Close()

	for _, row := range rows {
		router, err := row.Open(row.engine)
		if err != nil {
			return fmt.Errorf("%s: %w", row.Name, err)
		}
		race := closedloop.Race{Meters: []closedloop.Meter{router, bare, linux}}
		for lap := 0; lap < rounds && err == nil; lap++ {
			err = errors.Join(race.Lap(), context.Cause(ctx))
		}
		if err := errors.Join(err, router.Close()); err != nil {
			return fmt.Errorf("%s: %w", row.Name, err)
		}
		report(benchResult{row.Name, race.Rate(), race.Ratio(0), race.Ratio(1)})
	}
	return nil
}
