// SPDX-License-Identifier: Apache-2.0 OR GPL-2.0-only
// A model of a NIC that stamps, for tests in a guest only: two cabled ports with native XDP, zero-copy,
// receive and send stamps, checksum offload and a PTP clock. Tests steer it through its parameters.

#include <linux/bpf.h>
#include <linux/dma-mapping.h>
#include <linux/etherdevice.h>
#include <linux/ethtool.h>
#include <linux/filter.h>
#include <linux/module.h>
#include <linux/net_tstamp.h>
#include <linux/platform_device.h>
#include <linux/ptp_clock_kernel.h>
#include <net/checksum.h>
#include <net/xdp_sock_drv.h>

#define PARAMETER(type, name, description) \
	static type name;                  \
	module_param(name, type, 0644);    \
	MODULE_PARM_DESC(name, description)

PARAMETER(long, offset_ns, "How far the clock is ahead of the wall clock; a change is a step");
PARAMETER(long, fast_ppm, "How much faster the clock runs");
PARAMETER(uint, poll_delay_us, "A frame waits up to this long between its stamp and its poll");
PARAMETER(uint, unstamped_every, "Every nth frame gets no stamp");
PARAMETER(uint, missed_every, "Every nth long frame is dropped, and counted as missed");
PARAMETER(uint, line_mbps, "The rate at which a port sends, without Ethernet headers; 0 is no limit");
PARAMETER(bool, empty_linear, "A program that takes fragments gets each frame as one, as from mlx5");
PARAMETER(ulong, offloaded, "Counts the checksums that were finished for zero-copy");

#define LARGEST_MTU 3600
#define LONG_FRAME 1000
// How far ahead of the line a port takes frames.
#define SEND_AHEAD_NS (50 * NSEC_PER_USEC)

// On the cable, or waiting for its poll.
struct frame {
	struct list_head list;
	u64 ready;
	u64 stamp;
	u32 len;
	u8 data[];
};

struct port {
	struct net_device *dev;
	struct port *peer;
	struct napi_struct napi;
	struct hrtimer timer;
	struct bpf_prog __rcu *program;
	struct xsk_buff_pool *pool;
	struct xdp_rxq_info page_queue;
	struct xdp_rxq_info pool_queue;
	struct kernel_hwtstamp_config stamping;
	spinlock_t lock;
	struct list_head frames;
	u64 arrivals;
	u64 held_until;
	u64 line_free;
};

// A zero-copy buffer has room for the driver behind its xdp_buff too.
struct stamped_buff {
	struct xdp_buff xdp;
	u64 stamp;
};

static struct platform_device *card;
static struct ptp_clock *phc;
static struct net_device *devices[2];

static u64 nic_time(u64 monotonic)
{
	return ktime_mono_to_real(monotonic) + offset_ns + div_s64(monotonic * fast_ppm, 1000000);
}

static int clock_read(struct ptp_clock_info *info, struct timespec64 *time)
{
	*time = ns_to_timespec64(nic_time(ktime_get_ns()));
	return 0;
}

static int clock_set(struct ptp_clock_info *info, const struct timespec64 *time)
{
	offset_ns += timespec64_to_ns(time) - nic_time(ktime_get_ns());
	return 0;
}

static struct ptp_clock_info clock_info = {
	.owner = THIS_MODULE,
	.name = "stampnic",
	.gettime64 = clock_read,
	.settime64 = clock_set,
};

static void poll_at(struct port *port, u64 time)
{
	if (!hrtimer_is_queued(&port->timer) || time < hrtimer_get_expires_ns(&port->timer))
		hrtimer_start(&port->timer, time, HRTIMER_MODE_ABS);
}

static enum hrtimer_restart interrupt(struct hrtimer *timer)
{
	napi_schedule(&container_of(timer, struct port, timer)->napi);
	return HRTIMER_NORESTART;
}

static void arrive(struct port *port, struct frame *frame, u64 time)
{
	u64 number = ++port->arrivals;
	bool stamped = port->stamping.rx_filter == HWTSTAMP_FILTER_ALL && !(unstamped_every && number % unstamped_every == 0);

	if (missed_every && number % missed_every == 0 && frame->len >= LONG_FRAME) {
		port->dev->stats.rx_missed_errors++;
		kfree(frame);
		return;
	}
	if (time > port->held_until)
		port->held_until = time + get_random_u32_below(poll_delay_us + 1) * NSEC_PER_USEC;
	frame->ready = port->held_until;
	frame->stamp = stamped ? nic_time(time) : 0;
	spin_lock(&port->lock);
	list_add_tail(&frame->list, &port->frames);
	spin_unlock(&port->lock);
	poll_at(port, frame->ready);
}

