//! The ways in which programs read a file, and what they got.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::content::Version;
use super::{LARGE, MEDIUM};
use crate::support::*;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    /// As `cat` does.
    InOrder,
    /// As `cp` does.
    StatFirst,
    /// The end, and then everything, as `unzip` does.
    TailFirst,
    /// As a database does.
    Scattered,
}

pub const WAYS: [Way; 4] = [Way::InOrder, Way::StatFirst, Way::TailFirst, Way::Scattered];

/// Each way on each size.
pub fn ways_and_sizes() -> impl Iterator<Item = (Way, usize)> {
    [MEDIUM, LARGE].into_iter().flat_map(|size| WAYS.map(|way| (way, size)))
}

#[derive(Default)]
pub struct Reading {
    /// What the open file gave as its size.
    pub size: Option<usize>,
    /// Where a read in order met the end.
    end: Option<usize>,
    /// Each with its offset. Those that came before an error count too.
    pieces: Vec<(usize, Vec<u8>)>,
    pub error: Option<io::Error>,
}

impl Reading {
    pub fn of(path: &Path, way: Way) -> Self {
        Self::with_steps(path, way, || {})
    }

    /// Calls `step` between any two things that the reader does.
    pub fn with_steps(path: &Path, way: Way, step: impl FnMut()) -> Self {
        let mut reading = Self::default();
        reading.error = reading.read(path, way, step).err();
        reading
    }

    fn read(&mut self, path: &Path, way: Way, mut step: impl FnMut()) -> io::Result<()> {
        if way == Way::StatFirst {
            std::fs::metadata(path)?;
            step();
        }
        let mut file = File::open(path)?;
        let size = *self.size.insert(file.metadata()?.len() as usize);
        let mut rng = fastrand::Rng::with_seed(size as u64);
        let offsets = match way {
            Way::InOrder | Way::StatFirst => vec![],
            Way::TailFirst => vec![size.saturating_sub(5000)],
            Way::Scattered => (0..20).map(|_| rng.usize(..=size)).collect(),
        };
        for offset in offsets {
            step();
            let mut bytes = vec![0; (size - offset).min(20_000)];
            file.read_exact_at(&mut bytes, offset as u64)?;
            self.pieces.push((offset, bytes));
        }
        let mut offset = 0;
        while way != Way::Scattered && self.end.is_none() {
            step();
            let mut bytes = vec![0; 128 * KIB];
            let count = file.read(&mut bytes)?;
            bytes.truncate(count);
            self.pieces.push((offset, bytes));
            offset += count;
            self.end = (count == 0).then_some(offset);
        }
        Ok(())
    }

    /// How it differs from `version`. An error is no difference.
    pub fn difference_from(&self, version: Version) -> Option<String> {
        if let Some(size) = self.size.into_iter().chain(self.end).find(|it| *it != version.size) {
            return Some(format!("it has {size} bytes, and not {}", version.size));
        }
        let wrong =
            self.pieces.iter().find(|(at, bytes)| *bytes != version.bytes(*at, bytes.len()));
        wrong.map(|(at, bytes)| format!("the {} bytes at {at} are wrong", bytes.len()))
    }

    /// Why it is not a successful read of `version`.
    pub fn fault(&self, version: Version) -> Option<String> {
        let failure = |error| format!("{error}, after {} reads", self.pieces.len());
        self.difference_from(version).or(self.error.as_ref().map(failure))
    }
}

/// Reads the first version of a file of `size` bytes.
#[track_caller]
pub fn assert_reads(mount: &Mount, below: &str, way: Way, size: usize) {
    if let Some(fault) = Reading::of(&mount.path(below), way).fault(Version::first(size)) {
        panic!("{way:?} on {below} of {size} bytes: {fault}\n{}", mount.text(".ctl/errors"));
    }
}

/// What `curl -L` gets, if it succeeds.
pub fn curl(url: &str) -> Option<Vec<u8>> {
    let output = bash(r#"exec curl -qsfL "$0""#).arg(url).output().unwrap();
    assert_ne!(output.status.code(), Some(127), "scripts/test installs curl");
    output.status.success().then_some(output.stdout)
}
