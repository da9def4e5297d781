package netdev

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// maxDumps bounds the attempts at a dump that changes keep interrupting.
const maxDumps = 10

// Dump calls list until no change has interrupted it. After a few attempts it
// settles for what it got: those changes are signalled too, so the caller will
// read again.
func Dump[T any](list func() ([]T, error)) (items []T, err error) {
	for range maxDumps {
		if items, err = list(); !errors.Is(err, netlink.ErrDumpInterrupted) {
			return items, err
		}
	}
	return items, nil
}

func (d Device) link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: d.Index}}
}

func (m *Monitor) addresses(d Device) ([]netlink.Addr, error) {
	all, err := Dump(func() ([]netlink.Addr, error) { return m.handle.AddrList(d.link(), netlink.FAMILY_V6) })
	if err != nil {
		return nil, fmt.Errorf("list the addresses of %s: %w", d.Name, err)
	}
	return all, nil
}

// Addresses returns, in order, the IPv6 addresses of d that have passed
// duplicate address detection.
func (m *Monitor) Addresses(d Device) ([]netip.Addr, error) {
	all, err := m.addresses(d)
	var usable []netip.Addr
	for _, a := range all {
		if addr, ok := netip.AddrFromSlice(a.IP); ok && a.Flags&(unix.IFA_F_TENTATIVE|unix.IFA_F_DADFAILED) == 0 {
			usable = append(usable, addr)
		}
	}
	slices.SortFunc(usable, netip.Addr.Compare)
	return usable, err
}

// AddAddress gives d an address, with nothing on-link. remove takes it away
// again, unless d had it before.
func (m *Monitor) AddAddress(d Device, addr netip.Addr) (remove func() error, err error) {
	return m.addAddress(d, &netlink.Addr{IPNet: netlink.NewIPNet(addr.AsSlice()), Flags: unix.IFA_F_NOPREFIXROUTE})
}

// AddAnycast is AddAddress for one that other nodes have too. It is deprecated,
// so that Linux sends from it only in answer.
func (m *Monitor) AddAnycast(d Device, addr netip.Addr) (remove func() error, err error) {
	forever := uint32(math.MaxUint32)
	return m.addAddress(d, &netlink.Addr{
		IPNet: netlink.NewIPNet(addr.AsSlice()), Flags: unix.IFA_F_NOPREFIXROUTE | unix.IFA_F_NODAD, ValidLft: int(forever),
	})
}

func (m *Monitor) addAddress(d Device, a *netlink.Addr) (remove func() error, err error) {
	err = m.handle.AddrAdd(d.link(), a)
	if errors.Is(err, unix.EEXIST) {
		return func() error { return nil }, nil
	}
	if err != nil {
		return nil, fmt.Errorf("add %v to %s: %w", a.IP, d.Name, err)
	}
	return func() error {
		if err := m.handle.AddrDel(d.link(), a); !isGone(err) && !errors.Is(err, unix.EADDRNOTAVAIL) {
			return err
		}
		return nil
	}, nil
}

// IPNet gives a prefix the form that package netlink takes.
func IPNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// PreferRouter adds or removes a default route by a router on d, which wins
// over those that Linux takes from advertisements. Groups wider than the link go
// by the router too: their listeners on the link get a copy from the mesh, and
// must not hear the original. Any goroutine may call it.
func (m *Monitor) PreferRouter(d Device, router netip.Addr, prefer bool) error {
	const advertisedMetric = 1024
	route := netlink.Route{LinkIndex: d.Index, Gw: router.AsSlice(), Priority: advertisedMetric - 1, Protocol: unix.RTPROT_STATIC}
	routes := []netlink.Route{route}
	for _, groups := range wideGroups() {
		route.Dst, route.Table = IPNet(groups), unix.RT_TABLE_LOCAL // Linux's own multicast routes are there.
		routes = append(routes, route)
	}
	change, done := m.handle.RouteDel, unix.ESRCH
	if prefer {
		change, done = m.handle.RouteAppend, unix.EEXIST
	}
	for _, route := range routes {
		if err := change(&route); err != nil && !errors.Is(err, done) && !isGone(err) && !errors.Is(err, unix.ENETDOWN) {
			return fmt.Errorf("change a route by %v on %s: %w", router, d.Name, err)
		}
	}
	return nil
}

// StopAutoconfiguration keeps Linux from acting as a host on d: it solicits no
// routers, and forgets the addresses and routes that their advertisements gave
// it. What the operator configured stays. restore lets Linux start again.
func (m *Monitor) StopAutoconfiguration(d Device) (restore func() error, err error) {
	// The file is kept open, because a path means the caller's namespace.
	sysctl, err := os.OpenFile(filepath.Join("/proc/sys/net/ipv6/conf", d.Name, "accept_ra"), os.O_RDWR, 0)
	if err != nil {
		return nil, err
	}
	var before [1]byte
	restore = func() error {
		_, err := sysctl.WriteAt(before[:], 0)
		return errors.Join(err, sysctl.Close())
	}
	if _, err := sysctl.Read(before[:]); err != nil {
		return nil, errors.Join(err, sysctl.Close())
	}
	if _, err := sysctl.WriteAt([]byte("0"), 0); err != nil {
		return nil, errors.Join(err, sysctl.Close())
	}
	if err := m.forgetAdvertised(d); err != nil {
		return nil, errors.Join(err, restore())
	}
	return restore, nil
}

func (m *Monitor) forgetAdvertised(d Device) error {
	addresses, err := m.addresses(d)
	errs := []error{err}
	for _, a := range addresses {
		if a.Flags&unix.IFA_F_PERMANENT != 0 {
			continue
		}
		// Temporary addresses go with the one that they were made for.
		if err := m.handle.AddrDel(d.link(), &a); !errors.Is(err, unix.EADDRNOTAVAIL) {
			errs = append(errs, err)
		}
	}
	routes, err := ListRoutes(m.routes, unix.RT_TABLE_MAIN, d.Index)
	for _, r := range routes {
		if isAdvertised(&r, addresses) {
			errs = append(errs, m.handle.RouteDel(&netlink.Route{LinkIndex: d.Index, Dst: r.Dst, Gw: r.Gw, Priority: r.Priority}))
		}
	}
	return errors.Join(append(errs, err)...)
}

// isAdvertised reports whether an RA made a route. Linux marks the route of an on-link
// prefix as its own, like that of a configured address.
func isAdvertised(r *netlink.Route, addresses []netlink.Addr) bool {
	if r.Protocol != unix.RTPROT_KERNEL || r.Dst == nil || !r.Dst.IP.IsGlobalUnicast() {
		return r.Protocol == unix.RTPROT_RA
	}
	return !slices.ContainsFunc(addresses, func(a netlink.Addr) bool {
		return a.Flags&unix.IFA_F_PERMANENT != 0 && (r.Dst.Contains(a.IP) || a.Peer != nil && r.Dst.Contains(a.Peer.IP))
	})
}
