// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// IPHC, and the NHC of UDP (RFC 6282), from a routable address to another or a group.
#pragma once

#include "packet.h"

// §3.1.1.
enum {
	DISPATCH_IPHC = 0x60,
	DISPATCH_IPHC_MASK = 0xe0,
	IPHC_BASE_LEN = 2,

	TF_SHIFT = 11,
	TF_ALL = 0,
	TF_NO_DSCP = 1,
	TF_NO_LABEL = 2,
	TF_NONE = 3,
	FLAG_NH = 0x0400,
	HLIM_SHIFT = 8,
	FLAG_CID = 0x0080,

	// An address's M, AC and AM bits.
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
	PORTS_MASK = 3,
	SHORT_PORT_BASE = 0xf000,
	NIBBLE_PORT_BASE = 0xf0b0,
};

#define SHORT_IID 0x000000fffe000000ull // §3.2.2

static const u8 tf_lens[4] = {[TF_ALL] = 4, [TF_NO_DSCP] = 3, [TF_NO_LABEL] = 1};
static const u8 hop_limits[4] = {0, 1, 64, 255};
static const u8 addr_lens[16] = {16, 8, 2, 0, 0, 8, 2, 0, 16, 6, 4, 1, 6};
static const u8 ports_lens[4] = {4, 3, 3, 1};

// expand_address returns the address whose in-line bytes end at an offset. It is ::
// for those that no router forwards, an unknown context, and a group with a context.
INLINE struct addr expand_address(struct xdp_md *ctx, const struct snapshot *s, u64 end, u64 mode, u64 id, u64 iid)
{
	const u8 *b = frame_at(ctx, end - ADDR_LEN, ADDR_LEN);
	if (!b)
		return (struct addr){};
	if (mode == MODE_FULL || mode == MODE_GROUP)
		return read_addr(b);
	if (mode == MODE_GROUP_48)
		return (struct addr){(0xff00ull | b[10]) << 48, be64(b + 8) & LOW_BYTES(5)};
	if (mode == MODE_GROUP_32)
		return (struct addr){(0xff00ull | b[12]) << 48, be64(b + 8) & LOW_BYTES(3)};
	if (mode == (MODE_STATEFUL | MODE_64))
		iid = be64(b + 8);
	else if (mode == (MODE_STATEFUL | MODE_16))
		iid = SHORT_IID | be16(b + 14);
	else if (mode != (MODE_STATEFUL | MODE_ELIDED))
		return (struct addr){};
	OPAQUE(id);
	const struct context *c = &s->contexts[id & 0xf];
	return c->valid ? blend(c->prefix, (struct addr){0, iid}, c->mask) : (struct addr){};
}

// take_class reads the traffic class, which travels with ECN first, and the flow
// label from the end of fields (§3.2.1).
INLINE void take_class(struct packet *p, u64 tf, u64 fields)
{
	u8 class = 0;
	if (tf == TF_ALL)
		class = fields >> 24;
	else if (tf == TF_NO_DSCP)
		class = fields >> 16 & 0xc0;
	else if (tf == TF_NO_LABEL)
		class = fields;
	p->traffic_class = class << 2 | class >> 6;
	p->flow_label = tf <= TF_NO_DSCP ? fields & FLOW_LABEL_MASK : 0;
}

