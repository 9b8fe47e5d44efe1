//! The real rings, against what drivers and old kernels do by their source. No guest has these NICs.

use std::collections::VecDeque;

use udpstx::internals::datapath::ports::driver::{Habits, PoolNeeds};
use udpstx::internals::sys::netlink::ReceiveDrops;
use udpstx::internals::sys::nic::RingSizes;
use udpstx::internals::sys::xsk::memory::{self, Device};
use udpstx::internals::sys::xsk::{
    Abilities, ChecksumRequest, Descriptor, HEADROOM, Kernel, Layout, Rings, SendClock,
};
use udpstx::internals::units::{MILLI, TICK};

use crate::rig::START;

const NIC_RINGS: RingSizes = RingSizes { receive: 512, send: 256, most_receive: 4096 };

#[derive(Clone, Copy, Default)]
struct Quirks {
    /// Copy mode before Linux 6.17: 32 frames a call, and no word of how far it has read.
    old_copy_mode: bool,
    /// igc in Linux 6.7 takes a frame before it looks for room.
    takes_one_too_many: bool,
    /// ice looks for completions only when it is woken.
    completes_when_woken: bool,
    no_carrier: bool,
}

struct Driver {
    device: Device,
    quirks: Quirks,
    ring: VecDeque<Descriptor>,
    done: Vec<Descriptor>,
    /// The first word of each frame that has left.
    wire: Vec<u32>,
    woken: bool,
    kicks: usize,
}

impl Driver {
    /// The NIC sends this many frames from its own ring.
    fn run(&mut self, frames: usize) {
        for frame in self.ring.drain(..frames.min(self.ring.len())) {
            self.wire.push(u32::from_ne_bytes(*self.device.bytes(&frame).first_chunk().unwrap()));
            self.done.push(frame);
        }
        if !self.quirks.completes_when_woken {
            self.complete();
        }
    }

    fn complete(&mut self) {
        self.done.drain(..).for_each(|frame| self.device.complete(&frame));
    }
}

impl Kernel for Driver {
    fn kick(&mut self) -> Result<(), i32> {
        self.kicks += 1;
        self.wake_receiver()?;
        self.complete();
        for _ in 0..if self.quirks.old_copy_mode { 32 } else { usize::MAX } {
            if self.ring.len() == NIC_RINGS.send as usize {
                if self.quirks.takes_one_too_many {
                    self.device.take();
                }
                break;
            }
            let Some(frame) = self.device.take() else {
                self.device.publish_taken();
                return Ok(());
            };
            self.ring.push_back(frame);
        }
        if self.quirks.old_copy_mode {
            return Err(libc::EAGAIN);
        }
        self.device.publish_taken();
        Ok(())
    }

    fn wake_receiver(&mut self) -> Result<(), i32> {
        self.woken |= !self.quirks.no_carrier;
        if self.quirks.no_carrier { Err(libc::ENETDOWN) } else { Ok(()) }
    }
}

fn layout(driver: &str, mtu: u32, zero_copy: bool) -> Layout {
    PoolNeeds { habits: Habits::of(driver), nic_rings: Some(NIC_RINGS), ..PoolNeeds::new(4096, mtu) }
        .layout(zero_copy)
}

fn rings_with(driver: &str, quirks: Quirks, abilities: Abilities) -> Rings<Driver> {
    let kernel = |device| Driver {
        device,
        quirks,
        ring: VecDeque::new(),
        done: Vec::new(),
        wire: Vec::new(),
        woken: false,
        kicks: 0,
    };
    let zero_copy = !quirks.old_copy_mode;
    memory::rings(layout(driver, 1500, zero_copy), Abilities { zero_copy, ..abilities }, kernel).unwrap()
}

fn rings(driver: &str, quirks: Quirks) -> Rings<Driver> {
    rings_with(driver, quirks, Abilities::default())
}

/// Keeps the rings full above a NIC that is slower, then lets them drain. Gives how many frames were queued.
fn saturate(rings: &mut Rings<Driver>) -> u32 {
    let mut queued = 0u32;
    for tick in 0..2000 {
        rings.queue(if tick < 1000 { 128 } else { 0 }, 100, false, |frame| {
            frame.bytes[..4].copy_from_slice(&queued.to_ne_bytes());
            queued += 1;
        });
        let before = rings.kernel.kicks;
        rings.flush(START + tick * TICK);
        assert!(rings.kernel.kicks - before <= 8, "it spins on a busy device");
        rings.kernel.run(50);
    }
    queued
}

#[test]
fn a_saturated_sender_loses_no_frame_and_gets_each_back() {
    for (driver, quirks) in [
        ("igb", Quirks { old_copy_mode: true, ..Quirks::default() }),
        ("igc", Quirks { takes_one_too_many: true, ..Quirks::default() }),
        ("ice", Quirks { completes_when_woken: true, ..Quirks::default() }),
    ] {
        let mut rings = rings(driver, quirks);
        let queued = saturate(&mut rings);
        assert!(queued > 45_000, "{driver}: {queued}");
        assert!(rings.kernel.wire.iter().copied().eq(0..queued), "{driver}");
        assert_eq!(rings.in_flight(), 0, "{driver}");
    }
}

#[test]
fn the_model_of_igc_does_lose_frames_from_a_sender_that_does_not_know_it() {
    let mut rings = rings("igb", Quirks { takes_one_too_many: true, ..Quirks::default() });
    let queued = saturate(&mut rings);
    assert!(rings.kernel.wire.len() < queued as usize);
}

