// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Of an anycast target's members, each flow goes to one (RFC 9685 §6.4).
#pragma once

#include "packet.h"

// flow_hash is the same for all packets with the same addresses, protocol and ports.
INLINE u64 flow_hash(struct xdp_md *ctx, const struct packet *p)
{
	const u8 *ports;
	u64 flow = p->next;
	if (p->has_udp)
		flow |= (u64)p->udp_ports << 8;
	else if ((p->next == PROTO_UDP || p->next == PROTO_TCP) && (ports = frame_at(ctx, p->at, UDP_LEN)))
		flow |= (u64)be32(ports) << 8;
	return hash(p->src.lo ^ rotate(p->dst.hi, 32), p->dst.lo ^ p->src.hi ^ flow << 24, ~block()->seed);
}

// pick_member returns the identifier of the member that serves a packet's own flow.
GLOBAL u32 pick_member(struct xdp_md *ctx, const struct packet *p, u32 anycast)
{
	u32 group = offset_of(anycast);
	const struct group *g = group_at(group);
	return p && g ? member_of(group, flow_hash(ctx, p) >> 32 & (READ_ONCE(g->slots) - 1)) : 0;
}

// pick_inner is pick_member for the packet in a plain tunnel.
GLOBAL u32 pick_inner(struct xdp_md *ctx, const struct packet *p, u32 anycast)
{
	if (!p)
		return 0;
	struct packet inner = {.at = p->at, .len = p->len};
	return parse_ipv6(ctx, &inner) == GO_ON ? pick_member(ctx, &inner, anycast) : 0;
}

INLINE bool is_anycast(const struct path *path) { return path && path->way.kind == WAY_ANYCAST; }
