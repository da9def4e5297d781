package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"slices"

	"github.com/spf13/cobra"

	"rplfwd/internal/control"
)

// maxExternals is how many hosts and prefixes of one router are drawn. The rest
// are counted, so a drawing grows only with the RPL nodes.
const maxExternals = 8

func showDODAG(o showOptions) *cobra.Command {
	var dot bool
	cmd := topicCommand(string(control.TopicDODAG), "Each instance, the possible parents, and the tree below this node", "2001:db8:1::7",
		func(ctx context.Context, filter netip.Prefix) error {
			if *o.json && (dot || filter.IsValid()) {
				return errors.New("--json has no tree, so it takes neither --dot nor a filter; the tree is in: rplfwd show routes --json")
			}
			dodags, err := control.Show(ctx, *o.client, control.TopicDODAG)
			if err != nil {
				return err
			}
			if *o.json {
				return printJSON(o.out, dodags)
			}
			trees, err := readTrees(ctx, *o.client, dodags, filter)
			if err != nil {
				return err
			}
			out := bufio.NewWriter(o.out)
			if dot {
				printGraph(out, trees)
			} else if err = printTables(out, dodagTables(dodags)); err == nil {
				printTrees(out, trees)
			}
			return errors.Join(err, out.Flush())
		})
	cmd.Flags().BoolVar(&dot, "dot", false, "print the tree for Graphviz")
	cmd.Example += "\n  rplfwd show dodag --dot | dot -Tsvg > dodag.svg"
	return cmd
}

// A tree is what a node knows of the DODAG below it. In a storing mode that is
// its children, by link-local address, and the targets that each leads to.
type tree struct {
	control.DODAG
	nodes map[netip.Addr]*branch
}

// A branch is a RPL node.
type branch struct {
	addr      netip.Addr
	parent    *branch
	children  []*branch
	externals []netip.Prefix // the least maxExternals, in order
	more      int
	wanted    bool // it, or something below it, passes the filter
}

func readTrees(ctx context.Context, client control.Client, dodags []control.DODAG, filter netip.Prefix) (trees []*tree, err error) {
	for _, g := range dodags {
		if g.Address.IsValid() {
			trees = append(trees, &tree{g, map[netip.Addr]*branch{g.Address: {addr: g.Address, wanted: true}}})
		}
	}
	err = control.Call(ctx, client, control.Request{Command: control.CommandShow, Key: string(control.TopicRoutes)}, func(r control.Route) error {
		if i := slices.IndexFunc(trees, func(t *tree) bool { return t.Instance == r.Instance }); i >= 0 {
			trees[i].add(r, !filter.IsValid() || filter.Overlaps(r.Target))
		}
		return nil
	})
	for _, t := range trees {
		t.link()
	}
	return trees, err
}

func (t *tree) node(addr netip.Addr) *branch {
	if t.nodes[addr] == nil {
		t.nodes[addr] = &branch{addr: addr}
		if addr.IsLinkLocalUnicast() {
			t.nodes[addr].parent = t.nodes[t.Address]
		}
	}
	return t.nodes[addr]
}

func (t *tree) add(r control.Route, wanted bool) {
	via := t.node(r.Via)
	switch {
	case !r.External && r.Target.IsSingleIP() && r.Target.Addr() != t.Address:
		b := t.node(r.Target.Addr())
		b.parent, b.wanted = via, b.wanted || wanted
	case wanted:
		at, _ := slices.BinarySearchFunc(via.externals, r.Target, netip.Prefix.Compare)
		if via.externals, via.wanted = slices.Insert(via.externals, at, r.Target), true; len(via.externals) > maxExternals {
			via.externals, via.more = via.externals[:maxExternals], via.more+1
		}
	}
}

// link keeps the wanted branches and those above them, and orders the children.
func (t *tree) link() {
	for _, b := range t.nodes {
		for ; b.wanted && b.parent != nil && !b.parent.wanted; b = b.parent {
			b.parent.wanted = true
		}
	}
	maps.DeleteFunc(t.nodes, func(_ netip.Addr, b *branch) bool { return !b.wanted })
	for _, b := range t.ordered() {
		if b.parent != nil {
			b.parent.children = append(b.parent.children, b)
		}
	}
}

func (t *tree) ordered() []*branch {
	return slices.SortedFunc(maps.Values(t.nodes), func(a, b *branch) int { return a.addr.Compare(b.addr) })
}

// leaves names what hangs from a branch and is no RPL node.
func (b *branch) leaves() (names []string) {
	for _, target := range b.externals {
		if target.IsSingleIP() {
			names = append(names, target.Addr().String()+" (host)")
		} else {
			names = append(names, target.String())
		}
	}
	if b.more > 0 {
		names = append(names, fmt.Sprintf("and %d more", b.more))
	}
	return names
}

func printTrees(out io.Writer, trees []*tree) {
	for _, t := range trees {
		top, drawn := t.nodes[t.Address], map[*branch]bool{}
		if len(t.nodes) == 1 && len(top.externals) == 0 {
			continue
		}
		fmt.Fprintf(out, "\n%v (this node, instance %d)\n", top.addr, t.Instance)
		top.draw(out, "", drawn)
		// What is left hangs from a parent that has sent no DAO, or from a loop.
		for _, b := range t.ordered() {
			if drawn[b] {
				continue
			}
			for climbed := map[*branch]bool{}; b.parent != nil && !climbed[b]; b = b.parent {
				climbed[b] = true
			}
			fmt.Fprintf(out, "%v (no way to it)\n", b.addr)
			b.draw(out, "", drawn)
		}
	}
}

func (b *branch) draw(out io.Writer, indent string, drawn map[*branch]bool) {
	drawn[b] = true
	leaves := b.leaves()
	for i := range len(b.children) + len(leaves) {
		fork, stem := "├─ ", "│  "
		if i == len(b.children)+len(leaves)-1 {
			fork, stem = "└─ ", "   "
		}
		switch {
		case i >= len(b.children):
			fmt.Fprintf(out, "%s%s%s\n", indent, fork, leaves[i-len(b.children)])
		case drawn[b.children[i]]:
			fmt.Fprintf(out, "%s%s%v (loop)\n", indent, fork, b.children[i].addr)
		default:
			fmt.Fprintf(out, "%s%s%v\n", indent, fork, b.children[i].addr)
			b.children[i].draw(out, indent+stem, drawn)
		}
	}
}

// printGraph writes one digraph, whose edges lead from parent to child.
func printGraph(out io.Writer, trees []*tree) {
	fmt.Fprintln(out, "digraph dodag {\n  node [shape=box];")
	for _, t := range trees {
		id := func(b *branch) string { return fmt.Sprint(t.Instance, " ", b.addr) }
		fmt.Fprintf(out, "  subgraph cluster_%d {\n    label=\"instance %[1]d\";\n", t.Instance)
		for _, b := range t.ordered() {
			fmt.Fprintf(out, "    %q [label=\"%v\"];\n", id(b), b.addr)
			for _, child := range b.children {
				fmt.Fprintf(out, "    %q -> %q;\n", id(b), id(child))
			}
			for _, leaf := range b.leaves() {
				fmt.Fprintf(out, "    %q [label=%q, shape=plain];\n    %q -> %[1]q;\n", id(b)+" "+leaf, leaf, id(b))
			}
		}
		fmt.Fprintln(out, "  }")
	}
	fmt.Fprintln(out, "}")
}
