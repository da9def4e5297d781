package netdev

import (
	"errors"
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// The generic netlink family of <linux/netdev.h>.
const (
	netdevFamily  = "netdev"
	netdevVersion = 1
	netdevChanges = "mgmt"

	commandGetDevice = 1
	attrIfindex      = 1
	attrXDPFeatures  = 3
	featureTransmit  = 1 << 2 // NETDEV_XDP_ACT_NDO_XMIT
)

// xdpFeatures asks what devices can do with XDP. The answer for a veth reflects
// its peer, even one in a namespace that we cannot see.
type xdpFeatures struct {
	family int
	socket *nl.NetlinkSocket
}

// openXDPFeatures returns nil if the kernel lacks the family.
func openXDPFeatures(signal *Signal) (*xdpFeatures, error) {
	family, err := netlink.GenlFamilyGet(netdevFamily)
	if errors.Is(err, unix.ENOENT) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("find the netdev netlink family: %w", err)
	}
	for _, group := range family.Groups {
		if group.Name == netdevChanges {
			if err := signal.Subscribe(unix.NETLINK_GENERIC, nil, int(group.ID)); err != nil {
				return nil, err
			}
		}
	}
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_GENERIC)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	return &xdpFeatures{family: int(family.ID), socket: socket}, nil
}

// A genericHeader is struct genlmsghdr, with its reserved bytes zero.
type genericHeader [unix.GENL_HDRLEN]byte

func (h genericHeader) Len() int          { return len(h) }
func (h genericHeader) Serialize() []byte { return h[:] }

func (x *xdpFeatures) canSend(ifindex int) (bool, error) {
	request := nl.NewNetlinkRequest(x.family, 0)
	request.Sockets = map[int]*nl.SocketHandle{unix.NETLINK_GENERIC: {Socket: x.socket}}
	request.AddData(genericHeader{commandGetDevice, netdevVersion})
	request.AddData(nl.NewRtAttr(attrIfindex, nl.Uint32Attr(uint32(ifindex))))
	replies, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil {
		return false, fmt.Errorf("read XDP features: %w", err)
	}
	for _, reply := range replies {
		attrs, err := nl.ParseRouteAttrAsMap(reply[unix.GENL_HDRLEN:])
		if err != nil {
			return false, fmt.Errorf("read XDP features: %w", err)
		}
		if features := attrs[attrXDPFeatures].Value; len(features) == 8 {
			return nl.NativeEndian().Uint64(features)&featureTransmit != 0, nil
		}
	}
	return false, nil
}
