//! Loads and attaches the XDP program, and keeps its maps. The layouts mirror `bpf/steer.bpf.c`.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use anyhow::{Context, Result, anyhow};
use libbpf_rs::{ErrorKind, MapCore, MapFlags, MapHandle, Object, ObjectBuilder, OpenObject, libbpf_sys};

use super::checked;
use super::mapping::Mapping;
use super::netdev::Declared;

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steer.bpf.o"));
/// Each port has its own of these.
const PORT_MAPS: [&str; 2] = ["sockets", "allowances"];

/// What the program puts in front of each frame that it steers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    /// The monotonic clock, or the NIC's.
    pub stamp: u64,
    pub hardware: bool,
    pub token: u32,
    /// Counts the flow's frames from zero.
    pub number: u32,
}

impl Prefix {
    pub const LEN: usize = 16;

    #[inline]
    pub fn read(bytes: &[u8; Self::LEN]) -> Self {
        let words = bytes.as_chunks().0;
        let halves = bytes.as_chunks().0;
        let stamp = u64::from_ne_bytes(words[0]);
        let token = u32::from_ne_bytes(halves[2]);
        let number = u32::from_ne_bytes(halves[3]);
        Self { stamp: stamp & (u64::MAX >> 1), hardware: stamp >> 63 != 0, token, number }
    }

    /// As the program writes it.
    #[inline]
    pub fn write(self, frame: &mut [u8]) {
        frame[..8].copy_from_slice(&(self.stamp | u64::from(self.hardware) << 63).to_ne_bytes());
        frame[8..12].copy_from_slice(&self.token.to_ne_bytes());
        frame[12..Self::LEN].copy_from_slice(&self.number.to_ne_bytes());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "lowercase")]
pub enum AttachMode {
    /// In the driver.
    Native,
    /// In the stack, after the driver has built a socket buffer.
    Generic,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Variant {
    /// Asks this device for hardware stamps.
    pub stamping_device: Option<u32>,
    pub multi_buffer: bool,
}

impl Variant {
    fn program(self) -> &'static str {
        match (self.stamping_device, self.multi_buffer) {
            (None, false) => "steer",
            (None, true) => "steer_frags",
            (Some(_), false) => "stamp",
            (Some(_), true) => "stamp_frags",
        }
    }
}

fn open_object() -> Result<OpenObject> {
    libbpf_rs::set_print(Some((libbpf_rs::PrintLevel::Warn, |_, message| {
        log::debug!("{}", message.trim_end())
    })));
    Ok(ObjectBuilder::default().name("udpstx")?.open_memory(OBJECT)?)
}

/// `needs` is what the kernel may lack, if it is not our rights.
fn load_object(object: OpenObject, needs: &str) -> Result<Object> {
    object.load().map_err(|error| {
        let needs =
            if error.kind() == ErrorKind::PermissionDenied { "CAP_BPF and CAP_NET_ADMIN" } else { needs };
        anyhow!(error).context(format!("cannot load the XDP program; it needs {needs}"))
    })
}

fn handle_of(object: &Object, name: &str) -> Result<MapHandle> {
    let map = object.maps().find(|map| map.name() == name).context("the XDP object lacks a map")?;
    Ok(MapHandle::try_from(&map)?)
}

fn memory_of(array: &MapHandle) -> Result<Mapping> {
    let len = array.max_entries() as usize * (array.value_size() as usize).next_multiple_of(8);
    Mapping::of(array.as_fd(), 0, len).context("cannot map one of the XDP program's arrays")
}

/// The maps that the programs of all ports use. They outlive each attachment.
#[derive(Debug)]
pub struct SharedMaps(Vec<(String, MapHandle)>);

impl SharedMaps {
    pub fn create() -> Result<Self> {
        let mut object = open_object()?;
        object.progs_mut().for_each(|mut program| program.set_autoload(false));
        let object = load_object(object, "Linux 5.9")?;
        let names = object.maps().map(|map| map.name().to_string_lossy().into_owned());
        let shared = names.filter(|name| !PORT_MAPS.contains(&name.as_str()));
        shared.map(|name| handle_of(&object, &name).map(|map| (name, map))).collect::<Result<_>>().map(Self)
    }

    fn get(&self, name: &str) -> Option<&MapHandle> {
        self.0.iter().find(|(each, _)| each == name).map(|(_, map)| map)
    }

    /// The values of an array that was declared with `SHARED_ARRAY`.
    pub fn memory(&self, name: &str) -> Result<Mapping> {
        memory_of(self.get(name).context("the XDP object lacks a map")?)
    }
}

/// How many more frames the program may steer to one queue.
#[derive(Clone, Debug)]
pub struct Allowance {
    all: Arc<Mapping>,
    queue: usize,
}

#[repr(C)]
struct AllowanceEntry {
    steered: CacheLine,
    limit: CacheLine,
}

#[repr(C, align(64))]
struct CacheLine(AtomicU32);

impl Allowance {
    /// The count is read before `room`, so that a frame that comes between them is not allowed twice.
    #[inline]
    pub fn renew(&self, room: impl FnOnce() -> u32) {
        // SAFETY: `at` checks the place, and both fields are atomic.
        let entry: &AllowanceEntry = unsafe { &*self.all.at(self.queue * size_of::<AllowanceEntry>(), 1) };
        let steered = entry.steered.0.load(Acquire);
        entry.limit.0.store(steered.wrapping_add(room()), Relaxed);
    }
}

/// One port's program. Dropping it, or the end of the process, detaches it.
#[derive(Debug)]
pub struct Steering {
    link: Option<OwnedFd>,
    program: OwnedFd,
    sockets: MapHandle,
    allowances: Arc<Mapping>,
}

