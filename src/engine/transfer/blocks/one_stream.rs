//! Reading the blocks of a large file from a response for the whole.

use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};

use tracing::debug;

use super::run::{Context, Run};
use crate::engine::object::{BLOCK, Epoch};
use crate::engine::tiers::Source;
use crate::engine::transfer::Stream;
use crate::engine::transfer::open_file::{Ranges, WholeStream};
use crate::engine::transfer::source::Verdict;
use crate::error::{Error, Result};
use crate::redact::masked;

/// How often to ask in the hope of reaching the node of a load balancer that gave the first response.
pub(super) const TRIES_FOR_A_MATCH: usize = 4;

const MAX_SAVED: usize = 256;

pub(super) fn whole_stream(file: &Context, stream: Stream, epoch: Epoch) -> WholeStream {
    WholeStream { stream, epoch, _counted: file.transfers.whole_streams.charge(1) }
}

/// Reads one block: the first of `run`, or one before that for the spool.
pub(super) fn advance(file: &Context, whole: &mut WholeStream, run: &mut Run) -> Result<()> {
    let (index, spool) = (run.indices().start, &file.open.spool);
    let distance = (index * BLOCK).saturating_sub(whole.stream.position);
    let limit = file.transfers.limits.max_unranged;
    if distance > limit.max(BLOCK * 8) {
        let what = "a file that its origin does not serve in ranges";
        return Err(Error::too_large(&file.ranged.object.url, what, "--max-unranged", limit));
    }
    if distance > 0 {
        return skip_block(file, whole);
    }
    // A reader who jumps about may come back after the cache has dropped the block.
    let is_for_spool = file.open.ranges() == Ranges::Unusable && file.open.has_jumped.load(Relaxed);
    let mut copy = Vec::new();
    while run.indices().contains(&index) {
        let missing = run.missing();
        let is_early = whole.stream.position < missing.start;
        let limit = if is_early { missing.start } else { missing.end };
        let data = whole.stream.read(limit, &|| !file.open.closed.is_cancelled())?;
        if is_for_spool {
            copy.extend_from_slice(data);
        }
        if !is_early && !run.write(data, Source::Origin, whole.epoch)? {
            return Err(Error::changed(&file.ranged.object.url));
        }
    }
    if is_for_spool && write_to_spool(file, index, &copy) {
        spool.list(index);
    }
    Ok(())
}

/// Reads a block that nobody wants yet. It could be had again only by starting over, so it is kept.
pub(super) fn skip_block(file: &Context, whole: &mut WholeStream) -> Result<()> {
    let (index, block) = read_block(file, &mut whole.stream)?;
    if is_worth_keeping(file, index) {
        keep(file, whole.epoch, index, &block);
    }
    Ok(())
}

/// Puts a block that no reader has asked for into the spool. Returns whether it is there.
pub(super) fn keep(file: &Context, epoch: Epoch, index: u64, block: &[u8]) -> bool {
    let is_usable = file.ranged.seen.add(epoch, index, block.len() as u64, 0, block);
    let is_kept = is_usable && write_to_spool(file, index, block);
    if is_kept {
        file.open.spool.list(index);
    }
    is_kept
}

/// A new response for the whole file. If its validators differ, it must repeat all that readers may
/// have seen, and it comes back at the block after those.
pub(super) fn restart(file: &Context, run: &Run) -> Result<WholeStream> {
    let Context { transfers, ranged, requester, .. } = file;
    let (url, demand) = (&ranged.object.url, || run.demand());
    for _ in 0..TRIES_FOR_A_MATCH {
        let mut stream = match requester.whole(&transfers.origin, &ranged.object, &demand)? {
            Verdict::Same(it) if ranged.seen.epoch() == 0 => return Ok(whole_stream(file, it, 0)),
            Verdict::Same(stream) | Verdict::Doubtful(stream) => stream,
            Verdict::Changed | Verdict::Unusable => break,
        };
        transfers.tiers.withdraw(ranged);
        // A client of the proxy has been told the validators, and may hold bytes that we know nothing of.
        let proof = (!requester.is_relayed()).then(|| ranged.seen.begin_epoch()).flatten();
        let Some((epoch, seen_end)) = proof else { continue };
        debug!("{}: the validators differ, so the bytes are compared", masked(url));
        let mut unproven = Vec::new();
        while stream.position < (seen_end * BLOCK).min(ranged.object.size) {
            let (index, block) = read_block(file, &mut stream)?;
            if !ranged.seen.agrees(index, &block) {
                return Err(Error::changed(url));
            }
            if !run.is_wanted() {
                return Err(Error::abandoned(url));
            }
            // The block that is waited for must be kept, or the next stream would pass it too.
            let is_needed = run.indices().contains(&index);
            if is_needed && !file.open.spool.write(index, &block) {
                return Err(Error::changed(url));
            }
            if is_needed || (is_worth_keeping(file, index) && write_to_spool(file, index, &block)) {
                // Readers will see it, so a later response must repeat it too.
                ranged.seen.add(epoch, index, block.len() as u64, 0, &block);
                unproven.push(index);
            }
        }
        for index in unproven {
            file.open.spool.list(index);
        }
        return Ok(whole_stream(file, stream, epoch));
    }
    Err(Error::changed(url))
}

/// Takes the file out of the cache. Its first blocks are saved, since the stream has passed them.
pub(super) fn withdraw(file: &Context) {
    let Context { transfers, ranged, open, .. } = file;
    let passed = ranged.blocks.cached().into_iter().take(MAX_SAVED).filter(|it| !open.reaches(*it));
    for index in passed.filter(|_| open.has_jumped.load(Relaxed)) {
        let block = transfers.tiers.memory().block(ranged.object.version, index);
        let bytes = block.map(|it| it.poll(0..ranged.blocks.length_of(index), Waker::noop()));
        if let Some(Poll::Ready(Ok(bytes))) = bytes {
            keep(file, 0, index, &bytes);
        }
    }
    transfers.tiers.withdraw(ranged);
}

/// A reader who goes in order does not want again what it has had.
fn is_worth_keeping(file: &Context, index: u64) -> bool {
    !file.ranged.seen.has_whole(index) || file.open.has_jumped.load(Relaxed)
}

fn write_to_spool(file: &Context, index: u64, block: &[u8]) -> bool {
    let spool = &file.open.spool;
    spool.bytes() < file.transfers.limits.max_unranged && spool.write(index, block)
}

/// `stream` stands at the start of a block.
pub(super) fn read_block(file: &Context, stream: &mut Stream) -> Result<(u64, Vec<u8>)> {
    let index = stream.position / BLOCK;
    let (end, mut block) =
        (file.ranged.blocks.bytes_of(index).end, Vec::with_capacity(BLOCK as usize));
    while stream.position < end {
        block.extend_from_slice(stream.read(end, &|| !file.open.closed.is_cancelled())?);
    }
    Ok((index, block))
}
