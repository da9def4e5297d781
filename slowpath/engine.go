// Package slowpath is the signalling of a node: RPL, Neighbor Discovery and
// address registration, as state machines. An Engine does no I/O and reads no
// clock. It takes a time and a message or a command, and yields packets, changes
// to the tables and its next deadline.
//
// Messages enter in receive.go. From there:
//
//   - Upward routes (RFC 6550 §8): dio.go, parent.go, dodag.go.
//   - Downward routes (§9): advertise.go and outbox.go send DAOs, dao.go takes
//     them, and dco.go cleans up (RFC 9009).
//   - Neighbours (RFC 4861): neighbor.go, nud.go, ra.go.
//   - The 6LN (RFC 9010 §9.2.1): routers.go, own.go, lease.go, release.go.
//   - The 6LR (§9.2.2): register.go, challenge.go (RFC 8928), binding.go,
//     inject.go, edar.go, remind.go.
//   - The root as a proxy (§9.2.3): proxy.go.
//   - The 6LBR (§9.2.4): registrar.go.
//   - Multicast and anycast (RFC 9685): listen.go and subscribe.go make and take
//     subscriptions, querier.go takes MLD (RFC 9010 §10), and dao_group.go takes
//     DAOs. All end in group.go, which merge.go advertises.
//   - Lost state (RFC 9685 §7.3, §10): refresh.go, uptime.go.
//   - Kept state: save.go, restore.go, inherit.go.
//   - Many roots: targets.go says what one reaches, moved.go follows a node to another
//     DODAG, and standby.go takes the place of a root.
package slowpath

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath/internal/registry"
	"rplfwd/slowpath/internal/slab"
	"rplfwd/slowpath/internal/timer"
	"rplfwd/tables"
)

// An Engine is the signalling of one node. One goroutine owns it, and calls
// Advance before any other method whenever time has passed.
type Engine struct {
	cfg     Config
	w       *tables.Writer
	out     Output
	clock   timer.Clock
	rand    *rand.Rand
	ports   []*port
	counts  map[Counter]uint64
	stopped bool
	started time.Duration
	nssi    uint16

	dodags    []*dodag
	cleanups  map[cleanupKey]*cleanup
	postponed int // calls that wait in postpone

	neighbors slab.Table[netip.Addr, *neighbor]
	probing   map[peer][]*watch
	contexts  contexts

	registrant
	attachments
	requests requests
	memory

	origins    slab.Table[*origin, struct{}] // of all groups
	listenings []*listening
	placing    timer.Timer // of those that found no room
	listeners  listeners
	protected  map[netip.Addr]nd.ROVR

	watchTargets func(target netip.Prefix, isRouter bool)

	registry      *registry.Registry    // nil unless this node is the 6LBR
	subscribers   *registry.Subscribers // likewise
	registrarAddr netip.Addr            // by which a separate registrar was last asked
}

type port struct {
	tables.Port
	index     int
	up        bool
	drained   bool
	linkLocal netip.Addr

	solicitation  timer.Timer // a host's next RS
	solicitations int
	advertisement timer.Timer          // a router's next multicast RA
	replies       map[tables.Link]bool // the RSs whose RAs are being delayed
	announcements int                  // how many more it owes

	subscribeAt *router       // a host's
	query       timer.Timer   // a router's next General Query
	sharedUntil time.Duration // another router has been heard
	heardMLDv1  bool          // from a querier
}

// A peer is a neighbour, by its link-local address.
type peer struct {
	addr netip.Addr
	link tables.Link
}

// New returns an Engine that starts at now. w is nil for a registrar.
func New(now time.Duration, cfg Config, w *tables.Writer, out Output) (*Engine, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if w == nil && cfg.Role != RoleRegistrar {
		return nil, fmt.Errorf("a %v needs tables", cfg.Role)
	}
	cfg = cfg.WithDefaults()
	e := &Engine{
		cfg: cfg, w: w, out: out, rand: rand.New(rand.NewChaCha8(cfg.Seed)),
		counts: map[Counter]uint64{}, cleanups: map[cleanupKey]*cleanup{}, probing: map[peer][]*watch{},
		attachments: newAttachments(), requests: requests{byAddress: map[netip.Addr][]*request{}},
		started: now, listeners: listeners{byLink: map[tables.Link][]*listener{}}, protected: map[netip.Addr]nd.ROVR{},
	}
	e.clock.Advance(now)
	e.nssi = uint16(e.rand.IntN(nssiValues))
	for _, g := range cfg.Protected {
		e.protected[g.Address], _ = nd.ROVRFromSlice(g.ROVR)
	}
	if cfg.Role == RoleRegistrar || cfg.Role == RoleRoot && !cfg.Registrar.IsValid() {
		e.registry = registry.New(&e.clock, cfg.Limits.Registry, cfg.Timers.RemovalDelay)
		e.subscribers = registry.NewSubscribers(&e.clock, cfg.Limits.Members)
	}
	if cfg.Role == RoleRegistrar {
		return e, nil
	}
	for i, p := range cfg.Ports {
		e.ports = append(e.ports, &port{Port: p, index: i, up: true, linkLocal: wire.LinkLocal(p.Addr), replies: map[tables.Link]bool{}})
	}
	if err := e.startRegistrant(); err != nil {
		return nil, err
	}
	if cfg.Role.speaksRPL() {
		for i := range cfg.Instances {
			if err := e.startDODAG(&e.cfg.Instances[i]); err != nil {
				return nil, fmt.Errorf("instance %d: %w", cfg.Instances[i].ID, err)
			}
		}
	}
	if cfg.Role.routes() {
		e.startRefreshRequests()
	}
	for _, target := range cfg.Anycast {
		if err := e.Subscribe(e.meshPorts()[0].index, target); err != nil {
			return nil, err
		}
	}
	return e, nil
}

