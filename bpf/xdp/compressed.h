// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// A 6LoWPAN packet from a mesh port (RFC 8138). A router passes it on as it is.
#pragma once

#include "receive.h"

// parse_inner reads what follows a tunnel's chain, as far as its IPHC. That elides
// against the tunnel's ends (§5.2.3).
INLINE int parse_inner(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct chain *c,
		       u64 dst_iid)
{
	u64 rpi_len = parse_rpi_lorh(ctx, c->end, &p->rpi);
	p->rpi_type = rpi_len ? instance_at(s, p->slot)->rpi_type : 0;
	p->at = c->end + rpi_len;
	return parse_iphc(ctx, p, s, c->src.lo, dst_iid);
}

// read_ends finds the outermost header's source and destination (§5.4, §5.6, §7).
GLOBAL int read_ends(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, struct chain *c)
{
	if (!p || !s || !c)
		return HAND_OVER;
	if (c->tunnel_len) {
		c->src = c->dst = instance_at(s, p->slot)->root;
		if (!coalesce(ctx, &c->src, c->tunnel_at + MIN_TUNNEL_LEN, c->tunnel_len - MIN_TUNNEL_LEN))
			return HAND_OVER;
		bool ends_at_root = c->has_rpi ? !(c->rpi.flags & RPI_DOWN) : !same(c->src, c->dst);
		if (!c->route_len && !ends_at_root) {
			TRY(parse_inner(ctx, p, s, c, mac_iid(p->to)));
			c->dst = p->dst;
		}
	} else {
		p->at = c->end;
		TRY(parse_iphc(ctx, p, s, mac_iid(p->from), mac_iid(p->to)));
		c->src = p->src;
		c->dst = p->dst;
		c->hop_limit = p->hop_limit;
	}
	if (c->route_len) {
		c->dst = c->src;
		if (!coalesce_first(ctx, &c->dst, c->route_at))
			return HAND_OVER;
	}
	return is_routable(c->src) && is_routable(c->dst) ? GO_ON : HAND_OVER;
}

// take_route copies c's route out of the frame, and pops this node off it if it ends
// the current segment.
INLINE struct route *take_route(struct xdp_md *ctx, const struct snapshot *s, const struct chain *c)
{
	u32 zero = 0;
	struct route *r = bpf_map_lookup_elem(&scratch, &zero);
	u64 len = c->route_len;
	if (!r || !is_size(&len, MAX_ROUTE_LEN) || bpf_xdp_load_bytes(ctx, c->route_at, r->bytes, len) != 0)
		return NULL;
	r->start = 0;
	r->end = len;
	return !is_own(s, c->dst) || pop_route(r) == GO_ON ? r : NULL;
}

// pass_on sends a packet on without expanding it. It renews the hop limit, the RPI,
// the route and, outside a tunnel, the IPHC: what was elided against the last link
// may not be against the next.
GLOBAL int pass_on(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct chain *c,
		   const struct way *way)
{
	if (!p || !s || !c || !way || way->addr_len == 0 || c->hop_limit <= 1)
		return HAND_OVER;
	struct encoding e = {};
	if (c->has_rpi)
		encode_rpi_lorh(&e, (struct rpi){c->rpi.flags, c->rpi.instance, instance_at(s, p->slot)->dag_rank});
	struct route *r = NULL;
	if (c->route_len && !(r = take_route(ctx, s, c)))
		return HAND_OVER;
	u64 route_len = r ? r->end - r->start : 0;

	if (c->tunnel_len) {
		p->at = c->tunnel_at;
	} else {
		p->hop_limit--;
		TRY(encode_iphc(&e, p, s, way, ON_LINK));
	}
	const struct port_entry *port = port_at(s, way->port);
	u64 others = 1 + e.rpi_len + rest_len(p);
	if (others + c->route_len + e.iphc_len > port->mtu || (c->tunnel_len && others + route_len < MIN_LOWPAN_LEN))
		return HAND_OVER;
	TRY(lengthen_iphc(&e, p, s, way, others + route_len));

	TRY(make_room(ctx, p, port, 1 + route_len + e.rpi_len + e.iphc_len));
	put_encoding(ctx, p, &e);
	u8 *tunnel = frame_at(ctx, p->at, MIN_TUNNEL_LEN);
	if (tunnel && c->tunnel_len)
		tunnel[LORH_LEN]--;
	if (r && is_size(&route_len, MAX_ROUTE_LEN))
		bpf_xdp_store_bytes(ctx, link_len(port) + 1, route_at(r, r->start), route_len);
	put_before(ctx, link_len(port) + 1, PAGE_1, 1);
	return put_ethernet(ctx, p, port, way, ETHERTYPE_LOWPAN);
}

