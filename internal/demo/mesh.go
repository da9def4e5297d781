package demo

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"rplfwd/internal/lab"
	"rplfwd/internal/testbed"
)

// routerMTU leaves room for the tunnel around a host's 1500 bytes, so that no
// packet has to be dropped for path MTU discovery.
const routerMTU = 1600

// A mesh is the demo's network:
//
//	outside ─ root ─ r1 ─ r2 ─ r3 ─ leaf1
//	                       └─ leaf2
type mesh struct {
	*testbed.Net
	outside, root, deep, near *testbed.Node

	links  []tappedLink
	frames []frame // captured so far, in order of time
	tally  tally   // of those frames
}

type tappedLink struct {
	upper, lower *testbed.Node
	tap          *lab.Tap // at the upper end
}

// A frame is one that crossed a link.
type frame struct {
	lab.Frame
	from, to *testbed.Node
}

func build(net *testbed.Net) (*mesh, error) {
	m := &mesh{Net: net}
	nodes := map[string]*testbed.Node{}
	for _, n := range []struct {
		name  string
		role  testbed.Role
		above string
	}{
		{"outside", testbed.Outside, ""},
		{"root", testbed.Root, "outside"},
		{"r1", testbed.Router, "root"},
		{"r2", testbed.Router, "r1"},
		{"r3", testbed.Router, "r2"},
		{"leaf1", testbed.Host, "r3"},
		{"leaf2", testbed.Host, "r2"},
	} {
		node, err := net.Add(n.name, n.role)
		if err == nil && n.above != "" {
			err = m.connect(nodes[n.above], node)
		}
		if err != nil {
			return nil, err
		}
		nodes[n.name] = node
	}
	m.outside, m.root, m.deep, m.near = nodes["outside"], nodes["root"], nodes["leaf1"], nodes["leaf2"]
	m.deep.Tables, m.near.Tables = testbed.AnycastTable(service.Addr()), testbed.AnycastTable(service.Addr())
	return m, nil
}

// connect joins two nodes by ports that are named after each other.
func (m *mesh) connect(upper, lower *testbed.Node) error {
	addPort := lower.Port
	if lower.Role == testbed.Root {
		addPort = lower.Uplink
	}
	down, up := upper.Port("to-"+lower.Name()), addPort("to-"+upper.Name())
	if lower.Role == testbed.Router {
		down.MTU, up.MTU = routerMTU, routerMTU
	}
	link, err := m.Connect(down, up)
	if err != nil {
		return err
	}
	tap, err := link.Tap(0)
	m.links = append(m.links, tappedLink{upper, lower, tap})
	return err
}

// collect adds what the taps have queued to m.frames.
func (m *mesh) collect() error {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	for _, l := range m.links {
		for {
			f, err := l.tap.Receive(ended)
			if errors.Is(err, context.Canceled) {
				break
			}
			if err != nil {
				return err
			}
			crossed := frame{f, l.upper, l.lower}
			if f.Outgoing {
				crossed.from, crossed.to = l.lower, l.upper
			}
			m.frames = append(m.frames, crossed)
			m.count(crossed)
		}
		if missed, err := l.tap.Dropped(); err != nil {
			return err
		} else if missed > 0 {
			return fmt.Errorf("the capture below %s missed %d frames", l.upper.Name(), missed)
		}
	}
	slices.SortStableFunc(m.frames, func(a, b frame) int { return a.Time.Compare(b.Time) })
	return nil
}

func (m *mesh) writePcap(path string) error {
	if err := m.collect(); err != nil {
		return err
	}
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(file)
	pcap := pcapgo.NewWriterNanos(buffered)
	err = pcap.WriteFileHeader(1<<16, layers.LinkTypeEthernet)
	for _, f := range m.frames {
		if err == nil {
			err = pcap.WritePacket(gopacket.CaptureInfo{Timestamp: f.Time, CaptureLength: len(f.Data), Length: len(f.Data)}, f.Data)
		}
	}
	return errors.Join(err, buffered.Flush(), file.Close())
}
