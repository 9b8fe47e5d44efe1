//! The ports that XDP is attached to, and whether they can carry a flow.

use anyhow::{Context, Result, anyhow, ensure};
use log::info;

use super::interface::{Interface, WorkerPlan, spans_frames};
use super::next_hops::NextHops;
use super::topology::Egress;
use super::worker::clock_fit::ClockMap;
use super::worker::flow::Token;
use super::{Carrier, FlowSpec, Mode, Settings, StampSource};
use crate::sys::cpu;
use crate::sys::steering::AttachMode;
use crate::units::{MILLI, Moment, Nanos};
use crate::wire::frame::{IpFlow, Template};

const CLOCK_REFIT: Nanos = 250 * MILLI;

/// The data path in use; with several ports, the least that all of them offer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub carrier: Carrier,
    pub stamps: StampSource,
    /// `None` on sockets.
    pub xdp_mode: Option<AttachMode>,
    /// Why it is sockets, unless they were asked for.
    pub fallback: Option<String>,
}

pub struct XdpRoute {
    pub template: Template,
    /// The bits of the ports that can send it.
    pub egress: u64,
    pub carrier: Carrier,
}

#[derive(Default)]
pub struct Ports {
    /// A port's bit is one shifted by its place here.
    interfaces: Vec<Interface>,
    next_hops: Option<NextHops>,
    fallback: Option<String>,
    next_refit: Moment,
}

/// Each worker's interface bit and queues.
type WorkerPlans = Vec<(u64, WorkerPlan)>;

impl Ports {
    pub fn open(settings: &Settings) -> Result<(Self, WorkerPlans)> {
        let fallback = match (settings.mode != Mode::Socket).then(|| Self::attach(settings)) {
            Some(Ok(attached)) => return Ok(attached),
            Some(Err(error)) if settings.mode == Mode::Xdp => {
                return Err(error.context("cannot start the XDP data path"));
            }
            failed => failed.and_then(Result::err).map(|error| format!("{error:#}")),
        };
        let cpus = if settings.cpus.is_empty() { cpu::allowed()?.len() } else { settings.cpus.len() };
        let plan = |worker| {
            (0, WorkerPlan { sockets: Vec::new(), cpu: settings.cpus.iter().copied().cycle().nth(worker) })
        };
        Ok((Self { fallback, ..Self::default() }, (0..settings.workers.unwrap_or(cpus)).map(plan).collect()))
    }

    fn attach(settings: &Settings) -> Result<(Self, WorkerPlans)> {
        ensure!(
            !settings.interfaces.is_empty(),
            "no interface is named (--interface, or datapath.interface)"
        );
        let next_hops = NextHops::open().context("cannot read the kernel's network tables")?;
        let mut interfaces = Vec::<Interface>::new();
        let mut plans = Vec::new();
        for name in &settings.interfaces {
            let named = next_hops.devices().iter().find(|device| device.name == *name);
            let named =
                named.with_context(|| format!("there is no interface {name:?}; `ip link` lists them"))?;
            for port in Egress::of(next_hops.devices(), named.index).map_err(|reason| anyhow!(reason))?.ports
            {
                if interfaces.iter().any(|attached| attached.device.index == port.index) {
                    continue;
                }
                let bit =
                    1u64.checked_shl(interfaces.len() as u32).context("there are more than 64 ports")?;
                let (interface, own) = Interface::attach(port, settings, plans.len())?;
                info!(
                    interface = port.name.as_str(), mode:% = interface.mode, datapath:% = interface.carrier,
                    timestamps:% = interface.stamp_source(), queues = interface.queues, workers = own.len();
                    "XDP attached"
                );
                plans.extend(own.into_iter().map(|plan| (bit, plan)));
                interfaces.push(interface);
            }
        }
        ensure!(!interfaces.is_empty(), "the bond has no members");
        interfaces.iter().for_each(Interface::wait_for_link);
        Ok((Self { interfaces, next_hops: Some(next_hops), ..Self::default() }, plans))
    }

    pub fn summary(&self) -> Summary {
        Summary {
            carrier: self
                .interfaces
                .iter()
                .map(|interface| interface.carrier)
                .min()
                .unwrap_or(Carrier::Socket),
            stamps: self.interfaces.iter().map(Interface::stamp_source).min().unwrap_or(StampSource::Kernel),
            xdp_mode: self.interfaces.iter().map(|interface| interface.mode).max(),
            fallback: self.fallback.clone(),
        }
    }

    /// Has XDP steer a flow, and says how to send it. An error holds the reason why not, unless XDP is not in use at all.
    pub fn route(&mut self, token: Token, ip: IpFlow, spec: &FlowSpec) -> Result<XdpRoute, Option<String>> {
        let next_hops = self.next_hops.as_mut().ok_or(None)?;
        let (template, ports) = next_hops.follow(token, ip).map_err(Some)?;
        let attached = |index: u32| self.interfaces.iter().any(|interface| interface.device.index == index);
        let hears = |device| {
            Egress::of(next_hops.devices(), device)
                .is_ok_and(|ingress| ingress.ports.iter().all(|port| attached(port.index)))
        };
        let senders = || {
            self.interfaces
                .iter()
                .enumerate()
                .filter(|(_, interface)| ports.contains(&interface.device.index))
        };
        let reason = match senders().map(|(_, interface)| interface.carrier).min() {
            None => "its route leaves through an interface without XDP",
            Some(_) if !spec.ingress.is_none_or(hears) => "its packets arrive on an interface without XDP",
            Some(_)
                if spans_frames(spec.largest_packet)
                    && senders().any(|(_, interface)| !interface.multi_buffer) =>
            {
                "the MTU was raised after XDP was attached"
            }
            Some(_)
                if self
                    .interfaces
                    .iter()
                    .any(|interface| interface.steering.admit(ip.local, ip.remote, token.0).is_err()) =>
            {
                "the XDP program's map did not take it"
            }
            Some(carrier) => {
                return Ok(XdpRoute {
                    template,
                    egress: senders().map(|(place, _)| 1 << place).sum(),
                    carrier,
                });
            }
        };
        self.release(token, &ip);
        Err(Some(reason.to_owned()))
    }

    pub fn release(&mut self, token: Token, ip: &IpFlow) {
        self.interfaces.iter().for_each(|interface| interface.steering.release(ip.local, ip.remote));
        if let Some(next_hops) = &mut self.next_hops {
            next_hops.forget(token);
        }
    }

    pub fn map_entries(&self) -> usize {
        self.interfaces.iter().map(|interface| interface.steering.admitted()).sum()
    }

    pub fn deadline(&self) -> Moment {
        let stamping =
            self.interfaces.iter().any(|interface| interface.stamp_source() == StampSource::Hardware);
        let refit = if stamping { self.next_refit } else { Moment::NEVER };
        self.next_hops.as_ref().map_or(refit, |next_hops| next_hops.deadline().min(refit))
    }

    pub fn changed_headers(&mut self, now: Moment) -> Vec<(Token, Template)> {
        self.next_hops.as_mut().map(|next_hops| next_hops.changed(now)).unwrap_or_default()
    }

    /// New maps of the NICs' clocks when they are due, each with its port's bit.
    pub fn refit_clocks(&mut self, now: Moment) -> Vec<(u64, ClockMap)> {
        if now < self.next_refit {
            return Vec::new();
        }
        self.next_refit = now + CLOCK_REFIT;
        self.interfaces
            .iter_mut()
            .enumerate()
            .filter_map(|(place, interface)| Some((1 << place, interface.refit_clock()?)))
            .collect()
    }
}
