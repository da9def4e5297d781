// Package sim runs a whole network of real nodes, slow path and fast path, on
// one goroutine in virtual time. All that happens follows from a Scenario and
// its seed, so any run can be repeated frame for frame.
//
// A run forms the mesh, harms it with faults, lets it recover, and then holds it
// to the invariants in invariants.go.
package sim

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"rplfwd/slowpath"
	"rplfwd/tables"
)

// A Shape is how routers are laid out.
type Shape string

// The shapes.
const (
	Line   Shape = "line"   // a chain from the root
	Grid   Shape = "grid"   // a square around the root; a router hears four others
	Random Shape = "random" // scattered around the root; a router hears about eight
)

// MaxNodes bounds a Scenario.
const MaxNodes = 20_000

// A Scenario describes a network and what happens to it.
type Scenario struct {
	Seed  uint64
	Shape Shape

	Routers  int // apart from the root
	Leaves   int // RPL-aware
	Hosts    int // RPL-unaware
	Rivals   int // pairs of hosts that also claim one more address, the same for both
	Prefixes int // routers that have an external prefix behind them

	Instances    int  // that the root runs, and every RPL node joins
	SharedPrefix bool // they have one prefix and DODAGID, and not one each
	Mixed        bool // every second one has the opposite kind of MOP, Objective, Compression and NoProxy

	MOP               uint8 // 1, 2, 3 or 5
	Hybrid            bool  // MOP 1 has a multicast tree, and not ingress replication
	Objective         slowpath.Objective
	Compression       bool
	LoWPAN            bool // all frames are IPHC, which hosts cannot read
	NoProxy           bool
	SeparateRegistrar bool
	APND              bool          // required by routers; half the keys are ECDSA, half Ed25519
	HostRouters       int           // how many routers a host registers with
	Lifetime          time.Duration // of routes, registrations and RAs, in whole minutes

	Groups    int     // multicast
	Anycasts  int     // addresses and prefixes
	Listeners float64 // the share of nodes that listen to each from power-on
	Churn     int     // how often a node joins or leaves one, while the faults strike
	MLD       bool    // every second host tells of its groups by MLD alone

	// What the medium does to a frame until the faults stop. Delay stays.
	Loss      float64
	Reorder   float64 // the share of frames that are held back
	Duplicate float64
	Delay     time.Duration // of a hop, on average

	Faults int
	Kinds  []FaultKind // to draw the faults from; none means all
}

// Default returns a mesh of 100 nodes with rplfwd's default settings.
func Default() Scenario {
	return Scenario{
		Seed: 1, Shape: Random, Routers: 24, Hosts: 75,
		Instances: 1, MOP: 1, HostRouters: 1, Lifetime: 30 * time.Minute, Delay: 5 * time.Millisecond, Listeners: 0.1,
	}
}

// Small draws a small network and all its settings from a seed.
func Small(seed uint64) Scenario {
	r := stream(seed, streamScenario)
	chance := func(n int) bool { return r.IntN(n) == 0 }
	s := Scenario{
		Seed:              seed,
		Shape:             pick(r, Line, Grid, Random, Random),
		Routers:           1 + r.IntN(10),
		Leaves:            r.IntN(4),
		Hosts:             r.IntN(7),
		MOP:               pick[uint8](r, 1, 2),
		Objective:         pick(r, slowpath.OF0, slowpath.MRHOF),
		Compression:       chance(2),
		NoProxy:           chance(4),
		SeparateRegistrar: chance(3),
		APND:              chance(6),
		HostRouters:       pick(r, 1, 1, 2),
		Lifetime:          pick(r, 2*time.Minute, 3*time.Minute, 5*time.Minute),
		Loss:              pick(r, 0, 0.02, 0.1, 0.2),
		Reorder:           pick(r, 0, 0.05, 0.3),
		Duplicate:         pick(r, 0, 0, 0.05),
		Delay:             pick(r, time.Millisecond, 5*time.Millisecond, 30*time.Millisecond),
		Faults:            r.IntN(13),
	}
	s.Rivals = r.IntN(s.Hosts/2 + 1)
	s.Prefixes = r.IntN(min(s.Routers, 2) + 1)
	s.LoWPAN = s.Hosts == 0 && chance(2)
	s.Instances, s.SharedPrefix, s.Mixed = pick(r, 1, 1, 1, 2, 2, 3), chance(2), chance(2)
	return s
}

// SmallWithGroups is Small with multicast and anycast, in any mode.
func SmallWithGroups(seed uint64) Scenario {
	s, r := Small(seed), stream(seed, streamGroups)
	s.MOP = pick[uint8](r, 1, 1, 2, 3, 3, 5)
	s.Hybrid = s.MOP == 1 && r.IntN(2) == 0
	s.Groups, s.Anycasts = 1+r.IntN(2), r.IntN(4)
	if s.MOP == 2 {
		s.Groups, s.Anycasts = 0, max(s.Anycasts, 1)
	}
	s.Listeners, s.Churn = pick(r, 0, 0.2, 0.5, 0.9), r.IntN(25)
	s.MLD = s.HostRouters == 1 && r.IntN(2) == 0
	return s
}

