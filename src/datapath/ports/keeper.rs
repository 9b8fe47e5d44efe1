//! Keeps XDP on the ports beneath the named interfaces, while those change.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use log::{info, warn};

use super::attachment::Attempt;
use super::port::Port;
use super::state::PortsState;
use super::trust::{Evidence, Level};
use super::workers::Workers;
use crate::datapath::topology::Egress;
use crate::datapath::worker::exchange::Command;
use crate::datapath::worker::flow::XdpFault;
use crate::datapath::worker::queue::PORTS;
use crate::datapath::{Mode, Settings};
use crate::sys::netlink::{Device, DeviceKind, Monitor, Netlink};
use crate::sys::steering::{SharedMaps, XdpSupport};
use crate::units::{Moment, Nanos, SECOND};

/// How long XDP stays off the ports when the operator asks for that.
const RELEASE: Nanos = 30 * SECOND;
const LINK_CHECKS: u32 = 100;
const LINK_PAUSE: Duration = Duration::from_millis(100);

pub struct Keeper {
    settings: Settings,
    /// `None` where we may not use netlink, and so know no port.
    netlink: Option<(Netlink, Monitor)>,
    devices: Vec<Device>,
    /// `None` if XDP is not to be had at all.
    pub maps: Option<Arc<SharedMaps>>,
    pub workers: Workers,
    ports: Vec<Port>,
    /// What is wrong with the named interfaces themselves, or with XDP as a whole.
    problem: Option<String>,
    released_until: Moment,
}

/// The ports beneath one named interface.
fn beneath<'a>(devices: &'a [Device], name: &str) -> Result<Vec<&'a Device>> {
    let named = devices.iter().find(|device| device.name == name);
    let named = named.with_context(|| format!("there is no interface {name:?}; `ip link` lists them"))?;
    let ports = Egress::of(devices, named.index).map_err(|reason| anyhow!(reason))?.ports;
    ensure!(!ports.is_empty(), "the bond has no members");
    Ok(ports)
}

fn named_ports<'a>(devices: &'a [Device], settings: &Settings) -> (Vec<&'a Device>, Option<anyhow::Error>) {
    let mut ports = Vec::new();
    let mut problem = None;
    for name in settings.interfaces.iter().filter(|_| settings.mode != Mode::Socket) {
        match beneath(devices, name) {
            Ok(found) => ports.extend(found),
            Err(error) => problem = Some(error),
        }
    }
    ports.sort_by_key(|port| port.index);
    ports.dedup();
    (ports, problem)
}

impl Keeper {
    /// Attaches XDP for the first time. The workers find their queues when they start.
    pub fn open(now: Moment, settings: &Settings) -> Result<Self> {
        let netlink = Netlink::open().and_then(|netlink| Ok((netlink, Monitor::of_links()?)));
        let devices =
            netlink.as_ref().ok().and_then(|(netlink, _)| netlink.devices().ok()).unwrap_or_default();
        let maps = (settings.mode != Mode::Socket).then(|| {
            ensure!(
                !settings.interfaces.is_empty(),
                "no interface is named (--interface, or datapath.interface)"
            );
            ensure!(netlink.is_ok(), "cannot read the kernel's network tables");
            SharedMaps::create().map(Arc::new)
        });
        let problem = maps.as_ref().and_then(|maps| maps.as_ref().err()).map(|error| format!("{error:#}"));
        let maps = maps.and_then(Result::ok);
        let ports = if maps.is_some() { named_ports(&devices, settings).0 } else { Vec::new() };
        let mut keeper = Self {
            settings: settings.clone(),
            workers: Workers::plan(settings, &ports)?,
            netlink: netlink.ok(),
            devices: devices.clone(),
            maps,
            ports: Vec::new(),
            problem,
            released_until: Moment(0),
        };
        keeper.survey(now, false);
        if let (Mode::Xdp, Some(reason)) = (settings.mode, keeper.fallback(now)) {
            return Err(anyhow!(reason).context("cannot start the XDP data path"));
        }
        keeper.wait_for_links(&devices);
        keeper.refit_clocks();
        Ok(keeper)
    }

