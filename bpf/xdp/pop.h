// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Consuming the first hop of a compressed route (RFC 8138 §5.5), outside its frame.
#pragma once

#include "lorh.h"

struct route {
	u8 before[CHUNK_LEN];              // for get_bytes and put_bytes
	u8 bytes[2 * (MAX_ROUTE_LEN + 1)]; // the room after the longest route is for the verifier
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
GLOBAL u32 shift_route(struct route *r, u64 at, u64 n)
{
	// Before them lie at most one entry of each type, and their headers.
	enum { MAX_BEFORE = 16 + 8 + 4 + 2 + (MAX_SRH_TYPE + 1) * LORH_LEN };
#pragma nounroll
	for (u64 i = 1; r && i <= MAX_BEFORE && i <= at; i++)
		*route_at(r, at - i + n) = *route_at(r, at - i);
	return n;
}

// pop_across is pop_route for any route.
GLOBAL u32 pop_across(struct route *r, u32 len)
{
	u64 at = 0;
#pragma nounroll
	for (int i = 0; r && i <= MAX_SRH_TYPE; i++) {
		u8 *h = route_at(r, at);
		u64 size = srh_entry_len(h), end = at + LORH_LEN + size;
		if (srh_count(h) > 1) {
			h[0]--;
			return shift_route(r, at + LORH_LEN, size);
		}
		const u8 *next = route_at(r, end);
		if (end >= len || next[1] >= h[1])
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
	return 0;
}

// pop_route consumes the first hop of a route of len bytes, and returns the offset at which
// the rest starts, or 0 if it cannot.
INLINE u32 pop_route(struct route *r, u32 len)
{
	if (srh_count(r->bytes) == 1)
		return pop_across(r, len);
	u32 size = srh_entry_len(r->bytes);
	u8 *h = route_at(r, size), type = r->bytes[1];
	h[0] = r->bytes[0] - 1;
	h[1] = type;
	return size;
}
