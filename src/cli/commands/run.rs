//! `webcachefs run`. This process waits for the command, and a daemon serves the mount. So whichever
//! of the two is killed, the other unmounts.

use std::ffi::{OsString, c_int};
use std::io::{self, ErrorKind};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitCode, ExitStatus};
use std::sync::Arc;

use anyhow::{Context, Result};
use clap::Args;
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, getpgid};
use signal_hook::consts::{SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use super::mount::{MountFlags, Role};
use super::status;
use crate::cli::daemon::{self, Side};
use crate::cli::output::remark;
use crate::cli::settings::Reloader;
use crate::fs::{KernelOptions, mount_point};

const PASSED_ON: [c_int; 7] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM];

/// As with env(1) and timeout(1).
const OUR_FAILURE: u8 = 125;
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;

#[derive(Args)]
pub(super) struct Run {
    /// The command and its arguments, after --
    #[arg(value_name = "COMMAND", required = true, trailing_var_arg = true)]
    #[arg(value_hint = clap::ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
    /// This lets it take a mount's command line.
    #[arg(long, short, hide = true)]
    foreground: bool,
    #[command(flatten)]
    pub flags: MountFlags,
}

impl Run {
    pub fn run(self, reloader: Reloader) -> ExitCode {
        ExitCode::from(self.mount_and_run(reloader).unwrap_or_else(|cause| {
            remark(cause);
            OUR_FAILURE
        }))
    }

    fn mount_and_run(self, reloader: Reloader) -> Result<u8> {
        let mut folder = tempfile::Builder::new();
        // It is removed only when empty, never with what seems to be in it.
        let folder =
            folder.prefix("webcachefs-").permissions(PermissionsExt::from_mode(0o700)).tempdir();
        let folder = (folder.and_then(|it| it.keep().canonicalize()))
            .context("cannot make a temporary folder (see TMPDIR)")?;
        let (lifeline, held) = io::pipe().context("cannot make a pipe")?;
        let daemon = match daemon::fork()? {
            Side::Starter(daemon) => daemon,
            Side::Daemon(starter) => {
                drop(held);
                let role = Role::ForOneCommand(starter, lifeline);
                let served = self.flags.serve(&folder, KernelOptions::default(), role, reloader);
                _ = std::fs::remove_dir(&folder);
                return served.map(|()| 0);
            }
        };

        let ended = daemon.becomes_ready().then(|| supervise(&self.command, &folder));
        if matches!(ended, Some(Ok(status)) if status.code().is_some_and(|code| code != 0)) {
            // They are about to go with the mount.
            status::last_errors(&folder).unwrap_or_default().into_iter().for_each(remark);
        }
        let has_lasted = ended.is_none() || mount_point::ours().contains(&folder);
        if !has_lasted {
            remark("the mount ended before the command did");
        }
        drop(held);
        let is_served_well = daemon.succeeds() && has_lasted;
        if !is_served_well {
            _ = mount_point::unmount(&folder, true);
        }
        _ = std::fs::remove_dir(&folder);
        Ok(match ended {
            Some(Ok(status)) if !status.success() || is_served_well => end_like(status),
            Some(Err(error)) => {
                remark(format!("cannot run {:?}: {error}", self.command[0]));
                if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN }
            }
            _ => OUR_FAILURE,
        })
    }
}

fn supervise(words: &[OsString], folder: &Path) -> io::Result<ExitStatus> {
    let passed_on = daemon::not_ignored(&PASSED_ON);
    let mut signals = SignalsInfo::<WithRawSiginfo>::new(passed_on.iter().chain(&[SIGCHLD]))?;
    let mut command = Command::new(&words[0]);
    command.args(&words[1..]).env("WEB", folder);
    // SAFETY: the closure makes one system call, and allocates nothing. SIGKILL cannot be passed on otherwise.
    unsafe { command.pre_exec(|| Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?)) };
    let mut child = command.spawn()?;
    let process = Pid::from_raw(child.id() as i32);
    loop {
        if let Some(status) = child.try_wait()? {
            // The daemon may take long to finish, and can do so without us.
            for signal in passed_on {
                _ = signal_hook::flag::register_conditional_default(signal, Arc::new(true.into()));
            }
            return Ok(status);
        }
        for info in signals.wait().filter(|info| info.si_signo != SIGCHLD) {
            let signal = Signal::try_from(info.si_signo).ok();
            // A key such as Ctrl-C signals our whole group, which a command such as timeout(1) leaves.
            if info.si_code != libc::SI_KERNEL || !matches!(info.si_signo, SIGINT | SIGQUIT) {
                _ = kill(process, signal);
            } else if getpgid(Some(process)) == Ok(process) {
                _ = killpg(process, signal);
            }
        }
    }
}

/// A shell stops its loop only if it sees us die of the signal.
fn end_like(status: ExitStatus) -> u8 {
    if let Some(signal @ (SIGHUP | SIGINT | SIGTERM)) = status.signal() {
        _ = signal_hook::low_level::emulate_default_handler(signal);
    }
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    code.map_or(OUR_FAILURE, |code| code as u8)
}