static bool line_is_busy(struct port *port)
{
	bool busy = port->line_free > ktime_get_ns() + SEND_AHEAD_NS;

	if (busy)
		poll_at(port, port->line_free - SEND_AHEAD_NS);
	return busy;
}

// Gives the time at which the frame leaves.
static u64 transmit(struct port *port, struct frame *frame)
{
	u64 time = max(ktime_get_ns(), port->line_free);

	port->line_free = time + (line_mbps ? (frame->len - ETH_HLEN) * 8000 / line_mbps : 0);
	port->dev->stats.tx_packets++;
	if (netif_running(port->peer->dev))
		arrive(port->peer, frame, time);
	else
		kfree(frame);
	return time;
}

static struct frame *new_frame(u32 len)
{
	struct frame *frame = kmalloc(struct_size(frame, data, len), GFP_ATOMIC);

	if (frame)
		frame->len = len;
	return frame;
}

static netdev_tx_t send_skb(struct sk_buff *skb, struct net_device *dev)
{
	struct port *port = netdev_priv(dev);
	struct frame *frame = new_frame(skb->len);

	if (frame) {
		if (skb->ip_summed == CHECKSUM_PARTIAL)
			skb_checksum_help(skb);
		skb_copy_bits(skb, 0, frame->data, skb->len);
		skb_tx_timestamp(skb);
		transmit(port, frame);
	}
	dev_consume_skb_any(skb);
	if (line_is_busy(port))
		netif_stop_queue(dev);
	return NETDEV_TX_OK;
}

static void finish_checksum(u16 start, u16 offset, void *private)
{
	struct frame *frame = private;
	__sum16 sum = csum_fold(csum_partial(frame->data + start, frame->len - start, 0)) ?: CSUM_MANGLED_0;

	memcpy(frame->data + start + offset, &sum, sizeof(sum));
	offloaded++;
}

static void request_send_stamp(void *private)
{
}

static u64 fill_send_stamp(void *private)
{
	return *(u64 *)private;
}

static const struct xsk_tx_metadata_ops send_metadata = {
	.tmo_request_timestamp = request_send_stamp,
	.tmo_fill_timestamp = fill_send_stamp,
	.tmo_request_checksum = finish_checksum,
};

// Says whether it has sent all that it can for now.
static bool send_zero_copy(struct port *port, int budget)
{
	struct xsk_buff_pool *pool = port->pool;
	struct xdp_desc descriptor;
	int sent = 0;

	while (sent < budget && !line_is_busy(port) && xsk_tx_peek_desc(pool, &descriptor)) {
		struct xsk_tx_metadata *metadata = xsk_buff_get_metadata(pool, descriptor.addr);
		struct frame *frame = new_frame(descriptor.len);
		struct xsk_tx_metadata_compl completion = {};
		u64 stamp;

		sent++;
		if (!frame)
			continue;
		memcpy(frame->data, xsk_buff_raw_get_data(pool, descriptor.addr), descriptor.len);
		xsk_tx_metadata_request(metadata, &send_metadata, frame);
		xsk_tx_metadata_to_compl(metadata, &completion);
		stamp = nic_time(transmit(port, frame));
		if (port->stamping.tx_type == HWTSTAMP_TX_ON)
			xsk_tx_metadata_complete(&completion, &send_metadata, &stamp);
	}
	xsk_tx_release(pool);
	xsk_tx_completed(pool, sent);
	xsk_set_tx_need_wakeup(pool);
	return sent < budget;
}

static int read_receive_stamp(const struct xdp_md *ctx, u64 *stamp)
{
	*stamp = ((const struct stamped_buff *)ctx)->stamp;
	return *stamp ? 0 : -ENODATA;
}

static const struct xdp_metadata_ops receive_metadata = { .xmo_rx_timestamp = read_receive_stamp };

// Gives the verdict. Unless that is XDP_REDIRECT, the buffer is still the caller's.
static u32 run(struct port *port, struct bpf_prog *program, struct xdp_buff *xdp, const struct frame *frame)
{
	u32 verdict;

	((struct stamped_buff *)xdp)->stamp = frame->stamp;
	verdict = bpf_prog_run_xdp(program, xdp);
	return verdict == XDP_REDIRECT && xdp_do_redirect(port->dev, xdp, program) ? XDP_DROP : verdict;
}

