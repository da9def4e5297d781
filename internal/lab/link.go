package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"net"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
)

// An End describes one end of a veth pair. Namespace and Name are required.
type End struct {
	Namespace *Namespace
	Name      string
	MAC       net.HardwareAddr // random if nil
	MTU       int              // 1500 if zero
	Queues    int              // 1 if zero; a pair has the larger of its ends' numbers

	// Silent turns Linux's IPv6 off on this end, so that it sends nothing of
	// its own and answers nothing.
	Silent bool

	// DefaultOffloads leaves this end as Linux makes it: it sends unfinished
	// TCP and UDP checksums, and frames that XDP sends to it vanish unless it
	// has an XDP program of its own.
	DefaultOffloads bool
}

// Veth joins two ends with a veth pair and returns once both are up. Unless it
// has DefaultOffloads, an end acts like a NIC on a wire: it sends finished
// checksums and VLAN tags, takes frames from XDP, and does not merge the frames
// it receives.
func Veth(a, b End) error {
	queues := max(a.Queues, b.Queues, 1)
	pair := &netlink.Veth{
		LinkAttrs:        netlink.NewLinkAttrs(),
		PeerName:         b.Name,
		PeerHardwareAddr: b.MAC,
		PeerNamespace:    netlink.NsFd(b.Namespace.file.Fd()),
		PeerTxQLen:       -1,
	}
	pair.Name, pair.HardwareAddr = a.Name, a.MAC
	pair.NumRxQueues, pair.NumTxQueues = queues, queues
	if err := a.Namespace.Do(func() error { return netlink.LinkAdd(pair) }); err != nil {
		return a.Namespace.wrap(fmt.Sprintf("join %s to %s of %s", a.Name, b.Name, b.Namespace.name), err)
	}
	for _, step := range []func(End) error{End.raise, End.setOffloads, End.awaitCarrier} {
		if err := errors.Join(step(a), step(b)); err != nil {
			return err
		}
	}
	return nil
}

func (e End) raise() error {
	if e.Silent {
		if err := e.Namespace.Sysctl("net/ipv6/conf/"+e.Name+"/disable_ipv6", "1"); err != nil {
			return err
		}
	}
	return e.Namespace.onLink("raise", e.Name, func(link netlink.Link) error {
		if e.MTU != 0 {
			if err := netlink.LinkSetMTU(link, e.MTU); err != nil {
				return fmt.Errorf("MTU %d: %w", e.MTU, err)
			}
		}
		return netlink.LinkSetUp(link)
	})
}

// setOffloads must follow raise: veth lets its peer redirect to it only if GRO
// is turned on while it is up.
func (e End) setOffloads() error {
	if e.DefaultOffloads {
		return nil
	}
	return e.Namespace.onLink("set the offloads of", e.Name, func(link netlink.Link) error {
		// XDP needs only the polling that comes with GRO. Merged segments
		// would make a capture differ from what was sent.
		if err := netlink.LinkSetGROMaxSize(link, 0); err != nil {
			return err
		}
		tool, err := ethtool.NewEthtool()
		if err != nil {
			return err
		}
		defer tool.Close()
		return tool.Change(e.Name, map[string]bool{
			"tx-checksum-ip-generic": false, "tx-vlan-hw-insert": false, "tx-vlan-stag-hw-insert": false, "rx-gro": true,
		})
	})
}

func (e End) awaitCarrier() error { return e.Namespace.awaitCarrier(e.Name) }

func (n *Namespace) awaitCarrier(name string) error {
	return n.onLink("await carrier on", name, func(netlink.Link) error {
		return settle(func() bool {
			link, err := netlink.LinkByName(name)
			return err == nil && link.Attrs().OperState == netlink.OperUp
		})
	})
}

// Bridge makes one shared link of the ends. It puts a bridge in n, and joins
// each end to it with a veth pair whose near side is NAME-0, NAME-1 and so on.
// The bridge floods all multicast and sends nothing of its own.
func (n *Namespace) Bridge(name string, ends ...End) error {
	bridge := &netlink.Bridge{LinkAttrs: netlink.NewLinkAttrs(), MulticastSnooping: new(false)}
	bridge.Name = name
	if err := n.Do(func() error { return netlink.LinkAdd(bridge) }); err != nil {
		return n.wrap("add bridge "+name, err)
	}
	// Where bridge netfilter is loaded, it drops IPv6 that it finds malformed.
	err := n.Sysctl("net/bridge/bridge-nf-call-ip6tables", "0")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := (End{Namespace: n, Name: name, Silent: true}).raise(); err != nil {
		return err
	}
	for i, end := range ends {
		port := End{Namespace: n, Name: fmt.Sprintf("%s-%d", name, i), MTU: end.MTU, Silent: true}
		if err := Veth(port, end); err != nil {
			return err
		}
		if err := n.SetBridge(port.Name, name); err != nil {
			return err
		}
	}
	return nil
}

// SetBridge moves a link into a bridge.
func (n *Namespace) SetBridge(name, bridge string) error {
	return n.onLink("bridge", name, func(link netlink.Link) error {
		master, err := netlink.LinkByName(bridge)
		if err != nil {
			return err
		}
		return netlink.LinkSetMaster(link, master)
	})
}

// SetLink raises a link and waits for its carrier, or takes it down.
func (n *Namespace) SetLink(name string, up bool) error {
	if !up {
		return n.onLink("take down", name, netlink.LinkSetDown)
	}
	if err := n.onLink("raise", name, netlink.LinkSetUp); err != nil {
		return err
	}
	return n.awaitCarrier(name)
}

// Interface returns the index, MAC and MTU of one of the namespace's links.
func (n *Namespace) Interface(name string) (ifi *net.Interface, err error) {
	err = n.Do(func() error {
		ifi, err = net.InterfaceByName(name)
		return err
	})
	return ifi, n.wrap("find "+name, err)
}

// onLink calls f inside the namespace, with the link of that name.
func (n *Namespace) onLink(action, name string, f func(netlink.Link) error) error {
	return n.wrap(action+" "+name, n.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err != nil {
			return err
		}
		return f(link)
	}))
}
