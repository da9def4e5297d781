package tables

import (
	"errors"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"rplfwd/internal/wire"
)

// Few values, so that operations meet each other's entries and the limits.
var (
	machineLimits = Limits{Routes: 5, Paths: 3, Neighbors: 3}

	someAddrs = []netip.Addr{
		addr("2001:db8:1::1"), addr("2001:db8:1::2"), addr("2001:db8:1:0:8000::2"), addr("2001:db8:2::1"), addr("fd00::1"),
	}
	someLinks = []Link{{0, mac(1)}, {0, mac(2)}, {MaxPorts - 1, mac(1)}}

	anyAddr    = rapid.SampledFrom(someAddrs)
	anyGateway = rapid.SampledFrom([]netip.Addr{addr("fe80::1"), someAddrs[3]})
	anyLink    = rapid.SampledFrom(someLinks)
	anyHop     = rapid.SampledFrom(append([]Link{{}}, someLinks...))
	anyID      = rapid.SampledFrom([]uint8{0, 7, 200})
	anyPort    = rapid.IntRange(0, 1)
	anyPrefix  = rapid.Custom(func(t *rapid.T) netip.Prefix {
		return netip.PrefixFrom(anyAddr.Draw(t, "addr"), rapid.SampledFrom([]int{128, 0, 64, 1, 32, 63, 65, 127}).Draw(t, "bits"))
	})
)

// A machine does each operation to the tables and to a model.
type machine struct {
	model
	tables *Tables
	w      *Writer
	r      *Reader
	steps  int
	epoch  Epoch
}

func TestAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		tables, err := New(machineLimits, 1)
		if err != nil {
			t.Fatal(err)
		}
		m := &machine{tables: tables, w: tables.Writer(), r: tables.NewReader(), model: model{
			paths: map[PathID]Path{}, deletedPaths: map[PathID]bool{}, routes: map[modelRoute]Route{},
			neighbors: map[netip.Addr]modelNeighbor{}, uplinkRoutes: map[netip.Prefix]UplinkRoute{},
		}}
		m.SetInstance(t)
		for range 5 { // one round is too short to fill the tables
			t.Repeat(rapid.StateMachineActions(m))
		}
	})
}

// fits checks that an operation failed if, and only if, it was over a limit.
func fits(t *rapid.T, err error, over bool) bool {
	if over && !errors.Is(err, ErrFull) || !over && err != nil {
		t.Fatalf("got %v; over the limit: %v", err, over)
	}
	return !over
}

func pick[K interface{ ~uint8 | ~uint32 }](t *rapid.T, keys []K) K {
	if len(keys) == 0 {
		t.Skip("nothing to pick")
	}
	return rapid.SampledFrom(keys).Draw(t, "pick")
}

func (m *machine) pickSlot(t *rapid.T) uint8 {
	return pick(t, slices.DeleteFunc([]uint8{0, 1, 2}, func(slot uint8) bool { return m.slots[slot] == nil }))
}

func (m *machine) pickPath(t *rapid.T) PathID {
	return pick(t, slices.DeleteFunc(slices.Sorted(maps.Keys(m.paths)), func(id PathID) bool { return m.deletedPaths[id] }))
}

func (m *machine) drawPath(t *rapid.T) Path {
	p := Path{Instance: m.slots[m.pickSlot(t)].ID, Link: anyHop.Draw(t, "link")}
	p.Hops = append(p.Hops, rapid.SliceOfN(anyAddr, 0, 6).Draw(t, "hops")...)
	return p
}

func (m *machine) SetInstance(t *rapid.T) {
	in := Instance{
		ID: anyID.Draw(t, "id"), Root: anyAddr.Draw(t, "root"), Address: anyAddr.Draw(t, "own"), Parent: anyHop.Draw(t, "parent"),
		Prefix:  rapid.SampledFrom([]netip.Prefix{{}, prefix("2001:db8:1::5/64"), prefix("2001:db8::/32")}).Draw(t, "prefix"),
		Storing: rapid.Bool().Draw(t, "storing"), Compress: rapid.Bool().Draw(t, "compress"),
		DAGRank: rapid.Uint16().Draw(t, "rank"), RPIType: pick(t, []uint8{wire.RPISkip, wire.RPIDiscard}),
	}
	fits(t, m.w.SetInstance(in), false)
	slot, ok := m.slot(in.ID)
	if !ok {
		slot = uint8(slices.Index(m.slots[:], nil))
	}
	if m.slots[m.defaultSlot] == nil {
		m.defaultSlot = slot
	}
	m.slots[slot] = &in
}

