// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The end of a tunnel (RFC 2473, RFC 9008).
#pragma once

#include "root.h"

// check_tunnel_source admits a tunnel that began in the mesh, and marks the packet
// that comes out of it.
INLINE int check_tunnel_source(struct packet *p, const struct snapshot *s, const struct instance_entry *in, struct addr src)
{
	if (same(src, in->root)) {
		if (s->role != ROLE_ROOT)
			p->origin = FROM_ROOT;
	} else if (!is_inside(s, src)) {
		return REASON_FOREIGN_SOURCE;
	}
	p->tunnelled = true;
	p->was_compressed = false;
	return GO_ON;
}

// receive_inner handles the packet that came out of a tunnel.
INLINE int receive_inner(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	if (!is_routable(p->src) || is_own(s, p->dst))
		return HAND_OVER;
	TRY(inspect(ctx, p, s));
	if (unlikely(!is_routable(p->dst)))
		return reaches(p->dst, SCOPE_REALM) ? outcome(distribute(ctx, p, s)) : HAND_OVER;
	if (s->role == ROLE_ROOT)
		return AT_ROOT;
	const struct path *path = path_of(find_neighbor(p->dst));
	if (unlikely(!path)) {
		u32 value = find_route(s, p->slot, p->dst.hi, p->dst.lo);
		path = is_anycast(path_of(value)) ? path_of(pick_member(ctx, p, value)) : NULL;
	}
	return path && path->way.kind != WAY_DOWN ? by(p, path, SEND_HOP) : HAND_OVER;
}

// decapsulate ends a tunnel whose outer header is plain, and reads the inner one.
INLINE int decapsulate(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct instance_entry *in)
{
	u32 outer = ecn_of(p);
	TRY(check_tunnel_source(p, s, in, p->src));
	TRY(parse_ipv6(ctx, p));

	// RFC 6040 §4.2.
	if (outer == CE && ecn_of(p) == NOT_ECT)
		return REASON_CONGESTION;
	if (outer == CE || (outer == ECT1 && ecn_of(p) == ECT0))
		p->flow = (p->flow & ~(ECN_MASK << CLASS_SHIFT)) | outer << CLASS_SHIFT;
	return UNWRAPPED;
}
