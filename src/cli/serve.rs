//! `webcachefs serve`.

use std::path::PathBuf;
use std::sync::mpsc;

use clap::Args;

use super::config::Host;
use super::flags::EngineFlags;
use super::fronts::FrontFlags;
use super::{daemon, settings};
use crate::control::Control;
use crate::engine::{Engine, TIDY_EVERY};

#[derive(Args)]
pub(super) struct Serve {
    /// A TOML file with any of these flags
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Append the log to this file [default: standard error]
    #[arg(long, value_name = "FILE")]
    log_file: Option<PathBuf>,
    /// It always stays in the foreground. This lets it take a mount's command line.
    #[arg(long, short, hide = true)]
    foreground: bool,
    #[command(flatten)]
    fronts: FrontFlags,
    #[command(flatten)]
    engine: EngineFlags,
}

impl Serve {
    pub fn run(self, hosts: Vec<Host>) -> Result<(), String> {
        if self.fronts.is_empty() {
            return Err("serve needs --proxy, --rpc, --thrift, --admin or --peer-listen; \
                try: webcachefs serve --proxy 3128"
                .to_owned());
        }
        let (engine, mut origin) = settings::build(self.engine, hosts)?;
        origin.guard.targets = self.fronts.allow_target.as_slice().into();
        super::start_log(self.log_file.as_deref(), false)?;
        let fronts = self.fronts.bind()?;
        daemon::raise_file_limit();
        let mut signals =
            daemon::stop_signals().map_err(|error| format!("cannot catch signals: {error}"))?;
        let engine = Engine::new(engine, origin)?;
        let fronts = fronts.start(&engine, &Control::new(&engine))?;
        let (stop, stopped) = mpsc::channel();
        std::thread::spawn(move || stop.send(signals.forever().next()));

        _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
        tracing::info!("serving (process {})", std::process::id());
        while stopped.recv_timeout(TIDY_EVERY).is_err() {
            engine.tidy();
        }
        drop(fronts);
        engine.close();
        tracing::info!("stopped");
        Ok(())
    }
}
