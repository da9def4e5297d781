package netdev

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// groupPollInterval is for kernels before 6.13, which do not tell of changes.
const groupPollInterval = time.Second

// A GroupWatch reads the IPv6 multicast groups that Linux has joined. One
// goroutine at a time may use it.
type GroupWatch struct {
	signal *Signal
	socket *nl.NetlinkSocket
	polls  bool
}

// WatchGroups returns a GroupWatch.
func WatchGroups() (*GroupWatch, error) {
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	w := &GroupWatch{signal: NewSignal(), socket: socket}
	err = w.signal.Subscribe(unix.NETLINK_ROUTE, nil, unix.RTNLGRP_IPV6_MCADDR)
	if w.polls = errors.Is(err, unix.EINVAL); err != nil && !w.polls {
		w.Close()
		return nil, err
	}
	return w, nil
}

// Close releases the sockets.
func (w *GroupWatch) Close() {
	w.signal.Close()
	w.socket.Close()
}

// Wait returns true when there may be a change to read, or false once stop is closed.
func (w *GroupWatch) Wait(stop <-chan struct{}) bool {
	var poll <-chan time.Time
	if w.polls {
		poll = time.After(groupPollInterval)
	}
	select {
	case <-w.signal.Changed():
	case <-poll:
	case <-stop:
		return false
	}
	return true
}

// Read returns the groups of each device, by its index.
func (w *GroupWatch) Read() (map[int][]netip.Addr, error) {
	replies, err := Dump(func() ([][]byte, error) {
		request := nl.NewNetlinkRequest(unix.RTM_GETMULTICAST, unix.NLM_F_DUMP)
		request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: {Socket: w.socket}}
		request.AddData(nl.NewIfAddrmsg(unix.AF_INET6))
		return request.Execute(unix.NETLINK_ROUTE, 0)
	})
	if err != nil {
		return nil, fmt.Errorf("list Linux's groups: %w", err)
	}
	groups := map[int][]netip.Addr{}
	for _, reply := range replies {
		attrs, err := nl.ParseRouteAttrAsMap(reply[unix.SizeofIfAddrmsg:])
		if err != nil {
			return nil, fmt.Errorf("list Linux's groups: %w", err)
		}
		if group, ok := netip.AddrFromSlice(attrs[unix.IFA_MULTICAST].Value); ok {
			index := int(nl.DeserializeIfAddrmsg(reply).Index)
			groups[index] = append(groups[index], group)
		}
	}
	return groups, nil
}

// PreferForGroups makes d the device of the sockets that join a group, or send
// to one, without naming any. The route goes with the device.
func (m *Monitor) PreferForGroups(d Device) error {
	const kernelsMetric = 256
	err := m.handle.RouteAppend(&netlink.Route{
		LinkIndex: d.Index, Dst: IPNet(netip.MustParsePrefix("ff00::/8")), Table: unix.RT_TABLE_LOCAL, Priority: kernelsMetric - 1,
	})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("route multicast by %s: %w", d.Name, err)
	}
	return nil
}

// wideGroups returns prefixes for the groups of scope 3 and up, with each set of
// flags that RFC 4291, RFC 3306 and RFC 3956 allow.
func wideGroups() (prefixes []netip.Prefix) {
	for _, flags := range []byte{0, 1, 3, 7} {
		for scope, bits := range map[byte]int{3: 16, 4: 14, 8: 13} {
			prefixes = append(prefixes, netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff, flags<<4 | scope}), bits))
		}
	}
	return prefixes
}

// IndexOfVLAN returns the index of Linux's device for a VLAN of d, or 0 if there
// is none. VLAN 0 is d itself. Any goroutine may call it.
func (m *Monitor) IndexOfVLAN(d Device, vlan uint16) (int, error) {
	if vlan == 0 {
		return d.Index, nil
	}
	links, err := Dump(m.handle.LinkList)
	for _, link := range links {
		if v, ok := link.(*netlink.Vlan); ok && v.ParentIndex == d.Index && v.VlanId == int(vlan) {
			return v.Index, nil
		}
	}
	return 0, err
}
