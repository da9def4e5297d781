package rig

import (
	"encoding/binary"
	"net"
	"slices"
	"testing"

	"rplfwd/internal/wire"
)

// An Engine handles a frame at a node. inXDP says that it never reached Go.
type Engine func(t testing.TB, n *Node, port int, frame []byte) (o Outcome, inXDP bool)

// Go is the Engine that gives every frame to the Forwarder.
func Go(_ testing.TB, n *Node, port int, frame []byte) (Outcome, bool) {
	return n.Receive(port, frame), false
}

// A Mesh carries frames between the nodes of a topology.
type Mesh struct {
	t        testing.TB
	topology Topology
	config   Config
	engine   Engine
	nodes    map[*Station]*Node
}

// NewMesh returns a mesh that has formed.
func (t Topology) NewMesh(tb testing.TB, c Config, e Engine) *Mesh {
	return &Mesh{tb, t, c, e, map[*Station]*Node{}}
}

// Node returns the node at a station that speaks RPL.
func (m *Mesh) Node(s *Station) *Node {
	if m.nodes[s] == nil {
		m.nodes[s] = m.topology.NewNode(m.t, s, m.config)
	}
	return m.nodes[s]
}

// A Step is what one station did with one frame. A station that speaks no RPL only
// sends or only receives.
type Step struct {
	Station *Station
	In      []byte // nil at the packet's source
	InXDP   bool
	Outcome
}

// maxSteps is far more than any packet, its fragments and their errors can take.
const maxSteps = 10_000

// Send has a station send an IPv6 packet, and follows it and all that it causes.
func (m *Mesh) Send(from *Station, packet []byte) []Step {
	first := Step{Station: from}
	switch from.Kind {
	case Outside:
		first.Frames = []Frame{{Data: Ethernet(UplinkMAC, from.MAC, 0, wire.EtherTypeIPv6, packet)}}
	case RUL:
		first.Frames = []Frame{{Data: Ethernet(from.Parent.MAC, from.MAC, m.config.VLAN, wire.EtherTypeIPv6, packet)}}
	default:
		first.Outcome = m.Node(from).Send(packet)
	}
	steps := []Step{first}
	for i := 0; i < len(steps); i++ {
		for _, frame := range steps[i].Frames {
			steps = append(steps, m.Carry(frame.Data))
		}
		if len(steps) > maxSteps {
			m.t.Fatalf("a packet from %v never stops", from)
		}
	}
	return steps
}

// Carry pads a frame, and gives it to the station that it is addressed to.
func (m *Mesh) Carry(frame []byte) Step {
	to, port := net.HardwareAddr(frame[:wire.MACLen]), MeshPort
	step := Step{Station: m.topology.ByMAC(to), In: Pad(frame)}
	if wire.ReadMAC(to).IsGroup() && slices.Equal(frame[wire.MACLen:2*wire.MACLen], UplinkMAC) {
		step.Station = Internet
	}
	if step.Station == nil {
		m.t.Fatalf("no station has %v", to)
	}
	if slices.Equal(to, UplinkMAC) {
		port = UplinkPort
	}
	if step.Station.SpeaksRPL() {
		step.Outcome, step.InXDP = m.engine(m.t, m.Node(step.Station), port, step.In)
	}
	return step
}

// Ethernet returns a frame, with an 802.1Q tag unless vlan is 0.
func Ethernet(to, from net.HardwareAddr, vlan, etherType uint16, payload []byte) []byte {
	frame := slices.Concat([]byte(to), from)
	if vlan != 0 {
		frame = binary.BigEndian.AppendUint32(frame, wire.EtherTypeVLAN<<16|uint32(vlan))
	}
	return append(binary.BigEndian.AppendUint16(frame, etherType), payload...)
}
