package slowpath_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"rplfwd/internal/codectest"
	"rplfwd/internal/wire/rpl"
	"rplfwd/slowpath"
)

// A diamond is a storing DODAG: the root, left and right below it, mid below left
// but in range of right, and low below mid.
type diamond struct {
	*rig
	root, left, right, mid, low *station
}

func newDiamond(t *testing.T, change func(*diamond)) *diamond {
	d := &diamond{rig: newRig(t)}
	d.root = d.rig.root()
	d.root.instance().MOP = 2
	d.left, d.right = d.router("left", d.root), d.router("right", d.root)
	d.mid = d.router("mid", d.left)
	d.low = d.router("low", d.mid)
	if change != nil {
		change(d)
	}
	d.start()
	d.mid.hear(d.right)
	return d
}

type raw []byte

func (r raw) Append(b []byte) []byte { return append(b, r...) }

func TestStoringDAOsGoHopByHop(t *testing.T) {
	d := newDiamond(t, nil)
	equal(d.rig, "the links", d.root.path(d.low.addr)+d.left.path(d.low.addr)+d.mid.path(d.low.addr), "left:mid:low:")
	d.must(d.root.IncrementDTSN(0))
	d.run(time.Second)
	dao := only(d.rig, d.low.sent("DAO"))
	equal(d.rig, "its addresses", [2]netip.Addr{dao.src, dao.dst}, [2]netip.Addr{d.low.linkLocal, d.mid.linkLocal})
	// The Target of RFC 6550, and a Transit with the I flag and no Parent Address.
	d.matches(dao, "9b 02 .... 00 80 00 .. 05 12 00 80 20010db8 00010000 000000ff fe000005 06 04 40 80 f1 1e")
}

func TestExternalTargetsAreNonStoringInBothModes(t *testing.T) {
	prefix := netip.MustParsePrefix("2001:db8:e::/48")
	for mop, want := range map[uint8]string{1: "left: left mid low", 2: "left: low"} {
		var host *station
		d := newDiamond(t, func(d *diamond) {
			d.root.instance().MOP, d.low.instance().External, host = mop, []netip.Prefix{prefix}, d.host("host", d.low)
		})
		for _, addr := range []netip.Addr{host.addr, prefix.Addr()} {
			equal(d.rig, "the root's path", d.root.path(addr), want)
			equal(d.rig, "external", d.root.route(addr).External, true)
			equal(d.rig, "a route on the way", d.mid.path(addr), "none")
		}
	}
}

func TestStoringDCOCleansTheOldPath(t *testing.T) {
	d := newDiamond(t, nil)
	dio := d.left.dio(rpl.InfiniteRank)
	dio.MOP = rpl.MOPStoring
	d.left.say(d.mid, dio)
	d.run(3 * time.Second)
	equal(d.rig, "the new parent", d.mid.dodag().Parent, d.right.addr)
	for _, s := range []*station{d.mid, d.low} {
		equal(d.rig, "the root's path", d.root.path(s.addr), "right:")
		equal(d.rig, "the old path", d.left.path(s.addr), "none")
	}
	equal(d.rig, "where both paths meet again", d.mid.path(d.low.addr), "low:")
	equal(d.rig, "DCOs", [3]int{len(d.root.dcos()), len(d.left.dcos()), len(d.mid.dcos())}, [3]int{2, 2, 0})
	equal(d.rig, "DCO-ACKs", [2]int{len(d.left.sent("DCO-ACK")), len(d.mid.sent("DCO-ACK"))}, [2]int{2, 2})
	equal(d.rig, "the status", d.left.dcos()[0].Status, 195)
	equal(d.rig, "No-Paths", len(d.left.daos()), 0)
}

func TestStoringNoPathGoesUp(t *testing.T) {
	for name, c := range map[string]struct {
		lose   func(*diamond)
		within time.Duration
	}{
		"shutdown":         {func(d *diamond) { d.low.Shutdown() }, time.Second},
		"NUD":              {func(d *diamond) { d.low.off = true }, 35 * time.Second},
		"forwarding error": {func(d *diamond) { d.mid.ForwardingError(0, d.low.link(), d.low.addr) }, time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDiamond(t, nil)
			d.mid.ForwardingError(0, d.right.link(), d.low.addr) // not by the child that has it
			d.run(time.Second)
			equal(d.rig, "before", d.root.path(d.low.addr), "left:")
			c.lose(d)
			d.runUntil(c.within, "the route goes", func() bool { return d.root.path(d.low.addr) == "none" })
			equal(d.rig, "another route", d.root.path(d.mid.addr), "left:")
		})
	}
}

func TestUnknownROVRSizeIsPassedOnAndLogged(t *testing.T) {
	d := newDiamond(t, nil)
	target := "05 3a 05 80 20010db8 00010000 00000000 000a0001" + string(slices.Repeat([]byte("5a"), 40)) // ROVRsz 5
	d.scripted("child", d.left).say(d.left, raw(codectest.Hex("9b 02 0000 00 80 00 01", target, "06 04 00 80 03 1e")))
	d.run(time.Second)
	d.matches(only(d.rig, d.left.sent("DAO")), "9b 02 .... 00 80 00 ..", target, "06 04 00 80 03 1e")
	equal(d.rig, "the route", d.root.path(address(1)), "left:")
	equal(d.rig, "warned", d.left.noticed(slowpath.Warning, "unknown size") && d.root.noticed(slowpath.Warning, "unknown size"), true)
}

func TestStoringDAOWithoutATransit(t *testing.T) {
	d := newDiamond(t, nil)
	d.scripted("child", d.left).say(d.left, &rpl.DAO{Groups: []rpl.Group{{Targets: []rpl.Target{{Prefix: single(address(1))}}}}})
	d.run(time.Second)
	equal(d.rig, "the route", d.root.path(address(1)), "left:")
	equal(d.rig, "DAO-ACKs that nobody asked for", len(d.left.daoAcks()), 0)
}

func TestNodeLeavesAParentThatRejectsIt(t *testing.T) {
	d := newDiamond(t, func(d *diamond) { d.left.cfg.Limits.Routes = 2 })
	late := d.router("late", d.left)
	d.start()
	equal(d.rig, "ready below a full parent", late.Status().Ready, false)
	late.hear(d.right)
	d.right.RankError(0)
	d.runUntil(5*time.Second, "another parent", func() bool { return d.root.path(late.addr) == "right:" })
	equal(d.rig, "the full parent's routes", d.left.path(d.low.addr), "mid:")
}
