// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Steers the datagrams of admitted flows to AF_XDP sockets, and passes to the kernel all else that the guard lets by.
// The layouts here are mirrored in src/sys/steering.rs and src/sys/flow_map.rs.

#include <stdbool.h>

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define MORE_FRAGMENTS_OR_OFFSET 0x3fff
#define STAMP_IS_HARDWARE (1ULL << 63)
#define IS_IPV6 (1 << 16)
#define CHAIN 4
#define VLAN_LEN 4
#define LONGEST_HEADERS (ETH_HLEN + VLAN_LEN + sizeof(struct ipv6hdr) + sizeof(struct udphdr))
// Every driver puts at least this much into a frame of a packet that spans several.
#define LEAST_FRAME 3072

struct flow {
	// The slot, plus one, of another flow with the same local port.
	__u64 next;
	__u32 token;
	__u32 steered;
	__u32 remote_port;
	__be32 remote[4];
	__be32 local[4];
} __attribute__((aligned(64)));

// Keeps a queue's ring from filling, so that a zero-copy NIC has frames left for the host's other traffic.
struct allowance {
	__u32 steered;
	// The worker's, in a cache line of its own.
	__u32 limit __attribute__((aligned(64)));
};

// Put in front of the frame, because not every kernel and driver has a metadata area.
struct prefix {
	__u64 stamp;
	__u32 token;
	// Counts the flow's frames. A gap tells the worker that its own host dropped some.
	__u32 number;
};

#define SHARED_ARRAY(name, entry, entries)         \
	struct {                                   \
		__uint(type, BPF_MAP_TYPE_ARRAY);  \
		__uint(map_flags, BPF_F_MMAPABLE); \
		__uint(max_entries, entries);      \
		__type(key, __u32);                \
		__type(value, entry);              \
	} name SEC(".maps")

// Arrays, because the kernel inlines their lookups. For each local port, the slot of its first flow, plus one.
SHARED_ARRAY(chains, __u64, 65536);
SHARED_ARRAY(flows, struct flow, 65536);

// These two are a port's own, by queue. All ports share every other map.
SHARED_ARRAY(allowances, struct allowance, 1024);

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

#include "guard.h"

extern int bpf_xdp_metadata_rx_timestamp(const struct xdp_md *ctx, __u64 *timestamp) __ksym __weak;

static __always_inline bool same_address(const __be32 *ours, const __be32 *theirs, bool ipv6)
{
	return ours[0] == theirs[0] &&
	       (!ipv6 || (ours[1] == theirs[1] && ours[2] == theirs[2] && ours[3] == theirs[3]));
}

static __always_inline struct flow *look_up(const struct udphdr *udp, const __be32 *source,
					    const __be32 *destination, bool ipv6)
{
	__u32 key = udp->dest;
	__u64 *link = bpf_map_lookup_elem(&chains, &key);

	if (!link)
		return NULL;
#pragma unroll
	for (int step = 0; step < CHAIN; step++) {
		// The end of a chain becomes a key beyond the array.
		key = *(volatile __u32 *)link - 1;
		struct flow *flow = bpf_map_lookup_elem(&flows, &key);
		if (!flow)
			return NULL;
		if (flow->remote_port == (udp->source | (ipv6 ? IS_IPV6 : 0)) &&
		    same_address(flow->remote, source, ipv6) && same_address(flow->local, destination, ipv6))
			return flow;
		link = &flow->next;
	}
	return NULL;
}

