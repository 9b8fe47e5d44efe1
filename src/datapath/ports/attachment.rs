//! Attaches XDP to one port, and binds a socket to each of its queues.

use std::os::fd::AsFd;

use anyhow::{Context, Result, bail};
use log::{info, warn};

use super::driver::{FrameClass, Habits, PoolNeeds, largest_packet};
use super::state::XdpState;
use super::trust::Level;
use super::workers::Workers;
use crate::datapath::worker::exchange::Command;
use crate::datapath::worker::queue::Queue;
use crate::datapath::{Carrier, Settings, StampSource};
use crate::sys::clock::NicClock;
use crate::sys::cpu;
use crate::sys::netdev::Declared;
use crate::sys::netlink::Device;
use crate::sys::nic::{Nic, Queues, Restore};
use crate::sys::steering::{AttachMode, SharedMaps, Steering, Variant, XdpSupport};
use crate::sys::xsk::socket::{Binding, Xsk, XskFeatures};
use crate::sys::xsk::{Abilities, Layout, Rings, SendClock};

/// Dropping it detaches the program.
pub struct Attachment {
    steering: Steering,
    queues: u32,
    pub state: XdpState,
    _deferral: Option<Restore>,
}

/// One try at one port.
pub struct Attempt<'a> {
    pub device: &'a Device,
    /// The port's number at the workers.
    pub port: u8,
    /// The highest that may be used.
    pub level: Level,
    pub settings: &'a Settings,
    pub maps: &'a SharedMaps,
}

impl Attachment {
    pub fn level(&self) -> Level {
        match (self.state.carrier, self.state.mode) {
            (Carrier::XdpZerocopy, _) => Level::ZeroCopy,
            (_, AttachMode::Native) => Level::Copy,
            (_, AttachMode::Generic) => Level::Generic,
        }
    }

    /// The port's flows go on through their sockets.
    pub fn detach(self, port: u8, workers: &mut Workers) {
        (0..self.queues).for_each(|queue| self.steering.remove_socket(queue));
        workers.withdraw(port, self.queues as usize);
    }
}

