// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Writing a packet's headers. make_room is the point of no return: every check
// comes before it, and nothing after it can fail.
#pragma once

#include "lorh.h"

INLINE u64 link_len(const struct port_entry *port) { return port->vlan ? ETHERNET_LEN + VLAN_TAG_LEN : ETHERNET_LEN; }

// make_room leaves just n bytes and a link header before the rest of the packet.
INLINE int make_room(struct xdp_md *ctx, struct packet *p, const struct port_entry *port, u64 n)
{
	if (unlikely(port->go_only)) {
		p->go_only = true;
		return HAND_OVER;
	}
	int at = link_len(port) + n, growth = at - p->at;
	if (n + rest_len(p) > port->mtu || (growth != 0 && bpf_xdp_adjust_head(ctx, -growth) != 0))
		return HAND_OVER;
	p->at = at;
	p->len += growth;
	return GO_ON;
}

// put_ethernet writes the link's header, which comes last.
INLINE int put_ethernet(struct xdp_md *ctx, struct packet *p, const struct port_entry *port, const struct way *way,
			u16 ethertype)
{
	u8 *b = frame_at(ctx, 0, ETHERNET_LEN + VLAN_TAG_LEN);
	if (!b)
		return REASON_TRUNCATED;
	*(u64 *)b = word_at(way->addr);
	*(u64 *)(b + MAC_LEN) = word_at(port->addr);
	if (port->vlan) {
		put_be32(b + 2 * MAC_LEN, (u32)ETHERTYPE_VLAN << 16 | port->vlan);
		put_be16(b + 2 * MAC_LEN + VLAN_TAG_LEN, ethertype);
	} else {
		put_be16(b + 2 * MAC_LEN, ethertype);
	}
	p->egress = way->port;
	return REASON_FORWARDED;
}

// put_tunnel copies a path's ready-made header to an offset.
INLINE void put_tunnel(struct xdp_md *ctx, u64 at, const struct path *path)
{
	u64 len = path->way.header_len;
	if (is_size(&len, MAX_HEADER_LEN))
		bpf_xdp_store_bytes(ctx, at, (void *)path->header, len);
}

// finish_tunnel fills in what a ready-made plain header at an offset lacks.
INLINE void finish_tunnel(struct xdp_md *ctx, const struct packet *p, u64 at, const struct way *way)
{
	u8 *outer = frame_at(ctx, at, IPV6_LEN);
	if (!outer)
		return;
	outer[1] = (p->traffic_class & ECN_MASK) << 4; // RFC 6040 §4.1
	put_be16(outer + PAYLOAD_LEN_AT, p->len - at - IPV6_LEN);
	if (way->kind == WAY_DOWN && way->hops == 0)
		put_addr(outer + DST_AT, p->dst);
}

// put_plain writes a packet's headers as IPv6, in front of the rest of it.
INLINE void put_plain(struct xdp_md *ctx, const struct packet *p)
{
	u64 at = p->at, next = p->next;
	if (p->has_udp)
		at = put_before(ctx, at, udp_header(p), UDP_LEN);
	if (p->rpi_type) {
		at = put_before(ctx, at, rpi_header(p), RPI_HEADER_LEN);
		next = PROTO_HOP_BY_HOP;
	}
	u8 *b = frame_at(ctx, at - IPV6_LEN, IPV6_LEN);
	if (!b)
		return;
	put_be32(b, 6 << 28 | p->traffic_class << 20 | p->flow_label);
	put_be32(b + PAYLOAD_LEN_AT, (p->len - at) << 16 | next << 8 | p->hop_limit);
	put_addr(b + SRC_AT, p->src);
	put_addr(b + DST_AT, p->dst);
}

// send_plain sends a packet as IPv6, and if asked in its path's tunnel.
GLOBAL int send_plain(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct path *path,
		      bool in_tunnel)
{
	if (!p || !s || !path)
		return HAND_OVER;
	const struct port_entry *port = port_at(s, path->way.port);
	TRY(make_room(ctx, p, port, (in_tunnel ? path->way.header_len : 0) + plain_headers_len(p)));
	put_plain(ctx, p);
	if (in_tunnel) {
		put_tunnel(ctx, link_len(port), path);
		finish_tunnel(ctx, p, link_len(port), &path->way);
	}
	return put_ethernet(ctx, p, port, &path->way, ETHERTYPE_IPV6);
}

// What stands before an IPHC.
enum chain_kind {
	NO_CHAIN,
	RPI_CHAIN,    // the packet's RPI
	TUNNEL_CHAIN, // its path's tunnel, and its own RPI if that will expand to the same type
};

// The least that a tunnel's chain can shrink to on its way, with its dispatch.
enum { MIN_TUNNEL_CHAIN_LEN = 1 + MIN_RPI_LEN + MIN_TUNNEL_LEN };

