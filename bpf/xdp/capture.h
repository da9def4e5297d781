// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Copies of frames for `rplfwd capture`, which sees what no packet socket can.
#pragma once

#include "wire.h"

enum { MAX_CAPTURED_LEN = 4096 };

// The ports and reasons to capture, as bits. With no port, capture is off.
volatile u32 captured_ports;
volatile u64 captured_reasons;

// Frames that found the ring full.
volatile u64 capture_losses;

_Static_assert(NUM_REASONS <= 64, "");

struct captured {
	u64 time; // CLOCK_MONOTONIC
	u16 len;
	u8 port, reason, outgoing, pad[3];
	u8 frame[MAX_CAPTURED_LEN];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, u32);
	__type(value, struct captured);
} held SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 4 << 20);
} captures SEC(".maps");

// hold_frame copies the frame as it is now, if its port is captured.
GLOBAL int hold_frame(struct xdp_md *ctx, u32 port, u32 outgoing)
{
	u32 zero = 0;
	struct captured *c = bpf_map_lookup_elem(&held, &zero);
	if (!c)
		return false;
	u64 len = ctx->data_end - ctx->data;
	if (len > MAX_CAPTURED_LEN)
		len = MAX_CAPTURED_LEN;
	c->len = 0;
	if (!(captured_ports >> port & 1) || !is_size(&len, MAX_CAPTURED_LEN) || bpf_xdp_load_bytes(ctx, 0, c->frame, len) != 0)
		return false;
	c->time = bpf_ktime_get_ns();
	c->len = len;
	c->port = port;
	c->outgoing = outgoing;
	return true;
}

// release_frame captures the frame that is held, now that its fate is known.
GLOBAL int release_frame(u32 reason)
{
	u32 zero = 0;
	struct captured *c = bpf_map_lookup_elem(&held, &zero);
	if (!c || !(captured_reasons >> reason & 1))
		return 0;
	c->reason = reason;
	u64 len = __builtin_offsetof(struct captured, frame) + c->len;
	if (is_size(&len, sizeof(*c)) && bpf_ringbuf_output(&captures, c, len, 0) != 0)
		__sync_fetch_and_add(&capture_losses, 1);
	return 0;
}

INLINE void capture_outgoing(struct xdp_md *ctx, u32 port, u32 reason)
{
	if (unlikely(captured_ports) && hold_frame(ctx, port, true))
		release_frame(reason);
}
