package sim

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/slowpath"
)

// A FaultKind is one way of harming the network.
type FaultKind string

// A fault begins when it is called. All but a departure, a move, a lost link and
// a command end by themselves.
type fault struct {
	kind  FaultKind
	begin func(n *network, r *rand.Rand, lasts time.Duration)
}

var faults = []fault{
	{"reboot", func(n *network, r *rand.Rand, lasts time.Duration) { n.reboot(pick(r, n.stations...), r, lasts) }},
	{"root-reboot", (*network).rebootRootOrRegistrar},
	{"departure", (*network).depart},
	{"move", (*network).move},
	{"partition", (*network).partition},
	{"bad-link", (*network).spoilLink},
	{"lost-link", (*network).loseLink},
	{"port-down", func(n *network, r *rand.Rand, lasts time.Duration) { n.flap(pick(r, n.stations...), lasts) }},
	{"uplink-down", (*network).cutUplink},
	{"command", (*network).operate},
	{"revocation", (*network).revoke},
}

// FaultKinds lists the kinds of fault.
func FaultKinds() (kinds []FaultKind) {
	for _, f := range faults {
		kinds = append(kinds, f.kind)
	}
	return kinds
}

// faultWindow is the time within which faults begin.
const faultWindow = 3 * time.Minute

// scheduleFaults puts the scenario's faults on the agenda, and returns how long
// it is until the last has ended. They overlap, and some outlast all lifetimes.
func (n *network) scheduleFaults() (total time.Duration) {
	allowed := slices.DeleteFunc(slices.Clone(faults), func(f fault) bool {
		return len(n.Kinds) > 0 && !slices.Contains(n.Kinds, f.kind)
	})
	r := stream(n.Seed, streamFaults)
	var at time.Duration
	for range n.Faults {
		if r.IntN(3) == 0 { // on the heels of the one before
			at += within(r, 2*time.Second)
		} else {
			at = within(r, faultWindow)
		}
		f, own := pick(r, allowed...), stream(r.Uint64(), streamFaults)
		lasts := within(r, pick(r, time.Second, 10*time.Second, 90*time.Second, 90*time.Second, n.Lifetime+time.Minute))
		n.after(at, func() {
			n.traceLine("-", "FAULT %s for %v", f.kind, lasts)
			f.begin(n, own, lasts)
		})
		total = max(total, at+lasts)
	}
	return total
}

func (n *network) reboot(s *station, r *rand.Rand, lasts time.Duration) {
	s.stop(r.IntN(3) == 0)
	n.after(lasts, s.start)
}

func (n *network) rebootRootOrRegistrar(r *rand.Rand, lasts time.Duration) {
	if n.registrar != nil && r.IntN(2) == 0 {
		n.reboot(n.registrar, r, lasts)
	} else {
		n.reboot(n.root, r, lasts)
	}
}

// depart turns a station off for good, which may strand those behind it.
func (n *network) depart(r *rand.Rand, _ time.Duration) {
	if s := pick(r, n.stations...); s != n.root {
		s.stop(r.IntN(3) == 0)
		s.gone = true
	}
}

// move carries a leaf or host to another router. It may or may not notice that
// its link has changed.
func (n *network) move(r *rand.Rand, lasts time.Duration) {
	leaves := n.stations[len(n.routers):]
	if len(leaves) == 0 {
		return
	}
	s := pick(r, leaves...)
	n.place(s, n.leafPlace(r))
	n.tracef(s, "moves into range of %v", s.hears)
	if r.IntN(2) == 0 {
		n.flap(s, min(lasts, time.Second))
	}
}

// partition cuts the mesh along a straight line through a router.
func (n *network) partition(r *rand.Rand, lasts time.Duration) {
	through, normal := pick(r, n.routers...).at, point{}.near(r, radioRange)
	side := func(s *station) bool { return (s.at.x-through.x)*normal.x+(s.at.y-through.y)*normal.y > 0 }
	n.obstruct(&obstacle{func(from, to *station) bool { return side(from) != side(to) }, 1}, lasts)
}

