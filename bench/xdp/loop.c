// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The reflector that closes the benchmarks' loop, and the baseline of bare XDP.

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

char program_license[] SEC("license") = "Dual MIT/GPL";

enum { MAX_HEADER_WORDS = 18, DESTINATIONS = 1024 };

// A frame to send in: its headers, and where they name one of the destinations.
struct input {
	__u64 headers[MAX_HEADER_WORDS];
	__u32 header_words, len;
	__u8 destination_at[4]; // two bytes at each offset, up to a zero
};

const volatile struct input input;
const volatile __u32 output_len;

// Where the reflector and bare XDP send.
const volatile __u32 in_ifindex, out_ifindex;

// The reflector counts laps up to the limit, and then lets the frames out of the loop.
// One of the wrong length leaves at once.
volatile __u64 laps, limit;

SEC("xdp")
int bare(struct xdp_md *ctx __attribute__((unused)))
{
	return bpf_redirect(out_ifindex, 0);
}

SEC("xdp")
int reflect(struct xdp_md *ctx)
{
	__u64 lap = laps;
	if (lap >= limit || ctx->data_end - ctx->data != output_len)
		return XDP_PASS;
	if (output_len != input.len && bpf_xdp_adjust_head(ctx, output_len - input.len) != 0)
		return XDP_ABORTED;
	laps = lap + 1;

	// The verifier knows the constants, and removes all that they rule out.
	__u8 *frame = (__u8 *)(long)ctx->data;
	if (frame + input.len > (__u8 *)(long)ctx->data_end)
		return XDP_ABORTED;
#pragma unroll
	for (__u32 i = 0; i < MAX_HEADER_WORDS && i < input.header_words; i++)
		((__u64 *)frame)[i] = input.headers[i];
	// An odd stride visits every destination, and none after its neighbour.
	__u16 destination = __builtin_bswap16(lap * 389 % DESTINATIONS);
#pragma unroll
	for (__u32 i = 0; i < sizeof(input.destination_at) && input.destination_at[i]; i++)
		*(__u16 *)(frame + input.destination_at[i]) = destination;
	return bpf_redirect(in_ifindex, 0);
}
