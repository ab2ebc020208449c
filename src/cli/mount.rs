//! `webcachefs mount` and `unmount`, and the daemon that `run` has too.

use std::io::{self, PipeReader, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::Args;
use log::LevelFilter;
use url::Url;

use super::config::Host;
use super::daemon::{Side, Starter};
use super::flags::EngineFlags;
use super::fronts::FrontFlags;
use super::{daemon, fstab, logging, prefetch, remark, settings};
use crate::control::Control;
use crate::engine::Engine;
use crate::fs::{IsNamedHost, KernelOptions, Mounted, mount_point};
use crate::origin::HostPattern;

#[derive(Args)]
pub(super) struct Mount {
    /// Where to mount; it is created if need be
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Stay in the foreground until it is unmounted, and log to standard error
    #[arg(long, short)]
    foreground: bool,
    /// Any of these flags as in fstab: policy=lru-min,capacity=1G,allow_other
    #[arg(short, value_name = "OPTIONS")]
    options: Vec<String>,
    #[command(flatten)]
    flags: MountFlags,
}

#[derive(Args)]
pub(super) struct MountFlags {
    /// A TOML file with any of these flags, and headers and lifetimes for each host
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Append the log to this file
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    /// Let other users read the mount
    #[arg(long)]
    allow_other: bool,
    /// With --allow-other, let them use your logins too
    #[arg(long)]
    share_credentials: bool,
    #[command(flatten)]
    engine: EngineFlags,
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
    pub fn run(self, options: fstab::Options, hosts: Vec<Host>) -> Result<ExitCode, String> {
        let role = match self.foreground {
            _ if options.is_fake => return Ok(ExitCode::SUCCESS),
            true => Role::Foreground,
            false => match daemon::fork()? {
                Side::Daemon(starter) => Role::Background(starter),
                Side::Starter(mut daemon) => {
                    if daemon.becomes_ready() {
                        return Ok(ExitCode::SUCCESS);
                    }
                    daemon.succeeds();
                    return Ok(ExitCode::FAILURE);
                }
            },
        };
        self.flags.serve(&self.directory, options.kernel, hosts, role).map(|()| ExitCode::SUCCESS)
    }
}

impl MountFlags {
    fn check_paths(&self, directory: &Path, is_for_one: bool) -> Result<(), String> {
        let EngineFlags { disk, cache, .. } = &self.engine;
        let absolute = |path: &Path| std::path::absolute(path).unwrap_or_default();
        for (flag, path) in [
            ("--disk", &disk.disk),
            ("--log-file", &self.log_file),
            ("--access-log", &cache.access_log),
        ] {
            if path.as_ref().is_some_and(|path| absolute(path).starts_with(absolute(directory))) {
                return Err(format!(
                    "the mount would hide {flag}; put that outside {}",
                    directory.display()
                ));
            }
        }
        match disk.disk.as_ref().filter(|path| is_for_one && disk.offline && !path.exists()) {
            Some(path) => {
                Err(format!("there is no {} to replay; make it with --record", path.display()))
            }
            None => Ok(()),
        }
    }

    /// Returns once it has been unmounted.
    pub fn serve(
        self,
        directory: &Path,
        kernel: KernelOptions,
        hosts: Vec<Host>,
        role: Role,
    ) -> Result<(), String> {
        let is_for_one = matches!(role, Role::ForOneCommand(..));
        let must_store_all = is_for_one && self.engine.disk.record;
        self.check_paths(directory, is_for_one)?;
        if self.engine.disk.disk.is_some() || !self.fronts.is_empty() {
            mount_point::wait_for_predecessor(directory);
        }
        let is_named_host = named_hosts(&hosts, &self.engine.limits.allow_host);
        let (engine, mut origin) = settings::build(self.engine, hosts)?;
        origin.guard.targets = self.fronts.allow_target.as_slice().into();
        if let Some(source) = origin.credentials.any_source()
            && self.allow_other
            && !self.share_credentials
        {
            return Err(format!(
                "--allow-other would let every user use {source}; add --share-credentials if that is \
                 what you want, or mount without credentials (--netrc /dev/null ignores ~/.netrc)"
            ));
        }
        if let Some(Err(cause)) = engine.disk.as_ref().filter(|_| must_store_all) {
            return Err(cause.clone());
        }
        let must_end_first = engine.disk.is_some()
            || engine.access_log.is_some()
            || engine.shared.is_some()
            || !self.fronts.is_empty();
        logging::start(self.log_file.as_deref(), matches!(role, Role::Background(_)))?;
        let fronts = self.fronts.bind()?;
        let (directory, claim) = mount_point::prepare(directory).map_err(with_cause)?;
        let is_automount = mount_point::is_automount(&directory);
        let failed = |error: io::Error| {
            format!("cannot mount {}: {}", directory.display(), error.to_string().trim())
        };

        daemon::raise_file_limit();
        // Before the mount exists, so that no signal can leave it behind.
        let mut signals = daemon::stop_signals().map_err(failed)?;
        let engine = Engine::new(engine, origin)?;
        let control = Control::new(&engine);
        let fronts = fronts.start(&engine, &control)?;
        let kernel = KernelOptions { allow_other: self.allow_other, ..kernel };
        let mounted =
            Mounted::new(&engine, &control, &directory, kernel, is_named_host).map_err(failed)?;
        // A daemon with files to finish or ports to free keeps the lock until the process ends, so
        // `unmount` waits for that. But an automount never expires while its directory is open.
        match must_end_first && !is_automount {
            true => std::mem::forget(claim),
            false => drop(claim),
        }
        let stop = mounted.stopper();
        std::thread::spawn(move || signals.forever().next().map(|_| stop()));

        // Standard error is the command's now.
        if is_for_one && self.log_file.is_none() {
            log::set_max_level(LevelFilter::Error);
        }
        if role.report_readiness(mounted.stopper()).is_err() {
            // Whoever asked for the mount has gone.
            mounted.stopper()();
        }
        log::info!("mounted {} (process {})", directory.display(), std::process::id());
        let served = mounted.serve();
        drop(fronts);
        engine.close();
        served.map_err(|error| format!("serving {} failed: {error}", directory.display()))?;
        log::info!("unmounted {}", directory.display());
        if must_store_all { prefetch::check_all_is_stored(&engine) } else { Ok(()) }
    }
}

/// The hosts that have a section in the settings, or match `--allow-host`.
fn named_hosts(hosts: &[Host], allowed: &[HostPattern]) -> IsNamedHost {
    let mut patterns = allowed.to_vec();
    // A pattern such as `*`, which matches even this name, says nothing about which names are hosts.
    patterns.retain(|it| !Url::parse("https://_._").is_ok_and(|any| it.matches(&any)));
    patterns.extend(hosts.iter().filter_map(|host| host.url.host_str()?.parse().ok()));
    Box::new(move |url| patterns.iter().any(|it| it.matches(url)))
}

impl Role {
    fn report_readiness(self, stop: impl Fn() + Send + 'static) -> io::Result<()> {
        let starter = match self {
            Self::Foreground => None,
            Self::Background(starter) => Some(starter),
            Self::ForOneCommand(starter, mut lifeline) => {
                std::thread::spawn(move || {
                    _ = lifeline.read_exact(&mut [0]);
                    stop();
                });
                return starter.release(true);
            }
        };
        _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        starter.map_or(Ok(()), |starter| starter.release(false))
    }
}

fn with_cause(error: impl std::error::Error) -> String {
    error.source().map_or(error.to_string(), |cause| format!("{error}: {cause}"))
}

pub(super) fn unmount(directory: &Path, lazy: bool) -> Result<(), String> {
    mount_point::unmount(directory, lazy).map_err(with_cause)?;
    if !lazy && !mount_point::wait_for_daemon(directory) {
        remark(
            "it is unmounted, but its daemon is still writing, or serving another mount namespace",
        );
    }
    Ok(())
}
