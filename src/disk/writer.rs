//! The one thread that changes the folder.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

use super::catalogue::Catalogue;
use super::entry::{Body, Encoded, Entry};
use super::folder::INDEX;
use super::index::{Row, Summary};
use super::{Folder, Holds, Id, Key, Record};
use crate::origin::MAX_REDIRECTS;

/// A disk that is full fails every write. That is said this often.
const REPORT_EVERY: Duration = Duration::from_secs(60);

const MAX_RENEWED: u64 = 9 << 20;

/// The redirects that are followed, and the file at their end.
const MAX_CHAIN: usize = MAX_REDIRECTS as usize + 1;

/// What a purge names.
pub(crate) trait Selects: Send + Sync {
    fn matches(&self, url: &Url) -> bool;

    /// The same for an entry, whose URL is known only with its secrets masked.
    fn matches_stored(&self, id: Id, masked_url: &str) -> bool;

    /// Those that it names one by one.
    fn urls(&self) -> &[Url];
}

pub(crate) type Matcher = Arc<dyn Selects>;

/// How a new response treats what is on disk for its URL.
#[derive(Clone, Copy)]
pub(crate) struct Terms {
    /// Whether it is worth writing even if this version is there already.
    pub renews: bool,
    /// What `stat` learned does not displace content, which an offline reader still wants.
    pub is_for_stat: bool,
}

/// A body on its way to the disk.
pub(super) type Content = Box<dyn Read + Send>;

/// Hears of faults, which are never fatal.
pub(super) type Report = dyn Fn(&str) + Send + Sync;

pub(super) struct Writer {
    folder: Arc<Folder>,
    catalogue: Arc<Mutex<Catalogue>>,
    /// Open for appending, with how many lines it has.
    index: Option<(File, u64)>,
    report: Arc<Report>,
    last_report: Option<Instant>,
}

impl Writer {
    pub fn new(folder: Arc<Folder>, catalogue: Arc<Mutex<Catalogue>>, report: Arc<Report>) -> Self {
        let last_report = folder.fault.as_ref().map(|_| Instant::now());
        Self { folder, catalogue, index: None, report, last_report }
    }

    pub fn report_failed_write(&mut self, error: &io::Error) {
        // A download that failed at its very end has been reported as such.
        if error.get_ref().is_some_and(|inner| inner.is::<crate::error::Error>()) {
            return;
        }
        self.catalogue.lock().failed_writes += 1;
        if self.last_report.is_none_or(|when| when.elapsed() > REPORT_EVERY) {
            self.last_report = Some(Instant::now());
            let folder = self.folder.path.display();
            (self.report)(&format!(
                "cannot write to {folder}, so new data stays only in memory: {error}"
            ));
        }
    }

    pub fn remove_version(&self, key: Key, version: Option<u64>) -> io::Result<()> {
        let is_meant = |summary: Summary| version.is_none_or(|it| it == summary.version);
        if self.summary(&key).is_some_and(is_meant) { self.remove(&[key]) } else { Ok(()) }
    }

    pub fn outdate(&self, key: Key) -> io::Result<()> {
        let is_recorded = Entry::open(&self.folder, &key).is_ok_and(|it| it.record.offline_only);
        if is_recorded { Ok(()) } else { self.remove(&[key]) }
    }

    fn summary(&self, key: &Key) -> Option<Summary> {
        self.catalogue.lock().get(key).cloned()
    }

    pub fn put(&mut self, record: &Record, body: Option<Content>, terms: Terms) -> io::Result<()> {
        let key = Key::head(record.id);
        let adds_content = |old: &Summary| match record.holds {
            Holds::Nothing => false,
            Holds::Blocks => !old.has_content,
            // It may have been in blocks until its origin turned out to ignore ranges.
            Holds::Body => !old.has_content || old.file_length < record.size,
        };
        match self.summary(&key) {
            Some(old) if old.version == record.version && !adds_content(&old) => {
                // A large body is not copied for that. It is revalidated once more instead.
                let renews = terms.renews && old.file_length <= MAX_RENEWED;
                return if renews { self.renew(key, record) } else { Ok(()) };
            }
            Some(old) if terms.is_for_stat && body.is_none() && self.leads_to_content(&old) => {
                return Ok(());
            }
            _ => {}
        }
        let outdated =
            |block: &Key| record.holds != Holds::Blocks || block.version() != Some(record.version);
        let blocks: Vec<Key> =
            self.catalogue.lock().blocks_of(record.id).filter(outdated).collect();
        self.remove(&blocks)?;
        match body {
            Some(body) => self.write(key, record, record.size, body),
            None => self.write(key, record, 0, io::empty()),
        }
    }

