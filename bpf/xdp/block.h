// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The block that package tables writes, and its hash table. This follows its hash.go.
#pragma once

#include "wire.h"

// The loader gives the one value its size.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(u32));
	__uint(value_size, sizeof(struct directory));
} tables SEC(".maps");

// block returns the directory, which starts the block. The loader turns the map's address
// into that of its value.
INLINE const struct directory *block(void)
{
	const struct directory *d;
	asm volatile("%0 = tables ll" : "=r"(d));
	__builtin_assume(d != NULL);
	return d;
}

// block_at returns the part at an offset, or NULL. None is larger than a snapshot, and the
// loader replaces the number by the last offset that leaves room for one.
INLINE const void *block_at(u64 at)
{
	OPAQUE(at);
	asm goto("if %0 > 0x7fffb10c goto %l[outside]" : : "r"(at) : : outside);
	const void *part = (const void *)block() + at;
	__builtin_assume(part != NULL);
	return part;
outside:
	return NULL;
}

INLINE u64 rotate(u64 v, int n) { return v << n | v >> (64 - n); }

// hash is XXH64 of a key's two halves, each little-endian.
INLINE u64 hash(u64 hi, u64 lo, u64 seed)
{
	const u64 prime1 = 0x9e3779b185ebca87, prime2 = 0xc2b2ae3d27d4eb4f, prime3 = 0x165667b19e3779f9,
		  prime4 = 0x85ebca77c2b2ae63, prime5 = 0x27d4eb2f165667c5;
	u64 h = seed + prime5 + ADDR_LEN;
	h = rotate(h ^ rotate(hi * prime2, 31) * prime1, 27) * prime1 + prime4;
	h = rotate(h ^ rotate(lo * prime2, 31) * prime1, 27) * prime1 + prime4;
	h = (h ^ h >> 33) * prime2;
	h = (h ^ h >> 29) * prime3;
	return h ^ h >> 32;
}

INLINE const struct bucket *bucket_at(const struct directory *d, u32 position)
{
	return block_at(d->buckets + ((u64)position * d->n_buckets >> 32) * sizeof(struct bucket));
}

// has_key compares a slot's key by an address that depends on its value. A value vouches
// for its key, so it must be read first. BPF has no barrier for that, but every processor
// keeps dependent loads in order.
INLINE bool has_key(const struct bucket *b, u64 slot, u64 value, u64 hi, u64 lo)
{
	asm volatile("%0 &= 0" : "+r"(value));
	const struct addr *key = (const void *)&b->keys[slot] + value;
	return key->lo == lo && key->hi == hi;
}

// search is find, in full.
GLOBAL u32 search(u64 hi, u64 lo, u32 want, u32 others)
{
	const u32 golden_ratio = 0x9e3779b9;
	u64 h = hash(hi, lo, block()->seed);
	u32 best = 0;
	others |= 1 << want;
#pragma nounroll
	for (u32 i = 0; i < MAX_PROBES; i++) {
		const struct bucket *b = bucket_at(block(), (h >> 32) + i * (h | 1) + i * i * golden_ratio);
		if (!b)
			break;
#pragma unroll
		for (int slot = 0; slot < BUCKET_SLOTS; slot++) {
			u32 v = READ_ONCE(b->values[slot]);
			if (!has_key(b, slot, v, hi, lo) || !(others >> (v >> SPACE_SHIFT) & 1))
				continue;
			if (v >> SPACE_SHIFT == want)
				return v;
			if (best == 0 || v < best)
				best = v;
		}
		if (READ_ONCE(b->marks) >> OVERFLOW_SHIFT == 0)
			break;
	}
	return best;
}

// find returns a key's value in the space want, else in the lowest of a set of other
// spaces, else 0. The first bucket settles most keys. Which of its slots has the key's tag
// cannot be predicted, so that takes no branch.
INLINE u32 find(struct addr key, u32 want, u32 others)
{
	const struct directory *d = block();
	u64 h = hash(key.hi, key.lo, d->seed);
	const struct bucket *b = bucket_at(d, h >> 32);
	if (!b)
		return 0;
	const u32 top_bits = EACH_TAG << 7, to_slot = 1 << 15 | 1 << 8;
	u32 marks = READ_ONCE(b->marks), tagged = (top_bits - (marks ^ (u32)(h & TAG_MASK) * EACH_TAG)) & top_bits;
	if (tagged) {
		u64 slot = (tagged & -tagged) * to_slot >> 30;
		u32 v = READ_ONCE(b->values[slot]);
		if (likely(v >> SPACE_SHIFT == want && has_key(b, slot, v, key.hi, key.lo)))
			return v;
	} else if (likely(marks >> OVERFLOW_SHIFT == 0)) {
		return 0;
	}
	return search(key.hi, key.lo, want, others);
}

// find_apart is find as a call, for the lookups that few packets need.
GLOBAL u32 find_apart(u64 hi, u64 lo, u32 want, u32 others) { return find((struct addr){hi, lo}, want, others); }

// find_prefix is find for the longest prefix of an address. A prefix's key is its
// bits, then a one that tells their number.
GLOBAL u32 find_prefix(const struct lengths *lengths, u64 hi, u64 lo, u32 want, u32 others)
{
	if (!lengths)
		return 0;
#pragma nounroll
	for (u64 i = 0; i < sizeof(lengths->bits) && i < lengths->n; i++) {
		u8 bits = lengths->bits[i];
		u64 one = 1ull << (~bits & 63);
		u32 v = find(bits < 64 ? (struct addr){(hi & -one) | one, 0} : (struct addr){hi, (lo & -one) | one}, want, others);
		if (v)
			return v;
	}
	return 0;
}
