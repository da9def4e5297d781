// Package netdev is the daemon's view of Linux's network devices: what they
// are, when they change, and the sockets that reach them past the fast path.
//
// Whatever is opened here stays in the network namespace of the thread that
// opened it.
package netdev

import (
	"errors"
	"fmt"
	"net"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"rplfwd/internal/wire"
)

// A Device is an Ethernet interface, as it was when it was read.
type Device struct {
	Name  string
	Index int
	MAC   wire.LinkAddr
	MTU   int
	Up    bool // administratively, and with a carrier
	Veth  bool

	// SendsXDP is set if frames that a native XDP program sends by this device
	// do leave. The kernel discards the others after the program has counted
	// them. A veth needs a peer with GRO or an XDP program.
	SendsXDP bool
}

// A Hardware holds what the driver says about a device.
type Hardware struct {
	Queues int // that receive

	// StripsVLAN is set if the device takes 802.1Q tags off before XDP runs.
	StripsVLAN bool
}

// A Monitor reads devices and their addresses, and tells when to read again.
// One goroutine at a time may read.
type Monitor struct {
	*Signal
	handle *netlink.Handle
	routes *netlink.Handle // for ListRoutes
	xdp    *xdpFeatures    // nil before Linux 6.3
}

// Open returns a Monitor.
func Open() (*Monitor, error) {
	handle, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	routes, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		handle.Close()
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	m := &Monitor{Signal: NewSignal(), handle: handle, routes: routes}
	err = m.Subscribe(unix.NETLINK_ROUTE, nil, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV6_IFADDR)
	if err == nil {
		m.xdp, err = openXDPFeatures(m.Signal)
	}
	if err != nil {
		m.Close()
		return nil, err
	}
	return m, nil
}

// Close releases the monitor's sockets.
func (m *Monitor) Close() {
	m.Signal.Close()
	m.handle.Close()
	m.routes.Close()
	if m.xdp != nil {
		m.xdp.socket.Close()
	}
}

// ErrAbsent says that an interface does not exist, or no longer does.
var ErrAbsent = errors.New("no such interface; plug it in, or correct port.name to one that `ip link` lists")

// Find returns the device of that name.
func (m *Monitor) Find(name string) (Device, error) {
	link, err := m.handle.LinkByName(name)
	if isGone(err) {
		return Device{}, ErrAbsent
	}
	if err != nil {
		return Device{}, err
	}
	if attrs := link.Attrs(); attrs.EncapType != "ether" || len(attrs.HardwareAddr) != wire.MACLen {
		return Device{}, errors.New("not an Ethernet interface")
	}
	d, err := m.describe(link)
	if isGone(err) {
		return Device{}, ErrAbsent
	}
	return d, err
}

// Refresh returns the present state of d.
func (m *Monitor) Refresh(d Device) (Device, error) {
	link, err := m.handle.LinkByIndex(d.Index)
	fresh := d
	if err == nil {
		fresh, err = m.describe(link)
	}
	if isGone(err) {
		return Device{}, ErrAbsent
	}
	return fresh, err
}

func (m *Monitor) describe(link netlink.Link) (d Device, err error) {
	attrs := link.Attrs()
	d = Device{
		Name:  attrs.Name,
		Index: attrs.Index,
		MTU:   attrs.MTU,
		Up:    attrs.Flags&net.FlagUp != 0 && attrs.RawFlags&unix.IFF_LOWER_UP != 0,
		Veth:  link.Type() == "veth",
	}
	d.MAC, _ = wire.LinkAddrFromSlice(attrs.HardwareAddr)
	if m.xdp == nil {
		// An older kernel does not tell, and it is veth that often cannot.
		d.SendsXDP = !d.Veth
		return d, nil
	}
	d.SendsXDP, err = m.xdp.canSend(d.Index)
	return d, err
}

func isGone(err error) bool {
	return errors.As(err, new(netlink.LinkNotFoundError)) || errors.Is(err, unix.ENODEV)
}

// Hardware asks the driver about d. A driver that does not say has one queue.
func (d Device) Hardware() (Hardware, error) {
	tool, err := ethtool.NewEthtool()
	if err != nil {
		return Hardware{}, fmt.Errorf("open ethtool: %w", err)
	}
	defer tool.Close()
	channels, err := tool.GetChannels(d.Name)
	if err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
		return Hardware{}, fmt.Errorf("count the queues: %w", err)
	}
	features, err := tool.Features(d.Name)
	if err != nil {
		return Hardware{}, fmt.Errorf("read the offloads: %w", err)
	}
	return Hardware{
		Queues: max(1, int(channels.RxCount+channels.CombinedCount)),
		// veth claims the feature, and leaves each frame as its peer sent it.
		StripsVLAN: features["rx-vlan-hw-parse"] && !d.Veth,
	}, nil
}
