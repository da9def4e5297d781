// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Bytes and addresses. A field of variable size is read and written as a wider
// word that ends where the field does. That takes no loop, and stays within the
// frame because the Ethernet header lies in front.
#pragma once

#include "base.h"

enum {
	MAC_LEN = 6,
	ETHERNET_LEN = 14,
	VLAN_TAG_LEN = 4,
	VLAN_ID_MASK = 0x0fff,
	ETHERTYPE_IPV6 = 0x86dd,
	ETHERTYPE_LOWPAN = 0xa0ed, // RFC 7973
	ETHERTYPE_VLAN = 0x8100,

	// Ethernet pads a shorter payload, and IPHC has no length to tell that by.
	MIN_LOWPAN_LEN = 46,
};

// RFC 8200.
enum {
	ADDR_LEN = 16,
	IPV6_LEN = 40,
	PAYLOAD_LEN_AT = 4,
	NEXT_HEADER_AT = 6,
	HOP_LIMIT_AT = 7,
	SRC_AT = 8,
	DST_AT = 24,
	FLOW_LABEL_MASK = 0xfffff,
	EXTENSION_UNIT = 8,
	ROUTING_TYPE_AT = 2,
	SEGMENTS_LEFT_AT = 3,
	ROUTING_TYPE_RPL = 3, // RFC 6554 §3
	UDP_LEN = 8,
	ICMP_MIN_LEN = 4,
};

enum {
	PROTO_HOP_BY_HOP = 0,
	PROTO_TCP = 6,
	PROTO_UDP = 17,
	PROTO_IPV6 = 41,
	PROTO_ROUTING = 43,
	PROTO_FRAGMENT = 44,
	PROTO_AUTH = 51,
	PROTO_ICMP = 58,
	PROTO_NONE = 59,
	PROTO_DESTINATION = 60,
};

enum {
	ICMP_LISTENER_QUERY = 130, // MLD and ND follow each other from here
	ICMP_NA = 136,
	ICMP_LISTENER_REPORT_V2 = 143,
	ICMP_RPL = 155,
	ICMP_DAR = 157,
	ICMP_DAC = 158,
};

// RFC 3168 §5.
enum { NOT_ECT = 0, ECT1 = 1, ECT0 = 2, CE = 3, ECN_MASK = 3 };

// The RPL Option (RFC 6553 §3, RFC 9008 §4.2).
enum {
	RPI_DISCARD = 0x63,
	RPI_SKIP = 0x23,
	RPI_DATA_LEN = 4,
	RPI_HEADER_LEN = 8,

	RPI_DOWN = 0x80,
	RPI_RANK_ERROR = 0x40,
	RPI_FORWARDING_ERROR = 0x20,
	RPI_FLAGS_MASK = 0xe0,
};

enum { MAX_OFFSET = 0x7fff };

// frame_at returns size bytes at an offset in the frame, or NULL.
INLINE u8 *frame_at(struct xdp_md *ctx, u64 at, u64 size)
{
	if (!__builtin_constant_p(at))
		OPAQUE(at);
	u8 *end = (u8 *)(long)ctx->data + (at & MAX_OFFSET) + size;
	OPAQUE(end);
	if (unlikely(end > (u8 *)(long)ctx->data_end))
		return NULL;
	__builtin_assume(end - size != NULL);
	return end - size;
}

// A cursor walks a frame. What it has passed last lies just before at.
struct cursor {
	u8 *at, *end;
};

// cursor_at starts at an offset past the Ethernet header. That is added last, which
// shows the verifier that those bytes may be read.
INLINE struct cursor cursor_at(struct xdp_md *ctx, u64 at)
{
	at -= ETHERNET_LEN;
	OPAQUE(at);
	u8 *b = (u8 *)(long)ctx->data + (at & MAX_OFFSET);
	OPAQUE(b);
	return (struct cursor){b + ETHERNET_LEN, (u8 *)(long)ctx->data_end};
}

// pass moves past n bytes, and reports whether the frame has them.
INLINE bool pass(struct cursor *c, u64 n)
{
	c->at += n;
	OPAQUE(c->at);
	return likely(c->at <= c->end);
}

INLINE u64 position(struct xdp_md *ctx, struct cursor c) { return c.at - (u8 *)(long)ctx->data; }

// word_at keeps the compiler from splitting a load that it knows to be unaligned.
INLINE u64 word_at(const u8 *b) { return *(const volatile u64 *)__builtin_assume_aligned(b, 8); }

INLINE u16 be16(const u8 *b) { return __builtin_bswap16(*(const u16 *)b); }
INLINE u32 be32(const u8 *b) { return __builtin_bswap32(*(const u32 *)b); }
INLINE u64 be64(const u8 *b) { return __builtin_bswap64(*(const u64 *)b); }

INLINE void put_be16(u8 *b, u16 v) { *(u16 *)b = __builtin_bswap16(v); }
INLINE void put_be32(u8 *b, u32 v) { *(u32 *)b = __builtin_bswap32(v); }
INLINE void put_be64(u8 *b, u64 v) { *(u64 *)b = __builtin_bswap64(v); }

// copy_words copies size bytes, a constant multiple of 8.
INLINE void copy_words(u8 *to, const u8 *from, u64 size)
{
#pragma unroll
	for (u64 at = 0; at < size; at += 8)
		*(volatile u64 *)__builtin_assume_aligned(to + at, 8) = word_at(from + at);
}

