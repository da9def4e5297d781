package slowpath

import (
	"net/netip"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

const (
	linkHopLimit = 255 // RFC 4861 §3.1
	// routedHopLimit is MULTIHOP_HOPLIMIT (RFC 6775 §9), which lasts for
	// tables.MaxHops.
	routedHopLimit = 64
)

var (
	allNodes   = netip.IPv6LinkLocalAllNodes()
	allRouters = netip.IPv6LinkLocalAllRouters()
)

// A message is any of the ND and RPL messages.
type message interface{ Append([]byte) []byte }

// sendTo sends to a neighbour, from the port's link-local address.
func (e *Engine) sendTo(to peer, msg message) {
	if p := e.ports[to.link.Port]; p.up {
		e.addUptime(to, msg)
		e.send(Packet{Way: OnLink, Link: to.link}, p.linkLocal, to.addr, linkHopLimit, msg)
	}
}

func (e *Engine) multicast(p *port, group netip.Addr, msg message) {
	e.sendTo(peer{group, tables.Link{Port: p.index}}, msg)
}

// route sends across the DODAG, or out of it.
func (d *dodag) route(dst netip.Addr, msg message) {
	d.e.send(Packet{Way: Routed, Instance: d.cfg.ID}, d.address, dst, routedHopLimit, msg)
}

func (e *Engine) send(p Packet, src, dst netip.Addr, hopLimit uint8, msg message) {
	body := msg.Append(nil)
	e.count(directionSent, messageName(body), statusOf(body))
	p.Data = wire.ICMPPacket(src, dst, hopLimit, body)
	e.out.Send(p)
}
