package node

import (
	"net/netip"

	"rplfwd/fastpath"
)

// The bounds on the frames that wait for their next hop. Past one, the new frame
// is dropped.
const (
	maxWaiting        = 512
	maxWaitingPerPeer = 64
)

// waiting holds frames until their next hop is resolved (RFC 4861 §7.2.2). The
// Engine answers for every address that it has agreed to seek, found or not.
type waiting struct {
	byNextHop map[netip.Addr][]fastpath.Event
	total     int
}

func (n *Node) await(e fastpath.Event) {
	w := &n.waiting
	if w.total == maxWaiting || len(w.byNextHop[e.Addr]) == maxWaitingPerPeer || e.From.Port >= len(n.ports) || !n.engine.Resolve(e.Addr) {
		n.overflows.Add(1)
		return
	}
	if w.byNextHop == nil {
		w.byNextHop = map[netip.Addr][]fastpath.Event{}
	}
	w.byNextHop[e.Addr] = append(w.byNextHop[e.Addr], e)
	w.total++
}

// replay gives the frames that wait for addr to the Forwarder again, in order.
func (n *Node) replay(addr netip.Addr) {
	frames := n.waiting.byNextHop[addr]
	delete(n.waiting.byNextHop, addr)
	n.waiting.total -= len(frames)
	n.replaying = true
	for _, e := range frames {
		n.forwarder.Input(n.ports[e.From.Port].Ifindex, e.Packet)
	}
	n.replaying = false
}
