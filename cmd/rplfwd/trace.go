package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"rplfwd/internal/control"
)

func init() { commands = append(commands, traceCommand) }

func traceCommand(e *env) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace ADDRESS",
		Short: "Show what a running router would do with a packet",
		Long: `Show what a running router would do with a UDP packet for an address or a group:
what its tables hold, the verdict, and the headers of all that would go out. The
real forwarding code runs on the live tables, but nothing is sent or counted.

The packet comes in as its source's packets would. Without --from, that is a host
outside for what a root takes into the mesh, and else the router itself.`,
		Example: `  rplfwd trace 2001:db8:1::ff:fe00:104
  rplfwd trace 2001:db8:ffff::9 --from 2001:db8:1::ff:fe00:104 --size 1500
  rplfwd trace 2001:db8:1::7 --from 2001:db8:1::8 --via eth0
  rplfwd trace ff05::fd --json`,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	var probe control.Probe
	f := cmd.Flags()
	f.SortFlags = false
	from := f.String("from", "", "the source `ADDRESS`")
	f.StringVar(&probe.Via, "via", "", "have it come in `BY` this neighbour's address, or this uplink's name")
	f.IntVar(&probe.Size, "size", 128, "of the IPv6 packet, in `BYTES`")
	f.Uint8Var(&probe.HopLimit, "hop-limit", 64, "of the packet as it comes in")
	f.Uint16Var(&probe.FromPort, "from-port", 49152, "the UDP source port")
	f.Uint16Var(&probe.ToPort, "to-port", 5683, "the UDP destination port")
	f.IntVar(&probe.Outputs, "outputs", 8, "describe at most `N` of a group's copies")
	asJSON := f.Bool("json", false, "print one JSON document")
	client := clientFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if len(args) != 1 {
			return errors.New("trace takes one IPv6 address; see rplfwd trace --help")
		}
		if probe.To, err = parseIPv6(args[0]); err != nil {
			return err
		}
		if *from != "" {
			if probe.From, err = parseIPv6(*from); err != nil {
				return fmt.Errorf("--from: %w", err)
			}
		}
		trace, err := client.Trace(cmd.Context(), probe)
		if err != nil {
			return err
		}
		if !*asJSON {
			return printTables(e.stdout, []table{traceTable(trace)})
		}
		encoder := json.NewEncoder(e.stdout)
		encoder.SetIndent("", "  ")
		encoder.SetEscapeHTML(false)
		return encoder.Encode(trace)
	}
	return cmd
}

func parseIPv6(text string) (netip.Addr, error) {
	addr, err := netip.ParseAddr(text)
	if err != nil || !addr.Is6() || addr.Zone() != "" {
		return addr, fmt.Errorf("%q is not an IPv6 address without a zone", text)
	}
	return addr, nil
}

func traceTable(trace control.Trace) (t table) {
	line := func(topic, format string, args ...any) { t = append(t, topic+"\t"+fmt.Sprintf(format, args...)) }
	hop := func(topic, direction string, h control.Hop) {
		line(topic, "%s", hopSummary(h, direction))
		for _, header := range h.Headers {
			line("", "  %s", header)
		}
		if len(h.Route) > 0 {
			line("", "  route: %s", strings.Trim(fmt.Sprint(h.Route), "[]"))
		}
	}
	hop("in", "from", trace.In)
	for _, s := range trace.Steps {
		line(s.Topic, "%s", s.Answer)
	}
	if trace.Dropped {
		line("verdict", "dropped as %s: %s", trace.Verdict, trace.Meaning)
	} else {
		line("verdict", "%s: %s", trace.Verdict, trace.Meaning)
	}
	for _, reason := range slices.Sorted(maps.Keys(trace.CopiesDropped)) {
		line("copies", "%d dropped as %s", trace.CopiesDropped[reason], reason)
	}
	for _, h := range trace.Out {
		hop("out", "to", h)
	}
	if trace.Omitted > 0 {
		line("out", "%d more; see --outputs", trace.Omitted)
	}
	return t
}

func hopSummary(h control.Hop, direction string) string {
	where := fmt.Sprintf("%s, %s %s", h.Port, direction, h.LinkAddr)
	switch h.Kind {
	case control.HopLinux:
		where = direction + " this node's Linux"
	case control.HopRelay:
		where = "to Linux, which finds the next hop on an uplink"
	}
	if h.Saved > 0 {
		return fmt.Sprintf("%s: %d bytes, %d saved by compression", where, h.Bytes, h.Saved)
	}
	return fmt.Sprintf("%s: %d bytes", where, h.Bytes)
}
