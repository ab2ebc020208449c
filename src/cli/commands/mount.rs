//! `webcachefs mount` and `unmount`, and the daemon that `run` has too.

use std::io::{self, PipeReader, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;

use super::prefetch;
use crate::cli::daemon::{self, Side, Starter};
use crate::cli::output::remark;
use crate::cli::server::Listeners;
use crate::cli::settings::{FrontFlags, MountOptions, Reloader, Settings};
use crate::fs::{KernelOptions, Mounted, mount_point};
use crate::logging;

#[derive(Args)]
pub(super) struct Mount {
    /// An empty directory, which is created if it is missing
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Stay in the foreground, and log to standard error
    #[arg(long, short)]
    foreground: bool,
    /// Any of these flags as in fstab: policy=lru-min,capacity=1G,allow_other
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<String>,
    #[command(flatten)]
    pub flags: MountFlags,
}

#[derive(Args)]
pub(super) struct MountFlags {
    /// Append the log to this file [default: syslog]
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    /// Let other users read the mount
    #[arg(long)]
    allow_other: bool,
    /// With --allow-other, let them use your logins, and what those have stored
    #[arg(long)]
    share_credentials: bool,
    /// Let programs and shared libraries run from the mount
    #[arg(long)]
    exec: bool,
    #[command(flatten)]
    pub settings: Settings,
    #[command(flatten)]
    fronts: FrontFlags,
}

/// How the process that serves a mount stands to whoever started it.
pub(super) enum Role {
    Foreground,
    Background(Starter),
    /// It ends when the other end of the pipe is closed.
    ForOneCommand(Starter, PipeReader),
}

impl Mount {
    pub fn run(self, options: MountOptions, reloader: Reloader) -> Result<ExitCode> {
        let role = match self.foreground {
            _ if options.is_fake => return Ok(ExitCode::SUCCESS),
            true => Role::Foreground,
            false => match daemon::fork()? {
                Side::Daemon(starter) => Role::Background(starter),
                Side::Starter(daemon) if daemon.becomes_ready() => return Ok(ExitCode::SUCCESS),
                Side::Starter(daemon) => {
                    daemon.succeeds();
                    return Ok(ExitCode::FAILURE);
                }
            },
        };
        self.flags
            .serve(&self.directory, options.kernel, role, reloader)
            .map(|()| ExitCode::SUCCESS)
    }
}

impl MountFlags {
    fn check_paths(&self, directory: &Path, is_for_one: bool) -> Result<()> {
        let (Settings { disk, cache, .. }, shown) = (&self.settings, directory.display());
        let absolute = |path: &Path| std::path::absolute(path).unwrap_or_default();
        let is_inside = |path: &PathBuf| absolute(path).starts_with(absolute(directory));
        for (flag, path) in [
            ("--disk", &disk.disk),
            ("--log-file", &self.log_file),
            ("--access-log", &cache.access_log),
        ] {
            let is_hidden = path.as_ref().is_some_and(is_inside);
            ensure!(!is_hidden, "the mount would hide {flag}; put that outside {shown}");
        }
        match disk.disk.as_ref().filter(|path| is_for_one && disk.offline && !path.exists()) {
            Some(path) => bail!("there is no {} to replay; make it with --record", path.display()),
            None => Ok(()),
        }
    }

    /// Returns once it has been unmounted.
    pub fn serve(
        self,
        directory: &Path,
        kernel: KernelOptions,
        role: Role,
        mut reloader: Reloader,
    ) -> Result<()> {
        let is_for_one = matches!(role, Role::ForOneCommand(..));
        self.check_paths(directory, is_for_one)?;
        let Self { log_file, allow_other, share_credentials, exec, settings, fronts } = self;
        let must_store_all = is_for_one && settings.disk.record;
        let is_quiet = is_for_one && log_file.is_none() && settings.log_level.is_none();
        let has_disk_or_ports = settings.disk.disk.is_some() || !fronts.is_empty();
        if has_disk_or_ports {
            mount_point::wait_for_predecessor(directory);
        }
        let is_named_host = reloader.named_hosts(&settings);
        let (mut engine, origin) = settings.build(&fronts.allow_target)?;
        if allow_other && !share_credentials {
            reloader.forbid_credentials(&origin)?;
            engine.is_anonymous = true;
        }
        if must_store_all && let Some(Err(cause)) = engine.disk {
            bail!(cause);
        }
        let must_end_first =
            has_disk_or_ports || engine.access_log.is_some() || engine.shared.is_some();
        logging::start(log_file.as_deref(), matches!(role, Role::Background(_)))?;
        let listeners = Listeners::bind(fronts)?;
        let (directory, claim) = mount_point::prepare(directory)?;
        let (shown, is_automount) = (directory.display(), mount_point::is_automount(&directory));
        reloader.note_mount(&directory);

        let (server, mut signals) = listeners.start(engine, origin, reloader)?;
        let kernel = KernelOptions { allow_other, exec: kernel.exec.or(Some(exec)), ..kernel };
        let mounted =
            Mounted::new(&server.engine, &server.control, &directory, kernel, is_named_host)
                .map_err(|error| anyhow!("cannot mount {shown}: {}", error.to_string().trim()))?;
        // A daemon with files to finish or ports to free keeps the lock until the process ends, so
        // `unmount` waits for that. But an automount never expires while its directory is open.
        match must_end_first && !is_automount {
            true => std::mem::forget(claim),
            false => drop(claim),
        }
        let stop = mounted.stopper();
        std::thread::spawn(move || signals.forever().next().map(|_| stop()));

        // Standard error is the command's now.
        if is_quiet {
            logging::set_level(tracing::Level::ERROR);
        }
        if role.report_readiness(mounted.stopper()).is_err() {
            // Whoever asked for the mount has gone.
            mounted.stopper()();
        }
        tracing::info!("mounted {shown} (process {})", std::process::id());
        let served = mounted.serve();
        let engine = server.close();
        served.with_context(|| format!("serving {shown} failed"))?;
        tracing::info!("unmounted {shown}");
        if must_store_all { prefetch::check_all_is_stored(&engine) } else { Ok(()) }
    }
}

impl Role {
    fn report_readiness(self, stop: impl Fn() + Send + 'static) -> io::Result<()> {
        if let Self::ForOneCommand(starter, mut lifeline) = self {
            std::thread::spawn(move || {
                _ = lifeline.read_exact(&mut [0]);
                stop();
            });
            return starter.release(true);
        }
        _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        if let Self::Background(starter) = self { starter.release(false) } else { Ok(()) }
    }
}

pub(super) fn unmount(directory: &Path, lazy: bool) -> Result<()> {
    mount_point::unmount(directory, lazy)?;
    if !lazy && !mount_point::wait_for_daemon(directory) {
        remark(
            "the mount is gone, but its daemon is still writing to the disk, or serving another mount namespace",
        );
    }
    Ok(())
}
