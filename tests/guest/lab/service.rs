//! The Debian package, installed in a guest that runs systemd.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use super::machine::{Machine, is_inside};
use crate::support::process::Host;
use crate::support::{KEYS, ROOT, UDPSTX, wait_until};

const PACKAGE: &str = "/udpstx.deb";
const CONFIG: &str = "/etc/udpstx/udpstx.toml";

/// Builds the package for a machine. It lies in the folder until that is dropped.
pub fn add_to(machine: &mut Machine) -> Option<TempDir> {
    machine.systemd = true;
    let folder = (!is_inside()).then(|| TempDir::new().unwrap())?;
    Host::default().output(&format!("{ROOT}/scripts/package {UDPSTX} {}", folder.path().display()));
    let package = fs::read_dir(&folder).unwrap().next().unwrap().unwrap().path();
    machine.files.push((package.display().to_string(), PACKAGE.to_owned()));
    Some(folder)
}

pub struct Service(Host);

impl Service {
    /// As an operator would: only the interface and the keys are set.
    pub fn install(interface: &str) -> Self {
        let host = Host::default();
        host.output("systemctl start systemd-udevd systemd-journald");
        host.output(&format!("dpkg --install {PACKAGE}"));
        let config = fs::read_to_string(CONFIG).unwrap();
        fs::write(
            CONFIG,
            config.replace("[datapath]\n", &format!("[datapath]\ninterface = '{interface}'\n")),
        )
        .unwrap();
        fs::write("/etc/udpstx/keys.toml", KEYS).unwrap();
        host.output("udevadm settle");
        let service = Self(host);
        assert_eq!(service.0.run("systemctl start udpstx").status, Some(0), "{}", service.log());
        service
    }

    pub fn status(&self) -> Value {
        self.0.run("/usr/bin/udpstx status --format json").succeeded().json()
    }

    pub fn log(&self) -> String {
        self.0.output("journalctl --unit udpstx --output cat")
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_until(words, || self.log().contains(words));
    }
}
