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
	u32 at, last_at, inner_len, last_len;
};

// is_entry reports whether the address of len bytes at an offset is a, in a packet sent to dst.
GLOBAL int is_entry(struct xdp_md *ctx, u64 at, u64 len, const struct addr *dst, const struct addr *a)
{
	if (!dst || !a)
		return true;
	struct addr entry = *dst;
	return !coalesce(ctx, &entry, at, len) || same(entry, *a);
}

// ends_like is the cheap part of is_entry, which rules out nearly all.
INLINE bool ends_like(struct xdp_md *ctx, u64 at, u64 len, const struct addr *a)
{
	const u8 *b = frame_at(ctx, at + len - 8, 8);
	return !b || (be64(b) ^ a->lo) << (len < 8 ? 64 - 8 * len : 0) == 0;
}

// names reports whether one of an RH3's addresses is a, or they do not fill their room.
GLOBAL int names(struct xdp_md *ctx, const struct rh3 *h, const struct addr *dst, const struct addr *a)
{
	if (!h || !a)
		return true;
	u64 at = h->at;
#pragma nounroll
	for (u32 i = 1; i < MAX_RH3_ADDRESSES && at < h->last_at; i++, at += h->inner_len) {
		if (unlikely(ends_like(ctx, at, h->inner_len, a)) && is_entry(ctx, at, h->inner_len, dst, a))
			return true;
	}
	return at != h->last_at || (unlikely(ends_like(ctx, at, h->last_len, a)) && is_entry(ctx, at, h->last_len, dst, a));
}

// names_any is names for all of this node's addresses.
GLOBAL int names_any(struct xdp_md *ctx, const struct rh3 *h, const struct addr *dst, const struct snapshot *s)
{
	if (!s)
		return true;
	FOR_EACH_INSTANCE(in, s) {
		if (names(ctx, h, dst, &in->address))
			return true;
	}
	return false;
}

// inspect_after_route is inspect for a packet whose RH3 is about to be consumed.
GLOBAL int inspect_after_route(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	const u8 *b = frame_at(ctx, p ? p->at : 0, RH3_FIXED_LEN);
	if (!p || !s || !b)
		return HAND_OVER;
	u32 at = p->at;
	p->at += extension_len(PROTO_ROUTING, b);
	p->next = b[0];
	int reason = inspect(ctx, p, s);
	p->at = at;
	p->next = PROTO_ROUTING;
	return reason;
}

// follow_route sends a packet to the next hop of its RH3, which starts with fixed and has
// segments left (§4.2). A route that names this node at all may loop, and is left to Go.
INLINE int follow_route(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct instance_entry *in,
			const u8 *fixed)
{
	struct rh3 h = {.at = p->at + RH3_FIXED_LEN, .inner_len = ADDR_LEN - (fixed[4] >> 4), .last_len = ADDR_LEN - (fixed[4] & 0xf)};
	int inner = EXTENSION_UNIT * fixed[1] - (fixed[5] >> 4) - h.last_len;
	int passed = inner - (fixed[SEGMENTS_LEFT_AT] - 1) * h.inner_len;
	if (s->role != ROLE_ROUTER || fixed[ROUTING_TYPE_AT] != ROUTING_TYPE_RPL || passed < 0)
		return HAND_OVER;
	h.last_at = h.at + inner;
	if (unlikely(s->n_instances > 1) ? names_any(ctx, &h, &p->dst, s) : names(ctx, &h, &p->dst, &p->dst))
		return HAND_OVER;

	// The swap is made in the ADDR_LEN bytes that end with the next address.
	u32 len = passed < inner ? h.inner_len : h.last_len, window_at = RH3_FIXED_LEN + passed + len - ADDR_LEN;
	const u8 *window = frame_at(ctx, p->at + window_at, ADDR_LEN);
	if (!window)
		return HAND_OVER;
	struct addr own = p->dst;
	p->dst = with_suffix(own, read_addr(window), len);
	struct addr change = {own.hi ^ p->dst.hi, own.lo ^ p->dst.lo};
	const struct path *path = is_routable(p->dst) ? path_of(find_neighbor(p->dst)) : NULL;
	if (!path)
		return HAND_OVER;
	if (path->way.kind == WAY_LEAF)
		TRY(passed < inner ? REASON_ROUTE_ACROSS_BORDER : verdict(inspect_after_route(ctx, p, s)));
	p->rpi.rank = in->dag_rank;
	int reason = send_by(ctx, p, s, path, SEND_HOP);
	if (reason != REASON_FORWARDED)
		return reason;

	u8 *b = frame_at(ctx, p->at + window_at, ADDR_LEN);
	if (b)
		put_addr(b, (struct addr){be64(b) ^ change.hi, be64(b + 8) ^ change.lo});
	if ((b = frame_at(ctx, p->at, RH3_FIXED_LEN)))
		b[SEGMENTS_LEFT_AT]--;
	return reason;
}
