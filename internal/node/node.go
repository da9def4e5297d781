// Package node joins one slowpath.Engine to a fastpath.Forwarder, and does no I/O.
// The daemon and the simulator both drive it, so they run the same node.
package node

import (
	"bytes"
	"net/netip"
	"sync/atomic"
	"time"

	"rplfwd/fastpath"
	"rplfwd/internal/wire"
	"rplfwd/slowpath"
	"rplfwd/tables"
)

// A Sink takes what a Node puts out. Slices are valid only during the call, which
// must not call back into the Node.
type Sink interface {
	// Transmit sends an Ethernet frame.
	Transmit(port int, frame []byte)
	// Deliver gives an IPv6 packet to this node's Linux.
	Deliver(packet []byte)
	// Relay has Linux route an IPv6 packet. It is a registrar's only way out.
	Relay(packet []byte)
	// Notice tells of any change but slowpath.Resolved, which is the Node's own.
	Notice(slowpath.Notice)
}

// A Node is the signalling and forwarding of one machine. One goroutine owns it.
// The times that it is given must not go back.
type Node struct {
	sink      Sink
	ports     []tables.Port
	tables    *tables.Tables      // nil at a registrar
	forwarder *fastpath.Forwarder // likewise
	engine    *slowpath.Engine
	now       time.Duration

	// Neither half may be called while it is calling out, so what one has for the
	// other waits here.
	events   []fastpath.Event
	resolved []netip.Addr

	waiting    waiting
	replaying  bool
	overflows  atomic.Uint64
	tunnelMTUs []tunnelMTU
}

// New starts a node on tables that have their ports and options. A registrar has
// no tables.
func New(now time.Duration, cfg slowpath.Config, t *tables.Tables, sink Sink) (*Node, error) {
	n := &Node{sink: sink, ports: cfg.Ports, tables: t, now: now}
	var w *tables.Writer
	if t != nil {
		w, n.forwarder = t.Writer(), fastpath.NewForwarder(t, forwarderSink{sink, n})
		n.forwarder.SetTime(now)
	}
	var err error
	if n.engine, err = slowpath.New(now, cfg, w, engineOutput{n}); err != nil {
		return nil, err
	}
	return n, nil
}

// SetPorts follows tables.Writer.SetPorts, when a port has another device.
func (n *Node) SetPorts(ports []tables.Port) { n.ports = ports }

// Input handles a frame from a device.
func (n *Node) Input(now time.Duration, ifindex int, frame []byte) (v fastpath.Verdict) {
	if n.Tick(now); n.forwarder != nil {
		v = n.forwarder.Input(ifindex, frame)
		n.drain()
	}
	return v
}

// FromHost handles a packet from this node's Linux.
func (n *Node) FromHost(now time.Duration, packet []byte) (v fastpath.Verdict) {
	if n.Tick(now); n.forwarder != nil {
		v = n.forwarder.FromHost(packet)
		n.drain()
	}
	return v
}

// InputICMP gives a registrar an ICMPv6 message whose checksum Linux has checked.
func (n *Node) InputICMP(now time.Duration, src, dst netip.Addr, message []byte) {
	const anyHopLimit = 1 // none is required of an EDAR (RFC 6775 §8.2.1)
	var packet []byte     // Without one, the message is counted as malformed.
	if len(message) >= wire.ICMPMinLen {
		packet = wire.ICMPPacket(src, dst, anyHopLimit, message)
	}
	n.Do(now, func(e *slowpath.Engine) {
		e.Receive(slowpath.Message{Packet: packet, From: tables.Link{Port: tables.HostPort}})
	})
}

// Event handles the news of another Forwarder on the same tables. The Node keeps
// its Packet.
func (n *Node) Event(now time.Duration, e fastpath.Event) {
	n.Tick(now)
	n.handle(e)
	n.drain()
}

// Do gives the Engine a command.
func (n *Node) Do(now time.Duration, command func(*slowpath.Engine)) {
	n.Tick(now)
	command(n.engine)
	n.drain()
}

// Tick does all that is due.
func (n *Node) Tick(now time.Duration) {
	if n.now = now; n.forwarder != nil {
		n.forwarder.SetTime(now)
	}
	n.forgetTunnelMTUs()
	n.engine.Advance(now)
	n.drain()
}

// Deadline returns when to call Tick next, if ever.
func (n *Node) Deadline() (time.Duration, bool) {
	deadline, ok := n.engine.Deadline()
	for _, t := range n.tunnelMTUs {
		if !ok || t.until < deadline {
			deadline, ok = t.until, true
		}
	}
	return deadline, ok
}

// Engine returns the Engine, to be read. Commands go by Do.
func (n *Node) Engine() *slowpath.Engine { return n.engine }

// Counters returns the counts of the Node's own Forwarder. A frame that found no
// room to wait for its next hop is over the limit, on tables.HostPort. Any
// goroutine may call it.
func (n *Node) Counters() *tables.Counters {
	if n.forwarder == nil {
		return new(tables.Counters)
	}
	counters := n.forwarder.Counters()
	counters[tables.HostPort][tables.ReasonOverLimit] += n.overflows.Load()
	return counters
}

// Watch is fastpath.Forwarder.Watch for the Node's own Forwarder. Any goroutine may call it.
func (n *Node) Watch(seen func(tables.Sighting)) {
	if n.forwarder != nil {
		n.forwarder.Watch(seen)
	}
}

func (n *Node) drain() {
	for len(n.events)+len(n.resolved) > 0 {
		events, resolved := n.events, n.resolved
		n.events, n.resolved = nil, nil
		for _, addr := range resolved {
			n.replay(addr)
		}
		for _, e := range events {
			n.handle(e)
		}
	}
}

func (n *Node) handle(e fastpath.Event) {
	switch e.Kind {
	case fastpath.EventControl:
		n.engine.Receive(slowpath.Message{Packet: e.Packet, From: e.From, Tunnelled: e.Tunnelled, FromLeaf: e.FromLeaf})
	case fastpath.EventResolve:
		n.await(e)
	case fastpath.EventRankError:
		n.engine.RankError(e.Instance)
	case fastpath.EventForwardingError:
		n.engine.ForwardingError(e.Instance, e.From, e.Addr)
	case fastpath.EventRouteError:
		n.engine.RouteError(e.Instance, e.Addr)
	case fastpath.EventTunnelMTU:
		n.lowerTunnelMTU(e.Instance, e.MTU)
	}
}

type forwarderSink struct {
	Sink
	n *Node
}

func (s forwarderSink) Notify(e fastpath.Event) {
	if s.n.replaying && e.Kind == fastpath.EventResolve {
		s.n.overflows.Add(1) // The tables had no room for the answer.
		return
	}
	e.Packet = bytes.Clone(e.Packet)
	s.n.events = append(s.n.events, e)
}

type engineOutput struct{ n *Node }

func (o engineOutput) Send(p slowpath.Packet) {
	switch f := o.n.forwarder; {
	case f == nil:
		o.n.sink.Relay(p.Data)
	case p.Way == slowpath.OnLink:
		f.SendOnLink(p.Link, p.Data)
	case p.Way == slowpath.Along:
		f.SendAlong(p.Path, p.Data)
	default:
		f.Originate(p.Instance, p.Data)
	}
}

func (o engineOutput) Notify(notice slowpath.Notice) {
	if notice.Kind == slowpath.Resolved {
		o.n.resolved = append(o.n.resolved, notice.Addr)
	} else {
		o.n.sink.Notice(notice)
	}
}
