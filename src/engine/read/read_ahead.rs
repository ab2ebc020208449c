//! Which blocks of a large file its readers hold: those being read, and those wanted next.
//!
//! This is kept for each version and not for each handle, because handles share the kernel's pages.
//! The reads of one pass over a file thus reach us through whichever handle got there first.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::engine::object::{BLOCK, Block};
use crate::units::{KIB, MIB};

/// The blocks that all handles together may hold ahead of their readers.
const BUDGET: u64 = 64 * MIB / BLOCK;
const MAX_WINDOW: u64 = 32 * MIB / BLOCK;

/// One response needs only enough to keep flowing while its reader is busy.
const ONE_STREAM_WINDOW: u64 = 16 * MIB / BLOCK;

/// The kernel's own read-ahead sends reads this far out of order.
const SLACK: u64 = 2 * BLOCK;

/// How much must be read in order before any is read ahead. In mid-file it takes more, because one
/// large random read reaches us as many small ones.
const STREAK_FROM_START: u64 = MIB / 2;
const STREAK_ELSEWHERE: u64 = 3 * MIB;

/// Far from the origin, each block that is not asked for ahead costs a round trip. So two of the
/// kernel's reads in a row are enough, and the window grows as fast as the bound on waste allows.
const STREAK_FAR: u64 = 160 * KIB;
const GROWTH_FAR: u64 = 4;
const LONG_STREAK: u64 = 8 * MIB;

/// Threads that share a handle each read in an order of their own.
const SCANS_PER_READER: usize = 4;

/// Further ones are followed while they go on, as for the columns of a table.
const MORE_SCANS: usize = 24;

/// When the budget runs low, a reader that has paused for this long gives up its share.
const IDLE: Duration = Duration::from_secs(2);

/// The kernel repeats a failed read at once. That should not cost the wait a second time.
const FAILURE_STANDS: Duration = Duration::from_secs(1);

/// A large file, as read-ahead sees it.
pub(super) trait Blocks {
    fn count(&self) -> u64;

    /// Starts whatever fetches they need. With `is_needed`, a read waits for them.
    fn get(&self, indices: Range<u64>, is_needed: bool) -> Vec<Block>;

    /// Whether the block would come from one response for the whole file, and not by ranges.
    fn comes_in_order(&self, index: u64) -> bool;

    /// What the link brings in one round trip, if round trips take long enough to matter.
    fn bytes_per_round_trip(&self) -> Option<u64>;

    /// In how many requests a window is fetched, side by side.
    fn connections(&self) -> u64;

    /// How many more bytes memory has room for.
    fn room(&self) -> u64;
}

#[derive(Default)]
pub(super) struct Budget {
    taken: AtomicU64,
    /// By the id of their file.
    users: Mutex<HashMap<u64, Weak<Mutex<ReadAhead>>>>,
}

/// One block's share of the budget.
struct Permit(Arc<Budget>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.taken.fetch_sub(1, Relaxed);
    }
}

impl Budget {
    /// The one that all present readers of a file share.
    pub fn read_ahead_of(&self, file: u64) -> Arc<Mutex<ReadAhead>> {
        let mut users = self.users.lock();
        let user = users.get(&file).and_then(Weak::upgrade).unwrap_or_default();
        users.insert(file, Arc::downgrade(&user));
        user
    }

    pub fn reclaim(&self) {
        let mut users = Vec::new();
        self.users.lock().retain(|_, user| user.upgrade().map(|user| users.push(user)).is_some());
        if self.taken.load(Relaxed) <= BUDGET / 2 {
            return;
        }
        // Blocks that are still arriving belong to a slow origin, not to an idle reader.
        let is_idle = |scan: &Scan| {
            scan.last_read.elapsed() > IDLE
                && scan.held.values().all(|(block, _)| block.buffer.is_complete())
        };
        for user in users {
            user.lock().scans.iter_mut().filter(|it| is_idle(it)).for_each(|it| it.held.clear());
        }
    }

