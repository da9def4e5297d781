package fastpath_test

import (
	"net/netip"
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

// TestFromHost has cases whose input is a packet that Linux routed into the TUN device.
func TestFromHost(t *testing.T) {
	withOptions := func(src, dst station, hopLimit byte) packet {
		return ipv6(src, dst, hopLimit, extension(0, "00 1e04 01020304"), udp(src, dst))
	}
	for _, c := range []testCase{
		{
			// The checksum stays the one for the final destination.
			name: "the root puts its route into the packet", at: A,
			in:     datagram(A, F, 64).with(0xba, 0x12345),
			reason: tables.ReasonForwarded, out: plain(A, B, routed(64, rh3(2, D, F)).with(0xba, 0)),
		},
		{
			name: "the RPI type is the DODAG's", at: F, config: rig.Config{RPIType: 0x63},
			in:     datagram(F, X, 64),
			reason: tables.ReasonForwarded, out: plain(F, D, ipv6(F, X, 64, rpiOf(0x63, up, 0, 0), udp(F, X))),
		},
		{
			name: "a packet with its own options is tunnelled", at: E,
			in: withOptions(E, X, 64), reason: tables.ReasonForwarded, out: leavingE(withOptions(E, X, 64)),
		},
		{
			name: "the root's too", at: A,
			in: withOptions(A, E, 64), reason: tables.ReasonForwarded, out: downToE(withOptions(A, E, 63)),
		},
		{
			name: "a router reaches its leaf directly", at: E,
			in: datagram(E, G, 64), reason: tables.ReasonForwarded, out: plain(E, G, datagram(E, G, 64)),
		},
		{
			name: "a storing router sends down", at: B, config: storingTunnel,
			in: datagram(B, F, 64), reason: tables.ReasonForwarded, out: plain(B, D, ipv6(B, F, 64, rpi(down, 0), udp(B, F))),
		},
		{
			name: "no tunnel to the root itself", at: E, config: nonStoringTunnel,
			in: datagram(E, A, 64), reason: tables.ReasonForwarded, out: plain(E, B, ipv6(E, A, 64, rpi(up, 0), udp(E, A))),
		},
		{
			name: "what Linux forwards comes from outside", at: A,
			in: datagram(X, G, 63), reason: tables.ReasonForwarded, out: downToE(datagram(X, G, 62)),
		},
		{name: "and meets the border", at: A, in: datagram(F, G, 63), reason: tables.ReasonSpoofedSource},
		{name: "and does not go out again", at: A, in: datagram(foreigner, X, 63), reason: tables.ReasonNoRoute},
		{name: "a router takes no foreign source", at: E, in: datagram(X, G, 63), reason: tables.ReasonForeignSource},
		{
			name: "an external prefix is tunnelled like a leaf", at: E, setup: withExternalPrefix,
			in: datagram(external, X, 63), reason: tables.ReasonForwarded, out: leavingE(datagram(external, X, 63)),
		},
		{
			name: "the root's external prefix goes straight down", at: A, setup: withExternalPrefix,
			in: datagram(external, G, 63), reason: tables.ReasonForwarded, out: downToE(datagram(external, G, 62)),
		},
		{name: "and speaks no RPL", at: E, setup: withExternalPrefix, in: ipv6(external, A, 63, dao(external, A)), reason: tables.ReasonUntrustedControl},
		{
			name: "Linux hears that there is no parent", at: F,
			setup: withInstance(F, nonStoring, func(in *tables.Instance) { in.Parent = tables.Link{} }),
			in:    datagram(F, X, 64), reason: tables.ReasonNoRoute, delivered: ipv6(F, F, 64, icmpError(F, F, unreachable, 0, 0, datagram(F, X, 64))),
		},
		{name: "Linux's own RH3 stays inside", at: A, in: ipv6(A, X, 64, rh3(1, B), udp(A, B)), reason: tables.ReasonRouteAcrossBorder},
		{name: "link-local", at: E, in: datagram(E, linkLocal(G), 64), reason: tables.ReasonLinkScope},
		{name: "cut short", at: E, in: datagram(E, X, 64)[:50], reason: tables.ReasonTruncated},
		{name: "longer than any frame", at: E, in: sized(E, X, 64, fastpath.MaxFrameLen+1), reason: tables.ReasonOverLimit},
	} {
		t.Run(c.name, func(t *testing.T) { c.check(t, c.node(t).Send(c.in)) })
	}
}

// TestSlowPathSends covers the ways in which control messages leave.
func TestSlowPathSends(t *testing.T) {
	type forwarder = *fastpath.Forwarder
	along := tables.Path{Hops: []netip.Addr{B.Addr, D.Addr, F.Addr}, Link: B.Link()}
	for _, c := range []struct {
		send func(forwarder) fastpath.Verdict
		testCase
	}{
		{
			func(f forwarder) fastpath.Verdict { return f.Originate(9, ipv6(E, A, 64, dao(E, A))) },
			testCase{
				name: "in an instance", at: E, setup: withSecondInstance,
				reason: tables.ReasonForwarded, out: plain(E, B, ipv6(E, A, 64, rpiOf(0x23, up, 9, 0), dao(E, A))),
			},
		},
		{
			func(f forwarder) fastpath.Verdict { return f.Originate(9, ipv6(E, A, 64, dao(E, A))) },
			testCase{name: "in no instance", at: E, reason: tables.ReasonUnknownInstance},
		},
		{
			func(f forwarder) fastpath.Verdict { return f.SendOnLink(tables.Link{}, dio) },
			testCase{name: "to a group", at: A, reason: tables.ReasonForwarded, out: plain(A, allRPL, dio)},
		},
		{
			func(f forwarder) fastpath.Verdict { return f.SendOnLink(B.Link(), ipv6(A, B, 64, echo(A, B))) },
			testCase{name: "to a neighbour", at: A, config: lowpanFraming, reason: tables.ReasonForwarded, out: lowpan(A, B, "7a57 3a <A>", echo(A, B).data)},
		},
		{
			func(f forwarder) fastpath.Verdict {
				return f.SendOnLink(tables.Link{Port: 5, Addr: B.Link().Addr}, dio)
			},
			testCase{name: "on no port", at: A, reason: tables.ReasonNoRoute},
		},
		{
			func(f forwarder) fastpath.Verdict { return f.SendAlong(along, datagram(A, F, 64)) },
			testCase{name: "along a path", at: A, reason: tables.ReasonForwarded, out: plain(A, B, routed(64, rh3(2, D, F)))},
		},
		{
			func(f forwarder) fastpath.Verdict { return f.SendAlong(along, datagram(A, F, 64)) },
			testCase{
				name: "along a path, compressed", at: A, config: compressing,
				reason: tables.ReasonForwarded, out: lowpan(A, B, "f1 8203<B><D><F> 930500 7e55 <A><F>", nhc(udp(A, F))),
			},
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			n := c.node(t)
			n.Arrive(rig.MeshPort)
			c.check(t, n.Do(c.send))
		})
	}
}
