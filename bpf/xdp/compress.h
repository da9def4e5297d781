// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Writing IPHC, UDP's NHC (RFC 6282) and the RPI-6LoRH (RFC 8138).
#pragma once

#include "lorh.h"

// The compressed headers of a packet, in the order in which they leave. Each is the
// last bytes of a word, or of one of the packet's addresses.
struct encoding {
	u64 rpi, fields, dst_lo, options, udp;
	u16 base;
	u8 rpi_len, iphc_len, src_len, dst_len, options_len, udp_len;
	u8 unused, fields_len;
};

// A choice is an address's mode, above that its context, and above that its in-line bytes.
enum { CHOICE_LEN_SHIFT = 8, CHOICE_FULL = ADDR_LEN << CHOICE_LEN_SHIFT | MODE_FULL };

INLINE u32 choice(u32 len, u32 id, u32 mode) { return len << CHOICE_LEN_SHIFT | id << 4 | mode; }

// choice_by returns an address's shortest form by one context. With on_link, the frame
// tells iid.
INLINE u32 choice_by(const struct context *c, u32 id, struct addr a, bool on_link, u64 iid)
{
	if (a.hi != c->prefix.hi || (a.lo & c->mask.lo) != c->prefix.lo || !c->compress)
		return CHOICE_FULL;
	u64 open = ~c->mask.lo;
	if (open == 0 || (on_link && ((a.lo ^ iid) & open) == 0))
		return choice(0, id, MODE_STATEFUL | MODE_ELIDED);
	if (((a.lo ^ SHORT_IID) & open) >> 16 == 0)
		return choice(2, id, MODE_STATEFUL | MODE_16);
	return choice(8, id, MODE_STATEFUL | MODE_64);
}

GLOBAL u32 choice_by_id(const struct snapshot *s, u32 id, u64 hi, u64 lo, const u64 *iid)
{
	return s ? choice_by(&s->contexts[bounded(id, 0xf)], id, (struct addr){hi, lo}, iid, iid ? *iid : 0) : CHOICE_FULL;
}

// search_contexts returns the shortest choice, by the lowest context that gives it.
GLOBAL u32 search_contexts(const struct snapshot *s, u64 hi, u64 lo, u32 on_link, u64 iid)
{
	u32 best = CHOICE_FULL;
#pragma nounroll
	for (u64 i = 0; s && i < sizeof(s->contexts) / sizeof(s->contexts[0]) && i < s->n_contexts; i++) {
		u32 by_this = choice_by_id(s, i, hi, lo, on_link ? &iid : NULL);
		if (by_this < best)
			best = by_this;
	}
	return best;
}

// choose may elide against a link address, unless that is NULL.
INLINE u32 choose(const struct snapshot *s, struct addr a, const u8 *link_addr)
{
	u64 iid = link_addr ? mac_iid(word_at(link_addr)) : 0;
	if (unlikely(s->n_contexts > 1))
		return search_contexts(s, a.hi, a.lo, link_addr != NULL, iid);
	return choice_by(s->contexts, 0, a, link_addr != NULL, iid);
}

// choose_group is choose for a group wider than the link (§3.2.3, §3.2.4).
GLOBAL u32 choose_group(const struct snapshot *s, u64 hi, u64 lo)
{
	if ((hi & LOW_BYTES(6)) == 0 && lo >> 40 == 0)
		return lo >> 24 ? choice(6, 0, MODE_GROUP_48) : choice(4, 0, MODE_GROUP_32);
#pragma nounroll
	for (u64 i = 0; s && i < sizeof(s->contexts) / sizeof(s->contexts[0]) && i < s->n_contexts; i++) {
		const struct context *c = &s->contexts[i];
		if (c->compress && (u8)(hi >> 32) == c->bits && (hi << 32 | lo >> 32) == c->prefix.hi)
			return choice(6, i, MODE_GROUP_PREFIX);
	}
	return choice(ADDR_LEN, 0, MODE_GROUP);
}

