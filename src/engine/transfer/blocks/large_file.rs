//! Getting the blocks of a large file for one requester.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::fetch::{self, Way};
use super::run::{Context, Run};
use super::{one_stream, rest, stream_monitor};
use crate::engine::object::{BLOCK, Block, Buffer, Ranged};
use crate::engine::tiers::Tier;
use crate::engine::transfer::open_file::{OpenFileGuard, Ranges};
use crate::engine::transfer::{Requester, Stream, Transfers};
use crate::origin::Quirk;
use crate::units::MIB;

/// How much is taken from the first response before any read asks for it.
const OPENING_BLOCKS: u64 = 4;

/// A new connection needs about this many round trips to reach its full speed.
const WARM_UP: u32 = 12;

/// What one connection brings in that time at best, since TCP's buffers hold about 4 MiB.
const WORTH_SPLITTING: u64 = WARM_UP as u64 * 4 * MIB;

/// One connection fills a link that brings no more than this in a round trip.
const ONE_CONNECTION: u64 = 2 * MIB;

/// From this round trip on, waiting costs more than bytes do.
const FAR: Duration = Duration::from_millis(3);

/// Speeds that are measured over less time than this say little.
const SHORTEST_MEASUREMENT: Duration = Duration::from_millis(100);

/// What came with the headers of a large file, kept alive for its first readers.
#[derive(Clone, Default)]
pub struct Opening {
    pub blocks: Vec<Block>,
    _guard: Option<Arc<OpenFileGuard>>,
}

#[derive(Clone)]
pub struct LargeFile {
    pub context: Context,
    guard: Arc<OpenFileGuard>,
}

impl LargeFile {
    pub fn new(
        transfers: &Arc<Transfers>,
        ranged: &Arc<Ranged>,
        requester: Arc<Requester>,
    ) -> Self {
        let guard = transfers.open_files.join(ranged.id);
        let (transfers, ranged, open) = (transfers.clone(), ranged.clone(), guard.0.clone());
        Self { context: Context { transfers, ranged, requester, open }, guard }
    }

    /// Takes the first blocks from the response that brought the headers, and keeps that for the rest.
    pub fn open_with(&self, stream: Stream) -> Opening {
        let Context { transfers, requester, open, .. } = &self.context;
        let opening = (transfers.tiers.budget.bodies.room() / BLOCK).clamp(1, OPENING_BLOCKS);
        let blocks = if stream.extent.is_whole() {
            if transfers.origin.transport.quirks.has(&requester.url(), Quirk::BadRanges) {
                open.set_ranges(Ranges::Avoided);
            }
            if open.adopt(one_stream::whole_stream(&self.context, stream, 0)) {
                stream_monitor::start(&self.context);
            }
            self.acquire(0..opening, true)
        } else {
            let bytes = &stream.extent.bytes;
            let count = if bytes.start == 0 { (bytes.end / BLOCK).min(opening) } else { 0 };
            self.acquire_from(0..count, true, Some(stream))
        };
        Opening { blocks, _guard: Some(Arc::clone(&self.guard)) }
    }

    /// Whether the block would come from one response for the whole file, and not by ranges.
    pub fn comes_in_order(&self, index: u64) -> bool {
        self.context.open.comes_in_order(index)
    }

    pub fn connections(&self) -> u64 {
        self.context.open.connections.lock().count()
    }

    /// What the link brings in one round trip, or `None` if the host is near.
    pub fn bytes_per_round_trip(&self) -> Option<u64> {
        let (hosts, url) = (&self.context.transfers.origin.hosts, self.context.requester.url());
        let round_trip = Some(hosts.round_trip(&url)).filter(|it| *it >= FAR)?;
        Some((hosts.bandwidth(&url).unwrap_or(0.0) * round_trip.as_secs_f64()) as u64)
    }

    /// Hears that a reader leaves, and whether it has read only the first block.
    pub fn note_close(&self, has_read_only_prefix: bool) {
        let Context { transfers, ranged, requester, .. } = &self.context;
        match has_read_only_prefix && !requester.may_work_once(&ranged.object.head) {
            true => transfers.prefix_reads.note(&ranged.object.url),
            false => transfers.prefix_reads.forget(&ranged.object.url),
        }
    }

