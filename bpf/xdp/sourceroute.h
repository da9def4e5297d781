// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The RPL Source Route Header (RFC 6554).
#pragma once

#include "border.h"
#include "send.h"

enum {
	RH3_FIXED_LEN = 8,

	// Longer routes are left to Go.
	MAX_RH3_ADDRESSES = MAX_HOPS,
};

// Where an RH3's addresses lie (§3). All but the last have the same size.
struct rh3 {
	u32 at, count, inner_len, last_len;
};

// names reports whether one of an RH3's addresses is a, in a packet sent to dst.
GLOBAL int names(struct xdp_md *ctx, const struct rh3 *h, const struct addr *dst, const struct addr *a)
{
	if (!h || !dst || !a)
		return true;
	u64 at = h->at;
#pragma nounroll
	for (u32 i = 1; i <= MAX_RH3_ADDRESSES && i <= h->count; i++) {
		u64 len = i < h->count ? h->inner_len : h->last_len;
		at += len;
		// The last byte is never elided, and seldom the same.
		const u8 *b = frame_at(ctx, at - ADDR_LEN, ADDR_LEN);
		if (!b || (b[ADDR_LEN - 1] == (u8)a->lo && same(blend(read_addr(b), *dst, suffix_mask(len)), *a)))
			return true;
	}
	return false;
}

INLINE int parse_rh3(struct xdp_md *ctx, const struct packet *p, struct rh3 *h)
{
	const u8 *b = frame_at(ctx, p->at, RH3_FIXED_LEN);
	if (!b || b[ROUTING_TYPE_AT] != ROUTING_TYPE_RPL)
		return HAND_OVER;
	u32 len = EXTENSION_UNIT * b[1], pad = b[5] >> 4;
	h->at = p->at + RH3_FIXED_LEN;
	h->inner_len = ADDR_LEN - (b[4] >> 4);
	h->last_len = ADDR_LEN - (b[4] & 0xf);
	if (len < pad + h->last_len || h->at + len > p->len)
		return HAND_OVER;
	u32 inner = len - pad - h->last_len;
	h->count = inner / h->inner_len + 1;
	return (h->count - 1) * h->inner_len == inner && h->count <= MAX_RH3_ADDRESSES ? GO_ON : HAND_OVER;
}

// inspect_after_route is inspect for a packet whose RH3 is about to be consumed.
INLINE int inspect_after_route(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	u16 at = p->at;
	const u8 *b = frame_at(ctx, at, RH3_FIXED_LEN);
	if (!b)
		return HAND_OVER;
	p->at += extension_len(PROTO_ROUTING, b);
	p->next = b[0];
	int reason = inspect(ctx, p, s);
	p->at = at;
	p->next = PROTO_ROUTING;
	return reason;
}

// follow_route sends a packet to the next hop of its RH3, which has segments left
// (§4.2). A route that names this node at all may loop, and is left to Go.
GLOBAL int follow_route(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, u32 left)
{
	if (!p || !s || s->role != ROLE_ROUTER)
		return HAND_OVER;
	struct rh3 h = {};
	TRY(parse_rh3(ctx, p, &h));
	if (left > h.count)
		return HAND_OVER;
	FOR_EACH_INSTANCE(in, s) {
		if (names(ctx, &h, &p->dst, &in->address))
			return HAND_OVER;
	}

	struct addr own = p->dst;
	u32 entry = RH3_FIXED_LEN + (h.count - left) * h.inner_len, len = left > 1 ? h.inner_len : h.last_len;
	if (!coalesce(ctx, &p->dst, p->at + entry, len) || !is_routable(p->dst))
		return HAND_OVER;
	const struct path *path = path_of(find_neighbor(p->dst));
	if (path && path->way.kind == WAY_LEAF)
		TRY(left > 1 ? REASON_ROUTE_ACROSS_BORDER : inspect_after_route(ctx, p, s));
	p->rpi.rank = instance_at(s, p->slot)->dag_rank;
	int reason = hop(ctx, p, s, path);
	if (reason != REASON_FORWARDED)
		return reason;

	u8 *swapped = frame_at(ctx, p->at + entry + len - ADDR_LEN, ADDR_LEN);
	if (swapped)
		put_addr(swapped, blend(own, read_addr(swapped), suffix_mask(len)));
	u8 *fixed = frame_at(ctx, p->at, RH3_FIXED_LEN);
	if (fixed)
		fixed[SEGMENTS_LEFT_AT]--;
	return reason;
}
