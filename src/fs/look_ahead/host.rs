//! All that is foreseen on one host, and the requests that wait for a thread. It does no I/O.

use std::collections::{HashMap, VecDeque};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use url::Url;

use super::credit::WASTE_FACTOR;
use super::folder::Use;
use super::sequence::{Numbered, Sequence};
use super::walk::{Pages, Walk};
use crate::engine::Response;
use crate::http::index::Page;
use crate::units::{KIB, MIB};

const MAX_SEQUENCES: NonZeroUsize = NonZeroUsize::new(16).unwrap();

/// The names of all pages that have been fetched ahead, and that the reader has not opened yet.
const MAX_LINKS_AHEAD: usize = 30_000;

/// The content that may be ahead of a reader, and what may be before it has used any.
const MAX_BYTES_AHEAD: u64 = 24 * MIB;
const FIRST_BYTES_AHEAD: u64 = 256 * KIB;

/// The host's scheduler may let fewer through. Sizes alone are worth fewer connections.
const MAX_WORKERS: usize = 32;
const MAX_WORKERS_FOR_SIZES: usize = 16;

/// What a large file counts as. It takes a few small ones to outweigh it.
const LARGE: u64 = 2 * MAX_BYTES_AHEAD;

/// A request that has found no thread for this long is of no use any more.
const LONGEST_QUEUED: Duration = Duration::from_secs(10);

pub(super) struct Job {
    pub url: String,
    pub kind: Use,
    /// The series that it is guessed from, and its number.
    pub guess: Option<(Vec<String>, u64)>,
    queued: Instant,
}

pub(super) struct Host {
    /// One for each `Use`.
    walks: [Walk; 3],
    sequences: LruCache<Vec<String>, Sequence>,
    pages: HashMap<String, Arc<Page>>,
    queue: VecDeque<Job>,
    pub workers: usize,
    /// How many more bytes of content may be fetched.
    allowance: u64,
    /// Of the files opened lately. `None` while their content is of no use ahead.
    usual_size: Option<u64>,
    /// The name of the last `stat` until it is opened, and whether that is expected.
    statted: Option<(Arc<Url>, bool)>,
    /// How many such have been opened in a row, and whether one that was expected has not been since.
    opened_after_stat: u32,
    has_skipped: bool,
    pub last_use: Instant,
}

impl Host {
    pub fn new() -> Self {
        Self {
            walks: [Use::Stat, Use::Open, Use::List].map(Walk::new),
            sequences: LruCache::new(MAX_SEQUENCES),
            pages: HashMap::new(),
            queue: VecDeque::new(),
            workers: 0,
            allowance: FIRST_BYTES_AHEAD,
            usual_size: Some(0),
            statted: None,
            opened_after_stat: 0,
            has_skipped: false,
            last_use: Instant::now(),
        }
    }

    /// Hears of a `stat`, and says whether to expect its open. That takes `pairs_needed` of the two
    /// before it, or a program that copies and has not been seen to skip a file.
    pub fn note_stat(&mut self, url: &Arc<Url>, pairs_needed: u32, is_copier: bool) -> bool {
        if let Some((_, was_expected)) = self.statted.take().filter(|(last, _)| last != url) {
            self.opened_after_stat = 0;
            self.has_skipped |= was_expected;
        }
        let is_habit = self.opened_after_stat >= pairs_needed && self.usual_size.is_some();
        let is_expected = is_habit || (is_copier && !self.has_skipped);
        self.statted = Some((Arc::clone(url), is_expected));
        is_expected
    }

    /// For a `stat` that has left the file in the cache. Its open is a hit, of which nobody hears.
    pub fn note_stat_of_cached(&mut self, url: &Arc<Url>) {
        self.statted.take_if(|(statted, _)| statted == url);
    }

    pub fn note_listed(
        &mut self,
        kind: Use,
        prefix: &str,
        page: &Page,
        position: usize,
        listed: Pages<'_>,
    ) {
        let pages = |prefix: &str| self.pages.get(prefix).cloned().or_else(|| listed(prefix));
        self.walks[kind as usize].note(prefix, page, position, &pages, Instant::now());
        self.plan(kind, listed);
    }

    pub fn note_numbered(&mut self, name: &Numbered) {
        let (most, queued) = (self.most_files(), Instant::now());
        let sequence = self.sequences.get_or_insert_mut(name.pieces.clone(), Sequence::default);
        for (number, url) in sequence.note(name, most, queued) {
            self.queue.push_back(Job {
                url,
                kind: Use::Open,
                guess: Some((name.pieces.clone(), number)),
                queued,
            });
        }
    }

