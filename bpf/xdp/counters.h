// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Frames by the port that they came in on, and by what became of them.
#pragma once

#include "base.h"

struct counts {
	u64 by_reason[NUM_REASONS];
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, MAX_PORTS);
	__type(key, u32);
	__type(value, struct counts);
} counters SEC(".maps");

INLINE void count(u32 port, u64 reason, u64 n)
{
	struct counts *counts = bpf_map_lookup_elem(&counters, &port);
	if (!__builtin_constant_p(reason))
		OPAQUE(reason);
	if (counts && reason < NUM_REASONS)
		counts->by_reason[reason] += n;
}
