// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The XDP program. Package fastpath defines what happens to a frame. This program
// either does the same, byte for byte and for the same reason, or hands the frame
// over unchanged. Its files and functions have the names of their twins there.

#include "capture.h"
#include "compressed.h"
#include "counters.h"
#include "handover.h"

char program_license[] SEC("license") = "Dual MIT/GPL";

// What the link's header says, besides a packet's fields.
struct link {
	const struct port_entry *port;
	u64 to;
	u32 ethertype;
};

// parse_ethernet reports false if no port is on a frame's device and VLAN.
INLINE bool parse_ethernet(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, struct link *link)
{
	const u8 *b = frame_at(ctx, 0, ETHERNET_LEN);
	if (!b)
		return false;
	link->to = read_mac(b);
	p->from = word_at(b + MAC_LEN - 2) >> 16;
	p->at = ETHERNET_LEN;
	p->len = ctx->data_end - ctx->data;
	link->ethertype = be16(b + 2 * MAC_LEN);
	u32 vlan = 0, ifindex = ctx->ingress_ifindex;
	if (unlikely(link->ethertype == ETHERTYPE_VLAN) && (b = frame_at(ctx, ETHERNET_LEN, VLAN_TAG_LEN))) {
		vlan = be16(b) & VLAN_ID_MASK;
		link->ethertype = be16(b + 2);
		p->at += VLAN_TAG_LEN;
	}
	link->port = port_at(s, p->ingress = s->port_hints[(ifindex + vlan) % PORT_HINTS]);
	if (likely(is_port(link->port, ifindex, vlan)))
		return true;
	link->port = port_at(s, p->ingress = search_port(s, ifindex, vlan));
	return p->ingress != NO_PORT;
}

// receive_from_mesh reads a frame's headers, and takes it through its first step.
INLINE int receive_from_mesh(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, u32 ethertype)
{
	const u8 *dispatch = NULL;
	if (ethertype == ETHERTYPE_LOWPAN && !(dispatch = frame_at(ctx, p->at, 1)))
		return HAND_OVER;
	if (dispatch && *dispatch != DISPATCH_IPV6) {
		TRY(receive_compressed(ctx, p, s, *dispatch));
	} else {
		p->at += dispatch != NULL;
		TRY(parse_ipv6(ctx, p));
	}
	return receive_plain(ctx, p, s);
}

INLINE int receive(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct link *link)
{
	bool uplink = link->port->uplink;
	if (link->ethertype != ETHERTYPE_IPV6 && (link->ethertype != ETHERTYPE_LOWPAN || uplink))
		return REASON_PASSED;
	if (s->role == ROLE_HOST || (!uplink && s->all_to_go))
		return HAND_OVER;
	if (unlikely(link->to != word_at(link->port->addr))) {
		if (!is_group(link->to))
			return uplink ? REASON_PASSED : REASON_OTHER_HOST;
		p->to_group = true;
	}
	FORGET(p);
	int step = uplink ? receive_outside(ctx, p, s) : receive_from_mesh(ctx, p, s, link->ethertype);
	if (step == UNWRAPPED)
		step = receive_inner(ctx, p, s);
	if (step == AT_ROOT)
		step = route_at_root(ctx, p, s);
	return step >= SEND_HOP ? send(ctx, p, s, step) : step;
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

INLINE void account(const struct packet *p, u32 reason)
{
	count(p->ingress, reason, 1);
	if (unlikely(p->is_held))
		release_frame(reason);
}

SEC("xdp")
int rplfwd(struct xdp_md *ctx)
{
	const struct snapshot *s = current_snapshot();
	struct packet p = {};
	struct link link;
	if (!s || !parse_ethernet(ctx, &p, s, &link))
		return XDP_PASS;

	if (unlikely(captured_ports))
		p.is_held = hold_frame(ctx, p.ingress, false);
	int reason = receive(ctx, &p, s, &link);
	if (likely(reason == REASON_FORWARDED)) {
		account(&p, REASON_FORWARDED);
		capture_outgoing(ctx, p.egress, reason);
		return transmit(ctx, &p, s);
	}
	if (reason == HAND_OVER && !s->all_to_go)
		reason = police(ctx, &p, s);
	account(&p, reason);
	if (reason == REASON_REPLICATED) {
		void *rung = ladder_rung(&p);
		return rung ? bpf_redirect_map(rung, 0, BPF_F_BROADCAST) : XDP_DROP;
	}
	if (reason == HAND_OVER)
		return hand_over(ctx, p.ingress);
	return reason == REASON_PASSED ? XDP_PASS : XDP_DROP;
}
