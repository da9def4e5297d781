package slowpath_test

import (
	"net/netip"
	"testing"
	"time"

	"rplfwd/internal/wire/nd"
	"rplfwd/internal/wire/rpl"
)

// These are more routes than it takes for a DAO's searches to be prefetched.
func TestManyRoutesAreLearnedAndMoved(t *testing.T) {
	const leaves, perDAO = 36_000, 40
	for _, storing := range []bool{false, true} {
		r, root, a, b := scriptedMesh(t, func(root *station) {
			root.limits.Routes, root.cfg.Limits.Routes, root.cfg.Limits.Registry = 2*leaves, 2*leaves, leaves
			if storing {
				root.instance().MOP = 2
			}
		})
		advertise := func(router *station, first int, sequence uint8) {
			g := rpl.Group{Transits: []rpl.Transit{{PathSequence: sequence, PathLifetime: 30}}}
			for n := first; n < first+perDAO; n++ {
				g.Targets = append(g.Targets, rpl.Target{Prefix: single(address(n)), ROVR: nd.ROVRFrom8([8]byte{1}), Proxy: !storing})
			}
			if storing {
				router.say(root, &rpl.DAO{Groups: []rpl.Group{g}})
				return
			}
			g.Transits[0].External, g.Transits[0].Parent = true, router.addr
			router.tell(root, &rpl.DAO{Groups: []rpl.Group{g}})
		}
		for first := 0; first < leaves; first += perDAO {
			advertise(a, first, 1)
		}
		advertise(b, 0, 2)
		r.run(10 * time.Millisecond)
		for leaf, router := range map[netip.Addr]*station{address(0): b, address(perDAO): a, address(leaves - 1): a} {
			path, _ := root.tables.Route(0, leaf)
			equal(r, "the link to "+leaf.String(), path.Link.Addr, router.mac)
		}
	}
}
