package rig

import (
	"bytes"
	"slices"
	"testing"
	"unsafe"

	"rplfwd/fastpath"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// testRunIfindex is the device that BPF_PROG_TEST_RUN says a frame came from.
const testRunIfindex = 1

// A Node is a station's tables and the Go engine on them. A test may change the
// tables and Ports between frames.
type Node struct {
	Tables    *tables.Tables
	Forwarder *fastpath.Forwarder
	Ports     []tables.Port

	t       testing.TB
	mem     tables.Memory
	outcome Outcome
}

// A Frame is an Ethernet frame that a node sent.
type Frame struct {
	Port int
	Data []byte
}

// An Outcome is all that a node did with one frame or packet.
type Outcome struct {
	Reason    tables.Reason
	Frames    []Frame
	Delivered [][]byte // to the node's Linux
	Relayed   [][]byte // by Linux to an uplink
	Events    []fastpath.Event
}

// NewNode returns a station of a mesh that has formed.
func (t Topology) NewNode(tb testing.TB, s *Station, c Config) *Node {
	tb.Helper()
	const (
		align                      = 64
		meshIfindex, uplinkIfindex = 10, 11
	)
	size, err := Limits.Size()
	if err != nil {
		tb.Fatal(err)
	}
	mem := make(tables.Memory, size+align)
	n := &Node{t: tb, mem: mem[-uintptr(unsafe.Pointer(&mem[0]))%align:][:size], Ports: c.Ports(s, meshIfindex, uplinkIfindex)}
	// With the same seed, a router would pick the same anycast slot as its parent.
	if n.Tables, err = tables.NewIn(n.mem, Limits, uint64(wire.ReadMAC(s.MAC))); err != nil {
		tb.Fatal(err)
	}
	if err := t.Fill(n.Tables, s, c, meshIfindex, uplinkIfindex); err != nil {
		tb.Fatal(err)
	}
	n.Forwarder = fastpath.NewForwarder(n.Tables, (*recorder)(&n.outcome))
	return n
}

// Arrive publishes the ports so that one of them is on the device that a test run
// of XDP arrives on, and returns that device.
func (n *Node) Arrive(port int) (ifindex int) {
	ports := slices.Clone(n.Ports)
	for i := range ports {
		if ports[i].Ifindex == n.Ports[port].Ifindex {
			ports[i].Ifindex = testRunIfindex
		}
	}
	if err := n.Tables.Writer().SetPorts(ports); err != nil {
		n.t.Fatal(err)
	}
	n.Tables.Writer().ReclaimAll()
	return testRunIfindex
}

// Receive gives the Go engine a frame as it is, from a port's device.
func (n *Node) Receive(port int, frame []byte) Outcome {
	ifindex := n.Arrive(port)
	return n.Do(func(f *fastpath.Forwarder) fastpath.Verdict { return f.Input(ifindex, frame) })
}

// Send gives the Go engine a packet from the node's own Linux.
func (n *Node) Send(packet []byte) Outcome {
	n.Arrive(MeshPort)
	return n.Do(func(f *fastpath.Forwarder) fastpath.Verdict { return f.FromHost(packet) })
}

// Do records what one call of the Forwarder puts out.
func (n *Node) Do(call func(*fastpath.Forwarder) fastpath.Verdict) Outcome {
	n.outcome = Outcome{}
	n.outcome.Reason = call(n.Forwarder).Reason
	return n.outcome
}

// Pad returns a frame as a NIC would deliver it: 60 bytes or longer.
func Pad(frame []byte) []byte {
	return slices.Concat(frame, make([]byte, max(0, wire.MinFrameLen-len(frame))))
}

// A recorder is the fastpath.Sink that fills an Outcome.
type recorder Outcome

func (r *recorder) Transmit(port int, frame []byte) {
	r.Frames = append(r.Frames, Frame{port, bytes.Clone(frame)})
}

func (r *recorder) Deliver(packet []byte) { r.Delivered = append(r.Delivered, bytes.Clone(packet)) }
func (r *recorder) Relay(packet []byte)   { r.Relayed = append(r.Relayed, bytes.Clone(packet)) }

func (r *recorder) Notify(e fastpath.Event) {
	e.Packet = bytes.Clone(e.Packet)
	r.Events = append(r.Events, e)
}
