package tun

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"rplfwd/internal/netdev"
)

// These tell what Configure has added from what others have, also after a restart.
const (
	addressFlags = unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE
	anycastFlags = addressFlags | unix.IFA_F_DEPRECATED
)

// RouteProtocol marks rplfwd's routes. It is RPL's ICMP type, which no routing daemon uses.
const RouteProtocol = 155

// Persist makes the device outlast the process, so that sockets keep their addresses
// and routes. Until it is opened again, what Linux sends into it is lost.
func (d *Device) Persist() error { return unix.IoctlSetInt(d.fd, unix.TUNSETPERSIST, 1) }

// Remove removes a device that has persisted, if there is one. It fails while that is open.
func Remove(name string) error {
	if !exists(name) {
		return nil
	}
	fd, err := create(name)
	if err == nil {
		err = errors.Join(unix.IoctlSetInt(fd, unix.TUNSETPERSIST, 0), unix.Close(fd))
	}
	if err != nil {
		return fmt.Errorf("remove TUN device %s: %w", name, err)
	}
	return nil
}

func exists(name string) bool {
	_, err := net.InterfaceByName(name)
	return err == nil
}

// DropAnycast removes the anycast addresses that an earlier process has left, except some.
func (d *Device) DropAnycast(keep []netip.Prefix) error {
	addresses, err := d.handle.AddrList(d.link, netlink.FAMILY_V6)
	for _, a := range addresses {
		addr, _ := netip.AddrFromSlice(a.IP)
		if a.Flags&anycastFlags == anycastFlags && !slices.Contains(keep, netip.PrefixFrom(addr, addr.BitLen())) {
			err = errors.Join(err, d.handle.AddrDel(d.link, &a))
		}
	}
	return err
}

// adopt finds what an earlier process has configured, so that Configure can remove it.
func (d *Device) adopt() error {
	addresses, addressErr := d.handle.AddrList(d.link, netlink.FAMILY_V6)
	for _, a := range addresses {
		if addr, ok := netip.AddrFromSlice(a.IP); ok && a.Flags&anycastFlags == addressFlags {
			d.addresses[addr] = true
		}
	}
	routes, routeErr := netdev.ListRoutes(d.handle, unix.RT_TABLE_MAIN, d.Index())
	for _, r := range routes {
		if prefix, err := netip.ParsePrefix(r.Dst.String()); err == nil && r.Protocol == RouteProtocol {
			d.routes[prefix] = true
		}
	}
	// A dump that a change has disturbed can only have missed something to remove.
	for _, err := range []error{addressErr, routeErr} {
		if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
			return err
		}
	}
	return nil
}