    /// Attaching resets the link with some drivers, and a client may send its Setup Request only once.
    fn wait_for_links(&mut self, before: &[Device]) {
        let is_up =
            |devices: &[Device], index| devices.iter().any(|device| device.index == index && device.up);
        for _ in 0..LINK_CHECKS {
            self.read_devices();
            let mut attached =
                self.ports.iter().filter(|port| port.attachment.is_some()).map(|port| port.device.index);
            if attached.all(|index| is_up(&self.devices, index) || !is_up(before, index)) {
                break;
            }
            std::thread::sleep(LINK_PAUSE);
        }
    }

    fn read_devices(&mut self) {
        if let Some(Ok(devices)) = self.netlink.as_ref().map(|(netlink, _)| netlink.devices()) {
            self.devices = devices;
        }
    }

    /// Looks at the ports, and attaches or detaches as they need.
    pub fn survey(&mut self, now: Moment, flows_run: bool) {
        if self.netlink.as_ref().is_some_and(|(_, monitor)| monitor.changes().routes) {
            self.read_devices();
        }
        self.list_ports();
        self.settle_modes(now, flows_run);
        for place in 0..self.ports.len() {
            self.tend(now, place);
        }
    }

    /// Brings the list in step with the devices. It has the named ports, and every other NIC while there is room.
    fn list_ports(&mut self) {
        let mut named = Vec::new();
        if self.maps.is_some() {
            let (ports, problem) = named_ports(&self.devices, &self.settings);
            named = ports;
            self.problem = problem.map(|error| format!("{error:#}"));
        }
        let nics =
            self.devices.iter().filter(|device| device.physical && device.kind == DeviceKind::Ethernet);
        let others = nics.filter(|device| !named.contains(device));
        let wanted: Vec<&Device> = named.iter().copied().chain(others).take(PORTS).collect();
        let is_gone = |port: &mut Port| wanted.iter().all(|device| device.index != port.device.index);
        for gone in self.ports.extract_if(.., is_gone) {
            gone.attachment
                .into_iter()
                .for_each(|attachment| attachment.detach(gone.number, &mut self.workers));
            self.workers.tell_all(Command::NicClock(gone.number, None));
        }
        for device in wanted {
            let place =
                self.ports.iter().position(|port| port.device.index == device.index).unwrap_or_else(|| {
                    let number = (0..).find(|&number| self.ports.iter().all(|port| port.number != number));
                    self.ports.push(Port::new(device, number.unwrap_or_default()));
                    self.ports.len() - 1
                });
            self.ports[place].device.clone_from(device);
            self.ports[place].named = named.contains(&device);
        }
    }

    fn tend(&mut self, now: Moment, place: usize) {
        let port = &mut self.ports[place];
        let allowed = match (self.settings.native, self.settings.zero_copy) {
            _ if !port.named || now < self.released_until => Level::Sockets,
            (false, _) => Level::Generic,
            (true, false) => Level::Copy,
            (true, true) => Level::ZeroCopy,
        };
        let level = allowed.min(port.trust.highest_level());
        let shape = (level > Level::Sockets).then(|| port.shape(level));
        if shape == port.tried && !(port.awaits_link && port.device.up) {
            return;
        }
        if let Some(attachment) = port.attachment.take() {
            attachment.detach(port.number, &mut self.workers);
            info!(interface = port.device.name.as_str(); "XDP detached");
        }
        port.error = None;
        port.awaits_link = false;
        if let (Some(maps), Some(_)) = (&self.maps, shape) {
            let attempt =
                Attempt { device: &port.device, port: port.number, level, settings: &self.settings, maps };
            let outcome = attempt.attach(&mut self.workers);
            let has_zero_copy = XdpSupport::of(port.device.index)
                .is_ok_and(|support| support.has(XdpSupport::ZERO_COPY) == Some(true));
            let fell_short =
                outcome.as_ref().map_or(true, |attachment| has_zero_copy && attachment.level() < level);
            port.awaits_link = fell_short && !port.device.up;
            match outcome {
                Ok(attachment) => port.attachment = Some(attachment),
                Err(error) => port.error = Some(format!("{error:#}")),
            }
        }
        // Attaching may itself change the queues.
        port.tried = shape.map(|_| port.shape(level));
    }

