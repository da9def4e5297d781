package fastpath_test

import (
	"net/netip"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

var (
	external  = address("2001:db8:e::7") // in a prefix that E serves
	viaUplink = tables.UplinkRoute{Port: rig.UplinkPort, Via: rig.Gateway}
	onUplink  = tables.UplinkRoute{Port: rig.UplinkPort}
)

// withOwnLeaf registers the stranger as a leaf of the node itself.
func withOwnLeaf(t *testing.T, n *rig.Node) {
	must(t, n.Tables.Writer().SetNeighbor(stranger.Addr, tables.Neighbor{Link: stranger.Link(), Leaf: true}))
}

var rootCases = []testCase{
	{
		name: "root/tunnels to a RUL's router", at: A, xdp: true,
		in:     fromOutside(datagram(X, G, 64)),
		reason: tables.ReasonForwarded, out: downToE(datagram(X, G, 62)),
	},
	{
		name: "root/tunnels to a RAL", at: A, xdp: true,
		in:     fromOutside(datagram(X, F, 64)),
		reason: tables.ReasonForwarded,
		out:    plain(A, B, ipv6(A, B, 64, rpi(down, 0), rh3(2, D, F), inner(datagram(X, F, 61)))),
	},
	{
		name: "root/needs no RH3 for one hop", at: A, xdp: true,
		in:     fromOutside(datagram(X, J, 64)),
		reason: tables.ReasonForwarded, out: plain(A, C, ipv6(A, C, 64, rpi(down, 0), inner(datagram(X, J, 63)))),
	},
	{
		name: "root/storing tunnels to a RAL", at: A, config: storing, xdp: true,
		in:     fromOutside(datagram(X, F, 64)),
		reason: tables.ReasonForwarded, out: plain(A, B, ipv6(A, F, 64, rpi(down, 0), inner(datagram(X, F, 63)))),
	},
	{
		name: "root/storing tunnels to a RUL's router", at: A, config: storing, xdp: true,
		in:     fromOutside(datagram(X, G, 64)),
		reason: tables.ReasonForwarded, out: plain(A, B, ipv6(A, E, 64, rpi(down, 0), inner(datagram(X, G, 63)))),
	},
	{
		name: "root/originates the DODAG's RPI type and instance", at: A, config: rig.Config{RPIType: 0x63, Instance: 7}, xdp: true,
		in:     fromOutside(datagram(X, J, 64)),
		reason: tables.ReasonForwarded, out: plain(A, C, ipv6(A, C, 64, rpiOf(0x63, down, 7, 0), inner(datagram(X, J, 63)))),
	},
	{
		name: "root/clears the flow label and copies ECN but not DSCP", at: A, xdp: true,
		in:     fromOutside(datagram(X, J, 64).with(0xba, 0x12345)),
		reason: tables.ReasonForwarded,
		out:    plain(A, C, ipv6(A, C, 64, rpi(down, 0), inner(datagram(X, J, 63).with(0xba, 0))).with(0x02, 0)),
	},
	{
		name: "root/cuts the link's padding off", at: A,
		in:     fromOutside(ipv6(X, G, 64)),
		reason: tables.ReasonForwarded, out: downToE(ipv6(X, G, 62)),
	},
	{
		name: "root/cuts a route short at the hop limit", at: A,
		in:     fromOutside(datagram(X, F, 3)),
		reason: tables.ReasonForwarded,
		out:    plain(A, B, ipv6(A, B, 64, rpi(down, 0), rh3(1, D), inner(datagram(X, F, 1)))),
	},
	{
		name: "root/keeps a route that just fits the hop limit", at: A, xdp: true,
		in:     fromOutside(datagram(X, G, 3)),
		reason: tables.ReasonForwarded, out: downToE(datagram(X, G, 1)),
	},
	{
		name: "root/tunnels to an external prefix's router", at: A, xdp: true,
		setup:  withRoute("2001:db8:e::/48", nonStoring, A, G),
		in:     fromOutside(datagram(X, external, 64)),
		reason: tables.ReasonForwarded, out: downToE(datagram(X, external, 62)),
	},
	{
		name: "root/serves its own leaf without a tunnel", at: A, setup: withOwnLeaf, xdp: true,
		in:     fromOutside(datagram(X, stranger, 64)),
		reason: tables.ReasonForwarded, out: plain(A, stranger, datagram(X, stranger, 63)),
	},
	{
		name: "root/sends its own leaf's packet out", at: A, setup: withOwnLeaf, xdp: true,
		in:     plain(stranger, A, datagram(stranger, X, 64)),
		reason: tables.ReasonForwarded, out: toOutside(labelled(datagram(stranger, X, 63))),
	},
	{
		name: "root/unwraps and labels", at: A, xdp: true,
		in:     upFromE(datagram(G, X, 63)),
		reason: tables.ReasonForwarded, out: toOutside(labelled(datagram(G, X, 62))),
	},
	{
		name: "root/keeps the sender's flow label", at: A, xdp: true,
		in:     upFromE(datagram(G, X, 63).with(0xb8, 0x12345)),
		reason: tables.ReasonForwarded, out: toOutside(datagram(G, X, 62).with(0xb8, 0x12345)),
	},
	{
		name: "root/zeroes SenderRank on the way out", at: A, xdp: true,
		in:     plain(B, A, ipv6(F, X, 62, rpi(up, 2), udp(F, X))),
		reason: tables.ReasonForwarded, out: toOutside(labelled(ipv6(F, X, 61, rpi(up, 0), udp(F, X)))),
	},
	{
		name: "root/strips RPI 0x63 on the way out", at: A, xdp: true,
		in:     plain(B, A, ipv6(F, X, 62, rpiOf(0x63, up, 0, 2), udp(F, X))),
		reason: tables.ReasonForwarded, out: toOutside(labelled(datagram(F, X, 61))),
	},
	{
		name: "root/strips RPI 0x63 from a tunnel's packet", at: A,
		in:     upFromE(ipv6(G, X, 63, rpiOf(0x63, up, 0, 9), udp(G, X))),
		reason: tables.ReasonForwarded, out: toOutside(labelled(datagram(G, X, 62))),
	},
	{
		name: "root/blanks RPI 0x63 beside another option", at: A,
		in:     plain(B, A, ipv6(F, X, 62, extension(0, "01 6304 00000002 1e06 010203040506"), udp(F, X))),
		reason: tables.ReasonForwarded,
		out:    toOutside(labelled(ipv6(F, X, 61, extension(0, "01 0104 00000000 1e06 010203040506"), udp(F, X)))),
	},
	{
		name: "root/turns leaf to leaf around", at: A, xdp: true,
		in:     upFromE(datagram(G, J, 63)),
		reason: tables.ReasonForwarded, out: plain(A, C, ipv6(A, C, 64, rpi(down, 0), inner(datagram(G, J, 62)))),
	},
	{
		name: "root/relays while the gateway is unresolved", at: A,
		setup:  func(_ *testing.T, n *rig.Node) { n.Tables.Writer().DeleteUplinkNeighbor(rig.UplinkPort, rig.Gateway) },
		in:     upFromE(datagram(G, X, 63)),
		reason: tables.ReasonRelayed, relayed: labelled(datagram(G, X, 62)),
	},
	{
		name: "root/sends to a neighbour on the uplink", at: A, xdp: true,
		setup: func(t *testing.T, n *rig.Node) {
			withUplinkRoute("2001:db8:ffff::/64", onUplink)(t, n)
			must(t, n.Tables.Writer().SetUplinkNeighbor(rig.UplinkPort, X.Addr, X.Link().Addr))
			n.Tables.Writer().DeleteUplinkNeighbor(rig.UplinkPort, rig.Gateway)
		},
		in:     upFromE(datagram(G, X, 63)),
		reason: tables.ReasonForwarded, out: toOutside(labelled(datagram(G, X, 62))),
	},
	{
		name: "root/relays to an unresolved neighbour on the uplink", at: A, setup: withUplinkRoute("2001:db8:ffff::/64", onUplink),
		in:     upFromE(datagram(G, X, 63)),
		reason: tables.ReasonRelayed, relayed: labelled(datagram(G, X, 62)),
	},
	{
		name: "root/gives Linux what it routes by another device", at: A,
		setup:  withUplinkRoute("2001:db8:ffff::/64", tables.UplinkRoute{ToHost: true}),
		in:     upFromE(datagram(G, X, 63)),
		reason: tables.ReasonDelivered, delivered: datagram(G, X, 63),
	},
	{
		name: "root/answers for an unknown address inside, from outside", at: A,
		in:     fromOutside(datagram(X, nobody, 64)),
		reason: tables.ReasonNoRoute, out: errorOut(unreachable, 3, 0, datagram(X, nobody, 64)),
	},
	{
		name: "root/never sends an unknown address inside by the default route", at: A,
		in:     upFromE(datagram(G, nobody, 63)),
		reason: tables.ReasonNoRoute, out: downToE(ipv6(A, G, 63, icmpError(A, G, unreachable, 3, 0, datagram(G, nobody, 63)))),
	},
	{
		name: "root/follows a more specific route to another root", at: A, xdp: true,
		setup:  withUplinkRoute("2001:db8:1::dead/128", viaUplink),
		in:     upFromE(datagram(G, nobody, 63)),
		reason: tables.ReasonForwarded, out: toOutside(labelled(datagram(G, nobody, 62))),
	},
	{
		name: "root/leaves another root's address to Linux", at: A, xdp: true,
		setup:  withUplinkRoute("2001:db8:1::dead/128", viaUplink),
		in:     fromOutside(datagram(X, nobody, 64)),
		reason: tables.ReasonPassed,
	},
	{
		name: "root/has no route out", at: A,
		setup:  func(_ *testing.T, n *rig.Node) { n.Tables.Writer().DeleteUplinkRoute(netip.MustParsePrefix("::/0")) },
		in:     upFromE(datagram(G, X, 63)),
		reason: tables.ReasonNoRoute, out: downToE(ipv6(A, G, 63, icmpError(A, G, unreachable, 0, 0, datagram(G, X, 63)))),
	},
	{
		name: "root/has a broken path", at: A,
		setup: func(t *testing.T, n *rig.Node) {
			must(t, rig.AddRoute(n.Tables.Writer(), netip.PrefixFrom(G.Addr, 128), tables.Path{}))
		},
		in:     fromOutside(datagram(X, G, 64)),
		reason: tables.ReasonNoRoute, out: errorOut(unreachable, 3, 0, datagram(X, G, 64)),
	},
	{
		name: "root/drops at a second rank error", at: A,
		in:     plain(B, A, ipv6(F, X, 62, rpi(down|rankErr, 2), udp(F, X))),
		reason: tables.ReasonRankError, event: &fastpath.Event{Kind: fastpath.EventRankError},
	},
	{
		name: "root/tells the real sender of a tunnel that came back", at: A, config: storing,
		in:     plain(B, A, ipv6(A, F, 63, rpi(down|returned, 2), inner(datagram(X, F, 63)))),
		reason: tables.ReasonNoRoute, out: errorOut(unreachable, 3, 0, datagram(X, F, 63)),
		event: &fastpath.Event{Kind: fastpath.EventForwardingError, Addr: F.Addr, From: B.Link()},
	},
}

var linkCases = []testCase{
	{name: "link/a runt", at: B, in: plain(E, B, nil)[:13], runt: true, reason: tables.ReasonTruncated},
	{name: "link/half an IPv6 header", at: B, in: leavingE(nil)[:34], runt: true, reason: tables.ReasonTruncated},
	{name: "link/shorter than its length", at: B, in: leavingE(datagram(G, X, 63))[:150], reason: tables.ReasonTruncated},
	{name: "link/not version 6", at: B, in: patched(leavingE(datagram(G, X, 63)), 14, 0x40), reason: tables.ReasonMalformed},
	{name: "link/for another station", at: D, in: leavingE(datagram(G, X, 63)), reason: tables.ReasonOtherHost, xdp: true},
	{name: "link/IPv4", at: B, in: patched(leavingE(datagram(G, X, 63)), 12, 8, 0), reason: tables.ReasonPassed, xdp: true},
	{name: "link/uplink traffic of Linux", at: A, in: fromOutside(datagram(X, foreigner, 64)), reason: tables.ReasonPassed, xdp: true},
	{
		name: "link/uplink ND", at: A, xdp: true,
		in:     fromOutside(ipv6(linkLocal(X), linkLocal(uplink), 255, icmp(linkLocal(X), linkLocal(uplink), 135, 0, 0, A.Addr.AsSlice()))),
		reason: tables.ReasonPassed,
	},
	{name: "link/uplink frame for another station", at: A, in: plain(X, B, datagram(X, G, 64)), reason: tables.ReasonPassed, xdp: true},
	{name: "link/uplink 6LoWPAN", at: A, in: lowpan(X, uplink, "7e00 [X] [G]", nhc(udp(X, G))), reason: tables.ReasonPassed, xdp: true},
	{
		name: "link/our VLAN", at: B, config: rig.Config{VLAN: 100}, xdp: true,
		in:     tagged("8100 a064", leavingE(datagram(G, X, 63))),
		reason: tables.ReasonForwarded, out: tagged("8100 0064", upFromE(datagram(G, X, 63))),
	},
	{
		name: "link/from the untagged uplink into a VLAN", at: A, config: rig.Config{VLAN: 100}, xdp: true,
		in:     fromOutside(datagram(X, G, 64)),
		reason: tables.ReasonForwarded, out: tagged("8100 0064", downToE(datagram(X, G, 62))),
	},
	{
		// The mesh port's index and VLAN add up to the uplink's index, modulo 64.
		name: "link/two ports with one hint", at: A, config: rig.Config{VLAN: 55}, xdp: true,
		in:     fromOutside(datagram(X, G, 64)),
		reason: tables.ReasonForwarded, out: tagged("8100 0037", downToE(datagram(X, G, 62))),
	},
	{
		name: "link/a priority tag is no VLAN", at: B, xdp: true,
		in:     tagged("8100 a000", leavingE(datagram(G, X, 63))),
		reason: tables.ReasonForwarded, out: upFromE(datagram(G, X, 63)),
	},
	{
		name: "link/another VLAN", at: B, config: rig.Config{VLAN: 100}, xdp: true,
		in: tagged("8100 0065", leavingE(datagram(G, X, 63))), reason: tables.ReasonPassed,
	},
	{name: "link/untagged on a VLAN port", at: B, config: rig.Config{VLAN: 100}, in: leavingE(datagram(G, X, 63)), reason: tables.ReasonPassed, xdp: true},
	{name: "link/tagged on an untagged port", at: B, in: tagged("8100 0064", leavingE(datagram(G, X, 63))), reason: tables.ReasonPassed, xdp: true},
	{
		name: "link/two tags", at: B, config: rig.Config{VLAN: 100}, xdp: true,
		in: tagged("8100 0064 8100 0064", leavingE(datagram(G, X, 63))), reason: tables.ReasonPassed,
	},
	{
		name: "link/a service tag", at: B, config: rig.Config{VLAN: 100}, xdp: true,
		in: tagged("88a8 0064 8100 0064", leavingE(datagram(G, X, 63))), reason: tables.ReasonPassed,
	},
	{
		name: "link/a port that only Go can send on", at: B,
		setup:  func(_ *testing.T, n *rig.Node) { n.Ports[rig.MeshPort].GoOnly = true },
		in:     leavingE(datagram(G, X, 63)),
		reason: tables.ReasonForwarded, out: upFromE(datagram(G, X, 63)),
	},
}
