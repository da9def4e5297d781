// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The root: down into the mesh, and out of it (RFC 9008 §7, §8).
#pragma once

#include "anycast.h"
#include "border.h"
#include "replicate.h"

// send_down takes the path that a value names. The packet is no tunnel.
INLINE int send_down(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, u32 value, const struct path *path)
{
	if (unlikely(is_anycast(path)))
		path = path_of(pick_member(ctx, p, value));
	if (!path)
		return HAND_OVER;
	const struct way *way = &path->way;
	if (way->kind != WAY_DOWN) {
		p->was_compressed = false;
	} else if (p->origin == FROM_MESH && !p->tunnelled && p->rpi_type && way->hops == 0 && way->slot == p->slot) {
		// In Storing mode the root is a common parent like any other (Table 15).
		p->rpi.flags |= RPI_DOWN;
		p->rpi.rank = instance_at(s, p->slot)->dag_rank;
	} else {
		return by(p, path, SEND_IN_TUNNEL);
	}
	return by(p, path, SEND_HOP);
}

// send_out sends a packet on an uplink (§6, §7.2).
INLINE int send_out(struct xdp_md *ctx, struct packet *p, const struct path *path)
{
	if (path && unlikely(path->way.kind == WAY_ON_LINK)) {
		u8 port = path->way.port;
		path = path_of(find_uplink_neighbor(p->dst));
		if (path && path->way.port != port)
			return HAND_OVER;
	}
	if (!path || path->way.addr_len == 0 || p->hop_limit <= 1) // WAY_HOST has no address
		return HAND_OVER;
	leave_mesh(p);
	p->rpi.rank = 0;
	p->hop_limit--;
	if ((p->flow & FLOW_LABEL_MASK) == 0)
		p->flow |= flow_hash(ctx, p) & FLOW_LABEL_MASK ?: 1; // RFC 6437 §3
	return by(p, path, SEND_OUT);
}

// route_at_root sends an inspected packet from the inside down again, or out.
INLINE int route_at_root(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	bool covered = is_covered(s, p->dst);
	u32 down = covered || s->has_foreign ? find_down(s, p->slot, p->dst) : 0;
	if (down)
		return send_down(ctx, p, s, down, path_of(down));
	return send_out(ctx, p, path_of(covered ? find_way_out(s, p->dst.hi, p->dst.lo) : find_uplink(s, p->dst)));
}

// admit lets a packet from an uplink into the mesh, given how reading its header went.
INLINE int admit(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, int parsed)
{
	if (parsed != GO_ON || s->all_to_go || !is_routable(p->src))
		return HAND_OVER;
	TRY(check_outside_source(p, s));
	p->flow &= ~FLOW_LABEL_MASK; // so that it compresses (§8.2.2)
	return inspect_headers(ctx, p, s);
}

// receive_multicast handles a packet on an uplink that is not for a routable address.
// It is the mesh's if its group has members there, and it may enter (RFC 9685 §11).
// Multicast has one uplink, the first.
GLOBAL int receive_multicast(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	const u8 *b = frame_at(ctx, p ? p->at : 0, IPV6_LEN);
	if (!p || !s || !b)
		return REASON_PASSED;
	struct addr dst = read_addr(b + DST_AT);
	if (!reaches(dst, SCOPE_ADMIN) || !is_routable(read_addr(b + SRC_AT)))
		return REASON_PASSED;
#pragma nounroll
	for (u64 i = 0; i < MAX_PORTS && i < p->ingress; i++) {
		if (s->ports[i].uplink)
			return REASON_PASSED;
	}
	u32 value = find_any_group(s, dst.hi, dst.lo);
	if (!value)
		return REASON_PASSED;

	if (value == SEVERAL_GROUPS)
		return HAND_OVER;
	TRY(admit(ctx, p, s, parse_ipv6(ctx, p)));
	return replicate(ctx, p, s, value);
}

// receive_outside handles a packet on an uplink. Linux gets all that are not for the
// mesh. A frame cannot go back to Linux from Go, so this decides with either engine.
INLINE int receive_outside(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	const u8 *b = frame_at(ctx, p->at, IPV6_LEN);
	if (!b || s->role != ROLE_ROOT)
		return REASON_PASSED;
	p->origin = FROM_OUTSIDE;
	struct addr dst = read_addr(b + DST_AT);
	if (unlikely(!is_routable(dst)))
		return outcome(receive_multicast(ctx, p, s));
	if (p->to_group)
		return REASON_PASSED;
	int parsed = parse_header(ctx, p, b);
	u32 value = 0;
	const struct path *down = NULL;
	if (!is_own(s, p->dst)) {
		down = path_of(value = find_down(s, s->default_, p->dst));
		if (down ? down->way.kind == WAY_HOST : !is_covered(s, p->dst) || find_way_out(s, p->dst.hi, p->dst.lo))
			return REASON_PASSED;
	}
	TRY(admit(ctx, p, s, parsed));
	return send_down(ctx, p, s, value, down);
}
