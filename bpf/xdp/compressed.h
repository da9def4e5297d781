// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// A 6LoWPAN packet from a mesh port (RFC 8138). A router passes it on as it is.
#pragma once

#include "pop.h"
#include "receive.h"

// parse_inner reads what follows a tunnel's chain, as far as its IPHC. That elides
// against the tunnel's ends (§5.2.3).
INLINE int parse_inner(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct chain *c,
		       u64 dst_iid)
{
	struct cursor next = cursor_at(ctx, p->at = c->end);
	p->rpi_type = 0;
	if (pass(&next, LORH_LEN) && unlikely(is_rpi_lorh(next.at - LORH_LEN))) {
		if (!parse_rpi_lorh(&next, &p->rpi))
			return HAND_OVER;
		p->rpi_type = instance_at(s, p->slot)->rpi_type;
		p->at = position(ctx, next);
	}
	return parse_iphc(ctx, p, s, c->src.lo, dst_iid) == GO_ON ? GO_ON : HAND_OVER;
}

// parse_outer reads an IPHC that elides against the link.
INLINE int parse_outer(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	return parse_iphc(ctx, p, s, mac_iid(p->from), own_iid(p, s)) == GO_ON ? GO_ON : HAND_OVER;
}

// read_ends finds the outermost header's source and destination (§5.4, §5.6, §7).
INLINE int read_ends(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct instance_entry *in,
		     struct chain *c)
{
	if (c->tunnel_len) {
		c->src = c->dst = in->root;
		if (c->tunnel_len > MIN_TUNNEL_LEN && !coalesce(ctx, &c->src, c->tunnel_at + MIN_TUNNEL_LEN, c->tunnel_len - MIN_TUNNEL_LEN))
			return HAND_OVER;
		if (!c->route_len && (c->has_rpi ? c->rpi.flags & RPI_DOWN : same(c->src, c->dst))) {
			// It does not end at the root, so it ends at its packet's destination.
			TRY(parse_inner(ctx, p, s, c, own_iid(p, s)));
			c->dst = p->dst;
		}
	} else {
		p->at = c->end;
		p->rpi = c->rpi;
		p->rpi_type = c->has_rpi ? in->rpi_type : 0;
		TRY(parse_outer(ctx, p, s));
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

// renew_iphc writes the IPHC of a packet that is passed on outside a tunnel, and makes
// room for before more bytes. What was elided against the last link may not be against the next.
GLOBAL int renew_iphc(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct way *way, u32 sizes)
{
	if (!p || !s || !way)
		return HAND_OVER;
	const struct port_entry *port = port_at(s, way->port);
	u32 others = (sizes & 0xffff) + rest_len(p), popped = sizes >> 16;
	struct encoding e = {};
	p->hop_limit--;
	encode_iphc(&e, p, s, port, way);
	if (others + popped + e.iphc_len > port->mtu)
		return HAND_OVER;
	TRY(lengthen_iphc(&e, p, others));
	TRY(make_room(ctx, p, port, others + e.iphc_len));
	put_encoding(ctx, p, &e);
	p->at -= e.iphc_len;
	return GO_ON;
}

// renew_tunnel is renew_iphc for a tunnel, of which only the hop limit changes.
INLINE int renew_tunnel(struct xdp_md *ctx, struct packet *p, const struct port_entry *port, const struct chain *c,
			u32 before, u32 popped)
{
	p->at = c->tunnel_at;
	u32 size = before + rest_len(p);
	if (size + popped > port->mtu || size < MIN_LOWPAN_LEN)
		return HAND_OVER;
	TRY(make_room(ctx, p, port, size));
	u8 *tunnel = frame_at(ctx, p->at, MIN_TUNNEL_LEN);
	if (tunnel)
		tunnel[LORH_LEN]--;
	return GO_ON;
}

// pass_on sends a packet on without expanding it. It renews the hop limit and the RPI, and
// with pop takes this node off the route.
INLINE int pass_on(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct instance_entry *in,
		   const struct chain *c, const struct way *way, bool pop)
{
	if (way->addr_len == 0 || c->hop_limit <= 1)
		return HAND_OVER;
	struct encoding e = {};
	if (c->has_rpi)
		encode_rpi_lorh(&e, (struct rpi){c->rpi.flags, c->rpi.instance, in->dag_rank});
	struct route *r = NULL;
	u32 popped = 0, zero = 0;
	if (c->route_len) {
		r = bpf_map_lookup_elem(&scratch, &zero);
		if (!r || !get_bytes(ctx, c->route_at, r->bytes, c->route_len, MAX_ROUTE_LEN))
			return HAND_OVER;
		if (pop && !(popped = pop_route(r, c->route_len)))
			return HAND_OVER;
	}

	const struct port_entry *port = port_at(s, p->egress = way->port);
	u32 route_len = c->route_len - popped, before = 1 + route_len + e.rpi_len;
	TRY(c->tunnel_len ? renew_tunnel(ctx, p, port, c, before, popped) : verdict(renew_iphc(ctx, p, s, way, popped << 16 | before)));
	put_before(ctx, p->at, e.rpi, e.rpi_len);
	if (r && route_len)
		put_bytes(ctx, link_len(port) + 1, route_at(r, popped), route_len, MAX_ROUTE_LEN);
	put_before(ctx, link_len(port) + 1, PAGE_1, 1);
	return finish_lowpan(ctx, port, way);
}

// comes_back reports whether a route may name this node again. It then needs the loop check
// of RFC 6554 §4.2.
GLOBAL int comes_back(struct xdp_md *ctx, const struct snapshot *s, u32 route, u64 src_hi, u64 src_lo)
{
	struct addr src = {src_hi, src_lo};
	if (!s)
		return true;
	FOR_EACH_INSTANCE(in, s) {
		if (names_again(ctx, route & 0xffff, route >> 16, &src, &in->address))
			return true;
	}
	return false;
}

// expand_for_leaf ends a route that is in the packet itself at a RPL-unaware leaf: the last
// router removes it (§5.2.2) and expands the rest (RFC 9008 §4.1.1).
GLOBAL int expand_for_leaf(struct xdp_md *ctx, struct packet *p, const struct snapshot *s)
{
	if (!p || !s)
		return HAND_OVER;
	TRY(parse_after_iphc(ctx, p));
	p->rpi.rank = instance_at(s, p->slot)->dag_rank;
	return inspect(ctx, p, s);
}

// pick_compressed is pick_member for the packet in a tunnel, whose IPHC has been read.
GLOBAL u32 pick_compressed(struct xdp_md *ctx, const struct packet *p, u32 anycast)
{
	if (!p)
		return 0;
	struct packet inner = *p;
	return parse_after_iphc(ctx, &inner) == GO_ON ? pick_member(ctx, &inner, anycast) : 0;
}

// What a router does with a chain, besides the steps of base.h.
enum { PASS_ON = SEND_IN_TUNNEL + 1, UNWRAP };

// end_segment handles a packet whose current segment ends here (§5.6).
INLINE int end_segment(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct chain *c)
{
	if (c->hops <= 1 && c->tunnel_len)
		return UNWRAP;
	struct addr next = p->dst;
	if ((c->hops > 1 && !second_hop(ctx, c, &next)) || s->role != ROLE_ROUTER || is_own(s, next))
		return HAND_OVER;
	if (c->hops > 2 && comes_back(ctx, s, c->hops << 16 | c->route_at, c->src.hi, c->src.lo))
		return HAND_OVER;
	const struct path *path = path_of(find_neighbor(next));
	if (!path || path->way.kind != WAY_LEAF)
		return by(p, path, PASS_ON);
	if (c->tunnel_len || c->hops > 2 || !same(next, p->dst))
		return HAND_OVER;
	TRY(verdict(expand_for_leaf(ctx, p, s)));
	return by(p, path, SEND_HOP);
}

// transit_compressed handles a packet for another node. With GO_ON it is to be expanded.
INLINE int transit_compressed(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct instance_entry *in,
			      struct chain *c)
{
	if (c->route_len && !in->storing && !same(c->dst, in->root))
		return REASON_BAD_ROUTE; // §5.6: the routes that lead down are strict
	if (s->role == ROLE_ROUTER && c->has_rpi) {
		TRY(check_rpi(in, &c->rpi));
		u32 value = next_hop(s, in, c->dst, &c->rpi);
		const struct path *path = path_of(value);
		if (unlikely(is_anycast(path)) && !c->route_len) {
			if (!c->tunnel_len)
				return GO_ON;
			path = path_of(pick_compressed(ctx, p, value));
		}
		if (!path || path->way.kind != WAY_LEAF)
			return by(p, path, PASS_ON);
		// The tunnel's end was left out, and a leaf cannot be it (RFC 9010 Appendix A).
		if (c->tunnel_len && !c->route_len)
			return UNWRAP;
	}
	return c->tunnel_len || c->route_len ? HAND_OVER : GO_ON;
}

// receive_chain handles a packet with 6LoRHs. With GO_ON or UNWRAPPED it has read the IPHC
// of one that is to be expanded.
INLINE int receive_chain(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, struct chain *c)
{
	// The IPHC is read in any case, since it tells control messages from data.
	const struct instance_entry *in = find_instance(p, s, c->has_rpi, c->rpi.instance);
	TRY(read_ends(ctx, p, s, in, c));
	FORGET(c);
	if (!may_forward(p, s, in) || (p->origin = classify(p, s, in, c->has_rpi)) != FROM_MESH)
		return HAND_OVER;
	p->was_compressed = true;

	bool ends_here = is_own(s, c->dst);
	int step = ends_here ? end_segment(ctx, p, s, c) : transit_compressed(ctx, p, s, in, c);
	if (step == PASS_ON) {
		const struct way *way = block_at(p->path);
		return way ? pass_on(ctx, p, s, in, c, way, ends_here) : HAND_OVER;
	}
	if (step != UNWRAP)
		return step;
	TRY(check_tunnel_source(p, s, in, c->src));
	TRY(parse_inner(ctx, p, s, c, c->dst.lo));
	return UNWRAPPED;
}

// receive_compressed handles a frame of EtherType 0xA0ED, which starts with a dispatch. With
// GO_ON or UNWRAPPED it has turned the headers into fields.
INLINE int receive_compressed(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, u8 dispatch)
{
	int step = GO_ON;
	struct chain c = {};
	if (dispatch == PAGE_1)
		TRY(parse_chain(ctx, &c, ++p->at));
	FORGET(&c);
	if (dispatch == PAGE_1 && c.end != c.route_at)
		step = receive_chain(ctx, p, s, &c);
	else
		step = parse_outer(ctx, p, s);
	if (step == GO_ON || step == UNWRAPPED)
		TRY(parse_after_iphc(ctx, p));
	return step;
}
