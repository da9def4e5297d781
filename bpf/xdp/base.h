// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// Types, and what it takes to satisfy the verifier.
#pragma once

#include <stdbool.h>

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

typedef __u8 u8;
typedef __u16 u16;
typedef __u32 u32;
typedef __u64 u64;

#define INLINE static __always_inline

// A global function is verified once, apart from its callers, which keeps the
// verifier's work linear in the size of the program. In return it must check each
// of its pointers for NULL, and return an integer. Calls nest at most 8 deep.
#define GLOBAL __attribute__((noinline))

// Hides a value's history from the compiler, so that it keeps a check or a mask
// that only the verifier needs.
#define OPAQUE(x) asm volatile("" : "+r"(x))

#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)

// is_size reports whether len is from 1 to max, in a way that Linux 6.1's verifier follows.
INLINE bool is_size(u64 *len, u64 max)
{
	u64 less = *len - 1;
	OPAQUE(less);
	if (less >= max)
		return false;
	OPAQUE(less);
	*len = less + 1;
	return true;
}

#include "layout.h"

// A step returns a REASON_, or GO_ON where the frame's fate is still open. It
// returns HAND_OVER only while the frame is as it came.
// AT_ROOT asks for route_at_root, which is called from the top so that the stack stays
// within its 512 bytes.
enum { GO_ON = NUM_REASONS, AT_ROOT, HAND_OVER = REASON_HANDED_OVER };

// Returns from the caller unless a step says to go on.
#define TRY(step) \
	do { \
		int reason_ = (step); \
		if (unlikely(reason_ != GO_ON)) \
			return reason_; \
	} while (0)
