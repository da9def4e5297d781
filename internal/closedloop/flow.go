package closedloop

import (
	"bytes"
	"cmp"
	"errors"
	"net/netip"

	"rplfwd/fastpath"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// A Flow is one node's part in the traffic between an outside host and the RPL-unaware
// leaves of a Non-Storing mesh. A line of routers leads from the root to the leaves' own.
type Flow struct {
	At       Node
	Up       bool
	Compress bool

	Leaves   int // a power of two; 1,024 if zero
	Routers  int // that the leaves are spread over; as many as them if zero
	Hops     int // from the root to those routers; 3 if zero
	FrameLen int // outside the mesh; within it the RPL headers come on top; 128 if zero

	// FanOut makes it a multicast flow, to the listeners of so many routers.
	FanOut int

	// TwoQueues runs the flow twice at once, on two queues of the same ports and two CPUs.
	TwoQueues bool

	// Tuning is the Go loop's. Its CPUs are the Loop's to choose.
	Tuning fastpath.Tuning
}

// A Node is a place in a Flow's mesh.
type Node uint8

const (
	Root       Node = iota
	Transit         // the parent of all the leaves' routers
	LastRouter      // the one router of all the leaves
)

const (
	meshPort, uplinkPort = 0, 1

	leafGroup   = 0xfc
	uplinkGroup = 0xfd
)

func (f Flow) withDefaults() Flow {
	f.Leaves, f.Hops, f.FrameLen = cmp.Or(f.Leaves, 1024), cmp.Or(f.Hops, 3), cmp.Or(f.FrameLen, 128)
	if f.Routers = cmp.Or(f.Routers, f.Leaves); f.At == LastRouter {
		f.Routers = 1
	}
	return f
}

func (f Flow) depth() int { return [...]int{Root: 0, Transit: f.Hops - 1, LastRouter: f.Hops}[f.At] }

func (f Flow) limits() tables.Limits {
	l := tables.Limits{Routes: f.Leaves + f.Routers, Paths: 2 * f.Routers, Neighbors: 16, Groups: 1, Members: f.FanOut}
	if f.At != Root || f.Hops == 1 {
		l.Neighbors += f.Leaves
	}
	return l
}

// nodeAt returns the node at a depth on the way to a router.
func (f Flow) nodeAt(depth, router int) station {
	if depth < f.Hops {
		router = 0
	}
	return station{byte(depth), router}
}

func leaf(number int) station { return station{leafGroup, number} }

func (s station) link() tables.Link { return tables.Link{Port: meshPort, Addr: s.mac().LinkAddr()} }

func (s station) host() netip.Prefix { return netip.PrefixFrom(s.addr(), s.addr().BitLen()) }

func (f Flow) ports(s station, ifindexes [2]int) []tables.Port {
	ports := []tables.Port{{Ifindex: ifindexes[meshPort], Addr: s.mac().LinkAddr(), MTU: mtu}}
	if s.group == 0 {
		ports = append(ports, tables.Port{Ifindex: ifindexes[uplinkPort], Addr: station{group: uplinkGroup}.mac().LinkAddr(), MTU: mtu, Uplink: true})
	}
	return ports
}

func (s station) role() tables.Role {
	if s.group == 0 {
		return tables.RoleRoot
	}
	return tables.RoleRouter
}

// fill writes a node's tables as the slow path would.
func (f Flow) fill(w *tables.Writer, s station, ifindexes [2]int) error {
	defer w.ReclaimAll()
	depth := int(s.group)
	in := tables.Instance{
		Root: station{}.addr(), Address: s.addr(), Prefix: prefix, DAGRank: uint16(depth + 1),
		Compress: f.Compress, RPIType: wire.RPISkip, Multicast: tables.MulticastIngress,
	}
	if depth > 0 {
		in.Parent = f.nodeAt(depth-1, 0).link()
	}
	w.SetOptions(tables.Options{Role: s.role()})
	w.SetContext(0, prefix, true)
	err := errors.Join(w.SetPorts(f.ports(s, ifindexes)), w.SetInstance(in))
	for i := s.number; depth == f.Hops && i < f.Leaves && err == nil; i += f.Routers {
		err = w.SetNeighbor(leaf(i).addr(), tables.Neighbor{Link: leaf(i).link(), Leaf: true})
	}
	for i := 0; depth < f.Hops && (i == 0 || depth == f.Hops-1 && i < f.Routers) && err == nil; i++ {
		child := f.nodeAt(depth+1, i)
		err = w.SetNeighbor(child.addr(), tables.Neighbor{Link: child.link()})
	}
	if depth > 0 || err != nil {
		return err
	}
	return f.fillRoot(w)
}

func (f Flow) fillRoot(w *tables.Writer) error {
	err := errors.Join(
		w.SetUplinkNeighbor(uplinkPort, gateway, outside.mac().LinkAddr()),
		w.SetUplinkRoute(netip.PrefixFrom(netip.IPv6Unspecified(), 0), tables.UplinkRoute{Port: uplinkPort, Via: gateway}))
	for router := 0; router < f.Routers && err == nil; router++ {
		err = f.routeTo(w, router)
	}
	return err
}

// routeTo gives a router and its leaves a new path.
func (f Flow) routeTo(w *tables.Writer, router int) error {
	path := tables.Path{Link: f.nodeAt(1, router).link()}
	for depth := 1; depth <= f.Hops; depth++ {
		path.Hops = append(path.Hops, f.nodeAt(depth, router).addr())
	}
	id, err := w.NewPath(path)
	if err != nil {
		return err
	}
	defer w.DeletePath(id) // It lasts as long as its routes.
	err = w.SetRoute(0, f.nodeAt(f.Hops, router).host(), tables.Route{Path: id})
	for i := router; i < f.Leaves && err == nil; i += f.Routers {
		err = w.SetRoute(0, leaf(i).host(), tables.Route{Path: id})
	}
	if router < f.FanOut && err == nil {
		err = w.Join(0, netip.PrefixFrom(group, group.BitLen()), tables.Member{Path: id})
	}
	return err
}

// A model is a node's Go engine on frames in memory.
type model struct {
	*fastpath.Forwarder
	ifindexes [2]int
	sent      *frames
}

// frames is the Sink of flows that put out nothing else.
type frames [][]byte

func (f *frames) Transmit(_ int, b []byte) { *f = append(*f, bytes.Clone(b)) }
func (*frames) Deliver([]byte)             {}
func (*frames) Relay([]byte)               {}
func (*frames) Notify(fastpath.Event)      {}

var memoryDevices = [2]int{1, 2}

func (f Flow) newModel(s station) (*model, error) {
	if s.group != 0 {
		f.At = Transit // so that there is room for its neighbours
	}
	t, err := tables.New(f.limits(), 1)
	if err == nil {
		err = f.fill(t.Writer(), s, memoryDevices)
	}
	if err != nil {
		return nil, err
	}
	sent := new(frames)
	return &model{fastpath.NewForwarder(t, sent), memoryDevices, sent}, nil
}

func (m *model) forward(port int, frame []byte) [][]byte {
	*m.sent = nil
	m.Input(m.ifindexes[port], frame)
	return *m.sent
}

// traffic passes each leaf's packet through the nodes before the flow's own, and returns
// it with that node. On the way up, all come by the same router.
func (f Flow) traffic() (*traffic, *model, error) {
	source, depth, step := f, 0, 1
	if f.Up {
		source.Routers, depth, step = 1, f.Hops, -1
	}
	var before []*model
	for ; depth != f.depth(); depth += step {
		m, err := source.newModel(source.nodeAt(depth, 0))
		if err != nil {
			return nil, nil, err
		}
		before = append(before, m)
	}
	own, err := f.newModel(f.nodeAt(depth, 0))
	if err != nil {
		return nil, nil, err
	}

	tr := &traffic{destinations: f.Leaves, payloadLen: f.FrameLen - headersLen}
	switch {
	case f.At == Root && f.Up:
		tr.outPort = uplinkPort
	case f.At == Root:
		tr.inPort = uplinkPort
	}
	if f.FanOut > 0 {
		tr.destinations = 1
	}
	if f.TwoQueues {
		tr.queues = 2
	}
	tr.in = func(i int) []byte {
		frame, port := f.sent(i)
		for _, m := range before {
			if out := m.forward(port, frame); len(out) > 0 {
				frame, port = out[0], meshPort
			}
		}
		return frame
	}
	tr.out = func(i int) [][]byte { return own.forward(tr.inPort, tr.in(i)) }
	return tr, own, nil
}

// sent returns a host's frame to or from a leaf, and the port that it enters the mesh by.
func (f Flow) sent(i int) (frame []byte, port int) {
	switch {
	case f.Up:
		return datagram(f.nodeAt(f.Hops, 0).mac(), leaf(i).mac(), leaf(i).addr(), outside.addr(), f.FrameLen), meshPort
	case f.FanOut > 0:
		return datagram(wire.MulticastMAC(wire.AddrFrom(group)), outside.mac(), outside.addr(), group, f.FrameLen), uplinkPort
	}
	return datagram(station{group: uplinkGroup}.mac(), outside.mac(), outside.addr(), leaf(i).addr(), f.FrameLen), uplinkPort
}