impl Attempt<'_> {
    fn nic(&self) -> Nic<'_> {
        Nic(&self.device.name)
    }

    pub fn attach(&self, workers: &mut Workers) -> Result<Attachment> {
        let interface = self.device.name.as_str();
        let features = XskFeatures::probe().context(
            "cannot open an AF_XDP socket; it needs CAP_NET_RAW, and a kernel with CONFIG_XDP_SOCKETS",
        )?;
        // virtio-net adds queues while a program is attached. They receive, but swallow what we send on them. And
        // they take no zero-copy: the driver keeps a freed pool if the program goes first, and the kernel crashes.
        let Queues { receiving: lasting, sending, .. } = self.nic().queues();
        let declared = Declared::by(self.device.index);
        let (steering, mode, stamps) = self.attach_program(declared)?;
        let queues = self.nic().queues().receiving.min(Steering::QUEUES);

        let bindings = self.bindings(mode, stamps, features, declared);
        let senders = workers.choose(self.device, sending.min(queues) as usize);
        let worker_of = |queue: u32| senders[queue as usize % senders.len()];
        let allowed = cpu::allowed()?;
        let bind = |queue| {
            // Pages come from the node of the processor that first touches them.
            if let Some(cpu) = workers.posts[usize::from(worker_of(queue))].cpu {
                cpu::pin_thread(&[cpu])
                    .with_context(|| format!("cannot run on processor {cpu}; see datapath.cpus"))?;
            }
            let usable = bindings.iter().filter(|binding| queue < lasting || !binding.abilities.zero_copy);
            let (rings, binding) = self.bind(queue, usable, &steering)?;
            steering.add_socket(queue, rings.kernel.as_fd()).map(|()| (rings, binding))
        };
        let bound: Result<Vec<_>> = (0..queues).map(bind).collect();
        cpu::pin_thread(&allowed)?;

        let mut carrier = Carrier::XdpZerocopy;
        let mut largest = u32::MAX;
        for (queue, (rings, binding)) in (0..).zip(bound?) {
            if queue < lasting && !binding.abilities.zero_copy {
                carrier = Carrier::XdpCopy;
            }
            largest = largest.min(largest_packet(&binding.layout));
            workers.install(worker_of(queue), Queue::new(rings, self.port, queue < sending));
        }
        workers.tell_all(Command::Install);
        if largest < self.device.mtu {
            warn!(interface, largest; "this kernel's AF_XDP lacks multi-buffer (Linux 6.6), so tests with larger packets run on sockets");
        }
        info!(interface, mode:%, datapath:% = carrier, timestamps:% = stamps, queues, workers = senders.len(); "XDP attached");
        let deferral = self.settings.defer_interrupts.then(|| self.nic().defer_interrupts());
        if let Some(Err(error)) = &deferral {
            warn!(interface, error:%; "cannot defer interrupts, which needs root; `udpstx doctor` gives the command");
        }
        Ok(Attachment {
            _deferral: deferral.and_then(Result::ok),
            steering,
            queues,
            state: XdpState { carrier, mode, stamps, largest_packet: largest, senders },
        })
    }

    /// The ways to bind a queue, best first.
    fn bindings(
        &self,
        mode: AttachMode,
        stamps: StampSource,
        features: XskFeatures,
        declared: Declared,
    ) -> Vec<Binding> {
        let habits = Habits::of(&self.nic().driver().unwrap_or_default());
        let class = FrameClass::of(self.device.mtu);
        let needs = PoolNeeds {
            ring_size: self.settings.ring_size,
            class,
            habits,
            nic_rings: self.nic().ring_sizes(),
        };
        let binding = |zero_copy| {
            let send_clock = match (zero_copy, features.send_metadata) {
                (true, true) if declared.send_stamps && stamps == StampSource::Hardware => {
                    Some(SendClock::Nic)
                }
                (true, _) => Some(SendClock::Ring),
                (false, metadata) => metadata.then_some(SendClock::Tai),
            };
            let checksum_offload = features.send_metadata
                && declared.send_checksums
                && self.nic().offloads_tx_checksum()
                && !(zero_copy && habits.shares_requests);
            let layout = needs.layout(zero_copy);
            Binding {
                layout: Layout { multi_buffer: layout.multi_buffer && features.multi_buffer, ..layout },
                abilities: Abilities {
                    zero_copy,
                    busy_poll: self.settings.busy_poll,
                    send_clock,
                    checksum_offload,
                },
                huge_pages: self.settings.huge_pages,
            }
        };
        // In zero-copy the host's own frames come through our pool too, so it must hold the largest.
        let zero_copy = self.level == Level::ZeroCopy
            && mode == AttachMode::Native
            && (class != FrameClass::Jumbo || features.multi_buffer);
        zero_copy.then(|| binding(true)).into_iter().chain([binding(false)]).collect()
    }

    fn bind<'b>(
        &self,
        queue: u32,
        bindings: impl Iterator<Item = &'b Binding>,
        steering: &Steering,
    ) -> Result<(Rings<Xsk>, Binding)> {
        let interface = self.device.name.as_str();
        for binding in bindings {
            match binding.bind(self.device.index, queue, steering.allowance(queue)) {
                Ok(rings) => return Ok((rings, *binding)),
                Err(error) if binding.abilities.zero_copy => {
                    info!(interface, queue, reason:% = format!("{error:#}"); "no zero-copy");
                }
                Err(error) => {
                    return Err(error
                        .context(format!("cannot bind an AF_XDP socket to queue {queue} of {interface}")));
                }
            }
        }
        bail!("there is no way to bind queue {queue} of {interface}")
    }

    fn attach_program(&self, declared: Declared) -> Result<(Steering, AttachMode, StampSource)> {
        let interface = self.device.name.as_str();
        let multi_buffer = FrameClass::of(self.device.mtu) == FrameClass::Jumbo;
        let native = self.level >= Level::Copy;
        if native
            && self.settings.hardware_timestamps
            && let Some(clock) = self.nic().stamping_clock()
        {
            match self.attach_stamping(clock, multi_buffer, declared) {
                Ok(steering) => return Ok((steering, AttachMode::Native, StampSource::Hardware)),
                Err(error) => info!(interface, reason:% = format!("{error:#}"); "no hardware timestamps"),
            }
        }
        let load = |multi_buffer| Steering::load(Variant { stamping_device: None, multi_buffer }, self.maps);
        // Before Linux 5.18 no program takes several frames, and generic mode joins them.
        let mut steering =
            load(multi_buffer).or_else(|error| if multi_buffer { load(false) } else { Err(error) })?;
        match native.then(|| steering.attach(self.device.index, AttachMode::Native)) {
            Some(Ok(())) => return Ok((steering, AttachMode::Native, StampSource::Kernel)),
            Some(Err(error)) => {
                warn!(interface, reason:% = error; "no native XDP; trying the slower generic mode")
            }
            None => {}
        }
        match steering.attach(self.device.index, AttachMode::Generic) {
            Ok(()) => Ok((steering, AttachMode::Generic, StampSource::Kernel)),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST)) => {
                bail!(
                    "{interface} already has an XDP program; `udpstx doctor --interface {interface}` names it"
                )
            }
            Err(error) => Err(error).with_context(|| format!("cannot attach the XDP program to {interface}")),
        }
    }

    fn attach_stamping(&self, clock: u32, multi_buffer: bool, declared: Declared) -> Result<Steering> {
        if let Some(reason) = XdpSupport::of(self.device.index)?.bars_stamps(declared) {
            bail!(reason);
        }
        NicClock::open(clock).with_context(|| format!("cannot open /dev/ptp{clock}"))?;
        let mut steering =
            Steering::load(Variant { stamping_device: Some(self.device.index), multi_buffer }, self.maps)?;
        self.nic().stamp_all_frames(declared.send_stamps).context("cannot turn stamping on")?;
        steering.attach(self.device.index, AttachMode::Native).context("the driver refuses native XDP")?;
        Ok(steering)
    }
}
