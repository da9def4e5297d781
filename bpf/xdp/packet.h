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
	u32 len, at;
	u32 flow; // the header's first word: version, traffic class and flow label
	u32 size; // of the whole packet, uncompressed
	u32 udp_ports;
	struct rpi rpi;
	u16 udp_checksum;
	u8 hop_limit, next;
	u8 rpi_type; // 0 without an RPI
	bool has_udp;
	bool has_nhc; // what lies at the offset is compressed, and next is unknown

	u8 ingress, egress;
	u8 slot; // of the instance
	u8 origin;
	bool was_compressed; // it came with a 6LoRH, and leaves with one
	bool tunnelled;      // it came out of a tunnel
	bool to_group;       // on the link
	bool is_held;        // for capture
	bool go_only;        // it is handed over only because XDP cannot send on its port
	u8 rung;             // of the ladder of fan-outs, once it is ready to be cloned
	u32 path;            // the offset of the one to send it by
	u64 from;
};

enum { VERSION_6 = 6 << 28, CLASS_SHIFT = 20 };

INLINE u8 traffic_class(const struct packet *p) { return p->flow >> CLASS_SHIFT; }

INLINE u32 ecn_of(const struct packet *p) { return p->flow >> CLASS_SHIFT & ECN_MASK; }

INLINE u32 rest_len(const struct packet *p) { return p->len - p->at; }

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

// parse_header reads the IPv6 header b, at p's offset, of a packet that fills the rest of the frame.
INLINE int parse_header(struct xdp_md *ctx, struct packet *p, const u8 *b)
{
	p->size = rest_len(p);
	p->at += IPV6_LEN;
	p->flow = be32(b);
	p->next = b[NEXT_HEADER_AT];
	p->hop_limit = b[HOP_LIMIT_AT];
	p->src = read_addr(b + SRC_AT);
	p->dst = read_addr(b + DST_AT);
	if (p->flow >> 28 != 6 || be16(b + PAYLOAD_LEN_AT) != p->size - IPV6_LEN)
		return HAND_OVER;
	return parse_options(ctx, p);
}

// parse_ipv6 is parse_header for a packet that may have had another.
INLINE int parse_ipv6(struct xdp_md *ctx, struct packet *p)
{
	const u8 *b = frame_at(ctx, p->at, IPV6_LEN);
	if (!b)
		return HAND_OVER;
	p->rpi_type = 0;
	p->has_udp = false;
	return parse_header(ctx, p, b);
}

// leave_mesh removes an RPI that would make a node without RPL drop the packet
// (RFC 6550 §11.2.2.1, RFC 9008 §4.2).
INLINE void leave_mesh(struct packet *p)
{
	if (p->rpi_type == RPI_DISCARD) {
		p->rpi_type = 0;
		p->size -= RPI_HEADER_LEN;
	}
}

// came_by reports whether a path leads back to the frame's sender.
INLINE bool came_by(const struct packet *p, const struct path *path)
{
	return path && word_at(path->way.addr) == p->from && path->way.port == p->ingress && path->way.addr_len != 0;
}

INLINE bool came_from_parent(const struct packet *p, const struct instance_entry *in)
{
	return word_at(in->parent_addr) == p->from && in->parent_port == p->ingress;
}

// own_iid is what the link's destination tells of an address, unless that is a group.
INLINE u64 own_iid(const struct packet *p, const struct snapshot *s) { return mac_iid(word_at(port_at(s, p->ingress)->addr)); }

// by chooses the path that a packet leaves by, and how: see send.
INLINE int by(struct packet *p, const struct path *path, int how)
{
	if (!path)
		return HAND_OVER;
	p->path = (const void *)path - (const void *)block();
	return how;
}
