//! `webcachefs serve`.

use std::path::PathBuf;
use std::sync::mpsc;

use anyhow::{Result, ensure};
use clap::Args;

use crate::cli::server::Listeners;
use crate::cli::settings::{FrontFlags, Reloader, Settings};
use crate::engine::TIDY_EVERY;

#[derive(Args)]
pub(super) struct Serve {
    /// Append the log to this file [default: standard error]
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    /// It always stays in the foreground. This lets it take a mount's command line.
    #[arg(long, short, hide = true)]
    foreground: bool,
    #[command(flatten)]
    fronts: FrontFlags,
    #[command(flatten)]
    pub settings: Settings,
}

impl Serve {
    pub fn run(self, reloader: Reloader) -> Result<()> {
        let Self { log_file, fronts, settings, .. } = self;
        let needed = "--proxy, --rpc, --thrift, --admin or --peer-listen";
        ensure!(!fronts.is_empty(), "serve needs {needed}; try: webcachefs serve --proxy 3128");
        let (engine, origin) = settings.build(&fronts.allow_target)?;
        crate::logging::start(log_file.as_deref(), false)?;
        let (server, mut signals) = Listeners::bind(fronts)?.start(engine, origin, reloader)?;
        let (stop, stopped) = mpsc::channel();
        std::thread::spawn(move || stop.send(signals.forever().next()));

        _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        tracing::info!("serving (process {})", std::process::id());
        while stopped.recv_timeout(TIDY_EVERY).is_err() {
            server.engine.tidy();
        }
        server.close();
        tracing::info!("stopped");
        Ok(())
    }
}
