package tables

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"
)

type legacy []string

func (l *legacy) InheritNeighbor(a netip.Addr, n Neighbor) {
	*l = append(*l, fmt.Sprintf("%v is on port %d at %v, leaf %v", a, n.Link.Port, n.Link.Addr, n.Leaf))
}

func (l *legacy) InheritRoute(target netip.Prefix, p Path) {
	*l = append(*l, fmt.Sprintf("%v by port %d and %v", target, p.Link.Port, p.Hops))
}

func TestPrevious(t *testing.T) {
	limits := Limits{Routes: 16, Paths: 16, Neighbors: 16}
	kept, dropped := Port{Ifindex: 5, MTU: 1500}, Port{Ifindex: 5, VLAN: 7, MTU: 1500}
	for _, compress := range []bool{false, true} {
		old, w := newRoot(t, limits)
		in, other := rootInstance, rootInstance
		in.Compress, other.ID = compress, 9
		must(t, errors.Join(w.SetPorts([]Port{kept, dropped}), w.SetInstance(in), w.SetInstance(other)))
		route := func(target netip.Prefix, p Path) {
			id, err := w.NewPath(p)
			must(t, errors.Join(err, w.SetRoute(p.Instance, target, Route{Path: id})))
		}
		hops, link := []netip.Addr{meshAddr(2), meshAddr(3)}, Link{Addr: mac(1)}
		route(host(meshAddr(4)), Path{Hops: hops, Link: link})
		route(prefix("2001:db8:7::/48"), Path{Hops: hops[:1], Link: link})
		must(t, w.SetNeighbor(meshAddr(5), Neighbor{Link: Link{Addr: mac(5)}, Leaf: true}))
		// None of these is inherited.
		route(host(meshAddr(10)), Path{})
		route(host(meshAddr(11)), Path{Hops: hops, Link: Link{Port: 1, Addr: mac(1)}})
		route(host(meshAddr(12)), Path{Instance: other.ID, Hops: hops, Link: link})
		route(host(meshAddr(13)), Path{Hops: hops, Link: link})
		w.DeleteRoute(0, host(meshAddr(13)))
		must(t, errors.Join(w.SetRoute(0, prefix("2001:db8:8::/48"), Route{ToHost: true}), w.SetNeighbor(meshAddr(14), Neighbor{Unreachable: true})))

		fresh, w := newRoot(t, limits)
		must(t, w.SetPorts([]Port{{Ifindex: 6, MTU: 1500}, {Ifindex: 8, MTU: 1500}, kept}))
		var got legacy
		must(t, fresh.Previous(old.mem, &got))
		slices.Sort(got[1:])
		want := legacy{
			"2001:db8:1::5 is on port 2 at 02:00:00:00:00:05, leaf true",
			"2001:db8:1::4/128 by port 2 and [2001:db8:1::2 2001:db8:1::3]",
			"2001:db8:7::/48 by port 2 and [2001:db8:1::2]",
		}
		if !slices.Equal(got, want) {
			t.Errorf("compression %v: got %q", compress, got)
		}
		if fresh.Previous(make(Memory, 1<<16), &got) == nil || fresh.Previous(old.mem[:100], &got) == nil {
			t.Error("a block without tables was read")
		}
	}
}
