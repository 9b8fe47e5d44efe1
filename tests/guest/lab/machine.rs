//! Boots a guest, and runs part of this program in it.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::sync::{LazyLock, Mutex, Once};

use tempfile::TempDir;
use udpstx::internals::sys::cpu;

use crate::support::process::{Host, Process};
use crate::support::{ROOT, UDPSTX, now, pause};

const INSIDE: &str = "UDPSTX_GUEST";
const PASSED: &str = "the guest's part has passed";
/// Real seconds.
const PATIENCE: f64 = 3000.0;
/// Without the fast string instructions, which would count as one instruction for each byte.
const CPU: &str = "max,erms=off,fsrm=off,fzrm=off,fsrs=off,fsrc=off,la57=off";
/// The flags for an oops and for a warning.
const KERNEL_COMPLAINED: u32 = 1 << 7 | 1 << 9;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    V6_1,
    V6_12,
    Newest,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Nic {
    Igb,
    E1000e,
    /// With four queues, of which the guest's one processor uses one.
    Virtio,
    /// With one queue, which makes it the cheapest to emulate.
    PlainVirtio,
}

/// A NIC, the name that it has in the guest, and the number of its cable.
pub type Port = (Nic, &'static str, u8);

#[derive(Clone, Debug)]
pub struct Machine {
    pub kernel: Kernel,
    pub ports: Vec<Port>,
    pub systemd: bool,
    /// More files of this host to lay into the guest, and their paths there.
    pub files: Vec<(String, String)>,
}

pub fn is_inside() -> bool {
    std::env::var_os(INSIDE).is_some()
}

/// A processor that no other guest uses, if there is one. QEMU's threads wake each other whenever the guest
/// idles, which is far cheaper on one processor.
struct Seat(Option<usize>);

static FREE_SEATS: LazyLock<Mutex<Vec<usize>>> = LazyLock::new(|| Mutex::new(cpu::allowed().unwrap()));

impl Seat {
    fn take() -> Self {
        Self(FREE_SEATS.lock().unwrap().pop())
    }

    fn host(&self) -> Host {
        self.0.map_or_else(Host::default, |processor| {
            Host::default().through(&format!("taskset -c {processor}"))
        })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        FREE_SEATS.lock().unwrap().extend(self.0);
    }
}

fn write_script(path: &Path, text: &str) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, text).unwrap();
    fs::set_permissions(path, fs::Permissions::from_mode(0o755)).unwrap();
}

impl Machine {
    pub fn new(kernel: Kernel, ports: &[Port]) -> Self {
        Self { kernel, ports: ports.to_vec(), systemd: false, files: Vec::new() }
    }

    /// For a test: outside, it boots the guest and runs the same test there. Inside, it runs `body`.
    pub fn test(&self, body: impl FnOnce()) {
        let name = std::thread::current().name().unwrap().to_owned();
        let console = self.run(&format!("--exact {name} --nocapture"), body);
        print!("{console}");
    }

    /// The same for any program that comes here again when it has `arguments`. Outside, it gives the console.
    pub fn run(&self, arguments: &str, body: impl FnOnce()) -> String {
        if !is_inside() {
            return self.boot(arguments);
        }
        self.name_ports();
        body();
        let taint: u32 = fs::read_to_string("/proc/sys/kernel/tainted").unwrap().trim().parse().unwrap();
        assert_eq!(taint & KERNEL_COMPLAINED, 0, "{}", Host::default().output("dmesg"));
        println!("{PASSED}");
        String::new()
    }

    fn name_ports(&self) {
        let host = Host::default();
        host.output("modprobe --all virtio_pci virtio_net");
        for (nic, module) in [(Nic::Igb, "igb"), (Nic::E1000e, "e1000e")] {
            if self.ports.iter().any(|port| port.0 == nic) {
                host.output(&format!("modprobe {module}"));
            }
        }
        for link in host.run("ip -json link").json().as_array().unwrap() {
            let place = link["address"].as_str().and_then(|mac| mac.strip_prefix("02:00:00:00:00:"));
            if let Some(place) = place.map(|place| place.parse::<usize>().unwrap()) {
                host.output(&format!(
                    "ip link set {} name {}",
                    link["ifname"].as_str().unwrap(),
                    self.ports[place].1
                ));
            }
        }
        // The model of igb makes IP fragments where the NIC would make datagrams.
        for (_, name, _) in self.ports.iter().filter(|port| port.0 == Nic::Igb) {
            host.output(&format!("ethtool -K {name} tx-udp-segmentation off"));
        }
        host.output("ip link set lo up");
    }

