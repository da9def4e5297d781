// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The XDP program. Package fastpath defines what happens to a frame. This program
// either does the same, byte for byte and for the same reason, or hands the frame
// over unchanged. Its files and functions have the names of their twins there.

#include "capture.h"
#include "compressed.h"
#include "counters.h"
#include "handover.h"

char program_license[] SEC("license") = "Dual MIT/GPL";

// parse_ethernet finds a frame's port, and returns its EtherType, or -1 if no port
// is on its device and VLAN.
INLINE int parse_ethernet(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	const u8 *b = frame_at(ctx, 0, ETHERNET_LEN);
	if (!b)
		return -1;
	p->to = read_mac(b);
	p->from = read_mac(b + MAC_LEN);
	p->at = ETHERNET_LEN;
	p->len = ctx->data_end - ctx->data;
	u32 ethertype = be16(b + 2 * MAC_LEN), vlan = 0, ifindex = ctx->ingress_ifindex;
	if (ethertype == ETHERTYPE_VLAN && (b = frame_at(ctx, ETHERNET_LEN, VLAN_TAG_LEN))) {
		vlan = be16(b) & VLAN_ID_MASK;
		ethertype = be16(b + 2);
		p->at += VLAN_TAG_LEN;
	}
#pragma nounroll
	for (u64 i = 0; i < MAX_PORTS && i < s->n_ports; i++) {
		if (s->ports[i].ifindex == ifindex && s->ports[i].vlan == vlan) {
			p->ingress = i;
			return ethertype;
		}
	}
	return -1;
}

INLINE int receive(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, u32 ethertype)
{
	const struct port_entry *port = port_at(s, p->ingress);
	if (ethertype != ETHERTYPE_IPV6 && (ethertype != ETHERTYPE_LOWPAN || port->uplink))
		return REASON_PASSED;
	if (s->role == ROLE_HOST)
		return HAND_OVER;
	bool to_us = p->to == read_mac(port->addr);
	if (port->uplink)
		return to_us || is_group(p->to) ? receive_outside(ctx, p, s) : REASON_PASSED;
	if (s->all_to_go)
		return HAND_OVER;
	if (!to_us && !is_group(p->to))
		return REASON_OTHER_HOST;
	TRY(ethertype == ETHERTYPE_IPV6 ? parse_ipv6(ctx, p) : receive_compressed(ctx, p, s));
	int reason = p->tunnelled ? GO_ON : receive_plain(ctx, p, s);
	if (reason == GO_ON)
		reason = receive_inner(ctx, p, s);
	return reason == AT_ROOT ? route_at_root(ctx, p, s) : reason;
}

INLINE int transmit(struct xdp_md *ctx, const struct packet *p, const struct snapshot *s)
{
	u32 ifindex = port_at(s, p->egress)->ifindex;
	if (ifindex == ctx->ingress_ifindex)
		return XDP_TX;
	if (s->cloning != CLONING_OFF && bpf_redirect_map(&devices, p->egress, XDP_DROP) == XDP_REDIRECT)
		return XDP_REDIRECT;
	return bpf_redirect(ifindex, 0);
}

SEC("xdp")
int rplfwd(struct xdp_md *ctx)
{
	const struct snapshot *s = current_snapshot();
	struct packet p = {};
	int ethertype = s ? parse_ethernet(ctx, &p, s) : -1;
	if (ethertype < 0)
		return XDP_PASS;

	bool is_held = unlikely(captured_ports) && hold_frame(ctx, p.ingress, false);
	int reason = receive(ctx, &p, s, ethertype);
	if (reason == HAND_OVER && !s->all_to_go)
		reason = police(ctx, &p, s);
	count(p.ingress, reason, 1);
	if (is_held)
		release_frame(reason);

	if (reason == REASON_FORWARDED) {
		capture_outgoing(ctx, p.egress, reason);
		return transmit(ctx, &p, s);
	}
	if (reason == REASON_REPLICATED) {
		void *rung = ladder_rung(&p);
		return rung ? bpf_redirect_map(rung, 0, BPF_F_BROADCAST) : XDP_DROP;
	}
	if (reason == HAND_OVER)
		return hand_over(ctx, p.ingress);
	return reason == REASON_PASSED ? XDP_PASS : XDP_DROP;
}
