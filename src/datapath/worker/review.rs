//! What a flow needs now and then, and not for each packet: a way out, and the host's news.

use super::counters::Counter;
use super::flow::Flow;
use super::queue::{PORTS, Queue};
use crate::session::HostNews;
use crate::sys::udp;
use crate::units::{MILLI, Moment, Nanos};

const PERIOD: Nanos = 25 * MILLI;

/// Always the same queue while there are the same, or the flow would reorder itself.
fn choose_queue<K>(queues: &[Box<Queue<K>>], egress: u64, slot: usize) -> Option<u16> {
    let eligible =
        || (0..).zip(queues).filter(|(_, queue)| queue.egress() & egress != 0).map(|(index, _)| index);
    eligible().nth(slot.checked_rem(eligible().count())?)
}

fn sum_of_ports(counters: &[Counter; PORTS], mut ports: u64) -> u64 {
    let mut sum = 0;
    while ports != 0 {
        sum += counters[ports.trailing_zeros() as usize].get();
        ports &= ports - 1;
    }
    sum
}

#[cold]
pub fn review<K>(flow: &mut Flow, now: Moment, queues: &[Box<Queue<K>>], port_drops: &[Counter; PORTS]) {
    flow.next_review = now + PERIOD;
    let egress = flow.egress(now);
    flow.queue = choose_queue(queues, egress, flow.token.slot());
    if flow.queue.is_none() {
        flow.lacked_queue_after.get_or_insert(flow.inlet.arrivals());
    }
    if let (Some(watch), Some(link)) = (&mut flow.split_watch, &flow.socket) {
        watch.observe(flow.inlet.steered.expected, link.received);
    }

    let session = &mut flow.inlet.session;
    let drops = sum_of_ports(port_drops, flow.ingress);
    match flow.told_port_drops.replace(drops) {
        // The first review only marks where the flow begins.
        None => flow.told_wait = now,
        Some(told) if drops > told => session.hear(HostNews::PortDrops(drops - told)),
        Some(_) => {}
    }
    let wait = flow.queue.and_then(|index| queues[usize::from(index)].wait);
    if let Some((learned, news)) = wait.filter(|&(learned, _)| learned > flow.told_wait) {
        flow.told_wait = learned;
        session.hear(news);
    }
    let Some(link) = &mut flow.socket else { return };
    link.fit_send_buffer(now);
    if std::mem::take(&mut link.too_big)
        && let Ok(mtu) = udp::path_mtu(&link.socket)
    {
        session.hear(HostNews::PathMtu(mtu));
    }
}