    /// Nobody gets more than it leaves for others, so the readers settle at equal shares.
    fn take(self: &Arc<Self>, count: u64, held: u64) -> Option<Vec<Permit>> {
        let leaves_enough =
            |taken: u64| (taken + count + held + count <= BUDGET).then_some(taken + count);
        self.taken.fetch_update(Relaxed, Relaxed, leaves_enough).ok()?;
        Some((0..count).map(|_| Permit(Arc::clone(self))).collect())
    }

    /// The most that a reader which holds `held` blocks can have in all.
    fn share(&self, held: u64) -> u64 {
        (BUDGET.saturating_sub(self.taken.load(Relaxed)) + held) / 2
    }
}

/// Reads that follow one another.
struct Scan {
    covered: Range<u64>,
    /// How much was really read, which is less than `covered` if the reader skips.
    streak: u64,
    held: BTreeMap<u64, (Block, Option<Permit>)>,
    /// Who made the latest read, and when.
    reader: u64,
    last_read: Instant,
}

impl Scan {
    fn new(reader: u64, offset: u64) -> Self {
        let (held, last_read) = (BTreeMap::new(), Instant::now());
        Self { covered: offset..offset, streak: 0, held, reader, last_read }
    }

    /// In blocks. `per_round_trip` is its share of what `Blocks` gives.
    fn window(&self, per_round_trip: Option<u64>) -> u64 {
        let (streak, is_from_start) = (self.streak, self.covered.start == 0);
        let needed = if is_from_start { STREAK_FROM_START } else { STREAK_ELSEWHERE };
        let bytes = match per_round_trip {
            None if streak < needed => 0,
            None => 2 * streak,
            Some(_) if streak < if is_from_start { STREAK_FROM_START } else { STREAK_FAR } => 0,
            Some(_) if is_from_start || streak > LONG_STREAK => GROWTH_FAR * streak,
            // It may end at any time, and to waste one round trip's bytes costs as much as to wait for one.
            Some(per_round_trip) => (GROWTH_FAR * streak).min(per_round_trip.max(streak / 8)),
        };
        (bytes / BLOCK).min(MAX_WINDOW)
    }
}

#[derive(Default)]
pub(super) struct ReadAhead {
    readers: usize,
    last_reader: u64,
    /// The most recent first.
    scans: VecDeque<Scan>,
}

impl ReadAhead {
    /// Returns the new reader's number. `opening` are the blocks that came with the headers, if any.
    pub fn join(&mut self, opening: Vec<Block>) -> u64 {
        self.readers += 1;
        self.last_reader += 1;
        if !opening.is_empty() && self.scans.iter().all(|scan| scan.covered.end > 0) {
            let held = (0..).zip(opening.into_iter().map(|block| (block, None))).collect();
            self.scans.push_front(Scan { held, ..Scan::new(self.last_reader, 0) });
        }
        self.last_reader
    }

    pub fn leave(&mut self, reader: u64) {
        self.readers -= 1;
        self.scans.retain(|scan| scan.reader != reader);
    }

