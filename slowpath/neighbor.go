package slowpath

import (
	"net/netip"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

const (
	// resolvedLifetime is how long the answer to an NS is used.
	resolvedLifetime = 2 * time.Minute
	// maxNeighborLifetime bounds what is learned from a DIO or a DAO.
	maxNeighborLifetime = time.Hour
)

// A neighbor is the link address of a RPL node's global address, for source
// routes. A binding for the same address comes before it.
type neighbor struct {
	link  tables.Link // zero while it is sought, or if it was sought in vain
	tries int         // not 0 while it is sought
	timer timer.Timer
}

func (e *Engine) neighbor(addr netip.Addr) *neighbor {
	if id := e.neighbors.Find(addr); id != 0 {
		return *e.neighbors.Value(id)
	}
	return nil
}

// addNeighbor returns the entry for addr, a new one if there is room, or nil.
func (e *Engine) addNeighbor(addr netip.Addr) *neighbor {
	n := e.neighbor(addr)
	if n == nil && e.neighbors.Len() < e.cfg.Limits.Neighbors && isRoutable(addr) && e.dodagAt(addr) == nil {
		n = new(neighbor)
		e.neighbors.Insert(addr, n)
	}
	return n
}

// learnNeighbor records where addr is, and reports whether there was room.
func (e *Engine) learnNeighbor(addr netip.Addr, link tables.Link, lifetime time.Duration) bool {
	n := e.addNeighbor(addr)
	if n == nil {
		return false
	}
	if n.link == link {
		lifetime = max(lifetime, n.timer.Left())
	}
	e.settleNeighbor(addr, n, link, min(lifetime, maxNeighborLifetime))
	return true
}

func (e *Engine) settleNeighbor(addr netip.Addr, n *neighbor, link tables.Link, lifetime time.Duration) {
	wasSought, changed := n.tries > 0, n.link != link
	n.link, n.tries = link, 0
	e.neighbors.Touch(addr)
	e.clock.After(&n.timer, lifetime, func() {
		e.neighbors.Delete(e.neighbors.Find(addr))
		_ = e.publishNeighbor(addr) // A removal needs no room.
	})
	if !wasSought && !changed {
		return
	}
	if err := e.publishNeighbor(addr); err != nil {
		e.logf(Warning, "neighbour %v: %v", addr, err)
	}
	if wasSought {
		e.out.Notify(Notice{Kind: Resolved, Addr: addr})
	}
}

// lookUpNeighbor returns what the tables should say of addr, if anything.
func (e *Engine) lookUpNeighbor(addr netip.Addr) (tables.Neighbor, bool) {
	if b := e.binding(bindingKey{addr: addr}); b != nil && b.state == registered && b.dodag != nil {
		return tables.Neighbor{Link: b.from.link, Leaf: b.isLeaf(), Instance: b.dodag.cfg.ID}, true
	}
	if leaf, ok := e.inheritedLeaves[addr]; ok {
		return leaf, true
	}
	if n := e.neighbor(addr); n != nil && n.tries == 0 {
		return tables.Neighbor{Link: n.link, Unreachable: !n.link.Addr.IsValid()}, true
	}
	return tables.Neighbor{}, false
}

func (e *Engine) publishNeighbor(addr netip.Addr) error {
	n, known := e.lookUpNeighbor(addr)
	if !known || n.Leaf {
		e.targetChanged(hostPrefix(addr), false)
	}
	if !known {
		e.w.DeleteNeighbor(addr)
		return nil
	}
	if err := e.w.SetNeighbor(addr, n); err != nil {
		return err
	}
	if e.cfg.Role == RoleRoot && !n.Unreachable {
		for _, d := range e.dodags {
			d.rib.NeighborChanged(addr)
		}
	}
	return nil
}

// Resolve seeks the link address of the next hop of a source route. It reports
// whether a Resolved notice has followed or will; if not, the table is full.
func (e *Engine) Resolve(addr netip.Addr) bool {
	if e.stopped || !e.cfg.Role.routes() {
		return false
	}
	if _, known := e.lookUpNeighbor(addr); known {
		e.out.Notify(Notice{Kind: Resolved, Addr: addr})
		return true
	}
	return e.seek(addr)
}

func (e *Engine) seek(addr netip.Addr) bool {
	n := e.addNeighbor(addr)
	if n != nil && n.tries == 0 {
		e.solicitNeighbor(addr, n)
	}
	return n != nil
}

// solicitNeighbor is address resolution (RFC 4861 §7.2.2), on every mesh port.
func (e *Engine) solicitNeighbor(addr netip.Addr, n *neighbor) {
	wait := e.cfg.Timers.Retransmit
	if n.tries == maxSolicitations {
		e.settleNeighbor(addr, n, tables.Link{}, maxSolicitations*wait)
		return
	}
	n.tries++
	e.clock.After(&n.timer, wait, func() { e.solicitNeighbor(addr, n) })
	for _, p := range e.meshPorts() {
		e.multicast(p, solicitedNode(addr), &nd.NS{Target: addr, SourceLinkAddr: p.Addr})
	}
}

// solicitedNode returns an address's group (RFC 4291 §2.7.1).
func solicitedNode(addr netip.Addr) netip.Addr {
	a := addr.As16()
	return netip.AddrFrom16([16]byte{0: 0xff, 1: 0x02, 11: 0x01, 12: 0xff, 13: a[13], 14: a[14], 15: a[15]})
}

// receiveNS takes a registration, or answers for this node's own addresses
// (RFC 4861 §7.2.4).
func (e *Engine) receiveNS(m *envelope, ns *nd.NS) verdict {
	e.noteUptime(m, ns.Uptime)
	switch {
	case e.cfg.Role == RoleHost: // Its Linux answers.
		return notForRole
	case ns.EARO != nil && ns.SourceLinkAddr.IsValid() && !m.src.IsUnspecified(): // RFC 6775 §6.5
		return e.receiveRegistration(m, ns)
	case !e.owns(m.link.Port, ns.Target):
		return otherTarget
	}
	p := e.ports[m.link.Port]
	na := nd.NA{Router: e.cfg.Role.routes(), Override: true, Target: ns.Target, TargetLinkAddr: p.Addr}
	if na.Solicited = !m.src.IsUnspecified(); na.Solicited {
		e.sendTo(m.sender(), &na)
		e.remind(m.link)
	} else {
		e.multicast(p, allNodes, &na)
	}
	return taken
}

func (e *Engine) receiveNA(m *envelope, na *nd.NA) verdict {
	if na.Solicited && m.dst.IsMulticast() { // RFC 4861 §7.1.2
		return malformed
	}
	e.noteUptime(m, na.Uptime)
	switch {
	case na.EARO != nil:
		return e.receiveAnswer(m, na)
	case !na.Solicited:
		return unexpected
	case e.confirm(peer{na.Target, m.link}):
		return taken
	}
	if n := e.neighbor(na.Target); n == nil || n.link.Addr.IsValid() {
		return unexpected
	}
	if e.isLeaf(m.link) {
		return fromLeaf // It may use only the addresses that it has registered.
	}
	e.learnNeighbor(na.Target, m.link, resolvedLifetime)
	return taken
}