// group_suffix returns a word that ends in a group's in-line bytes.
INLINE u64 group_suffix(struct addr a, u32 mode)
{
	if (mode == MODE_GROUP_PREFIX)
		return a.hi >> 40 << 32 | (u32)a.lo;
	return mode == MODE_GROUP ? a.lo : a.lo | a.hi >> 48 << (mode == MODE_GROUP_48 ? 40 : 24);
}

INLINE void add_field(struct encoding *e, u64 v, u32 n)
{
	e->fields = e->fields << 8 * n | v;
	e->fields_len += n;
}

// add_flow adds the traffic class, with ECN first, and the flow label (§3.2.1).
INLINE u32 add_flow(struct encoding *e, const struct packet *p, bool whole)
{
	if (p->flow == VERSION_6 && !whole)
		return TF_NONE;
	u32 label = p->flow & FLOW_LABEL_MASK;
	u8 class = traffic_class(p) >> 2 | traffic_class(p) << 6;
	if (whole || (label && traffic_class(p) & ~ECN_MASK)) {
		add_field(e, (u32)class << 24 | label, 4);
		return TF_ALL;
	}
	if (label) {
		add_field(e, (u32)class << 16 | label, 3);
		return TF_NO_DSCP;
	}
	add_field(e, class, 1);
	return TF_NO_LABEL;
}

// encode_fields fills in e's IPHC, given its addresses' choices. The header after it is
// e's options, if it has any. With whole, nothing is left out.
INLINE void encode_fields(struct encoding *e, const struct packet *p, u32 src, u32 dst, bool whole)
{
	u32 first = DISPATCH_IPHC, modes = (src & 0xf) << 4 | (dst & 0xf);
	e->fields = e->fields_len = 0;
	if (unlikely((src | dst) & 0xf0)) {
		modes |= FLAG_CID;
		add_field(e, (src & 0xf0) | (dst & 0xf0) >> 4, 1);
	}
	first |= add_flow(e, p, whole) << TF_SHIFT;
	if (e->options_len)
		add_field(e, PROTO_HOP_BY_HOP, 1);
	else if (p->has_udp || p->has_nhc)
		first |= FLAG_NH;
	else
		add_field(e, p->next, 1);
	if (whole || (p->hop_limit != 1 && p->hop_limit != 64 && p->hop_limit != 255))
		add_field(e, p->hop_limit, 1);
	else
		first |= p->hop_limit == 1 ? 1 : p->hop_limit == 64 ? 2 : 3;
	e->base = first << 8 | modes;
	e->src_len = src >> CHOICE_LEN_SHIFT;
	e->dst_len = dst >> CHOICE_LEN_SHIFT;
	e->iphc_len = IPHC_BASE_LEN + e->fields_len + e->src_len + e->dst_len;
	FORGET(e);
}

// encode_iphc fills in e's IPHC for a frame from a port to a way. Without the port it is
// for a tunnel, and holds on any link.
INLINE void encode_iphc(struct encoding *e, const struct packet *p, const struct snapshot *s, const struct port_entry *port,
			const struct way *way)
{
	u32 src = choose(s, p->src, port ? port->addr : NULL), dst;
	e->dst_lo = p->dst.lo;
	if (unlikely(is_multicast(p->dst))) {
		dst = choose_group(s, p->dst.hi, p->dst.lo);
		e->dst_lo = group_suffix(p->dst, dst & 0xf);
	} else {
		dst = choose(s, p->dst, port ? way->addr : NULL);
	}
	encode_fields(e, p, src, dst, false);
}

// lengthen_iphc writes e's IPHC in-line if, with others more bytes, it would make a
// frame that the link pads.
INLINE int lengthen_iphc(struct encoding *e, const struct packet *p, u32 others)
{
	if (likely(others + e->iphc_len >= MIN_LOWPAN_LEN))
		return GO_ON;
	e->dst_lo = p->dst.lo;
	encode_fields(e, p, CHOICE_FULL, is_multicast(p->dst) ? CHOICE_FULL | MODE_GROUP : CHOICE_FULL, true);
	return others + e->iphc_len >= MIN_LOWPAN_LEN ? GO_ON : HAND_OVER;
}