    /// Takes XDP off every port for a while. The kernel refuses fewer queues while a socket is bound to one,
    /// and some drivers refuse other changes while a program is attached.
    pub fn release(&mut self, now: Moment) {
        self.released_until = now + RELEASE;
        info!(seconds = RELEASE / SECOND; "releasing the ports; tests run on sockets meanwhile");
    }

    /// Takes in how a flow fared on the ports in `bits`.
    pub fn weigh(&mut self, now: Moment, bits: u64, evidence: Evidence) {
        for port in self.ports.iter_mut().filter(|port| bits >> port.number & 1 == 1 && port.device.up) {
            let Some(level) = port.attachment.as_ref().map(|attachment| attachment.level()) else { continue };
            let Some(fault) = port.trust.weigh(now, evidence) else { continue };
            let interface = port.device.name.as_str();
            let reason = fault.explanation();
            warn!(interface, reason; "test after test gets no packets through XDP");
            if self.settings.mode == Mode::Auto {
                port.failed_level = Some(level);
            }
        }
    }

    /// Attaching anew may reset the link, so a port changes its mode only while no flow runs, or none can work.
    fn settle_modes(&mut self, now: Moment, flows_run: bool) {
        for port in &mut self.ports {
            let may_move = !flows_run || port.trust.fault(now) == Some(XdpFault::Silent);
            if let Some(level) = port.failed_level.take_if(|_| may_move) {
                let next = port.trust.demote(now, level);
                warn!(interface = port.device.name.as_str(), from:% = level, to:% = next; "moving to a safer mode");
            } else if !flows_run {
                port.trust.end_probation(now);
            }
        }
    }

    /// What is dropped while no flow runs is no flow's loss.
    pub fn forget_drops(&mut self) {
        self.ports.iter_mut().for_each(Port::forget_drops);
    }

    pub fn count_drops(&mut self) {
        let Some((netlink, _)) = &self.netlink else { return };
        for port in self.ports.iter_mut().filter(|port| port.device.up) {
            self.workers.exchange.port_drops[usize::from(port.number)].add(port.new_drops(netlink));
        }
    }

    pub fn refit_clocks(&mut self) {
        for port in self.ports.iter_mut().filter(|_| self.settings.hardware_timestamps) {
            if let Some(time) = port.refit_clock() {
                self.workers.tell_all(Command::NicClock(port.number, Some(time)));
            }
        }
    }

    fn named(&self) -> impl Iterator<Item = &Port> {
        self.ports.iter().filter(|port| port.named)
    }

    fn fallback(&self, now: Moment) -> Option<String> {
        let of_port = |port: &Port| match &port.error {
            Some(error) => error.clone(),
            None if now < self.released_until => "the ports are released".to_owned(),
            None => format!("test after test got no packets through XDP on {}", port.device.name),
        };
        self.problem.clone().or_else(|| self.named().find(|port| port.attachment.is_none()).map(of_port))
    }

    pub fn state(&self, now: Moment) -> PortsState {
        // The other faults leave the flow its socket.
        let is_deaf = |port: &Port| port.trust.fault(now) == Some(XdpFault::Silent);
        let failure = if self.named().next().is_none() {
            self.problem.clone().filter(|_| self.settings.mode == Mode::Xdp)
        } else if self.named().all(|port| !port.device.up) {
            Some("the link is down".to_owned())
        } else {
            let all_deaf = self.named().filter(|port| port.device.up).all(is_deaf);
            all_deaf.then(|| "test after test gets no packets through XDP".to_owned())
        };
        PortsState {
            devices: self.devices.clone(),
            ports: self.ports.iter().map(Port::state).collect(),
            fallback: self.fallback(now),
            failure,
            degraded: self
                .named()
                .any(|port| port.trust.fault(now).is_some() || port.trust.highest_level() < Level::ZeroCopy),
        }
    }
}
