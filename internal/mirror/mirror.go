// Package mirror copies Linux's IPv6 routes, and its neighbours on the uplinks,
// into the forwarding tables.
package mirror

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"rplfwd/internal/netdev"
	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// usable are the neighbour states in which Linux sends to the link address.
const usable = netlink.NUD_REACHABLE | netlink.NUD_STALE | netlink.NUD_DELAY | netlink.NUD_PROBE |
	netlink.NUD_PERMANENT | netlink.NUD_NOARP

// A NextHop is a neighbour on an uplink port.
type NextHop struct {
	Port int
	Addr netip.Addr
}

// A State is what Linux knew at one moment. It is not changed once returned.
type State struct {
	Routes    map[netip.Prefix]tables.UplinkRoute
	Neighbors map[NextHop]wire.LinkAddr
}

// A Source reads States from Linux. One goroutine at a time may use it.
type Source struct {
	handle          *netlink.Handle
	routeChanges    *netdev.Signal
	neighborChanges *netdev.Signal
	ports           atomic.Pointer[[]tables.Port]
	tun             int
	uplinks         map[int]int // port by the index of the device that Linux routes by
	gateways        map[NextHop]bool
	routes          map[netip.Prefix]tables.UplinkRoute // nil when they must be read again
}

// Open returns a Source for the uplinks among ports. Routes into the device
// whose index is tun are the mesh's own, and are left out.
func Open(ports []tables.Port, tun int) (*Source, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	s := &Source{handle: handle, tun: tun, routeChanges: netdev.NewSignal(), neighborChanges: netdev.NewSignal()}
	s.ports.Store(new(slices.Clone(ports)))
	err = errors.Join(
		s.routeChanges.SubscribeToRoutes(),
		s.routeChanges.Subscribe(unix.NETLINK_ROUTE, nil, unix.RTNLGRP_LINK),
		s.neighborChanges.Subscribe(unix.NETLINK_ROUTE, isIPv6, unix.RTNLGRP_NEIGH))
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// SetPorts tells of ports that have other devices. Any goroutine may call it.
func (s *Source) SetPorts(ports []tables.Port) {
	s.ports.Store(new(slices.Clone(ports)))
	s.routeChanges.Raise()
}

func isIPv6(m syscall.NetlinkMessage) bool { return len(m.Data) > 0 && m.Data[0] == unix.AF_INET6 }

// Close releases the sockets.
func (s *Source) Close() {
	s.routeChanges.Close()
	s.neighborChanges.Close()
	s.handle.Close()
}

// Wait returns true when there may be a new State to read, or false once stop
// is closed.
func (s *Source) Wait(stop <-chan struct{}) bool {
	select {
	case <-s.routeChanges.Changed():
		s.routes = nil
	case <-s.neighborChanges.Changed():
	case <-stop:
		return false
	}
	return true
}

// Read returns the present State.
func (s *Source) Read() (State, error) {
	if s.routes == nil {
		if err := s.readRoutes(); err != nil {
			return State{}, fmt.Errorf("read Linux's routes: %w", err)
		}
	}
	neighbors, err := s.readNeighbors()
	if err != nil {
		return State{}, fmt.Errorf("read Linux's neighbours: %w", err)
	}
	return State{Routes: s.routes, Neighbors: neighbors}, nil
}

func (s *Source) readRoutes() error {
	links, err := netdev.Dump(s.handle.LinkList)
	if err != nil {
		return err
	}
	main, mainErr := netdev.ListRoutes(s.handle, unix.RT_TABLE_MAIN, 0)
	local, localErr := netdev.ListRoutes(s.handle, unix.RT_TABLE_LOCAL, 0)
	if err := errors.Join(mainErr, localErr); err != nil {
		return err
	}
	s.uplinks = findUplinks(*s.ports.Load(), links)
	s.routes = translate(append(main, local...), s.uplinks, s.tun)
	s.gateways = map[NextHop]bool{}
	for _, r := range s.routes {
		s.gateways[NextHop{r.Port, r.Via}] = true
	}
	return nil
}

func (s *Source) readNeighbors() (map[NextHop]wire.LinkAddr, error) {
	all, err := netdev.Dump(func() ([]netlink.Neigh, error) { return s.handle.NeighList(0, netlink.FAMILY_V6) })
	if err != nil {
		return nil, err
	}
	neighbors := map[NextHop]wire.LinkAddr{}
	for _, n := range all {
		port, onUplink := s.uplinks[n.LinkIndex]
		addr, _ := netip.AddrFromSlice(n.IP)
		link, resolved := wire.LinkAddrFromSlice(n.HardwareAddr)
		if !onUplink || !resolved || n.State&usable == 0 || addr.IsMulticast() {
			continue
		}
		hop := NextHop{port, addr}
		neighbors[hop] = link
		if n.State == netlink.NUD_STALE && s.gateways[hop] {
			// Linux does not see what we forward, so it would never check this
			// neighbour again (RFC 4861 §7.3.3). If the request fails, the next
			// reading repeats it.
			_ = s.handle.NeighSet(&netlink.Neigh{LinkIndex: n.LinkIndex, IP: n.IP, Flags: netlink.NTF_USE})
		}
	}
	return neighbors, nil
}
