// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The 6LoWPAN Routing Header (RFC 8138): a route, an RPI and a tunnel, in that
// order. Any other chain is left to Go.
#pragma once

#include "iphc.h"

enum {
	DISPATCH_IPV6 = 0x41, // RFC 4944 §5.1
	PAGE_1 = 0xf1,        // RFC 8025 §3

	// §4.
	LORH_LEN = 2,
	LORH_CRITICAL = 0x80,
	LORH_ELECTIVE = 0xa0,
	LORH_FORM_MASK = 0xe0,
	LORH_FIELD_MASK = 0x1f,

	MAX_SRH_TYPE = 4,
	TYPE_RPI = 5,
	TYPE_TUNNEL = 6,

	// §6.3.
	RPI_FLAGS_SHIFT = 3,
	RPI_NO_INSTANCE = 0x02,
	RPI_SHORT_RANK = 0x01,
	MIN_RPI_LEN = 3,

	MIN_TUNNEL_LEN = 3, // §7

	// Longer routes are left to Go.
	MAX_SRH_HEADERS = 32,
	MAX_ROUTE_HOPS = MAX_HOPS + 1,
	MAX_ROUTE_LEN = 255,
};

// The 6LoRHs of the outermost IPv6 header, and the ends that they give it.
struct chain {
	struct addr src, dst; // dst is the current segment's endpoint
	u16 end, route_at, route_len, hops;
	u16 tunnel_at;
	u8 tunnel_len, hop_limit;
	struct rpi rpi;
	u8 unused;
	bool has_rpi;
};

INLINE bool is_srh(const u8 *h) { return h[1] <= MAX_SRH_TYPE && (h[0] & LORH_FORM_MASK) == LORH_CRITICAL; }
INLINE u64 srh_count(const u8 *h) { return 1 + (h[0] & LORH_FIELD_MASK); }
INLINE u64 srh_entry_len(const u8 *h) { return 1 << (h[1] & 7); }

INLINE bool is_rpi_lorh(const u8 *h) { return h[1] == TYPE_RPI && (h[0] & LORH_FORM_MASK) == LORH_CRITICAL; }

// parse_rpi_lorh reads the rest of the RPI-6LoRH whose first bytes a cursor has passed.
INLINE bool parse_rpi_lorh(struct cursor *c, struct rpi *rpi)
{
	u8 first = c->at[-LORH_LEN];
	rpi->flags = first << RPI_FLAGS_SHIFT;
	rpi->instance = 0;
	if (!(first & RPI_NO_INSTANCE)) {
		if (!pass(c, 1))
			return false;
		rpi->instance = c->at[-1];
	}
	if (first & RPI_SHORT_RANK) {
		if (!pass(c, 1))
			return false;
		rpi->rank = c->at[-1] << 8;
	} else {
		if (!pass(c, 2))
			return false;
		rpi->rank = be16(c->at - 2);
	}
	rpi->flags &= RPI_FLAGS_MASK;
	return true;
}

// measure_route returns the size of the SRH-6LoRHs at an offset, below their hops.
GLOBAL u32 measure_route(struct xdp_md *ctx, u64 at)
{
	u32 hops = 0, len = 0;
#pragma nounroll
	for (int i = 0; i < MAX_SRH_HEADERS; i++) {
		const u8 *h = frame_at(ctx, at + len, LORH_LEN);
		if (!h || !is_srh(h))
			break;
		hops += srh_count(h);
		len += LORH_LEN + srh_count(h) * srh_entry_len(h);
	}
	return hops << 16 | len;
}

// parse_chain reads the 6LoRHs at an offset, as far as it knows them. An IPHC is longer
// than the start of a 6LoRH, so the cursor is always past those two bytes.
INLINE int parse_chain(struct xdp_md *ctx, struct chain *c, u64 at)
{
	struct cursor next = cursor_at(ctx, c->route_at = at);
	if (!pass(&next, LORH_LEN))
		return HAND_OVER;
	if (is_srh(next.at - LORH_LEN)) {
		u32 hops = srh_count(next.at - LORH_LEN), len = LORH_LEN + hops * srh_entry_len(next.at - LORH_LEN);
		c->hops = hops;
		c->route_len = len;
		if (!pass(&next, bounded(len, 0x3ff)))
			return HAND_OVER;
		if (is_srh(next.at - LORH_LEN)) {
			u32 measure = measure_route(ctx, at);
			c->hops = measure >> 16;
			c->route_len = measure & 0xffff;
			next = cursor_at(ctx, at + c->route_len);
			if (!pass(&next, LORH_LEN))
				return HAND_OVER;
		}
	}
	c->has_rpi = is_rpi_lorh(next.at - LORH_LEN);
	if (c->has_rpi && !(parse_rpi_lorh(&next, &c->rpi) && pass(&next, LORH_LEN)))
		return HAND_OVER;

	c->end = position(ctx, next) - LORH_LEN;
	if (next.at[-1] == TYPE_TUNNEL && (next.at[-2] & LORH_FORM_MASK) == LORH_ELECTIVE) {
		c->tunnel_at = c->end;
		c->tunnel_len = LORH_LEN + (next.at[-2] & LORH_FIELD_MASK);
		if (c->tunnel_len < MIN_TUNNEL_LEN || c->tunnel_len > MIN_TUNNEL_LEN + ADDR_LEN || !pass(&next, 1))
			return HAND_OVER;
		c->hop_limit = next.at[-1];
		c->end += c->tunnel_len;
	}
	return GO_ON;
}

// coalesce_first replaces the end of a with the first entry of the SRH-6LoRH at an
// offset.
INLINE bool coalesce_first(struct xdp_md *ctx, struct addr *a, u64 at)
{
	const u8 *h = frame_at(ctx, at, LORH_LEN);
	return h && coalesce(ctx, a, at + LORH_LEN, srh_entry_len(h));
}

// second_hop finds the hop after c's destination, in a route that has one (§5.4).
INLINE bool second_hop(struct xdp_md *ctx, const struct chain *c, struct addr *hop)
{
	const u8 *h = frame_at(ctx, c->route_at, LORH_LEN);
	if (!h)
		return false;
	u64 size = srh_entry_len(h), after_first = c->route_at + LORH_LEN + size;
	*hop = c->dst;
	return srh_count(h) > 1 ? coalesce(ctx, hop, after_first, size) : coalesce_first(ctx, hop, after_first);
}

// names_again reports whether a hop after the first of a route from src is a, or may be.
GLOBAL int names_again(struct xdp_md *ctx, u64 at, u32 hops, const struct addr *src, const struct addr *a)
{
	if (!src || !a || hops > MAX_ROUTE_HOPS)
		return true;
	struct addr hop = *src;
	u64 left = 0, size = 0;
#pragma nounroll
	for (u32 i = 0; i < MAX_ROUTE_HOPS && i < hops; i++, left--, at += size) {
		if (left == 0) {
			const u8 *h = frame_at(ctx, at, LORH_LEN);
			if (!h)
				return true;
			left = srh_count(h);
			size = srh_entry_len(h);
			at += LORH_LEN;
		}
		if (!coalesce(ctx, &hop, at, size) || (i > 0 && same(hop, *a)))
			return true;
	}
	return false;
}