static u32 run_in_pool(struct port *port, struct bpf_prog *program, const struct frame *frame)
{
	struct xdp_buff *xdp = xsk_buff_alloc(port->pool);
	u32 verdict;

	if (!xdp) {
		port->dev->stats.rx_missed_errors++;
		return XDP_DROP;
	}
	xsk_buff_set_size(xdp, frame->len);
	memcpy(xdp->data, frame->data, frame->len);
	verdict = run(port, program, xdp, frame);
	if (verdict != XDP_REDIRECT)
		xsk_buff_free(xdp);
	return verdict;
}

static u32 run_in_pages(struct port *port, struct bpf_prog *program, const struct frame *frame)
{
	bool as_fragment = empty_linear && program->aux->xdp_has_frags;
	struct page *head = alloc_pages(GFP_ATOMIC | __GFP_COMP, 1);
	struct page *fragment = as_fragment ? alloc_page(GFP_ATOMIC) : NULL;
	struct stamped_buff buff;
	u32 verdict = XDP_DROP;

	if (head && (fragment || !as_fragment)) {
		xdp_init_buff(&buff.xdp, 2 * PAGE_SIZE, &port->page_queue);
		xdp_prepare_buff(&buff.xdp, page_address(head), XDP_PACKET_HEADROOM, fragment ? 0 : frame->len, true);
		memcpy(fragment ? page_address(fragment) : buff.xdp.data, frame->data, frame->len);
		if (fragment) {
			struct skb_shared_info *shared = xdp_get_shared_info_from_buff(&buff.xdp);

			shared->nr_frags = 1;
			shared->xdp_frags_size = frame->len;
			skb_frag_fill_page_desc(&shared->frags[0], fragment, 0, frame->len);
			xdp_buff_set_frags_flag(&buff.xdp);
		}
		verdict = run(port, program, &buff.xdp, frame);
	}
	if (verdict != XDP_REDIRECT && head)
		put_page(head);
	if (verdict != XDP_REDIRECT && fragment)
		put_page(fragment);
	return verdict;
}

static void receive(struct port *port, const struct frame *frame)
{
	struct bpf_prog *program = rcu_dereference_bh(port->program);
	struct sk_buff *skb;

	port->dev->stats.rx_packets++;
	if (program && (port->pool ? run_in_pool : run_in_pages)(port, program, frame) != XDP_PASS)
		return;
	skb = napi_alloc_skb(&port->napi, frame->len);
	if (!skb)
		return;
	skb_put_data(skb, frame->data, frame->len);
	skb_hwtstamps(skb)->hwtstamp = frame->stamp;
	skb->protocol = eth_type_trans(skb, port->dev);
	netif_receive_skb(skb);
}

static struct frame *next_frame(struct port *port)
{
	struct frame *frame;

	guard(spinlock)(&port->lock);
	frame = list_first_entry_or_null(&port->frames, struct frame, list);
	if (frame && frame->ready > ktime_get_ns()) {
		poll_at(port, frame->ready);
		return NULL;
	}
	if (frame)
		list_del(&frame->list);
	return frame;
}

static int poll_port(struct napi_struct *napi, int budget)
{
	struct port *port = container_of(napi, struct port, napi);
	struct frame *frame;
	int received = 0;
	bool all_sent;

	if (!line_is_busy(port))
		netif_wake_queue(port->dev);
	all_sent = !port->pool || send_zero_copy(port, budget);
	for (; received < budget && (frame = next_frame(port)); received++) {
		receive(port, frame);
		kfree(frame);
	}
	xdp_do_flush();
	if (!all_sent || received == budget)
		return budget;
	napi_complete_done(napi, received);
	return received;
}

static int wake(struct net_device *dev, u32 queue, u32 flags)
{
	struct port *port = netdev_priv(dev);

	local_bh_disable();
	napi_schedule(&port->napi);
	local_bh_enable();
	return 0;
}

static int set_pool(struct port *port, struct xsk_buff_pool *pool)
{
	int error = pool ? xsk_pool_dma_map(pool, &card->dev, 0) : 0;

	if (error)
		return error;
	if (pool)
		xsk_pool_set_rxq_info(pool, &port->pool_queue);
	napi_disable(&port->napi);
	swap(port->pool, pool);
	napi_enable(&port->napi);
	if (pool)
		xsk_pool_dma_unmap(pool, 0);
	return wake(port->dev, 0, 0);
}

static int configure_xdp(struct net_device *dev, struct netdev_bpf *request)
{
	struct port *port = netdev_priv(dev);
	struct bpf_prog *old;

	if (request->command == XDP_SETUP_XSK_POOL)
		return set_pool(port, request->xsk.pool);
	if (request->command != XDP_SETUP_PROG)
		return -EINVAL;
	old = rcu_replace_pointer(port->program, request->prog, true);
	if (old)
		bpf_prog_put(old);
	return 0;
}

