// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The way to the Go loop, and its policer.
#pragma once

#include "border.h"

// The loader defines MaxQueues and the Go loop its ring's size to fit these.
enum {
	MAX_QUEUES = 64,
	HANDOVER_BURST = 512,
};

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, MAX_PORTS * MAX_QUEUES);
	__type(key, u32);
	__type(value, u32);
} sockets SEC(".maps");

// Nanoseconds between two frames of data that one CPU hands over, or 0 for no limit.
volatile u64 handover_interval;

// The time up to which this CPU has spent its allowance.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, u64);
} policer SEC(".maps");

// is_control reports whether a packet, as far as it was read, is for a slow path.
INLINE bool is_control(struct xdp_md *ctx, const struct packet *p, const struct snapshot *s)
{
	u64 at = p->at;
	u8 proto = p->next;
	const u8 *h = frame_at(ctx, at, 2);
	if (h && (proto == PROTO_ROUTING || proto == PROTO_HOP_BY_HOP)) {
		proto = h[0];
		h = frame_at(ctx, at + extension_len(PROTO_ROUTING, h), 2);
	}
	if (!h || proto != PROTO_ICMP)
		return false;
	if (h[0] == ICMP_DAR || h[0] == ICMP_DAC)
		return p->origin != FROM_OUTSIDE || is_own(s, p->dst);
	return p->origin != FROM_OUTSIDE &&
		(h[0] == ICMP_RPL || h[0] == ICMP_LISTENER_REPORT_V2 || (h[0] >= ICMP_LISTENER_QUERY && h[0] <= ICMP_NA));
}

// police keeps a flood of odd data packets from filling the ring that control
// messages share.
GLOBAL int police(struct xdp_md *ctx, const struct packet *p, const struct snapshot *s)
{
	u32 zero = 0;
	u64 *spent = bpf_map_lookup_elem(&policer, &zero), interval = handover_interval;
	if (!p || !s || !spent || interval == 0 || p->go_only || is_control(ctx, p, s))
		return HAND_OVER;
	u64 now = bpf_ktime_get_ns();
	if (*spent < now)
		*spent = now;
	if (*spent - now >= HANDOVER_BURST * interval)
		return REASON_POLICED;
	*spent += interval;
	return HAND_OVER;
}

INLINE int hand_over(struct xdp_md *ctx, u32 port)
{
	u32 queue = ctx->rx_queue_index;
	return queue < MAX_QUEUES ? bpf_redirect_map(&sockets, port * MAX_QUEUES + queue, XDP_DROP) : XDP_DROP;
}
