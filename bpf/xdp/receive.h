// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// A packet from a mesh port, once its headers are fields.
#pragma once

#include "sourceroute.h"
#include "transit.h"
#include "tunnel.h"

// find_instance returns a packet's instance, by its RPI if it has one. That counts only if
// may_forward holds.
INLINE const struct instance_entry *find_instance(struct packet *p, const struct snapshot *s, bool has_rpi, u8 id)
{
	return instance_at(s, p->slot = has_rpi ? slot_of(s, id) : s->default_);
}

INLINE bool may_forward(const struct packet *p, const struct snapshot *s, const struct instance_entry *in)
{
	return p->slot != NO_SLOT && in->valid && s->role >= ROLE_ROUTER && !p->to_group;
}

// classify tells a frame's origin by its sender's link address. No lookup is needed for a
// parent, which is never a leaf, or for an RPI where there are no leaves.
INLINE u8 classify(const struct packet *p, const struct snapshot *s, const struct instance_entry *in, bool has_rpi)
{
	if (came_from_parent(p, in) || (has_rpi && !s->has_leaves))
		return FROM_MESH;
	u8 sender = find_sender(p->ingress, p->from);
	return sender == SENDER_LEAF ? FROM_LEAF : sender == SENDER_ROUTER || has_rpi ? FROM_MESH : FROM_STRANGER;
}

// registered returns the path that a value names if the frame came from the leaf at its
// end, or else NULL.
INLINE const struct path *registered(const struct packet *p, u32 value)
{
	const struct path *path = path_of(value);
	return came_by(p, path) && path->way.kind == WAY_LEAF ? path : NULL;
}

// receive_from_leaf brings the packet of a RPL-unaware leaf into the mesh, by way of
// the root (RFC 9008 §4.1.1). The leaf has registered its source, or subscribed to it.
INLINE int receive_from_leaf(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct path *registration)
{
	p->origin = FROM_LEAF;
	if (!registration)
		return REASON_UNREGISTERED;
	const struct instance_entry *in = instance_at(s, p->slot = registration->way.slot);
	TRY(inspect_headers(ctx, p, s));
	if (!in->valid || is_own(s, p->dst))
		return HAND_OVER;

	// The leaf's own RPI, if it has one, serves once it says what the leaf may (§12).
	if (p->rpi_type)
		p->rpi = (struct rpi){.instance = in->id, .rank = in->dag_rank};
	if (s->role == ROLE_ROOT)
		return AT_ROOT;
	const struct path *up = path_of(in->up);
	if (!up || !p->rpi_type)
		return by(p, up, SEND_IN_TUNNEL);
	p->was_compressed = up->way.compressed;
	return by(p, up, SEND_HOP);
}

// receive_own sends on a packet for this node, by its RH3 or out of its tunnel.
INLINE int receive_own(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct instance_entry *in)
{
	if (p->next == PROTO_ROUTING) {
		const u8 *h = frame_at(ctx, p->at, EXTENSION_UNIT);
		if (!h || extension_len(PROTO_ROUTING, h) > rest_len(p))
			return HAND_OVER;
		if (h[SEGMENTS_LEFT_AT] > 0)
			return follow_route(ctx, p, s, in, h);
		p->at += extension_len(PROTO_ROUTING, h);
		p->next = h[0];
	}
	return p->next == PROTO_IPV6 ? DECAPSULATE : HAND_OVER;
}

INLINE int receive_from_node(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct instance_entry *in)
{
	int step;
	if (is_own(s, p->dst)) {
		step = p->origin == FROM_MESH ? receive_own(ctx, p, s, in) : HAND_OVER;
	} else if (p->origin == FROM_STRANGER) {
		return REASON_UNKNOWN_SENDER;
	} else if (s->role == ROLE_ROUTER) {
		step = transit(ctx, p, s, in);
	} else {
		if (p->rpi_type)
			TRY(check_rpi(in, &p->rpi));
		TRY(inspect(ctx, p, s));
		return AT_ROOT;
	}
	return step == DECAPSULATE ? decapsulate(ctx, p, s, in) : step;
}

INLINE int receive_plain(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	if (!is_routable(p->src) || !is_routable(p->dst))
		return HAND_OVER;
	const struct instance_entry *in = find_instance(p, s, p->rpi_type, p->rpi.instance);
	if (!may_forward(p, s, in))
		return HAND_OVER;
	// Most packets without an RPI are from leaves, and their registration tells that too.
	const struct path *registration = NULL;
	if (!p->rpi_type && !came_from_parent(p, in))
		registration = registered(p, find_neighbor(p->src));
	if (!registration) {
		if ((p->origin = classify(p, s, in, p->rpi_type)) != FROM_LEAF)
			return receive_from_node(ctx, p, s, in);
		registration = registered(p, find_neighbor_apart(p->src)) ?:
			registered(p, find_subscriber(p->src.hi, p->src.lo, p->ingress, p->from));
	}
	return receive_from_leaf(ctx, p, s, registration);
}
