package fastpath_test

import (
	"net/netip"
	"slices"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

func hostPrefix(s station) netip.Prefix { return netip.PrefixFrom(s.Addr, 128) }

func withoutInstance(_ *testing.T, n *rig.Node) { n.Tables.Writer().DeleteInstance(0) }

var (
	dio        = ipv6(linkLocal(A), allRPL, 255, icmp(linkLocal(A), allRPL, 155, 1, 0, filler(20)))
	bigPacket  = sized(X, J, 63, 1280)
	firstHalf  = plain(A, C, ipv6(A, C, 64, rpi(down, 0), fragmentOf(bigPacket, 0, 640, 7)))
	secondHalf = plain(A, C, ipv6(A, C, 64, rpi(down, 0), fragmentOf(bigPacket, 640, 1280, 7)))
)

var localCases = []testCase{
	{name: "local/from outside", at: A, in: fromOutside(datagram(X, A, 64)), reason: tables.ReasonDelivered, delivered: datagram(X, A, 64)},
	{name: "local/from a leaf", at: E, in: plain(G, E, datagram(G, E, 64)), reason: tables.ReasonDelivered, delivered: datagram(G, E, 64)},
	{
		name: "local/without RPI 0x63 and the consumed RH3", at: F,
		in:     plain(D, F, ipv6(A, F, 62, rpiOf(0x63, down, 0, 3), rh3(0, B, D), udp(A, F))),
		reason: tables.ReasonDelivered, delivered: datagram(A, F, 62),
	},
	{
		name: "local/with an RH3 of no addresses", at: B,
		in:     plain(A, B, ipv6(A, B, 64, extension(43, "00 0300 ff00 0000"), udp(A, B))),
		reason: tables.ReasonDelivered, delivered: datagram(A, B, 64),
	},
	{
		name: "local/fragments are Linux's", at: B,
		in:     plain(A, B, ipv6(A, B, 64, rpi(down, 0), extension(44, "00 0001 00000007"), udp(A, B))),
		reason: tables.ReasonDelivered, delivered: ipv6(A, B, 64, extension(44, "00 0001 00000007"), udp(A, B)),
	},
	{
		name: "local/a DIO", at: B, in: plain(A, allRPL, dio), reason: tables.ReasonControl,
		event: &fastpath.Event{Kind: fastpath.EventControl, From: A.Link(), Packet: dio},
	},
	{
		name: "local/a DIO in IPHC", at: B, in: lowpan(A, allRPL, "6308 00000000 3a", dio[8:]), reason: tables.ReasonControl,
		event: &fastpath.Event{Kind: fastpath.EventControl, From: A.Link(), Packet: dio},
	},
	{
		name: "local/a DAO loses its RPI", at: A, in: plain(B, A, ipv6(E, A, 63, rpi(up, 2), dao(E, A))), reason: tables.ReasonControl,
		event: &fastpath.Event{Kind: fastpath.EventControl, From: B.Link(), Packet: ipv6(E, A, 63, dao(E, A))},
	},
	{
		name: "local/a DAO out of a tunnel", at: A, in: upFromE(ipv6(E, A, 64, dao(E, A))), reason: tables.ReasonControl,
		event: &fastpath.Event{Kind: fastpath.EventControl, Tunnelled: true},
	},
	{
		name: "local/a DAC from an outside registrar", at: A,
		in: fromOutside(ipv6(X, A, 60, icmp(X, A, 158, 0, 0, filler(24)))), reason: tables.ReasonControl,
		event: &fastpath.Event{Kind: fastpath.EventControl, From: tables.Link{Port: rig.UplinkPort, Addr: X.Link().Addr}},
	},
	{
		name: "local/an NS from a leaf", at: E,
		in:     plain(G, E, ipv6(linkLocal(G), linkLocal(E), 255, icmp(linkLocal(G), linkLocal(E), 135, 0, 0, G.Addr.AsSlice()))),
		reason: tables.ReasonControl, event: &fastpath.Event{Kind: fastpath.EventControl, FromLeaf: true},
	},
	{name: "local/a bad checksum", at: B, in: plain(A, allRPL, patched(dio, 50, 0xff)), reason: tables.ReasonBadChecksum},
	{
		name: "local/a ping of the link-local address", at: E,
		in:     plain(G, E, ipv6(linkLocal(G), linkLocal(E), 255, echo(linkLocal(G), linkLocal(E)))),
		reason: tables.ReasonAnswered,
		out:    plain(E, G, ipv6(linkLocal(E), linkLocal(G), 64, icmp(linkLocal(E), linkLocal(G), 129, 0, 0x10001, filler(dataLen)))),
	},
	{name: "local/link-local UDP", at: E, in: plain(G, E, datagram(linkLocal(G), linkLocal(E), 64)), reason: tables.ReasonLinkScope},
	{name: "local/unicast in a multicast frame", at: E, in: plain(G, allRPL, datagram(G, X, 64)), reason: tables.ReasonLinkScope},
	{name: "local/a wider group", at: E, in: plain(G, allRPL, datagram(G, address("ff05::1a"), 64)), reason: tables.ReasonMulticast},
	{name: "local/loopback as destination", at: E, in: plain(G, E, datagram(G, address("::1"), 64)), reason: tables.ReasonBadAddress},

	{name: "local/half an ICMP header", at: B, in: plain(A, B, ipv6(A, B, 64, rpi(down, 0), layer{proto: 58, data: []byte{128, 0}})), reason: tables.ReasonTruncated},
	{
		name: "local/too many headers", at: B,
		in: plain(A, B, ipv6(A, B, 64, slices.Repeat([]layer{padding}, 17)...)), reason: tables.ReasonOverLimit,
	},
	{
		name: "local/other options outlast the RPL headers", at: F,
		in:     plain(D, F, ipv6(A, F, 62, extension(0, "01 6304 80000003 1e06 010203040506"), rh3(0, B, D), udp(A, F))),
		reason: tables.ReasonDelivered, delivered: ipv6(A, F, 62, extension(0, "01 0104 00000000 1e06 010203040506"), udp(A, F)),
	},
	{
		name: "local/a DIO before joining", at: B, setup: withoutInstance, in: plain(A, allRPL, dio), reason: tables.ReasonControl,
		event: &fastpath.Event{Kind: fastpath.EventControl, From: A.Link(), Packet: dio},
	},
	{name: "local/data before joining", at: B, setup: withoutInstance, in: leavingE(datagram(G, X, 63)), reason: tables.ReasonUnknownInstance},
	{name: "local/a leaf's data before joining", at: E, setup: withoutInstance, in: plain(G, E, datagram(G, X, 64)), reason: tables.ReasonUnknownInstance},
	{name: "host/leaves data to Linux", at: G, in: plain(E, G, datagram(X, G, 61)), reason: tables.ReasonPassed},
	{name: "host/speaks no RPL", at: G, in: plain(E, allRPL, dio), reason: tables.ReasonPassed},
	{
		name: "host/hears ND", at: G,
		in:     plain(E, G, ipv6(linkLocal(E), linkLocal(G), 255, icmp(linkLocal(E), linkLocal(G), 136, 0, 0, G.Addr.AsSlice()))),
		reason: tables.ReasonControl, event: &fastpath.Event{Kind: fastpath.EventControl, From: E.Link()},
	},

	{name: "fragment/is empty", at: C, in: fragmentAtC(bigPacket, 8, 8, 7), reason: tables.ReasonBadFragment},
	{name: "fragment/is kept", at: C, in: firstHalf, reason: tables.ReasonReassembly},
	{
		name: "fragment/completes a packet", at: C, setup: after(1, secondHalf),
		in: firstHalf, reason: tables.ReasonForwarded, out: plain(C, J, sized(X, J, 62, 1280)),
	},
	{
		name: "fragment/is the whole packet", at: C,
		in:     plain(A, C, ipv6(A, C, 64, rpi(down, 0), fragmentOf(bigPacket, 0, 1280, 7))),
		reason: tables.ReasonForwarded, out: plain(C, J, sized(X, J, 62, 1280)),
	},
	{
		name: "fragment/overlaps", at: C, setup: after(1, firstHalf),
		in: plain(A, C, ipv6(A, C, 64, rpi(down, 0), fragmentOf(bigPacket, 632, 1280, 7))), reason: tables.ReasonBadFragment,
	},
	{
		name: "fragment/is no multiple of eight bytes", at: C,
		in:     plain(A, C, ipv6(A, C, 64, rpi(down, 0), fragmentOf(bigPacket, 0, 100, 7))),
		reason: tables.ReasonBadFragment,
		out:    errorUp(C, A, problem, 0, 4, ipv6(A, C, 64, rpi(down, 0), fragmentOf(bigPacket, 0, 100, 7))),
	},
	{
		name: "fragment/reaches past the bound", at: C,
		in: plain(A, C, ipv6(A, C, 64, rpi(down, 0), fragmentOf(sized(X, J, 63, 2049), 2000, 2049, 7))), reason: tables.ReasonOverLimit,
	},
}

// errorAtRoot is the frame in which B reports a packet to the root.
func errorAtRoot(icmpType, code byte, field uint32, about []byte) []byte {
	return errorUp(B, A, icmpType, code, field, about)
}

// errorAtF is the frame that brings F an error from outside.
func errorAtF(icmpType, code byte, field uint32, about packet) []byte {
	return plain(D, F, ipv6(A, F, 62, rpi(down, 3), rh3(0, B, D), inner(ipv6(X, F, 60, icmpError(X, F, icmpType, code, field, about)))))
}

var errorCases = []testCase{
	{
		name: "error/the hop limit runs out at the root", at: A,
		in: fromOutside(datagram(X, G, 1)), reason: tables.ReasonHopLimit, out: errorOut(exceeded, 0, 0, datagram(X, G, 1)),
	},
	{
		name: "error/the hop limit runs out on the way out", at: A,
		in: upFromE(datagram(G, X, 1)), reason: tables.ReasonHopLimit,
		out: downToE(ipv6(A, G, 63, icmpError(A, G, exceeded, 0, 0, datagram(G, X, 1)))),
	},
	{
		name: "error/the hop limit runs out at a leaf's router", at: E,
		in: plain(G, E, datagram(G, X, 1)), reason: tables.ReasonHopLimit,
		out: plain(E, G, ipv6(E, G, 64, icmpError(E, G, exceeded, 0, 0, datagram(G, X, 1)))),
	},
	{
		name: "error/the hop limit runs out where the root ended the tunnel", at: B,
		in:     plain(A, B, ipv6(A, B, 64, rpi(down, 0), inner(datagram(X, G, 1)))),
		reason: tables.ReasonHopLimit, out: errorUp(B, X, exceeded, 0, 0, datagram(X, G, 1)),
	},
	{
		name: "error/the longest packet that fits the tunnel", at: A, xdp: true,
		in: fromOutside(sized(X, G, 64, 1436)), reason: tables.ReasonForwarded, out: downToE(sized(X, G, 62, 1436)),
	},
	{
		name: "error/too big for the tunnel", at: A,
		in: fromOutside(sized(X, G, 64, 1437)), reason: tables.ReasonTooBig, out: errorOut(tooBig, 0, 1436, sized(X, G, 64, 1437)),
	},
	{
		name: "error/too big never says less than 1280", at: A, config: rig.Config{MTU: 1280},
		in: fromOutside(sized(X, G, 64, 1281)), reason: tables.ReasonTooBig, out: errorOut(tooBig, 0, 1280, sized(X, G, 64, 1281)),
	},
	{
		name: "error/too big for the uplink", at: A, setup: withMTU(rig.UplinkPort, 1300),
		in: upFromE(sized(G, X, 63, 1301)), reason: tables.ReasonTooBig,
		out: downToE(ipv6(A, G, 63, icmpError(A, G, tooBig, 0, 1300, sized(G, X, 63, 1301)))),
	},
	{
		name: "error/too big inside the tunnel", at: B, config: rig.Config{MTU: 1300},
		in: downToE(sized(X, G, 62, 1237)), reason: tables.ReasonTooBig,
		out: errorAtRoot(tooBig, 0, 1300, ipv6(A, E, 64, rpi(down, 2), rh3(0, B), inner(sized(X, G, 62, 1237)))),
	},
	{
		name: "error/a link-local source", at: E,
		in: plain(G, E, datagram(linkLocal(G), X, 64)), reason: tables.ReasonBadAddress,
		out: plain(E, G, ipv6(linkLocal(E), linkLocal(G), 64, icmpError(linkLocal(E), linkLocal(G), unreachable, 2, 0, datagram(linkLocal(G), X, 64)))),
	},
	{
		name: "error/an unknown option that asks for one", at: A,
		in: fromOutside(ipv6(X, G, 64, extension(0, "00 0100 8002 0000"), udp(X, G))), reason: tables.ReasonUnknownHeader,
		out: errorOut(problem, 2, 44, ipv6(X, G, 64, extension(0, "00 0100 8002 0000"), udp(X, G))),
	},
	{
		name: "error/an unknown option that asks for none", at: D,
		in: plain(F, D, ipv6(F, X, 64, extension(0, "00 4004 00000000"), udp(F, X))), reason: tables.ReasonUnknownHeader,
	},
	{name: "error/an RPI that is too short", at: D, in: plain(F, D, ipv6(F, X, 64, extension(0, "00 2302 0000 0100"), udp(F, X))), reason: tables.ReasonMalformed},
	{
		name: "error/none about an error", at: A,
		in: fromOutside(ipv6(X, G, 1, padding, icmpError(X, G, unreachable, 4, 0, datagram(G, X, 60)))), reason: tables.ReasonHopLimit,
	},
	{name: "error/none about a redirect", at: A, in: fromOutside(ipv6(X, G, 1, icmp(X, G, 137, 0, 0, filler(32)))), reason: tables.ReasonHopLimit},
	{
		name: "error/none about a multicast frame", at: E,
		in: plain(G, allRPL, ipv6(G, X, 64, extension(0, "00 c004 00000000"), udp(G, X))), reason: tables.ReasonUnknownHeader,
	},
	{name: "error/none to the unspecified address", at: E, in: plain(G, E, datagram(address("::"), X, 64)), reason: tables.ReasonBadAddress},
	{name: "error/none over the rate", at: A, setup: after(100, fromOutside(datagram(X, G, 1))), in: fromOutside(datagram(X, G, 1)), reason: tables.ReasonHopLimit},

	// RFC 2473 §8.2.
	{
		name: "relay/too big, less the tunnel's headers", at: A,
		in:     errorAtRoot(tooBig, 0, 1400, arrivingAtE(sized(X, G, 62, 1400))[14:]),
		reason: tables.ReasonAnswered, out: errorOut(tooBig, 0, 1336, sized(X, G, 62, 1400)[:1280-48-64]),
		event: &fastpath.Event{Kind: fastpath.EventTunnelMTU, MTU: 1400},
	},
	{
		name: "relay/not too big for a packet of 1280 bytes", at: A,
		in:     errorAtRoot(tooBig, 0, 1300, arrivingAtE(sized(X, G, 62, 1280))[14:]),
		reason: tables.ReasonAnswered, event: &fastpath.Event{Kind: fastpath.EventTunnelMTU, MTU: 1300},
	},
	{
		name: "relay/a tunnel's hop limit, as unreachable", at: A,
		in:     errorAtRoot(exceeded, 0, 0, arrivingAtE(datagram(X, G, 62))[14:]),
		reason: tables.ReasonAnswered, out: errorOut(unreachable, 3, 0, datagram(X, G, 62)),
	},
	{
		name: "relay/a broken source route", at: A,
		in:     errorAtRoot(unreachable, 7, 0, arrivingAtE(datagram(X, G, 62))[14:]),
		reason: tables.ReasonAnswered, out: errorOut(unreachable, 3, 0, datagram(X, G, 62)),
		event: &fastpath.Event{Kind: fastpath.EventRouteError, Addr: E.Addr},
	},
	{
		name: "relay/to a leaf", at: E,
		in:     plain(B, E, ipv6(B, E, 64, rpi(down, 0), icmpError(B, E, unreachable, 0, 0, leavingE(datagram(G, X, 63))[14:]))),
		reason: tables.ReasonAnswered, out: plain(E, G, ipv6(E, G, 64, icmpError(E, G, unreachable, 3, 0, datagram(G, X, 63)))),
	},
	{
		name: "relay/not with a bad checksum", at: A,
		in: patched(errorAtRoot(tooBig, 0, 1400, arrivingAtE(datagram(X, G, 62))[14:]), 100, 0xff), reason: tables.ReasonBadChecksum,
	},
	{
		name: "relay/not from outside", at: A,
		in:        fromOutside(ipv6(X, A, 64, icmpError(X, A, tooBig, 0, 1280, ipv6(A, C, 64, rpi(down, 0), inner(datagram(X, J, 63)))))),
		reason:    tables.ReasonDelivered,
		delivered: ipv6(X, A, 64, icmpError(X, A, tooBig, 0, 1280, ipv6(A, C, 64, inner(datagram(X, J, 63))))),
	},
	{
		name: "relay/Linux gets the packet that it sent, without the route", at: A,
		in:     errorAtRoot(exceeded, 0, 0, ipv6(A, D, 1, rpi(down, 2), rh3(1, B, F), udp(A, F))),
		reason: tables.ReasonDelivered, delivered: ipv6(B, A, 64, icmpError(B, A, exceeded, 0, 0, datagram(A, F, 1))),
	},
	{
		name: "relay/Linux gets an MTU with room for the RPI", at: F,
		in:        errorAtF(tooBig, 0, 1400, ipv6(F, X, 61, rpi(up, 0), udpOf(F, X, 1400))),
		reason:    tables.ReasonDelivered,
		delivered: ipv6(X, F, 60, icmpError(X, F, tooBig, 0, 1392, ipv6(F, X, 61, udpOf(F, X, 1400))[:1280-48-8])),
	},
	{
		name: "relay/Linux gets a quote that ends inside the route as it is", at: A,
		in:     errorAtRoot(exceeded, 0, 0, routed(1, rh3(2, D, F))[:60]),
		reason: tables.ReasonDelivered, delivered: ipv6(B, A, 64, icmpError(B, A, exceeded, 0, 0, routed(1, rh3(2, D, F))[:60])),
	},
	{
		name: "relay/Linux gets a pointer into the packet that it sent", at: F,
		in:     errorAtF(problem, 0, 52, ipv6(F, X, 61, rpi(up, 0), udp(F, X))),
		reason: tables.ReasonDelivered, delivered: ipv6(X, F, 60, icmpError(X, F, problem, 0, 44, datagram(F, X, 61))),
	},
}
