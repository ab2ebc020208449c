//! Our binary as a process that is gone when its test ends, however that ends.

use std::fs;
use std::net::SocketAddr;
use std::ops::{Deref, DerefMut};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use super::{DEADLINE, isolated, wait_until};

pub const BINARY: &str = env!("CARGO_BIN_EXE_webcachefs");

pub struct Daemon {
    pub pid: Pid,
    process: Child,
    pub(super) log: NamedTempFile,
    /// Kills the process at the deadline, which fails whatever call the test hangs in.
    watchdog: Option<(Sender<()>, JoinHandle<bool>)>,
}

impl Daemon {
    /// `webcachefs serve`. Give each front port 0, and ask `address` for it.
    pub fn serve(flags: &[&str]) -> Self {
        Self::with_env(flags, &[])
    }

    pub fn with_env(flags: &[&str], env: &[(&str, &str)]) -> Self {
        let mut daemon =
            Self::launch(isolated(BINARY).envs(env.iter().copied()).arg("serve").args(flags));
        daemon.wait_until("it serves", |daemon| daemon.log().contains("serving (process"));
        daemon
    }

    pub(super) fn launch(command: &mut Command) -> Self {
        let log = NamedTempFile::with_prefix("webcachefs-log-").unwrap();
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log.reopen().unwrap());
        let process = command.spawn().unwrap();
        let pid = Pid::from_raw(process.id() as i32);
        let (alive, ended) = mpsc::channel();
        let watchdog = std::thread::spawn(move || {
            ended.recv_timeout(DEADLINE) == Err(RecvTimeoutError::Timeout)
                && kill(pid, Signal::SIGKILL).is_ok()
        });
        Self { pid, process, log, watchdog: Some((alive, watchdog)) }
    }

    /// Fails at once if the process ends first.
    pub(super) fn wait_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) {
        wait_until(what, || {
            assert!(self.process.try_wait().unwrap().is_none(), "it has ended: {}", self.log());
            is_done(self)
        });
    }

    /// Where the front of a flag such as `--proxy` listens.
    #[track_caller]
    pub fn address(&self, flag: &str) -> SocketAddr {
        let words = format!("{flag} listens on ");
        let logged = || self.log().split_once(&words)?.1.split_once('\n')?.0.parse().ok();
        wait_until(&format!("{flag} listens"), || logged().is_some());
        logged().unwrap()
    }

    /// A clean stop. Dropping it is a `kill -9`.
    pub fn stop(mut self) {
        self.terminate();
    }

    pub(super) fn terminate(&mut self) {
        kill(self.pid, Signal::SIGTERM).unwrap();
        assert!(self.process.wait().unwrap().success());
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.pid)).unwrap().count()
    }

    pub fn peak_memory(&self) -> usize {
        self.memory("VmHWM")
    }

    /// A size from /proc/PID/status.
    pub fn memory(&self, field: &str) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap();
        let size =
            status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap();
        size.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
    }
}

impl Deref for Daemon {
    type Target = Child;

    fn deref(&self) -> &Child {
        &self.process
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Child {
        &mut self.process
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let (alive, watchdog) = self.watchdog.take().unwrap();
        drop(alive);
        let timed_out = watchdog.join().unwrap();
        _ = self.process.kill();
        _ = self.process.wait();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{log:.4000}");
        } else {
            assert!(!timed_out, "the test passed its deadline");
            assert!(!log.contains("internal error"), "{log}");
        }
    }
}
