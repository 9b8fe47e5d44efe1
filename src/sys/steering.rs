//! Loads and attaches the XDP program, and keeps its maps. The layouts mirror `bpf/steer.bpf.c`.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};

use anyhow::{Context, Result};
use libbpf_rs::{MapCore, MapFlags, MapHandle, ObjectBuilder, libbpf_sys};

use super::checked;

const OBJECT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/steer.bpf.o"));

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

/// Dropping it, or the end of the process, detaches the program.
#[derive(Debug)]
pub struct Steering {
    link: Option<OwnedFd>,
    program: OwnedFd,
    flows: MapHandle,
    sockets: MapHandle,
}

fn flow_key(local: SocketAddr, remote: SocketAddr) -> Vec<u8> {
    let octets = |address: IpAddr| match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
        IpAddr::V6(v6) => v6.octets(),
    };
    [&octets(remote.ip())[..], &octets(local.ip()), &remote.port().to_be_bytes(), &local.port().to_be_bytes()]
        .concat()
}

impl Steering {
    pub fn load(variant: Variant) -> Result<Self> {
        libbpf_rs::set_print(Some((libbpf_rs::PrintLevel::Warn, |_, message| {
            log::debug!("{}", message.trim_end())
        })));
        let name = if variant.stamping_device.is_some() { "steer_stamped" } else { "steer" };
        let mut object = ObjectBuilder::default().name("udpstx")?.open_memory(OBJECT)?;
        for mut program in object.progs_mut() {
            program.set_autoload(program.name() == name);
            let mut flags = if variant.multi_buffer { libbpf_sys::BPF_F_XDP_HAS_FRAGS } else { 0 };
            if let Some(device) = variant.stamping_device {
                program.set_ifindex(device);
                flags |= libbpf_sys::BPF_F_XDP_DEV_BOUND_ONLY;
            }
            program.set_flags(flags);
        }
        let object =
            object.load().context("cannot load the XDP program; it needs CAP_BPF and CAP_NET_ADMIN")?;
        let map = |name: &str| -> Result<MapHandle> {
            Ok(MapHandle::try_from(
                &object.maps().find(|map| map.name() == name).context("the XDP object lacks a map")?,
            )?)
        };
        let program = object
            .progs()
            .find(|program| program.name() == name)
            .context("the XDP object lacks its program")?;
        Ok(Self {
            link: None,
            program: program.as_fd().try_clone_to_owned()?,
            flows: map("flows")?,
            sockets: map("sockets")?,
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

    pub fn add_socket(&self, queue: u32, socket: RawFd) -> Result<()> {
        Ok(self.sockets.update(&queue.to_ne_bytes(), &socket.to_ne_bytes(), MapFlags::ANY)?)
    }

    pub fn admit(&self, local: SocketAddr, remote: SocketAddr, token: u32) -> Result<()> {
        Ok(self.flows.update(
            &flow_key(local, remote),
            [token.to_ne_bytes(), [0; 4]].as_flattened(),
            MapFlags::ANY,
        )?)
    }

    pub fn release(&self, local: SocketAddr, remote: SocketAddr) {
        let _ = self.flows.delete(&flow_key(local, remote));
    }

    /// Counts what the kernel's map holds.
    pub fn admitted(&self) -> usize {
        self.flows.keys().count()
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

    pub fn has(&self, feature: u64) -> Option<bool> {
        self.features.map(|features| features & feature != 0)
    }
}