// unwrap ends a tunnel, and reads the IPHC that it carried.
GLOBAL int unwrap(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct chain *c)
{
	if (!p || !s || !c)
		return HAND_OVER;
	TRY(check_tunnel_source(p, s, c->src));
	return parse_inner(ctx, p, s, c, c->dst.lo);
}

// end_segment handles a packet whose current segment ends here (§5.6).
INLINE int end_segment(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct chain *c)
{
	if (c->hops <= 1 && c->tunnel_len)
		return unwrap(ctx, p, s, c);
	struct addr next = p->dst;
	if ((c->hops > 1 && !second_hop(ctx, c, &next)) || s->role != ROLE_ROUTER || is_own(s, next))
		return HAND_OVER;
	// A route that names this node again needs the loop check of RFC 6554 §4.2.
	FOR_EACH_INSTANCE(in, s) {
		if (c->hops > 2 && names_again(ctx, c, &in->address))
			return HAND_OVER;
	}
	const struct path *path = path_of(find_neighbor(next));
	if (!path)
		return HAND_OVER;
	if (path->way.kind != WAY_LEAF)
		return pass_on(ctx, p, s, c, &path->way);

	// A route in the packet itself ends at a RPL-unaware leaf: the last router removes
	// it (§5.2.2) and expands the rest (RFC 9008 §4.1.1).
	if (c->tunnel_len || c->hops > 2 || !same(next, p->dst))
		return HAND_OVER;
	TRY(parse_after_iphc(ctx, p));
	TRY(inspect(ctx, p, s));
	p->rpi.rank = instance_at(s, p->slot)->dag_rank;
	return hop(ctx, p, s, path);
}

// receive_chain handles a packet with 6LoRHs. With GO_ON it has read the IPHC of one
// that is to be expanded: it has only an RPI, or has come out of its tunnel.
GLOBAL int receive_chain(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, struct chain *c)
{
	if (!p || !s || !c)
		return HAND_OVER;
	// The IPHC is read in any case, since it tells control messages from data.
	bool is_ours = classify(p, s, c->has_rpi ? &c->rpi : NULL) == GO_ON && p->origin == FROM_MESH;
	const struct instance_entry *in = instance_at(s, p->slot);
	p->was_compressed = true;
	p->rpi = c->rpi;
	p->rpi_type = c->has_rpi ? in->rpi_type : 0;
	if (read_ends(ctx, p, s, c) != GO_ON || !is_ours)
		return HAND_OVER;

	if (is_own(s, c->dst))
		return end_segment(ctx, p, s, c);
	if (c->route_len && !in->storing && !same(c->dst, in->root))
		return REASON_BAD_ROUTE; // §5.6: the routes that lead down are strict
	if (s->role == ROLE_ROUTER && c->has_rpi) {
		TRY(check_rpi(in, &c->rpi));
		u32 value = next_hop(s, in, c->dst, &c->rpi);
		const struct path *path = path_of(value);
		if (unlikely(is_anycast(path)) && !c->route_len) {
			if (!c->tunnel_len)
				return GO_ON;
			TRY(parse_inner(ctx, p, s, c, c->dst.lo));
			TRY(parse_after_iphc(ctx, p));
			path = pick(ctx, p, value);
		}
		if (!path || path->way.addr_len == 0)
			return HAND_OVER;
		if (path->way.kind != WAY_LEAF)
			return pass_on(ctx, p, s, c, &path->way);
		// The tunnel's end was left out, and a leaf cannot be it (RFC 9010 Appendix A).
		if (c->tunnel_len && !c->route_len)
			return unwrap(ctx, p, s, c);
	}
	return c->tunnel_len || c->route_len ? HAND_OVER : GO_ON;
}

// receive_compressed handles a frame of EtherType 0xA0ED. With GO_ON it has turned
// the headers into fields.
INLINE int receive_compressed(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	const u8 *dispatch = frame_at(ctx, p->at, 1);
	if (!dispatch)
		return HAND_OVER;
	if (*dispatch == DISPATCH_IPV6) {
		p->at++;
		return parse_ipv6(ctx, p);
	}
	if (*dispatch == PAGE_1) {
		struct chain c = {};
		TRY(parse_chain(ctx, &c, ++p->at));
		if (c.end != p->at) {
			TRY(receive_chain(ctx, p, s, &c));
			return parse_after_iphc(ctx, p);
		}
	}
	TRY(parse_iphc(ctx, p, s, mac_iid(p->from), mac_iid(p->to)));
	return parse_after_iphc(ctx, p);
}