    /// Hears of a read that follows no other.
    pub fn note_jump(&self, index: u64, block: &Block) {
        self.context.open.has_jumped.store(true, Relaxed);
        let is_here =
            block.buffer.is_complete() || block.was_on_disk || self.context.open.spool.has(index);
        rest::note_jump(&self.context, !is_here);
    }

    /// Gets these blocks, starting one fetch for each stretch that nobody has or is fetching.
    pub fn acquire(&self, indices: Range<u64>, is_needed: bool) -> Vec<Block> {
        self.acquire_from(indices, is_needed, None)
    }

    fn acquire_from(
        &self,
        indices: Range<u64>,
        is_needed: bool,
        mut stream: Option<Stream>,
    ) -> Vec<Block> {
        let Context { transfers, ranged: file, open, .. } = &self.context;
        let (tiers, url) = (&transfers.tiers, &file.object.url);
        let (mut runs, mut blocks) = (Vec::<Run>::new(), Vec::new());
        // Held throughout: a block is put in the cache before it is taken off this list.
        let mut arriving = file.blocks.arriving.lock();
        for index in indices {
            if let Some(buffer) = arriving.get(&index).and_then(Weak::upgrade) {
                blocks.push(Block { buffer, was_cached: false, was_on_disk: false });
                continue;
            }
            let cached = tiers.memory().block(file.object.version, index);
            let was_on_disk = tiers.disk.as_ref().is_some_and(|it| it.may_have_block(file, index));
            let was_cached = cached.is_some();
            let buffer = cached.unwrap_or_else(|| {
                let buffer = Buffer::for_block(&tiers.budget, url, file.blocks.length_of(index));
                arriving.insert(index, Arc::downgrade(&buffer));
                if runs.last().is_none_or(|run| run.indices().end != index) {
                    runs.push(Run::new(&self.context, is_needed));
                }
                runs.last_mut().into_iter().for_each(|run| run.push(index, &buffer));
                buffer
            });
            blocks.push(Block { buffer, was_cached, was_on_disk });
        }
        // Still under the lock, so that the claims are made in order.
        let mut way_of = |run: &Run| match stream.take() {
            Some(stream) => Way::Range(stream.into()),
            None => {
                let prefers_ranges =
                    |speed| !is_needed && self.prefers_ranges(run.indices().start, speed);
                open.claim_in_order(run.indices(), prefers_ranges)
                    .map_or(Way::Undecided, Way::InOrder)
            }
        };
        let ways: Vec<Way> = runs.iter().map(&mut way_of).collect();
        drop(arriving);
        for (run, way) in runs.into_iter().zip(ways) {
            let file = self.context.clone();
            transfers.threads.run(move || fetch::fill(&file, run, way));
        }
        blocks
    }

    /// Whether several connections would bring the blocks from `start` on sooner than the first
    /// response, which has brought so many bytes in so much time.
    fn prefers_ranges(&self, start: u64, (bytes, time): (u64, Duration)) -> bool {
        let Context { transfers, ranged, requester, .. } = &self.context;
        // A client of the proxy expects one request, as it would have made itself.
        if requester.is_relayed() {
            return false;
        }
        let (url, rest) = (requester.url(), ranged.object.size - start * BLOCK);
        let round_trip = transfers.origin.hosts.round_trip(&url);
        let warm_up = (round_trip * WARM_UP).max(SHORTEST_MEASUREMENT).as_secs_f64();
        let (time, speed) = (time.as_secs_f64(), bytes.max(1) as f64 / time.as_secs_f64());
        let has_time_for =
            |warm_ups: f64| time > warm_up && rest as f64 / speed > warm_ups * warm_up;
        let link = transfers.origin.hosts.burst_speed(&url) * round_trip.as_secs_f64();
        let is_of_use = match (round_trip >= FAR).then_some(link as u64) {
            None => rest > WORTH_SPLITTING || has_time_for(3.0),
            Some(link) if link > ONE_CONNECTION => rest > WORTH_SPLITTING || has_time_for(3.0),
            // The link has room that this connection does not use, as when the server limits each.
            Some(link) if link as f64 > 3.0 * speed * round_trip.as_secs_f64() => has_time_for(3.0),
            // The link seems full. A server that spaces its packets looks the same, so a long transfer tries.
            Some(_) => has_time_for(10.0),
        };
        is_of_use && transfers.origin.schedulers.of(&url).favours_parallel_ranges()
    }
}
