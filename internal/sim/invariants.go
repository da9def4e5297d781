package sim

import (
	"fmt"
	"slices"
	"time"

	"rplfwd/slowpath"
)

// An Invariant is something that must hold once faults have stopped.
type Invariant string

// The invariants. Their checks are in reachable.go, owners.go, loops.go, listeners.go,
// anycast.go, expiry.go and expiry_groups.go.
const (
	// Reachable: every node with a chain of running routers to the root owns its
	// address. Each address that it owns exchanges packets with the outside host,
	// both ways, and sends one to another node.
	Reachable Invariant = "reachable"
	// OneOwner: the nodes that use an address, and the routers and the registrar
	// that hold it, all agree on one owner.
	OneOwner Invariant = "one owner"
	// NoLoop: neither parents nor downward routes form a cycle, and no packet
	// circles, not even one for an address that has left.
	NoLoop Invariant = "no loop"
	// EachListenerOnce: a packet for a group, from anywhere in its scope, reaches each
	// listener once and nobody else.
	EachListenerOnce Invariant = "each listener once"
	// OneMember: a packet for an anycast target reaches one member, the same for all
	// of its flow.
	OneMember Invariant = "one member"
	// Expired: nothing is kept for an address that nobody refreshes, or for a member
	// that has left.
	Expired Invariant = "expired state is gone"
)

// A Violation is a breach of an Invariant.
type Violation struct {
	Invariant Invariant
	At        time.Duration
	Detail    string
}

func (v Violation) String() string {
	return fmt.Sprintf("at %v, %q fails: %s", v.At.Round(time.Millisecond), v.Invariant, v.Detail)
}

// An audit collects the violations of one moment.
type audit struct {
	*network
	attached   []*station
	violations []Violation
}

func (n *network) newAudit() *audit {
	a := &audit{network: n}
	a.attached, _ = n.attached()
	return a
}

func (a *audit) fail(invariant Invariant, format string, args ...any) {
	a.violations = append(a.violations, Violation{invariant, a.now, fmt.Sprintf(format, args...)})
}

// checkService checks all that users would notice. It takes virtual time.
func (a *audit) checkService() {
	a.checkOneOwner()
	a.checkParents()
	a.checkDownwardRoutes()
	a.checkReachable()
	if len(a.targets) > 0 {
		a.checkTargets(a.senders(a.endpoints()))
	}
}

func (a *audit) withRegistrar() []*station {
	if a.registrar == nil || !a.registrar.isOn() {
		return a.attached
	}
	return append(slices.Clone(a.attached), a.registrar)
}

func (s *station) learnedRoutes() []slowpath.Route {
	if !s.isOn() {
		return nil
	}
	return allPages(s.node.Engine().Routes)
}

func (s *station) registrations() []slowpath.Registration {
	return allPages(s.node.Engine().Registrations)
}

func allPages[T any](list func(from slowpath.Cursor, limit int) ([]T, slowpath.Cursor)) (all []T) {
	const pageSize = 256
	for page, next := list(0, pageSize); ; page, next = list(next, pageSize) {
		if all = append(all, page...); next == 0 {
			return all
		}
	}
}
