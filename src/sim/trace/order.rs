//! In what order the requests of one or more files are replayed.

use std::cmp::Reverse;
use std::ops::Range;
use std::path::{Path, PathBuf};

use clap::ValueEnum;

use super::time;

/// Servers log a request when it ends, with the time at which it began, so times go back a little.
const TOLERANCE_MICROS: u64 = 60_000_000;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Order {
    /// By the time on each line
    Time,
    /// As the files are named, and as their lines stand
    File,
}

/// How the times run in one file.
#[derive(Default)]
pub(super) struct Timeline {
    /// The positions of its requests among those of all files.
    pub requests: Range<u64>,
    /// Whether it is a table or a binary trace, whose order its maker chose.
    pub is_prepared: bool,
    previous: Option<u64>,
    latest: u64,
    timed: u64,
    steps_forward: u64,
    steps_back: u64,
    far_behind: u64,
}

impl Timeline {
    pub fn starting_at(position: u64) -> Self {
        Self { requests: position..position, ..Self::default() }
    }

    /// Returns the time to sort the request by. One without a time stays behind its predecessor.
    pub fn add(&mut self, time: Option<u64>) -> u64 {
        self.requests.end += 1;
        let Some(time) = time else { return self.previous.unwrap_or(0) };
        let previous = self.previous.replace(time).unwrap_or(time);
        self.timed += 1;
        self.steps_forward += u64::from(time > previous);
        self.steps_back += u64::from(time < previous);
        self.latest = self.latest.max(time);
        self.far_behind += u64::from(self.latest - time > TOLERANCE_MICROS);
        time
    }

    pub fn has_times(&self) -> bool {
        2 * self.timed > self.requests.end - self.requests.start
    }

    pub fn has_absolute_times(&self) -> bool {
        self.has_times() && time::is_absolute(self.latest)
    }

    pub fn is_newest_first(&self) -> bool {
        self.steps_back > 10 * self.steps_forward
    }

    pub fn is_out_of_order(&self) -> bool {
        self.has_times() && (self.is_newest_first() || 100 * self.far_behind > self.timed)
    }
}

/// Puts each set of rotated logs oldest first, in the place of its first member: `access.log.10.gz`,
/// `access.log.2.gz`, `access.log.1`, `access.log`. That settles the order within one second.
pub(crate) fn oldest_first<T: Clone>(files: &[T], path_of: fn(&T) -> &Path) -> Vec<T> {
    let mut places = std::collections::HashMap::new();
    let mut ranked = Vec::new();
    for (position, file) in files.iter().enumerate() {
        let (base, age) = rotation(path_of(file));
        ranked.push(((*places.entry(base).or_insert(position), Reverse(age)), file));
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked.into_iter().map(|(_, file)| file.clone()).collect()
}

/// The name before rotation, and the number that rotation added.
fn rotation(path: &Path) -> (PathBuf, Option<u16>) {
    let is_packed =
        path.extension().is_some_and(|it| ["gz", "zst", "xz", "bz2"].iter().any(|x| it == *x));
    let path = if is_packed { path.with_extension("") } else { path.to_owned() };
    let base = path.with_extension("");
    // The parts `trace.1` and `trace.2` count forwards.
    let is_log = base.extension().is_some() || base.to_string_lossy().ends_with("log");
    match path.extension().and_then(|it| it.to_str()?.parse().ok()).filter(|_| is_log) {
        Some(age) => (base, Some(age)),
        None => (path, None),
    }
}