static int get_stamping(struct net_device *dev, struct kernel_hwtstamp_config *config)
{
	struct port *port = netdev_priv(dev);

	config->tx_type = port->stamping.tx_type;
	config->rx_filter = port->stamping.rx_filter;
	return 0;
}

static int set_stamping(struct net_device *dev, struct kernel_hwtstamp_config *config, struct netlink_ext_ack *extack)
{
	((struct port *)netdev_priv(dev))->stamping = *config;
	return 0;
}

static int describe_stamping(struct net_device *dev, struct kernel_ethtool_ts_info *info)
{
	info->so_timestamping = SOF_TIMESTAMPING_TX_SOFTWARE | SOF_TIMESTAMPING_TX_HARDWARE |
				SOF_TIMESTAMPING_RX_HARDWARE | SOF_TIMESTAMPING_RAW_HARDWARE;
	info->phc_index = ptp_clock_index(phc);
	info->tx_types = BIT(HWTSTAMP_TX_OFF) | BIT(HWTSTAMP_TX_ON);
	info->rx_filters = BIT(HWTSTAMP_FILTER_NONE) | BIT(HWTSTAMP_FILTER_ALL);
	return 0;
}

static const struct net_device_ops operations = {
	.ndo_start_xmit = send_skb,
	.ndo_bpf = configure_xdp,
	.ndo_xsk_wakeup = wake,
	.ndo_hwtstamp_get = get_stamping,
	.ndo_hwtstamp_set = set_stamping,
};

static const struct ethtool_ops tools = { .get_ts_info = describe_stamping };

static struct net_device *new_port(const char *name)
{
	struct net_device *dev = alloc_netdev(sizeof(struct port), name, NET_NAME_PREDICTABLE, ether_setup);
	struct port *port;

	if (!dev)
		return NULL;
	SET_NETDEV_DEV(dev, &card->dev);
	eth_hw_addr_random(dev);
	dev->max_mtu = LARGEST_MTU;
	dev->features = dev->hw_features = NETIF_F_HW_CSUM;
	dev->xdp_features = NETDEV_XDP_ACT_BASIC | NETDEV_XDP_ACT_REDIRECT | NETDEV_XDP_ACT_XSK_ZEROCOPY |
			    NETDEV_XDP_ACT_RX_SG;
	dev->netdev_ops = &operations;
	dev->ethtool_ops = &tools;
	dev->xdp_metadata_ops = &receive_metadata;
	dev->xsk_tx_metadata_ops = &send_metadata;

	port = netdev_priv(dev);
	port->dev = dev;
	spin_lock_init(&port->lock);
	INIT_LIST_HEAD(&port->frames);
	hrtimer_init(&port->timer, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
	port->timer.function = interrupt;
	netif_napi_add(dev, &port->napi, poll_port);
	napi_enable(&port->napi);
	if (xdp_rxq_info_reg(&port->page_queue, dev, 0, 0) ||
	    xdp_rxq_info_reg_mem_model(&port->page_queue, MEM_TYPE_PAGE_ORDER0, NULL) ||
	    xdp_rxq_info_reg(&port->pool_queue, dev, 0, 0) ||
	    xdp_rxq_info_reg_mem_model(&port->pool_queue, MEM_TYPE_XSK_BUFF_POOL, NULL))
		return NULL;
	return dev;
}

// It is never unloaded, and a failure ends its guest, so nothing is given back.
static int __init stampnic_init(void)
{
	struct port *ports[2];

	card = platform_device_register_simple("stampnic", PLATFORM_DEVID_NONE, NULL, 0);
	if (IS_ERR(card))
		return PTR_ERR(card);
	dma_coerce_mask_and_coherent(&card->dev, DMA_BIT_MASK(64));
	phc = ptp_clock_register(&clock_info, &card->dev);
	if (IS_ERR(phc))
		return PTR_ERR(phc);
	devices[0] = new_port("server0");
	devices[1] = new_port("client0");
	if (!devices[0] || !devices[1])
		return -ENOMEM;
	ports[0] = netdev_priv(devices[0]);
	ports[1] = netdev_priv(devices[1]);
	ports[0]->peer = ports[1];
	ports[1]->peer = ports[0];
	return register_netdev(devices[0]) ?: register_netdev(devices[1]);
}
module_init(stampnic_init);

MODULE_DESCRIPTION("A model of a NIC that stamps, for the tests of udpstx");
MODULE_LICENSE("GPL");
