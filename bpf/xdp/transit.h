// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Forwarding for another node by the RPI (RFC 6550 §11.2.2).
#pragma once

#include "tunnel.h"

// check_rpi marks a packet whose direction does not fit its sender's rank. A second
// such error, and a packet that a child has sent back, are for the slow path.
INLINE int check_rpi(const struct instance_entry *in, struct rpi *rpi)
{
	if (in->storing && rpi->flags & RPI_FORWARDING_ERROR)
		return HAND_OVER;
	bool fits = rpi->flags & RPI_DOWN ? rpi->rank <= in->dag_rank : rpi->rank >= in->dag_rank;
	if (likely(fits || rpi->rank == 0))
		return GO_ON;
	if (rpi->flags & RPI_RANK_ERROR)
		return HAND_OVER;
	rpi->flags |= RPI_RANK_ERROR;
	return GO_ON;
}

// next_hop returns the value of the way on for a packet, or 0, and turns its direction down
// where a stored route takes it.
INLINE u32 next_hop(const struct snapshot *s, const struct instance_entry *in, struct addr dst, struct rpi *rpi)
{
	u32 way = in->storing && !same(dst, in->root) ? find_route(s, in->slot, dst.hi, dst.lo) : 0;
	if (!(rpi->flags & RPI_DOWN) && way && s->role != ROLE_ROOT && unlikely(is_anycast(path_of(way))))
		way = 0; // It turns down only at the root.
	if (way)
		rpi->flags |= RPI_DOWN;
	else
		way = rpi->flags & RPI_DOWN ? find_neighbor_apart(dst) : in->up;
	return way;
}

INLINE int transit(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct instance_entry *in)
{
	if (p->rpi_type)
		TRY(check_rpi(in, &p->rpi));
	else
		p->rpi.flags = came_from_parent(p, in) ? RPI_DOWN : 0;
	u32 value = next_hop(s, in, p->dst, &p->rpi);
	const struct path *path = path_of(value);
	if (unlikely(is_anycast(path))) {
		if (p->next == PROTO_FRAGMENT)
			return HAND_OVER;
		// A tunnel to the address ends at the router that picks a listener.
		path = path_of(p->next == PROTO_IPV6 ? pick_inner(ctx, p, value) : pick_member(ctx, p, value));
		if (path && path->way.kind != WAY_DOWN && p->next == PROTO_IPV6)
			return DECAPSULATE;
	}
	// On the way up a packet without an RPI gets one, in a tunnel (§11.2.2.1).
	if (!p->rpi_type && path && path->way.kind == WAY_UP)
		return by(p, path, SEND_IN_TUNNEL);
	if (path && path->way.kind == WAY_LEAF)
		TRY(inspect(ctx, p, s));
	p->rpi.rank = in->dag_rank;
	return by(p, path, SEND_HOP);
}
