// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// A packet's headers as fields. The frame is only read until its fate is known,
// and then its headers are written anew, once, in the form in which it leaves.
#pragma once

#include "tables.h"

// How far a packet is trusted.
enum origin {
	FROM_STRANGER, // no RPI, from an unknown link address
	FROM_MESH,     // from a RPL node
	FROM_ROOT,     // out of a tunnel from the root, which has checked its source
	FROM_LEAF,     // from a registered RPL-unaware leaf
	FROM_OUTSIDE,
};

struct rpi {
	u8 flags, instance;
	u16 rank;
};

struct packet {
	// One IPv6 header, its RPI and perhaps its UDP header. The rest of the packet
	// lies in the frame, from at to len, and starts with the header next.
	struct addr src, dst;
	u32 flow_label;
	u8 traffic_class, hop_limit, next;
	u8 rpi_type; // 0 without an RPI
	struct rpi rpi;
	u32 udp_ports;
	u16 udp_checksum;
	bool has_udp;
	bool has_nhc; // what lies at the offset is compressed, and next is unknown
	u16 at, len;

	u64 from, to;
	u8 ingress, egress;
	u8 slot; // of the instance
	u8 origin;
	bool was_compressed; // it came with a 6LoRH, and leaves with one
	bool tunnelled;      // it came out of a tunnel
	bool go_only;        // it is handed over only because XDP cannot send on its port
	u8 rung;             // of the ladder of fan-outs, once it is ready to be cloned
};

INLINE u64 rest_len(const struct packet *p) { return p->len - p->at; }

// plain_headers_len is the size of what the fields stand for, uncompressed.
INLINE u64 plain_headers_len(const struct packet *p)
{
	return IPV6_LEN + (p->rpi_type ? RPI_HEADER_LEN : 0) + (p->has_udp ? UDP_LEN : 0);
}

INLINE u64 plain_len(const struct packet *p) { return plain_headers_len(p) + rest_len(p); }

// rpi_header returns a Hop-by-Hop header that holds only the packet's RPI.
INLINE u64 rpi_header(const struct packet *p)
{
	return (u64)p->next << 56 | (u64)p->rpi_type << 40 | (u64)RPI_DATA_LEN << 32 | (u64)p->rpi.flags << 24 |
		(u64)p->rpi.instance << 16 | p->rpi.rank;
}

INLINE u64 udp_header(const struct packet *p)
{
	return (u64)p->udp_ports << 32 | (UDP_LEN + rest_len(p)) << 16 | p->udp_checksum;
}

// parse_options reads a Hop-by-Hop header, if there is one. Any but a lone RPI is
// left to Go.
INLINE int parse_options(struct xdp_md *ctx, struct packet *p)
{
	if (p->next != PROTO_HOP_BY_HOP)
		return GO_ON;
	const u8 *b = frame_at(ctx, p->at, RPI_HEADER_LEN);
	if (!b || p->rpi_type || b[1] != 0 || (b[2] != RPI_SKIP && b[2] != RPI_DISCARD) || b[3] != RPI_DATA_LEN)
		return HAND_OVER;
	p->next = b[0];
	p->rpi_type = b[2];
	p->rpi = (struct rpi){b[4], b[5], be16(b + 6)};
	p->at += RPI_HEADER_LEN;
	return GO_ON;
}

// parse_ipv6 reads a packet that fills the rest of the frame.
INLINE int parse_ipv6(struct xdp_md *ctx, struct packet *p)
{
	const u8 *b = frame_at(ctx, p->at, IPV6_LEN);
	if (!b)
		return HAND_OVER;
	u32 first = be32(b);
	p->traffic_class = first >> 20;
	p->flow_label = first & FLOW_LABEL_MASK;
	p->next = b[NEXT_HEADER_AT];
	p->hop_limit = b[HOP_LIMIT_AT];
	p->src = read_addr(b + SRC_AT);
	p->dst = read_addr(b + DST_AT);
	p->rpi_type = 0;
	p->has_udp = false;
	p->at += IPV6_LEN;
	if (first >> 28 != 6 || be16(b + PAYLOAD_LEN_AT) != rest_len(p))
		return HAND_OVER;
	return parse_options(ctx, p);
}

// leave_mesh removes an RPI that would make a node without RPL drop the packet
// (RFC 6550 §11.2.2.1, RFC 9008 §4.2).
INLINE void leave_mesh(struct packet *p)
{
	if (p->rpi_type == RPI_DISCARD)
		p->rpi_type = 0;
}

// came_by reports whether a path leads back to the frame's sender.
INLINE bool came_by(const struct packet *p, const struct path *path)
{
	return path && read_mac(path->way.addr) == p->from && path->way.port == p->ingress && path->way.addr_len != 0;
}
