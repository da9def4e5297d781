package mirror

import (
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"rplfwd/tables"
)

// findUplinks maps Linux's devices to uplink ports. Linux reaches a tagged port
// by a VLAN device on top of it.
func findUplinks(ports []tables.Port, links []netlink.Link) map[int]int {
	uplinks := map[int]int{}
	for i, p := range ports {
		if !p.Uplink || p.Ifindex == 0 {
			continue
		}
		if p.VLAN == 0 {
			uplinks[p.Ifindex] = i
		}
		for _, link := range links {
			if vlan, ok := link.(*netlink.Vlan); ok && vlan.ParentIndex == p.Ifindex && vlan.VlanId == int(p.VLAN) {
				uplinks[vlan.Index] = i
			}
		}
	}
	return uplinks
}

// translate keeps, for each prefix, the route that Linux would use.
func translate(all []netlink.Route, uplinks map[int]int, tun int) map[netip.Prefix]tables.UplinkRoute {
	best := map[netip.Prefix]*netlink.Route{}
	for i := range all {
		r := &all[i]
		if r.Dst == nil {
			continue
		}
		addr, _ := netip.AddrFromSlice(r.Dst.IP)
		bits, _ := r.Dst.Mask.Size()
		if addr.IsMulticast() || addr.IsLinkLocalUnicast() || addr.IsLoopback() {
			continue
		}
		if prefix := netip.PrefixFrom(addr, bits); best[prefix] == nil || beats(r, best[prefix]) {
			best[prefix] = r
		}
	}
	routes := make(map[netip.Prefix]tables.UplinkRoute, len(best))
	for prefix, r := range best {
		if r.Type != unix.RTN_UNICAST || r.LinkIndex != tun {
			routes[prefix] = nextHop(r, uplinks)
		}
	}
	return routes
}

func beats(a, b *netlink.Route) bool {
	if a.Table != b.Table {
		return a.Table == unix.RT_TABLE_LOCAL
	}
	return a.Priority < b.Priority
}

// nextHop takes the first live next hop that is on an uplink. A route without
// one is for Linux to carry out.
func nextHop(r *netlink.Route, uplinks map[int]int) tables.UplinkRoute {
	hops := r.MultiPath
	if len(hops) == 0 {
		hops = []*netlink.NexthopInfo{{LinkIndex: r.LinkIndex, Gw: r.Gw, Flags: r.Flags, Encap: r.Encap}}
	}
	for _, hop := range hops {
		port, onUplink := uplinks[hop.LinkIndex]
		if onUplink && r.Type == unix.RTN_UNICAST && hop.Encap == nil && hop.Flags&(unix.RTNH_F_DEAD|unix.RTNH_F_LINKDOWN) == 0 {
			via, _ := netip.AddrFromSlice(hop.Gw)
			return tables.UplinkRoute{Port: port, Via: via}
		}
	}
	return tables.UplinkRoute{ToHost: true}
}
