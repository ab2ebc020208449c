//! Fetching the rest of a file into its spool, for a reader who jumps about.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::one_stream;
use super::run::Context;
use crate::engine::object::BLOCK;
use crate::engine::transfer::open_file::Ranges;
use crate::engine::transfer::source::{Manner, Verdict};
use crate::origin::Demand;
use crate::units::MIB;

/// The most of one file that waits in a temporary file.
const MAX_SPOOLED: u64 = 4096 * MIB;

/// For a read that follows no other.
pub(super) fn note_jump(file: &Context, was_missing: bool) {
    let Context { transfers, ranged, requester, open } = file;
    if !transfers.early.is_on() || requester.is_relayed() {
        return;
    }
    let (hosts, url) = (&transfers.origin.hosts, requester.url());
    let rest = ranged
        .object
        .size
        .saturating_sub(ranged.blocks.cached.lock().len() as u64 * BLOCK + open.spool.bytes());
    let can_fetch = open.ranges() == Ranges::Proven && rest <= MAX_SPOOLED;
    let bandwidth = hosts.bandwidth(&url).filter(|_| can_fetch);
    let time_for_rest = bandwidth.and_then(|it| Duration::try_from_secs_f64(rest as f64 / it).ok());
    if open.scatter.lock().note_jump(
        was_missing.then(Instant::now),
        hosts.round_trip(&url),
        time_for_rest,
    ) {
        start_worker(file);
    }
}

fn start_worker(file: &Context) {
    let file = file.clone();
    file.transfers.threads.clone().run(move || {
        let (scatter, count) = (&file.open.scatter, file.ranged.blocks.count());
        let next_run = || scatter.lock().next_run(count, |index| is_missing(&file, index));
        while let Some(run) = next_run() {
            if scatter.lock().add_worker() {
                start_worker(&file);
            }
            // The reader's own requests meet the fault too, and report it.
            if fetch(&file, run).is_none() {
                scatter.lock().give_up();
            }
        }
    });
}

fn is_missing(Context { transfers, ranged, open, .. }: &Context, index: u64) -> bool {
    let is_arriving = ranged.blocks.arriving.lock().contains_key(&index);
    // What the reader has had is in the kernel's cache, even if it has left ours.
    let is_cached = ranged.blocks.cached.lock().contains(&index) || ranged.seen.has_whole(index);
    !(is_arriving
        || is_cached
        || open.spool.has(index)
        || transfers.tiers.may_have_block(ranged, index))
}

fn fetch(file: &Context, run: Range<u64>) -> Option<()> {
    let Context { transfers, ranged, requester, open } = file;
    let is_wanted = || !open.closed.is_cancelled() && transfers.early.is_on();
    let demand = || if is_wanted() { Demand::Ahead } else { Demand::Nobody };
    let bytes = run.start * BLOCK..ranged.blocks.bytes_of(run.end - 1).end;
    let manner = Manner { is_bulk: true, is_tried_once: true };
    let Ok(Verdict::Same(mut stream)) =
        requester.range(&transfers.origin, &ranged.object, &bytes, &demand, manner)
    else {
        return None;
    };
    (stream.extent.bytes == bytes).then_some(())?;
    for _ in run {
        let (index, block) = one_stream::read_block(file, &mut stream).ok()?;
        let mut unused = transfers.reporter.unused();
        unused.add(block.len() as u64);
        (is_wanted() && one_stream::keep(file, 0, index, &block)).then_some(())?;
        open.spool.count_until_read(index, unused);
    }
    Some(())
}
