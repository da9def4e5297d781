package slowpath

import (
	"cmp"
	"math"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire/lowpan"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/timer"
)

// An authority is what RAs pass down from the root about the registrar
// (RFC 6775 §8.1).
type authority struct {
	abro      nd.ABRO
	legacy    bool // it knows only RFC 6775
	protected bool // the A flag (RFC 8928 §4.5)
}

// ownAuthority is a root's, and what another node assumes until it hears an ABRO.
func (d *dodag) ownAuthority() authority {
	if !d.isRoot() {
		return authority{abro: nd.ABRO{Address: d.id}}
	}
	return authority{abro: nd.ABRO{Version: 1, Address: cmp.Or(d.e.cfg.Registrar, d.id)}, protected: d.e.cfg.RequireAPND}
}

// inheritRA takes what a parent's RA says of the whole network.
func (d *dodag) inheritRA(ra *nd.RA) {
	e, old := d.e, d.authority
	if ra.ABRO != nil && isRoutable(ra.ABRO.Address) {
		// An RA has one ABRO, which may be that of another instance's root.
		isOtherRoot := e.findDODAG(func(other *dodag) bool { return other.member && other.id != d.id && other.id == ra.ABRO.Address }) != nil
		if ra.ABRO.Address == old.abro.Address && ra.ABRO.Version < old.abro.Version {
			return // RFC 6775 §8.1.3
		}
		if !isOtherRoot {
			d.authority = authority{*ra.ABRO, !ra.Capabilities.Has(nd.CapEDAR), ra.Capabilities.Has(nd.CapAPND)}
		}
	}
	changed := d.authority != old
	for _, c := range ra.Contexts {
		changed = e.learnContext(c) || changed
	}
	if changed {
		e.announce()
	}
}

// contexts holds the IPHC contexts (RFC 6775 §7.2).
type contexts [lowpan.MaxContexts]struct {
	prefix   netip.Prefix
	compress bool
	expiry   timer.Timer // not pending for one that is assumed, or has expired
}

// assumeContext makes the first instance's prefix context 0, unless a 6CO has
// said otherwise.
func (e *Engine) assumeContext(prefix netip.Prefix) {
	if c := &e.contexts[0]; !c.expiry.Pending() {
		c.prefix, c.compress = prefix, true
		e.w.SetContext(0, prefix, true)
	}
}

// learnContext takes a 6CO (RFC 6775 §5.4.2), and reports whether it is news.
func (e *Engine) learnContext(option nd.Context) bool {
	c := &e.contexts[option.ID]
	changed := c.prefix != option.Prefix || c.compress != option.Compress
	if option.Lifetime == 0 {
		c.expiry.Stop()
		changed, c.prefix = c.prefix.IsValid(), netip.Prefix{}
		e.w.DeleteContext(option.ID)
		return changed
	}
	if c.prefix, c.compress = option.Prefix, option.Compress; changed {
		e.w.SetContext(option.ID, c.prefix, c.compress)
	}
	e.clock.After(&c.expiry, time.Duration(option.Lifetime)*time.Minute, func() {
		c.compress = false // §5.4.3
		e.w.SetContext(option.ID, c.prefix, false)
	})
	return changed
}

