//! The second walk. When a name that the kernel took for a directory turns out to be a file, the
//! answer is ESTALE, and the kernel walks the path again. What was found waits here for that thread.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::caller::Caller;
use super::nodes::{FileInfo, Form, Node};
use crate::engine::Reader;

/// The second walk follows within microseconds, unless its process is stopped or killed.
const EXPIRY: Duration = Duration::from_secs(10);

/// One lookup finds that the kernel's entry is of another node, and one makes the new entry.
const LOOKUPS_PER_WALK: u32 = 2;

pub(super) enum Finding {
    Opened(Reader),
    Described(FileInfo),
}

#[derive(PartialEq)]
enum Stage {
    /// ESTALE has been sent for the node with this id.
    AwaitingLookup(u64),
    /// LOOKUP has given the thread a file, so its OPEN or GETATTR comes next.
    AwaitingOperation,
}

pub(super) struct Walk {
    thread: u32,
    stage: Stage,
    finding: Finding,
    /// How long the finding stays fresh, from `started`.
    fresh_for: Duration,
    started: Instant,
    /// A walk that ends with no operation, as in `stat name/`, stays pending. Counting keeps it
    /// from misleading the thread's next walk.
    lookups_left: u32,
}

impl Walk {
    fn time_left(&self) -> Duration {
        self.fresh_for.saturating_sub(self.started.elapsed())
    }
}

/// By path, and not by URL: a listing that arrives between the walks may spell that differently.
#[derive(Default)]
pub(super) struct PendingWalks(HashMap<Box<[u8]>, Vec<Walk>>);

impl PendingWalks {
    pub fn start(&mut self, node: &Node, caller: Caller, finding: Finding, fresh_for: Duration) {
        let walks = self.0.entry(node.path.clone()).or_default();
        walks.retain(|walk| walk.thread != caller.thread || !caller.is_known());
        walks.push(Walk {
            thread: caller.thread,
            stage: Stage::AwaitingLookup(node.id),
            finding,
            fresh_for,
            started: Instant::now(),
            lookups_left: LOOKUPS_PER_WALK,
        });
    }

    /// Hears of every lookup. Gives the caller the form that it is owed, and how long that holds.
    pub fn on_lookup(&mut self, path: &[u8], caller: Caller) -> Option<(Form, Duration)> {
        let mut owed = None;
        for walk in self.0.get_mut(path)?.iter_mut().filter(|walk| walk.lookups_left > 0) {
            if walk.thread != caller.thread {
                // This lookup may put an entry in that thread's way, which costs it one more.
                walk.lookups_left += 1;
            } else if owed.is_none() {
                walk.stage = Stage::AwaitingOperation;
                walk.lookups_left -= u32::from(caller.is_known());
                let form = match &walk.finding {
                    Finding::Opened(reader) => Form::Version(FileInfo::of(&reader.object)),
                    Finding::Described(_) => Form::File,
                };
                owed = Some((form, walk.time_left()));
            }
        }
        owed
    }

    /// Whether the kernel has come back to `node` with no lookup between. It does for `.` and for
    /// `/proc/self/fd/N`, where there is no name to look up, and it will not try a third time.
    pub fn is_repeat(&mut self, node: &Node, caller: Caller) -> bool {
        // io_uring leaves such a walk too, when it hands the second try to another thread.
        caller.is_known()
            && self.take(node, caller, |it| it.stage == Stage::AwaitingLookup(node.id)).is_some()
            && caller.holds(node) != Some(false)
    }

    /// Ends the walk that has led the caller to `node`. Gives its finding, and how long that holds.
    pub fn finish(&mut self, node: &Node, caller: Caller) -> Option<(Finding, Duration)> {
        let walk = self.take(node, caller, |walk| match (&walk.finding, &node.form) {
            _ if walk.stage != Stage::AwaitingOperation => false,
            (Finding::Opened(reader), Form::Version(info)) => reader.object.version == info.version,
            (finding, form) => matches!((finding, form), (Finding::Described(_), Form::File)),
        })?;
        let time_left = walk.time_left();
        Some((walk.finding, time_left))
    }

    /// They are returned so that their readers can be dropped with no lock held.
    pub fn take_expired(&mut self) -> Vec<Walk> {
        let is_expired = |walk: &mut Walk| walk.started.elapsed() > EXPIRY;
        let expired = self.0.values_mut().flat_map(|it| it.extract_if(.., is_expired)).collect();
        self.0.retain(|_, walks| !walks.is_empty());
        expired
    }

    fn take(&mut self, node: &Node, caller: Caller, is_it: impl Fn(&Walk) -> bool) -> Option<Walk> {
        let walks = self.0.get_mut(&node.path)?;
        let position = walks.iter().position(|walk| walk.thread == caller.thread && is_it(walk))?;
        let walk = walks.remove(position);
        if walks.is_empty() {
            self.0.remove(&node.path);
        }
        Some(walk)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::nodes::Nodes;
    use crate::fs::place::{Place, ROOT_INODE};

    #[test]
    fn a_finding_goes_once_to_its_own_thread_after_its_lookup() {
        let (mut nodes, mut walks) = (Nodes::default(), PendingWalks::default());
        let root = nodes.get(ROOT_INODE).unwrap();
        let [directory, file] =
            [Form::Directory, Form::File].map(|form| nodes.look_up(&root, b"a", Place::Root, form));
        let [walker, other] = [7, 8].map(|thread| Caller { thread, is_owner: true });
        let (final_url, modified) = (url::Url::parse("h:a").unwrap().into(), std::time::UNIX_EPOCH);
        let info =
            FileInfo { version: 1, size: 5, modified, final_url, media_type: None, etag: None };

        walks.start(&directory, walker, Finding::Described(info), Duration::ZERO);
        assert!(walks.finish(&file, walker).is_none());
        assert!(walks.on_lookup(b"/a", other).is_none());
        assert!(matches!(walks.on_lookup(b"/a", walker), Some((Form::File, _))));
        assert!(walks.finish(&file, other).is_none());
        assert!(walks.finish(&file, walker).is_some());
        assert!(walks.on_lookup(b"/a", walker).is_none());
    }
}
