// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Lookups in the block that package tables writes. They follow its hash.go and
// reader.go.
#pragma once

#include "wire.h"

// The loader gives the block its size, here and in the map.
const volatile u32 block_size;

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(map_flags, BPF_F_MMAPABLE);
	__uint(max_entries, 1);
	__uint(key_size, sizeof(u32));
	__uint(value_size, sizeof(struct directory));
} tables SEC(".maps");

// No driver gives more room than this in front of a frame.
enum { MAX_HEADER_LEN = 256 };

// A path is a way, and the header of its tunnel.
struct path {
	struct way way;
	u8 header[MAX_HEADER_LEN];
};

// block returns the directory, which starts the block.
INLINE const struct directory *block(void)
{
	u32 zero = 0;
	return bpf_map_lookup_elem(&tables, &zero);
}

INLINE const void *block_at(const struct directory *d, u64 at, u64 size)
{
	OPAQUE(at);
	if (unlikely(at > block_size - size))
		return NULL;
	const void *part = (const void *)d + at;
	__builtin_assume(part != NULL);
	return part;
}

INLINE const struct snapshot *current_snapshot(void)
{
	const struct directory *d = block();
	return d ? block_at(d, READ_ONCE(d->snapshot), sizeof(struct snapshot)) : NULL;
}

// offset_of returns the place of the way that a value or an identifier names, or 0.
INLINE u32 offset_of(u32 value)
{
	const struct directory *d = block();
	if (!d || !value)
		return 0;
	const u32 *offset = block_at(d, d->index + (u64)(value & ID_MASK) * sizeof(u32), sizeof(u32));
	return offset ? READ_ONCE(*offset) : 0;
}

// path_of returns the path that a value or an identifier names, or NULL for 0.
INLINE const struct path *path_of(u32 value)
{
	const struct directory *d = block();
	u32 offset = offset_of(value);
	return d && offset ? block_at(d, offset, sizeof(struct path)) : NULL;
}

INLINE const struct group *group_at(u32 offset)
{
	const struct directory *d = block();
	return d && offset ? block_at(d, offset, sizeof(struct group)) : NULL;
}

// member_of returns the identifier in a slot of the group at an offset.
INLINE u32 member_of(u32 group, u64 slot)
{
	const struct directory *d = block();
	const u32 *id = d ? block_at(d, group + sizeof(struct group) + slot * sizeof(u32), sizeof(u32)) : NULL;
	return id ? READ_ONCE(*id) : 0;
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

// keys_after returns a bucket's keys by an address that depends on some of its values. A
// value vouches for its key, so it must be read first. BPF has no barrier for that, but
// every processor keeps dependent loads in order.
INLINE const struct addr *keys_after(const struct bucket *b, u64 values)
{
	asm volatile("%0 &= 0" : "+r"(values));
	return (const void *)b->keys + values;
}

INLINE const struct bucket *bucket_at(const struct directory *d, u32 position)
{
	return block_at(d, d->buckets + ((u64)position * d->n_buckets >> 32) * sizeof(struct bucket), sizeof(struct bucket));
}

// search is find for the few keys that their first bucket does not settle.
GLOBAL u32 search(u64 hi, u64 lo, u32 want, u32 others, u64 h)
{
	const struct directory *d = block();
	const u32 golden_ratio = 0x9e3779b9;
	u32 best = 0;
	others |= 1 << want;
#pragma nounroll
	for (u32 i = 0; d && i < MAX_PROBES; i++) {
		const struct bucket *b = bucket_at(d, h + i * (h >> 32 | 1) + i * i * golden_ratio);
		if (!b)
			break;
#pragma unroll
		for (int slot = 0; slot < BUCKET_SLOTS; slot++) {
			u32 v = READ_ONCE(b->values[slot]);
			const struct addr *key = &keys_after(b, v)[slot];
			if (key->lo != lo || key->hi != hi || !(others >> (v >> SPACE_SHIFT) & 1))
				continue;
			if (v >> SPACE_SHIFT == want)
				return v;
			if (best == 0 || v < best)
				best = v;
		}
		if (READ_ONCE(b->overflow) == 0)
			break;
	}
	return best;
}

// find returns a key's value in the space want, else in the lowest of a set of other
// spaces, else 0. Which slot holds a key cannot be predicted, so it takes no branch on that.
GLOBAL u32 find(u64 hi, u64 lo, u32 want, u32 others)
{
	const struct directory *d = block();
	if (!d)
		return 0;
	u64 h = hash(hi, lo, d->seed);
	const struct bucket *b = bucket_at(d, h);
	if (!b)
		return 0;
	// The sum of the matching values, below their number.
	u64 matches = 0;
#pragma unroll
	for (int slot = 0; slot < BUCKET_SLOTS; slot++) {
		u64 v = READ_ONCE(b->values[slot]);
		const struct addr *key = &keys_after(b, v)[slot];
		u64 difference = (key->hi ^ hi) | (key->lo ^ lo), negated = -difference;
		OPAQUE(negated);
		u64 differs = (__s64)(difference | negated) >> 63;
		OPAQUE(differs);
		v |= 1ull << 32;
		matches += v ^ (v & differs);
	}
	if (likely(matches >> SPACE_SHIFT == ((1ull << 32 >> SPACE_SHIFT) | want)))
		return matches;
	return matches == 0 && READ_ONCE(b->overflow) == 0 ? 0 : search(hi, lo, want, others, h);
}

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
		u32 v = bits < 64 ? find((hi & -one) | one, 0, want, others) : find(hi, (lo & -one) | one, want, others);
		if (v)
			return v;
	}
	return 0;
}

