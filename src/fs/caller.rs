//! The thread behind a request, and what /proc says about it.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use fuser::Request;

use super::nodes::{Form, Node};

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

    /// Whether it has `node` open, or as its working directory. `None` if that cannot be seen.
    pub fn holds(self, node: &Node) -> Option<bool> {
        let process = PathBuf::from(format!("/proc/{}", self.thread));
        let is_path = |link: PathBuf| {
            let link = link.as_os_str().as_bytes();
            link.strip_suffix(b" (deleted)").unwrap_or(link).ends_with(&node.path)
        };
        if is_path(fs::read_link(process.join("cwd")).ok()?) {
            return Some(true);
        }
        // The same path may be open as a file too, which is another node.
        let is_as_directory = |descriptor: &fs::DirEntry| {
            let info = fs::read_to_string(process.join("fdinfo").join(descriptor.file_name()));
            let flags = i32::from_str_radix(field(&info.unwrap_or_default(), "flags:"), 8);
            flags.is_ok_and(|flags| flags & (libc::O_DIRECTORY | libc::O_PATH) != 0)
        };
        let descriptors = fs::read_dir(process.join("fd")).ok()?.flatten();
        let mut of_path = descriptors.filter(|it| fs::read_link(it.path()).is_ok_and(is_path));
        Some(of_path.any(|it| !matches!(node.form, Form::Directory) || is_as_directory(&it)))
    }
}

fn field<'a>(text: &'a str, name: &str) -> &'a str {
    text.lines().find_map(|line| line.strip_prefix(name)).unwrap_or("").trim()
}

fn says_stopping(status: &str) -> bool {
    let mask = |name: &str| u128::from_str_radix(field(status, name), 16).unwrap_or(0);
    let deliverable = (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:");
    field(status, "State:").starts_with(['Z', 'X'])
        || STOP_SIGNALS.iter().any(|signal| deliverable >> (signal - 1) & 1 == 1)
}
