// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Reading IPHC, and the NHC of UDP (RFC 6282), from a routable address to another or a group.
#pragma once

#include "packet.h"

// §3.1.1.
enum {
	DISPATCH_IPHC = 0x60,
	DISPATCH_IPHC_MASK = 0xe0,
	IPHC_BASE_LEN = 2,

	// The first byte.
	TF_SHIFT = 3,
	TF_ALL = 0,
	TF_NO_DSCP = 1,
	TF_NO_LABEL = 2,
	TF_NONE = 3,
	FLAG_NH = 0x04,
	HLIM_MASK = 0x03,

	// The second byte: this flag, and each address's M, AC and AM bits.
	FLAG_CID = 0x80,
	MODE_FULL = 0,
	MODE_64 = 1,
	MODE_16 = 2,
	MODE_ELIDED = 3,
	MODE_STATEFUL = 4,
	MODE_GROUP = 8,
	MODE_GROUP_48 = 9,  // ffXX::00XX:XXXX:XXXX
	MODE_GROUP_32 = 10, // ffXX::00XX:XXXX
	MODE_GROUP_PREFIX = 12,
};

// §4.3.3.
enum {
	NHC_UDP = 0xf0,
	PORTS_FULL = 0,
	PORTS_SHORT_DST = 1,
	PORTS_SHORT_SRC = 2,
	PORTS_NIBBLES = 3,
	SHORT_PORT_BASE = 0xf000,
	NIBBLE_PORT_BASE = 0xf0b0,
};

#define SHORT_IID 0x000000fffe000000ull // §3.2.2

static const u8 hop_limits[4] = {0, 1, 64, 255};
static const u8 addr_lens[16] = {16, 8, 2, 0, 0, 8, 2, 0, 16, 6, 4, 1, 6};

// expand_address reads an address. It fails for those that no router forwards, an
// unknown context, and a group with a context.
INLINE bool expand_address(struct cursor *c, struct addr *a, const struct snapshot *s, u32 mode, u64 id, u64 iid)
{
	if (mode == MODE_FULL) {
		if (!pass(c, ADDR_LEN))
			return false;
		*a = read_addr(c->at - ADDR_LEN);
		return is_routable(*a);
	}
	if (mode == (MODE_STATEFUL | MODE_64) && pass(c, 8))
		iid = be64(c->at - 8);
	else if (mode == (MODE_STATEFUL | MODE_16) && pass(c, 2))
		iid = SHORT_IID | be16(c->at - 2);
	else if (mode != (MODE_STATEFUL | MODE_ELIDED))
		return false;
	OPAQUE(id);
	const struct context *context = &s->contexts[id & 0xf];
	*a = (struct addr){context->prefix.hi, context->prefix.lo | (iid & ~context->mask.lo)};
	return is_routable(*a); // The prefix of an unknown context is ::.
}

// expand_group reads a multicast address that spans the mesh (§3.2.3).
INLINE bool expand_group(struct cursor *c, struct addr *a, u32 mode)
{
	if (mode == MODE_GROUP && pass(c, ADDR_LEN))
		*a = read_addr(c->at - ADDR_LEN);
	else if (mode == MODE_GROUP_48 && pass(c, 6))
		*a = (struct addr){(0xff00ull | c->at[-6]) << 48, be64(c->at - 8) & LOW_BYTES(5)};
	else if (mode == MODE_GROUP_32 && pass(c, 4))
		*a = (struct addr){(0xff00ull | c->at[-4]) << 48, be64(c->at - 8) & LOW_BYTES(3)};
	else
		return false;
	return reaches(*a, SCOPE_REALM);
}

// expand_flow reads the traffic class, which travels with ECN first, and the flow
// label (§3.2.1).
INLINE bool expand_flow(struct cursor *c, struct packet *p, u32 tf)
{
	u32 class = 0, label = 0;
	if (tf == TF_NONE) {
		p->flow = VERSION_6;
		return true;
	} else if (tf == TF_NO_LABEL && pass(c, 1)) {
		class = c->at[-1];
	} else if (tf == TF_NO_DSCP && pass(c, 3)) {
		class = c->at[-3] & 0xc0;
		label = be32(c->at - 4);
	} else if (tf == TF_ALL && pass(c, 4)) {
		class = c->at[-4];
		label = be32(c->at - 4);
	} else {
		return false;
	}
	p->flow = VERSION_6 | (u8)(class << 2 | class >> 6) << CLASS_SHIFT | (label & FLOW_LABEL_MASK);
	return true;
}

