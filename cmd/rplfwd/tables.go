package main

import (
	"bufio"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"rplfwd/internal/control"
)

// A table is lines of cells that tabs separate.
type table []string

func newTable(headings ...string) table { return table{strings.Join(headings, "\t")} }

// add appends a line. Absent values become "-", so that columns can be counted.
func (t *table) add(values ...any) {
	cells := make([]string, len(values))
	for i, value := range values {
		switch cells[i] = fmt.Sprint(value); value {
		case true:
			cells[i] = "yes"
		case false:
			cells[i] = "no"
		case "", netip.Addr{}, netip.Prefix{}:
			cells[i] = "-"
		}
	}
	*t = append(*t, strings.Join(cells, "\t"))
}

func printTables(out io.Writer, tables []table) error {
	buffered := bufio.NewWriter(out)
	aligned := tabwriter.NewWriter(buffered, 0, 0, 2, ' ', 0)
	for i, t := range tables {
		if i > 0 {
			fmt.Fprintln(aligned)
		}
		for _, line := range t {
			fmt.Fprintln(aligned, line)
		}
	}
	if err := aligned.Flush(); err != nil {
		return err
	}
	return buffered.Flush()
}

func statusTables(s control.Status) []table {
	summary := newTable("ROLE", "READY", "ENGINE", "TUN", "REGISTRAR", "UPTIME")
	if s.Standby {
		s.Role += " (standby)"
	}
	summary.add(s.Role, s.Ready, s.Engine, s.TUN, s.Registrar, inSeconds(&s.UptimeSeconds))
	ports := newTable("PORT", "SIDE", "FRAMING", "STATE", "MAC", "MTU", "QUEUES", "XDP", "AF_XDP", "GO ONLY")
	for _, p := range s.Ports {
		ports.add(p.Name, p.Side, p.Framing, portState(p), p.MAC, p.MTU, p.Queues, p.XDP, p.AFXDP, p.GoOnly)
	}
	usage := newTable("TABLE", "USED", "LIMIT")
	for _, u := range s.Tables {
		usage.add(u.Name, u.Used, u.Limit)
	}
	return withRows(summary, ports, usage)
}

func dodagTables(dodags []control.DODAG) []table {
	places := newTable("INSTANCE", "JOINED", "REACHABLE", "DODAG", "ADDRESS", "RANK", "PARENT")
	settings := newTable("INSTANCE", "PREFIX", "VERSION", "DTSN", "MOP", "OBJECTIVE", "COMPRESSION", "PROXY", "RPI", "MULTICAST")
	candidates := newTable("INSTANCE", "CANDIDATE", "ADDRESS", "PORT", "RANK", "ETX", "PREFERRED")
	for _, g := range dodags {
		places.add(g.Instance, g.Joined, g.Reachable, g.ID, g.Address, g.Rank, g.Parent)
		if g.ID.IsValid() {
			settings.add(g.Instance, g.Prefix, g.Version, g.DTSN, g.MOP, g.Objective, g.Compression, g.Proxy, g.RPIType, g.Multicast)
		}
		for _, c := range g.Candidates {
			candidates.add(g.Instance, c.LinkLocal, c.Address, c.Port, c.Rank, fmt.Sprintf("%.2f", c.ETX), c.Preferred)
		}
	}
	return append([]table{places}, withRows(settings, candidates)...)
}

func withRows(tables ...table) []table {
	return slices.DeleteFunc(tables, func(t table) bool { return len(t) == 1 })
}

func neighborTable(neighbors []control.Neighbor) table {
	t := newTable("ADDRESS", "PORT", "LINK ADDRESS", "KIND", "STATE")
	for _, n := range neighbors {
		t.add(n.Address, n.Port, n.LinkAddr, n.Kind, n.State)
	}
	return t
}

func routeTable(routes []control.Route) table {
	t := newTable("INSTANCE", "TARGET", "VIA", "HOPS", "EXTERNAL", "REACHABLE", "SEQUENCE", "LIFETIME")
	for _, r := range routes {
		t.add(r.Instance, r.Target, r.Via, r.Hops, r.External, r.Reachable, r.Sequence, inSeconds(r.LifetimeSeconds))
	}
	return t
}

func registrationTable(registrations []control.Registration) table {
	t := newTable("ADDRESS", "KIND", "STATE", "ROVR", "TID", "LIFETIME", "ROUTED", "AP-ND", "PORT", "ROUTER")
	for _, r := range registrations {
		t.add(r.Address, r.Kind, r.State, r.ROVR, r.TID, inSeconds(r.LifetimeSeconds), r.Routed, r.Validated, r.Port, r.Router)
	}
	return t
}

func memberTable(members []control.Member) table {
	t := newTable("TARGET", "TYPE", "KIND", "MEMBER", "PORT", "LINK ADDRESS", "INSTANCE", "STATE", "LIFETIME", "ROUTED", "AP-ND", "ROVR")
	for _, m := range members {
		target, kind := m.Target.String(), "multicast"
		if m.Target.IsSingleIP() {
			target = m.Target.Addr().String()
		}
		if m.Anycast {
			kind = "anycast"
		}
		t.add(target, kind, m.Kind, m.Address, m.Port, m.LinkAddr, m.Instance, m.State, inSeconds(m.LifetimeSeconds), m.Routed, m.Validated, m.ROVR)
	}
	return t
}

func portState(p control.Port) string {
	switch {
	case p.Absent:
		return "absent"
	case !p.Up:
		return "down"
	case p.Drained:
		return "drained"
	}
	return "up"
}

func counterTable(counters []control.Counter) table {
	t := newTable("SOURCE", "PORT", "NAME", "COUNT", "DETAIL")
	for _, c := range counters {
		t.add(c.Source, c.Port, c.Name, c.Count, c.Detail)
	}
	return t
}

func inSeconds(seconds *int64) string {
	if seconds == nil {
		return "forever"
	}
	return (time.Duration(*seconds) * time.Second).String()
}