// take_udp reads the UDP header of a whole datagram, whose length may be elided.
INLINE void take_udp(struct xdp_md *ctx, struct packet *p)
{
	if (p->next != PROTO_UDP || p->has_udp)
		return;
	const u8 *b = frame_at(ctx, p->at, UDP_LEN);
	if (!b || be16(b + 4) != rest_len(p))
		return;
	p->udp_ports = be32(b);
	p->udp_checksum = be16(b + 6);
	p->has_udp = true;
	p->at += UDP_LEN;
}

// §4.3.3.
INLINE void encode_udp(struct encoding *e, const struct packet *p)
{
	u32 src = p->udp_ports >> 16, dst = p->udp_ports & 0xffff;
	bool short_src = src >> 8 == SHORT_PORT_BASE >> 8, short_dst = dst >> 8 == SHORT_PORT_BASE >> 8;
	if (!short_src && !short_dst) {
		e->udp = (u64)(NHC_UDP | PORTS_FULL) << 32 | p->udp_ports;
		e->udp_len = 7;
	} else if ((src & ~0xf) == NIBBLE_PORT_BASE && (dst & ~0xf) == NIBBLE_PORT_BASE) {
		e->udp = (NHC_UDP | PORTS_NIBBLES) << 8 | (src & 0xf) << 4 | (dst & 0xf);
		e->udp_len = 4;
	} else {
		e->udp = short_dst ? (u64)(NHC_UDP | PORTS_SHORT_DST) << 24 | src << 8 | (dst & 0xff) :
				     (u64)(NHC_UDP | PORTS_SHORT_SRC) << 24 | (p->udp_ports & 0xffffff);
		e->udp_len = 6;
	}
	e->udp = e->udp << 16 | p->udp_checksum;
}

// encode_options leaves a packet's RPI in a Hop-by-Hop header, and so its UDP header as it is.
INLINE void encode_options(struct encoding *e, const struct packet *p)
{
	e->options = (u64)p->next << 56 | (u64)p->rpi_type << 40 | (u64)RPI_DATA_LEN << 32 | (u64)p->rpi.flags << 24 |
		(u64)p->rpi.instance << 16 | p->rpi.rank;
	e->options_len = RPI_HEADER_LEN;
	e->udp = (u64)p->udp_ports << 32 | (UDP_LEN + rest_len(p)) << 16 | p->udp_checksum;
	e->udp_len = p->has_udp ? UDP_LEN : 0;
}

// encode_rpi_lorh chooses the shortest form that loses nothing (RFC 8138 §6.3).
INLINE void encode_rpi_lorh(struct encoding *e, struct rpi rpi)
{
	u64 first = LORH_CRITICAL | rpi.flags >> RPI_FLAGS_SHIFT, fields = (u64)rpi.instance << 16 | rpi.rank, len = 3;
	if (rpi.instance == 0) {
		first |= RPI_NO_INSTANCE;
		len--;
	}
	if ((rpi.rank & 0xff) == 0) {
		first |= RPI_SHORT_RANK;
		fields >>= 8;
		len--;
	}
	e->rpi = (first << 8 | TYPE_RPI) << 8 * len | fields;
	e->rpi_len = LORH_LEN + len;
}

// put_suffix_before is put_before for the last n bytes of an address.
INLINE u64 put_suffix_before(struct xdp_md *ctx, u64 end, struct addr a, u64 n)
{
	if (n <= 8)
		return put_before(ctx, end, a.lo, n);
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
	at = put_suffix_before(ctx, at, (struct addr){p->dst.hi, e->dst_lo}, e->dst_len);
	at = put_suffix_before(ctx, at, p->src, e->src_len);
	at = put_before(ctx, at, e->fields, e->fields_len);
	put_before(ctx, at, e->rpi << 8 * IPHC_BASE_LEN | e->base, e->rpi_len + IPHC_BASE_LEN);
}