// parse_iphc reads an IPHC header. An elided address takes src_iid or dst_iid.
GLOBAL int parse_iphc(struct xdp_md *ctx, struct packet *p, const struct snapshot *s, u64 src_iid, u64 dst_iid)
{
	if (!p || !s)
		return HAND_OVER;
	const u8 *b = frame_at(ctx, p->at, IPHC_BASE_LEN);
	if (!b || (b[0] & DISPATCH_IPHC_MASK) != DISPATCH_IPHC)
		return HAND_OVER;
	u64 base = be16(b), tf = base >> TF_SHIFT & 3, hop_limit = hop_limits[base >> HLIM_SHIFT & 3];
	u64 at = p->at + IPHC_BASE_LEN + !!(base & FLAG_CID) + tf_lens[tf] + !(base & FLAG_NH) + !hop_limit;

	// The fields before the addresses are taken last to first.
	u64 fields;
	if (!read_before(ctx, at, &fields))
		return HAND_OVER;
	p->hop_limit = hop_limit;
	if (!hop_limit) {
		p->hop_limit = fields;
		fields >>= 8;
	}
	p->has_udp = false;
	p->has_nhc = base & FLAG_NH;
	p->next = PROTO_NONE;
	if (!(base & FLAG_NH)) {
		p->next = fields;
		fields >>= 8;
	}
	take_class(p, tf, fields);
	u64 ids = base & FLAG_CID ? fields >> 8 * tf_lens[tf] : 0;

	at += addr_lens[base >> 4 & 7];
	p->src = expand_address(ctx, s, at, base >> 4 & 7, ids >> 4, src_iid);
	at += addr_lens[base & 0xf];
	p->dst = expand_address(ctx, s, at, base & 0xf, ids, dst_iid);
	p->at = at;
	return is_routable(p->src) && (is_routable(p->dst) || reaches(p->dst, SCOPE_REALM)) ? GO_ON : HAND_OVER;
}

// parse_after_iphc reads UDP's NHC or an uncompressed RPI. Other NHCs and elided
// checksums are left to Go.
GLOBAL int parse_after_iphc(struct xdp_md *ctx, struct packet *p)
{
	if (!p)
		return HAND_OVER;
	if (!p->has_nhc)
		return parse_options(ctx, p);
	const u8 *b = frame_at(ctx, p->at, 1);
	if (!b || (b[0] & ~PORTS_MASK) != NHC_UDP)
		return HAND_OVER;
	u64 form = b[0] & PORTS_MASK, end = p->at + 1 + ports_lens[form] + sizeof(p->udp_checksum), fields;
	if (!read_before(ctx, end, &fields))
		return HAND_OVER;
	u32 ports = fields >> 16;
	if (form == PORTS_SHORT_DST)
		ports = ports >> 8 << 16 | SHORT_PORT_BASE | (ports & 0xff);
	else if (form == PORTS_SHORT_SRC)
		ports = (u32)SHORT_PORT_BASE << 16 | (ports & 0xffffff);
	else if (form == PORTS_NIBBLES)
		ports = (NIBBLE_PORT_BASE | (ports >> 4 & 0xf)) << 16 | NIBBLE_PORT_BASE | (ports & 0xf);
	p->udp_ports = ports;
	p->udp_checksum = fields;
	p->has_udp = true;
	p->has_nhc = false;
	p->next = PROTO_UDP;
	p->at = end;
	return GO_ON;
}

// The compressed headers of a packet, in the order in which they leave. Each is the
// last bytes of a word, or of one of the packet's addresses.
struct encoding {
	u64 rpi, fields, dst_lo, options, udp;
	u16 base;
	u8 rpi_len, iphc_len, fields_len, src_len, dst_len, options_len, udp_len;
};

// How much an IPHC may leave out.
enum effort {
	INLINE_ALL, // nothing, to lengthen a frame that the link would pad
	IN_TUNNEL,  // what contexts tell, so that it holds on any link
	ON_LINK,    // also what the frame's addresses tell
};

