package slowpath_test

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
)

// watchTargets returns a check of what a root reaches, as seen by one who asks only about
// the targets that WatchTargets names.
func (s *station) watchTargets(targets ...netip.Prefix) (reaches func(when string, want ...netip.Prefix)) {
	seen, stale := map[netip.Prefix]bool{}, slices.Clone(targets)
	var routers []netip.Addr
	s.WatchTargets(func(target netip.Prefix, isRouter bool) {
		if stale = append(stale, target); !target.IsValid() {
			stale = append(stale, targets...)
		} else if isRouter {
			routers = append(routers, target.Addr())
		}
	})
	return func(when string, want ...netip.Prefix) {
		s.rig.Helper()
		members, _ := s.Groups(0, 1000)
		for _, target := range targets {
			isMember := func(m slowpath.Member) bool { return m.Target == target && slices.Contains(routers, m.Address) }
			if slices.Contains(stale, target) || slices.Contains(routers, s.route(target.Addr()).Via) || slices.ContainsFunc(members, isMember) {
				seen[target] = s.Reaches(target)
			}
			if wanted := slices.Contains(want, target); seen[target] != wanted || s.Reaches(target) != wanted {
				s.rig.Errorf("%s: %v is seen as %v and is %v, want %v", when, target, seen[target], s.Reaches(target), wanted)
			}
		}
		stale, routers = nil, nil
	}
}

func TestReachesFollowsPaths(t *testing.T) {
	r := newRig(t)
	root := r.root()
	upper, other, lower := r.scripted("upper", root), r.scripted("other", root), r.scripted("lower")
	r.start()
	leaf := address(1)
	targets := []netip.Prefix{meshPrefix, single(rootAddr), single(upper.addr), single(lower.addr), single(leaf)}
	reaches := root.watchTargets(targets...)
	reaches("at the start", targets[:2]...)

	lower.tell(root, daoFor(rpl.Target{Prefix: single(lower.addr)}, rpl.Transit{Parent: upper.addr, PathLifetime: 30}))
	r.run(time.Second)
	lower.serve(root, leaf, 1, 30)
	reaches("below an unknown parent", targets[:2]...)
	upper.joinBelow(root, root, 1)
	reaches("with a whole path", targets...)

	upper.advertise(root, rpl.Target{Prefix: single(upper.addr)}, rpl.Transit{Parent: rootAddr, PathSequence: 2})
	reaches("after a No-Path above", targets[:2]...)
	other.joinBelow(root, root, 1)
	reaches("beside a new router", targets[:2]...)
	other.serve(root, leaf, 2, 30)
	reaches("when the leaf has moved to that", meshPrefix, single(rootAddr), single(leaf))
}

func TestReachesFollowsPortsAndMembers(t *testing.T) {
	for _, mop := range []uint8{1, 2, 3, 5} {
		t.Run(fmt.Sprint("MOP ", mop), func(t *testing.T) {
			r := newRig(t)
			root := r.root()
			root.instance().MOP = mop
			router := r.router("router", root)
			far, near := r.host("far", router), r.host("near", root)
			root.ports[near] = secondPort
			service := single(address(0xaaa))
			far.cfg.Anycast = []netip.Prefix{service}
			root.boot()
			targets := []netip.Prefix{meshPrefix, single(near.addr), single(router.addr), single(far.addr), service}
			reaches := root.watchTargets(targets...)
			reaches("at the start", meshPrefix)
			r.start()
			reaches("when all have joined", targets...)

			root.SetPortDrained(meshPort, true)
			r.run(5 * time.Second)
			reaches("by a drained port", targets...)
			far.Shutdown()
			r.run(5 * time.Second)
			reaches("when the member has left", targets[:3]...)
			root.SetPortUp(meshPort, false)
			reaches("with one port down", targets[:2]...)
			root.SetPortUp(secondPort, false)
			reaches("with both down")
		})
	}
}
