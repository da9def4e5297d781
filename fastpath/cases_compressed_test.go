package fastpath_test

import (
	"strings"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

var (
	compressing        = rig.Config{Compress: true}
	storingCompressing = rig.Config{Compress: true, Storing: true}
	lowpanFraming      = rig.Config{LoWPAN: true}
)

// The headers here are spelled out from RFC 8138 and RFC 6282:
//
//	f1            Page 1
//	8n 0t ...     SRH-6LoRH of n+1 entries, each of 2^t bytes
//	93 05 00      RPI-6LoRH: down, instance 0, rank 0; 83 is up
//	92 05 00 02   the same with rank 2; 82 is up
//	a1 06 40      IP-in-IP-6LoRH from the root, hop limit 64; a9 has an 8-byte source
//	7c sd 3e      IPHC before an NHC, hop limit 62; 7e has 64, and 78 no NHC
//
// In the IPHC's second byte an address is 0 if whole, 5 if only its identifier
// follows, and 7 if that is the link's.
var compressedCases = []testCase{
	{
		name: "6LoRH/root wraps", at: A, config: compressing, xdp: true,
		in:     fromOutside(datagram(X, G, 64).with(0, 0x12345)),
		reason: tables.ReasonForwarded, out: lowpan(A, B, "f1 8103<B><E> 930500 a10640 7c05 3e [X]<G>", nhc(udp(X, G))),
	},
	{
		name: "6LoRH/root wraps TCP with a traffic class", at: A, config: compressing, xdp: true,
		in:     fromOutside(ipv6(X, J, 65, tcp(X, J)).with(0xba, 0)),
		reason: tables.ReasonForwarded, out: lowpan(A, C, "f1 8003<C> 930500 a10640 7205 ae 06 [X]<J>", tcp(X, J).data),
	},
	{
		name: "6LoRH/root cuts a route short", at: A, config: compressing,
		in:     fromOutside(datagram(X, G, 2)),
		reason: tables.ReasonForwarded, out: lowpan(A, B, "f1 8003<B> 930500 a10640 7d05 [X]<G>", nhc(udp(X, G))),
	},
	{
		name: "6LoRH/root puts an inner chain after the tunnel's", at: A, config: compressing, xdp: true,
		in:     lowpan(B, A, "f1 82050002 7c55 3e <F><J>", nhc(udp(F, J))),
		reason: tables.ReasonForwarded, out: lowpan(A, C, "f1 8003<C> 930500 a10640 82050002 7c55 3d <F><J>", nhc(udp(F, J))),
	},
	{
		name: "6LoRH/root unwraps", at: A, config: compressing, xdp: true,
		in:     lowpan(B, A, "f1 82050002 a9063f<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
		reason: tables.ReasonForwarded, out: toOutside(labelled(datagram(G, X, 62))),
	},
	{
		name: "6LoRH/expands to the DODAG's RPI type", at: A, xdp: true,
		in:     lowpan(B, A, "f1 82050002 7c50 3e <F>[X]", nhc(udp(F, X))),
		reason: tables.ReasonForwarded, out: toOutside(labelled(ipv6(F, X, 61, rpi(up, 0), udp(F, X)))),
	},
	{
		name: "6LoRH/expands to RPI 0x63, which stays inside", at: A, config: rig.Config{RPIType: 0x63}, xdp: true,
		in:     lowpan(B, A, "f1 82050002 7c50 3e <F>[X]", nhc(udp(F, X))),
		reason: tables.ReasonForwarded, out: toOutside(labelled(datagram(F, X, 61))),
	},
	{
		name: "6LoRH/is popped, with or without the T flag", at: B, xdp: true,
		in:     lowpan(A, B, "f1 8103<B><E> 930500 a10640 7c05 3e [X]<G>", nhc(udp(X, G))),
		reason: tables.ReasonForwarded, out: lowpan(B, E, "f1 8003<E> 92050002 a1063f 7c05 3e [X]<G>", nhc(udp(X, G))),
	},
	{
		name: "6LoRH/has entries of 16 bytes", at: B, xdp: true,
		in:     lowpan(A, B, "f1 8004[B] 8003<E> 930500 a10640 7c05 3e [X]<G>", nhc(udp(X, G))),
		reason: tables.ReasonForwarded, out: lowpan(B, E, "f1 8004[E] 92050002 a1063f 7c05 3e [X]<G>", nhc(udp(X, G))),
	},
	{
		name: "6LoRH/keeps an unknown elective header", at: B,
		in:     lowpan(A, B, "f1 8103<B><E> a27fabcd 930500 a10640 7c05 3e [X]<G>", nhc(udp(X, G))),
		reason: tables.ReasonForwarded, out: lowpan(B, E, "f1 8003<E> a27fabcd 92050002 a1063f 7c05 3e [X]<G>", nhc(udp(X, G))),
	},
	{
		name: "6LoRH/has an unknown critical header", at: B,
		in: lowpan(A, B, "f1 8103<B><E> 807f 930500 a10640 7c05 3e [X]<G>", nhc(udp(X, G))), reason: tables.ReasonUnknownHeader,
	},
	{
		name: "6LoRH/is for another router", at: B,
		in: lowpan(A, B, "f1 8003<E> 930500 a10640 7c05 3e [X]<G>", nhc(udp(X, G))), reason: tables.ReasonBadRoute,
	},
	{
		name: "6LoRH/is loose in Storing mode", at: B, config: storing, xdp: true,
		in:     lowpan(A, B, "f1 8003<E> 930500 a10640 7c05 3f [X]<G>", nhc(udp(X, G))),
		reason: tables.ReasonForwarded, out: lowpan(B, E, "f1 8003<E> 92050002 a1063f 7c05 3f [X]<G>", nhc(udp(X, G))),
	},
	{
		name: "6LoRH/may name the root on the way up", at: B,
		in:     lowpan(E, B, "f1 8003<A> 830500 a90640<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
		reason: tables.ReasonForwarded, out: lowpan(B, A, "f1 8003<A> 82050002 a9063f<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
	},
	{
		name: "6LoRH/loops", at: B,
		in:     lowpan(A, B, "f1 8503<B><D><B><D><B><F> 930500 7e55 <A><F>", nhc(udp(A, F))),
		reason: tables.ReasonBadRoute, out: errorUp(B, A, problem, 0, 48, routed(64, rh3(5, D, B, D, B, F))),
	},
	{
		name: "6LoRH/has too many hops", at: B,
		in:     lowpan(A, B, "f1 8103<B><D>"+strings.Repeat("9f00"+strings.Repeat("77", 32), 2)+"930500 a10640 7c05 3e [X]<G>", nhc(udp(X, G))),
		reason: tables.ReasonOverLimit,
	},
	{
		name: "6LoRH/runs out of hops", at: B, config: compressing,
		in:     lowpan(A, B, "f1 8103<B><E> 930500 a10601 7c05 3e [X]<G>", nhc(udp(X, G))),
		reason: tables.ReasonHopLimit,
		out: lowpan(B, A, "f1 830500 7a75 3a <A>",
			icmpError(B, A, exceeded, 0, 0, ipv6(A, E, 1, rpi(down, 2), rh3(0, B), inner(datagram(X, G, 62)))).data),
	},
	{
		name: "6LoRH/goes up", at: B, xdp: true,
		in:     lowpan(E, B, "f1 830500 a90640<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
		reason: tables.ReasonForwarded, out: lowpan(B, A, "f1 82050002 a9063f<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
	},
	{
		name: "6LoRH/has an instance and a rank of one byte", at: B, config: rig.Config{Instance: 30}, xdp: true,
		setup:  withInstance(B, rig.Config{Instance: 30}, func(in *tables.Instance) { in.DAGRank = 0x200 }),
		in:     lowpan(E, B, "f1 80051e0301 a90640<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
		reason: tables.ReasonForwarded, out: lowpan(B, A, "f1 81051e02 a9063f<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
	},
	{
		name: "6LoRH/is in an unknown instance", at: B,
		in: lowpan(E, B, "f1 81050900 a90640<E> 7c50 3f <G>[X]", nhc(udp(G, X))), reason: tables.ReasonUnknownInstance,
	},
	{
		name: "6LoRH/is marked at a first rank error", at: B,
		in:     lowpan(E, B, "f1 82050001 a90640<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
		reason: tables.ReasonForwarded, out: lowpan(B, A, "f1 8a050002 a9063f<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
	},
	{
		name: "6LoRH/is dropped at a second rank error", at: B,
		in:     lowpan(E, B, "f1 8a050001 a90640<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
		reason: tables.ReasonRankError, event: &fastpath.Event{Kind: fastpath.EventRankError},
	},
	{
		name: "6LoRH/is sent back for want of a route", at: D, config: storing,
		in:     lowpan(B, D, "f1 92050002 a1063f 7c05 3f [X]<H>", nhc(udp(X, H))),
		reason: tables.ReasonForwarded, out: lowpan(D, B, "f1 96050003 a1063e 7c05 3f [X]<H>", nhc(udp(X, H))),
	},
	{
		name: "6LoRH/spells out a source that the last link told", at: D, xdp: true,
		in:     lowpan(F, D, "f1 830500 7e70 [X]", nhc(udp(F, X))),
		reason: tables.ReasonForwarded, out: lowpan(D, B, "f1 82050003 7c50 3f <F>[X]", nhc(udp(F, X))),
	},
	{
		name: "6LoRH/elides a destination that the next link tells", at: D, config: storing, xdp: true,
		in:     lowpan(B, D, "f1 92050002 7c55 3f <A><F>", nhc(udp(A, F))),
		reason: tables.ReasonForwarded, out: lowpan(D, F, "f1 92050003 7c57 3e <A>", nhc(udp(A, F))),
	},
	{
		name: "6LoRH/compresses less rather than be padded", at: D, config: storing, xdp: true,
		in:     lowpan(B, D, "f1 92050002 7c55 3f <A><F>", nhc(udpOf(A, F, 16))),
		reason: tables.ReasonForwarded, out: lowpan(D, F, "f1 92050003 6400 00000000 3e [A][F]", nhc(udpOf(A, F, 16))),
	},
	{
		name: "6LoRH/leaves the final destination out of a route", at: D,
		in:     lowpan(B, D, "f1 8003<D> 92050002 7c55 3f <A><F>", nhc(udp(A, F))),
		reason: tables.ReasonForwarded, out: lowpan(D, F, "f1 92050003 7c57 3e <A>", nhc(udp(A, F))),
	},
	{
		name: "6LoRH/is unwrapped and expanded for a leaf", at: E, config: compressing, xdp: true,
		in:     lowpan(B, E, "f1 8003<E> 92050002 a1063f 7c05 3e [X]<G>", nhc(udp(X, G))),
		reason: tables.ReasonForwarded, out: plain(E, G, datagram(X, G, 61)),
	},
	{
		name: "6LoRH/is unwrapped for a leaf that it leaves implied", at: E, config: storing,
		in:     lowpan(B, E, "f1 92050002 a1063f 7c05 3f [X]<G>", nhc(udp(X, G))),
		reason: tables.ReasonForwarded, out: plain(E, G, datagram(X, G, 62)),
	},
	{
		// §5.2.3: in a tunnel, an elided address is the tunnel's and not the link's.
		name: "6LoRH/elides against the tunnel", at: E,
		in:     lowpan(B, E, "f1 8003<E> 92050002 a1063f 7c77 3e", nhc(udp(A, E))),
		reason: tables.ReasonDelivered, delivered: datagram(A, E, 62),
	},
	{
		name: "6LoRH/encodes anew what was elided against the tunnel", at: A, config: compressing,
		in:     lowpan(B, A, "f1 82050002 a9063f<E> 7e75 <J>", nhc(udp(E, J))),
		reason: tables.ReasonForwarded, out: lowpan(A, C, "f1 8003<C> 930500 a10640 7c55 3f <E><J>", nhc(udp(E, J))),
	},
	{
		name: "6LoRH/has its UDP checksum restored for a leaf", at: E,
		in:     lowpan(B, E, "f1 8003<E> 92050002 a1063f 7c05 3e [X]<G> f4 9c400009", filler(dataLen)),
		reason: tables.ReasonForwarded, out: plain(E, G, datagram(X, G, 61)),
	},
	{
		name: "6LoRH/wraps what a leaf sends", at: E, config: compressing, xdp: true,
		in:     plain(G, E, datagram(G, X, 64)),
		reason: tables.ReasonForwarded, out: lowpan(E, B, "f1 830500 a90640<E> 7c50 3f <G>[X]", nhc(udp(G, X))),
	},
	{
		name: "6LoRH/carries a leaf's own RPI", at: E, config: compressing,
		in:     plain(G, E, ipv6(G, X, 64, rpi(down, 0), udp(G, X))),
		reason: tables.ReasonForwarded, out: lowpan(E, B, "f1 82050003 7c50 3f <G>[X]", nhc(udp(G, X))),
	},
	{
		name: "6LoRH/ends inside a route", at: B,
		in: lowpan(A, B, "f1 9f03<B><E>", nil), reason: tables.ReasonTruncated,
	},
	{
		name: "6LoRH/has two RPIs", at: B,
		in: lowpan(E, B, "f1 830500 830500 7c50 3f <G>[X]", nhc(udp(G, X))), reason: tables.ReasonMalformed,
	},

	{
		name: "IPHC/comes from a leaf", at: E, xdp: true,
		in:     lowpan(G, E, "7e70 [X]", nhc(udp(G, X))),
		reason: tables.ReasonForwarded, out: leavingE(datagram(G, X, 63)),
	},
	{
		name: "IPHC/goes to a leaf, without 6LoRH", at: E, config: rig.Config{Compress: true, LoWPAN: true}, xdp: true,
		in:     lowpan(B, E, "f1 8003<E> 92050002 a1063f 7c05 3e [X]<G>", nhc(udp(X, G))),
		reason: tables.ReasonForwarded, out: lowpan(E, G, "7c07 3d [X]", nhc(udp(X, G))),
	},
	{
		name: "IPHC/gives way to the uncompressed dispatch, which can be padded", at: E, config: lowpanFraming,
		in:     arrivingAtE(ipv6(X, G, 62)),
		reason: tables.ReasonForwarded, out: rig.Pad(lowpan(E, G, "41", ipv6(X, G, 61))),
	},
	{
		name: "IPHC/the uncompressed dispatch is taken", at: E,
		in:     lowpan(G, E, "41", ipv6(G, X, 64)),
		reason: tables.ReasonForwarded, out: leavingE(ipv6(G, X, 63)),
	},
	{
		name: "IPHC/follows Page 1 with no 6LoRH", at: E,
		in:     lowpan(G, E, "f1 7e70 [X]", nhc(udp(G, X))),
		reason: tables.ReasonForwarded, out: leavingE(datagram(G, X, 63)),
	},
	{
		name: "IPHC/has a compressed Hop-by-Hop header", at: D,
		in:     lowpan(F, D, "7e70 [X] e1 06 6304 00000000", nhc(udp(F, X))),
		reason: tables.ReasonForwarded, out: plain(D, B, ipv6(F, X, 63, rpiOf(0x63, up, 0, 3), udp(F, X))),
	},
	{
		name: "IPHC/uses another context", at: E,
		setup:  func(_ *testing.T, n *rig.Node) { n.Tables.Writer().SetContext(5, hostPrefix(X), true) },
		in:     lowpan(G, E, "7ef7 05", nhc(udp(G, X))),
		reason: tables.ReasonForwarded, out: leavingE(datagram(G, X, 63)),
	},
	{name: "IPHC/uses an unknown context", at: E, in: lowpan(G, E, "7ef7 05", nhc(udp(G, X))), reason: tables.ReasonUnknownContext},
	{name: "IPHC/is not a fragment of RFC 4944", at: E, in: lowpan(G, E, "c0600001 7e70 [X]", nhc(udp(G, X))), reason: tables.ReasonUnknownHeader},
}
