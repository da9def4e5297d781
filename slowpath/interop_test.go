package slowpath_test

import (
	"net/netip"
	"testing"
	"time"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
)

func TestOmitROVR(t *testing.T) {
	r := newRig(t)
	root := r.root()
	router := r.router("router", root)
	router.instance().OmitROVR = true
	leaf := r.scripted("leaf", router)
	root.boot()
	router.boot()
	r.run(15 * time.Second)
	own := router.daos()[0].Groups[0].Targets[0]
	equal(r, "its own Target", own, rpl.Target{Prefix: single(router.addr)})

	leaf.attach(router, leaf.addr)
	r.log = nil
	r.says(leaf.ask(router, leaf.ns(leaf.addr, 2)), nd.StatusSuccess, true)
	equal(r, "the leaf's Target", only(r, router.daos()).Groups[0].Targets[0], rpl.Target{Prefix: single(leaf.addr)})
	equal(r, "the TID of the router's own EDAR", only(r, router.edars()).TID, 2)
}

// Contiki-NG repeats the flags of its parent's PIO, with the bits after the prefix cleared.
func TestParentIsNotNamedByABarePrefix(t *testing.T) {
	r := newRig(t)
	parent, router := r.underScriptedRoot(func(dio *rpl.DIO) { dio.Rank, dio.Prefixes[0].Prefix = 512, meshPrefix })
	equal(r, "the Parent Address", router.daos()[0].Groups[0].Transits[0].Parent, wire.WithIID(meshPrefix, parent.mac))
}

func TestRootAnswersToItsInterfaceIdentifier(t *testing.T) {
	r := newRig(t)
	root := r.root()
	child := r.scripted("child", root)
	r.start()
	transit := rpl.Transit{Parent: netip.MustParseAddr("2001:db8:1::ff:fe00:1"), PathLifetime: 30}
	equal(r, "the status", child.advertise(root, rpl.Target{Prefix: single(child.addr)}, transit), rpl.StatusAccepted)
	equal(r, "the parent", root.route(child.addr).Via, rootAddr)
	equal(r, "reachable", root.route(child.addr).Reachable, true)
}

func TestSettingsForOtherStacksReachTheTables(t *testing.T) {
	for _, on := range []bool{false, true} {
		r := newRig(t)
		root := r.root()
		root.instance().RPIType = 0x63
		router := r.router("router", root)
		in := router.instance()
		in.FullRank, in.InlineHeaders, in.ForceRPI23 = on, on, on
		r.start()

		reader := router.tables.NewReader()
		reader.Begin()
		got, rank := *reader.Instance(0), router.dodag().Rank
		reader.End()
		want := [3]uint16{rank / 256, 0, 0x63}
		if on {
			want = [3]uint16{rank, rank, 0x23}
		}
		equal(r, "a forwarder's and a source's SenderRank, and the RPI type", [3]uint16{got.DAGRank, got.SourceRank, uint16(got.RPIType)}, want)
		equal(r, "inline headers", got.InlineHeaders, on)
	}
}