    /// The blocks that hold `bytes`, which is not empty, and whether the read follows no other. Starts
    /// whatever fetches are due.
    pub fn blocks_for(
        &mut self,
        file: &impl Blocks,
        budget: &Arc<Budget>,
        reader: u64,
        bytes: &Range<u64>,
    ) -> (Vec<Block>, bool) {
        let continued =
            self.scans.iter().position(|scan| scan.covered.end.abs_diff(bytes.start) <= SLACK);
        let continued = continued.and_then(|position| self.scans.remove(position));
        let is_jump = continued.is_none() && bytes.start > 0;
        let mut scan = continued.unwrap_or_else(|| Scan::new(reader, bytes.start));
        (scan.reader, scan.last_read) = (reader, Instant::now());
        scan.covered = scan.covered.start.min(bytes.start)..scan.covered.end.max(bytes.end);
        scan.streak =
            (scan.streak + bytes.end - bytes.start).min(scan.covered.end - scan.covered.start);

        let needed = bytes.start / BLOCK..bytes.end.div_ceil(BLOCK);
        scan.held = scan.held.split_off(&needed.start.saturating_sub(1));
        let stands = |it: &Block| it.buffer.failed_for().is_none_or(|ago| ago < FAILURE_STANDS);
        scan.held.retain(|index, (block, _)| !needed.contains(index) || stands(block));
        let mut blocks = Vec::new();
        for index in needed.clone() {
            if !scan.held.contains_key(&index) {
                let end = scan.held.range(index..needed.end).next().map_or(needed.end, |it| *it.0);
                scan.held.extend(
                    (index..).zip(file.get(index..end, true).into_iter().map(|it| (it, None))),
                );
            }
            if let Some((block, permit)) = scan.held.get_mut(&index) {
                blocks.push(block.clone());
                *permit = None;
            }
        }

        let mut next = scan.held.last_key_value().map_or(needed.end, |(index, _)| index + 1);
        let is_busy = |scan: &Scan| scan.last_read.elapsed() < IDLE && scan.streak >= STREAK_FAR;
        // Scans that go on side by side share the link.
        let busy = || 1 + self.scans.iter().filter(|it| is_busy(it)).count() as u64;
        let per_round_trip = file.bytes_per_round_trip().map(|bytes| bytes.max(MIB) / (2 * busy()));
        while next < file.count() {
            let ahead = next - needed.end;
            let widest = if file.comes_in_order(next) { ONE_STREAM_WINDOW } else { MAX_WINDOW };
            let window = scan.window(per_round_trip).min(widest).min(budget.share(ahead));
            let count = (window / file.connections()).max(2).min(file.count() - next);
            let fits = ahead + count <= window && count * BLOCK <= file.room();
            let permits = fits.then(|| budget.take(count, ahead));
            let Some(permits) = permits.flatten() else { break };
            for (block, permit) in file.get(next..next + count, false).into_iter().zip(permits) {
                scan.held.insert(next, (block, Some(permit)));
                next += 1;
            }
        }

        self.scans.push_front(scan);
        let (usual, mut place) = (SCANS_PER_READER * self.readers, 0..);
        self.scans.retain(|scan| {
            place.next().is_some_and(|it| it < usual || (it < usual + MORE_SCANS && is_busy(scan)))
        });
        (blocks, is_jump)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;
    use crate::engine::object::{Buffer, MemoryBudget};

    /// Counts the blocks that are asked of it.
    struct FakeFile(Cell<u64>, Arc<Buffer>);

    impl Blocks for FakeFile {
        fn count(&self) -> u64 {
            4096
        }

        fn get(&self, indices: Range<u64>, _: bool) -> Vec<Block> {
            self.0.set(self.0.get() + indices.end - indices.start);
            indices
                .map(|_| Block { buffer: self.1.clone(), was_cached: false, was_on_disk: false })
                .collect()
        }

        fn comes_in_order(&self, _: u64) -> bool {
            false
        }

        fn bytes_per_round_trip(&self) -> Option<u64> {
            None
        }

        fn connections(&self) -> u64 {
            8
        }

        fn room(&self) -> u64 {
            u64::MAX
        }
    }

    #[test]
    fn only_reads_in_order_get_a_window_and_it_ends_with_its_reader() {
        let url = Arc::new("https://h/".parse().unwrap());
        for (step, ahead) in [(1, MAX_WINDOW / 2..=MAX_WINDOW), (7, 0..=0)] {
            let file =
                FakeFile(Cell::new(0), Buffer::for_block(&MemoryBudget::unlimited(), &url, 0));
            let (budget, mut read_ahead) = (Arc::<Budget>::default(), ReadAhead::default());
            let reader = read_ahead.join(Vec::new());
            for index in (0..200).map(|it| it * step) {
                read_ahead.blocks_for(
                    &file,
                    &budget,
                    reader,
                    &(index * BLOCK..(index + 1) * BLOCK),
                );
            }
            assert!(ahead.contains(&(file.0.get() - 200)), "{}", file.0.get());
            read_ahead.leave(reader);
            assert_eq!(budget.taken.load(Relaxed), 0);
        }
    }
}
