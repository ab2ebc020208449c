//! Being a daemon: its limits, its signals, and going into the background.

use std::fs::File;
use std::io::{self, PipeWriter, Read, Write};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// Each reader that waits holds a connection, and the usual soft limit is only 1,024.
pub(super) fn raise_file_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// A closed terminal stops us too, unless `nohup` has said otherwise.
pub(super) fn stop_signals() -> io::Result<Signals> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let hears_hangup = ignored.unwrap_or(0) >> (SIGHUP - 1) & 1 == 0;
    Signals::new([SIGINT, SIGTERM].into_iter().chain(hears_hangup.then_some(SIGHUP)))
}

/// The daemon's line to the command that started it.
pub(super) struct Starter(PipeWriter);

/// Returns only in the daemon. The command exits when the daemon is ready, or has failed. Until
/// then they share the terminal, so the daemon reports its own errors.
///
/// It must be called before any thread is started.
pub(super) fn fork() -> io::Result<Starter> {
    let (mut from_daemon, to_starter) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no lock that another one holds.
    let ForkResult::Parent { child } = (unsafe { unistd::fork() })? else {
        unistd::setsid()?;
        return Ok(Starter(to_starter));
    };
    drop(to_starter);
    if from_daemon.read_exact(&mut [0]).is_ok() {
        std::process::exit(0);
    }
    match waitpid(child, None)? {
        WaitStatus::Exited(_, code @ 1..) => std::process::exit(code),
        status => Err(io::Error::other(format!("the daemon ended early: {status:?}"))),
    }
}

impl Starter {
    /// Lets go of the terminal, the pipes and the directory of whoever ran the command.
    pub fn release(mut self) -> io::Result<()> {
        let null = File::options().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        unistd::dup2_stderr(&null)?;
        std::env::set_current_dir("/")?;
        self.0.write_all(&[0])
    }
}
