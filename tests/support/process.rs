//! Child processes that end with their test.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use super::{KEYS, SECRET, UDPSTX, wait_until};

#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal ended it.
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert_eq!(self.status, Some(0), "{self:#?}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

/// Where commands run: in a network namespace or outside any, and perhaps on one processor.
#[derive(Clone, Debug, Default)]
pub struct Host {
    pub prefix: Vec<String>,
}

impl Host {
    /// The same host, with each command run through `wrapper`, which must `exec` it.
    pub fn through(&self, wrapper: &str) -> Self {
        Self {
            prefix: self
                .prefix
                .iter()
                .cloned()
                .chain(wrapper.split_whitespace().map(str::to_owned))
                .collect(),
        }
    }

    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let words = self.through(line).prefix;
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).env("UDPSTX_KEY", SECRET).stdin(Stdio::null());
        command
    }

    pub fn spawn(&self, line: &str) -> Process {
        Process::spawn(&mut self.command(line))
    }

    pub fn run(&self, line: &str) -> Finished {
        finish(&mut self.command(line))
    }

    /// Runs a command that must succeed, and gives its output.
    #[track_caller]
    pub fn output(&self, line: &str) -> String {
        self.run(line).succeeded().stdout
    }

    pub fn udpstx(&self, arguments: &str) -> Finished {
        self.run(&format!("{UDPSTX} {arguments}"))
    }

    pub fn start_test(&self, arguments: &str) -> Process {
        self.spawn(&format!("{UDPSTX} client --format json {arguments}"))
    }

    #[track_caller]
    pub fn test(&self, arguments: &str) -> Value {
        self.start_test(arguments).finish().succeeded().json()
    }

    /// Starts our server with the test keys, and waits until it is ready.
    pub fn serve(&self, settings: &str) -> Server {
        self.serve_with(UDPSTX, settings)
    }

    pub fn serve_with(&self, program: &str, settings: &str) -> Server {
        let folder = TempDir::new().unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        let config = folder.path().join("udpstx.toml");
        fs::write(&config, format!("{settings}\n{KEYS}")).unwrap();
        let mut process = self.spawn(&format!("{program} server --config {}", config.display()));
        wait_until("the server", || {
            assert!(process.is_running(), "{}", process.stderr());
            process.stderr().contains("ready")
        });
        let listen =
            process.stderr().split_once("listen").unwrap().1.trim_start_matches(['=', '"', ':']).to_owned();
        let port = listen.split([' ', '"']).next().unwrap().rsplit(':').next().unwrap().parse().unwrap();
        Server { process, port, config, folder, host: self.clone() }
    }
}

pub fn finish(command: &mut Command) -> Finished {
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished { status: output.status.code(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

pub struct Process {
    child: Child,
    logs: TempDir,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let logs = TempDir::new().unwrap();
        let file = |name| File::create(logs.path().join(name)).unwrap();
        Self { child: command.stdout(file("stdout")).stderr(file("stderr")).spawn().unwrap(), logs }
    }

    pub fn stdout(&self) -> String {
        fs::read_to_string(self.logs.path().join("stdout")).unwrap()
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(self.logs.path().join("stderr")).unwrap()
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    pub fn finish(mut self) -> Finished {
        Finished { status: self.child.wait().unwrap().code(), stdout: self.stdout(), stderr: self.stderr() }
    }

    /// The entries of a folder under its /proc, such as `fd` or `task`.
    pub fn entries(&self, folder: &str) -> Vec<PathBuf> {
        fs::read_dir(format!("/proc/{}/{folder}", self.child.id()))
            .unwrap()
            .map(|entry| entry.unwrap().path())
            .collect()
    }

    pub fn resident_kib(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id())).unwrap();
        status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// Of all its threads, with the interrupts that ran on their time.
    pub fn cpu_seconds(&self) -> f64 {
        let nanos = |task: &PathBuf| {
            fs::read_to_string(task.join("schedstat")).ok()?.split(' ').next()?.parse::<f64>().ok()
        };
        self.entries("task").iter().filter_map(nanos).sum::<f64>() / 1e9
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub struct Server {
    pub process: Process,
    pub port: u16,
    pub config: PathBuf,
    pub folder: TempDir,
    host: Host,
}

impl Server {
    pub fn status(&self) -> Value {
        self.host.udpstx(&format!("status --port {} --format json", self.port)).succeeded().json()
    }

    #[track_caller]
    pub fn wait_for_tests(&self, count: usize) {
        wait_until("the number of running tests", || {
            self.status()["tests"].as_array().unwrap().len() == count
        });
    }

    #[track_caller]
    pub fn wait_for_log(&self, words: &str) {
        wait_until(words, || self.process.stderr().contains(words));
    }
}