    fn leads_to_content(&self, first: &Summary) -> bool {
        let chain = std::iter::successors(Some(first.clone()), |it| {
            self.summary(&Key::head(it.redirects_to?))
        });
        chain.take(MAX_CHAIN).any(|summary| summary.has_content)
    }

    /// Gives an entry new headers. It keeps its standing with the policy, and if this fails, its file.
    fn renew(&mut self, key: Key, record: &Record) -> io::Result<()> {
        let old = Entry::open(&self.folder, &key)
            .and_then(|old| Ok((old.record.holds, old.body(MAX_RENEWED)?)));
        let Ok((holds, Body::Memory(body))) = old else { return self.remove(&[key]) };
        Encoded::new(key, &Record { holds, ..record.clone() }, body.len() as u64)?
            .write(&self.folder, &body[..])
    }

    pub fn put_block(
        &mut self,
        key: Key,
        head: &Record,
        length: u64,
        body: Content,
    ) -> io::Result<()> {
        let head_key = Key::head(head.id);
        let is_outdated = self.summary(&head_key).is_some_and(|it| it.version != head.version);
        if is_outdated || self.summary(&key).is_some() {
            return Ok(());
        }
        self.write(key, &Record { headers: Vec::new(), ..head.clone() }, length, body)?;
        // The blocks are of no use without their head, which may just have been evicted.
        self.catalogue.lock().touch(&head_key);
        match self.summary(&head_key) {
            Some(_) => Ok(()),
            None => self.write(head_key, head, 0, io::empty()),
        }
    }

    /// Makes room first, so that the folder never outgrows its capacity.
    fn write(&mut self, key: Key, record: &Record, length: u64, body: impl Read) -> io::Result<()> {
        let encoded = Encoded::new(key, record, length)?;
        let summary = Summary::of(record, encoded.file_length());
        let charge = summary.charge(self.folder.block_size);
        let (row, victims) = self.catalogue.lock().insert(key, summary, charge);
        let made_room = victims.iter().try_for_each(|victim| self.folder.remove(victim));
        let written = made_room.and_then(|()| match row {
            Some(row) => encoded.write(&self.folder, body).map(|()| self.add_to_index(&row)),
            None => Ok(()),
        });
        // What is left under that name is out of date.
        written.inspect_err(|_| _ = self.remove(&[key]))
    }

    /// Removes each, and the blocks of those that are heads.
    fn remove(&self, keys: &[Key]) -> io::Result<()> {
        let mut catalogue = self.catalogue.lock();
        let heads = keys.iter().filter(|key| key.version().is_none());
        let blocks = heads.flat_map(|head| catalogue.blocks_of(head.id));
        let keys: Vec<Key> = blocks.chain(keys.iter().copied()).collect();
        keys.iter().for_each(|key| _ = catalogue.remove(key));
        drop(catalogue);
        keys.iter().try_for_each(|key| self.folder.remove(key))
    }

    pub fn purge(&mut self, matches: &Matcher) -> io::Result<()> {
        let rows: Vec<Row> = self.catalogue.lock().rows().collect();
        let named = rows.iter().filter(|row| matches.matches_stored(row.key.id, &row.summary.url));
        let mut next: Vec<Id> = named.map(|row| row.key.id).collect();
        let mut purged = HashSet::new();
        while let Some(head) = next.pop().map(Key::head) {
            if purged.insert(head) {
                next.extend(self.summary(&head).and_then(|summary| summary.redirects_to));
            }
        }
        // The index shows URLs too.
        let removed = self.remove(&Vec::from_iter(purged)).and_then(|()| self.save_index());
        removed.inspect_err(|error| {
            (self.report)(&format!("the purged entries could not be deleted, and will return at the next mount: {error}"));
        })
    }

    /// A line that is lost costs only time at the next start.
    fn add_to_index(&mut self, row: &Row) {
        let entries = self.catalogue.lock().usage().entries;
        match &mut self.index {
            Some((_, lines)) if *lines >= 2 * entries => _ = self.save_index(),
            Some((file, lines)) => {
                *lines += 1;
                _ = file.write_all(row.line().as_bytes());
            }
            None => {}
        }
    }

    pub fn save_index(&mut self) -> io::Result<()> {
        let rows: Vec<Row> = self.catalogue.lock().rows().collect();
        self.index = None;
        self.folder.replace(INDEX, |file| {
            let mut file = io::BufWriter::with_capacity(1 << 16, file);
            rows.iter().try_for_each(|row| file.write_all(row.line().as_bytes()))?;
            file.flush()
        })?;
        self.index = Some((self.folder.append_to(INDEX)?, rows.len() as u64));
        Ok(())
    }
}