func (m *machine) DeleteInstance(t *rapid.T) {
	slot := m.pickSlot(t)
	id := m.slots[slot].ID
	for _, p := range m.paths {
		if p.Instance == id {
			t.Skip("it has paths")
		}
	}
	for r := range m.routes {
		if r.slot == slot {
			t.Skip("it has routes")
		}
	}
	m.w.DeleteInstance(id)
	m.slots[slot] = nil
	if first := m.first(func(uint8) bool { return true }); first >= 0 && slot == m.defaultSlot {
		m.defaultSlot = uint8(first)
	}
}

func (m *machine) NewPath(t *rapid.T) {
	p := m.drawPath(t)
	id, err := m.w.NewPath(p)
	if !fits(t, err, len(m.paths) == machineLimits.Paths) {
		return
	}
	if _, used := m.paths[id]; used || id == 0 {
		t.Fatalf("got identifier %d", id)
	}
	m.paths[id] = p
}

func (m *machine) SetPath(t *rapid.T) {
	id, p := m.pickPath(t), m.drawPath(t)
	fits(t, m.w.SetPath(id, p), false)
	m.paths[id] = p
}

func (m *machine) DeletePath(t *rapid.T) {
	id := m.pickPath(t)
	m.w.DeletePath(id)
	m.deletedPaths[id] = true
}

func (m *machine) SetRoute(t *rapid.T)       { m.setRoute(t, Route{Path: m.pickPath(t)}) }
func (m *machine) SetRouteToHost(t *rapid.T) { m.setRoute(t, Route{ToHost: true}) }

func (m *machine) setRoute(t *rapid.T, r Route) {
	slot, p := m.pickSlot(t), anyPrefix.Draw(t, "prefix")
	key := modelRoute{slot, p.Masked()}
	_, exists := m.routes[key]
	if fits(t, m.w.SetRoute(m.slots[slot].ID, p, r), !exists && len(m.routes) == machineLimits.Routes) {
		m.routes[key] = r
	}
}

func (m *machine) DeleteRoute(t *rapid.T) {
	slot, p := m.pickSlot(t), anyPrefix.Draw(t, "prefix")
	m.w.DeleteRoute(m.slots[slot].ID, p)
	delete(m.routes, modelRoute{slot, p.Masked()})
}

func (m *machine) SetNeighbor(t *rapid.T) {
	a := anyAddr.Draw(t, "addr")
	n := Neighbor{anyLink.Draw(t, "link"), rapid.Bool().Draw(t, "leaf"), anyID.Draw(t, "id"), rapid.Bool().Draw(t, "unreachable")}
	slot, ok := m.slot(n.Instance)
	if !ok {
		slot = m.r.Default
	}
	_, exists := m.neighbors[a]
	if fits(t, m.w.SetNeighbor(a, n), !exists && len(m.neighbors) == machineLimits.Neighbors) {
		m.neighbors[a] = modelNeighbor{n, slot}
	}
}

func (m *machine) DeleteNeighbor(t *rapid.T) {
	a := anyAddr.Draw(t, "addr")
	m.w.DeleteNeighbor(a)
	delete(m.neighbors, a)
}

func (m *machine) SetUplinkRoute(t *rapid.T) {
	p, r := anyPrefix.Draw(t, "prefix"), UplinkRoute{Port: anyPort.Draw(t, "port")}
	if rapid.Bool().Draw(t, "onLink") {
		r.ToHost = rapid.Bool().Draw(t, "toHost")
	} else {
		r.Via = anyGateway.Draw(t, "via")
	}
	_, exists := m.uplinkRoutes[p.Masked()]
	if fits(t, m.w.SetUplinkRoute(p, r), !exists && m.usage().Uplink == machineLimits.Neighbors) {
		m.uplinkRoutes[p.Masked()] = r
	}
}

func (m *machine) DeleteUplinkRoute(t *rapid.T) {
	p := anyPrefix.Draw(t, "prefix")
	m.w.DeleteUplinkRoute(p)
	delete(m.uplinkRoutes, p.Masked())
}

func (m *machine) SetUplinkNeighbor(t *rapid.T) {
	n := modelUplinkNeighbor{anyGateway.Draw(t, "addr"), Link{anyPort.Draw(t, "port"), anyLink.Draw(t, "link").Addr}}
	over := m.uplinkNeighbor(n.link.Port, n.addr) < 0 && m.usage().Uplink == machineLimits.Neighbors
	if fits(t, m.w.SetUplinkNeighbor(n.link.Port, n.addr, n.link.Addr), over) {
		m.forgetUplinkNeighbor(n.link.Port, n.addr)
		m.uplinkNeighbors = append(m.uplinkNeighbors, n)
	}
}

func (m *machine) DeleteUplinkNeighbor(t *rapid.T) {
	port, a := anyPort.Draw(t, "port"), anyGateway.Draw(t, "addr")
	m.w.DeleteUplinkNeighbor(port, a)
	m.forgetUplinkNeighbor(port, a)
}

