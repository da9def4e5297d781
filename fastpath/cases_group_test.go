package fastpath_test

import (
	"testing"

	"rplfwd/fastpath"
	"rplfwd/internal/rig"
	"rplfwd/tables"
)

func withMembers(s station, c rig.Config, group station, members ...station) func(*testing.T, *rig.Node) {
	return func(t *testing.T, n *rig.Node) { must(t, c.Join(n.Tables.Writer(), s, only(group), members...)) }
}

// mldReport has the Router Alert of RFC 9777 §5.
func mldReport(icmpType byte, to station) packet {
	return ipv6(linkLocal(G), to, 1, extension(0, "00 05020000 0100"), icmp(linkLocal(G), to, icmpType, 0, 0, siteGroup.Addr.AsSlice()))
}

var (
	compressedIngress = rig.Config{Multicast: tables.MulticastIngress, Compress: true}
	allMLDRouters     = &rig.Station{Addr: address("ff02::16").Addr, MAC: []byte{0x33, 0x33, 0, 0, 0, 0x16}}
)

var groupCases = []testCase{
	{
		name: "multicast/root tunnels as for a leaf", at: A, config: ingress, setup: withMembers(A, ingress, siteGroup, G),
		in:     plain(X, siteGroup, datagram(X, siteGroup, 64).with(0, 0x12345)),
		reason: tables.ReasonReplicated, out: downToE(datagram(X, siteGroup, 62)),
	},
	{
		// RFC 6282 §3.1.1: M is set, and DAM 10 is ffXX::00XX:XXXX.
		name: "multicast/root tunnels as 6LoRH", at: A, config: compressedIngress, setup: withMembers(A, compressedIngress, siteGroup, G),
		in:     plain(X, siteGroup, datagram(X, siteGroup, 64)),
		reason: tables.ReasonReplicated, out: lowpan(A, B, "f1 8103<B><E> 930500 a10640 7c0a 3e [X] 05010003", nhc(udp(X, siteGroup))),
	},
	{
		name: "multicast/last router sends a unicast frame", at: E, config: ingress, setup: withMembers(E, ingress, siteGroup, G),
		in:     plain(B, E, ipv6(A, E, 63, rpi(0x80, 2), rh3(0, B), inner(datagram(X, siteGroup, 62)))),
		reason: tables.ReasonReplicated, out: plain(E, G, datagram(X, siteGroup, 61)),
	},
	{
		name: "multicast/last router has no listener", at: E, config: ingress,
		in:     plain(B, E, ipv6(A, E, 63, rpi(0x80, 2), rh3(0, B), inner(datagram(X, siteGroup, 62)))),
		reason: tables.ReasonNoListener,
	},
	{
		name: "multicast/a leaf's broadcast goes to the root", at: E, config: ingress,
		in:     plain(G, siteGroup, datagram(G, siteGroup, 64)),
		reason: tables.ReasonForwarded, out: plain(E, B, ipv6(E, A, 64, rpi(0, 0), inner(datagram(G, siteGroup, 63)))),
	},
	{
		name: "multicast/a leaf's forged source", at: E, config: ingress,
		in: plain(G, siteGroup, datagram(J, siteGroup, 64)), reason: tables.ReasonUnregistered,
	},
	{
		name: "multicast/a stranger's", at: E, config: ingress,
		in: plain(stranger, siteGroup, datagram(stranger, siteGroup, 64)), reason: tables.ReasonUnknownSender,
	},
	{
		name: "multicast/a RPL node's goes up", at: D, config: ingress,
		in:     plain(F, D, ipv6(F, siteGroup, 64, rpi(0, 0), udp(F, siteGroup))),
		reason: tables.ReasonForwarded, out: plain(D, B, ipv6(F, siteGroup, 63, rpi(0, 3), udp(F, siteGroup))),
	},
	{
		name: "multicast/a mesh source from outside", at: A, config: ingress, setup: withMembers(A, ingress, siteGroup, J),
		in: plain(X, siteGroup, datagram(G, siteGroup, 64)), reason: tables.ReasonSpoofedSource,
	},
	{
		name: "multicast/a group without members is Linux's", at: A, config: ingress, xdp: true,
		in: plain(X, siteGroup, datagram(X, siteGroup, 64)), reason: tables.ReasonPassed,
	},
	{
		name: "multicast/a query for a group is Linux's", at: A, config: ingress, setup: withMembers(A, ingress, siteGroup, G), xdp: true,
		in: plain(X, siteGroup, mldReport(130, siteGroup)), reason: tables.ReasonPassed,
	},
	{
		name: "multicast/realm scope does not enter", at: A, config: ingress, setup: withMembers(A, ingress, realmGroup, G), xdp: true,
		in: plain(X, realmGroup, datagram(X, realmGroup, 64)), reason: tables.ReasonPassed,
	},
	{
		name: "multicast/link scope is not relayed", at: E, config: ingress,
		in: plain(G, allRPL, datagram(G, allRPL, 64)), reason: tables.ReasonLinkScope,
	},
	{
		name: "multicast/a tree passes the root's tunnel on", at: B, config: tree, setup: withMembers(B, tree, siteGroup, G),
		in:     plain(A, B, ipv6(A, siteGroup, 64, rpi(0x80, 0), inner(datagram(X, siteGroup, 63)))),
		reason: tables.ReasonReplicated, out: plain(B, E, ipv6(A, siteGroup, 63, rpi(0x80, 2), inner(datagram(X, siteGroup, 63)))),
	},
	{
		name: "multicast/a tree takes a parent's broadcast without an RPI", at: B, config: tree, setup: withMembers(B, tree, siteGroup, G),
		in:     plain(A, siteGroup, datagram(A, siteGroup, 64)),
		reason: tables.ReasonReplicated, out: plain(B, E, datagram(A, siteGroup, 63)),
	},
	{
		name: "multicast/down from a former parent", at: B, config: tree, setup: withMembers(B, tree, siteGroup, G),
		in: plain(C, B, ipv6(A, siteGroup, 64, rpi(0x80, 2), udp(A, siteGroup))), reason: tables.ReasonOffTree,
	},
	{
		name: "multicast/up from the parent", at: B, config: tree, setup: withMembers(B, tree, siteGroup, G),
		in: plain(A, B, ipv6(A, siteGroup, 64, rpi(0, 0), udp(A, siteGroup))), reason: tables.ReasonOffTree,
	},
	{
		name: "multicast/MLDv2 report", at: E, config: ingress,
		in: plain(G, allMLDRouters, mldReport(143, allMLDRouters)), reason: tables.ReasonControl, event: &fastpath.Event{FromLeaf: true},
	},
	{
		name: "multicast/MLDv1 report", at: E, config: ingress,
		in: plain(G, siteGroup, mldReport(131, siteGroup)), reason: tables.ReasonControl, event: &fastpath.Event{FromLeaf: true},
	},
	{
		name: "multicast/MLD without a Hop-by-Hop header", at: E, config: ingress,
		in:     plain(G, siteGroup, ipv6(linkLocal(G), siteGroup, 1, icmp(linkLocal(G), siteGroup, 131, 0, 0, siteGroup.Addr.AsSlice()))),
		reason: tables.ReasonMalformed,
	},
	{
		name: "multicast/MLD with a Router Alert only inside another option", at: E, config: ingress,
		in: plain(G, siteGroup, ipv6(linkLocal(G), siteGroup, 1, extension(0, "00 1e04 05020000"),
			icmp(linkLocal(G), siteGroup, 131, 0, 0, siteGroup.Addr.AsSlice()))),
		reason: tables.ReasonMalformed,
	},
	{
		name: "anycast/root tunnels to a member's router", at: A, setup: withMembers(A, nonStoring, service, G), xdp: true,
		in:     fromOutside(datagram(X, service, 64)),
		reason: tables.ReasonForwarded, out: downToE(datagram(X, service, 62)),
	},
}