// choose_mode returns an address's shortest mode, and above it the lowest context
// that gives it.
GLOBAL u32 choose_mode(const struct snapshot *s, u64 hi, u64 lo, u64 iid, u32 effort)
{
	u32 best = MODE_FULL, id = 0;
	if (!s || effort == INLINE_ALL)
		return best;
#pragma nounroll
	for (u64 i = 0; i < sizeof(s->contexts) / sizeof(s->contexts[0]) && i < s->n_contexts; i++) {
		const struct context *c = &s->contexts[i];
		if (!c->compress || hi != c->prefix.hi || (lo & c->mask.lo) != c->prefix.lo)
			continue;
		u64 open = ~c->mask.lo;
		u32 mode = MODE_STATEFUL | MODE_64;
		if (open == 0 || (effort == ON_LINK && ((lo ^ iid) & open) == 0))
			mode = MODE_STATEFUL | MODE_ELIDED;
		else if (((lo ^ SHORT_IID) & open) >> 16 == 0)
			mode = MODE_STATEFUL | MODE_16;
		if (mode > best) {
			best = mode;
			id = i;
		}
	}
	return id << 4 | best;
}

// choose_group_mode is choose_mode for a group wider than the link (§3.2.3, §3.2.4). It
// puts the in-line bytes at the end of e's dst_lo.
GLOBAL u32 choose_group_mode(struct encoding *e, const struct snapshot *s, u64 hi, u64 lo, u32 effort)
{
	if (!e || !s || effort == INLINE_ALL)
		return MODE_GROUP;
	if ((hi & LOW_BYTES(6)) == 0 && lo >> 40 == 0) {
		e->dst_lo |= hi >> 48 << (lo >> 24 ? 40 : 24);
		return lo >> 24 ? MODE_GROUP_48 : MODE_GROUP_32;
	}
#pragma nounroll
	for (u64 i = 0; i < sizeof(s->contexts) / sizeof(s->contexts[0]) && i < s->n_contexts; i++) {
		const struct context *c = &s->contexts[i];
		if (c->compress && (u8)(hi >> 32) == c->bits && (hi << 32 | lo >> 32) == c->prefix.hi) {
			e->dst_lo = hi >> 40 << 32 | (u32)lo;
			return i << 4 | MODE_GROUP_PREFIX;
		}
	}
	return MODE_GROUP;
}

INLINE void add_field(struct encoding *e, u64 v, u64 n)
{
	e->fields = e->fields << 8 * n | v;
	e->fields_len += n;
}

INLINE u64 add_class(struct encoding *e, const struct packet *p, u32 effort)
{
	u8 class = p->traffic_class >> 2 | p->traffic_class << 6;
	if (effort == INLINE_ALL || (p->flow_label && p->traffic_class & ~ECN_MASK)) {
		add_field(e, (u32)class << 24 | p->flow_label, 4);
		return TF_ALL;
	}
	if (p->flow_label) {
		add_field(e, (u32)class << 16 | p->flow_label, 3);
		return TF_NO_DSCP;
	}
	if (class) {
		add_field(e, class, 1);
		return TF_NO_LABEL;
	}
	return TF_NONE;
}

// encode_iphc fills in e's IPHC for a frame that leaves by a way. The header after
// it is e's options, if it has any.
GLOBAL int encode_iphc(struct encoding *e, const struct packet *p, const struct snapshot *s, const struct way *way,
		       u32 effort)
{
	if (!e || !p || !s || !way)
		return HAND_OVER;
	u64 src_iid = 0, dst_iid = 0;
	if (effort == ON_LINK) {
		src_iid = mac_iid(read_mac(port_at(s, way->port)->addr));
		dst_iid = mac_iid(read_mac(way->addr));
	}
	u64 src = choose_mode(s, p->src.hi, p->src.lo, src_iid, effort);
	e->dst_lo = p->dst.lo;
	u64 dst = reaches(p->dst, 0) ? choose_group_mode(e, s, p->dst.hi, p->dst.lo, effort) :
				       choose_mode(s, p->dst.hi, p->dst.lo, dst_iid, effort);
	u64 base = DISPATCH_IPHC << 8 | (src & 0xf) << 4 | (dst & 0xf), ids = (src & 0xf0) | dst >> 4;
	e->src_len = addr_lens[src & 0xf];
	e->dst_len = addr_lens[dst & 0xf];

	e->fields = e->fields_len = 0;
	if (ids) {
		base |= FLAG_CID;
		add_field(e, ids, 1);
	}
	base |= add_class(e, p, effort) << TF_SHIFT;
	if (e->options_len)
		add_field(e, PROTO_HOP_BY_HOP, 1);
	else if (p->has_nhc || p->has_udp)
		base |= FLAG_NH;
	else
		add_field(e, p->next, 1);
	u64 hlim = p->hop_limit == 1 ? 1 : p->hop_limit == 64 ? 2 : p->hop_limit == 255 ? 3 : 0;
	if (hlim && effort != INLINE_ALL)
		base |= hlim << HLIM_SHIFT;
	else
		add_field(e, p->hop_limit, 1);
	e->base = base;
	e->iphc_len = IPHC_BASE_LEN + e->fields_len + e->src_len + e->dst_len;
	return GO_ON;
}

