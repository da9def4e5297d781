package trace

import (
	"fmt"
	"net/netip"
	"strings"

	"rplfwd/internal/control"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// This file says what the tables hold for a packet. It decides nothing.

func step(topic, format string, args ...any) control.Step {
	return control.Step{Topic: topic, Answer: fmt.Sprintf(format, args...)}
}

func (tr *Tracer) explain(a *arrival) []control.Step {
	in := a.instance
	mode, form := "non-storing", "off"
	if in.Storing {
		mode = "storing"
	}
	if in.Compress {
		form = "on"
	}
	steps := []control.Step{
		step("arrives", "%s", a.how),
		step("instance", "%d, %s, DAGRank %d, compression %s", in.ID, mode, in.DAGRank, form),
		step("source", "%s", tr.place(in, a.src)),
	}
	if a.dst.IsMulticast() {
		return append(steps, tr.explainGroup(a)...)
	}
	steps = append(steps, step("destination", "%s", tr.place(in, a.dst)))
	if a.dst.IsRoutable() && tr.t.Owner(a.dst) == nil {
		steps = append(steps, tr.explainRoutes(a)...)
	}
	return steps
}

// place says which side of the border an address is on.
func (tr *Tracer) place(in *tables.InstanceEntry, addr wire.Addr) string {
	switch covering := tr.t.Covering(addr); {
	case !addr.IsRoutable():
		return "is no address that may cross a router"
	case tr.t.Owner(addr) != nil:
		return "is this node's own"
	case covering != nil:
		return fmt.Sprintf("is inside, in %v", netip.PrefixFrom(covering.Prefix.Netip(), int(covering.Bits)))
	case tr.t.Down(in.Slot, addr) != nil:
		return "is inside, as the target of a route"
	}
	return "is outside the mesh's prefix and routes"
}

func (tr *Tracer) explainRoutes(a *arrival) []control.Step {
	down := tr.t.Down(a.instance.Slot, a.dst)
	steps := []control.Step{step("mesh route", "%s", tr.wayText(down))}
	switch {
	case tr.t.Role != tables.RoleRoot && tr.goesUp(a):
		steps = append(steps, step("parent", "%s", tr.nextHop(tr.t.Up(a.instance))))
	case tr.t.Role == tables.RoleRoot && down == nil:
		way := tr.t.Uplink(a.dst)
		text := tr.wayText(way)
		if in := tr.t.Covering(a.dst); way != nil && in != nil && way.Bits <= in.Bits {
			text = "none that is more specific than the mesh's prefix"
		}
		steps = append(steps, step("uplink route", "%s", text))
	}
	return steps
}

// goesUp reports whether a packet could go to the parent: it has not come from there.
func (tr *Tracer) goesUp(a *arrival) bool {
	up := tr.t.Up(a.instance)
	return a.port != int(up.Port) || tr.readFrame(a.port, a.data).from != nextHop(up)
}

func (tr *Tracer) wayText(way *tables.Way) string {
	if way == nil {
		return "none"
	}
	switch way.Kind {
	case tables.WayDown:
		if route := tr.route(way); len(route) > 0 {
			return fmt.Sprintf("a source route of %s to %v, by %s", count(len(route), "hop"), route[len(route)-1], tr.nextHop(way))
		}
		return "a stored route, by " + tr.nextHop(way)
	case tables.WayNeighbor:
		return "a RPL neighbour, " + tr.nextHop(way)
	case tables.WayLeaf:
		return "a RPL-unaware leaf, " + tr.nextHop(way)
	case tables.WayHost:
		return "to this node's Linux"
	case tables.WayOnLink:
		return fmt.Sprintf("a /%d on the link of %s", way.Bits, tr.ports[way.Port])
	case tables.WayAnycast:
		return fmt.Sprintf("anycast with %s; a hash of the addresses and ports picks one", count(way.Group().Members(), "member"))
	}
	return fmt.Sprintf("a /%d, by %s", way.Bits, tr.nextHop(way))
}

func (tr *Tracer) nextHop(way *tables.Way) string {
	if way.AddrLen == 0 {
		return "no known next hop"
	}
	return fmt.Sprintf("%v on %s", nextHop(way), tr.ports[way.Port])
}

func (tr *Tracer) explainGroup(a *arrival) []control.Step {
	scope := "reaches the uplink"
	switch {
	case !a.dst.Reaches(wire.ScopeRealm):
		return []control.Step{step("destination", "is a group that does not leave its link")}
	case !a.dst.Reaches(wire.ScopeAdmin):
		scope = "ends at the root"
	}
	steps := []control.Step{step("destination", "is a group whose scope %s", scope)}
	for i := range tr.t.Instances[:tr.t.NInstances] {
		// Only a root carries a packet into other instances.
		if in := &tr.t.Instances[i]; in == a.instance || in.Valid && tr.t.Role == tables.RoleRoot {
			steps = append(steps, step("group", "instance %d %s", in.ID, tr.groupText(in, a.dst)))
		}
	}
	if tr.t.Role != tables.RoleRoot && tr.goesUp(a) {
		steps = append(steps, step("parent", "%s", tr.nextHop(tr.t.Up(a.instance))))
	}
	return steps
}

func (tr *Tracer) groupText(in *tables.InstanceEntry, addr wire.Addr) string {
	mode := "replicates at the root"
	switch in.Multicast {
	case tables.MulticastOff:
		return "carries no multicast"
	case tables.MulticastTree:
		mode = "copies along a tree"
	}
	group := tr.t.Group(in, addr)
	if group == nil {
		return mode + "; no member here"
	}
	kinds := map[tables.WayKind]int{}
	for slot := range group.Len() {
		if way := tr.t.Member(group, slot); way != nil {
			kinds[way.Kind]++
		}
	}
	var members []string
	if n := kinds[tables.WayDown]; n > 0 {
		members = append(members, count(n, "RPL node")+" below")
	}
	if n := kinds[tables.WayLeaf]; n > 0 {
		members = append(members, count(n, "listener")+" on the links")
	}
	if group.HasHost() {
		members = append(members, "this node's Linux")
	}
	return mode + "; members: " + strings.Join(members, ", ")
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
