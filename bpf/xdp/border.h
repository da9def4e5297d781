// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The checks on a packet that enters or leaves the mesh or a tunnel (RFC 9008 §12).
#pragma once

#include "packet.h"

// Longer chains of extension headers are left to Go.
enum { MAX_EXTENSIONS = 4 };

// is_inside reports whether an address belongs to a prefix or to an accepted Target.
INLINE bool is_inside(const struct snapshot *s, struct addr a)
{
	return is_covered(s, a) || is_own(s, a) || (s->has_foreign && is_below(s, a.hi, a.lo));
}

// is_elsewhere reports whether an address of our prefix is reached by an uplink, as
// it is where several roots share the prefix.
GLOBAL int is_elsewhere(const struct snapshot *s, u64 hi, u64 lo)
{
	const struct path *out = path_of(find_way_out(s, hi, lo));
	return s && out && out->way.kind != WAY_HOST && !is_own(s, (struct addr){hi, lo}) && !is_below(s, hi, lo);
}

// check_outside_source is check_source for a packet from an uplink.
INLINE int check_outside_source(const struct packet *p, const struct snapshot *s)
{
	return !is_inside(s, p->src) || is_elsewhere(s, p->src.hi, p->src.lo) ? GO_ON : REASON_SPOOFED_SOURCE;
}

// check_source holds the source of a packet from a RPL node against its origin. A leaf's
// has been checked against its registration.
INLINE int check_source(const struct packet *p, const struct snapshot *s)
{
	// Only the root knows all that is inside. A router takes any source, unless a
	// tunnel from another node has carried it past the root.
	if (p->origin == FROM_MESH && (s->role == ROLE_ROOT || p->tunnelled))
		return is_inside(s, p->src) ? GO_ON : REASON_FOREIGN_SOURCE;
	return GO_ON;
}

// check_message keeps RPL from those who may not speak it, and the registrar from
// leaves.
INLINE int check_message(struct xdp_md *ctx, const struct packet *p, u64 at)
{
	const u8 *message = frame_at(ctx, at, ICMP_MIN_LEN);
	if (!message)
		return HAND_OVER;
	if (message[0] == ICMP_RPL && (p->origin == FROM_LEAF || p->origin == FROM_OUTSIDE))
		return REASON_UNTRUSTED_CONTROL;
	if ((message[0] == ICMP_DAR || message[0] == ICMP_DAC) && p->origin == FROM_LEAF)
		return REASON_UNTRUSTED_CONTROL;
	return GO_ON;
}

INLINE bool is_extension(u8 proto)
{
	return proto == PROTO_HOP_BY_HOP || proto == PROTO_ROUTING || proto == PROTO_FRAGMENT || proto == PROTO_AUTH ||
		proto == PROTO_DESTINATION;
}

INLINE u64 extension_len(u8 proto, const u8 *h)
{
	if (proto == PROTO_FRAGMENT)
		return EXTENSION_UNIT;
	return proto == PROTO_AUTH ? 4 * (2 + h[1]) : EXTENSION_UNIT * (1 + h[1]); // RFC 4302 §2.2
}

// check_headers walks the headers after the first. A tunnel that may pass is left to Go,
// which looks inside.
GLOBAL int check_headers(struct xdp_md *ctx, const struct packet *p, const struct snapshot *s)
{
	if (!p || !s)
		return HAND_OVER;
	bool may_tunnel = p->origin != FROM_OUTSIDE || s->tunnels_from_outside;
	u64 at = p->at;
	u8 proto = p->next;
#pragma nounroll
	for (int i = 0; i <= MAX_EXTENSIONS; i++) {
		if (proto == PROTO_IPV6)
			return may_tunnel ? HAND_OVER : REASON_OUTSIDE_TUNNEL;
		if (!is_extension(proto))
			return proto == PROTO_ICMP ? check_message(ctx, p, at) : GO_ON;
		const u8 *h = frame_at(ctx, at, EXTENSION_UNIT);
		if (!h || proto == PROTO_HOP_BY_HOP || (at += extension_len(proto, h)) > p->len)
			break;
		if (proto == PROTO_ROUTING && h[ROUTING_TYPE_AT] == ROUTING_TYPE_RPL && h[SEGMENTS_LEFT_AT] > 0)
			return REASON_ROUTE_ACROSS_BORDER;
		// Only the first fragment has further headers.
		if (proto == PROTO_FRAGMENT && be16(h + 2) >> 3 != 0)
			return h[0] != PROTO_IPV6 || may_tunnel ? GO_ON : REASON_OUTSIDE_TUNNEL;
		proto = h[0];
	}
	return HAND_OVER;
}

INLINE int inspect_headers(struct xdp_md *ctx, const struct packet *p, const struct snapshot *s)
{
	return likely(p->next == PROTO_UDP || p->next == PROTO_TCP) ? GO_ON : verdict(check_headers(ctx, p, s));
}

// inspect holds all of a packet's headers against its origin.
INLINE int inspect(struct xdp_md *ctx, const struct packet *p, const struct snapshot *s)
{
	TRY(check_source(p, s));
	return inspect_headers(ctx, p, s);
}
