package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"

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
		Example: "  rplfwd show status\n  rplfwd show routes 2001:db8:1::/112\n  rplfwd show groups --json --socket /run/rplfwd/east.sock",
		RunE: func(*cobra.Command, []string) error {
			return errors.New("show takes status, dodag, neighbors, routes, registrations, groups or counters")
		},
	}
	o := showOptions{out: e.stdout, client: clientFlag(cmd), json: jsonFlag(cmd)}
	cmd.AddCommand(
		showStatus(o),
		showDODAG(o),
		showList(o, "Nodes on the mesh ports", "fe80::/10", list[control.Neighbor]{
			topic: control.TopicNeighbors, table: neighborTable,
			order: func(a, b control.Neighbor) int { return a.Address.Compare(b.Address) },
		}),
		showList(o, "Targets learned from DAOs", "2001:db8:1::7", list[control.Route]{
			topic: control.TopicRoutes, table: routeTable,
			order: func(a, b control.Route) int {
				return cmp.Or(cmp.Compare(a.Instance, b.Instance), a.Target.Compare(b.Target))
			},
		}),
		showList(o, "Registered addresses and their owners", "2001:db8:1::/112", list[control.Registration]{
			topic: control.TopicRegistrations, table: registrationTable,
			order: func(a, b control.Registration) int { return a.Address.Compare(b.Address) },
		}),
		showList(o, "The members of multicast groups and anycast targets", "ff05::7", list[control.Member]{
			topic: control.TopicGroups, table: memberTable,
			order: func(a, b control.Member) int {
				return cmp.Or(a.Target.Compare(b.Target), cmp.Compare(a.Kind, b.Kind), a.Address.Compare(b.Address))
			},
		}),
		showList(o, "Packets by engine and reason, and control messages", "", list[control.Counter]{
			topic: control.TopicCounters, table: counterTable, order: func(_, _ control.Counter) int { return 0 },
		}))
	return cmd
}

// topicCommand makes the command for a topic. One that has an example of a filter takes one.
func topicCommand(name, short, example string, run func(context.Context, netip.Prefix) error) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Example: "  rplfwd show " + name, Args: cobra.NoArgs, ValidArgsFunction: cobra.NoFileCompletions}
	if example != "" {
		cmd.Use, cmd.Args = name+" [ADDRESS|PREFIX]", cobra.MaximumNArgs(1)
		cmd.Example += "\n" + cmd.Example + " " + example
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		var filter netip.Prefix
		if len(args) > 0 {
			if filter, err = parseShowFilter(args[0]); err != nil {
				return err
			}
		}
		return run(cmd.Context(), filter)
	}
	return cmd
}

func parseShowFilter(text string) (netip.Prefix, error) {
	filter, _ := netip.ParsePrefix(text)
	if addr, err := netip.ParseAddr(text); err == nil {
		filter = netip.PrefixFrom(addr, addr.BitLen())
	}
	if !filter.Addr().Is6() {
		return filter, fmt.Errorf("%q is neither an IPv6 address nor a prefix", text)
	}
	return filter.Masked(), nil
}

func showStatus(o showOptions) *cobra.Command {
	return topicCommand(string(control.TopicStatus), "The role, the ports' real modes, and how full the tables are", "",
		func(ctx context.Context, _ netip.Prefix) error {
			rows, err := control.Show(ctx, *o.client, control.TopicStatus)
			switch {
			case err != nil:
				return err
			case len(rows) != 1:
				return errors.New("the daemon's answer is not one row")
			case *o.json:
				return printJSON(o.out, rows[0])
			}
			return printTables(o.out, statusTables(rows[0]))
		})
}

func showList[Row any](o showOptions, short, example string, l list[Row]) *cobra.Command {
	return topicCommand(string(l.topic), short, example, func(ctx context.Context, filter netip.Prefix) error {
		return l.print(ctx, o, filter)
	})
}

func printJSON[Document any](out io.Writer, document Document) error {
	encoder := json.NewEncoder(out)
	encoder.SetIndent("", "  ")
	return encoder.Encode(document)
}
