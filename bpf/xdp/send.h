// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Writing a packet's headers. make_room is the point of no return: every check
// comes before it, and nothing after it can fail.
#pragma once

#include "compress.h"

INLINE u32 link_len(const struct port_entry *port) { return unlikely(port->vlan) ? ETHERNET_LEN + VLAN_TAG_LEN : ETHERNET_LEN; }

// make_room moves the frame's start, so that size bytes follow the link's header.
INLINE int make_room(struct xdp_md *ctx, struct packet *p, const struct port_entry *port, u32 size)
{
	if (unlikely(port->go_only)) {
		p->go_only = true;
		return HAND_OVER;
	}
	u32 len = link_len(port) + size;
	int cut = p->len - len;
	if (size > port->mtu || (cut != 0 && bpf_xdp_adjust_head(ctx, cut) != 0))
		return HAND_OVER;
	p->at -= cut;
	p->len = len;
	return GO_ON;
}

// put_ethernet writes the link's header, and leaves a cursor after it.
INLINE bool put_ethernet(struct xdp_md *ctx, struct cursor *c, const struct port_entry *port, const struct way *way,
			 u16 ethertype)
{
	*c = (struct cursor){(u8 *)(long)ctx->data, (u8 *)(long)ctx->data_end};
	if (!pass(c, ETHERNET_LEN))
		return false;
	copy_words(c->at - ETHERNET_LEN, way->addr, 8);
	copy_words(c->at - ETHERNET_LEN + MAC_LEN, port->addr, 8);
	if (unlikely(port->vlan)) {
		if (!pass(c, VLAN_TAG_LEN))
			return false;
		put_be32(c->at - 2 - VLAN_TAG_LEN, (u32)ETHERTYPE_VLAN << 16 | port->vlan);
	}
	put_be16(c->at - 2, ethertype);
	return true;
}

// put_tunnel copies a path's plain header, and fills in what that lacks. It spoils the
// start of the header that follows.
INLINE bool put_tunnel(struct cursor *c, const struct packet *p, const struct path *path)
{
	enum { STEP = 24, LEAST = IPV6_LEN + RPI_HEADER_LEN };
	struct cursor next = *c;
	u64 len = path->way.header_len;
	if (len > MAX_HEADER_LEN || !pass(&next, LEAST))
		return false;
	u8 *outer = next.at - LEAST;
	copy_words(outer, path->header, LEAST);
	outer[1] = ecn_of(p) << 4; // RFC 6040 §4.1
	put_be16(outer + PAYLOAD_LEN_AT, len - IPV6_LEN + p->size);
	if (path->way.hops == 0 && path->way.kind == WAY_DOWN)
		put_addr(outer + DST_AT, p->dst);
#pragma unroll
	for (u64 done = LEAST; done < MAX_HEADER_LEN; done += STEP) {
		OPAQUE(len);
		if (len <= done || !pass(&next, STEP))
			break;
		copy_words(next.at - STEP, (const u8 *)path + sizeof(path->way) + done, STEP);
	}
	c->at += len;
	return true;
}

// put_plain writes a packet's headers as IPv6.
INLINE bool put_plain(struct cursor c, const struct packet *p)
{
	if (!pass(&c, IPV6_LEN))
		return false;
	u8 *b = c.at - IPV6_LEN;
	put_be32(b, p->flow);
	put_be16(b + PAYLOAD_LEN_AT, p->size - IPV6_LEN);
	b[NEXT_HEADER_AT] = p->next;
	b[HOP_LIMIT_AT] = p->hop_limit;
	put_addr(b + SRC_AT, p->src);
	put_addr(b + DST_AT, p->dst);
	if (p->rpi_type) {
		b[NEXT_HEADER_AT] = PROTO_HOP_BY_HOP;
		if (!pass(&c, RPI_HEADER_LEN))
			return false;
		b = c.at - RPI_HEADER_LEN;
		put_be32(b, p->next << 24 | p->rpi_type << 8 | RPI_DATA_LEN);
		b[4] = p->rpi.flags;
		b[5] = p->rpi.instance;
		put_be16(b + 6, p->rpi.rank);
	}
	if (p->has_udp) {
		if (!pass(&c, UDP_LEN))
			return false;
		put_be32(c.at - UDP_LEN, p->udp_ports);
		put_be32(c.at - UDP_LEN / 2, (UDP_LEN + rest_len(p)) << 16 | p->udp_checksum);
	}
	return true;
}

// send_plain sends a packet as IPv6, and if asked in its path's tunnel.
INLINE int send_plain(struct xdp_md *ctx, struct packet *p, const struct port_entry *port, const struct path *path,
		      bool in_tunnel)
{
	TRY(make_room(ctx, p, port, (in_tunnel ? path->way.header_len : 0) + p->size));
	struct cursor c;
	if (!put_ethernet(ctx, &c, port, &path->way, ETHERTYPE_IPV6) || (in_tunnel && !put_tunnel(&c, p, path)) || !put_plain(c, p))
		return REASON_TRUNCATED;
	return REASON_FORWARDED;
}

// finish_lowpan writes the link's header last, over what the writes before have spoilt.
INLINE int finish_lowpan(struct xdp_md *ctx, const struct port_entry *port, const struct way *way)
{
	struct cursor c;
	return put_ethernet(ctx, &c, port, way, ETHERTYPE_LOWPAN) ? REASON_FORWARDED : REASON_TRUNCATED;
}

// What stands before an IPHC.
enum chain_kind {
	NO_CHAIN,
	RPI_CHAIN,    // the packet's RPI
	TUNNEL_CHAIN, // its path's tunnel, and its own RPI if that will expand to the same type
};