// encode_after_iphc puts a packet's RPI before or after its IPHC, and compresses
// UDP where it follows the IPHC at once.
INLINE void encode_after_iphc(struct xdp_md *ctx, struct packet *p, struct encoding *e, bool rpi_in_chain)
{
	if (p->rpi_type && !rpi_in_chain) {
		e->options = rpi_header(p);
		e->options_len = RPI_HEADER_LEN;
		e->udp = udp_header(p);
		e->udp_len = p->has_udp ? UDP_LEN : 0;
		return;
	}
	if (p->rpi_type)
		encode_rpi_lorh(e, p->rpi);
	take_udp(ctx, p);
	if (p->has_udp)
		encode_udp(e, p);
}

GLOBAL int send_compressed(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct path *path,
			   u32 chain)
{
	if (!p || !s || !path)
		return HAND_OVER;
	const struct way *way = &path->way;
	struct encoding e = {};
	bool rpi_fits_tunnel = p->rpi_type == instance_at(s, way->slot)->rpi_type && !(p->rpi.flags & ~RPI_FLAGS_MASK);
	encode_after_iphc(ctx, p, &e, chain == RPI_CHAIN || (chain == TUNNEL_CHAIN && rpi_fits_tunnel));
	if (chain == RPI_CHAIN)
		e.rpi |= (u64)PAGE_1 << 8 * e.rpi_len++;

	u64 others = e.rpi_len + e.options_len + e.udp_len;
	TRY(encode_iphc(&e, p, s, way, chain == TUNNEL_CHAIN ? IN_TUNNEL : ON_LINK));
	TRY(lengthen_iphc(&e, p, s, way, (chain == TUNNEL_CHAIN ? MIN_TUNNEL_CHAIN_LEN : 0) + others + rest_len(p)));

	const struct port_entry *port = port_at(s, way->port);
	TRY(make_room(ctx, p, port, (chain == TUNNEL_CHAIN ? way->header_len : 0) + others + e.iphc_len));
	put_encoding(ctx, p, &e);
	if (chain == TUNNEL_CHAIN)
		put_tunnel(ctx, link_len(port), path);
	return put_ethernet(ctx, p, port, way, ETHERTYPE_LOWPAN);
}

// hop sends a packet to a path's next hop with the headers that it has.
INLINE int hop(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct path *path)
{
	if (!path || path->way.kind == WAY_HOST || path->way.addr_len == 0 || p->hop_limit <= 1)
		return HAND_OVER;
	if (path->way.kind == WAY_LEAF) {
		leave_mesh(p);
		p->was_compressed = false; // RFC 9035 §4
	}
	const struct port_entry *port = port_at(s, path->way.port);
	if (plain_len(p) > port->mtu)
		return HAND_OVER;
	p->hop_limit--;
	if (!p->was_compressed)
		return port->lowpan ? send_compressed(ctx, p, s, path, NO_CHAIN) : send_plain(ctx, p, s, path, false);
	// Go turns a route or a tunnel into 6LoRHs too.
	if (!p->rpi_type || p->rpi.flags & ~RPI_FLAGS_MASK || p->next == PROTO_ROUTING || p->next == PROTO_IPV6)
		return HAND_OVER;
	return send_compressed(ctx, p, s, path, RPI_CHAIN);
}

// compress_again gives IPHC to the outer header of a plain tunnel that has just been
// written. That only shrinks the frame, so it cannot fail.
INLINE int compress_again(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct path *path)
{
	p->at = link_len(port_at(s, path->way.port));
	if (parse_ipv6(ctx, p) != GO_ON || send_compressed(ctx, p, s, path, NO_CHAIN) != REASON_FORWARDED)
		return REASON_MALFORMED;
	return REASON_FORWARDED;
}

// hops_of is what a tunnel takes off a packet's hop limit (RFC 6554 §4.1).
INLINE u64 hops_of(const struct way *way) { return way->hops ?: 1; }

// fits_tunnel reports whether a packet can take a way's ready-made header.
INLINE bool fits_tunnel(const struct packet *p, const struct snapshot *s, const struct way *way)
{
	u64 len = plain_len(p) + way->overhead;
	return way->addr_len != 0 && way->header_len <= MAX_HEADER_LEN && p->hop_limit > hops_of(way) &&
		len <= port_at(s, way->port)->mtu && len <= instance_at(s, way->slot)->tunnel_mtu;
}

// encapsulate sends a packet into the tunnel of a path up or down.
INLINE int encapsulate(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, const struct path *path)
{
	if (!path || instance_at(s, path->way.slot)->inline_headers || !fits_tunnel(p, s, &path->way))
		return HAND_OVER;
	const struct way *way = &path->way;
	const struct port_entry *port = port_at(s, way->port);
	p->hop_limit -= hops_of(way);
	if (way->compressed)
		return send_compressed(ctx, p, s, path, TUNNEL_CHAIN);
	int reason = send_plain(ctx, p, s, path, true);
	return reason == REASON_FORWARDED && port->lowpan ? compress_again(ctx, p, s, path) : reason;
}
