//! Being a daemon: its limits, its signals, and going into the background.

use std::ffi::c_int;
use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// Each reader that waits holds a connection, and the usual soft limit is only 1,024.
pub(super) fn raise_file_limit() {
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}

/// Those of `signals` that whoever started us has not set to be ignored, as `nohup` does.
pub(super) fn not_ignored(signals: &[c_int]) -> Vec<c_int> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    signals.iter().copied().filter(|signal| ignored.unwrap_or(0) >> (signal - 1) & 1 == 0).collect()
}

/// A closed terminal stops us too.
pub(super) fn stop_signals() -> io::Result<Signals> {
    Signals::new([SIGINT, SIGTERM].into_iter().chain(not_ignored(&[SIGHUP])))
}

/// If SIGCHLD stayed ignored, as our parent may have left it, those of our children would be lost.
pub(super) fn keep_exit_statuses() -> io::Result<()> {
    if not_ignored(&[SIGCHLD]).is_empty() {
        signal_hook::flag::register(SIGCHLD, Arc::default())?;
    }
    Ok(())
}

/// Which of its two processes `fork` has returned in.
pub(super) enum Side {
    Daemon(Starter),
    Starter(Daemon),
}

/// The daemon's line to the command that started it.
pub(super) struct Starter(PipeWriter);

/// The command's line to its daemon.
pub(super) struct Daemon(Pid, PipeReader);

/// Until the daemon is ready they share the terminal, so it reports its own errors.
///
/// It must be called before any thread is started.
pub(super) fn fork() -> Result<Side> {
    let forked = || -> io::Result<Side> {
        keep_exit_statuses()?;
        let (from_daemon, to_starter) = io::pipe()?;
        // SAFETY: the process has one thread, so the child inherits no lock that another one holds.
        Ok(match unsafe { unistd::fork() }? {
            ForkResult::Parent { child } => Side::Starter(Daemon(child, from_daemon)),
            ForkResult::Child => Side::Daemon(Starter(to_starter)),
        })
    };
    forked().context("cannot start the daemon")
}

impl Daemon {
    /// Returns whether it has got that far. If not, it has ended.
    pub fn becomes_ready(&self) -> bool {
        (&self.1).read_exact(&mut [0]).is_ok()
    }

    /// Waits for its end. If it failed, it has said why, or we do.
    pub fn succeeds(self) -> bool {
        match waitpid(self.0, None) {
            Ok(WaitStatus::Signaled(_, signal, _)) => {
                super::output::remark(format!("the daemon was ended by {signal}"));
                false
            }
            status => matches!(status, Ok(WaitStatus::Exited(_, 0))),
        }
    }
}

impl Starter {
    /// Says that it is ready, and lets go of the terminal, the pipes and the directory of whoever ran the command.
    pub fn release(mut self, keeps_stderr: bool) -> io::Result<()> {
        // Not sooner: autofs makes any other process group than its own wait for the mount.
        unistd::setsid()?;
        let null = File::options().read(true).write(true).open("/dev/null")?;
        unistd::dup2_stdin(&null)?;
        unistd::dup2_stdout(&null)?;
        if !keeps_stderr {
            unistd::dup2_stderr(&null)?;
        }
        std::env::set_current_dir("/")?;
        self.0.write_all(&[0])
    }
}
