//! The one thread that changes the folder.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::entry::{Body, Encoded, Entry};
use super::folder::INDEX;
use super::index::{Row, Summary};
use super::{Change, Content, Disk, Holds, Id, Key, Matcher, Record, Report, Settings, Terms};
use crate::policy::Tuning;

/// A disk that is full fails every write. That is said this often.
const REPORT_EVERY: Duration = Duration::from_secs(60);

const MAX_RENEWED: u64 = 9 << 20;

/// More redirects than are ever followed.
const MAX_CHAIN: usize = 16;

struct Writer {
    disk: Arc<Disk>,
    /// Open for appending, with how many lines it has.
    index: Option<(File, u64)>,
    last_report: Option<Instant>,
}

impl Disk {
    /// Loads the folder, and starts its writer.
    pub fn start(settings: Settings, tuning: Tuning, report: Report) -> Arc<Self> {
        let disk = Arc::new(Self::load(settings, tuning, report));
        let last_report = disk.folder.fault.as_ref().map(|_| Instant::now());
        let writer = Writer { disk: Arc::clone(&disk), index: None, last_report };
        std::thread::spawn(move || writer.run());
        disk.enqueue(Change::SaveIndex, None, 0);
        disk
    }
}

impl Writer {
    fn run(mut self) {
        let disk = Arc::clone(&self.disk);
        loop {
            disk.take_job(|change| {
                if let Err(error) = self.apply(change) {
                    self.report_failed_write(&error);
                }
            });
        }
    }

    fn report_failed_write(&mut self, error: &io::Error) {
        // A download that failed at its very end has been reported as such.
        if error.get_ref().is_some_and(|inner| inner.is::<crate::error::Error>()) {
            return;
        }
        self.disk.catalogue.lock().failed_writes += 1;
        if self.last_report.is_none_or(|when| when.elapsed() > REPORT_EVERY) {
            self.last_report = Some(Instant::now());
            let folder = self.disk.folder.path.display();
            (self.disk.report)(&format!(
                "cannot write to {folder}, so new data stays in memory alone: {error}"
            ));
        }
    }

    fn apply(&mut self, change: Change) -> io::Result<()> {
        match change {
            Change::Put { record, body, terms } => self.put(&record, body, terms),
            Change::PutBlock { head, index, length, body } => {
                self.put_block(&head, index, length, body)
            }
            Change::Remove(key, version) => match self.summary(&key) {
                Some(summary) if version.is_none_or(|it| it == summary.version) => {
                    self.remove(&[key])
                }
                _ => Ok(()),
            },
            Change::Outdate(key) => match Entry::open(&self.disk.folder, &key) {
                Ok(entry) if entry.record.offline_only => Ok(()),
                _ => self.remove(&[key]),
            },
            Change::Purge(matches) => self.purge(&matches).inspect_err(|error| {
                (self.disk.report)(&format!(
                    "what was purged will be back at the next mount: {error}"
                ));
            }),
            Change::SaveIndex => self.save_index(),
        }
    }

    fn summary(&self, key: &Key) -> Option<Summary> {
        self.disk.catalogue.lock().get(key).cloned()
    }

    fn put(&mut self, record: &Record, body: Option<Content>, terms: Terms) -> io::Result<()> {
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
            self.disk.catalogue.lock().blocks_of(record.id).filter(outdated).collect();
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
        let old = Entry::open(&self.disk.folder, &key)
            .and_then(|old| Ok((old.record.holds, old.body(MAX_RENEWED)?)));
        let Ok((holds, Body::Memory(body))) = old else { return self.remove(&[key]) };
        Encoded::new(key, &Record { holds, ..record.clone() }, body.len() as u64)?
            .write(&self.disk.folder, &body[..])
    }

    fn put_block(
        &mut self,
        head: &Record,
        index: u64,
        length: u64,
        body: impl Read,
    ) -> io::Result<()> {
        let (head_key, key) = (Key::head(head.id), Key::block(head.id, head.version, index));
        if self.summary(&head_key).is_some_and(|it| it.version != head.version)
            || self.summary(&key).is_some()
        {
            return Ok(());
        }
        self.write(key, &Record { headers: Vec::new(), ..head.clone() }, length, body)?;
        // The blocks are of no use without their head, which may just have been evicted.
        self.disk.touch(&head_key);
        match self.summary(&head_key) {
            Some(_) => Ok(()),
            None => self.write(head_key, head, 0, io::empty()),
        }
    }

    /// Makes room first, so that the folder never outgrows its capacity.
    fn write(&mut self, key: Key, record: &Record, length: u64, body: impl Read) -> io::Result<()> {
        let disk = Arc::clone(&self.disk);
        let encoded = Encoded::new(key, record, length)?;
        let summary = Summary::of(record, encoded.file_length());
        let charge = summary.charge(disk.folder.block_size);
        let (row, victims) = disk.catalogue.lock().insert(key, summary, charge);
        let written =
            victims.iter().try_for_each(|victim| disk.folder.remove(victim)).and_then(|()| {
                let Some(row) = row else { return Ok(()) };
                encoded.write(&disk.folder, body)?;
                self.add_to_index(&row);
                Ok(())
            });
        // What is left under that name is out of date.
        written.inspect_err(|_| _ = self.remove(&[key]))
    }

    /// Removes each, and the blocks of those that are heads.
    fn remove(&self, keys: &[Key]) -> io::Result<()> {
        let mut catalogue = self.disk.catalogue.lock();
        let heads = keys.iter().filter(|key| key.version().is_none());
        let blocks = heads.flat_map(|head| catalogue.blocks_of(head.id));
        let keys: Vec<Key> = blocks.chain(keys.iter().copied()).collect();
        keys.iter().for_each(|key| _ = catalogue.remove(key));
        drop(catalogue);
        keys.iter().try_for_each(|key| self.disk.folder.remove(key))
    }

    fn purge(&mut self, matches: &Matcher) -> io::Result<()> {
        let rows: Vec<Row> = self.disk.catalogue.lock().rows().collect();
        let named = rows.iter().filter(|row| matches.matches_stored(row.key.id, &row.summary.url));
        let mut next: Vec<Id> = named.map(|row| row.key.id).collect();
        let mut purged = HashSet::new();
        while let Some(head) = next.pop().map(Key::head) {
            if purged.insert(head) {
                next.extend(self.summary(&head).and_then(|summary| summary.redirects_to));
            }
        }
        // The index shows URLs too.
        self.remove(&Vec::from_iter(purged)).and_then(|()| self.save_index())
    }

    /// A line that is lost costs only time at the next start.
    fn add_to_index(&mut self, row: &Row) {
        let entries = self.disk.usage().entries;
        match &mut self.index {
            Some((_, lines)) if *lines >= 2 * entries => _ = self.save_index(),
            Some((file, lines)) => {
                *lines += 1;
                _ = file.write_all(row.line().as_bytes());
            }
            None => {}
        }
    }

    fn save_index(&mut self) -> io::Result<()> {
        let folder = &self.disk.folder;
        let rows: Vec<Row> = self.disk.catalogue.lock().rows().collect();
        self.index = None;
        folder.replace(INDEX, |file| {
            let mut file = io::BufWriter::with_capacity(1 << 16, file);
            rows.iter().try_for_each(|row| file.write_all(row.line().as_bytes()))?;
            file.flush()
        })?;
        self.index = Some((folder.append_to(INDEX)?, rows.len() as u64));
        Ok(())
    }
}
