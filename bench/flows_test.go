package bench

import (
	"bytes"
	"fmt"
	"net"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/lab/labtest"
	"rplfwd/internal/rig"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

var limits = tables.Limits{Routes: 4 * destinations, Paths: 4 * destinations, Neighbors: 2 * destinations}

// A flow is one node's part in the traffic between an outside host and 1,024
// RPL-unaware leaves whose routers are three hops below the root.
type flow struct {
	name   string
	depth  int // of the node
	up     bool
	config rig.Config
}

func allFlows() (flows []flow) {
	for _, f := range []flow{
		{name: "root-down"},
		{name: "root-up", up: true},
		{name: "transit", depth: 2},
		{name: "last-down", depth: 3},
		{name: "last-up", depth: 3, up: true},
	} {
		compressed := f
		f.name += "/plain"
		compressed.name, compressed.config.Compress = compressed.name+"/6lorh", true
		flows = append(flows, f, compressed)
	}
	return flows
}

// mesh returns the flow's stations, and the leaves among them. Each leaf has a router
// of its own, unless the flow needs that router's tables.
func (f flow) mesh() (all rig.Topology, leaves []*rig.Station) {
	all = rig.Topology{rig.A}
	add := func(kind rig.Kind, group byte, i int, parent *rig.Station) *rig.Station {
		mac := net.HardwareAddr{2, 0, 0, group, byte(i >> 8), byte(i)}
		s := &rig.Station{Name: fmt.Sprint(group, ".", i), Kind: kind, Addr: numbered(group, i), MAC: mac, Parent: parent}
		all = append(all, s)
		return s
	}
	second := add(rig.Router, 2, 0, add(rig.Router, 1, 0, rig.A))
	var last *rig.Station
	for i := range destinations {
		if last == nil || f.depth < 3 && !f.up {
			last = add(rig.Router, 3, i, second)
		}
		leaves = append(leaves, add(rig.RUL, 4, i, last))
	}
	return all, leaves
}

// A stage is a flow at its node.
type stage struct {
	traffic
	flow
	mesh    rig.Topology
	station *rig.Station
}

// stage follows a packet to or from each leaf through the Go engine, as far as the
// flow's node, and records what enters and leaves there.
func (f flow) stage(tb testing.TB) *stage {
	mesh, leaves := f.mesh()
	s := &stage{flow: f, mesh: mesh, station: leaves[0]}
	for int(s.station.DAGRank()) > f.depth+1 {
		s.station = s.station.Parent
	}
	nodes := map[*rig.Station]*fastpath.Forwarder{}
	for i, leaf := range leaves {
		at, port := rig.A, rig.UplinkPort
		frame := rig.Ethernet(rig.UplinkMAC, rig.Internet.MAC, 0, wire.EtherTypeIPv6, datagram(rig.Internet.Addr, leaf.Addr))
		if f.up {
			at, port = leaf.Parent, rig.MeshPort
			frame = rig.Ethernet(at.MAC, leaf.MAC, 0, wire.EtherTypeIPv6, datagram(leaf.Addr, rig.Internet.Addr))
		}
		for s.out[i] == nil {
			if nodes[at] == nil {
				nodes[at] = s.inMemory(tb, at)
			}
			out, outPort := forward(tb, nodes[at], port, frame)
			if at == s.station {
				s.in[i], s.out[i], s.inPort, s.outPort = frame, out, port, outPort
			}
			at, port, frame = mesh.ByMAC(out[:wire.MACLen]), rig.MeshPort, out
		}
	}
	return s
}

// memoryDevice is the device of a port that has none.
func memoryDevice(port int) int { return port + 1 }

func (s *stage) inMemory(tb testing.TB, at *rig.Station) *fastpath.Forwarder {
	t, err := tables.New(limits, 1)
	labtest.Must(tb, err)
	labtest.Must(tb, s.mesh.Fill(t, at, s.config, memoryDevice(rig.MeshPort), memoryDevice(rig.UplinkPort)))
	return fastpath.NewForwarder(t, discard{})
}

func newFrame() fastpath.Frame {
	return fastpath.Frame{Buffer: wire.Buffer{Mem: make([]byte, fastpath.Headroom+fastpath.MaxFrameLen)}}
}

func load(f *fastpath.Frame, frame []byte) {
	f.Start, f.End = fastpath.Headroom, fastpath.Headroom+copy(f.Mem[fastpath.Headroom:], frame)
}

func forward(tb testing.TB, f *fastpath.Forwarder, port int, frame []byte) (out []byte, outPort int) {
	batch := []fastpath.Frame{newFrame()}
	load(&batch[0], frame)
	f.Forward(memoryDevice(port), batch)
	if reason := batch[0].Verdict.Reason; reason != tables.ReasonForwarded {
		tb.Fatalf("%v: %x", reason, frame)
	}
	return bytes.Clone(batch[0].Bytes()), batch[0].Verdict.Port
}

// discard is the Sink of flows that put nothing out but forwarded frames.
type discard struct{}

func (discard) Transmit(int, []byte)  {}
func (discard) Deliver([]byte)        {}
func (discard) Relay([]byte)          {}
func (discard) Notify(fastpath.Event) {}