// The kernel's helpers cost as much as copying MAX_INLINE_LEN bytes by chunks does.
enum { CHUNK_LEN = 16, MAX_INLINE_LEN = 6 * CHUNK_LEN };

// Linux 6.1 forgets the check of a length that the compiler keeps on the stack.
enum { INLINE_LEN_MASK = 8 * CHUNK_LEN - 1 };

// put_bytes copies len bytes, from 2 to max, to an offset past the Ethernet header. It
// reads and spoils up to a chunk in front of them.
INLINE void put_bytes(struct xdp_md *ctx, u64 at, const u8 *from, u64 len, u64 max)
{
	if (unlikely(len > MAX_INLINE_LEN)) {
		if (is_size(&len, max))
			bpf_xdp_store_bytes(ctx, at, (void *)from, len);
		return;
	}
	u8 *last = frame_at(ctx, at + len - CHUNK_LEN, CHUNK_LEN);
	if (last)
		copy_words(last, from + bounded(len, INLINE_LEN_MASK) - CHUNK_LEN, CHUNK_LEN);
	if (len <= CHUNK_LEN)
		return;
	struct cursor c = cursor_at(ctx, at);
#pragma unroll
	for (u64 done = CHUNK_LEN; done < MAX_INLINE_LEN; done += CHUNK_LEN) {
		OPAQUE(len);
		if (len <= done || !pass(&c, CHUNK_LEN))
			break;
		copy_words(c.at - CHUNK_LEN, from + done - CHUNK_LEN, CHUNK_LEN);
	}
}

// get_bytes is put_bytes the other way, and reports whether the frame has them.
INLINE bool get_bytes(struct xdp_md *ctx, u64 at, u8 *to, u64 len, u64 max)
{
	if (unlikely(len > MAX_INLINE_LEN))
		return is_size(&len, max) && bpf_xdp_load_bytes(ctx, at, to, len) == 0;
	const u8 *last = frame_at(ctx, at + len - CHUNK_LEN, CHUNK_LEN);
	if (!last)
		return false;
	copy_words(to + bounded(len, INLINE_LEN_MASK) - CHUNK_LEN, last, CHUNK_LEN);
	struct cursor c = cursor_at(ctx, at);
#pragma unroll
	for (u64 done = CHUNK_LEN; done < MAX_INLINE_LEN; done += CHUNK_LEN) {
		OPAQUE(len);
		if (len <= done || !pass(&c, CHUNK_LEN))
			break;
		copy_words(to + done - CHUNK_LEN, c.at - CHUNK_LEN, CHUNK_LEN);
	}
	return true;
}

// put_before writes the last n bytes of v to end at an offset, and returns where
// they start. It spoils the bytes in front, so headers are written last to first.
INLINE u64 put_before(struct xdp_md *ctx, u64 end, u64 v, u64 n)
{
	u8 *b = frame_at(ctx, end - 8, 8);
	if (b)
		put_be64(b, v);
	return end - n;
}

// read_mac returns an Ethernet address, from 8 bytes, in the order of memory.
INLINE u64 read_mac(const u8 *b) { return word_at(b) << 16 >> 16; }

INLINE bool is_group(u64 mac) { return mac & 1; }

// mac_iid returns the interface identifier of RFC 2464 §4.
INLINE u64 mac_iid(u64 mac)
{
	u64 v = __builtin_bswap64(mac);
	return (v >> 40 << 40 | 0xfffeull << 24 | (v >> 16 & 0xffffff)) ^ 0x02ull << 56;
}

INLINE struct addr read_addr(const u8 *b) { return (struct addr){be64(b), be64(b + 8)}; }

INLINE void put_addr(u8 *b, struct addr a)
{
	put_be64(b, a.hi);
	put_be64(b + 8, a.lo);
}

INLINE bool same(struct addr a, struct addr b) { return a.lo == b.lo && a.hi == b.hi; }

// The scopes of groups that span one DODAG, and more (RFC 7346 §2, RFC 9685 §11).
enum { SCOPE_REALM = 3, SCOPE_ADMIN = 4 };

INLINE bool is_multicast(struct addr a) { return a.hi >> 56 == 0xff; }

INLINE bool reaches(struct addr a, u64 scope) { return is_multicast(a) && (a.hi >> 48 & 0xf) >= scope; }

// is_routable is false for multicast, link-local and ::/64.
INLINE bool is_routable(struct addr a)
{
	if (likely((__s64)a.hi > 0))
		return true;
	u64 top = a.hi >> 54;
	OPAQUE(top);
	return top != 0 && top != 0xfe80 >> 6 && top < 0xff00 >> 6;
}

#define LOW_BYTES(n) (~0ull >> (64 - 8 * (n)))

// with_suffix returns a with its last n bytes, from 1 to 16, replaced by those of b.
INLINE struct addr with_suffix(struct addr a, struct addr b, u64 n)
{
	if (likely(n <= 8))
		return (struct addr){a.hi, a.lo ^ ((a.lo ^ b.lo) & LOW_BYTES(n))};
	return (struct addr){a.hi ^ ((a.hi ^ b.hi) & LOW_BYTES(n - 8)), b.lo};
}

// coalesce replaces the last n bytes of a with those at an offset (RFC 8138 §4.3.1).
INLINE bool coalesce(struct xdp_md *ctx, struct addr *a, u64 at, u64 n)
{
	const u8 *b = frame_at(ctx, at + n - ADDR_LEN, ADDR_LEN);
	if (!b)
		return false;
	*a = with_suffix(*a, read_addr(b), n);
	return true;
}
