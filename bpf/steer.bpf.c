// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Steers the datagrams of admitted flows to AF_XDP sockets, and passes everything else to the kernel.
// The layouts here are mirrored in src/sys/steering.rs.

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

// IPv4 addresses are mapped into IPv6.
struct flow_key {
	__be32 remote[4];
	__be32 local[4];
	__be16 remote_port;
	__be16 local_port;
};

struct flow {
	__u32 token;
	__u32 steered;
};

// Put in front of the frame, because not every kernel and driver has a metadata area.
struct prefix {
	__u64 stamp;
	__u32 token;
	// Counts the flow's frames. A gap tells the worker that its own ring dropped some.
	__u32 number;
};

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 65536);
	__type(key, struct flow_key);
	__type(value, struct flow);
} flows SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_XSKMAP);
	__uint(max_entries, 1024);
	__type(key, __u32);
	__type(value, __u32);
} sockets SEC(".maps");

extern int bpf_xdp_metadata_rx_timestamp(const struct xdp_md *ctx, __u64 *timestamp) __ksym __weak;

static __always_inline struct flow *find_flow(struct xdp_md *ctx)
{
	void *end = (void *)(long)ctx->data_end;
	struct ethhdr *ethernet = (void *)(long)ctx->data;
	void *next = ethernet + 1;
	struct flow_key key = {};

	// Any UDP frame is longer than an Ethernet header with a VLAN tag.
	if (next + 4 > end)
		return NULL;
	__be16 type = ethernet->h_proto;
	if (type == bpf_htons(ETH_P_8021Q)) {
		type = *(__be16 *)(next + 2);
		next += 4;
	}

	if (type == bpf_htons(ETH_P_IP)) {
		struct iphdr *ip = next;
		next = ip + 1;
		if (next > end || ip->ihl != 5 || ip->protocol != IPPROTO_UDP ||
		    ip->frag_off & bpf_htons(MORE_FRAGMENTS_OR_OFFSET))
			return NULL;
		key.remote[2] = key.local[2] = bpf_htonl(0xffff);
		key.remote[3] = ip->saddr;
		key.local[3] = ip->daddr;
	} else if (type == bpf_htons(ETH_P_IPV6)) {
		struct ipv6hdr *ip = next;
		next = ip + 1;
		if (next > end || ip->nexthdr != IPPROTO_UDP)
			return NULL;
		__builtin_memcpy(key.remote, &ip->saddr, sizeof(key.remote));
		__builtin_memcpy(key.local, &ip->daddr, sizeof(key.local));
		// On the wire such an address is forged, and must not match an IPv4 flow.
		if (!key.remote[0] && !key.remote[1] && key.remote[2] == bpf_htonl(0xffff))
			return NULL;
	} else {
		return NULL;
	}

	struct udphdr *udp = next;
	if ((void *)(udp + 1) > end)
		return NULL;
	key.remote_port = udp->source;
	key.local_port = udp->dest;
	return bpf_map_lookup_elem(&flows, &key);
}

static __always_inline int redirect(struct xdp_md *ctx, struct flow *flow, __u64 stamp)
{
	__u32 queue = ctx->rx_queue_index;
	__u32 number = __sync_fetch_and_add(&flow->steered, 1);

	if (bpf_xdp_adjust_head(ctx, -(int)sizeof(struct prefix)))
		return XDP_DROP;
	struct prefix *prefix = (void *)(long)ctx->data;
	if ((void *)(prefix + 1) > (void *)(long)ctx->data_end)
		return XDP_DROP;
	*prefix = (struct prefix){ .stamp = stamp, .token = flow->token, .number = number };
	return bpf_redirect_map(&sockets, queue, XDP_DROP);
}

SEC("xdp")
int steer(struct xdp_md *ctx)
{
	struct flow *flow = find_flow(ctx);

	return flow ? redirect(ctx, flow, bpf_ktime_get_ns()) : XDP_PASS;
}

// Must be bound to a device, which needs Linux 6.3 and native mode.
SEC("xdp")
int steer_stamped(struct xdp_md *ctx)
{
	struct flow *flow = find_flow(ctx);
	__u64 stamp = 0;

	if (!flow)
		return XDP_PASS;
	if (bpf_xdp_metadata_rx_timestamp(ctx, &stamp) || !stamp)
		return redirect(ctx, flow, bpf_ktime_get_ns());
	return redirect(ctx, flow, stamp | STAMP_IS_HARDWARE);
}

// The kernel lets only GPL-compatible programs call kfuncs.
char LICENSE[] SEC("license") = "GPL";