    fn lay_out(&self, overlay: &Path, arguments: &str) {
        let program = std::env::current_exe().unwrap().display().to_string();
        let peers = std::env::var("PEERS").unwrap_or_default();
        let stock = Some(format!("{peers}/udpst-9.0.0")).filter(|path| Path::new(path).exists());
        let in_place =
            [program.clone(), UDPSTX.to_owned()].into_iter().chain(stock).map(|path| (path.clone(), path));
        for (file, path) in in_place.chain(self.files.clone()) {
            let place = overlay.join(path.trim_start_matches('/'));
            fs::create_dir_all(place.parent().unwrap()).unwrap();
            fs::copy(file, place).unwrap();
        }
        let run = format!(
            "#!/bin/sh\nexport PATH=/usr/sbin:/usr/bin {INSIDE}=1 PEERS={peers}\n\
             timeout 600 {program} {arguments} 2>&1 | timeout 600 cat\nsleep 1\necho b >/proc/sysrq-trigger\nsleep 10\n"
        );
        write_script(&overlay.join("run-test"), &run);
        let mounts = "mount -t proc proc /proc\nmount -t sysfs sys /sys\nmount -t devtmpfs dev /dev";
        write_script(&overlay.join("init"), &format!("#!/bin/sh\n{mounts}\nexec /run-test\n"));
        let unit = "[Service]\nExecStart=/run-test\nStandardOutput=file:/dev/ttyS0\n";
        let units = overlay.join("etc/systemd/system");
        fs::create_dir_all(&units).unwrap();
        fs::write(units.join("run-test.service"), unit).unwrap();
        // It would hide the files above that lie in /tmp.
        symlink("/dev/null", units.join("tmp.mount")).unwrap();
    }

    fn nic_options(&self) -> String {
        let mut options = String::new();
        for (place, &(nic, _, cable)) in self.ports.iter().enumerate() {
            // Only a tap has several queues, and then the rest of its cable needs taps too.
            let on_taps = self.ports.iter().any(|port| port.0 == Nic::Virtio && port.2 == cable);
            let backend = if on_taps {
                format!("tap,ifname=cable{cable}-{place},script=no,downscript=no,vnet_hdr=off,queues=4")
            } else {
                format!("hubport,hubid={cable}")
            };
            // Zero-copy needs the DMA interface.
            let virtio = "virtio-net-pci,disable-legacy=on,iommu_platform=on";
            let model = match nic {
                Nic::Igb => "igb".to_owned(),
                Nic::E1000e => "e1000e".to_owned(),
                Nic::Virtio => format!("{virtio},mq=on,vectors=10"),
                Nic::PlainVirtio => virtio.to_owned(),
            };
            options += &format!(
                " -netdev {backend},id=net{place} -device pcie-root-port,id=slot{place},chassis={place} \
                 -device {model},bus=slot{place},netdev=net{place},mac=02:00:00:00:00:{place:02},romfile="
            );
        }
        options
    }

    fn boot(&self, arguments: &str) -> String {
        assert!(nix::unistd::geteuid().is_root(), "the guests need root");
        static PREPARED: Once = Once::new();
        PREPARED.call_once(|| drop(Host::default().output(&format!("{ROOT}/scripts/guest prepare"))));
        let folder = TempDir::new().unwrap();
        let overlay = folder.path().join("overlay");
        self.lay_out(&overlay, arguments);
        let kernel = match self.kernel {
            Kernel::V6_1 => "6.1",
            Kernel::V6_12 => "6.12",
            Kernel::Newest => "newest",
        };
        let seat = Seat::take();
        let mut command = seat.host().command(&format!(
            "{ROOT}/scripts/guest boot {kernel} {} -m 1024 -cpu {CPU} -icount shift=0,sleep=off -rtc clock=vm \
             -serial stdio {}",
            overlay.display(),
            self.nic_options()
        ));
        let init =
            if self.systemd { "/usr/lib/systemd/systemd systemd.unit=run-test.service" } else { "/init" };
        command.arg("-append").arg(format!(
            "console=ttyS0 quiet oops=panic panic=-1 net.ifnames=0 mitigations=off cryptomgr.notests tsc=reliable init_on_alloc=0 \
             rdinit={init}"
        ));
        let mut qemu = Process::spawn(&mut command);
        let deadline = now() + PATIENCE;
        while qemu.is_running() && now() < deadline {
            pause(100);
        }
        let console = qemu.stdout().replace('\r', "");
        assert!(console.contains(PASSED), "{console}\n{}", qemu.stderr());
        console
    }
}
