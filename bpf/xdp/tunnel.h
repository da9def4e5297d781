// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The end of a tunnel (RFC 2473, RFC 9008).
#pragma once

#include "root.h"

// check_tunnel_source admits a tunnel that began in the mesh, and marks the packet
// that comes out of it.
INLINE int check_tunnel_source(struct packet *p, const struct snapshot *s, struct addr src)
{
	bool from_root = same(src, instance_at(s, p->slot)->root);
	if (!from_root && !is_inside(s, src))
		return REASON_FOREIGN_SOURCE;
	if (from_root && s->role != ROLE_ROOT)
		p->origin = FROM_ROOT;
	p->tunnelled = true;
	p->was_compressed = false;
	return GO_ON;
}

// receive_inner handles the packet that came out of a tunnel.
GLOBAL int receive_inner(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	if (!p || !s || !is_routable(p->src) || is_own(s, p->dst))
		return HAND_OVER;
	TRY(inspect(ctx, p, s));
	if (unlikely(!is_routable(p->dst)))
		return reaches(p->dst, SCOPE_REALM) ? distribute(ctx, p, s) : HAND_OVER;
	if (s->role == ROLE_ROOT)
		return AT_ROOT;
	u32 value = find_neighbor(p->dst);
	const struct path *path = path_of(value);
	if (!path && is_anycast(path_of(value = find_route(s, p->slot, p->dst))))
		path = pick(ctx, p, value);
	return s->role == ROLE_ROUTER && path && path->way.kind != WAY_DOWN ? hop(ctx, p, s, path) : HAND_OVER;
}

// decapsulate ends a tunnel whose outer header is plain, and reads the inner one.
GLOBAL int decapsulate(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	if (!p || !s)
		return HAND_OVER;
	u8 outer = p->traffic_class & ECN_MASK;
	TRY(check_tunnel_source(p, s, p->src));
	TRY(parse_ipv6(ctx, p));

	// RFC 6040 §4.2.
	u8 inner = p->traffic_class & ECN_MASK;
	if (outer == CE && inner == NOT_ECT)
		return REASON_CONGESTION;
	if (outer == CE || (outer == ECT1 && inner == ECT0))
		p->traffic_class = (p->traffic_class & ~ECN_MASK) | outer;
	return GO_ON;
}
