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
	struct rpi rpi;
	u16 route_at, route_len, hops;
	u16 tunnel_at, tunnel_len;
	u16 end;
	bool has_rpi;
	u8 hop_limit;
};

INLINE u64 srh_count(const u8 *h) { return 1 + (h[0] & LORH_FIELD_MASK); }
INLINE u64 srh_entry_len(const u8 *h) { return 1 << (h[1] & 7); }

// parse_rpi_lorh reads an RPI-6LoRH, and returns its size, or 0 if none lies at the
// offset.
INLINE u64 parse_rpi_lorh(struct xdp_md *ctx, u64 at, struct rpi *rpi)
{
	const u8 *h = frame_at(ctx, at, LORH_LEN);
	if (!h || (h[0] & LORH_FORM_MASK) != LORH_CRITICAL || h[1] != TYPE_RPI)
		return 0;
	u64 first = h[0], len = MIN_RPI_LEN + !(first & RPI_NO_INSTANCE) + !(first & RPI_SHORT_RANK), fields;
	if (!read_before(ctx, at + len, &fields))
		return 0;
	if (first & RPI_SHORT_RANK)
		fields <<= 8;
	*rpi = (struct rpi){first << RPI_FLAGS_SHIFT & RPI_FLAGS_MASK, first & RPI_NO_INSTANCE ? 0 : fields >> 16, fields};
	return len;
}

// encode_rpi_lorh chooses the shortest form that loses nothing.
INLINE void encode_rpi_lorh(struct encoding *e, struct rpi rpi)
{
	u64 first = LORH_CRITICAL | rpi.flags >> RPI_FLAGS_SHIFT, fields = (u64)rpi.instance << 16 | rpi.rank, len = 3;
	if (rpi.instance == 0) {
		first |= RPI_NO_INSTANCE;
		len--;
	}
	if ((rpi.rank & 0xff) == 0) {
		first |= RPI_SHORT_RANK;
		fields >>= 8;
		len--;
	}
	e->rpi = (first << 8 | TYPE_RPI) << 8 * len | fields;
	e->rpi_len = LORH_LEN + len;
}

// parse_chain reads the 6LoRHs at an offset, as far as it knows them.
GLOBAL int parse_chain(struct xdp_md *ctx, struct chain *c, u64 at)
{
	if (!c)
		return HAND_OVER;
	const u8 *h;
	c->route_at = at;
#pragma nounroll
	for (int i = 0; i < MAX_SRH_HEADERS; i++) {
		h = frame_at(ctx, at, LORH_LEN);
		if (!h || (h[0] & LORH_FORM_MASK) != LORH_CRITICAL || h[1] > MAX_SRH_TYPE)
			break;
		c->hops += srh_count(h);
		at += LORH_LEN + srh_count(h) * srh_entry_len(h);
	}
	c->route_len = at - c->route_at;

	u64 rpi_len = parse_rpi_lorh(ctx, at, &c->rpi);
	c->has_rpi = rpi_len != 0;
	at += rpi_len;

	h = frame_at(ctx, at, MIN_TUNNEL_LEN);
	if (h && (h[0] & LORH_FORM_MASK) == LORH_ELECTIVE && h[1] == TYPE_TUNNEL) {
		c->tunnel_at = at;
		c->tunnel_len = LORH_LEN + (h[0] & LORH_FIELD_MASK);
		c->hop_limit = h[LORH_LEN];
		if (c->tunnel_len < MIN_TUNNEL_LEN || c->tunnel_len > MIN_TUNNEL_LEN + ADDR_LEN)
			return HAND_OVER;
		at += c->tunnel_len;
	}
	c->end = at;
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

// names_again reports whether a hop after the first of c's route is a, or may be.
GLOBAL int names_again(struct xdp_md *ctx, const struct chain *c, const struct addr *a)
{
	if (!c || !a || c->hops > MAX_ROUTE_HOPS)
		return true;
	struct addr hop = c->src;
	u64 at = c->route_at, left = 0, size = 0;
#pragma nounroll
	for (u32 i = 0; i < MAX_ROUTE_HOPS && i < c->hops; i++, left--, at += size) {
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

// A route that has been taken out of its frame. It is bytes[start:end].
struct route {
	u32 start, end;

	// The room after the longest route is for the verifier.
	u8 bytes[2 * (MAX_ROUTE_LEN + 1)];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct route);
} scratch SEC(".maps");

INLINE u8 *route_at(struct route *r, u64 at)
{
	OPAQUE(at);
	return &r->bytes[at & MAX_ROUTE_LEN];
}

// shift_route removes n bytes at an offset, by moving up the few before them.
GLOBAL int shift_route(struct route *r, u64 at, u64 n)
{
	// Before them lie at most one entry of each type, and their headers.
	enum { MAX_BEFORE = 16 + 8 + 4 + 2 + (MAX_SRH_TYPE + 1) * LORH_LEN };
	if (!r)
		return HAND_OVER;
#pragma nounroll
	for (u64 i = 1; i <= MAX_BEFORE && i <= at; i++)
		*route_at(r, at - i + n) = *route_at(r, at - i);
	r->start = n;
	return GO_ON;
}

// pop_route consumes the first hop (§5.5).
GLOBAL int pop_route(struct route *r)
{
	if (!r)
		return HAND_OVER;
	u64 at = 0;
#pragma nounroll
	for (int i = 0; i <= MAX_SRH_TYPE; i++) {
		u8 *h = route_at(r, at);
		u64 size = srh_entry_len(h), end = at + LORH_LEN + size;
		if (srh_count(h) > 1) {
			h[0]--;
			return shift_route(r, at + LORH_LEN, size);
		}
		const u8 *next = route_at(r, end);
		if (end >= r->end || next[1] >= h[1])
			return shift_route(r, at, LORH_LEN + size);

		// The next hop is told by its difference from this one, so it takes this
		// one's place and is popped from its own.
		u64 next_size = srh_entry_len(next);
		u8 *tail = route_at(r, end - next_size);
		if (next_size == 8)
			*(u64 *)tail = *(const u64 *)(next + LORH_LEN);
		else if (next_size == 4)
			*(u32 *)tail = *(const u32 *)(next + LORH_LEN);
		else if (next_size == 2)
			*(u16 *)tail = *(const u16 *)(next + LORH_LEN);
		else
			*tail = next[LORH_LEN];
		at = end;
	}
	return HAND_OVER;
}