// `end` is the packet's if `bounded`. Otherwise `start` holds LONGEST_HEADERS.
static __always_inline struct flow *parse(void *start, void *end, bool bounded)
{
	struct ethhdr *ethernet = start;
	void *next = ethernet + 1;

	// Any UDP frame is longer than an Ethernet header with a VLAN tag.
	if (bounded && next + VLAN_LEN > end)
		return NULL;
	__be16 type = ethernet->h_proto;
	if (type == bpf_htons(ETH_P_8021Q)) {
		type = *(__be16 *)(next + 2);
		next += VLAN_LEN;
	}

	if (type == bpf_htons(ETH_P_IP)) {
		struct iphdr *ip = next;
		struct udphdr *udp = (void *)(ip + 1);
		if ((bounded && (void *)(udp + 1) > end) || ip->ihl != 5 || ip->protocol != IPPROTO_UDP ||
		    ip->frag_off & bpf_htons(MORE_FRAGMENTS_OR_OFFSET))
			return NULL;
		return look_up(udp, &ip->saddr, &ip->daddr, false);
	}
	if (type == bpf_htons(ETH_P_IPV6)) {
		struct ipv6hdr *ip = next;
		struct udphdr *udp = (void *)(ip + 1);
		if ((bounded && (void *)(udp + 1) > end) || ip->nexthdr != IPPROTO_UDP)
			return NULL;
		return look_up(udp, ip->saddr.in6_u.u6_addr32, ip->daddr.in6_u.u6_addr32, true);
	}
	return NULL;
}

static __always_inline struct flow *find_flow(struct xdp_md *ctx, bool multi_buffer)
{
	void *start = (void *)(long)ctx->data;
	void *end = (void *)(long)ctx->data_end;

	// With a large MTU, mlx5 leaves the linear part empty. Every PDU makes a frame longer than this.
	if (multi_buffer && start + LONGEST_HEADERS > end) {
		// Two bytes in, the IP header is aligned, as the verifier asks of the stack.
		__u8 copy[2 + LONGEST_HEADERS] __attribute__((aligned(8)));
		if (bpf_xdp_load_bytes(ctx, 0, copy + 2, LONGEST_HEADERS))
			return NULL;
		return parse(copy + 2, NULL, false);
	}
	return parse(start, end, true);
}

static __always_inline int redirect(struct xdp_md *ctx, struct flow *flow, __u64 stamp, bool multi_buffer)
{
	__u32 queue = ctx->rx_queue_index;
	struct allowance *allowance = bpf_map_lookup_elem(&allowances, &queue);

	// On a queue without a socket, the test port's own socket gets the packet as it came.
	if (!allowance || bpf_redirect_map(&sockets, queue, XDP_PASS) != XDP_REDIRECT)
		return XDP_PASS;
	// Not atomic: a flow keeps to one queue, and a number given twice is taken for no drop.
	__u32 number = flow->steered++;

	if ((__s32)(allowance->limit - allowance->steered) <= 0)
		return XDP_DROP;
	allowance->steered += multi_buffer ? 1 + (__u32)bpf_xdp_get_buff_len(ctx) / LEAST_FRAME : 1;

	if (bpf_xdp_adjust_head(ctx, -(int)sizeof(struct prefix)))
		return XDP_PASS;
	struct prefix *prefix = (void *)(long)ctx->data;
	if ((void *)(prefix + 1) > (void *)(long)ctx->data_end)
		return XDP_DROP;
	*prefix = (struct prefix){ .stamp = stamp, .token = flow->token, .number = number };
	return XDP_REDIRECT;
}

static __always_inline int handle(struct xdp_md *ctx, bool multi_buffer, bool stamped)
{
	struct flow *flow = find_flow(ctx, multi_buffer);

	if (!flow)
		return guard(ctx, multi_buffer);
	if (stamped) {
		__u64 stamp = 0;
		if (!bpf_xdp_metadata_rx_timestamp(ctx, &stamp) && stamp)
			return redirect(ctx, flow, stamp | STAMP_IS_HARDWARE, multi_buffer);
	}
	return redirect(ctx, flow, bpf_ktime_get_ns(), multi_buffer);
}

SEC("xdp")
int steer(struct xdp_md *ctx)
{
	return handle(ctx, false, false);
}

SEC("xdp")
int steer_frags(struct xdp_md *ctx)
{
	return handle(ctx, true, false);
}

// These two must be bound to a device, which needs Linux 6.3 and native mode.
SEC("xdp")
int stamp(struct xdp_md *ctx)
{
	return handle(ctx, false, true);
}

SEC("xdp")
int stamp_frags(struct xdp_md *ctx)
{
	return handle(ctx, true, true);
}

// The kernel lets only GPL-compatible programs call kfuncs.
char LICENSE[] SEC("license") = "GPL";
