package testbed

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"rplfwd/internal/config"
	"rplfwd/internal/control"
	"rplfwd/internal/lab"
)

const pollInterval = 15 * time.Millisecond

// A Node is a namespace, and the daemon in it.
type Node struct {
	*lab.Namespace
	Role    Role
	Addr    netip.Addr // that it has, or will form
	Control control.Client
	Ports   []*Port
	Process *lab.Process // nil until it is launched

	// Keys is lines for the top of its file, Instance lines for its [[instance]],
	// and Tables whole tables to add.
	Keys, Instance, Tables string
	// File is a whole file, but for its paths and Keys, to use instead of the node's own.
	File string

	net    *Net
	number byte
}

// A Port is an interface of a node. Its fields count once it is connected.
type Port struct {
	lab.End
	Node   *Node
	Uplink bool
	Keys   string // more lines for its [[port]]
}

// Port adds a port, which is then to be connected.
func (n *Node) Port(name string) *Port {
	p := &Port{Node: n, End: lab.End{Namespace: n.Namespace, Name: name, MAC: n.mac(len(n.Ports))}}
	n.Ports = append(n.Ports, p)
	return p
}

// Uplink adds a root's port to the outside network.
func (n *Node) Uplink(name string) *Port {
	p := n.Port(name)
	p.Uplink, p.Keys = true, `side = "uplink"`
	return p
}

func (n *Node) config() string {
	var b strings.Builder
	fmt.Fprintf(&b, "socket = %q\nstate_dir = %q\npin_dir = %q\n%s\n", n.Control, n.StateDir(), n.PinDir(), n.Keys)
	if n.File != "" {
		return b.String() + n.File
	}
	fmt.Fprintf(&b, "role = %q\n", n.Role)
	for _, p := range n.Ports {
		fmt.Fprintf(&b, "\n[[port]]\nname = %q\n%s\n", p.Name, p.Keys)
	}
	if n.Role == Root {
		fmt.Fprintf(&b, "[[instance]]\naddress = %q\nprefix = %q\n%s\n", n.Addr, MeshPrefix, n.Instance)
	} else if n.Instance != "" {
		fmt.Fprintf(&b, "[[instance]]\n%s\n", n.Instance)
	}
	return b.String() + n.Tables + "\n"
}

// ConfigPath returns the path of the node's file.
func (n *Node) ConfigPath() string { return filepath.Join(n.net.dir, n.Name()+".toml") }

// StateDir returns the node's state_dir.
func (n *Node) StateDir() string { return filepath.Join(n.net.dir, n.Name()+".state") }

// PinDir returns the node's pin_dir.
func (n *Node) PinDir() string { return filepath.Join(n.net.PinsDir(), n.Name()) }

// PinsDir returns the folder above every PinDir. Nothing is pinned unless the
// caller mounts a BPF file system there.
func (n *Net) PinsDir() string { return filepath.Join(n.dir, "pins") }

// WriteConfig writes the node's file.
func (n *Node) WriteConfig() error { return os.WriteFile(n.ConfigPath(), []byte(n.config()), 0o600) }

// Launch starts the node's daemon, and does not wait for it.
func (n *Node) Launch() (err error) {
	if err := n.WriteConfig(); err != nil {
		return err
	}
	n.Process, err = n.Start(exec.Command(n.net.binary, "run", "-c", n.ConfigPath()))
	return err
}

// Stop sends the daemon SIGTERM, and waits for it to exit cleanly.
func (n *Node) Stop(ctx context.Context) error {
	if err := n.Process.Signal(syscall.SIGTERM); err != nil {
		return err
	}
	return n.Process.Wait(ctx)
}

// Start launches every daemon that has not been, and waits until those nodes
// are reachable. Hosts come last, so that their first solicitation is answered.
func (n *Net) Start(ctx context.Context) error {
	for _, hosts := range []bool{false, true} {
		var launched []*Node
		for _, node := range n.Nodes {
			if node.Role == Outside || node.Process != nil || (node.Role == Host) != hosts {
				continue
			}
			if err := node.Launch(); err != nil {
				return err
			}
			launched = append(launched, node)
		}
		for _, node := range launched {
			if err := node.AwaitReady(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// AwaitReady waits until the node says that it can be reached.
func (n *Node) AwaitReady(ctx context.Context) error {
	return Await(ctx, n, "ready", control.TopicStatus, func(s []control.Status) bool { return s[0].Ready })
}

// Await polls a topic of a node until cond holds. what ends the sentence "the
// node is not ...".
func Await[Row any](ctx context.Context, n *Node, what string, topic control.Topic[Row], cond func([]Row) bool) error {
	for {
		rows, err := control.Show(ctx, n.Control, topic)
		if err == nil && cond(rows) {
			return nil
		}
		select {
		case <-n.Process.Done():
			return fmt.Errorf("%s has exited: %s", n.Name(), strings.TrimSpace(n.Process.Output()))
		case <-ctx.Done():
			return fmt.Errorf("%s is not %s: %w", n.Name(), what, context.Cause(ctx))
		case <-time.After(pollInterval):
		}
	}
}

// SetEngine sets the engine of every node that has a choice.
func (n *Net) SetEngine(ctx context.Context, engine string) error {
	for _, node := range n.Nodes {
		if !node.Role.SpeaksRPL() {
			continue
		}
		if err := node.Control.Set(ctx, config.KeyEngine, engine); err != nil {
			return fmt.Errorf("%s: %w", node.Name(), err)
		}
	}
	return nil
}

// SetCompression tells a root, and waits until its DIOs have told every node.
func (n *Net) SetCompression(ctx context.Context, root *Node, on bool) error {
	if err := root.Control.Set(ctx, config.KeyCompression, map[bool]string{true: "on", false: "off"}[on]); err != nil {
		return err
	}
	for _, node := range n.Nodes {
		if !node.Role.SpeaksRPL() {
			continue
		}
		follows := func(g []control.DODAG) bool { return g[0].Compression == on }
		if err := Await(ctx, node, "following the T flag", control.TopicDODAG, follows); err != nil {
			return err
		}
	}
	return nil
}

// Counts holds a node's counters, summed over ports, by "source/name".
type Counts map[string]uint64

// The frames that each engine has forwarded.
const (
	ForwardedByXDP = control.SourceXDP + "/forwarded"
	ForwardedByGo  = control.SourceAFXDP + "/forwarded"
)

// Counts reads the node's counters.
func (n *Node) Counts(ctx context.Context) (Counts, error) {
	rows, err := control.Show(ctx, n.Control, control.TopicCounters)
	counts := Counts{}
	for _, c := range rows {
		counts[c.Source+"/"+c.Name] += c.Count
	}
	return counts, err
}
