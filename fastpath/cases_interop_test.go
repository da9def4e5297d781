package fastpath_test

import (
	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

var (
	fullRank        = rig.Config{FullRank: true}
	inserting       = rig.Config{InlineHeaders: true}
	insertingStored = rig.Config{InlineHeaders: true, Storing: true}

	// A Fragment header for the second part of a UDP datagram.
	laterFragment = layer{proto: 44, data: append(spell("11 00 0040 00000007"), filler(dataLen)...)}
	// A Hop-by-Hop header with only a PadN.
	padded = extension(0, "00 0104 00000000")
)

// hopTunnel is a Wi-SUN node's tunnel to its parent.
func hopTunnel(from, to station, option layer, p packet) []byte {
	return plain(from, to, ipv6(linkLocal(from), linkLocal(to), 64, option, inner(p)))
}

var interopCases = []testCase{
	{
		name: "full rank/is written on the way up", at: B, config: fullRank, xdp: true,
		in:     plain(D, B, ipv6(F, A, 63, rpi(up, 384), udp(F, A))),
		reason: tables.ReasonForwarded, out: plain(B, A, ipv6(F, A, 62, rpi(up, 256), udp(F, A))),
	},
	{
		name: "full rank/fits on the way down", at: B, config: rig.Config{FullRank: true, Storing: true}, xdp: true,
		in:     plain(A, B, ipv6(A, F, 64, rpi(down, 128), udp(A, F))),
		reason: tables.ReasonForwarded, out: plain(B, D, ipv6(A, F, 63, rpi(down, 256), udp(A, F))),
	},
	{
		name: "full rank/shows a loop", at: B, config: fullRank, xdp: true,
		in:     plain(D, B, ipv6(F, A, 63, rpi(up, 255), udp(F, A))),
		reason: tables.ReasonForwarded, out: plain(B, A, ipv6(F, A, 62, rpi(rankErr, 256), udp(F, A))),
	},
	{
		name: "full rank/is on a tunnel from its start", at: E, config: fullRank, xdp: true,
		in:     plain(G, E, datagram(G, X, 64)),
		reason: tables.ReasonForwarded, out: plain(E, B, ipv6(E, A, 64, rpi(up, 384), inner(datagram(G, X, 63)))),
	},

	{
		name: "inline/from outside", at: A, config: inserting,
		in:     fromOutside(datagram(X, F, 64)),
		reason: tables.ReasonForwarded, out: plain(A, B, ipv6(X, B, 63, rpi(down, 0), rh3(2, D, F), udp(X, F))),
	},
	{
		name: "inline/with the full rank", at: A, config: rig.Config{InlineHeaders: true, FullRank: true, RPIType: 0x63},
		in:     fromOutside(datagram(X, B, 64)),
		reason: tables.ReasonForwarded, out: plain(A, B, ipv6(X, B, 63, rpiOf(0x63, down, 0, 128), udp(X, B))),
	},
	{
		name: "inline/storing", at: A, config: insertingStored,
		in:     fromOutside(datagram(X, F, 64)),
		reason: tables.ReasonForwarded, out: plain(A, B, ipv6(X, F, 63, rpi(down, 0), udp(X, F))),
	},
	{
		name: "inline/replaces the RPI that came up", at: A, config: inserting,
		in:     plain(C, A, ipv6(I, F, 63, rpi(up, 2), udp(I, F))),
		reason: tables.ReasonForwarded, out: plain(A, B, ipv6(I, B, 62, rpi(down, 0), rh3(2, D, F), udp(I, F))),
	},
	{
		name: "inline/a fragment", at: A, config: inserting,
		in:     fromOutside(ipv6(X, F, 64, laterFragment)),
		reason: tables.ReasonForwarded, out: plain(A, B, ipv6(X, B, 63, rpi(down, 0), rh3(2, D, F), laterFragment)),
	},
	{
		name: "inline/fills the MTU", at: A, config: insertingStored,
		in:     fromOutside(sized(X, F, 64, 1492)),
		reason: tables.ReasonForwarded, out: plain(A, B, ipv6(X, F, 63, rpi(down, 0), udpOf(X, F, 1492-48))),
	},
	{
		name: "inline/too big", at: A, config: insertingStored,
		in:     fromOutside(sized(X, F, 64, 1493)),
		reason: tables.ReasonTooBig, out: toOutside(labelled(ipv6(A, X, 64, icmpError(A, X, tooBig, 0, 1452, sized(X, F, 64, 1493))))),
	},
	{
		name: "inline/up from a RUL", at: E, config: inserting,
		in:     plain(G, E, datagram(G, X, 64)),
		reason: tables.ReasonForwarded, out: plain(E, B, ipv6(G, X, 63, rpi(up, 0), udp(G, X))),
	},
	{
		name: "inline/not down to a RUL", at: A, config: inserting,
		in:     fromOutside(datagram(X, G, 64)),
		reason: tables.ReasonForwarded, out: downToE(datagram(X, G, 62)),
	},
	{
		name: "inline/not beside other options", at: A, config: inserting,
		in:     fromOutside(ipv6(X, B, 64, padded, udp(X, B))),
		reason: tables.ReasonForwarded, out: plain(A, B, ipv6(A, B, 64, rpi(down, 0), inner(ipv6(X, B, 63, padded, udp(X, B))))),
	},
	{
		name: "inline/not into a RUL's own tunnel", at: E, config: inserting,
		in:     plain(G, E, ipv6(G, A, 64, inner(datagram(G, X, 64)))),
		reason: tables.ReasonForwarded, out: plain(E, B, ipv6(E, A, 64, rpi(up, 0), inner(ipv6(G, A, 63, inner(datagram(G, X, 64)))))),
	},

	{
		name: "Wi-SUN/tunnel ends at the root", at: A,
		in:     hopTunnel(B, A, rpiOf(0x63, up, 0, 2), datagram(F, X, 62)),
		reason: tables.ReasonForwarded, out: toOutside(labelled(datagram(F, X, 61))),
	},
	{
		name: "Wi-SUN/tunnel goes on in a router's", at: B,
		in:     hopTunnel(D, B, rpiOf(0x63, up, 0, 3), datagram(F, X, 63)),
		reason: tables.ReasonForwarded, out: plain(B, A, ipv6(B, A, 64, rpi(up, 0), inner(datagram(F, X, 62)))),
	},
	{
		name: "Wi-SUN/tunnel holds a packet for the router", at: B,
		in:     hopTunnel(D, B, rpi(up, 3), datagram(F, B, 63)),
		reason: tables.ReasonDelivered, delivered: datagram(F, B, 63),
	},
	{
		name: "Wi-SUN/tunnel holds a foreign source", at: A,
		in:     hopTunnel(B, A, rpi(up, 2), datagram(foreigner, X, 62)),
		reason: tables.ReasonForeignSource,
	},
	{
		name: "Wi-SUN/tunnel loops", at: B,
		in:     hopTunnel(D, B, rpi(rankErr, 1), datagram(F, X, 63)),
		reason: tables.ReasonRankError, event: &fastpath.Event{Kind: fastpath.EventRankError},
	},
	{
		name: "Wi-SUN/tunnel from a RUL", at: E,
		in:     hopTunnel(G, E, rpi(up, 0), datagram(F, X, 63)),
		reason: tables.ReasonLinkScope,
	},
	{
		name: "Wi-SUN/tunnel down", at: B,
		in:     hopTunnel(A, B, rpi(down, 1), datagram(A, F, 63)),
		reason: tables.ReasonLinkScope,
	},
	{
		name: "Wi-SUN/tunnel to a RAL", at: F,
		in:     hopTunnel(D, F, rpi(up, 0), datagram(D, X, 63)),
		reason: tables.ReasonNotRouter,
	},
}
