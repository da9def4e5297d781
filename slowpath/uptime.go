package slowpath

import (
	"time"

	"rplfwd/internal/wire/nd"
)

// This file is the Consistent Uptime Option (RFC 9685 §10).

// nssiValues is how many values an NSSI has.
const nssiValues = 1 << 12

// A peerState is what a neighbour's options have said.
type peerState struct {
	nssi   uint16
	known  bool
	echoed bool // it has had this node's NSSI
	// since is when the two were last known to agree. A later start has lost state.
	since time.Duration
}

// changeState tells the neighbours that what they know of this node may be out of date.
func (e *Engine) changeState() { e.nssi = (e.nssi + 1) % nssiValues }

// addUptime puts the option into an ND message. Registrations and their answers, which
// are many and may bear a proof, go without.
func (e *Engine) addUptime(to peer, msg message) {
	switch m := msg.(type) {
	case *nd.RS:
		m.Uptime = e.uptime(to)
	case *nd.RA:
		m.Uptime = e.uptime(to)
	case *nd.NS:
		if m.EARO == nil {
			m.Uptime = e.uptime(to)
		}
	case *nd.NA:
		if m.EARO == nil || m.EARO.Status == nd.StatusRefreshRequest {
			m.Uptime = e.uptime(to)
		}
	}
}

func (e *Engine) uptime(to peer) *nd.Uptime {
	u := nd.NewUptime(e.clock.Now() - e.started)
	u.NSSI = e.nssi
	if r := e.router(to); r != nil && r.heard.known {
		u.HasPeerNSSI, u.PeerNSSI = true, r.heard.nssi
	} else if c := e.clients[to.link]; c != nil && c.heard.known && c.holds() {
		u.HasPeerNSSI, u.PeerNSSI = true, c.heard.nssi
	}
	return &u
}

// startedAfter reports whether the sender of u has surely started after a time. It
// allows for the message's way, and for a clock that is slow by a thousandth.
func (e *Engine) startedAfter(u *nd.Uptime, at time.Duration) bool {
	const transit, drift = time.Second, 1000
	age := e.clock.Now() - at
	age -= age/drift + transit
	return u.Duration() < age && u.Resolution() < age-u.Duration()
}

// noteUptime acts on the option of any message that has one.
func (e *Engine) noteUptime(m *envelope, u *nd.Uptime) {
	if u == nil {
		return
	}
	if r := e.router(m.sender()); r != nil {
		e.checkRouter(r, m, u)
	}
	if c := e.clients[m.link]; c != nil {
		if e.startedAfter(u, c.heard.since) {
			c.heard.since = e.clock.Now()
			e.forgetBefore(m.sender(), u)
		}
		c.heard.nssi, c.heard.known = u.NSSI, true
	}
}

// checkRouter registers again with a router that has restarted, has changed, or has
// forgotten this node.
func (e *Engine) checkRouter(r *router, m *envelope, u *nd.Uptime) {
	s, unicast := &r.heard, !m.dst.IsMulticast()
	restarted, changed := e.startedAfter(u, s.since), s.known && s.nssi != u.NSSI
	if restarted || changed || unicast && s.echoed && !u.HasPeerNSSI {
		e.registerAgain(r, restarted)
	}
	if (restarted || changed) && m.body[0] != nd.TypeRA {
		e.clock.After(&r.solicitation, 0, func() { e.solicitRouter(r) }) // for its prefixes
	}
	if s.nssi, s.known = u.NSSI, true; unicast {
		s.echoed = u.HasPeerNSSI
	}
}

// forgetBefore removes what a neighbour has registered, or advertised for a group,
// before it restarted. What was validated needs a proof to change (RFC 8928 §6).
func (e *Engine) forgetBefore(from peer, u *nd.Uptime) {
	link, removed := from.link, false
	for id := range e.bindings.After(0) {
		if b := *e.bindings.Value(id); b.from.link == link && !b.validated && e.startedAfter(u, b.renewedAt) {
			e.withdraw(b)
			e.unbind(b)
			removed = true
		}
	}
	if removed { // A message that came very late also looks like a restart.
		e.sendTo(from, e.refreshRequest(e.ports[link.Port]))
	}
	for _, d := range e.dodags {
		if d.member {
			d.dropChildGroups(link, func(o *origin) bool {
				restarted := e.startedAfter(u, o.heardAt)
				if restarted { // or so it seems, by a message that came very late
					e.clock.Within(&d.recall, e.cfg.Timers.Probe, d.incrementDTSN)
				}
				return restarted
			})
		}
	}
}
