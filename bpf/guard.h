// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// Guards the control ports: drops what cannot be a Setup Request, holds each source to a rate, and
// keeps a flood from many sources from taking the processor that test packets need. It sees only packets that belong to no flow.
// The layouts and the hash are mirrored in src/sys/guard.rs.

#define SECOND 1000000000ULL
#define SETUP_ID 0xACE1
// A client sends one request from each port, or a few if it tries again.
#define SENDER_COST (SECOND / 20)
// A source is quiet while it keeps to one request in this time, with eight at once.
#define QUIET_COST (4 * SECOND)
#define QUIET_HORIZON (8 * QUIET_COST)
// A network is busy above this many times a source's rate.
#define SOURCES_PER_NETWORK 4
// How much further each rank may run its processor into debt.
#define RANK_HORIZON (SECOND / 32)
#define GUARDED_PLACES 1024
#define BUCKETS 16384
#define HISTORIES 524288
#define PROCESSORS 1024

struct guard_terms {
	__u64 seed;
	// The time that one request pays for.
	__u64 source_cost;
	__u64 processor_cost;
};

struct processor {
	__u64 malformed;
	__u64 source_rate;
	__u64 overflow;
	__u64 paid_until;
} __attribute__((aligned(64)));

// Processors may race on one, which at worst lets a request through.
struct bucket {
	__u64 owner;
	__u64 paid_until;
};

SHARED_ARRAY(guard_terms, struct guard_terms, 1);
// The hash of each guarded address and port, at one of two places. The host may forward others' control traffic.
SHARED_ARRAY(guard_ports, __u64, GUARDED_PLACES);
SHARED_ARRAY(guard_processors, struct processor, PROCESSORS);
// By address and port, and by address. Apart, because a flood from many ports fills the first.
SHARED_ARRAY(guard_senders, struct bucket, BUCKETS);
SHARED_ARRAY(guard_sources, struct bucket, BUCKETS);
SHARED_ARRAY(guard_networks, struct bucket, BUCKETS);
// By address, within busy networks only.
SHARED_ARRAY(guard_histories, struct bucket, HISTORIES);

struct request {
	// An IPv4 address is the first word, with the rest zero. Of an IPv6 source, only the /64 counts.
	__u32 source[2];
	__u32 destination[4];
	__u32 version;
	__u32 hop_limit;
	struct udphdr udp;
	__be16 id;
};

static __always_inline __u64 mix(__u64 hash, __u32 word)
{
	hash = (hash ^ word) * 0x9E3779B97F4A7C15ULL;
	return hash ^ hash >> 32;
}

static __always_inline bool is_guarded(const struct request *request, __u64 seed)
{
	__u64 hash = mix(mix(seed, request->version), bpf_ntohs(request->udp.dest));

#pragma unroll
	for (int word = 0; word < 4; word++)
		hash = mix(hash, request->destination[word]);
#pragma unroll
	for (int probe = 0; probe < 2; probe++) {
		__u32 key = (hash >> 16 * probe) % GUARDED_PLACES;
		__u64 *place = bpf_map_lookup_elem(&guard_ports, &key);
		if (place && *place == hash)
			return true;
	}
	return false;
}

static __always_inline bool could_be_setup(const struct request *request)
{
	__u32 len = bpf_ntohs(request->udp.len) - sizeof(struct udphdr);

	// The longest is draft -07's, whose mode 3 encrypts the identifier.
	return len == 68 || ((len == 56 || len == 52 || len == 48) && request->id == bpf_htons(SETUP_ID));
}

static __always_inline bool books(__u64 *paid_until, __u64 now, __u64 cost, __u64 horizon)
{
	__u64 until = (*paid_until > now ? *paid_until : now) + cost;

	if (until > now + horizon)
		return false;
	*paid_until = until;
	return true;
}

static __always_inline bool pays(void *buckets, __u32 count, __u64 owner, __u64 now, __u64 cost, __u64 horizon)
{
	__u32 key = owner % count;
	struct bucket *bucket = bpf_map_lookup_elem(buckets, &key);

	// Nobody inherits another's debt, so no number of forged sources can shut an honest one out.
	if (!bucket || (bucket->owner != owner && bucket->paid_until > now))
		return true;
	bucket->owner = owner;
	return books(&bucket->paid_until, now, cost, horizon);
}

static __always_inline __u64 hash_source(const struct request *request, __u64 seed)
{
	return mix(mix(mix(seed, request->version), request->source[0]), request->source[1]);
}

