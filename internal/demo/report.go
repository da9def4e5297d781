package demo

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"text/tabwriter"

	"rplfwd/internal/control"
	"rplfwd/internal/testbed"
)

func (d *demo) table() *tabwriter.Writer { return tabwriter.NewWriter(d.Out, 0, 0, 2, ' ', 0) }

func (d *demo) nodeAt(addr netip.Addr) *testbed.Node {
	if i := slices.IndexFunc(d.Nodes, func(n *testbed.Node) bool { return n.Addr == addr }); i >= 0 {
		return d.Nodes[i]
	}
	return nil
}

func (d *demo) nameOf(addr netip.Addr) string {
	if node := d.nodeAt(addr); node != nil {
		return node.Name()
	}
	return addr.String()
}

// printTree draws the DODAG as the root has learned it.
func (d *demo) printTree(ctx context.Context) error {
	routes, err := control.Show(ctx, d.root.Control, control.TopicRoutes)
	if err != nil {
		return err
	}
	slices.SortFunc(routes, func(a, b control.Route) int { return a.Target.Compare(b.Target) })
	children := map[netip.Addr][]netip.Addr{}
	for _, r := range routes {
		children[r.Via] = append(children[r.Via], r.Target.Addr())
	}
	table := d.table()
	var draw func(addr netip.Addr, branch, indent string) error
	draw = func(addr netip.Addr, branch, indent string) error {
		about := "RPL-unaware leaf: a plain Linux host"
		if node := d.nodeAt(addr); node != nil && node.Role.SpeaksRPL() {
			dodags, err := control.Show(ctx, node.Control, control.TopicDODAG)
			if err != nil {
				return err
			}
			about = fmt.Sprintf("%s, rank %d", node.Role, dodags[0].Rank)
		}
		fmt.Fprintf(table, "  %s%s\t%v\t%s\n", branch, d.nameOf(addr), addr, about)
		for i, child := range children[addr] {
			fork, stem := "├─ ", "│  "
			if i == len(children[addr])-1 {
				fork, stem = "└─ ", "   "
			}
			if err := draw(child, indent+fork, indent+stem); err != nil {
				return err
			}
		}
		return nil
	}
	if err := draw(d.root.Addr, "", ""); err != nil {
		return err
	}
	return table.Flush()
}

// printJourney sends one datagram down and one up, and prints each as it was
// captured on every link.
func (d *demo) printJourney(ctx context.Context) error {
	flow, err := testbed.NewFlow(d.outside, d.deep)
	if err != nil {
		return err
	}
	table := d.table()
	d.say("\n  One UDP datagram and its answer, as captured on each link (hl is the hop limit):")
	for _, f := range []*testbed.Flow{flow, flow.Reverse()} {
		payload := testbed.Random(64)
		if err := f.Send(ctx, payload); err != nil {
			return err
		}
		if err := d.collect(); err != nil {
			return err
		}
		fmt.Fprintln(table)
		for _, frame := range d.frames {
			if !bytes.HasSuffix(frame.Data, payload) {
				continue
			}
			headers, err := d.describe(frame.Data)
			if err != nil {
				return fmt.Errorf("frame from %s: %w", frame.from.Name(), err)
			}
			fmt.Fprintf(table, "  %s → %s\t%3d B\t%s\n", frame.from.Name(), frame.to.Name(), len(frame.Data), headers)
		}
	}
	return table.Flush()
}

func (d *demo) printCounts(ctx context.Context) error {
	table := tabwriter.NewWriter(d.Out, 0, 0, 2, ' ', tabwriter.AlignRight)
	fmt.Fprintln(table, "node\tby XDP\tby the Go loop\t")
	for _, node := range d.Nodes {
		if !node.Role.SpeaksRPL() {
			continue
		}
		counts, err := node.Counts(ctx)
		if err != nil {
			return err
		}
		fmt.Fprintf(table, "%s\t%d\t%d\t\n", node.Name(), counts[testbed.ForwardedByXDP], counts[testbed.ForwardedByGo])
	}
	return table.Flush()
}