// spoilLink makes a link lossy or dead, one way or both.
func (n *network) spoilLink(r *rand.Rand, lasts time.Duration) {
	a := pick(r, n.stations...)
	if len(a.hears) == 0 {
		return
	}
	b, bothWays, loss := pick(r, a.hears...), r.IntN(2) == 0, pick(r, 0.5, 1)
	n.tracef(a, "loses %v of its frames to %v, both ways: %v", loss, b, bothWays)
	covers := func(from, to *station) bool { return from == a && to == b || bothWays && from == b && to == a }
	n.obstruct(&obstacle{covers, loss}, lasts)
}

// loseLink puts two neighbours out of each other's range for good.
func (n *network) loseLink(r *rand.Rand, _ time.Duration) {
	if a := pick(r, n.routers...); len(a.hears) > 0 {
		b := pick(r, a.hears...)
		n.tracef(a, "no longer hears %v", b)
		a.hears, b.hears = without(a.hears, b), without(b.hears, a)
	}
}

func (n *network) obstruct(o *obstacle, lasts time.Duration) {
	n.medium.obstacles = append(n.medium.obstacles, o)
	n.after(lasts, func() {
		n.traceLine("-", "an obstacle ends")
		n.medium.obstacles = without(n.medium.obstacles, o)
	})
}

// flap takes a station's mesh port down, and tells the station so.
func (n *network) flap(s *station, lasts time.Duration) {
	change := func(by int) {
		s.portDown += by
		n.tracef(s, "has its port up: %v", s.portDown == 0)
		s.command(func(e *slowpath.Engine) error {
			e.SetPortUp(meshPort, s.portDown == 0)
			return nil
		})
	}
	change(+1)
	n.after(lasts, func() { change(-1) })
}

func (n *network) cutUplink(_ *rand.Rand, lasts time.Duration) {
	n.medium.uplinkDown++
	n.after(lasts, func() { n.medium.uplinkDown-- })
}

// revoke has the registrar end a registration, or ask for its proof (RFC 9010
// Figures 9 and 10).
func (n *network) revoke(r *rand.Rand, _ time.Duration) {
	registrar, addr := cmp.Or(n.registrar, n.root), pick(r, pick(r, n.stations...).homes...)
	status := pick(r, nd.StatusMoved, nd.StatusRemoved)
	if n.APND && r.IntN(2) == 0 {
		status = nd.StatusValidationRequested
	}
	registrar.command(func(e *slowpath.Engine) error {
		err := e.Revoke(addr, uint8(status)) // which fails if the address is not registered just now
		n.tracef(registrar, "revokes %v with %q: error %v", addr, status, err)
		return nil
	})
}

// operate gives the root one of an operator's commands.
func (n *network) operate(r *rand.Rand, _ time.Duration) {
	type command struct {
		name string
		do   func(*slowpath.Engine) error
	}
	id, on, rpiType := pick(r, n.instances...).ID, r.IntN(2) == 0, pick[uint8](r, 0x23, 0x63)
	c := pick(r,
		command{"global repair", func(e *slowpath.Engine) error { return e.GlobalRepair(id) }},
		command{"DTSN", func(e *slowpath.Engine) error { return e.IncrementDTSN(id) }},
		command{"refresh", (*slowpath.Engine).RequestRefresh},
		command{"compression", func(e *slowpath.Engine) error { return e.SetCompression(id, on) }},
		command{"proxy", func(e *slowpath.Engine) error { return e.SetProxy(id, on) }},
		command{"RPI type", func(e *slowpath.Engine) error { return e.SetRPIType(id, rpiType) }},
	)
	n.tracef(n.root, "is told: %s (instance %d, %v, %#x)", c.name, id, on, rpiType)
	n.root.command(c.do)
}
