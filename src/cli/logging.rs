//! The log: one line for each event, to a file, standard error, or syslog, which the journal reads too.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::time::SystemTime;

use log::{Level, LevelFilter, Log, Metadata, Record};

use crate::redact;

const MAX_LINE: usize = 8192;
const SYSLOG: &str = "/dev/log";

enum Logger {
    File(File),
    Stderr,
    /// Standard error, where systemd adds the time and reads the severity.
    Journal,
    /// Standard error too, which the daemon shares with its starter until it is ready.
    Syslog(UnixDatagram),
}

impl Log for Logger {
    /// Only our own lines, because those of libraries may quote URLs with their secrets.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let message = redact::one_line(&record.args().to_string(), MAX_LINE);
        let severity = match record.level() {
            Level::Error => libc::LOG_ERR,
            Level::Warn => libc::LOG_WARNING,
            _ => libc::LOG_INFO,
        };
        let time = humantime::format_rfc3339_seconds(SystemTime::now());
        let line = match self {
            Self::Journal => format!("<{severity}>{message}\n"),
            _ => format!("{time} {} {message}\n", record.level()),
        };
        // A full disk must not stop the mount.
        _ = match self {
            Self::File(file) => (&mut &*file).write_all(line.as_bytes()),
            _ => io::stderr().write_all(line.as_bytes()),
        };
        if let Self::Syslog(socket) = self {
            let (priority, process) = (libc::LOG_DAEMON | severity, std::process::id());
            _ = socket.send_to(
                format!("<{priority}>webcachefs[{process}]: {message}").as_bytes(),
                SYSLOG,
            );
        }
    }

    fn flush(&self) {}
}

fn stderr_is_the_journal() -> bool {
    let stderr = fs::metadata("/proc/self/fd/2").map(|it| format!("{}:{}", it.dev(), it.ino()));
    stderr.is_ok_and(|stderr| std::env::var("JOURNAL_STREAM") == Ok(stderr))
}

/// Unlike syslog(3), it drops a line rather than wait for a logger that is stuck.
fn syslog_socket() -> io::Result<UnixDatagram> {
    let socket = UnixDatagram::unbound()?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

pub(super) fn start(file: Option<&Path>, is_in_background: bool) -> Result<(), String> {
    let logger = match file {
        // It shows which URLs were read, so it is for its owner only.
        Some(path) => Logger::File(
            (OpenOptions::new().append(true).create(true).mode(0o600).open(path))
                .map_err(|error| format!("cannot open the log file {}: {error}", path.display()))?,
        ),
        None if is_in_background => syslog_socket().map_or(Logger::Stderr, Logger::Syslog),
        None if stderr_is_the_journal() => Logger::Journal,
        None => Logger::Stderr,
    };
    _ = log::set_logger(Box::leak(Box::new(logger)));
    log::set_max_level(LevelFilter::Info);
    std::panic::set_hook(Box::new(|panic| log::error!("internal error: {panic}")));
    Ok(())
}
