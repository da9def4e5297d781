// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Lookups. They follow reader.go of package tables.
#pragma once

#include "block.h"

// No driver gives more room than this in front of a frame.
enum { MAX_HEADER_LEN = 256 };

// A path is a way, and the header of its tunnel.
struct path {
	struct way way;
	u8 header[MAX_HEADER_LEN];
};

INLINE const struct snapshot *current_snapshot(void) { return block_at(READ_ONCE(block()->snapshot)); }

// offset_of returns the place of the way that a value or an identifier names. That of 0 is 0.
INLINE u32 offset_of(u32 value)
{
	const u32 *offset = block_at(block()->index + (u64)(value & ID_MASK) * sizeof(u32));
	return offset ? READ_ONCE(*offset) : 0;
}

INLINE const struct path *path_at(u32 offset) { return likely(offset) ? block_at(offset) : NULL; }

// path_of returns the path that a value or an identifier names, or NULL for 0.
INLINE const struct path *path_of(u32 value) { return path_at(offset_of(value)); }

INLINE const struct group *group_at(u32 offset) { return (const void *)path_at(offset); }

// member_of returns the identifier in a slot of the group at an offset.
INLINE u32 member_of(u32 group, u64 slot)
{
	const u32 *id = block_at(group + sizeof(struct group) + slot * sizeof(u32));
	return id ? READ_ONCE(*id) : 0;
}

GLOBAL u32 find_route(const struct snapshot *s, u32 slot, u64 hi, u64 lo)
{
	if (!s)
		return 0;
	return find((struct addr){hi, lo}, SPACE_HOST + slot, 0) ?: find_prefix(&s->mesh_lengths, hi, lo, SPACE_PREFIX + slot, 0);
}

// find_down looks in all instances, and prefers the one in a slot.
INLINE u32 find_down(const struct snapshot *s, u8 slot, struct addr dst)
{
	return find(dst, SPACE_HOST + slot, ANY_INSTANCE << SPACE_HOST | 1 << SPACE_NEIGHBOR) ?:
		find_prefix(&s->mesh_lengths, dst.hi, dst.lo, SPACE_PREFIX + slot, ANY_INSTANCE << SPACE_PREFIX);
}

GLOBAL int is_below(const struct snapshot *s, u64 hi, u64 lo)
{
	struct addr a = {hi, lo};
	return s && find_down(s, 0, a);
}

INLINE u32 find_neighbor(struct addr a) { return find(a, SPACE_NEIGHBOR, 0); }

INLINE u32 find_neighbor_apart(struct addr a) { return find_apart(a.hi, a.lo, SPACE_NEIGHBOR, 0); }

INLINE u32 find_uplink_neighbor(struct addr a) { return find_apart(a.hi, a.lo, SPACE_UPLINK_NEIGHBOR, 0); }

INLINE u8 find_sender(u8 port, u64 mac) { return find_apart(port, mac, SPACE_SENDER, 0); }

// find_subscriber finds a link address among the members of an anycast address.
GLOBAL u32 find_subscriber(u64 hi, u64 lo, u64 port, u64 mac)
{
	return search(hi ^ hash(port, mac, block()->seed), lo, SPACE_SUBSCRIBER, ANY_INSTANCE << SPACE_SUBSCRIBER);
}

INLINE u32 find_uplink(const struct snapshot *s, struct addr dst)
{
	u32 v = find(dst, SPACE_UPLINK_HOST, 0);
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

enum { NO_PORT = 0xff, NO_SLOT = 0xff };

INLINE bool is_port(const struct port_entry *port, u32 ifindex, u32 vlan) { return port->ifindex == ifindex && port->vlan == vlan; }

// search_port returns the port on a device and VLAN, or NO_PORT.
GLOBAL u32 search_port(const struct snapshot *s, u32 ifindex, u32 vlan)
{
#pragma nounroll
	for (u64 i = 0; s && i < MAX_PORTS && i < s->n_ports; i++) {
		if (is_port(&s->ports[i], ifindex, vlan))
			return i;
	}
	return NO_PORT;
}

#define FOR_EACH_INSTANCE(in, s) \
	_Pragma("nounroll") for (u64 i_ = 0; i_ < MAX_INSTANCES && i_ < (s)->n_instances; i_++) \
		for (const struct instance_entry *in = instance_at(s, i_); in && in->valid; in = NULL)

// Defines a function that returns the first slot whose instance passes a test, or NO_SLOT.
// Slot 0 is tried without a call, since most nodes have no other.
#define DEFINE_SLOT_FINDER(name, test) \
	GLOBAL u32 search_##name(const struct snapshot *s, u64 hi, u64 lo) \
	{ \
		if (s) \
			FOR_EACH_INSTANCE(in, s) if (test(in, (struct addr){hi, lo})) return in->slot; \
		return NO_SLOT; \
	} \
	INLINE u32 name(const struct snapshot *s, struct addr a) \
	{ \
		if (test(s->instances, a) && s->instances->valid) \
			return 0; \
		return unlikely(s->n_instances > 1) ? search_##name(s, a.hi, a.lo) : NO_SLOT; \
	}

INLINE bool has_id(const struct instance_entry *in, struct addr id) { return in->id == id.lo; }

INLINE bool has_address(const struct instance_entry *in, struct addr a) { return same(in->address, a); }

INLINE bool covers(const struct instance_entry *in, struct addr a)
{
	return same(in->prefix, (struct addr){a.hi & in->mask.hi, a.lo & in->mask.lo});
}

DEFINE_SLOT_FINDER(slot_named, has_id)
DEFINE_SLOT_FINDER(slot_owning, has_address)
DEFINE_SLOT_FINDER(slot_covering, covers)

// slot_of returns the slot of a RPLInstanceID, or NO_SLOT.
INLINE u32 slot_of(const struct snapshot *s, u8 id) { return slot_named(s, (struct addr){.lo = id}); }

INLINE bool is_covered(const struct snapshot *s, struct addr a) { return slot_covering(s, a) != NO_SLOT; }

INLINE bool is_own(const struct snapshot *s, struct addr a) { return slot_owning(s, a) != NO_SLOT; }

// find_way_out returns Linux's way to an address. For one of our prefix, only a
// more specific route counts: the default would send it straight back.
GLOBAL u32 find_way_out(const struct snapshot *s, u64 hi, u64 lo)
{
	if (!s)
		return 0;
	struct addr dst = {hi, lo};
	u32 v = find_uplink(s, dst), slot = slot_covering(s, dst);
	if (slot == NO_SLOT)
		return v;
	const struct path *out = path_of(v);
	return out && out->way.bits > instance_at(s, slot)->bits ? v : 0;
}