// Advance moves the time on, and does all that is due.
func (e *Engine) Advance(now time.Duration) {
	if !e.stopped {
		e.clock.Advance(now)
	}
}

// Deadline returns when to call Advance next, if ever.
func (e *Engine) Deadline() (time.Duration, bool) {
	deadline, ok := e.clock.Deadline()
	return deadline, ok && !e.stopped
}

// SetPortUp says whether a port has a link. The parents, children and routers
// behind one that goes down are lost at once.
func (e *Engine) SetPortUp(index int, up bool) {
	p := e.meshPort(index)
	if p == nil || p.up == up || e.stopped {
		return
	}
	p.up = up
	e.targetChanged(netip.Prefix{}, false)
	for _, d := range e.dodags {
		d.portChanged(p)
	}
	switch {
	case !up:
		for _, r := range slices.Clone(e.routers) {
			if r.link.Port == index {
				e.forgetRouter(r)
			}
		}
	case e.cfg.Role == RoleHost:
		e.seekRouters(p)
	default:
		e.announce()
	}
}

// Shutdown takes leave of the network: it ends the node's registrations, withdraws
// its routes, poisons its DODAGs and sends the final RA. It waits for no answer,
// and the Engine does nothing afterwards.
func (e *Engine) Shutdown() {
	if e.stopped {
		return
	}
	e.releaseAll()
	if e.serves() {
		e.sendFinalRA()
	}
	for _, d := range e.dodags {
		d.shutdown()
	}
	e.stopped = true
}

var errStopped = errors.New("the node has shut down")

// meshPort returns a port, or nil if that is no mesh port.
func (e *Engine) meshPort(index int) *port {
	if index < 0 || index >= len(e.ports) || e.ports[index].Uplink {
		return nil
	}
	return e.ports[index]
}

func (e *Engine) meshPorts() []*port {
	return slices.DeleteFunc(slices.Clone(e.ports), func(p *port) bool { return p.Uplink })
}

// owns reports whether addr is this node's, as seen on a port.
func (e *Engine) owns(port int, addr netip.Addr) bool {
	return addr == e.ports[port].linkLocal || e.dodagAt(addr) != nil
}

// isReserved reports whether addr is this node's or a root's, so that no neighbour
// may have it.
func (e *Engine) isReserved(port int, addr netip.Addr) bool {
	return e.owns(port, addr) || e.findDODAG(func(d *dodag) bool { return d.member && d.id == addr }) != nil
}

func (e *Engine) logf(kind NoticeKind, format string, args ...any) {
	e.out.Notify(Notice{Kind: kind, Text: fmt.Sprintf(format, args...)})
}

func (e *Engine) nonce() []byte {
	nonce := make([]byte, nd.NonceLen)
	for i := range nonce {
		nonce[i] = byte(e.rand.Uint32())
	}
	return nonce
}

// backoff returns the wait after a number of failures: Timers.Retransmit, doubled
// for each up to 64 times, and less up to a quarter so that nodes fall out of step.
func (e *Engine) backoff(failures int) time.Duration {
	const maxDoublings = 6
	wait := e.cfg.Timers.Retransmit << min(failures, maxDoublings)
	return e.between(wait-wait/4, wait)
}

func (e *Engine) between(low, high time.Duration) time.Duration {
	return low + time.Duration(e.rand.Int64N(int64(high-low)+1))
}

// settleTime is how long the news of a move is held back, so that the same node's
// messages by other ways can arrive first (DelayDCO of RFC 9009 §4.6.4).
const settleTime = time.Second

// postpone calls f after settleTime. Past Limits.Pending it does not, and what f
// would have cleaned up is left to expire.
func (e *Engine) postpone(f func()) {
	if e.postponed < e.cfg.Limits.Pending {
		e.postponed++
		e.clock.After(new(timer.Timer), settleTime, func() { e.postponed--; f() })
	}
}

func without[T comparable](list []T, unwanted T) []T {
	return slices.DeleteFunc(list, func(v T) bool { return v == unwanted })
}
