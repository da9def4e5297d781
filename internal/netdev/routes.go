package netdev

import (
	"encoding/binary"
	"errors"

	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// Another table may hold a million routes, so this file has Linux do the filtering.

// The places in a struct nlmsghdr, and in the struct rtmsg after it.
const (
	typeAt, senderAt    = 4, 12
	tableAt, protocolAt = unix.SizeofNlMsghdr + 4, unix.SizeofNlMsghdr + 5
)

var (
	accept = bpf.RetConstant{Val: 1 << 16}
	reject = bpf.RetConstant{}
)

// SubscribeToRoutes makes changes of the IPv6 routes in the main and local tables.
func (s *Signal) SubscribeToRoutes() error {
	return s.subscribe(unix.NETLINK_ROUTE, []bpf.Instruction{
		bpf.LoadAbsolute{Off: tableAt, Size: 1},
		bpf.JumpIf{Val: unix.RT_TABLE_MAIN, SkipTrue: 1},
		bpf.JumpIf{Val: unix.RT_TABLE_LOCAL, SkipFalse: 1},
		accept,
		reject,
	}, nil, unix.RTNLGRP_IPV6_ROUTE)
}

// SubscribeToRemovals makes a change of each IPv6 route of a protocol that goes from a table
// other than the main one, unless the netlink socket with the port ID self has asked for that.
func (s *Signal) SubscribeToRemovals(protocol uint8, self uint32) error {
	// Netlink is in the machine's byte order, and a filter loads in the network's.
	removal := binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, unix.RTM_DELROUTE))
	self = binary.BigEndian.Uint32(binary.NativeEndian.AppendUint32(nil, self))
	return s.subscribe(unix.NETLINK_ROUTE, []bpf.Instruction{
		bpf.LoadAbsolute{Off: typeAt, Size: 2},
		bpf.JumpIf{Val: uint32(removal), SkipFalse: 7},
		bpf.LoadAbsolute{Off: protocolAt, Size: 1},
		bpf.JumpIf{Val: uint32(protocol), SkipFalse: 5},
		bpf.LoadAbsolute{Off: tableAt, Size: 1},
		bpf.JumpIf{Val: unix.RT_TABLE_MAIN, SkipTrue: 3},
		bpf.LoadAbsolute{Off: senderAt, Size: 4},
		bpf.JumpIf{Val: self, SkipTrue: 1},
		accept,
		reject,
	}, nil, unix.RTNLGRP_IPV6_ROUTE)
}

// ListRoutes returns the IPv6 routes of the main or the local table, into a device or with 0
// into any. Nothing else may use the handle meanwhile.
func ListRoutes(handle *netlink.Handle, table, device int) ([]netlink.Route, error) {
	// Linux heeds a filter only when it checks strictly, which the library's other requests fail.
	if err := handle.SetStrictCheck(true); err != nil {
		return nil, err
	}
	routes, err := Dump(func() ([]netlink.Route, error) {
		return handle.RouteListFiltered(netlink.FAMILY_V6, &netlink.Route{Table: table, LinkIndex: device}, netlink.RT_FILTER_TABLE)
	})
	return routes, errors.Join(err, handle.SetStrictCheck(false))
}