INLINE u32 find_route(const struct snapshot *s, u8 slot, struct addr dst)
{
	return find(dst.hi, dst.lo, SPACE_HOST + slot, 0) ?:
		find_prefix(&s->mesh_lengths, dst.hi, dst.lo, SPACE_PREFIX + slot, 0);
}

// find_down looks in all instances, and prefers the one in a slot.
INLINE u32 find_down(const struct snapshot *s, u8 slot, struct addr dst)
{
	return find(dst.hi, dst.lo, SPACE_HOST + slot, ANY_INSTANCE << SPACE_HOST | 1 << SPACE_NEIGHBOR) ?:
		find_prefix(&s->mesh_lengths, dst.hi, dst.lo, SPACE_PREFIX + slot, ANY_INSTANCE << SPACE_PREFIX);
}

INLINE u32 find_neighbor(struct addr a) { return find(a.hi, a.lo, SPACE_NEIGHBOR, 0); }

INLINE u32 find_uplink_neighbor(struct addr a) { return find(a.hi, a.lo, SPACE_UPLINK_NEIGHBOR, 0); }

INLINE u8 find_sender(u8 port, u64 mac) { return find(port, mac, SPACE_SENDER, 0); }

// find_subscriber finds a link address among the members of an anycast address.
INLINE u32 find_subscriber(struct addr a, u8 port, u64 mac)
{
	const struct directory *d = block();
	return d ? find(a.hi ^ hash(port, mac, d->seed), a.lo, SPACE_SUBSCRIBER, ANY_INSTANCE << SPACE_SUBSCRIBER) : 0;
}

INLINE u32 find_uplink(const struct snapshot *s, struct addr dst)
{
	u32 v = find(dst.hi, dst.lo, SPACE_UPLINK_HOST, 0);
	if (!v && s->uplink_lengths.n)
		v = find_prefix(&s->uplink_lengths, dst.hi, dst.lo, SPACE_UPLINK_PREFIX, 0);
	return v ?: s->uplink_default;
}

INLINE const struct port_entry *port_at(const struct snapshot *s, u64 port)
{
	OPAQUE(port);
	return &s->ports[port % MAX_PORTS];
}

INLINE const struct instance_entry *instance_at(const struct snapshot *s, u64 slot)
{
	OPAQUE(slot);
	return &s->instances[slot % MAX_INSTANCES];
}

// The first slot is tried without a loop, since most nodes have no other.
#define FIND_INSTANCE(in, s, condition) \
	({ \
		const struct instance_entry *in = (s)->instances; \
		bool found_ = (condition) && in->valid; \
		if (!found_ && unlikely((s)->n_instances > 1)) { \
			_Pragma("nounroll") for (u64 i_ = 1; !found_ && i_ < MAX_INSTANCES; i_++) { \
				in = instance_at(s, i_); \
				found_ = in->valid && (condition); \
			} \
		} \
		found_ ? in->slot % MAX_INSTANCES : NO_SLOT; \
	})

#define FOR_EACH_INSTANCE(in, s) \
	_Pragma("nounroll") for (u64 i_ = 0; i_ < MAX_INSTANCES && i_ < (s)->n_instances; i_++) \
		for (const struct instance_entry *in = instance_at(s, i_); in && in->valid; in = NULL)

enum { NO_SLOT = 0xff };

// slot_of returns the slot of a RPLInstanceID, or NO_SLOT.
INLINE u8 slot_of(const struct snapshot *s, u8 id)
{
	return FIND_INSTANCE(in, s, in->id == id);
}

// slot_covering returns the first slot whose prefix holds an address, or NO_SLOT.
INLINE u8 slot_covering(const struct snapshot *s, struct addr a)
{
	return FIND_INSTANCE(in, s, (a.hi & in->mask.hi) == in->prefix.hi && (a.lo & in->mask.lo) == in->prefix.lo);
}

INLINE bool is_covered(const struct snapshot *s, struct addr a) { return slot_covering(s, a) != NO_SLOT; }

INLINE bool is_own(const struct snapshot *s, struct addr a)
{
	return FIND_INSTANCE(in, s, same(in->address, a)) != NO_SLOT;
}

// find_way_out returns Linux's way to an address. For one of our prefix, only a
// more specific route counts: the default would send it straight back.
GLOBAL u32 find_way_out(const struct snapshot *s, u64 hi, u64 lo)
{
	if (!s)
		return 0;
	struct addr dst = {hi, lo};
	u32 v = find_uplink(s, dst);
	u8 slot = slot_covering(s, dst);
	if (slot == NO_SLOT)
		return v;
	const struct path *out = path_of(v);
	return out && out->way.bits > instance_at(s, slot)->bits ? v : 0;
}
