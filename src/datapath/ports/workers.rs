//! How many workers there are, where they run, and which has each queue.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::datapath::Settings;
use crate::datapath::worker::exchange::{Command, Exchange};
use crate::datapath::worker::queue::{Handover, Queue};
use crate::sys::cpu;
use crate::sys::netlink::Device;
use crate::sys::nic::Nic;
use crate::sys::xsk::socket::Xsk;

#[derive(Clone)]
pub struct Post {
    /// The processor to pin it to.
    pub cpu: Option<usize>,
    pub handover: Arc<Handover<Xsk>>,
    queues: usize,
}

pub struct Workers {
    pub exchange: Arc<Exchange>,
    pub posts: Vec<Post>,
    /// The most that one port uses.
    per_port: usize,
    /// The operator has said where they run, so none is nearer to a port than another.
    placed: bool,
}

impl Workers {
    /// As many as `ports` can use with all their queues, or as sockets can without any.
    pub fn plan(settings: &Settings, ports: &[&Device]) -> io::Result<Self> {
        let allowed = cpu::allowed()?;
        let near = |port: &Device| {
            let cpus = Nic(&port.name).nearby_cpus().unwrap_or_default();
            cpus.into_iter().filter(|cpu| allowed.contains(cpu)).collect::<Vec<_>>()
        };
        let mut cpus: Vec<Option<usize>> = Vec::new();
        let mut add = |count: usize, choice: &[usize]| {
            for _ in 0..count {
                let least_used =
                    choice.iter().min_by_key(|&&cpu| cpus.iter().filter(|&&used| used == Some(cpu)).count());
                cpus.push(least_used.copied());
            }
        };
        let count_for = |choice: &[usize]| {
            settings.workers.unwrap_or(if choice.is_empty() { allowed.len() } else { choice.len() })
        };
        for port in ports {
            let choice = if settings.cpus.is_empty() { near(port) } else { settings.cpus.clone() };
            add(count_for(&choice).min(Nic(&port.name).queues().most as usize), &choice);
        }
        if ports.is_empty() {
            add(count_for(&settings.cpus), &settings.cpus);
        }
        Ok(Self {
            exchange: Arc::new(Exchange::new(cpus.len())?),
            posts: cpus.into_iter().map(|cpu| Post { cpu, handover: Arc::default(), queues: 0 }).collect(),
            per_port: settings.workers.unwrap_or(usize::MAX),
            placed: !settings.cpus.is_empty(),
        })
    }

    /// Up to `count` workers for a port: near it if any are, the least busy first, and one for each processor.
    pub fn choose(&self, port: &Device, count: usize) -> Vec<u16> {
        let nearby = Nic(&port.name).nearby_cpus().filter(|_| !self.placed).unwrap_or_default();
        let is_near = |post: &Post| post.cpu.is_some_and(|cpu| nearby.contains(&cpu));
        let any_near = self.posts.iter().any(is_near);
        let mut chosen: Vec<_> =
            (0..).zip(&self.posts).filter(|(_, post)| !any_near || is_near(post)).collect();
        chosen.sort_by_key(|(_, post)| post.queues);
        if self.per_port == usize::MAX {
            let mut seen = BTreeSet::new();
            chosen.retain(|(_, post)| post.cpu.is_none_or(|cpu| seen.insert(cpu)));
        }
        chosen.into_iter().map(|(worker, _)| worker).take(count.min(self.per_port)).collect()
    }

    pub fn install(&mut self, worker: u16, queue: Box<Queue<Xsk>>) {
        let post = &mut self.posts[usize::from(worker)];
        post.queues += usize::from(post.handover.arriving.push(queue).is_ok());
    }

    pub fn tell_all(&self, command: Command) {
        (0..self.posts.len()).for_each(|worker| self.exchange.command(worker as u16, command));
    }

    /// Takes back a port's `count` queues from the running workers, and closes them.
    pub fn withdraw(&mut self, port: u8, mut count: usize) {
        self.tell_all(Command::Withdraw(port));
        while count > 0 && !self.exchange.shutting_down.load(Relaxed) {
            std::thread::sleep(Duration::from_millis(1));
            for post in &mut self.posts {
                while post.handover.leaving.pop().is_some() {
                    post.queues -= 1;
                    count = count.saturating_sub(1);
                }
            }
        }
    }
}