static __always_inline bool is_within_rate(const struct request *request, const struct guard_terms *terms, __u64 now)
{
	__u64 source = hash_source(request, terms->seed);

	// First, so that one broken gateway uses up nothing of its carrier NAT's rate.
	if (!pays(&guard_senders, BUCKETS, mix(source, request->udp.source), now, SENDER_COST, SECOND))
		return false;
	// One who forges an address is seldom as many hops away as its owner, so each distance has a little more.
	return pays(&guard_sources, BUCKETS, source, now, terms->source_cost, SECOND) ||
	       pays(&guard_sources, BUCKETS, mix(source, request->hop_limit), now, SENDER_COST, SECOND);
}

// Who goes first when a processor has too many requests. A network is an IPv4 /16 or an IPv6 /32.
static __always_inline int rank(const struct request *request, const struct guard_terms *terms, __u64 now)
{
	__u32 prefix = request->source[0] & (request->version == 4 ? bpf_htonl(0xffff0000) : ~0u);
	__u64 network = mix(mix(terms->seed, request->version), prefix);

	if (pays(&guard_networks, BUCKETS, network, now, terms->source_cost / SOURCES_PER_NETWORK, SECOND / 8))
		return 3;
	return pays(&guard_histories, HISTORIES, hash_source(request, terms->seed), now, QUIET_COST, QUIET_HORIZON) ? 2 : 1;
}

// False for all but a whole UDP datagram with plain headers. `end` is the packet's if `bounded`.
static __always_inline bool read_request(struct request *request, void *start, void *end, bool bounded)
{
	void *ip = start + ETH_HLEN;
	void *udp;

	if (bounded && ip + VLAN_LEN > end)
		return false;
	if (*(__be16 *)(ip - 2) == bpf_htons(ETH_P_8021Q))
		ip += VLAN_LEN;
	__be16 type = *(__be16 *)(ip - 2);

	if (type == bpf_htons(ETH_P_IP)) {
		struct iphdr *v4 = ip;
		udp = v4 + 1;
		if ((bounded && udp > end) || v4->ihl != 5 || v4->protocol != IPPROTO_UDP ||
		    v4->frag_off & bpf_htons(MORE_FRAGMENTS_OR_OFFSET))
			return false;
		request->version = 4;
		request->hop_limit = v4->ttl;
		request->source[0] = v4->saddr;
		request->destination[0] = v4->daddr;
	} else if (type == bpf_htons(ETH_P_IPV6)) {
		struct ipv6hdr *v6 = ip;
		udp = v6 + 1;
		if ((bounded && udp > end) || v6->nexthdr != IPPROTO_UDP)
			return false;
		request->version = 6;
		request->hop_limit = v6->hop_limit;
		__builtin_memcpy(request->source, &v6->saddr, sizeof(request->source));
		__builtin_memcpy(request->destination, &v6->daddr, sizeof(request->destination));
	} else {
		return false;
	}

	__be16 *id = udp + sizeof(struct udphdr);
	if (bounded && (void *)(id + 1) > end)
		return false;
	request->udp = *(struct udphdr *)udp;
	request->id = *id;
	return true;
}

static __always_inline bool find_request(struct request *request, struct xdp_md *ctx, bool multi_buffer)
{
	void *start = (void *)(long)ctx->data;
	void *end = (void *)(long)ctx->data_end;
	__u8 copy[2 + LONGEST_HEADERS + 2] __attribute__((aligned(8)));

	// As in find_flow, the linear part may be empty.
	if (multi_buffer && start + ETH_HLEN > end)
		return !bpf_xdp_load_bytes(ctx, 0, copy + 2, sizeof(copy) - 2) && read_request(request, copy + 2, NULL, false);
	return read_request(request, start, end, true);
}

static __always_inline int guard(struct xdp_md *ctx, bool multi_buffer)
{
	struct request request = {};
	__u32 key = 0;

	if (!find_request(&request, ctx, multi_buffer))
		return XDP_PASS;
	struct guard_terms *terms = bpf_map_lookup_elem(&guard_terms, &key);
	if (!terms || !is_guarded(&request, terms->seed))
		return XDP_PASS;
	key = bpf_get_smp_processor_id() % PROCESSORS;
	struct processor *processor = bpf_map_lookup_elem(&guard_processors, &key);
	if (!processor)
		return XDP_PASS;

	if (!could_be_setup(&request)) {
		processor->malformed++;
		return XDP_DROP;
	}
	__u64 now = bpf_ktime_get_ns();
	if (!is_within_rate(&request, terms, now)) {
		processor->source_rate++;
		return XDP_DROP;
	}
	if (!books(&processor->paid_until, now, terms->processor_cost, rank(&request, terms, now) * RANK_HORIZON)) {
		processor->overflow++;
		return XDP_DROP;
	}
	return XDP_PASS;
}