// The least that a tunnel's chain can shrink to on its way, with its dispatch.
enum { MIN_TUNNEL_CHAIN_LEN = 1 + MIN_RPI_LEN + MIN_TUNNEL_LEN };

// encode_around_iphc puts a packet's RPI before or after its IPHC, and compresses
// UDP where it follows the IPHC at once.
INLINE void encode_around_iphc(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct way *way,
			       struct encoding *e, u32 chain)
{
	if (p->rpi_type) {
		bool fits_tunnel = p->rpi_type == instance_at(s, way->slot)->rpi_type && !(p->rpi.flags & ~RPI_FLAGS_MASK);
		if (chain == NO_CHAIN || (chain == TUNNEL_CHAIN && !fits_tunnel)) {
			encode_options(e, p);
			return;
		}
		encode_rpi_lorh(e, p->rpi);
	}
	if (chain == RPI_CHAIN)
		e->rpi |= (u64)PAGE_1 << 8 * e->rpi_len++;
	take_udp(ctx, p);
	if (p->has_udp)
		encode_udp(e, p);
}

INLINE int send_compressed(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct port_entry *port,
			   const struct path *path, u32 chain)
{
	const struct way *way = &path->way;
	bool in_tunnel = chain == TUNNEL_CHAIN;
	struct encoding e = {};
	encode_around_iphc(ctx, p, s, way, &e, chain);
	encode_iphc(&e, p, s, in_tunnel ? NULL : port, way);
	u32 others = e.rpi_len + e.options_len + e.udp_len + rest_len(p);
	TRY(lengthen_iphc(&e, p, (in_tunnel ? MIN_TUNNEL_CHAIN_LEN : 0) + others));

	TRY(make_room(ctx, p, port, (in_tunnel ? way->header_len : 0) + e.iphc_len + others));
	put_encoding(ctx, p, &e);
	if (in_tunnel)
		put_bytes(ctx, link_len(port), path->header, way->header_len, MAX_HEADER_LEN);
	return finish_lowpan(ctx, port, way);
}

// send_on_link is send_compressed without a tunnel.
GLOBAL int send_on_link(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct path *path, u32 with_rpi)
{
	if (!p || !s || !path)
		return HAND_OVER;
	return send_compressed(ctx, p, s, port_at(s, path->way.port), path, with_rpi ? RPI_CHAIN : NO_CHAIN);
}

// hop sends a packet to a way's next hop with the headers that it has. With GO_ON, that
// is left to send_plain.
INLINE int hop(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct port_entry *port,
	       const struct path *path)
{
	if (path->way.addr_len == 0 || p->hop_limit <= 1) // WAY_HOST has no address
		return HAND_OVER;
	p->hop_limit--;
	if (path->way.kind == WAY_LEAF) {
		leave_mesh(p);
		p->was_compressed = false; // RFC 9035 §4
	}
	if (!p->was_compressed && !port->lowpan)
		return GO_ON;
	// Go turns a route or a tunnel into 6LoRHs too.
	if (p->was_compressed && (!p->rpi_type || p->rpi.flags & ~RPI_FLAGS_MASK || p->next == PROTO_ROUTING || p->next == PROTO_IPV6))
		return HAND_OVER;
	return p->size > port->mtu ? HAND_OVER : outcome(send_on_link(ctx, p, s, path, p->was_compressed));
}

// compress_again gives IPHC to the outer header of a plain tunnel that has just been
// written. That only shrinks the frame, so it cannot fail.
INLINE int compress_again(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct path *path)
{
	p->at = link_len(port_at(s, path->way.port));
	if (parse_ipv6(ctx, p) != GO_ON || send_on_link(ctx, p, s, path, false) != REASON_FORWARDED)
		return REASON_MALFORMED;
	return REASON_FORWARDED;
}

// hops_of is what a tunnel takes off a packet's hop limit (RFC 6554 §4.1).
INLINE u32 hops_of(const struct way *way) { return way->hops ?: 1; }

// fits_tunnel reports whether a packet can take a way's ready-made header.
INLINE bool fits_tunnel(const struct packet *p, const struct instance_entry *in, const struct port_entry *port,
			const struct way *way)
{
	u32 size = p->size + way->overhead;
	return way->addr_len != 0 && way->header_len <= MAX_HEADER_LEN && p->hop_limit > hops_of(way) && size <= port->mtu &&
		size <= in->tunnel_mtu;
}

// encapsulate sends a packet into the tunnel of a path up or down.
INLINE int encapsulate(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct port_entry *port,
		       const struct path *path)
{
	const struct way *way = &path->way;
	const struct instance_entry *in = instance_at(s, way->slot);
	if (in->inline_headers || !fits_tunnel(p, in, port, way))
		return HAND_OVER;
	p->hop_limit -= hops_of(way);
	if (way->compressed)
		return send_compressed(ctx, p, s, port, path, TUNNEL_CHAIN);
	int reason = send_plain(ctx, p, port, path, true);
	return reason == REASON_FORWARDED && unlikely(port->lowpan) ? compress_again(ctx, p, s, path) : reason;
}

INLINE int send_by(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct path *path, int how)
{
	const struct port_entry *port = port_at(s, p->egress = path->way.port);
	if (how == SEND_IN_TUNNEL)
		return encapsulate(ctx, p, s, port, path);
	if (how == SEND_HOP)
		TRY(hop(ctx, p, s, port, path));
	return send_plain(ctx, p, port, path, false);
}

// send does what a step has asked for with by.
INLINE int send(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, int how)
{
	const struct path *path = block_at(p->path);
	return path ? send_by(ctx, p, s, path, how) : HAND_OVER;
}