// ra returns the node's Router Advertisement (RFC 8505 §6.1, RFC 9010 §9.2.2).
func (e *Engine) ra(p *port) *nd.RA {
	ra := &nd.RA{
		RouterLifetime: uint16(e.cfg.Timers.RouterLifetime / time.Second), SourceLinkAddr: p.Addr, LowPreference: p.drained,
		Capabilities: nd.CapRouter | nd.CapRoutingRegistrar | nd.CapEARO,
	}
	if e.registry != nil {
		ra.Capabilities |= nd.CapBorderRouter
	}
	if e.takesSubscriptions() {
		ra.Capabilities |= nd.CapMulticast
	}
	for _, d := range e.dodags {
		if !d.serves() {
			continue
		}
		if ra.ABRO == nil {
			ra.ABRO = &d.authority.abro
			if !d.authority.legacy {
				ra.Capabilities |= nd.CapEDAR
			}
			if d.authority.protected {
				ra.Capabilities |= nd.CapAPND
			}
		}
		// The prefix is not on-link: all of a leaf's packets go to its router.
		pio := nd.PrefixInfo{
			Prefix: d.pio.Prefix, Autonomous: d.pio.Autonomous, ValidLifetime: d.pio.ValidLifetime, PreferredLifetime: d.pio.PreferredLifetime,
		}
		if pio.Prefix.IsValid() && !slices.Contains(ra.Prefixes, pio) {
			ra.Prefixes = append(ra.Prefixes, pio)
		}
	}
	for id := range e.contexts {
		if c := &e.contexts[id]; c.prefix.IsValid() {
			lifetime := cmp.Or(minutes(c.expiry.Left()), math.MaxUint16)
			ra.Contexts = append(ra.Contexts, nd.Context{Prefix: c.prefix, ID: uint8(id), Compress: c.compress, Lifetime: lifetime})
		}
	}
	return ra
}

// receiveRS answers by unicast (RFC 6775 §6.3). There are no periodic RAs: a node
// solicits again before its router's lifetime ends.
func (e *Engine) receiveRS(m *envelope, rs *nd.RS) verdict {
	e.noteUptime(m, rs.Uptime)
	p := e.ports[m.link.Port]
	switch {
	case !e.cfg.Role.routes():
		return notForRole
	case !e.serves():
		return notJoined
	case m.src.IsUnspecified():
		e.announceOn(p, minDelayBetweenRAs)
	case m.dst.IsMulticast():
		return e.replyLater(p, m.sender())
	default:
		e.sendTo(m.sender(), e.ra(p))
	}
	return taken
}

// replyLater keeps the routers that have heard one RS from answering together
// (RFC 4861 §6.2.6). Each neighbour has one answer pending.
func (e *Engine) replyLater(p *port, to peer) verdict {
	switch {
	case p.replies[to.link]:
		return taken
	case len(p.replies) >= e.cfg.Limits.Pending:
		return tableFull
	}
	const fraction = 10 // of Timers.Retransmit, at most
	p.replies[to.link] = true
	e.clock.After(new(timer.Timer), e.between(0, e.cfg.Timers.Retransmit/fraction), func() {
		if delete(p.replies, to.link); e.serves() {
			e.sendTo(to, e.ra(p))
		}
	})
	return taken
}

// From RFC 4861 §10.
const (
	minDelayBetweenRAs   = 3 * time.Second
	maxInitialRAInterval = 16 * time.Second
	maxInitialRAs        = 3
)

// announce multicasts RAs, since the node has begun to serve or has news. Nobody
// acknowledges them, so there are several (RFC 4861 §6.2.4).
func (e *Engine) announce() {
	for _, p := range e.meshPorts() {
		p.announcements = maxInitialRAs
		e.announceOn(p, 0)
		e.startQueries(p)
	}
}

func (e *Engine) announceOn(p *port, within time.Duration) {
	e.clock.Within(&p.advertisement, within, func() {
		if e.serves() {
			e.multicast(p, allNodes, e.ra(p))
		}
		if p.announcements = max(p.announcements-1, 0); p.announcements > 0 {
			e.announceOn(p, maxInitialRAInterval)
		}
	})
}

// sendFinalRA says that this node is a router no more (RFC 4861 §6.2.5).
func (e *Engine) sendFinalRA() {
	for _, p := range e.meshPorts() {
		e.multicast(p, allNodes, finalRA(p))
	}
}

func finalRA(p *port) *nd.RA {
	return &nd.RA{SourceLinkAddr: p.Addr, Capabilities: nd.CapRouter | nd.CapRoutingRegistrar | nd.CapEARO}
}
