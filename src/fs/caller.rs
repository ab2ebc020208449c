//! The thread behind a request, and what /proc says about it.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use libc::{
    SIGCHLD, SIGCONT, SIGINT, SIGKILL, SIGSTOP, SIGTERM, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG,
    SIGWINCH,
};

use super::nodes::Node;

/// The signals that by default end no process, though some suspend it.
const HARMLESS: [i32; 8] = [SIGCHLD, SIGCONT, SIGURG, SIGWINCH, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU];

/// How far below `updatedb` the `find` that it runs may be, with shells and `su` between them.
const MAX_ANCESTORS: usize = 8;

/// How often to look for the call of a thread that is still running.
const MAX_LOOKS: usize = 20_000;

/// What a thread's pending signals mean for it.
#[derive(Debug, PartialEq)]
pub(super) enum Signalled {
    /// It will die as soon as it is released, or is gone already.
    Fatally,
    /// It has a handler for the signal of Ctrl-C or of `kill`, which cannot run while it waits.
    ToStop,
}

#[derive(Clone, Copy)]
pub(super) struct Caller {
    pub thread: u32,
    /// Whether it runs as the user who made the mount.
    pub is_owner: bool,
}

impl Caller {
    /// All callers outside our PID namespace arrive as thread 0.
    pub fn is_known(self) -> bool {
        self.thread != 0
    }

    /// Whether it is `thread`, or another thread of the same process.
    pub fn is_in_process_of(self, thread: u32) -> bool {
        self.thread == thread
            || fs::exists(format!("/proc/{}/task/{thread}", self.thread)).unwrap_or(false)
    }

    pub fn signalled(self) -> Option<Signalled> {
        match status_of(self.thread) {
            Ok(status) => signalled(&status),
            // /proc may also be missing, or hide other users' processes. A signal of 0 tells.
            Err(error) if error.kind() == ErrorKind::NotFound && self.is_known() => {
                let thread = nix::unistd::Pid::from_raw(self.thread as i32);
                let is_gone = nix::sys::signal::kill(thread, None) == Err(nix::Error::ESRCH);
                is_gone.then_some(Signalled::Fatally)
            }
            Err(_) => None,
        }
    }

    /// The name of its program, or nothing if that cannot be seen.
    pub fn program(self) -> String {
        let name = fs::read_to_string(format!("/proc/{}/comm", self.thread));
        name.unwrap_or_default().trim_end().to_owned()
    }

    /// The file name of its executable. For a script that is the interpreter's, unlike `program`.
    pub fn executable(self) -> Option<OsString> {
        Some(fs::read_link(format!("/proc/{}/exe", self.thread)).ok()?.file_name()?.to_owned())
    }

    /// The id of its process, or of the thread itself if that cannot be seen.
    pub fn process(self) -> u32 {
        let status = status_of(self.thread).unwrap_or_default();
        field(&status, "Tgid:").parse().unwrap_or(self.thread)
    }

    /// Whether it is in the call that starts a program. `None` if that cannot be seen, which takes
    /// the right to trace it.
    pub fn is_executing(self) -> Option<bool> {
        // The kernel shows the call only once the thread has gone to sleep, just after its request.
        for _ in 0..MAX_LOOKS {
            let call = fs::read_to_string(format!("/proc/{}/syscall", self.thread)).ok()?;
            match call.split(' ').next()?.parse() {
                Ok(number) => {
                    return Some([libc::SYS_execve, libc::SYS_execveat].contains(&number));
                }
                Err(_) => std::thread::sleep(std::time::Duration::from_micros(100)),
            }
        }
        None
    }

    /// Whether it is `updatedb`, under any of the names that Debian gives it, or was started by that.
    pub fn is_updatedb(self) -> bool {
        let parent = |status: &String| status_of(field(status, "PPid:").parse().ok()?).ok();
        let mut line =
            std::iter::successors(status_of(self.thread).ok(), parent).take(MAX_ANCESTORS);
        line.any(|status| field(&status, "Name:").split('.').next() == Some("updatedb"))
    }

    /// Whether it has `node` mapped into its memory, or that cannot be seen. This may wait for the
    /// caller's page fault, so a thread that answers reads must not ask.
    pub fn may_map(self, node: &Node) -> bool {
        let Ok(maps) = fs::read(format!("/proc/{}/maps", self.thread)) else { return true };
        let path = String::from_utf8_lossy(&node.path).replace('\n', "\\012");
        // Below a bind mount the path is another, and only the inode number tells.
        let inode = node.place.inode_number().to_string();
        String::from_utf8_lossy(&maps).lines().any(|line| {
            line.trim_end_matches(" (deleted)").ends_with(&path) || line.contains(&inode)
        })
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
        Some(of_path.any(|it| !node.is_directory() || is_as_directory(&it)))
    }
}

fn field<'a>(text: &'a str, name: &str) -> &'a str {
    text.lines().find_map(|line| line.strip_prefix(name)).unwrap_or("").trim()
}

fn status_of(thread: u32) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(format!("/proc/{thread}/status"))?).into())
}

fn signalled(status: &str) -> Option<Signalled> {
    let mask = |name: &str| u128::from_str_radix(field(status, name), 16).unwrap_or(0);
    let set = |signals: &[i32]| signals.iter().fold(0, |set, signal| set | 1u128 << (signal - 1));
    let pending = (mask("SigPnd:") | mask("ShdPnd:")) & !mask("SigBlk:") & !mask("SigIgn:");
    // A debugger can discard any signal but SIGKILL.
    let handled = if mask("TracerPid:") == 0 { mask("SigCgt:") } else { !set(&[SIGKILL]) };
    if pending & !handled & !set(&HARMLESS) != 0 || field(status, "State:").starts_with(['Z', 'X'])
    {
        return Some(Signalled::Fatally);
    }
    (pending & set(&[SIGINT, SIGTERM]) != 0).then_some(Signalled::ToStop)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn a_signal_is_fatal_only_if_nothing_stands_in_its_way(
            signal in 1..=64,
            pending in "(Sig|Shd)Pnd",
            obstacle in "SigBlk|SigIgn|SigCgt|TracerPid|Nothing",
        ) {
            prop_assume!(signal != SIGKILL);
            let bit = 1u64 << (signal - 1);
            let expected = match &*obstacle {
                "Nothing" if !HARMLESS.contains(&signal) => Some(Signalled::Fatally),
                "SigCgt" | "TracerPid" if matches!(signal, SIGINT | SIGTERM) => Some(Signalled::ToStop),
                _ => None,
            };
            let status = format!("State:\tD\n{pending}:\t{bit:016x}\n{obstacle}:\t{bit:016x}\n");
            prop_assert_eq!(signalled(&status), expected);
        }
    }
}
