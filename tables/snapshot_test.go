package tables

import (
	"math"
	"testing"

	"rplfwd/internal/wire"
	"rplfwd/internal/wire/lowpan"
)

func TestPortsAndOptions(t *testing.T) {
	tables, w := newRoot(t, Limits{})
	must(t, w.SetPorts([]Port{
		{Ifindex: 4, VLAN: 9, Addr: mac(1), MTU: 1280, LoWPAN: true, GoOnly: true},
		{Ifindex: 5, Addr: mac(2), MTU: 65536, Uplink: true, LoWPAN: true},
	}))
	want := [MaxPorts]PortEntry{
		{Addr: [8]byte{2, 5: 1}, Ifindex: 4, VLAN: 9, MTU: 1280, LoWPAN: true, GoOnly: true},
		{Addr: [8]byte{2, 5: 2}, Ifindex: 5, MTU: 65535, Uplink: true},
	}
	if r := begin(tables); r.NPorts != 2 || r.Ports != want {
		t.Errorf("ports are %+v", r.Ports[:r.NPorts])
	}
	for _, o := range []Options{{Role: RoleRoot}, {AllToGo: true}, {TunnelToRoot: true}, {InlineToLeaves: true}, {TunnelsFromOutside: true}} {
		w.SetOptions(o)
		r := begin(tables)
		if got := (Options{r.Role, r.AllToGo, r.TunnelToRoot, r.InlineToLeaves, r.TunnelsFromOutside}); got != o {
			t.Errorf("options are %+v, want %+v", got, o)
		}
	}
}

func TestContexts(t *testing.T) {
	tables, w := newRoot(t, Limits{})
	w.SetContext(2, prefix("2001:db8:ffff::/33"), false)
	w.SetContext(15, prefix("::1/128"), true)
	want := lowpan.Context{Prefix: wire.Addr{Hi: 0x2001_0db8_8000 << 16}, Mask: wire.Addr{Hi: 0xffff_ffff_8000 << 16}, Bits: 33, Valid: true}
	if r := begin(tables); r.NContexts != 16 || r.Contexts[2] != want || !r.Contexts[15].Compress {
		t.Errorf("contexts are %+v", r.Contexts[:r.NContexts])
	}
	w.DeleteContext(15)
	if r := begin(tables); r.NContexts != 3 || r.Contexts[15] != (lowpan.Context{}) {
		t.Errorf("%d contexts; the last is %+v", r.NContexts, r.Contexts[15])
	}
}

func TestTunnelMTU(t *testing.T) {
	tables, w := newRoot(t, Limits{})
	for set, want := range map[int]uint16{1400: 1400, 600: 1280, 0: math.MaxUint16, 1 << 20: math.MaxUint16} {
		w.SetTunnelMTU(0, set)
		must(t, w.SetInstance(rootInstance))
		if got := begin(tables).Instance(0).TunnelMTU; got != want {
			t.Errorf("set to %d, it is %d", set, got)
		}
	}
}

// burst makes more changes than there are snapshots.
func burst(w *Writer) (lastMTU uint16) {
	for i := range 2 * maxSnapshots {
		lastMTU = uint16(wire.MinMTU + i)
		w.SetTunnelMTU(0, int(lastMTU))
	}
	return lastMTU
}

func TestBurstIsPublishedAtReclaim(t *testing.T) {
	tables, w := newRoot(t, Limits{})
	early := begin(tables)
	before := *early.Snapshot
	want := burst(w)
	if *early.Snapshot != before {
		t.Error("a snapshot changed under its reader")
	}
	epoch, pending := w.Seal()
	w.Reclaim(epoch)
	if got := begin(tables).Instance(0).TunnelMTU; !pending || got != want {
		t.Errorf("pending is %v, and the MTU %d; want %d", pending, got, want)
	}
}

// A snapshot that a burst kept current outlives the grace period of what was
// deleted meanwhile.
func TestSnapshotOutlivesDefaultRoute(t *testing.T) {
	tables, w := newRoot(t, Limits{Neighbors: 1})
	must(t, w.SetUplinkRoute(prefix("::/0"), UplinkRoute{Port: 3}))
	burst(w)
	w.DeleteUplinkRoute(prefix("::/0"))
	epoch, _ := w.Seal()
	late := begin(tables)
	w.Reclaim(epoch)
	if way := late.Uplink(wire.Addr{Hi: 1}); way == nil || way.Kind != WayOnLink || way.Port != 3 {
		t.Errorf("the old snapshot leads to %+v", way)
	}
	if way := begin(tables).Uplink(wire.Addr{Hi: 1}); way != nil {
		t.Errorf("the new snapshot leads to %+v", way)
	}
}

func TestPortsThatShareAHint(t *testing.T) {
	tables, w := newRoot(t, Limits{})
	ports := []Port{{Ifindex: 5}, {Ifindex: 4, VLAN: 1}, {Ifindex: 5 + portHints}, {Ifindex: 5, VLAN: portHints}}
	for i := range ports {
		ports[i].Addr, ports[i].MTU = mac(1), 1500
	}
	must(t, w.SetPorts(ports))
	r := begin(tables)
	for want, p := range ports {
		if got, ok := r.Port(uint32(p.Ifindex), p.VLAN); !ok || int(got) != want {
			t.Errorf("port %d is found as %d, %v", want, got, ok)
		}
	}
	if got, ok := r.Port(3, 2); ok {
		t.Errorf("a device that has no port has port %d", got)
	}
}

func TestHasLeavesLastsUntilTheLastHasGone(t *testing.T) {
	tables, w := newRoot(t, Limits{Neighbors: 4})
	set := func(n byte, leaf, want bool) {
		t.Helper()
		must(t, w.SetNeighbor(meshAddr(uint64(n)), Neighbor{Link: Link{Addr: mac(n)}, Leaf: leaf}))
		if got := begin(tables).HasLeaves; got != want {
			t.Errorf("after neighbour %d, a leaf: %v, HasLeaves is %v", n, leaf, got)
		}
	}
	set(2, false, false)
	set(3, true, true)
	set(4, true, true)
	set(3, false, true)
	w.DeleteNeighbor(meshAddr(4))
	set(2, false, false)
}
