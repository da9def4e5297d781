package sim

import (
	"net/netip"
	"slices"

	"rplfwd/internal/wire"
	"rplfwd/tables"
)

// Behind the root's uplink is a gateway, and behind that an outside host and
// the separate registrar, if there is one.
const (
	uplinkMAC  wire.MAC = 0x02_00_00_ff_00_01
	gatewayMAC wire.MAC = 0x02_00_00_ff_00_02

	outsideName = "outside"
)

func setDefaultRoute(w *tables.Writer) error {
	gateway := wire.LinkLocal(gatewayMAC.LinkAddr())
	if err := w.SetUplinkNeighbor(uplinkPort, gateway, gatewayMAC.LinkAddr()); err != nil {
		return err
	}
	return w.SetUplinkRoute(netip.MustParsePrefix("::/0"), tables.UplinkRoute{Port: uplinkPort, Via: gateway})
}

func (n *network) leaveByUplink(frame []byte) {
	frame = padded(frame)
	n.crossUplink(n.root.name, outsideName, frame, func() {
		if etherType(frame) == wire.EtherTypeIPv6 && wire.ReadMAC(frame) == macFor(frame[wire.EthernetLen:], gatewayMAC) {
			n.deliver(nil, frame[wire.EthernetLen:])
		}
	})
}

// macFor returns where a packet goes on the uplink: to its group, or else to a neighbour.
func macFor(packet []byte, neighbor wire.MAC) wire.MAC {
	if p, ok := wire.ParseIPv6(packet); ok && p.Dst().IsMulticast() {
		return wire.MulticastMAC(p.Dst())
	}
	return neighbor
}

// enterByUplink brings a packet to the root. One for a group that the root should report
// comes only if it has.
func (n *network) enterByUplink(from string, packet []byte) {
	if dst := wire.IPv6(packet).Dst(); dst.Reaches(wire.ScopeAdmin) && !slices.Contains(n.root.reported, dst.Netip()) {
		n.traceLine(from, "has no report of %v", dst)
		return
	}
	frame := padded(ipv6Frame(macFor(packet, uplinkMAC), gatewayMAC, packet))
	n.crossUplink(from, n.root.name, frame, func() { n.root.receive(uplinkPort, frame) })
}

func (n *network) crossUplink(from, to string, frame []byte, arrive func()) {
	n.noteFrame(from, frame)
	if n.medium.uplinkDown > 0 {
		n.traceLoss(to)
		return
	}
	n.carry(to, n.Delay, n.probes.carriedBy(frame), arrive)
}
