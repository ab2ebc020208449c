//! The thread behind a request, and what /proc says about it.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use fuser::Request;

/// The signals that mean "stop". Reacting to others would fail the reads of programs with timers.
const STOP_SIGNALS: [i32; 5] =
    [libc::SIGKILL, libc::SIGINT, libc::SIGTERM, libc::SIGHUP, libc::SIGQUIT];

#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub thread: u32,
    pub user: Option<u32>,
}

impl Caller {
    pub fn of(request: &Request) -> Self {
        Self { thread: request.pid(), user: request.uid() }
    }

    /// All callers outside our PID namespace arrive as thread 0.
    pub fn is_known(self) -> bool {
        self.thread != 0
    }

    /// Whether it has been told to stop, or is gone already.
    pub fn is_stopping(self) -> bool {
        match fs::read(format!("/proc/{}/status", self.thread)) {
            Ok(status) => says_stopping(&String::from_utf8_lossy(&status)),
            // /proc may also be missing, or hide other users' processes. A signal of 0 tells.
            Err(error) if error.kind() == ErrorKind::NotFound && self.is_known() => {
                let thread = nix::unistd::Pid::from_raw(self.thread as i32);
                nix::sys::signal::kill(thread, None) == Err(nix::Error::ESRCH)
            }
            Err(_) => false,
        }
    }

    /// Whether it has `path`, which is below the mount, open or as its working directory.
    /// `None` if that cannot be seen.
    pub fn holds(self, path: &[u8]) -> Option<bool> {
        let directory = PathBuf::from(format!("/proc/{}", self.thread));
        let is_path = |link: PathBuf| {
            let link = link.as_os_str().as_bytes();
            link.strip_suffix(b" (deleted)").unwrap_or(link).ends_with(path)
        };
        if is_path(fs::read_link(directory.join("cwd")).ok()?) {
            return Some(true);
        }
        let descriptors = fs::read_dir(directory.join("fd")).ok()?.flatten();
        Some(descriptors.filter_map(|entry| fs::read_link(entry.path()).ok()).any(is_path))
    }
}

fn says_stopping(status: &str) -> bool {
    let field =
        |name: &str| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or("").trim();
    let mask = |name: &str| u128::from_str_radix(field(name), 16).unwrap_or(0);
    let deliverable = (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:");
    field("State:").starts_with(['Z', 'X'])
        || STOP_SIGNALS.iter().any(|signal| deliverable >> (signal - 1) & 1 == 1)
}