func (m *machine) forgetUplinkNeighbor(port int, a netip.Addr) {
	if i := m.uplinkNeighbor(port, a); i >= 0 {
		m.uplinkNeighbors = slices.Delete(m.uplinkNeighbors, i, i+1)
	}
}

// Check compares every lookup. Memory is reclaimed as the daemon does it: a few
// operations after it was sealed.
func (m *machine) Check(t *rapid.T) {
	m.sweep()
	if m.steps++; m.steps%4 == 0 {
		m.w.Reclaim(m.epoch)
		m.epoch, _ = m.w.Seal()
	}
	m.r.Begin()
	defer m.r.End()
	same(t, "Usage", m.tables.Usage(), m.usage())
	if m.hasForeign() && !m.r.HasForeign || m.r.NInstances < 2 && m.r.HasForeign != m.hasForeign() {
		t.Fatalf("HasForeign is %v", m.r.HasForeign) // overlapping prefixes may set it needlessly
	}
	for _, l := range someLinks {
		same(t, "Sender", m.r.Sender(uint8(l.Port), l.Addr.Padded()), m.sender(l))
	}
	for _, id := range []uint8{0, 7, 200} {
		m.checkInstance(t, id)
	}
	for _, a := range someAddrs {
		m.checkAddr(t, a)
	}
}

func (m *machine) checkInstance(t *rapid.T, id uint8) {
	slot, exists := m.slot(id)
	entry := m.r.Instance(id)
	in, ok := m.tables.Instance(id)
	same(t, "Instance", [2]bool{entry != nil, ok}, [2]bool{exists, exists})
	if !exists {
		return
	}
	same(t, "Tables.Instance", in, *m.slots[slot])
	same(t, "Default", m.r.Default, m.defaultSlot)
	same(t, "InstanceEntry", Instance{
		entry.ID, entry.Root.Netip(), entry.Address.Netip(), in.Prefix, entry.Storing, entry.DAGRank, entry.Compress, entry.RPIType, in.Parent,
		entry.Multicast, entry.SourceRank != 0, entry.InlineHeaders,
	}, in)
	same(t, "Up", m.read(m.r.Up(entry)), answer{found: true, kind: WayUp, link: in.Parent, slot: slot, compressed: in.Compress})
	for _, a := range someAddrs {
		want := m.longest(a, slot)
		same(t, "Route", m.read(m.r.Route(entry, wire.AddrFrom(a))), want)
		same(t, "Down", m.read(m.r.Down(slot, wire.AddrFrom(a))), m.down(slot, a))
		path, ok := m.tables.Route(id, a)
		if same(t, "Tables.Route", ok, want.found); ok && want.slot == slot {
			same(t, "Tables.Route", path, Path{id, want.hops, want.link})
		}
	}
}

func (m *machine) checkAddr(t *rapid.T, a netip.Addr) {
	key := wire.AddrFrom(a)
	want, exists := m.neighbors[a]
	same(t, "Neighbor", m.read(m.r.Neighbor(key)), m.neighbor(a))
	same(t, "IsUnreachable", m.r.IsUnreachable(key), want.Unreachable)
	n, ok := m.tables.Neighbor(a)
	same(t, "Tables.Neighbor", [2]bool{ok, n.Unreachable}, [2]bool{exists, want.Unreachable})
	if in := m.slots[want.slot]; ok && !n.Unreachable && in != nil {
		same(t, "Tables.Neighbor", n, Neighbor{Link: want.Link, Leaf: want.Leaf, Instance: in.ID})
	}

	same(t, "Uplink", m.read(m.r.Uplink(key)), m.uplink(a))
	var onUplink answer
	for _, n := range m.uplinkNeighbors {
		if n.addr == a {
			onUplink = answer{found: true, kind: WayGateway, link: n.link}
		}
	}
	same(t, "UplinkNeighbor", m.read(m.r.UplinkNeighbor(key)), onUplink)

	same(t, "Covering", slotOf(m.r.Covering(key)), m.covering(a))
	same(t, "Owner", slotOf(m.r.Owner(key)), m.first(func(slot uint8) bool { return m.slots[slot].Address == a }))
}

func slotOf(in *InstanceEntry) int {
	if in == nil {
		return -1
	}
	return int(in.Slot)
}

func (m *machine) read(way *Way) answer {
	if way == nil {
		return answer{}
	}
	own := m.r.Instances[way.Slot].Address.Netip()
	return answer{true, way.Kind, way.link(), way.Slot, way.Bits, hopsOf(way, own), way.Compressed}
}

func same[T any](t *rapid.T, what string, got, want T) {
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("%s is %+v, want %+v", what, got, want)
	}
}
