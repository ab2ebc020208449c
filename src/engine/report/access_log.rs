//! `--access-log`: a row for each open, in the CSV that the simulator reads. A thread of its own
//! writes it, so no reader waits for the disk.

use std::fs::{File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, SystemTime};

use url::Url;

use super::ErrorLog;
use crate::origin::Timing;
use crate::redact;

const HEADER: &str = "time,url,size,elapsed_ms,first_byte_ms,outcome\n";
const MAX_QUEUED: usize = 65_536;

/// A row waits this long for its download to end, and then goes without a time.
const MAX_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    Hit,
    Miss,
    /// A miss that displaced an older version.
    Changed,
    /// It failed, or may not be stored.
    Uncacheable,
}

pub(super) struct Row {
    pub time: SystemTime,
    pub url: Arc<Url>,
    pub size: u64,
    /// Of the fetch that brought the object, whether or not that was for this open.
    pub timing: Option<Timing>,
    pub outcome: Outcome,
}

/// Opens the log for appending. It refuses a file that holds anything else.
pub(crate) fn open(path: &Path) -> io::Result<File> {
    let mut file =
        OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
    let mut start = [0; HEADER.len()];
    if file.metadata()?.len() == 0 {
        file.write_all(HEADER.as_bytes())?;
    } else if file.read_exact_at(&mut start, 0).is_err() || start != HEADER.as_bytes() {
        return Err(io::Error::other("it holds something other than an access log"));
    }
    Ok(file)
}

enum Message {
    Row(Row),
    /// Answered once all before it is written.
    Drain(SyncSender<()>),
}

pub(super) struct AccessLog {
    queue: SyncSender<Message>,
    errors: Arc<ErrorLog>,
}

impl AccessLog {
    pub fn start(file: File, errors: &Arc<ErrorLog>) -> Self {
        let (queue, messages) = mpsc::sync_channel(MAX_QUEUED);
        let writers_errors = Arc::clone(errors);
        thread::spawn(move || {
            let mut file = BufWriter::new(file);
            while let Ok(first) = messages.recv() {
                if let Err(error) = write_batch(first, &messages, &mut file) {
                    writers_errors.record("--access-log", &format!("rows are being lost: {error}"));
                }
            }
        });
        Self { queue, errors: Arc::clone(errors) }
    }

    pub fn add(&self, row: Row) {
        if self.queue.try_send(Message::Row(row)).is_err() {
            self.errors.record("--access-log", "rows are being lost: the disk does not keep up");
        }
    }

    /// Waits for the rows so far to be written, though not for a disk that hangs.
    pub fn drain(&self) {
        let (done, is_done) = mpsc::sync_channel(1);
        if self.queue.try_send(Message::Drain(done)).is_ok() {
            _ = is_done.recv_timeout(2 * MAX_WAIT);
        }
    }
}

fn write_batch(
    first: Message,
    messages: &Receiver<Message>,
    file: &mut BufWriter<File>,
) -> io::Result<()> {
    // It may have been truncated, as by logrotate.
    if file.get_ref().metadata().is_ok_and(|it| it.is_file() && it.len() == 0) {
        file.write_all(HEADER.as_bytes())?;
    }
    for message in [first].into_iter().chain(messages.try_iter()) {
        match message {
            Message::Row(row) => file.write_all(line(&row).as_bytes())?,
            Message::Drain(done) => file.flush().map(|()| _ = done.send(()))?,
        }
    }
    file.flush()
}

fn line(row: &Row) -> String {
    let is_running = |timing: &Timing| timing.get().is_none();
    while row.timing.as_ref().is_some_and(is_running)
        && row.time.elapsed().is_ok_and(|waited| waited < MAX_WAIT)
    {
        thread::sleep(Duration::from_millis(5));
    }
    let in_ms = |time: Duration| format!("{:.3}", 1e3 * time.as_secs_f64());
    let sample = row.timing.as_ref().and_then(|timing| *timing.get()?);
    let times = sample.map(|it| [it.to_last_byte, it.to_first_byte].map(in_ms));
    let times = times.unwrap_or_default().join(",");
    let time = row.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs_f64();
    let url = redact::url_with_tag(&row.url).replace('"', "\"\"");
    let quote = if url.contains([',', ';', '"']) { "\"" } else { "" };
    let outcome = ["hit", "miss", "changed", "uncacheable"][row.outcome as usize];
    format!("{time:.3},{quote}{url}{quote},{},{times},{outcome}\n", row.size)
}
