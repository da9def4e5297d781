package slowpath_test

import (
	"fmt"
	"testing"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
	"rplfwd/slowpath/internal/lollipop"
)

// addStandby returns a root that is off, with the DODAGID and the neighbours of another.
func (r *rig) addStandby(root *station) *station {
	standby := r.add("standby", slowpath.RoleRoot)
	standby.instance().MOP, standby.off = root.instance().MOP, true
	for neighbor := range root.ports {
		standby.hear(neighbor)
	}
	return standby
}

// The probes by which nodes would notice by themselves take 22 s at least.
func TestTakeOver(t *testing.T) {
	for _, mop := range []uint8{1, 2} {
		for _, repairs := range []int{0, 1, 20} {
			for _, copied := range []bool{false, true} {
				t.Run(fmt.Sprintf("MOP %d after %d repairs, with a copy %v", mop, repairs, copied), func(t *testing.T) {
					r := newRig(t)
					root := r.root()
					root.instance().MOP = mop
					router := r.router("router", root)
					far, near := r.host("far", router), r.host("near", root)
					standby := r.addStandby(root)
					r.start()
					saved := root.saveAll()
					for range repairs {
						r.must(root.GlobalRepair(0))
						r.run(5 * time.Second)
					}
					if router.dodag().Version != root.dodag().Version {
						t.Fatal("the router has not followed")
					}
					version := root.dodag().Version

					if root.off = true; copied {
						standby.bootFrom(saved, false)
						equal(r, "the leaf is reached before any message", standby.Reaches(single(far.addr)), true)
					} else {
						standby.boot()
					}
					r.must(standby.TakeOver())
					r.run(500 * time.Millisecond)
					equal(r, "the parent", router.dodag().ParentLink.Addr, standby.mac)
					equal(r, "the Version is newer", lollipop.Older(version, router.dodag().Version), true)
					equal(r, "the leaf is reached", standby.Reaches(single(far.addr)), true)
					r.run(6 * time.Second)
					equal(r, "the root's own leaf has come over", near.sendsBy(standby) && standby.Reaches(single(near.addr)), true)
					equal(r, "the Version has settled", router.dodag().Version, standby.dodag().Version)
				})
			}
		}
	}
}

// At Version 1 the standby's own 240 is newer, and 241 is older (RFC 6550 §7.2). Nodes that
// took both would be ahead of those below them, and behind.
func TestTakeOverBeginsOneVersion(t *testing.T) {
	for _, detached := range []bool{false, true} {
		for seed := range uint8(4) {
			r := newRig(t)
			root := r.root()
			upper := r.router("upper", root)
			lower := r.router("lower", upper)
			standby := r.addStandby(root)
			standby.cfg.Seed[2] = seed
			r.start()
			for root.dodag().Version != 1 {
				r.must(root.GlobalRepair(0))
				r.run(100 * time.Millisecond)
			}
			if detached {
				root.Shutdown()
			}
			r.run(10 * time.Second)
			root.off = true
			standby.boot()
			r.must(standby.TakeOver())
			r.run(500 * time.Millisecond)
			equal(r, "the lower router is reached", standby.Reaches(single(lower.addr)), true)
			r.run(5 * time.Second)
			equal(r, "the first Version", standby.dios()[0].Version, 2)
			equal(r, "the last", standby.dodag().Version, 2)
		}
	}
}

func TestTakeOverIsNotMisledByANodeThatLags(t *testing.T) {
	r := newRig(t)
	root := r.root()
	router, laggard := r.router("router", root), r.scripted("laggard", root)
	standby := r.addStandby(root)
	r.start()
	r.must(root.GlobalRepair(0))
	r.run(5 * time.Second)
	root.off = true
	standby.bootFrom(root.saveAll(), false)
	r.must(standby.TakeOver())
	laggard.multicast(rpl.AllNodes, laggard.dio(512))
	r.run(500 * time.Millisecond)
	equal(r, "the parent", router.dodag().ParentLink.Addr, standby.mac)
}

// Reading a large state file takes seconds, in which the root can neither ask nor hear.
func TestTakeOverAfterASlowStart(t *testing.T) {
	r := newRig(t)
	root := r.root()
	router := r.router("router", root)
	standby := r.addStandby(root)
	r.start()
	saved := root.saveAll()
	r.must(root.GlobalRepair(0))
	r.run(5 * time.Second)
	root.off = true
	standby.bootFrom(saved, false)
	r.must(standby.TakeOver())
	standby.off = true
	r.run(2 * time.Second)
	standby.off = false
	standby.Advance(r.now)
	r.run(500 * time.Millisecond)
	equal(r, "the parent", router.dodag().ParentLink.Addr, standby.mac)
}

func TestTakeOverOfLeavesAlone(t *testing.T) {
	r := newRig(t)
	root := r.root()
	leaf := r.add("leaf", slowpath.RoleLeaf, root)
	standby := r.addStandby(root)
	r.start()
	root.off = true
	standby.boot()
	r.must(standby.TakeOver())
	r.run(2 * time.Second)
	equal(r, "the leaf is reached", standby.Reaches(single(leaf.addr)), true)
	equal(r, "a leaf can take over", leaf.TakeOver() == nil, false)
}

func TestTwoActiveRootsDoNotStorm(t *testing.T) {
	r := newRig(t)
	root := r.root()
	router := r.router("router", root)
	standby := r.addStandby(root)
	standby.hear(root)
	r.start()
	root.Receive(slowpath.Message{Packet: wire.ICMPPacket(root.linkLocal, rpl.AllNodes, 255, root.dio(256).Append(nil)), From: root.link()})
	equal(r, "its own DIO alarms a root", root.noticed(slowpath.Warning, "another root"), false)
	standby.boot()
	r.must(standby.TakeOver())
	r.run(30 * time.Second)
	versions := map[uint8]bool{}
	for _, dio := range router.dios() {
		versions[dio.Version] = true
	}
	if len(versions) > 22 {
		t.Errorf("the DODAG has had %d Versions in 30 s", len(versions))
	}
	equal(r, "the operator is told", root.noticed(slowpath.Warning, "another root has the DODAGID"), true)

	standby.Shutdown()
	r.run(5 * time.Second)
	equal(r, "the parent in the end", router.dodag().ParentLink.Addr, root.mac)
	equal(r, "the router is reached", root.Reaches(single(router.addr)), true)
}