impl Steering {
    /// The maps have room for this many.
    pub const QUEUES: u32 = 1024;

    pub fn load(variant: Variant, shared: &SharedMaps) -> Result<Self> {
        let name = variant.program();
        let mut object = open_object()?;
        for mut map in object.maps_mut() {
            if let Some(existing) = shared.get(&map.name().to_string_lossy()) {
                map.reuse_fd(existing.as_fd())?;
            }
        }
        for mut program in object.progs_mut() {
            program.set_autoload(program.name() == name);
            let mut flags = if variant.multi_buffer { libbpf_sys::BPF_F_XDP_HAS_FRAGS } else { 0 };
            if let Some(device) = variant.stamping_device {
                program.set_ifindex(device);
                flags |= libbpf_sys::BPF_F_XDP_DEV_BOUND_ONLY;
            }
            program.set_flags(flags);
        }
        let needs = if variant.stamping_device.is_some() {
            "Linux 6.3 and a driver with native XDP"
        } else {
            "Linux 5.9"
        };
        let object = load_object(object, needs)?;
        let program = object
            .progs()
            .find(|program| program.name() == name)
            .context("the XDP object lacks its program")?;
        Ok(Self {
            link: None,
            program: program.as_fd().try_clone_to_owned()?,
            sockets: handle_of(&object, "sockets")?,
            allowances: Arc::new(memory_of(&handle_of(&object, "allowances")?)?),
        })
    }

    pub fn attach(&mut self, device: u32, mode: AttachMode) -> io::Result<()> {
        let flags = if mode == AttachMode::Native {
            libbpf_sys::XDP_FLAGS_DRV_MODE
        } else {
            libbpf_sys::XDP_FLAGS_SKB_MODE
        };
        let size = size_of::<libbpf_sys::bpf_link_create_opts>() as _;
        let options = libbpf_sys::bpf_link_create_opts { sz: size, flags, ..Default::default() };
        // SAFETY: the options outlive the call, and the descriptor that it gives is new and ours.
        let link = unsafe {
            let fd = libbpf_sys::bpf_link_create(
                self.program.as_raw_fd(),
                device.cast_signed(),
                libbpf_sys::BPF_XDP,
                &raw const options,
            );
            OwnedFd::from_raw_fd(checked(fd)?)
        };
        self.link = Some(link);
        Ok(())
    }

    /// `queue` is below `QUEUES`.
    pub fn allowance(&self, queue: u32) -> Allowance {
        Allowance { all: self.allowances.clone(), queue: queue as usize }
    }

    pub fn add_socket(&self, queue: u32, socket: BorrowedFd<'_>) -> Result<()> {
        Ok(self.sockets.update(&queue.to_ne_bytes(), &socket.as_raw_fd().to_ne_bytes(), MapFlags::ANY)?)
    }

    /// From then on the program passes the queue's packets to the kernel.
    pub fn remove_socket(&self, queue: u32) {
        let _ = self.sockets.delete(&queue.to_ne_bytes());
    }

    /// Runs the program on a frame without any device. Gives its verdict and the frame as it left it.
    #[cfg(feature = "internals")]
    pub fn test_run(&self, frame: &[u8]) -> io::Result<(u32, Vec<u8>)> {
        let mut output = vec![0; frame.len() + Prefix::LEN];
        let mut options = libbpf_sys::bpf_test_run_opts {
            sz: size_of::<libbpf_sys::bpf_test_run_opts>() as _,
            data_in: frame.as_ptr().cast(),
            data_size_in: frame.len() as u32,
            data_out: output.as_mut_ptr().cast(),
            data_size_out: output.len() as u32,
            ..Default::default()
        };
        // SAFETY: the options describe two buffers that outlive the call.
        checked(unsafe { libbpf_sys::bpf_prog_test_run_opts(self.program.as_raw_fd(), &raw mut options) })?;
        output.truncate(options.data_size_out as usize);
        Ok((options.retval, output))
    }
}

/// What a device says of XDP.
#[derive(Clone, Copy, Debug)]
pub struct XdpSupport {
    /// `None` before Linux 6.3, and from drivers that declare nothing.
    features: Option<u64>,
    pub attached_program: Option<u32>,
}

impl XdpSupport {
    pub const REDIRECT: u64 = 1 << 1;
    pub const ZERO_COPY: u64 = 1 << 3;
    pub const MULTI_BUFFER: u64 = 1 << 5;

    pub fn of(device: u32) -> io::Result<Self> {
        let mut query = libbpf_sys::bpf_xdp_query_opts {
            sz: size_of::<libbpf_sys::bpf_xdp_query_opts>() as _,
            ..Default::default()
        };
        // SAFETY: `query` states its own size and outlives the call.
        checked(unsafe { libbpf_sys::bpf_xdp_query(device.cast_signed(), 0, &raw mut query) })?;
        let attached_program = [query.prog_id, query.drv_prog_id, query.skb_prog_id, query.hw_prog_id]
            .into_iter()
            .find(|&id| id != 0);
        Ok(Self { features: Some(query.feature_flags).filter(|&flags| flags != 0), attached_program })
    }

    /// Why the program cannot get the NIC's stamps, as far as the driver has declared.
    pub fn bars_stamps(&self, declared: Declared) -> Option<&'static str> {
        match (self.has(Self::REDIRECT), declared.receive_stamps) {
            (None | Some(false), _) => Some("they need Linux 6.3 and a driver with native XDP"),
            (_, Some(false)) => Some("the driver does not pass its stamps to XDP"),
            _ => None,
        }
    }

    pub fn has(&self, feature: u64) -> Option<bool> {
        self.features.map(|features| features & feature != 0)
    }
}
