//! The log: one line for each event, to a file or to standard error.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::SystemTime;

use log::{LevelFilter, Log, Metadata, Record};
use parking_lot::Mutex;

use crate::http::redact;

const MAX_LINE: usize = 8192;

struct Logger(Mutex<Box<dyn Write + Send>>);

impl Log for Logger {
    /// Only our own lines, because those of libraries may quote URLs with their secrets.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record<'_>) {
        if self.enabled(record.metadata()) {
            let time = humantime::format_rfc3339_seconds(SystemTime::now());
            let message = redact::one_line(&record.args().to_string(), MAX_LINE);
            // A full disk must not stop the mount.
            _ = self
                .0
                .lock()
                .write_all(format!("{time} {} {message}\n", record.level()).as_bytes());
        }
    }

    fn flush(&self) {}
}

pub(super) fn start(file: Option<&Path>) -> Result<(), String> {
    let output: Box<dyn Write + Send> = match file {
        None => Box::new(io::stderr()),
        // It shows which URLs were read, so it is for its owner only.
        Some(path) => match OpenOptions::new().append(true).create(true).mode(0o600).open(path) {
            Ok(file) => Box::new(file),
            Err(error) => {
                return Err(format!("cannot open the log file {}: {error}", path.display()));
            }
        },
    };
    _ = log::set_logger(Box::leak(Box::new(Logger(Mutex::new(output)))));
    log::set_max_level(LevelFilter::Info);
    std::panic::set_hook(Box::new(|panic| log::error!("internal error: {panic}")));
    Ok(())
}
