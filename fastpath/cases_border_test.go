package fastpath_test

import (
	"slices"

	"rplfwd/internal/rig"
	"rplfwd/tables"
)

var (
	openBorder = rig.Config{TunnelsFromOutside: true}
	padding    = extension(60, "00 0104 00000000")
)

// RFC 9008 §12. A packet that the border stops is never answered.
var borderCases = []testCase{
	{name: "border/a mesh source from outside", at: A, in: fromOutside(datagram(F, G, 64)), reason: tables.ReasonSpoofedSource, xdp: true},
	{name: "border/the root's address from outside", at: A, in: fromOutside(datagram(A, G, 64)), reason: tables.ReasonSpoofedSource, xdp: true},
	{name: "border/an unused mesh source from outside", at: A, in: fromOutside(datagram(nobody, A, 64)), reason: tables.ReasonSpoofedSource},
	{
		name: "border/an external prefix's source from outside", at: A, setup: withRoute("2001:db8:e::/48", nonStoring, A, G), xdp: true,
		in: fromOutside(datagram(external, G, 64)), reason: tables.ReasonSpoofedSource,
	},
	{
		name: "border/another root's source from outside", at: A, setup: withUplinkRoute("2001:db8:1::dead/128", viaUplink), xdp: true,
		in:     fromOutside(datagram(nobody, G, 64)),
		reason: tables.ReasonForwarded, out: downToE(datagram(nobody, G, 62)),
	},
	{name: "border/a group as source", at: A, in: fromOutside(datagram(allRPL, G, 64)), reason: tables.ReasonBadAddress},
	{name: "border/loopback as source", at: A, in: fromOutside(datagram(address("::1"), G, 64)), reason: tables.ReasonBadAddress},
	{
		name: "border/a foreign source from inside", at: A, xdp: true,
		in: plain(B, A, ipv6(foreigner, X, 62, rpi(up, 2), udp(foreigner, X))), reason: tables.ReasonForeignSource,
	},
	{name: "border/a foreign source in a tunnel", at: A, in: upFromE(datagram(foreigner, X, 63)), reason: tables.ReasonForeignSource, xdp: true},
	{
		name: "border/a foreign source in a compressed tunnel", at: A, xdp: true,
		in: lowpan(B, A, "f1 82050002 a9063f<E> 7c05 3f [X]<J>", nhc(udp(X, J))), reason: tables.ReasonForeignSource,
	},
	{
		name: "border/a foreign source two tunnels deep", at: A,
		in: upFromE(ipv6(G, X, 63, inner(datagram(foreigner, X, 64)))), reason: tables.ReasonForeignSource,
	},
	{
		name: "border/a tunnel with a foreign source", at: A,
		in: plain(B, A, ipv6(foreigner, A, 63, rpi(up, 2), inner(datagram(G, X, 63)))), reason: tables.ReasonForeignSource,
	},
	{
		name: "border/a compressed tunnel with a foreign source", at: A,
		in: lowpan(B, A, "f1 82050002 b1063f[X] 7c50 3f <G>[X]", nhc(udp(G, X))), reason: tables.ReasonForeignSource,
	},
	{
		name: "border/a foreign source that a tunnel carried past the root", at: E, config: storing,
		in: plain(B, E, ipv6(F, E, 62, rpi(down, 2), inner(datagram(X, G, 64)))), reason: tables.ReasonForeignSource,
	},
	{
		name: "border/an external prefix's source from inside", at: A, setup: withRoute("2001:db8:e::/48", nonStoring, A, G), xdp: true,
		in:     upFromE(datagram(external, X, 63)),
		reason: tables.ReasonForwarded, out: toOutside(labelled(datagram(external, X, 62))),
	},

	{name: "border/an RH3 from outside", at: A, in: fromOutside(ipv6(X, B, 64, rh3(1, E), udp(X, E))), reason: tables.ReasonRouteAcrossBorder},
	{name: "border/an RH3 from outside for the root", at: A, in: fromOutside(ipv6(X, A, 64, rh3(1, B), udp(X, B))), reason: tables.ReasonRouteAcrossBorder},
	{
		name: "border/an RH3 from outside behind other headers", at: A,
		in:     fromOutside(ipv6(X, B, 64, rpi(down, 0), padding, rh3(0, E), extension(44, "00 0001 00000007"), rh3(1, E), udp(X, E))),
		reason: tables.ReasonRouteAcrossBorder,
	},
	{
		name: "border/a consumed RH3 from outside", at: A,
		in:     fromOutside(ipv6(X, G, 64, rh3(0, B), udp(X, G))),
		reason: tables.ReasonForwarded, out: downToE(ipv6(X, G, 62, rh3(0, B), udp(X, G))),
	},
	{
		name: "border/an RH3 in a tunnel from outside", at: A, config: openBorder,
		in: fromOutside(ipv6(X, B, 64, inner(ipv6(X, B, 64, rh3(1, E), udp(X, E))))), reason: tables.ReasonRouteAcrossBorder,
	},
	{
		name: "border/an RH3 on the way out", at: A,
		in: plain(B, A, ipv6(F, X, 62, rpi(up, 2), rh3(1, B), udp(F, X))), reason: tables.ReasonRouteAcrossBorder,
	},
	{
		name: "border/a consumed RH3 on the way out", at: A,
		in:     upFromE(ipv6(G, X, 63, rh3(0, B), udp(G, X))),
		reason: tables.ReasonForwarded, out: toOutside(labelled(ipv6(G, X, 62, rh3(0, B), udp(G, X)))),
	},
	{name: "border/an RH3 out of a tunnel", at: E, in: arrivingAtE(ipv6(X, E, 62, rh3(1, H), udp(X, H))), reason: tables.ReasonRouteAcrossBorder},
	{
		name: "border/an SRH-6LoRH out of a tunnel", at: E,
		in: lowpan(B, E, "f1 8003<E> 92050002 a1063f 8004[E] 7c05 3e [X]<H>", nhc(udp(X, H))), reason: tables.ReasonRouteAcrossBorder,
	},
	{name: "border/an RH3 from a leaf", at: E, in: plain(G, E, ipv6(G, E, 64, rh3(1, H), udp(G, H))), reason: tables.ReasonRouteAcrossBorder},
	{
		name: "border/an RH3 through a leaf", at: E,
		in: plain(B, E, ipv6(A, E, 63, rpi(down, 2), rh3(2, B, G, H), udp(A, H))), reason: tables.ReasonRouteAcrossBorder,
	},
	{
		name: "border/an SRH-6LoRH through a leaf", at: E,
		in: lowpan(B, E, "f1 8203<E><G><H> 92050002 7c55 3f <A><H>", nhc(udp(A, H))), reason: tables.ReasonRouteAcrossBorder,
	},
	{
		name: "border/an RH3 behind an SRH-6LoRH for a leaf", at: E,
		in: lowpan(B, E, "f1 8103<E><G> 92050002 7855 2b 3f <A><G>", ipv6(A, G, 0, rh3(1, H), udp(A, H))[40:]), reason: tables.ReasonRouteAcrossBorder,
	},
	{
		name: "border/a second RH3 for a leaf", at: E,
		in: plain(B, E, ipv6(A, E, 63, rpi(down, 2), rh3(1, B, G), rh3(1, H), udp(A, H))), reason: tables.ReasonRouteAcrossBorder,
	},
	{
		name: "border/an RH3 that is addressed to a leaf", at: E,
		in: plain(B, E, ipv6(F, G, 62, rpi(down, 2), rh3(1, H), udp(F, H))), reason: tables.ReasonRouteAcrossBorder,
	},
	{
		// It is no border's drop but the failure of a strict route, so it is answered.
		name: "border/an RH3 that leads out", at: B,
		in:     plain(A, B, ipv6(A, B, 64, rh3Of(0, 0, 1, X), udp(A, X))),
		reason: tables.ReasonBadRoute, out: errorUp(B, A, unreachable, 7, 0, ipv6(A, X, 64, rh3Of(0, 0, 0, B), udp(A, X))),
	},

	{name: "border/a tunnel from outside", at: A, in: fromOutside(ipv6(X, E, 64, inner(datagram(X, G, 64)))), reason: tables.ReasonOutsideTunnel},
	{name: "border/a tunnel from outside to the root", at: A, in: fromOutside(ipv6(X, A, 64, padding, inner(datagram(X, G, 64)))), reason: tables.ReasonOutsideTunnel},
	{
		name: "border/a tunnel's later fragment from outside", at: A,
		in: fromOutside(ipv6(X, E, 64, fragmentOf(datagram(X, G, 64), 48, 96, 1))), reason: tables.ReasonOutsideTunnel,
	},
	{
		name: "border/a tunnel from outside where that is allowed", at: A, config: openBorder,
		in:     fromOutside(ipv6(X, G, 64, inner(datagram(foreigner, G, 64)))),
		reason: tables.ReasonForwarded, out: downToE(ipv6(X, G, 62, inner(datagram(foreigner, G, 64)))),
	},
	{
		name: "border/a mesh source in an allowed tunnel", at: A, config: openBorder,
		in: fromOutside(ipv6(X, G, 64, inner(datagram(F, G, 64)))), reason: tables.ReasonSpoofedSource,
	},
	{
		name: "border/a tunnel in a tunnel is left to Linux", at: E,
		in:     arrivingAtE(ipv6(X, E, 62, inner(datagram(X, G, 64)))),
		reason: tables.ReasonDelivered, delivered: ipv6(X, E, 62, inner(datagram(X, G, 64))),
	},
	{
		name: "border/an RPI from outside picks no instance", at: A,
		in:     fromOutside(ipv6(X, G, 64, rpiOf(0x23, up, 9, 5), udp(X, G))),
		reason: tables.ReasonForwarded, out: downToE(ipv6(X, G, 62, rpiOf(0x23, up, 9, 5), udp(X, G))),
	},
	{
		name: "border/too many headers to see through", at: A,
		in: fromOutside(ipv6(X, G, 64, append(slices.Repeat([]layer{padding}, 17), udp(X, G))...)), reason: tables.ReasonOverLimit,
	},
	{
		name: "border/a first fragment without all the headers", at: A,
		in: fromOutside(ipv6(X, G, 64, extension(44, "00 0001 00000007"), extension(60, "05 0104 00000000"))), reason: tables.ReasonTruncated,
	},
	{name: "border/a Hop-by-Hop header out of place", at: A, in: fromOutside(ipv6(X, G, 64, padding, rpi(up, 0), udp(X, G))), reason: tables.ReasonMalformed},

	{name: "border/a leaf with an address that nobody registered", at: E, in: plain(G, E, datagram(nobody, X, 64)), reason: tables.ReasonUnregistered, xdp: true},
	{name: "border/a leaf with a router's address", at: E, in: plain(G, E, datagram(H, X, 64)), reason: tables.ReasonUnregistered, xdp: true},
	{
		name: "border/a leaf with another leaf's address", at: E, setup: withOwnLeaf, xdp: true,
		in: plain(G, E, datagram(stranger, X, 64)), reason: tables.ReasonUnregistered,
	},
	{name: "border/a leaf behind an RPI", at: E, in: plain(G, E, ipv6(H, X, 64, rpi(up, 0), udp(H, X))), reason: tables.ReasonUnregistered},
	{name: "border/a leaf behind a 6LoRH", at: E, in: lowpan(G, E, "f1 830500 7e50 <H>[X]", nhc(udp(H, X))), reason: tables.ReasonUnregistered},
	{name: "border/a leaf in its own tunnel", at: E, in: plain(G, E, ipv6(G, A, 64, rpi(up, 0), inner(datagram(H, X, 64)))), reason: tables.ReasonUnregistered},
	{
		name: "border/a leaf that aims an error elsewhere", at: E,
		in: plain(G, E, ipv6(X, A, 64, extension(0, "00 8004 00000000"), udp(X, A))), reason: tables.ReasonUnregistered,
	},
	{name: "border/a host that has not registered", at: E, in: plain(stranger, E, datagram(stranger, X, 64)), reason: tables.ReasonUnknownSender},
	{name: "border/RPL from outside", at: A, in: fromOutside(ipv6(X, A, 64, dao(X, A))), reason: tables.ReasonUntrustedControl},
	{name: "border/RPL from outside for a router", at: A, in: fromOutside(ipv6(X, E, 64, dao(X, E))), reason: tables.ReasonUntrustedControl},
	{name: "border/RPL from a leaf", at: E, in: plain(G, E, ipv6(G, A, 64, dao(G, A))), reason: tables.ReasonUntrustedControl},
	{name: "border/a DAR from a leaf", at: E, in: plain(G, E, ipv6(G, A, 64, icmp(G, A, 157, 0, 0, filler(24)))), reason: tables.ReasonUntrustedControl},
	{
		name: "border/ND out of a tunnel", at: E,
		in: arrivingAtE(ipv6(X, E, 255, icmp(X, E, 135, 0, 0, E.Addr.AsSlice()))), reason: tables.ReasonUntrustedControl,
	},
}