    /// Hears what an open has found.
    pub fn note_opened(&mut self, url: &Arc<Url>, response: &Response) {
        if self.statted.take_if(|(statted, _)| statted == url).is_some() {
            self.has_skipped = false;
            self.opened_after_stat = self.opened_after_stat.saturating_add(1);
        }
        let object = &response.object;
        if let Some(sequence) = Numbered::of(url)
            .map(|it| self.sequences.get_or_insert_mut(it.pieces, Sequence::default))
        {
            sequence.note_response(&object.head.headers);
        }
        // Of a large file the reader may want only a few bytes, so it earns nothing.
        let is_large = object.is_ranged() || object.size > MAX_BYTES_AHEAD;
        let size = if is_large { LARGE } else { object.size };
        let usual = self.usual_size.filter(|it| *it > 0).map_or(size, |usual| (usual + size) / 2);
        self.usual_size = Some(usual).filter(|_| !response.time_left.is_zero());
        if !is_large {
            self.allowance = (self.allowance + (WASTE_FACTOR + 1) * size).min(2 * MAX_BYTES_AHEAD);
        }
    }

    /// To hang up on such a file costs what its server has sent by then.
    pub fn note_too_large(&mut self) {
        self.queue.retain(|job| job.kind != Use::Open);
        self.usual_size = self.usual_size.map(|_| LARGE);
    }

    pub fn note_futile(&mut self, kind: Use) {
        self.queue.retain(|job| job.kind != kind);
        match kind {
            Use::Open => self.usual_size = None,
            _ => self.walks[kind as usize] = Walk::new(kind),
        }
    }

    pub fn note_missing(&mut self, job: &Job) {
        if let Some((pieces, number)) = &job.guess {
            self.sequences.peek_mut(pieces).into_iter().for_each(|it| it.note_missing(*number));
        }
    }

    /// `Some` for a page that was fetched ahead, and `None` once the reader has opened the folder itself.
    pub fn set_page(&mut self, prefix: &str, page: Option<Page>, listed: Pages<'_>) {
        let held = || self.pages.values().map(|page| page.links.len() + 1).sum::<usize>();
        match page.filter(|page| page.is_index() && held() + page.links.len() <= MAX_LINKS_AHEAD) {
            Some(page) => self.pages.insert(prefix.to_owned(), Arc::new(page)),
            None => self.pages.remove(prefix),
        };
        [Use::List, Use::Open, Use::Stat].into_iter().for_each(|kind| self.plan(kind, listed));
    }

    /// Whether a page that was fetched ahead has this URL's entry elsewhere. Its link cannot be followed
    /// before the reader has listed the folder.
    pub fn has_linked(&self, url: &str) -> bool {
        let own = url.split('#').next().unwrap_or(url).trim_end_matches('/');
        let (folder, target) = own.split_at(own.rfind('/').map_or(0, |slash| slash + 1));
        self.pages.get(folder).is_some_and(|page| {
            let is_linked = |position: usize| page.links[position].location.is_some();
            page.base.as_ref().is_some_and(|it| it.as_str() != folder)
                || page.position_of_segment(target).is_some_and(is_linked)
        })
    }

    pub fn take_bytes(&mut self, bytes: u64) -> bool {
        self.allowance.checked_sub(bytes).map(|left| self.allowance = left).is_some()
    }

    pub fn wants_worker(&self) -> bool {
        let most =
            |job: &Job| if job.kind == Use::Stat { MAX_WORKERS_FOR_SIZES } else { MAX_WORKERS };
        self.queue.front().is_some_and(|job| self.workers < most(job))
    }

    pub fn next_job(&mut self) -> Option<Job> {
        while let Some(job) = self.queue.pop_front() {
            if self.is_due(&job) {
                return Some(job);
            }
        }
        None
    }

    pub fn is_due(&self, job: &Job) -> bool {
        let is_past_end = |(pieces, number): &(Vec<String>, u64)| {
            self.sequences.peek(pieces).is_some_and(|it| !it.is_before_end(*number))
        };
        job.queued.elapsed() < LONGEST_QUEUED && !job.guess.as_ref().is_some_and(is_past_end)
    }

    /// How many files may be ahead of the reader, by their size.
    fn most_files(&self) -> usize {
        self.usual_size.map_or(0, |size| MAX_BYTES_AHEAD / size.max(1)) as usize
    }

    fn plan(&mut self, kind: Use, listed: Pages<'_>) {
        let (most, queued) =
            (if kind == Use::Open { self.most_files() } else { usize::MAX }, Instant::now());
        let pages = |prefix: &str| self.pages.get(prefix).cloned().or_else(|| listed(prefix));
        let urls = self.walks[kind as usize].plan(&pages, most, queued);
        let jobs = urls.into_iter().map(|url| Job { url, kind, guess: None, queued });
        match kind {
            // Each page shows more to fetch.
            Use::List => jobs.rev().for_each(|job| self.queue.push_front(job)),
            _ => self.queue.extend(jobs),
        }
    }
}
