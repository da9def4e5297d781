package fastpath_test

import (
	"net/netip"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// withSecondInstance puts E, and its leaf G, in instance 9.
func withSecondInstance(t *testing.T, n *rig.Node) {
	withInstance(E, rig.Config{Instance: 9}, func(in *tables.Instance) { in.DAGRank = 7 })(t, n)
	must(t, n.Tables.Writer().SetNeighbor(G.Addr, tables.Neighbor{Link: G.Link(), Leaf: true, Instance: 9}))
}

func withExternalPrefix(t *testing.T, n *rig.Node) {
	must(t, n.Tables.Writer().SetRoute(0, netip.MustParsePrefix("2001:db8:e::/48"), tables.Route{ToHost: true}))
}

var routerCases = []testCase{
	{
		name: "transit/up", at: B, xdp: true,
		in:     leavingE(datagram(G, X, 63)),
		reason: tables.ReasonForwarded, out: upFromE(datagram(G, X, 63)),
	},
	{
		name: "transit/keeps RPI type 0x63", at: D, xdp: true,
		in:     plain(F, D, ipv6(F, X, 64, rpiOf(0x63, up, 0, 0), udp(F, X))),
		reason: tables.ReasonForwarded, out: plain(D, B, ipv6(F, X, 63, rpiOf(0x63, up, 0, 3), udp(F, X))),
	},
	{
		name: "transit/keeps RPI type 0x23", at: D, config: rig.Config{RPIType: 0x63}, xdp: true,
		in:     plain(F, D, ipv6(F, X, 64, rpi(up, 0), udp(F, X))),
		reason: tables.ReasonForwarded, out: plain(D, B, ipv6(F, X, 63, rpi(up, 3), udp(F, X))),
	},
	{
		name: "transit/keeps the plain form", at: B, config: compressing, xdp: true,
		in:     leavingE(datagram(G, X, 63)),
		reason: tables.ReasonForwarded, out: upFromE(datagram(G, X, 63)),
	},
	{
		name: "transit/keeps sub-TLVs and other options", at: D,
		in:     plain(F, D, ipv6(F, X, 64, extension(0, "01 1e02abcd 2308 00000000 7f02abcd"), udp(F, X))),
		reason: tables.ReasonForwarded,
		out:    plain(D, B, ipv6(F, X, 63, extension(0, "01 1e02abcd 2308 00000003 7f02abcd"), udp(F, X))),
	},
	{
		name: "transit/stays in the packet's instance", at: E, setup: withSecondInstance, xdp: true,
		in:     plain(H, E, ipv6(H, X, 64, rpiOf(0x23, up, 9, 0), udp(H, X))),
		reason: tables.ReasonForwarded, out: plain(E, B, ipv6(H, X, 63, rpiOf(0x23, up, 9, 7), udp(H, X))),
	},
	{
		name: "transit/refuses an unknown instance", at: B,
		in:     plain(E, B, ipv6(H, X, 63, rpiOf(0x23, up, 9, 3), udp(H, X))),
		reason: tables.ReasonUnknownInstance,
		out:    errorUp(B, H, unreachable, 0, 0, ipv6(H, X, 63, rpiOf(0x23, up, 9, 3), udp(H, X))),
	},
	{
		name: "transit/storing turns down at the common parent", at: B, config: storing, xdp: true,
		in:     plain(D, B, ipv6(F, H, 63, rpi(up, 3), udp(F, H))),
		reason: tables.ReasonForwarded, out: plain(B, E, ipv6(F, H, 62, rpi(down, 2), udp(F, H))),
	},
	{
		name: "transit/non-storing goes up past a neighbour", at: B, xdp: true,
		in:     plain(D, B, ipv6(F, E, 63, rpi(up, 3), udp(F, E))),
		reason: tables.ReasonForwarded, out: plain(B, A, ipv6(F, E, 62, rpi(up, 2), udp(F, E))),
	},
	{
		name: "transit/marks a first rank error going up", at: D,
		in:     plain(F, D, ipv6(F, X, 64, rpi(up, 2), udp(F, X))),
		reason: tables.ReasonForwarded, out: plain(D, B, ipv6(F, X, 63, rpi(rankErr, 3), udp(F, X))),
	},
	{
		name: "transit/marks a first rank error going down", at: D, config: storing,
		in:     plain(B, D, ipv6(A, F, 63, rpi(down, 4), udp(A, F))),
		reason: tables.ReasonForwarded, out: plain(D, F, ipv6(A, F, 62, rpi(down|rankErr, 3), udp(A, F))),
	},
	{
		name: "transit/passes a marked packet whose rank fits", at: D, xdp: true,
		in:     plain(F, D, ipv6(F, X, 64, rpi(rankErr, 3), udp(F, X))),
		reason: tables.ReasonForwarded, out: plain(D, B, ipv6(F, X, 63, rpi(rankErr, 3), udp(F, X))),
	},
	{
		name: "transit/drops at a second rank error", at: D,
		in:     plain(F, D, ipv6(F, X, 64, rpi(rankErr, 2), udp(F, X))),
		reason: tables.ReasonRankError, event: &fastpath.Event{Kind: fastpath.EventRankError, From: F.Link()},
	},
	{
		name: "transit/sends a packet back for want of a route", at: D, config: storing,
		in:     plain(B, D, ipv6(A, H, 63, rpi(down, 2), udp(A, H))),
		reason: tables.ReasonForwarded, out: plain(D, B, ipv6(A, H, 62, rpi(down|returned, 3), udp(A, H))),
	},
	{
		name: "transit/tries another child with a packet that came back", at: B, config: storing,
		in:     plain(D, B, ipv6(A, H, 62, rpi(down|returned, 3), udp(A, H))),
		reason: tables.ReasonForwarded, out: plain(B, E, ipv6(A, H, 61, rpi(down, 2), udp(A, H))),
		event: &fastpath.Event{Kind: fastpath.EventForwardingError, Addr: H.Addr, From: D.Link()},
	},
	{
		name: "transit/sends a packet further back if it has no other child", at: B, config: storing,
		in:     plain(E, B, ipv6(A, H, 62, rpi(down|returned, 3), udp(A, H))),
		reason: tables.ReasonForwarded, out: plain(B, A, ipv6(A, H, 61, rpi(down|returned, 2), udp(A, H))),
		event: &fastpath.Event{Kind: fastpath.EventForwardingError, Addr: H.Addr, From: E.Link()},
	},
	{
		name: "transit/non-storing has no way down but a source route", at: B,
		in:     plain(A, B, ipv6(A, H, 64, rpi(down, 0), udp(A, H))),
		reason: tables.ReasonNoRoute, out: errorUp(B, A, unreachable, 3, 0, ipv6(A, H, 64, rpi(down, 0), udp(A, H))),
	},
	{
		name: "transit/has no parent", at: B,
		setup:  withInstance(B, nonStoring, func(in *tables.Instance) { in.Parent = tables.Link{} }),
		in:     leavingE(datagram(G, X, 63)),
		reason: tables.ReasonNoRoute,
	},
	{
		name: "transit/adds a missing RPI in a tunnel", at: E,
		in:     plain(H, E, datagram(H, X, 64)),
		reason: tables.ReasonForwarded, out: leavingE(datagram(H, X, 63)),
	},
	{
		name: "transit/is no job for a leaf", at: F,
		in: plain(D, F, ipv6(A, H, 62, rpi(down, 3), udp(A, H))), reason: tables.ReasonNotRouter,
	},

	{
		name: "leaf/is tunnelled to the root", at: E, xdp: true,
		in:     plain(G, E, datagram(G, X, 64)),
		reason: tables.ReasonForwarded, out: leavingE(datagram(G, X, 63)),
	},
	{
		name: "leaf/reaches its sibling by the root", at: E, config: storing, xdp: true,
		in:     plain(G, E, datagram(G, H, 64)),
		reason: tables.ReasonForwarded, out: leavingE(datagram(G, H, 63)),
	},
	{
		name: "leaf/is tunnelled in its own instance", at: E, setup: withSecondInstance, xdp: true,
		in:     plain(G, E, datagram(G, X, 64)),
		reason: tables.ReasonForwarded, out: plain(E, B, ipv6(E, A, 64, rpiOf(0x23, up, 9, 0), inner(datagram(G, X, 63)))),
	},
	{
		name: "leaf/has its RPI rewritten", at: E, setup: withSecondInstance,
		in:     plain(G, E, ipv6(G, X, 64, rpi(down|rankErr|returned, 1), udp(G, X))),
		reason: tables.ReasonForwarded, out: plain(E, B, ipv6(G, X, 63, rpiOf(0x23, up, 9, 7), udp(G, X))),
	},
	{
		name: "leaf/has an unknown instance rewritten", at: E,
		in:     plain(G, E, ipv6(G, X, 64, rpiOf(0x63, up, 77, 0), udp(G, X))),
		reason: tables.ReasonForwarded, out: plain(E, B, ipv6(G, X, 63, rpiOf(0x63, up, 0, 3), udp(G, X))),
	},
	{
		name: "leaf/gets what a tunnel carried", at: E, xdp: true,
		in:     arrivingAtE(datagram(X, G, 62)),
		reason: tables.ReasonForwarded, out: plain(E, G, datagram(X, G, 61)),
	},
	{
		name: "leaf/gets no RPI 0x63", at: E, xdp: true,
		in:     arrivingAtE(ipv6(F, G, 60, rpiOf(0x63, up, 0, 2), udp(F, G))),
		reason: tables.ReasonForwarded, out: plain(E, G, datagram(F, G, 59)),
	},
	{
		name: "leaf/has gone", at: E,
		in:     arrivingAtE(datagram(X, nobody, 62)),
		reason: tables.ReasonNoRoute, out: errorUp(E, X, unreachable, 3, 0, datagram(X, nobody, 62)),
	},
	{
		name: "leaf/an external prefix goes to Linux", at: E, setup: withExternalPrefix,
		in:     arrivingAtE(datagram(X, external, 62)),
		reason: tables.ReasonDelivered, delivered: datagram(X, external, 62),
	},
	{
		name: "tunnel/takes a congestion mark inward", at: E, xdp: true,
		in:     patched(arrivingAtE(datagram(X, G, 62).with(0xba, 0)), 15, 0x30),
		reason: tables.ReasonForwarded, out: plain(E, G, datagram(X, G, 61).with(0xbb, 0)),
	},
	{
		name: "tunnel/drops a marked packet that is not ECN-capable", at: E,
		in: patched(arrivingAtE(datagram(X, G, 62)), 15, 0x30), reason: tables.ReasonCongestion,
	},
	{name: "tunnel/carries half a packet", at: E, in: arrivingAtE(datagram(X, G, 62)[:50]), reason: tables.ReasonTruncated},
	{
		name: "tunnel/is in an unknown instance", at: C,
		in:     plain(A, C, ipv6(A, C, 64, rpiOf(0x23, down, 9, 0), inner(datagram(X, J, 63)))),
		reason: tables.ReasonUnknownInstance,
		out:    errorUp(C, A, unreachable, 0, 0, ipv6(A, C, 64, rpiOf(0x23, down, 9, 0), inner(datagram(X, J, 63)))),
	},
}

// routed is the root's own datagram for F, as B gets it.
func routed(hopLimit byte, route layer) packet {
	return ipv6(A, B, hopLimit, rpi(down, 0), route, udp(A, F))
}

var sourceRouteCases = []testCase{
	{
		name: "RH3/swaps", at: B, xdp: true,
		in:     downToE(datagram(X, G, 62)),
		reason: tables.ReasonForwarded, out: arrivingAtE(datagram(X, G, 62)),
	},
	{
		name: "RH3/swaps in the middle", at: D, xdp: true,
		in:     plain(B, D, ipv6(A, D, 63, rpi(down, 2), rh3(1, B, F), udp(A, F))),
		reason: tables.ReasonForwarded, out: plain(D, F, ipv6(A, F, 62, rpi(down, 3), rh3(0, B, D), udp(A, F))),
	},
	{
		name: "RH3/needs no RPI", at: B, xdp: true,
		in:     plain(A, B, ipv6(A, B, 64, rh3(2, D, F), udp(A, F))),
		reason: tables.ReasonForwarded, out: plain(B, D, ipv6(A, D, 63, rh3(1, B, F), udp(A, F))),
	},
	{
		name: "RH3/follows Destination Options", at: B,
		in:     plain(A, B, ipv6(A, B, 64, extension(60, "00 0104 00000000"), rh3(2, D, F), udp(A, F))),
		reason: tables.ReasonForwarded, out: plain(B, D, ipv6(A, D, 63, extension(60, "00 0104 00000000"), rh3(1, B, F), udp(A, F))),
	},
	{
		name: "RH3/ends at a leaf", at: E, xdp: true,
		in:     plain(B, E, ipv6(A, E, 63, rpi(down, 2), rh3(1, B, G), udp(A, G))),
		reason: tables.ReasonForwarded, out: plain(E, G, ipv6(A, G, 62, rpi(down, 3), rh3(0, B, E), udp(A, G))),
	},
	{
		name: "RH3/names this node twice in a row", at: B,
		in:     plain(A, B, routed(64, rh3(3, B, D, F))),
		reason: tables.ReasonForwarded, out: plain(B, D, ipv6(A, D, 62, rpi(down, 2), rh3(1, B, B, F), udp(A, F))),
	},
	{
		name: "RH3/loops", at: B,
		in:     plain(A, B, routed(64, rh3(5, D, B, D, B, F))),
		reason: tables.ReasonBadRoute, out: errorUp(B, A, problem, 0, 48, routed(64, rh3(5, D, B, D, B, F))),
	},
	{
		name: "RH3/has more segments left than addresses", at: B,
		in:     plain(A, B, routed(64, rh3(3, D, F))),
		reason: tables.ReasonMalformed, out: errorUp(B, A, problem, 0, 51, routed(64, rh3(3, D, F))),
	},
	{
		name: "RH3/has a length that fits no addresses", at: B,
		in:     plain(A, B, routed(64, extension(43, "01 0301 0000 0000 0000000000000000"))),
		reason: tables.ReasonMalformed,
		out:    errorUp(B, A, problem, 0, 49, routed(64, extension(43, "01 0301 0000 0000 0000000000000000"))),
	},
	{
		name: "RH3/is longer than the packet", at: B,
		in: plain(A, B, routed(64, extension(43, "20 0301 0000 0000"))), reason: tables.ReasonTruncated,
	},
	{
		name: "RH3/leads to a group", at: B,
		in: plain(A, B, routed(64, rh3Of(0, 0, 2, address("ff05::1"), F))), reason: tables.ReasonMulticast,
	},
	{
		name: "RH3/runs out of hops", at: B,
		in:     plain(A, B, routed(1, rh3(2, D, F))),
		reason: tables.ReasonHopLimit, out: errorUp(B, A, exceeded, 0, 0, ipv6(A, D, 1, rpi(down, 2), rh3(1, B, F), udp(A, F))),
	},
	{
		name: "RH3/waits for an unknown next hop", at: B,
		in:     plain(A, B, routed(64, rh3(2, C, F))),
		reason: tables.ReasonResolving,
		event:  &fastpath.Event{Kind: fastpath.EventResolve, Addr: C.Addr, Packet: plain(A, B, routed(64, rh3(2, C, F)))},
	},
	{
		name: "RH3/waits for only so many", at: B, setup: after(100, plain(A, B, routed(64, rh3(2, C, F)))),
		in: plain(A, B, routed(64, rh3(2, C, F))), reason: tables.ReasonPoliced,
	},
	{
		// RFC 6550 §11.2.2.3: the quoted destination is the hop that failed.
		name: "RH3/has a next hop that is not on the link", at: B, setup: withUnreachable(D),
		in:     plain(A, B, routed(64, rh3(2, D, F))),
		reason: tables.ReasonBadRoute, out: errorUp(B, A, unreachable, 7, 0, ipv6(A, D, 64, rpi(down, 0), rh3(1, B, F), udp(A, F))),
	},
	{
		name: "RH3/is in an unknown instance", at: B,
		in:     plain(A, B, ipv6(A, B, 64, rpiOf(0x23, down, 9, 0), rh3(2, D, F), udp(A, F))),
		reason: tables.ReasonUnknownInstance,
		out:    errorUp(B, A, unreachable, 0, 0, ipv6(A, B, 64, rpiOf(0x23, down, 9, 0), rh3(2, D, F), udp(A, F))),
	},
	{
		name: "RH3/is no job for a leaf", at: F,
		in: plain(D, F, ipv6(A, F, 62, rpi(down, 3), rh3(1, H), udp(A, H))), reason: tables.ReasonNotRouter,
	},
	{
		name: "RH3/is the only routing type", at: B,
		in:     plain(A, B, routed(64, extension(43, "02 0001 00000000 [F]"))),
		reason: tables.ReasonUnknownHeader, out: errorUp(B, A, problem, 0, 50, routed(64, extension(43, "02 0001 00000000 [F]"))),
	},
}
