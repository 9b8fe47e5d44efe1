//! The least that AF_XDP can do on the cable: one loop sends the same frame, and another counts frames.

use std::os::fd::AsFd;
use std::sync::Barrier;

use udpstx::internals::datapath::Settings;
use udpstx::internals::datapath::ports::driver::PoolNeeds;
use udpstx::internals::sys::flow_map::FlowMap;
use udpstx::internals::sys::steering::{AttachMode, SharedMaps, Steering, Variant};
use udpstx::internals::sys::xsk::socket::{Binding, Xsk};
use udpstx::internals::sys::xsk::{Abilities, Rings};
use udpstx::internals::sys::{clock, cpu};
use udpstx::internals::wire::frame::{IpFlow, LinkHeader, Template};

use crate::support::lab::Lab;
use crate::support::now;

const SECONDS: f64 = 2.0;

fn flow() -> IpFlow {
    IpFlow {
        local: "198.18.1.1:5000".parse().unwrap(),
        remote: "198.18.1.2:6000".parse().unwrap(),
        tos: 0,
        hop_limit: 1,
    }
}

fn open(processor: usize) -> (Steering, Rings<Xsk>) {
    cpu::pin_thread(&[processor]).unwrap();
    let device = nix::net::if_::if_nametoindex("eth0").unwrap();
    let maps = SharedMaps::create().unwrap();
    let mut steering = Steering::load(Variant::default(), &maps).unwrap();
    steering.attach(device, AttachMode::Native).unwrap();
    let layout = PoolNeeds::new(Settings::default().ring_size, 1500).layout(false);
    let binding = Binding { layout, abilities: Abilities::default(), huge_pages: false };
    let rings = binding.bind(device, 0, steering.allowance(0)).unwrap();
    steering.add_socket(0, rings.kernel.as_fd()).unwrap();
    assert!(FlowMap::open(&maps).unwrap().admit(flow().remote, flow().local, 1));
    (steering, rings)
}

/// Mbps of 1250-byte packets.
pub fn run(lab: &Lab) -> f64 {
    let ready = Barrier::new(2);
    let send = || {
        let (_steering, mut socket) = open(0);
        let template = Template::new(&LinkHeader::default(), &flow()).unwrap();
        ready.wait();
        let end = now() + SECONDS;
        while now() < end {
            socket.queue(128, 1264, false, |frame| {
                if std::mem::replace(frame.dirty, 1) == 0 {
                    template.write(frame.bytes.first_chunk_mut().unwrap(), 1222, 0);
                }
            });
            socket.flush(clock::now());
        }
    };
    let count = || {
        let (_steering, mut socket) = open(1);
        let mut frames = 0;
        ready.wait();
        let end = now() + SECONDS;
        while now() < end {
            match socket.receive(0, |_| {}) {
                0 => std::thread::sleep(std::time::Duration::from_micros(100)),
                batch => frames += batch,
            }
        }
        frames as f64 * 1250.0 * 8.0 / SECONDS / 1e6
    };
    std::thread::scope(|scope| {
        scope.spawn(|| lab.inside("server", send));
        lab.inside("client", count)
    })
}