// lengthen_iphc writes e's IPHC in-line if, with others more bytes, it would make a
// frame that the link pads.
INLINE int lengthen_iphc(struct encoding *e, const struct packet *p, const struct snapshot *s, const struct way *way,
			 u64 others)
{
	if (likely(others + e->iphc_len >= MIN_LOWPAN_LEN))
		return GO_ON;
	TRY(encode_iphc(e, p, s, way, INLINE_ALL));
	return others + e->iphc_len >= MIN_LOWPAN_LEN ? GO_ON : HAND_OVER;
}

// take_udp reads the UDP header of a whole datagram, whose length may be elided.
INLINE void take_udp(struct xdp_md *ctx, struct packet *p)
{
	const u8 *b = frame_at(ctx, p->at, UDP_LEN);
	if (!b || p->next != PROTO_UDP || p->has_udp || be16(b + 4) != rest_len(p))
		return;
	p->udp_ports = be32(b);
	p->udp_checksum = be16(b + 6);
	p->has_udp = true;
	p->at += UDP_LEN;
}

INLINE void encode_udp(struct encoding *e, const struct packet *p)
{
	u64 ports = p->udp_ports, src = ports >> 16, dst = ports & 0xffff, form = PORTS_FULL;
	if ((src & ~0xf) == NIBBLE_PORT_BASE && (dst & ~0xf) == NIBBLE_PORT_BASE) {
		form = PORTS_NIBBLES;
		ports = (src & 0xf) << 4 | (dst & 0xf);
	} else if ((dst & ~0xff) == SHORT_PORT_BASE) {
		form = PORTS_SHORT_DST;
		ports = src << 8 | (dst & 0xff);
	} else if ((src & ~0xff) == SHORT_PORT_BASE) {
		form = PORTS_SHORT_SRC;
		ports &= 0xffffff;
	}
	e->udp = ((NHC_UDP | form) << 8 * ports_lens[form] | ports) << 16 | p->udp_checksum;
	e->udp_len = 1 + ports_lens[form] + sizeof(p->udp_checksum);
}

INLINE u64 put_suffix_before(struct xdp_md *ctx, u64 end, struct addr a, u64 n)
{
	u8 *b = frame_at(ctx, end - ADDR_LEN, ADDR_LEN);
	if (b)
		put_addr(b, a);
	return end - n;
}

// put_encoding writes e in front of the rest of the packet.
INLINE void put_encoding(struct xdp_md *ctx, const struct packet *p, const struct encoding *e)
{
	u64 at = put_before(ctx, p->at, e->udp, e->udp_len);
	if (e->options_len)
		at = put_before(ctx, at, e->options, RPI_HEADER_LEN);
	if (e->iphc_len) {
		at = put_suffix_before(ctx, at, (struct addr){p->dst.hi, e->dst_lo}, e->dst_len);
		at = put_suffix_before(ctx, at, p->src, e->src_len);
		at = put_before(ctx, at, e->fields, e->fields_len);
		at = put_before(ctx, at, e->base, IPHC_BASE_LEN);
	}
	put_before(ctx, at, e->rpi, e->rpi_len);
}
