// SPDX-License-Identifier: (MIT OR GPL-2.0-only)
// The reflector that closes the loop, and the programs of the bare baselines.

#include <linux/bpf.h>

#include <bpf/bpf_helpers.h>

char program_license[] SEC("license") = "Dual MIT/GPL";

enum { MAX_HEADER_WORDS = 18, MAX_IN_FLIGHT = 128, MAX_QUEUES = 2, DELAY_BUCKETS = 4096, DELAY_BUCKET_NS = 16 };

struct traffic {
	// The frame to send in, and where it holds the number of its destination: four
	// bytes at each offset, up to a zero.
	__u64 headers[MAX_HEADER_WORDS];
	__u32 header_words, in_len;
	__u8 in_at[4];

	// What comes back. If both offsets are set, the numbers there must be the same: the
	// router's is its leaf's.
	__u32 out_len, fan_out;
	__u16 out_at[2];

	__u32 destinations; // a power of two
	__u32 in_ifindex, out_ifindex;
};

const volatile struct traffic traffic;

// A lap is one frame that comes back. At the limit the reflector lets the frames out of
// the loop, and one that is wrong at once.
struct round {
	__u64 laps, warm_up, limit;
	__u64 started, ended, last; // in nanoseconds
	__u32 first_packet;
	__u32 with_delays;
	__u64 apart[9]; // from the next queue's cache lines
};

volatile struct round rounds[MAX_QUEUES];
volatile __u32 delays[DELAY_BUCKETS];

// The first frame to come back is cloned, to fill the loop at one stroke.
struct {
	__uint(type, BPF_MAP_TYPE_DEVMAP);
	__uint(max_entries, MAX_IN_FLIGHT);
	__type(key, __u32);
	__type(value, __u32);
} seeds SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, __u32);
} socket SEC(".maps");

SEC("xdp")
int bare(struct xdp_md *ctx __attribute__((unused)))
{
	return bpf_redirect(traffic.out_ifindex, 0);
}

struct pushed {
	__u64 words[11]; // a link header and 72 bytes, and two to spare
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, struct pushed);
} headers SEC(".maps");

// push checks nothing, and takes a destination's last bytes for the index of its header.
SEC("xdp")
int push(struct xdp_md *ctx)
{
	enum { NUMBER_AT = 50, GROWTH = 72 };
	__u8 *frame = (__u8 *)(long)ctx->data;
	if (frame + NUMBER_AT + 4 > (__u8 *)(long)ctx->data_end)
		return XDP_DROP;
	__u32 number = __builtin_bswap32(*(__u32 *)(frame + NUMBER_AT));
	const struct pushed *header = bpf_map_lookup_elem(&headers, &number);
	if (!header || bpf_xdp_adjust_head(ctx, -GROWTH) != 0)
		return XDP_DROP;
	struct pushed *start = (void *)(long)ctx->data;
	if (start + 1 > (struct pushed *)(long)ctx->data_end)
		return XDP_DROP;
	*start = *header;
	return bpf_redirect(traffic.out_ifindex, 0);
}

SEC("xdp")
int to_socket(struct xdp_md *ctx __attribute__((unused)))
{
	return bpf_redirect_map(&socket, 0, XDP_DROP);
}

// The verifier knows the constants in traffic, and removes all that they rule out.

static __always_inline int is_right(struct xdp_md *ctx)
{
	const __u8 *frame = (__u8 *)(long)ctx->data;
	if (frame + traffic.out_len > (__u8 *)(long)ctx->data_end || ctx->data_end - ctx->data != traffic.out_len)
		return 0;
	return !traffic.out_at[1] || *(__u32 *)(frame + traffic.out_at[0]) == *(__u32 *)(frame + traffic.out_at[1]);
}

static __always_inline void keep_time(volatile struct round *r, __u64 lap)
{
	if (lap == r->warm_up)
		r->started = r->last = bpf_ktime_get_ns();
	if (lap == r->limit - 1)
		r->ended = bpf_ktime_get_ns();
	if (r->with_delays && lap > r->warm_up) {
		__u64 now = bpf_ktime_get_ns(), bucket = (now - r->last) / DELAY_BUCKET_NS;
		asm volatile("" : "+r"(bucket));
		delays[bucket < DELAY_BUCKETS ? bucket : DELAY_BUCKETS - 1]++;
		r->last = now;
	}
}

static __always_inline int restore(struct xdp_md *ctx, __u32 packet)
{
	if (traffic.out_len != traffic.in_len && bpf_xdp_adjust_head(ctx, traffic.out_len - traffic.in_len) != 0)
		return 0;
	__u8 *frame = (__u8 *)(long)ctx->data;
	if (frame + traffic.in_len > (__u8 *)(long)ctx->data_end)
		return 0;
#pragma unroll
	for (__u32 i = 0; i < MAX_HEADER_WORDS && i < traffic.header_words; i++)
		((__u64 *)frame)[i] = traffic.headers[i];
	// An odd stride visits every destination, in no useful order.
	__u32 destination = __builtin_bswap32(packet * 0x9e3779b1 & (traffic.destinations - 1));
#pragma unroll
	for (__u32 i = 0; i < sizeof(traffic.in_at) && traffic.in_at[i]; i++)
		*(__u32 *)(frame + traffic.in_at[i]) = destination;
	return 1;
}

SEC("xdp")
int reflect(struct xdp_md *ctx)
{
	volatile struct round *r = &rounds[ctx->rx_queue_index % MAX_QUEUES];
	__u64 lap = r->laps;
	if (lap >= r->limit || !is_right(ctx))
		return XDP_PASS;
	r->laps = lap + 1;
	keep_time(r, lap);

	// Of a multicast packet's copies, the last goes round again.
	__u32 packet = lap;
	if (traffic.fan_out > 1) {
		packet /= traffic.fan_out;
		if ((packet + 1) * traffic.fan_out != lap + 1)
			return XDP_DROP;
	}
	if (!restore(ctx, r->first_packet + packet))
		return XDP_ABORTED;
	return packet == 0 ? bpf_redirect_map(&seeds, 0, BPF_F_BROADCAST) : bpf_redirect(traffic.in_ifindex, 0);
}