#[test]
fn a_queue_is_filled_before_the_bind_and_woken_once_there_is_a_carrier() {
    let mut rings = rings("ice", Quirks { no_carrier: true, ..Quirks::default() });
    assert!(rings.kernel.device.take_empty().is_some());
    assert!(rings.flush(START).link_down && !rings.kernel.woken);
    rings.kernel.quirks.no_carrier = false;
    assert!(!rings.flush(START).link_down && rings.kernel.woken);
}

#[test]
fn no_receive_ring_can_overflow_and_a_full_backlog_leaves_the_nic_its_frames() {
    let mut rings = rings("mlx5_core", Quirks::default());
    let backlog = layout("mlx5_core", 1500, true).backlog;
    for _ in 0..3 {
        let mut delivered = 0;
        while let Some(chunk) = rings.kernel.device.take_empty() {
            assert!(rings.kernel.device.deliver(chunk, 100, false).is_some(), "the ring is full");
            delivered += 1;
        }
        assert!(delivered >= backlog + NIC_RINGS.receive);
        while rings.receive(0, |batch| batch.for_each(|_| delivered -= 1)) > 0 {}
        assert_eq!(delivered, 0);
    }
}

#[test]
fn a_full_frame_fits_what_each_driver_makes_of_a_chunk() {
    let units = [
        ("igb", 1024),
        ("igc", 1024),
        ("ixgbe", 1024),
        ("unheard of", 1024),
        ("ice", 128),
        ("i40e", 128),
        ("mlx5_core", 128),
    ];
    for (driver, unit) in units {
        for mtu in (1280..=9000).filter(|&mtu| !layout(driver, mtu, true).multi_buffer) {
            // With two tags, the FCS, and the stamp that igb and igc put in front.
            assert!(
                (layout(driver, mtu, true).chunk - HEADROOM) / unit * unit >= mtu + 26 + 16,
                "{driver} at {mtu}"
            );
        }
    }
}

#[test]
fn each_drivers_drops_count_once_and_strangers_frames_not_at_all() {
    let total = |driver, missed, fifo, dropped| {
        Habits::of(driver).total_of(ReceiveDrops { missed, fifo, overruns: 0, dropped })
    };
    assert_eq!([total("igb", 5, 12, 900), total("mlx5_core", 12, 0, 900), total("ice", 5, 0, 7)], [12; 3]);
    assert_eq!(["ena", "igb"].map(|driver| Habits::of(driver).usable_queues(8)), [4, 8]);
}

#[test]
fn a_wait_in_the_send_ring_is_measured_without_any_stamp() {
    let mut rings = rings_with(
        "igb",
        Quirks::default(),
        Abilities { send_clock: Some(SendClock::Ring), ..Abilities::default() },
    );
    let mut waits = Vec::new();
    for millisecond in 0..100 {
        rings.queue(usize::MAX, 100, false, |_| {});
        let stamp = rings.flush(START + millisecond * MILLI).stamp;
        waits.extend(stamp.map(|stamp| (stamp.left - stamp.queued.0) / MILLI));
        rings.kernel.run(64);
    }
    // 1,792 frames lie ahead of the NIC's ring, and it takes 64 each millisecond.
    assert_eq!(waits, [0, 26, 26, 26]);
}

#[test]
fn a_request_does_not_outlive_its_packet() {
    let abilities =
        Abilities { send_clock: Some(SendClock::Nic), checksum_offload: true, ..Abilities::default() };
    let mut rings = rings_with("stmmac", Quirks::default(), abilities);
    let mut send = |offload: bool| {
        rings.queue(1, 100, false, |_| {});
        if offload {
            rings.offload_checksum(1, ChecksumRequest { start: 34, offset: 6 });
        }
        rings.flush(START);
        // Old drivers read the metadata whatever the descriptor says.
        let frame = rings.kernel.ring[0];
        let (flags, value) = rings.kernel.device.metadata(&frame);
        let request = std::mem::replace(value, 777);
        rings.kernel.run(1);
        (flags, request, rings.flush(START).stamp.map(|stamp| stamp.left))
    };
    let request = u64::from_ne_bytes([34u16, 6, 0, 0].map(u16::to_ne_bytes).concat().try_into().unwrap());
    assert_eq!(
        [true, false, true, false].map(&mut send),
        [(3, request, Some(777)), (0, 0, None), (2, request, None), (0, 0, None)]
    );
}

#[test]
fn a_slow_port_is_given_ten_milliseconds_of_load_and_a_fast_one_all_at_once() {
    let mut rings = rings("igb", Quirks::default());
    let mut ticks = (0..).map(|tick| START + tick * TICK);
    let mut load = |rings: &mut Rings<Driver>, count: usize, frames_a_tick: usize| {
        for now in ticks.by_ref().take(count) {
            rings.queue(rings.room_for_load().min(128), 100, false, |_| {});
            rings.kernel.kick().unwrap();
            rings.kernel.run(frames_a_tick);
            rings.flush(now);
        }
        std::mem::take(&mut rings.kernel.wire).len()
    };
    load(&mut rings, 3000, 1);
    assert_eq!(load(&mut rings, 1000, 1), 1000);
    assert!((64..=100).contains(&rings.in_flight()), "{}", rings.in_flight());
    load(&mut rings, 10, 256);
    assert_eq!(load(&mut rings, 10, 256), 1280);
}
