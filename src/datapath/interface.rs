//! Attaches XDP to one port, and binds a socket to each of its queues.

use anyhow::{Context, Result, bail};
use log::{info, warn};

use super::worker::clock_fit::{ClockFit, ClockMap};
use super::{Carrier, Settings, StampSource};
use crate::sys::clock::NicClock;
use crate::sys::cpu;
use crate::sys::netlink::{Device, Netlink};
use crate::sys::nic::Nic;
use crate::sys::steering::{AttachMode, Prefix, Steering, Variant};
use crate::sys::xsk::{self, Xsk, XskOptions};

/// An Ethernet header with a VLAN tag.
const LINK_HEADER: usize = 18;
const SMALL_FRAME: u32 = 2048;
const LINK_CHECKS: u32 = 100;
const LINK_PAUSE: std::time::Duration = std::time::Duration::from_millis(100);

/// A worker to be: its queues, and the processor to pin it to.
#[derive(Default)]
pub struct WorkerPlan {
    pub sockets: Vec<Xsk>,
    pub cpu: Option<usize>,
}

pub struct Interface {
    pub device: Device,
    pub steering: Steering,
    pub carrier: Carrier,
    pub mode: AttachMode,
    pub queues: u32,
    /// Packets may span several frames.
    pub multi_buffer: bool,
    clock: Option<(NicClock, ClockFit)>,
}

/// Whether a packet of this IP size needs more than one small frame.
pub fn spans_frames(packet: u32) -> bool {
    packet as usize + LINK_HEADER + Prefix::LEN + xsk::HEADROOM > SMALL_FRAME as usize
}

pub fn socket_options(settings: &Settings, mtu: u32, try_zero_copy: bool) -> XskOptions {
    let multi_buffer = spans_frames(mtu);
    let Settings { ring_size, huge_pages, busy_poll, .. } = *settings;
    let frame_size = if multi_buffer { 2 * SMALL_FRAME } else { SMALL_FRAME };
    XskOptions { ring_size, frame_size, multi_buffer, try_zero_copy, huge_pages, busy_poll }
}

impl Interface {
    /// `first_worker` spreads the workers of several ports over the processors.
    pub fn attach(
        device: &Device,
        settings: &Settings,
        first_worker: usize,
    ) -> Result<(Self, Vec<WorkerPlan>)> {
        let nic = Nic(&device.name);
        let multi_buffer = spans_frames(device.mtu);
        let stamped = (settings.hardware_timestamps && settings.native)
            .then(|| attach_stamped(device, multi_buffer))
            .flatten();
        let (steering, mode, clock) = match stamped {
            Some((steering, clock)) => (steering, AttachMode::Native, Some((clock, ClockFit::default()))),
            None => {
                let mut steering = Steering::load(Variant { stamping_device: None, multi_buffer })?;
                let mode = attach_plain(&mut steering, device, settings.native)?;
                (steering, mode, None)
            }
        };

        let allowed = cpu::allowed()?;
        let (queues, _) = nic.queues();
        let nearby =
            nic.nearby_cpus().map(|cpus| cpus.into_iter().filter(|cpu| allowed.contains(cpu)).collect());
        let cpus: Vec<usize> =
            if settings.cpus.is_empty() { nearby.unwrap_or_default() } else { settings.cpus.clone() };
        let workers = settings
            .workers
            .unwrap_or(if cpus.is_empty() { allowed.len() } else { cpus.len() })
            .min(queues as usize);
        let cpu_of = |worker| cpus.iter().copied().cycle().nth(first_worker + worker);
        let mut plans: Vec<WorkerPlan> =
            (0..workers).map(|worker| WorkerPlan { sockets: Vec::new(), cpu: cpu_of(worker) }).collect();

        let options = socket_options(settings, device.mtu, settings.zero_copy && mode == AttachMode::Native);
        let bound = (0..queues).try_for_each(|queue| {
            let plan = &mut plans[queue as usize % workers];
            // Pages come from the node of the processor that first touches them.
            if let Some(cpu) = plan.cpu {
                cpu::pin_thread(&[cpu])
                    .with_context(|| format!("cannot run on processor {cpu}; see datapath.cpus"))?;
            }
            let socket = plan.sockets.push_mut(Xsk::bind(&device.name, queue, options)?);
            steering.add_socket(queue, socket.raw_fd())
        });
        cpu::pin_thread(&allowed)?;
        bound?;
        let zero_copy = plans.iter().flat_map(|plan| &plan.sockets).all(Xsk::is_zero_copy);
        let carrier = if zero_copy { Carrier::XdpZerocopy } else { Carrier::XdpCopy };
        Ok((Self { device: device.clone(), steering, carrier, mode, queues, multi_buffer, clock }, plans))
    }

    /// Attaching resets the link with some drivers, and a client sends its Setup Request only once.
    pub fn wait_for_link(&self) {
        let is_up = || {
            let devices = Netlink::open().and_then(|netlink| netlink.devices()).unwrap_or_default();
            devices.iter().any(|device| device.index == self.device.index && device.up)
        };
        for _ in (0..LINK_CHECKS).take_while(|_| self.device.up && !is_up()) {
            std::thread::sleep(LINK_PAUSE);
        }
    }

    pub fn stamp_source(&self) -> StampSource {
        if self.clock.is_some() { StampSource::Hardware } else { StampSource::Kernel }
    }

    /// Reads the NIC's clock again, if it stamps.
    pub fn refit_clock(&mut self) -> Option<ClockMap> {
        let (clock, fit) = self.clock.as_mut()?;
        clock.sample().ok().map(|(system, nic)| fit.add(system, nic))
    }
}

fn attach_stamped(device: &Device, multi_buffer: bool) -> Option<(Steering, NicClock)> {
    let index = Nic(&device.name).stamping_clock()?;
    let attempt = || -> Result<_> {
        let clock = NicClock::open(index).with_context(|| format!("cannot open /dev/ptp{index}"))?;
        let mut steering = Steering::load(Variant { stamping_device: Some(device.index), multi_buffer })?;
        Nic(&device.name).stamp_all_frames().context("cannot turn stamping on")?;
        steering.attach(device.index, AttachMode::Native)?;
        Ok((steering, clock))
    };
    attempt().inspect_err(|error| info!(interface = device.name.as_str(), reason:% = format!("{error:#}"); "no hardware timestamps")).ok()
}

fn attach_plain(steering: &mut Steering, device: &Device, native: bool) -> Result<AttachMode> {
    match native.then(|| steering.attach(device.index, AttachMode::Native)) {
        Some(Ok(())) => return Ok(AttachMode::Native),
        Some(Err(error)) => {
            warn!(interface = device.name.as_str(), reason:% = error; "no native XDP; trying the slower generic mode")
        }
        None => {}
    }
    match steering.attach(device.index, AttachMode::Generic) {
        Ok(()) => Ok(AttachMode::Generic),
        Err(error) if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)) => {
            bail!("{0} already has an XDP program; `udpstx doctor --interface {0}` names it", device.name)
        }
        Err(error) => Err(error).with_context(|| format!("cannot attach the XDP program to {}", device.name)),
    }
}
