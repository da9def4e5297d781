// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Multicast replication (RFC 9685 §6.3, §8), for groups whose members share a port.
//
// XDP copies a frame only by a broadcast to a devmap. So each port has a ladder of
// devmaps that list its device 1, 2, 3, 4, 6 ... 128 times. A packet gets a stamp in
// place of its link header, and goes to the lowest rung that covers its group's slots.
// Later in the same batch, the kernel runs finish_clone on the clones, in order, and
// that gives each the headers for the member in the next slot. It drops the surplus
// first: if it dropped all of a batch's last 16, the driver would not be told to send.
//
// A clone cannot be handed over, so every member is checked before any is made.
#pragma once

#include "border.h"
#include "capture.h"
#include "counters.h"
#include "send.h"

enum {
	RUNGS = 14,
	MAX_FAN_OUT = 128,
	NO_SENDER = 0xff,
	ETHERTYPE_STAMP = 0xffff, // reserved, so that no frame we send has it
};

// The loader fills the ladder with devmaps of these sizes.
const volatile u8 fan_outs[RUNGS] = {1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, MAX_FAN_OUT};

struct devmap {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, MAX_PORTS);
	__uint(key_size, sizeof(u32));
	__uint(value_size, sizeof(struct bpf_devmap_val));
};

// For unicast, by port: see CLONING_PREPARED.
struct devmap devices SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, MAX_PORTS * RUNGS);
	__type(key, u32);
	__array(values, struct devmap);
} ladders SEC(".maps");

// The ports, as bits, whose frames may be cloned. Generic XDP's clones share their bytes.
volatile u32 native_ports;

struct stamp {
	u32 group;  // its offset
	u16 serial; // tells one packet's clones from the next's, even if some were never made
	u16 clones;
	u8 slots; // up to the last that gets a copy
	u8 sender_slot;
	u8 ingress, egress;
	u16 ethertype;
} __attribute__((packed));

// Where one CPU is with one port.
struct progress {
	u16 stamped;

	// Of the packet whose clones are being finished.
	u16 serial, left;
	u8 slots, ingress;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, MAX_PORTS);
	__type(key, u32);
	__type(value, struct progress);
} cloning SEC(".maps");

INLINE void *ladder_rung(const struct packet *p)
{
	u32 key = p->egress * RUNGS + p->rung;
	return bpf_map_lookup_elem(&ladders, &key);
}

// can_copy reports whether a member can get a packet with no help from Go.
INLINE bool can_copy(const struct packet *p, const struct snapshot *s, const struct way *way)
{
	const struct port_entry *port = port_at(s, way->port);
	if (way->kind == WAY_LEAF)
		return p->hop_limit > 1 && p->size <= port->mtu;
	return way->kind == WAY_DOWN && s->role == ROLE_ROOT && fits_tunnel(p, instance_at(s, way->slot), port, way);
}

// What the members of a group need.
struct survey {
	struct stamp stamp;
	u16 header_len;
	u64 sender; // the link address that has the packet's source, above its port
};

// survey_slot adds one member to a survey, or reports false if it needs Go.
GLOBAL int survey_slot(struct survey *v, const struct packet *p, const struct snapshot *s, u32 slot)
{
	if (!v || !p || !s)
		return false;
	const struct path *path = path_of(member_of(v->stamp.group, slot));
	if (!path)
		return true;
	const struct way *way = &path->way;
	if (way->kind == WAY_LEAF && (read_mac(way->addr) << 8 | way->port) == v->sender) {
		v->stamp.sender_slot = slot;
		return true;
	}
	v->stamp.slots = slot + 1;
	if (v->stamp.egress == HOST_PORT)
		v->stamp.egress = way->port;
	if (way->header_len > v->header_len)
		v->header_len = way->header_len;
	return way->port == v->stamp.egress && can_copy(p, s, way);
}

