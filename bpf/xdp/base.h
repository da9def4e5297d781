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

// A global function is verified once, apart from its callers, which bounds the
// verifier's work. In return it must check each of its pointers for NULL, and return
// an integer. A call costs about 30 instructions, and calls nest at most 8 deep.
#define GLOBAL __attribute__((noinline))

// Hides a value's history from the compiler, so that it keeps a check or a mask
// that only the verifier needs.
#define OPAQUE(x) asm volatile("" : "+r"(x))

// Keeps a struct in memory up to here. The verifier forgets the values of its fields that
// are not aligned to 8 bytes, so it need not follow each combination of them.
#define FORGET(pointer) asm volatile("" : : "r"(pointer) : "memory")

#define READ_ONCE(x) (*(const volatile typeof(x) *)&(x))

#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)

// bounded shows the verifier that a number has no bits outside a mask.
INLINE u64 bounded(u64 v, u64 mask)
{
	OPAQUE(v);
	return v & mask;
}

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

// A step returns a REASON_, or what is to be done next. The later steps are called from
// the top, so that each is inlined only once.
enum {
	HAND_OVER = REASON_HANDED_OVER, // only while the frame is as it came
	GO_ON = NUM_REASONS,
	DECAPSULATE,
	UNWRAPPED, // receive_inner
	AT_ROOT,   // route_at_root

	// These are for send, by the packet's path.
	SEND_HOP,
	SEND_OUT,
	SEND_IN_TUNNEL,
};

// Returns from the caller unless a step says to go on.
#define TRY(step) \
	do { \
		int reason_ = (step); \
		if (unlikely(reason_ != GO_ON)) \
			return reason_; \
	} while (0)

// outcome shows the compiler and the verifier that a global function has returned a reason.
INLINE int outcome(u32 reason) { return reason < NUM_REASONS ? reason : REASON_MALFORMED; }

// verdict is outcome for a check, which may also return GO_ON.
INLINE int verdict(u32 reason) { return reason == GO_ON ? GO_ON : outcome(reason); }
