// Package testbed runs meshes of real `rplfwd run` processes in a lab, for the
// demo and the end-to-end tests.
package testbed

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"

	"rplfwd/internal/control"
	"rplfwd/internal/lab"
	"rplfwd/internal/wire"
)

// The networks of every testbed.
var (
	MeshPrefix    = netip.MustParsePrefix("2001:db8:1::/64")
	OutsidePrefix = netip.MustParsePrefix("2001:db8:ffff::/64")

	// RootAddr is the DODAGID, and Gateway the root's address on its uplink.
	RootAddr = MeshPrefix.Addr().Next()
	Gateway  = OutsidePrefix.Addr().Next()
)

// A Role is the key role of a node's configuration.
type Role string

// The roles.
const (
	Root      Role = "root"
	Router    Role = "router"
	Leaf      Role = "leaf"
	Host      Role = "host"
	Registrar Role = "registrar"
	Outside   Role = "" // plain Linux, with no daemon
)

// SpeaksRPL reports whether the role joins a DODAG, and so has both engines.
func (r Role) SpeaksRPL() bool { return r == Root || r == Router || r == Leaf }

// A Net is a set of nodes and links. One goroutine at a time may change it.
type Net struct {
	Nodes []*Node

	lab    lab.Lab
	wires  *lab.Namespace // holds the bridge of each Link
	binary string
	dir    string // holds configuration files and control sockets
	links  int
}

// New returns an empty Net, whose nodes will run the rplfwd at binary.
func New(binary string) (_ *Net, err error) {
	n := &Net{binary: binary}
	if n.dir, err = os.MkdirTemp("", "rplfwd-"); err != nil {
		return nil, err
	}
	if n.wires, err = n.lab.Namespace("wires"); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	return n, nil
}

// Close kills the daemons, and removes all that the Net has made.
func (n *Net) Close() error { return errors.Join(n.lab.Close(), os.RemoveAll(n.dir)) }

// Add makes a node with no ports. A Net can have 254.
func (n *Net) Add(name string, role Role) (*Node, error) {
	namespace, err := n.lab.Namespace(name)
	if err != nil {
		return nil, err
	}
	node := &Node{Namespace: namespace, Role: role, net: n, number: byte(len(n.Nodes) + 1)}
	node.Control = control.Client(filepath.Join(n.dir, name+".sock"))
	switch role {
	case Root:
		node.Addr = RootAddr
	case Outside, Registrar:
		addr := OutsidePrefix.Addr().As16()
		addr[14], addr[15] = 1, node.number
		node.Addr = netip.AddrFrom16(addr)
	default:
		first, _ := wire.LinkAddrFromSlice(node.mac(0))
		node.Addr = wire.WithIID(MeshPrefix, first)
	}
	n.Nodes = append(n.Nodes, node)
	return node, nil
}

// mac returns an address that tells the node and the port.
func (n *Node) mac(port int) net.HardwareAddr {
	return net.HardwareAddr{2, 0, 0, byte(port), 1, n.number}
}

// A Link is a bridge between ports. Unlike a bare veth it can be tapped, and
// cut without the nodes losing their carrier.
type Link struct {
	Ports []*Port

	net  *Net
	name string
}

// Connect puts ports on a new link.
func (n *Net) Connect(ports ...*Port) (*Link, error) {
	l := &Link{Ports: ports, net: n, name: fmt.Sprint("link", n.links)}
	n.links++
	var ends []lab.End
	for _, p := range ports {
		ends = append(ends, p.End)
	}
	if err := n.wires.Bridge(l.name, ends...); err != nil {
		return nil, err
	}
	return l, addressOutside(ports)
}

// Cable joins two ports with a bare veth.
func Cable(a, b *Port) error {
	if err := lab.Veth(a.End, b.End); err != nil {
		return err
	}
	return addressOutside([]*Port{a, b})
}

// addressOutside sets up Linux on the ports of the outside network.
func addressOutside(ports []*Port) error {
	var errs []error
	for _, p := range ports {
		if node := p.Node; p.Uplink {
			errs = append(errs, node.AddAddress(p.Name, netip.PrefixFrom(Gateway, OutsidePrefix.Bits())))
		} else if OutsidePrefix.Contains(node.Addr) {
			errs = append(errs,
				node.AddAddress(p.Name, netip.PrefixFrom(node.Addr, OutsidePrefix.Bits())),
				node.AddRoute(p.Name, netip.PrefixFrom(netip.IPv6Unspecified(), 0), Gateway))
		}
	}
	return errors.Join(errs...)
}

// Tap returns a tap where the link's i-th port is plugged in. The frames that
// are not Outgoing are those that the port sent.
func (l *Link) Tap(i int) (*lab.Tap, error) { return l.net.wires.Tap(fmt.Sprint(l.name, "-", i)) }

// Plug gives the link's i-th port its carrier, or takes it away.
func (l *Link) Plug(i int, in bool) error { return l.net.wires.SetLink(fmt.Sprint(l.name, "-", i), in) }

// Cut makes the link lose every frame, with no change of carrier.
func (l *Link) Cut() error { return l.net.wires.SetLink(l.name, false) }

// Move replugs the link's i-th port into another link. Its carrier drops between.
func (l *Link) Move(i int, to *Link) error {
	if err := l.Plug(i, false); err != nil {
		return err
	}
	if err := l.net.wires.SetBridge(fmt.Sprint(l.name, "-", i), to.name); err != nil {
		return err
	}
	return l.Plug(i, true)
}
