package tables

import (
	"errors"
	"net/netip"
	"slices"
	"testing"

	"rplfwd/internal/wire"
)

func TestLimitsOutOfRange(t *testing.T) {
	for _, l := range []Limits{{Routes: -1}, {Paths: -1}, {Neighbors: -1}, {Routes: 1 << 30}, {Paths: 1 << 21}} {
		if _, err := New(l, 1); err == nil {
			t.Errorf("%+v were accepted", l)
		}
	}
	if _, err := (Limits{Routes: 4 << 20, Paths: 100_000, Neighbors: 10_000}).Size(); err != nil {
		t.Errorf("four million routes: %v", err)
	}
}

func TestNewInChecksItsMemory(t *testing.T) {
	roomy, _ := newRoot(t, Limits{Routes: 1000})
	mem := roomy.mem
	clear(mem)
	size, err := Limits{}.Size()
	must(t, err)
	for name, bad := range map[string]Memory{"none": nil, "short": mem[:size-1], "unaligned": mem[8:]} {
		if _, err := NewIn(bad, Limits{}, 1); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	_, err = NewIn(mem[:size], Limits{}, 1)
	must(t, err)
}

// fill adds n of everything, each on its own link address, and returns the errors.
func fill(w *Writer, first, n uint64) (errs []error) {
	for i := first; i < first+n; i++ {
		link := func(port int) Link {
			return Link{port, wire.MAC(2<<40 | i).LinkAddr()}
		}
		id, err := w.NewPath(Path{Hops: []netip.Addr{meshAddr(i)}, Link: link(0)})
		errs = append(errs, err,
			w.SetRoute(0, host(meshAddr(i)), Route{Path: id, ToHost: err != nil}),
			w.SetNeighbor(meshAddr(i<<32), Neighbor{Link: link(1)}),
			w.SetUplinkNeighbor(2, meshAddr(i<<40), link(2).Addr))
	}
	return errs
}

func TestFullTablesLoseNothing(t *testing.T) {
	const n = 2000
	tables, w := newRoot(t, Limits{Routes: n, Paths: n, Neighbors: n})
	must(t, errors.Join(fill(w, 1, n)...))
	before := slices.Clone(tables.mem)
	for i, err := range append(fill(w, n+1, 1), w.SetUplinkRoute(prefix("::/0"), UplinkRoute{})) {
		if !errors.Is(err, ErrFull) {
			t.Errorf("operation %d: %v", i, err)
		}
	}
	if !slices.Equal(tables.mem, before) || tables.Usage() != (Usage{Routes: n, Paths: n, Neighbors: n, Uplink: n}) {
		t.Errorf("a refusal changed the tables; usage is %+v", tables.Usage())
	}
	r := begin(tables)
	for i := uint64(1); i <= n; i++ {
		p, _ := tables.Route(0, meshAddr(i))
		if !slices.Equal(p.Hops, []netip.Addr{meshAddr(i)}) ||
			r.Neighbor(wire.AddrFrom(meshAddr(i<<32))) == nil || r.UplinkNeighbor(wire.AddrFrom(meshAddr(i<<40))) == nil ||
			r.Sender(0, p.Link.Addr.Padded()) != SenderRouter {
			t.Fatalf("entry %d is lost", i)
		}
		must(t, w.SetNeighbor(meshAddr(i<<32), Neighbor{Link: p.Link, Leaf: true}))
	}
}

func TestInstanceLimit(t *testing.T) {
	tables, w := newRoot(t, Limits{})
	in := rootInstance
	for in.ID = 1; in.ID < MaxInstances; in.ID++ {
		must(t, w.SetInstance(in))
	}
	if err := w.SetInstance(in); !errors.Is(err, ErrFull) {
		t.Errorf("one too many: %v", err)
	}
	w.DeleteInstance(3)
	must(t, w.SetInstance(in))
	if got := begin(tables).Instance(in.ID); got == nil || got.Slot != 3 {
		t.Errorf("the new instance is %+v", got)
	}
}

func TestPathWithoutRoomChangesAtReclaim(t *testing.T) {
	tables, w := newRoot(t, Limits{Routes: 1, Paths: 1})
	id, dst := newPath(t, w), meshAddr(2)
	must(t, w.SetRoute(0, host(dst), Route{Path: id}))
	var last uint64
	var err error
	for err == nil {
		last++
		err = w.SetPath(id, Path{Hops: unrelatedHops(MaxHops, last)})
	}
	if p, _ := tables.Route(0, dst); !errors.Is(err, ErrFull) || !slices.Equal(p.Hops, unrelatedHops(MaxHops, last-1)) {
		t.Fatalf("got %v, and hops %v", err, p.Hops)
	}
	w.ReclaimAll()
	if p, _ := tables.Route(0, dst); !slices.Equal(p.Hops, unrelatedHops(MaxHops, last)) {
		t.Errorf("after Reclaim the hops are %v", p.Hops)
	}
}

func TestIdentifiersReturnAtReclaim(t *testing.T) {
	_, w := newRoot(t, Limits{Paths: 1})
	seen := map[PathID]bool{}
	id, err := w.NewPath(Path{})
	for ; err == nil; id, err = w.NewPath(Path{}) {
		if seen[id] {
			t.Fatalf("identifier %d was reused before Reclaim", id)
		}
		seen[id] = true
		w.DeletePath(id)
	}
	w.ReclaimAll()
	if !errors.Is(err, ErrFull) || !seen[newPath(t, w)] {
		t.Errorf("got %v, and no identifier back", err)
	}
}

func TestBadInputChangesNothing(t *testing.T) {
	tables, w := newRoot(t, Limits{Routes: 4, Paths: 4, Neighbors: 4})
	id, gone, dst := newPath(t, w), newPath(t, w), meshAddr(2)
	w.DeletePath(gone)
	before, usage := slices.Clone(tables.mem), tables.Usage()
	noPort, link := Link{MaxPorts, mac(1)}, Link{0, mac(1)}
	_, newPathErr := w.NewPath(Path{Hops: unrelatedHops(MaxHops+1, 1)})
	for name, err := range map[string]error{
		"too many ports":            w.SetPorts(make([]Port, MaxPorts+1)),
		"small MTU":                 w.SetPorts([]Port{{MTU: 1279}}),
		"reserved VLAN":             w.SetPorts([]Port{{MTU: 1500, VLAN: 4095}}),
		"RPI type":                  w.SetInstance(Instance{RPIType: 0x24}),
		"parent's port":             w.SetInstance(Instance{RPIType: wire.RPISkip, Parent: noPort}),
		"too many hops":             newPathErr,
		"path's instance":           w.SetPath(id, Path{Instance: 1}),
		"path's port":               w.SetPath(id, Path{Link: noPort}),
		"deleted path":              w.SetPath(gone, Path{}),
		"route's instance":          w.SetRoute(1, host(dst), Route{Path: id}),
		"route without a path":      w.SetRoute(0, host(dst), Route{}),
		"route on a deleted path":   w.SetRoute(0, host(dst), Route{Path: gone}),
		"IPv4 route":                w.SetRoute(0, prefix("192.0.2.0/24"), Route{Path: id}),
		"link-local neighbour":      w.SetNeighbor(addr("fe80::1"), Neighbor{Link: link}),
		"neighbour's port":          w.SetNeighbor(dst, Neighbor{Link: noPort}),
		"neighbour without address": w.SetNeighbor(dst, Neighbor{}),
		"uplink without a prefix":   w.SetUplinkRoute(netip.Prefix{}, UplinkRoute{}),
		"uplink's port":             w.SetUplinkRoute(host(dst), UplinkRoute{Port: -1}),
		"uplink neighbour's port":   w.SetUplinkNeighbor(MaxPorts, dst, mac(1)),
	} {
		if err == nil || errors.Is(err, ErrFull) {
			t.Errorf("%s: %v", name, err)
		}
	}
	w.SetContext(16, prefix("2001:db8::/32"), true)
	w.SetTunnelMTU(1, 1400)
	w.DeleteInstance(1)
	w.DeletePath(gone)
	w.DeletePath(1 << 20)
	w.DeleteRoute(1, host(dst))
	w.DeleteRoute(0, netip.Prefix{})
	w.DeleteUplinkRoute(netip.Prefix{})
	if !slices.Equal(tables.mem, before) || tables.Usage() != usage {
		t.Error("the tables changed")
	}
}
