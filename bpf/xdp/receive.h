// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// A packet from a mesh port, once its headers are fields.
#pragma once

#include "sourceroute.h"
#include "transit.h"
#include "tunnel.h"

// classify finds a packet's instance by its RPI, which may be NULL, and its origin by
// its sender's link address. A parent is never a leaf, and that spares a lookup on
// the way down.
INLINE int classify(struct packet *p, const struct snapshot *s, const struct rpi *rpi)
{
	p->slot = rpi ? slot_of(s, rpi->instance) : s->default_;
	const struct instance_entry *in = instance_at(s, p->slot);
	if (p->slot == NO_SLOT || !in->valid || s->role < ROLE_ROUTER || is_group(p->to))
		return HAND_OVER;
	u8 sender = came_by(p, path_of(in->up)) ? SENDER_ROUTER : find_sender(p->ingress, p->from);
	p->origin = sender == SENDER_LEAF ? FROM_LEAF : sender == SENDER_ROUTER || rpi ? FROM_MESH : FROM_STRANGER;
	return GO_ON;
}

// receive_from_leaf brings the packet of a RPL-unaware leaf into the mesh, by way of
// the root (RFC 9008 §4.1.1).
GLOBAL int receive_from_leaf(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	if (!p || !s)
		return HAND_OVER;
	const struct path *registration = path_of(find_neighbor(p->src));
	if (!came_by(p, registration) || registration->way.kind != WAY_LEAF)
		registration = path_of(find_subscriber(p->src, p->ingress, p->from));
	if (!came_by(p, registration))
		return REASON_UNREGISTERED;
	TRY(inspect(ctx, p, s));
	p->slot = registration->way.slot;
	const struct instance_entry *in = instance_at(s, p->slot);
	if (!in->valid || is_own(s, p->dst))
		return HAND_OVER;

	// The leaf's own RPI, if it has one, serves once it says what the leaf may (§12).
	p->rpi = (struct rpi){.instance = in->id, .rank = in->dag_rank};
	if (s->role == ROLE_ROOT)
		return AT_ROOT;
	const struct path *up = path_of(in->up);
	if (!up || !p->rpi_type)
		return encapsulate(ctx, p, s, up);
	p->was_compressed = up->way.compressed;
	return hop(ctx, p, s, up);
}

// receive_own sends on a packet for this node, by its RH3 or out of its tunnel.
INLINE int receive_own(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	if (p->origin != FROM_MESH)
		return HAND_OVER;
	if (p->next == PROTO_ROUTING) {
		const u8 *h = frame_at(ctx, p->at, EXTENSION_UNIT);
		if (!h || extension_len(PROTO_ROUTING, h) > rest_len(p))
			return HAND_OVER;
		if (h[SEGMENTS_LEFT_AT] > 0)
			return follow_route(ctx, p, s, h[SEGMENTS_LEFT_AT]);
		p->at += extension_len(PROTO_ROUTING, h);
		p->next = h[0];
	}
	return p->next == PROTO_IPV6 ? decapsulate(ctx, p, s) : HAND_OVER;
}

// receive_plain returns GO_ON for a packet that has come out of its tunnel.
GLOBAL int receive_plain(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	if (!p || !s || !is_routable(p->src) || !is_routable(p->dst))
		return HAND_OVER;
	TRY(classify(p, s, p->rpi_type ? &p->rpi : NULL));
	if (p->origin == FROM_LEAF)
		return receive_from_leaf(ctx, p, s);
	if (is_own(s, p->dst))
		return receive_own(ctx, p, s);
	if (p->origin == FROM_STRANGER)
		return REASON_UNKNOWN_SENDER;
	if (s->role == ROLE_ROUTER)
		return transit(ctx, p, s);

	if (p->rpi_type)
		TRY(check_rpi(instance_at(s, p->slot), &p->rpi));
	TRY(inspect(ctx, p, s));
	return AT_ROOT;
}
