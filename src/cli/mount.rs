//! `webcachefs mount`.

use std::io;
use std::path::PathBuf;

use clap::Args;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::config::Host;
use super::flags::EngineFlags;
use super::{daemon, logging, settings};
use crate::engine::Engine;
use crate::fs::{Mounted, mount_point};

#[derive(Args)]
pub(super) struct Mount {
    /// Where to mount; it is created if need be
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Stay in the foreground until it is unmounted, and log to standard error
    #[arg(long, short)]
    foreground: bool,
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
}

impl Mount {
    pub fn run(self, hosts: Vec<Host>) -> Result<(), String> {
        let (engine, origin) = settings::build(self.engine, hosts)?;
        if let Some(source) = origin.credentials.any_source()
            && self.allow_other
            && !self.share_credentials
        {
            return Err(format!(
                "--allow-other would let every user use {source}; add --share-credentials if that is \
                 what you want, or mount without credentials (--netrc /dev/null ignores ~/.netrc)"
            ));
        }
        let writes_files = engine.disk.is_some() || engine.access_log.is_some();
        logging::start(self.log_file.as_deref())?;
        let (directory, claim) = mount_point::prepare(&self.directory)?;
        let failed = |error: io::Error| {
            format!("cannot mount {}: {}", directory.display(), error.to_string().trim())
        };

        let starter = (!self.foreground).then(daemon::fork).transpose().map_err(failed)?;
        // Each reader that waits holds a connection, and the usual soft limit is only 1,024.
        if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
            _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
        }
        // Before the mount exists, so that no signal can leave it behind.
        let mut signals = Signals::new(stop_signals()).map_err(failed)?;
        let engine = Engine::new(engine, origin)?;
        let mounted = Mounted::new(&engine, &directory, self.allow_other).map_err(failed)?;
        // A daemon with files to finish keeps the lock, which makes `unmount` wait for its end.
        if !writes_files {
            _ = claim.unlock();
        }
        let stop = mounted.stopper();
        std::thread::spawn(move || signals.forever().next().map(|_| stop()));

        starter.map(daemon::Starter::release).transpose().map_err(failed)?;
        _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        log::info!("mounted {} (process {})", directory.display(), std::process::id());
        let served = mounted.serve();
        engine.close();
        served.map_err(|error| format!("serving {} failed: {error}", directory.display()))?;
        log::info!("unmounted {}", directory.display());
        Ok(())
    }
}

/// A closed terminal unmounts too, unless `nohup` has said otherwise.
fn stop_signals() -> Vec<i32> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    let hears_hangup = ignored.unwrap_or(0) >> (SIGHUP - 1) & 1 == 0;
    [SIGINT, SIGTERM].into_iter().chain(hears_hangup.then_some(SIGHUP)).collect()
}
