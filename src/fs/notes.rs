//! What one thread's first walk found, kept for its second.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::attributes::FileInfo;
use super::caller::Caller;
use super::nodes::{Form, Node};
use crate::engine::Reader;

/// The second walk follows within microseconds, unless its process is stopped or killed.
const EXPIRY: Duration = Duration::from_secs(10);

/// One lookup finds that the kernel's entry is of another node, and one makes the new entry.
const LOOKUPS_PER_WALK: u32 = 2;

pub(super) enum Finding {
    Opened(Reader),
    Described(FileInfo),
}

pub(super) struct Note {
    thread: u32,
    /// The node whose operation was answered with ESTALE.
    node: u64,
    finding: Finding,
    /// How long the finding stays fresh, from `made`.
    time_left: Duration,
    made: Instant,
    looked_up: bool,
    /// A walk that ends with no operation, as in `stat name/`, leaves its note behind. Counting
    /// keeps that note from misleading the thread's next walk.
    lookups_left: u32,
}

/// By path, and not by URL: a listing that arrives between the walks may spell that differently.
#[derive(Default)]
pub(super) struct Notes(HashMap<Box<[u8]>, Vec<Note>>);

impl Notes {
    pub fn add(&mut self, node: &Node, caller: Caller, finding: Finding, time_left: Duration) {
        let notes = self.0.entry(node.path.clone()).or_default();
        notes.retain(|note| note.thread != caller.thread || !caller.is_known());
        notes.push(Note {
            thread: caller.thread,
            node: node.id,
            finding,
            time_left,
            made: Instant::now(),
            looked_up: false,
            lookups_left: LOOKUPS_PER_WALK,
        });
    }

    /// Hears of every lookup. Gives the caller the form that it is owed, and how long that holds.
    pub fn on_lookup(&mut self, path: &[u8], caller: Caller) -> Option<(Form, Duration)> {
        let mut owed = None;
        for note in self.0.get_mut(path)?.iter_mut().filter(|note| note.lookups_left > 0) {
            if note.thread != caller.thread {
                // This lookup may put an entry in that thread's way, which costs it one more.
                note.lookups_left += 1;
            } else if owed.is_none() {
                note.looked_up = true;
                note.lookups_left -= u32::from(caller.is_known());
                let form = match &note.finding {
                    Finding::Opened(reader) => Form::version_of(&reader.object),
                    Finding::Described(_) => Form::File,
                };
                owed = Some((form, note.time_left.saturating_sub(note.made.elapsed())));
            }
        }
        owed
    }

    /// Whether the kernel has come back to `node` with no lookup between. It does for `.` and for
    /// `/proc/self/fd/N`, where there is no name to look up, and it will not try a third time.
    pub fn is_repeat(&mut self, node: &Node, caller: Caller) -> bool {
        let is_repeated = |note: &Note| note.node == node.id && !note.looked_up;
        // io_uring leaves such a note too, when it hands the second try to another thread.
        caller.is_known()
            && self.take(&node.path, caller, is_repeated).is_some()
            && caller.holds(node) != Some(false)
    }

    pub fn take_reader(&mut self, path: &[u8], caller: Caller, version: u64) -> Option<Reader> {
        let is_of_version = |note: &Note| {
            note.looked_up
                && matches!(&note.finding, Finding::Opened(it) if it.object.version == version)
        };
        match self.take(path, caller, is_of_version)?.finding {
            Finding::Opened(reader) => Some(reader),
            Finding::Described(_) => None,
        }
    }

    pub fn take_info(&mut self, path: &[u8], caller: Caller) -> Option<(FileInfo, Duration)> {
        let is_described =
            |note: &Note| note.looked_up && matches!(note.finding, Finding::Described(_));
        let note = self.take(path, caller, is_described)?;
        match note.finding {
            Finding::Described(info) => {
                Some((info, note.time_left.saturating_sub(note.made.elapsed())))
            }
            Finding::Opened(_) => None,
        }
    }

    /// They are returned so that their readers can be dropped with no lock held.
    pub fn take_expired(&mut self) -> Vec<Note> {
        let is_expired = |note: &mut Note| note.made.elapsed() > EXPIRY;
        let expired =
            self.0.values_mut().flat_map(|notes| notes.extract_if(.., is_expired)).collect();
        self.0.retain(|_, notes| !notes.is_empty());
        expired
    }

    fn take(&mut self, path: &[u8], caller: Caller, is_it: impl Fn(&Note) -> bool) -> Option<Note> {
        let notes = self.0.get_mut(path)?;
        let note = notes
            .remove(notes.iter().position(|note| note.thread == caller.thread && is_it(note))?);
        if notes.is_empty() {
            self.0.remove(path);
        }
        Some(note)
    }
}