// Nodes returns the size of the mesh, root included.
func (s *Scenario) Nodes() int { return 1 + s.Routers + s.Leaves + s.Hosts }

// Validate reports the first setting that Run would refuse.
func (s *Scenario) Validate() error {
	const (
		maxLifetime = 254 * time.Minute // a Path Lifetime in units of a minute
		maxFaults   = 10_000
		maxTargets  = 64 // that a node may listen to
	)
	isShare := func(p float64) bool { return p >= 0 && p < 1 }
	switch {
	case !slices.Contains([]Shape{Line, Grid, Random}, s.Shape):
		return fmt.Errorf("the shape is line, grid or random, not %q", s.Shape)
	case min(s.Routers, s.Leaves, s.Hosts, s.Rivals, s.Prefixes, s.Faults, s.Groups, s.Anycasts, s.Churn) < 0:
		return errors.New("a count is negative")
	case max(s.Routers, s.Leaves, s.Hosts) >= MaxNodes || s.Nodes() > MaxNodes:
		return fmt.Errorf("there are more than %d nodes", MaxNodes)
	case max(s.Faults, s.Churn) > maxFaults:
		return fmt.Errorf("there are more than %d faults, or joins and leaves", maxFaults)
	case s.Groups > maxTargets-s.Anycasts:
		return fmt.Errorf("there are more than %d groups and anycast targets", maxTargets)
	case s.Churn > 0 && s.Groups+s.Anycasts == 0:
		return errors.New("churn needs groups or anycast targets")
	case !(s.Listeners >= 0 && s.Listeners <= 1):
		return errors.New("the share of listeners is from 0 to 1")
	case s.Shape == Line && s.Routers >= tables.MaxHops:
		return fmt.Errorf("a line has at most %d routers, since a route has at most %d hops", tables.MaxHops-1, tables.MaxHops)
	case s.Rivals > s.Hosts/2:
		return errors.New("each pair of rivals needs two hosts")
	case s.Prefixes > s.Routers:
		return errors.New("each external prefix needs a router")
	case s.Instances < 1 || s.Instances > tables.MaxInstances:
		return fmt.Errorf("there are 1 to %d instances, not %d", tables.MaxInstances, s.Instances)
	case !slices.Contains([]uint8{1, 2, 3, 5}, s.MOP):
		return fmt.Errorf("the MOP is 1, 2, 3 or 5, not %d", s.MOP)
	case s.MOP == 2 && s.Groups > 0:
		return errors.New("MOP 2 carries no multicast")
	case s.MOP != 1 && s.Hybrid:
		return errors.New("the hybrid is a form of MOP 1")
	case s.LoWPAN && s.Hosts > 0:
		return errors.New("hosts cannot read LoWPAN framing")
	case s.MLD && s.HostRouters > 1:
		return errors.New("a host that knows only MLD would get a copy from each of its routers")
	case s.HostRouters < 1:
		return errors.New("a host needs at least one router")
	case s.Lifetime < time.Minute || s.Lifetime > maxLifetime || s.Lifetime%time.Minute != 0:
		return fmt.Errorf("the lifetime is 1 to 254 whole minutes, not %v", s.Lifetime)
	case !isShare(s.Loss) || !isShare(s.Reorder) || !isShare(s.Duplicate):
		return errors.New("a share of frames is at least 0 and less than 1")
	case s.Delay < time.Microsecond || s.Delay > time.Second:
		return fmt.Errorf("the delay is between 1µs and 1s, not %v", s.Delay)
	}
	for _, kind := range s.Kinds {
		if !slices.Contains(FaultKinds(), kind) {
			return fmt.Errorf("%q is not a kind of fault: choose from %v", kind, FaultKinds())
		}
	}
	return nil
}

// Each purpose draws from a stream of its own, so that a seed keeps its layout
// and its faults when the nodes' code changes what they send.
const (
	streamScenario = iota
	streamLayout
	streamFaults
	streamMedium
	streamTraffic
	streamNodes // plus a node's index

	streamGroups = streamNodes + MaxNodes + iota
	streamListeners
	streamChurn
)

func stream(seed, purpose uint64) *rand.Rand { return rand.New(rand.NewPCG(seed, purpose)) }

func pick[T any](r *rand.Rand, from ...T) T { return from[r.IntN(len(from))] }

// within returns a duration from 0 up to limit.
func within(r *rand.Rand, limit time.Duration) time.Duration {
	return time.Duration(r.Int64N(int64(limit)))
}

func draw32(r *rand.Rand) (b [32]byte) {
	for i := range b {
		b[i] = byte(r.Uint32())
	}
	return b
}