// parse_iphc reads an IPHC header. An elided address takes src_iid or dst_iid.
GLOBAL int parse_iphc(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, u64 src_iid, u64 dst_iid)
{
	if (!p || !s)
		return HAND_OVER;
	struct cursor c = cursor_at(ctx, p->at);
	if (!pass(&c, IPHC_BASE_LEN))
		return HAND_OVER;
	u32 first = c.at[-2], modes = c.at[-1], ids = 0;
	if ((first & DISPATCH_IPHC_MASK) != DISPATCH_IPHC)
		return HAND_OVER;
	if (unlikely(modes & FLAG_CID)) {
		if (!pass(&c, 1))
			return HAND_OVER;
		ids = c.at[-1];
	}
	if (!expand_flow(&c, p, first >> TF_SHIFT & 3))
		return HAND_OVER;
	p->has_nhc = true;
	p->next = PROTO_NONE;
	if (!(first & FLAG_NH)) {
		if (!pass(&c, 1))
			return HAND_OVER;
		p->has_nhc = false;
		p->next = c.at[-1];
	}
	if (first & HLIM_MASK)
		p->hop_limit = hop_limits[first & HLIM_MASK];
	else if (pass(&c, 1))
		p->hop_limit = c.at[-1];
	else
		return HAND_OVER;

	p->at = position(ctx, c);
	if (expand_address(&c, &p->src, s, modes >> 4 & 7, ids >> 4, src_iid) &&
	    (unlikely(modes & MODE_GROUP) ? expand_group(&c, &p->dst, modes & 0xf) : expand_address(&c, &p->dst, s, modes & 7, ids, dst_iid))) {
		p->at = position(ctx, c);
		return GO_ON;
	}
	// What follows tells the policer whether this is a control message.
	p->at += addr_lens[modes >> 4 & 7] + addr_lens[modes & 0xf];
	return HAND_OVER;
}

// parse_udp reads UDP's NHC. Other NHCs and elided checksums are left to Go.
INLINE int parse_udp(struct xdp_md *ctx, struct packet *p)
{
	struct cursor c = cursor_at(ctx, p->at);
	if (!pass(&c, 1))
		return HAND_OVER;
	u32 form = c.at[-1] - NHC_UDP;
	if (form == PORTS_FULL && pass(&c, 6))
		p->udp_ports = be32(c.at - 6);
	else if (form == PORTS_SHORT_DST && pass(&c, 5))
		p->udp_ports = be16(c.at - 5) << 16 | SHORT_PORT_BASE | c.at[-3];
	else if (form == PORTS_SHORT_SRC && pass(&c, 5))
		p->udp_ports = (u32)(SHORT_PORT_BASE | c.at[-5]) << 16 | be16(c.at - 4);
	else if (form == PORTS_NIBBLES && pass(&c, 3))
		p->udp_ports = (u32)(NIBBLE_PORT_BASE | c.at[-3] >> 4) << 16 | NIBBLE_PORT_BASE | (c.at[-3] & 0xf);
	else
		return HAND_OVER;
	p->udp_checksum = be16(c.at - 2);
	p->has_udp = true;
	p->has_nhc = false;
	p->next = PROTO_UDP;
	p->at = position(ctx, c);
	p->size += UDP_LEN + rest_len(p);
	return GO_ON;
}

// parse_after_iphc reads UDP's NHC or an uncompressed RPI, and so learns the packet's size.
INLINE int parse_after_iphc(struct xdp_md *ctx, struct packet *p)
{
	p->size = p->rpi_type ? IPV6_LEN + RPI_HEADER_LEN : IPV6_LEN;
	if (p->has_nhc)
		return parse_udp(ctx, p);
	p->size += rest_len(p);
	return parse_options(ctx, p);
}