// replicate makes an inspected packet ready to be cloned for the members of a group.
GLOBAL int replicate(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, u32 value)
{
	struct survey v = {
		.stamp = {.group = offset_of(value), .sender_slot = NO_SENDER, .egress = HOST_PORT, .ethertype = ETHERTYPE_STAMP},
	};
	const struct group *g = group_at(v.stamp.group);
	if (!p || !s || !g || s->cloning != CLONING_ON || !(native_ports >> p->ingress & 1))
		return HAND_OVER;
	u32 slots = READ_ONCE(g->slots);
	// The IPHC of a shorter packet might make a frame that the link pads.
	if (slots > MAX_FAN_OUT || p->size < IPV6_LEN + RPI_HEADER_LEN + UDP_LEN)
		return HAND_OVER;
	const struct path *sender = path_of(find_neighbor_apart(p->src));
	if (sender)
		v.sender = read_mac(sender->way.addr) << 8 | sender->way.port;
#pragma nounroll
	for (u32 slot = 0; slot < MAX_FAN_OUT && slot < slots; slot++) {
		if (!survey_slot(&v, p, s, slot))
			return HAND_OVER;
	}

	p->rung = 0;
#pragma nounroll
	for (int i = 0; i < RUNGS; i++)
		p->rung += (u32)(fan_outs[i] - v.stamp.slots) >> 31;
	u32 port = p->egress = v.stamp.egress;
	struct progress *progress = bpf_map_lookup_elem(&cloning, &port);
	if (!progress || !ladder_rung(p))
		return HAND_OVER;
	if ((p->go_only = port_at(s, port)->go_only))
		return HAND_OVER;

	// Taking the room that the longest headers need shows that it is there.
	int cut = p->len - ETHERNET_LEN - p->size, spare = v.header_len + VLAN_TAG_LEN;
	if (bpf_xdp_adjust_head(ctx, cut - spare) != 0)
		return HAND_OVER;
	bpf_xdp_adjust_head(ctx, spare);
	put_plain(cursor_at(ctx, ETHERNET_LEN), p);

	v.stamp.serial = ++progress->stamped;
	v.stamp.clones = fan_outs[p->rung < RUNGS ? p->rung : 0];
	v.stamp.ingress = p->ingress;
	struct stamp *stamp = (void *)frame_at(ctx, 0, sizeof(*stamp));
	if (!stamp)
		return REASON_TRUNCATED;
	*stamp = v.stamp;
	return REASON_REPLICATED;
}

// find_group returns the value of an instance's multicast group, or 0.
INLINE u32 find_group(const struct instance_entry *in, struct addr a)
{
	u32 value = in->multicast != MULTICAST_OFF ? find_apart(a.hi, a.lo, SPACE_HOST + in->slot, 0) : 0;
	const struct path *group = path_of(value);
	return group && group->way.kind == WAY_MULTICAST ? value : 0;
}

enum { SEVERAL_GROUPS = ~0u };

// find_any_group is find_group for all instances. If several have one, only Go can
// serve them.
GLOBAL u32 find_any_group(const struct snapshot *s, u64 hi, u64 lo)
{
	u32 found = 0;
	if (!s)
		return 0;
	FOR_EACH_INSTANCE(in, s) {
		u32 value = find_group(in, (struct addr){hi, lo});
		if (value && found)
			return SEVERAL_GROUPS;
		found |= value;
	}
	return found;
}

// distribute handles an inspected packet for a group that has come out of a tunnel.
GLOBAL int distribute(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	if (!p || !s)
		return HAND_OVER;
	const struct instance_entry *in = instance_at(s, p->slot);
	if (s->role != ROLE_ROOT)
		return replicate(ctx, p, s, find_group(in, p->dst));
	// A wider group's packet leaves by the uplink too.
	u32 value = in->multicast == MULTICAST_OFF || reaches(p->dst, SCOPE_ADMIN) ? 0 : find_any_group(s, p->dst.hi, p->dst.lo);
	return value == SEVERAL_GROUPS ? HAND_OVER : replicate(ctx, p, s, value);
}

// next_slot returns the slot that a clone stands for, which for the surplus is out of
// range. It counts the clones of the packet before that the kernel could not make.
INLINE u32 next_slot(const struct stamp *stamp)
{
	u32 port = stamp->egress;
	struct progress *progress = bpf_map_lookup_elem(&cloning, &port);
	if (!progress)
		return MAX_FAN_OUT;
	if (progress->serial != stamp->serial) {
		if (unlikely(progress->left > 0))
			count(progress->ingress, REASON_NOT_SENT, progress->left < progress->slots ? progress->left : progress->slots);
		*progress = (struct progress){progress->stamped, stamp->serial, stamp->clones, stamp->slots, stamp->ingress};
	}
	return stamp->slots - progress->left--;
}

// send_copy fails only if the tables have changed since the survey.
INLINE int send_copy(struct xdp_md *ctx, const struct path *path, u32 port)
{
	const struct snapshot *s = current_snapshot();
	struct packet p = {.at = ETHERNET_LEN, .len = ctx->data_end - ctx->data};
	if (!s || path->way.port != port)
		return HAND_OVER;
	TRY(parse_ipv6(ctx, &p));
	return send_by(ctx, &p, s, path, path->way.kind == WAY_DOWN ? SEND_IN_TUNNEL : SEND_HOP);
}

SEC("xdp/devmap")
int finish_clone(struct xdp_md *ctx)
{
	const struct stamp *stamp = (void *)frame_at(ctx, 0, sizeof(*stamp));
	if (!stamp || stamp->ethertype != ETHERTYPE_STAMP)
		return XDP_PASS;
	u32 slot = next_slot(stamp), ingress = stamp->ingress, egress = stamp->egress;
	if (slot >= stamp->slots || slot == stamp->sender_slot)
		return XDP_DROP;
	const struct path *path = path_of(member_of(stamp->group, slot));
	if (!path)
		return XDP_DROP;
	if (send_copy(ctx, path, egress) != REASON_FORWARDED) {
		count(ingress, REASON_NOT_SENT, 1);
		return XDP_DROP;
	}
	count(ingress, REASON_COPIED, 1);
	capture_outgoing(ctx, egress, REASON_COPIED);
	return XDP_PASS;
}
