//! The least that AF_XDP can do in zero-copy: one loop sends the same frame, and another counts frames.

use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use udpstx::internals::datapath::Settings;
use udpstx::internals::datapath::ports::driver::PoolNeeds;
use udpstx::internals::sys::flow_map::FlowMap;
use udpstx::internals::sys::steering::{AttachMode, SharedMaps, Steering, Variant};
use udpstx::internals::sys::xsk::socket::{Binding, Xsk};
use udpstx::internals::sys::xsk::{Abilities, Rings};
use udpstx::internals::sys::{clock, cpu, wait};
use udpstx::internals::units::{SECOND, TICK};
use udpstx::internals::wire::frame::{IpFlow, LinkHeader, Template};

fn flow() -> IpFlow {
    IpFlow {
        local: "198.18.1.1:5000".parse().unwrap(),
        remote: "198.18.1.2:6000".parse().unwrap(),
        tos: 0,
        hop_limit: 1,
    }
}

pub struct Queue {
    rings: Rings<Xsk>,
    _steering: Steering,
}

impl Queue {
    /// On a port of the calling thread's namespace.
    pub fn open(port: &str, zero_copy: bool) -> Self {
        let device = nix::net::if_::if_nametoindex(port).unwrap();
        let maps = SharedMaps::create().unwrap();
        let mut steering = Steering::load(Variant::default(), &maps).unwrap();
        steering.attach(device, AttachMode::Native).unwrap();
        let layout = PoolNeeds::new(Settings::default().ring_size, 1500).layout(zero_copy);
        let binding =
            Binding { layout, abilities: Abilities { zero_copy, ..Abilities::default() }, huge_pages: false };
        let rings = binding.bind(device, 0, steering.allowance(0)).unwrap();
        steering.add_socket(0, rings.kernel.as_fd()).unwrap();
        assert!(FlowMap::open(&maps).unwrap().admit(flow().remote, flow().local, 1));
        Self { rings, _steering: steering }
    }

    /// Sends IP packets of `len` bytes at each tick, until told to stop. Gives how many.
    pub fn send(&mut self, packets_per_second: f64, len: usize, stop: &AtomicBool) -> u64 {
        cpu::sharpen_timers();
        let link = LinkHeader { destination: [0xFF; 6], ..LinkHeader::default() };
        let template = Template::new(&link, &flow()).unwrap();
        let began = clock::now();
        let mut sent = 0;
        let mut due = 0;
        while !stop.load(Relaxed) {
            let now = clock::now();
            let before =
                std::mem::replace(&mut due, (now.since(began) as f64 * packets_per_second) as u64 / SECOND);
            self.rings.queue((due - before) as usize, 14 + len, false, |frame| {
                if std::mem::replace(frame.dirty, len as u16) != len as u16 {
                    template.write(frame.bytes.first_chunk_mut().unwrap(), len - 28, 0);
                }
                sent += 1;
            });
            self.rings.flush(now);
            wait::nap((now + 1).up_to_tick().since(clock::now()));
        }
        while self.rings.in_flight() > 0 {
            wait::nap(TICK);
            self.rings.flush(clock::now());
        }
        sent
    }

    /// Counts frames until told to stop.
    pub fn count(&mut self, stop: &AtomicBool) -> u64 {
        cpu::sharpen_timers();
        let mut frames = 0;
        while !stop.load(Relaxed) {
            match self.rings.receive(0, |_| {}) {
                0 => wait::nap(TICK),
                batch => frames += batch as u64,
            }
        }
        frames
    }
}
