package lab

import (
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"rplfwd/internal/netdev"
)

// AddAddress gives a link an address, with its prefix on-link, and returns once
// the address can be used.
func (n *Namespace) AddAddress(dev string, addr netip.Prefix) error {
	return n.onLink("add "+addr.String()+" to", dev, func(link netlink.Link) error {
		if err := netlink.AddrAdd(link, &netlink.Addr{IPNet: netdev.IPNet(addr), Flags: unix.IFA_F_NODAD}); err != nil {
			return err
		}
		local := &netlink.Route{
			Table: unix.RT_TABLE_LOCAL,
			Dst:   netdev.IPNet(netip.PrefixFrom(addr.Addr(), addr.Addr().BitLen())),
		}
		return settle(func() bool {
			routes, err := netlink.RouteListFiltered(netlink.FAMILY_ALL, local, netlink.RT_FILTER_TABLE|netlink.RT_FILTER_DST)
			return err == nil && len(routes) > 0
		})
	})
}

// DeleteAddress takes an address from a link.
func (n *Namespace) DeleteAddress(dev string, addr netip.Prefix) error {
	return n.onLink("delete "+addr.String()+" from", dev, func(link netlink.Link) error {
		return netlink.AddrDel(link, &netlink.Addr{IPNet: netdev.IPNet(addr)})
	})
}

// AddRoute routes dst out of a link, replacing any route to dst. With the zero
// Addr as via, dst is on-link.
func (n *Namespace) AddRoute(dev string, dst netip.Prefix, via netip.Addr) error {
	return n.onLink("route "+dst.String()+" out of", dev, func(link netlink.Link) error {
		return netlink.RouteReplace(&netlink.Route{
			LinkIndex: link.Attrs().Index,
			Dst:       netdev.IPNet(dst.Masked()),
			Gw:        via.AsSlice(),
		})
	})
}

// AddNeighbor makes a permanent neighbour entry, replacing any for addr.
func (n *Namespace) AddNeighbor(dev string, addr netip.Addr, mac net.HardwareAddr) error {
	return n.onLink("add neighbour "+addr.String()+" on", dev, func(link netlink.Link) error {
		return netlink.NeighSet(&netlink.Neigh{
			LinkIndex:    link.Attrs().Index,
			State:        netlink.NUD_PERMANENT,
			IP:           addr.AsSlice(),
			HardwareAddr: mac,
		})
	})
}
