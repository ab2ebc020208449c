//! `webcachefs mount`.

use std::io;
use std::path::PathBuf;

use clap::Args;

use super::config::Host;
use super::flags::EngineFlags;
use super::fronts::FrontFlags;
use super::{daemon, logging, settings};
use crate::control::Control;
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
    #[command(flatten)]
    fronts: FrontFlags,
}

impl Mount {
    pub fn run(self, hosts: Vec<Host>) -> Result<(), String> {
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
        let must_end_first = engine.disk.is_some()
            || engine.access_log.is_some()
            || engine.shared.is_some()
            || !self.fronts.is_empty();
        logging::start(self.log_file.as_deref())?;
        let fronts = self.fronts.bind()?;
        let (directory, claim) = mount_point::prepare(&self.directory)?;
        let failed = |error: io::Error| {
            format!("cannot mount {}: {}", directory.display(), error.to_string().trim())
        };

        let starter = (!self.foreground).then(daemon::fork).transpose().map_err(failed)?;
        daemon::raise_file_limit();
        // Before the mount exists, so that no signal can leave it behind.
        let mut signals = daemon::stop_signals().map_err(failed)?;
        let engine = Engine::new(engine, origin)?;
        let control = Control::new(&engine);
        let fronts = fronts.start(&engine, &control)?;
        let mounted =
            Mounted::new(&engine, &control, &directory, self.allow_other).map_err(failed)?;
        // A daemon with files to finish or ports to free keeps the lock, so `unmount` waits for its end.
        if !must_end_first {
            _ = claim.unlock();
        }
        let stop = mounted.stopper();
        std::thread::spawn(move || signals.forever().next().map(|_| stop()));

        starter.map(daemon::Starter::release).transpose().map_err(failed)?;
        _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        log::info!("mounted {} (process {})", directory.display(), std::process::id());
        let served = mounted.serve();
        drop(fronts);
        engine.close();
        served.map_err(|error| format!("serving {} failed: {error}", directory.display()))?;
        log::info!("unmounted {}", directory.display());
        Ok(())
    }
}
