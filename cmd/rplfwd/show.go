package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"rplfwd/internal/control"
)

func init() { commands = append(commands, showCommand) }

// showOptions is what the topics of show share.
type showOptions struct {
	out    io.Writer
	client *control.Client
	json   *bool
}

func showCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show TOPIC",
		Short:   "Show the state of a running router",
		Example: "  rplfwd show status\n  rplfwd show routes --json --socket /run/rplfwd/east.sock",
		RunE: func(*cobra.Command, []string) error {
			return errors.New("show takes status, dodag, neighbors, routes, registrations or counters")
		},
	}
	o := showOptions{out: e.stdout, client: clientFlag(cmd), json: cmd.PersistentFlags().Bool("json", false, "print one JSON document")}
	cmd.AddCommand(
		showTopic(o, control.TopicStatus, "The role, the ports' real modes, and how full the tables are", only, statusTables),
		showTopic(o, control.TopicDODAG, "Each instance, and the possible parents", unsorted, dodagTables),
		showTopic(o, control.TopicNeighbors, "Nodes on the mesh ports",
			sortedBy(func(a, b control.Neighbor) int { return a.Address.Compare(b.Address) }), neighborTables),
		showTopic(o, control.TopicRoutes, "Targets learned from DAOs",
			sortedBy(func(a, b control.Route) int {
				return cmp.Or(cmp.Compare(a.Instance, b.Instance), a.Target.Compare(b.Target))
			}), routeTables),
		showTopic(o, control.TopicRegistrations, "Registered addresses and their owners",
			sortedBy(func(a, b control.Registration) int { return a.Address.Compare(b.Address) }), registrationTables),
		showTopic(o, control.TopicCounters, "Packets by engine and reason, and control messages", unsorted, counterTables))
	return cmd
}

// showTopic makes the command for a topic. arrange turns its rows into the
// document that is printed, as JSON or as tables.
func showTopic[Row, Document any](o showOptions, topic control.Topic[Row], short string,
	arrange func([]Row) (Document, error), render func(Document) []table,
) *cobra.Command {
	return &cobra.Command{Use: string(topic), Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error {
		rows, err := control.Show(cmd.Context(), *o.client, topic)
		if err != nil {
			return err
		}
		document, err := arrange(rows)
		if err != nil {
			return err
		}
		if !*o.json {
			return printTables(o.out, render(document))
		}
		encoder := json.NewEncoder(o.out)
		encoder.SetIndent("", "  ")
		return encoder.Encode(document)
	}}
}

func only[Row any](rows []Row) (row Row, err error) {
	if len(rows) != 1 {
		return row, errors.New("the daemon's answer is not one row")
	}
	return rows[0], nil
}

func unsorted[Row any](rows []Row) ([]Row, error) { return rows, nil }

func sortedBy[Row any](compare func(a, b Row) int) func([]Row) ([]Row, error) {
	return func(rows []Row) ([]Row, error) {
		slices.SortStableFunc(rows, compare)
		return rows, nil
	}
}
