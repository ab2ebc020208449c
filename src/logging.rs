//! The log: one line for each event, to a file, standard error, or syslog, which the journal reads too.
//!
//! tracing's macros compare their level with one global maximum before they do anything else. That
//! maximum is our level, so a line that is switched off costs only that comparison.

use std::cell::Cell;
use std::fmt::Debug;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use parking_lot::ReentrantMutex;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, field::Field, span};

use crate::redact;

pub(crate) const LEVELS: [&str; 5] = ["error", "warn", "info", "debug", "trace"];
const MAX_LINE: usize = 8192;
const SYSLOG: &str = "/dev/log";

/// It is reentrant because tracing asks for the level while `set_level` holds it.
static LEVEL: ReentrantMutex<Cell<Level>> = ReentrantMutex::new(Cell::new(Level::INFO));

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a log level; choose one of: {levels}", levels = LEVELS.join(", "))]
pub(crate) struct UnknownLevel(String);

pub(crate) fn parse_level(text: &str) -> Result<Level, UnknownLevel> {
    let name = LEVELS.iter().find(|name| name.eq_ignore_ascii_case(text.trim()));
    name.and_then(|name| name.parse().ok()).ok_or_else(|| UnknownLevel(redact::quoted(text)))
}

pub(crate) fn level() -> Level {
    LEVEL.lock().get()
}

pub(crate) fn set_level(new: Level) {
    // The lock keeps two changes at once from leaving tracing with the older level.
    let level = LEVEL.lock();
    level.set(new);
    tracing::callsite::rebuild_interest_cache();
}

enum Log {
    File(File),
    Stderr,
    /// Standard error, where systemd adds the time and reads the severity.
    Journal,
    /// Standard error too, which the daemon shares with its starter until it is ready.
    Syslog(UnixDatagram),
}

#[derive(Debug, thiserror::Error)]
#[error("cannot open the log file {0}")]
pub(crate) struct LogFileError(PathBuf, #[source] io::Error);

pub(crate) fn start(file: Option<&Path>, is_in_background: bool) -> Result<(), LogFileError> {
    let log = match file {
        // It shows which URLs were read, so it is for its owner only.
        Some(path) => Log::File(
            (File::options().append(true).create(true).mode(0o600).open(path))
                .map_err(|error| LogFileError(path.into(), error))?,
        ),
        // Unlike syslog(3), it drops a line rather than wait for a logger that is stuck.
        None if is_in_background => UnixDatagram::unbound()
            .and_then(|socket| socket.set_nonblocking(true).map(|()| Log::Syslog(socket)))
            .unwrap_or(Log::Stderr),
        None if stderr_is_the_journal() => Log::Journal,
        None => Log::Stderr,
    };
    _ = tracing::subscriber::set_global_default(log);
    std::panic::set_hook(Box::new(|panic| tracing::error!("internal error: {panic}")));
    Ok(())
}

fn stderr_is_the_journal() -> bool {
    let stderr = fs::metadata("/proc/self/fd/2").map(|it| format!("{}:{}", it.dev(), it.ino()));
    stderr.is_ok_and(|stderr| std::env::var("JOURNAL_STREAM") == Ok(stderr))
}

impl Subscriber for Log {
    /// Only our own lines, because those of libraries may quote URLs with their secrets.
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().split("::").next() == Some(env!("CARGO_CRATE_NAME"))
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(level().into())
    }

    fn event(&self, event: &Event<'_>) {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| match field.name() {
            "message" => message += &format!("{value:?}"),
            name => message += &format!(" {name}={value:?}"),
        });
        let message = redact::one_line(&message, MAX_LINE);
        let (level, now) = (*event.metadata().level(), SystemTime::now());
        let (severity, time) = match level {
            Level::ERROR => (libc::LOG_ERR, humantime::format_rfc3339_seconds(now)),
            Level::WARN => (libc::LOG_WARNING, humantime::format_rfc3339_seconds(now)),
            Level::INFO => (libc::LOG_INFO, humantime::format_rfc3339_seconds(now)),
            _ => (libc::LOG_DEBUG, humantime::format_rfc3339_millis(now)),
        };
        let line = match self {
            Self::Journal => format!("<{severity}>{message}\n"),
            _ => format!("{time} {level} {message}\n"),
        };
        // A full disk must not stop the mount.
        _ = match self {
            Self::File(file) => (&mut &*file).write_all(line.as_bytes()),
            _ => io::stderr().write_all(line.as_bytes()),
        };
        if let Self::Syslog(socket) = self {
            let (priority, process) = (libc::LOG_DAEMON | severity, std::process::id());
            let packet = format!("<{priority}>webcachefs[{process}]: {message}");
            _ = socket.send_to(packet.as_bytes(), SYSLOG);
        }
    }

    // The log has lines only, so spans are ignored.
    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }
    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
