//! The disk tier: one file for each entry, written through a queue. `docs/disk-format.md` has the format.

mod catalogue;
mod entry;
mod folder;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod index;
mod key;
pub(crate) mod maintenance;
pub(crate) mod sharing;
mod writer;

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::{Condvar, Mutex};

pub(crate) use catalogue::Usage;
pub(crate) use entry::{Body, Entry, Holds, Record};
pub(crate) use folder::{Folder, FolderError};
pub(crate) use key::{Id, Key};
pub(crate) use sharing::{Mark, Name};
pub(crate) use writer::{Matcher, Selects, Terms};

use crate::policy::{self, Link, ServerId, Tuning};
use crate::units::{KIB, MIB};
use catalogue::Catalogue;
use writer::{Content, Report, Writer};

/// Past this much in the queue, whoever adds to it waits.
const MAX_QUEUED_BYTES: u64 = 32 * MIB;

pub(crate) struct Settings {
    pub folder: Folder,
    pub capacity: u64,
    pub policy: &'static policy::Kind,
    /// Whether to keep, for offline use, what may not be stored.
    pub records: bool,
}

/// Every change goes through one queue, so they reach the disk in the order they were made.
type Change = Box<dyn FnOnce(&mut Writer) -> io::Result<()> + Send>;

struct Job {
    change: Change,
    key: Option<Key>,
    weight: u64,
}

#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    weight: u64,
    /// How many jobs are queued or running for each key.
    pending: HashMap<Key, u32>,
    added: u64,
    done: u64,
}

pub(crate) struct Disk {
    folder: Arc<Folder>,
    pub records: bool,
    catalogue: Arc<Mutex<Catalogue>>,
    queue: Mutex<Queue>,
    queue_changed: Condvar,
    report: Arc<Report>,
}

impl Disk {
    /// Reads the index, removes what is damaged or does not fit, and starts the writer.
    pub fn start(settings: Settings, tuning: Tuning, report: Box<Report>) -> Arc<Self> {
        let Settings { folder, capacity, policy, records } = settings;
        folder.write_pid();
        let (rows, damaged) = index::load(&folder);
        let (catalogue, surplus) = Catalogue::new(capacity, policy, tuning, rows);
        surplus.iter().chain(&damaged).for_each(|key| _ = folder.remove(key));
        if !damaged.is_empty() {
            report(&format!("{} damaged entries were removed", damaged.len()));
        }
        if let Some(fault) = &folder.fault {
            report(&format!("nothing new is stored on disk: {fault}"));
        }
        let (folder, catalogue) = (Arc::new(folder), Arc::new(Mutex::new(catalogue)));
        let (queue, queue_changed, report) = (Mutex::default(), Condvar::new(), Arc::from(report));
        let writer = Writer::new(Arc::clone(&folder), Arc::clone(&catalogue), Arc::clone(&report));
        let disk = Arc::new(Self { folder, records, catalogue, queue, queue_changed, report });
        let for_writer = Arc::clone(&disk);
        std::thread::spawn(move || for_writer.write_for_ever(writer));
        disk.enqueue(None, 0, Box::new(Writer::save_index));
        disk
    }

    pub fn usage(&self) -> Usage {
        self.catalogue.lock().usage()
    }

    /// Roughly what the index takes in memory, from now on.
    pub fn memory(&self) -> Arc<AtomicU64> {
        Arc::clone(&self.catalogue.lock().memory)
    }

    /// Whether `open` is worth a try. It does no I/O.
    pub fn may_have(&self, key: &Key) -> bool {
        // In this order, since an entry is listed before it stops being pending.
        let is_pending = self.queue.lock().pending.contains_key(key);
        is_pending || self.catalogue.lock().get(key).is_some()
    }

    pub fn has_blocks(&self, id: Id, version: u64) -> bool {
        self.catalogue.lock().block_numbers(id, version).next().is_some()
    }

    /// The numbers of those that are here.
    pub fn blocks(&self, id: Id, version: u64) -> Vec<u64> {
        self.catalogue.lock().block_numbers(id, version).collect()
    }

    /// `None` if it is not here, or is not to be shared.
    pub fn mark_of(&self, key: &Key) -> Option<Mark> {
        self.catalogue.lock().get(key)?.mark
    }

    /// Of all that may be shared.
    pub fn marks(&self) -> Vec<Mark> {
        self.catalogue.lock().marks()
    }

    /// It grows whenever an entry may have come or gone.
    pub fn changes(&self) -> u64 {
        self.queue.lock().done
    }

    /// The URLs, with their secrets masked, at which something was found, each with its entry.
    pub fn urls(&self) -> Vec<(Key, Arc<str>)> {
        self.catalogue.lock().urls()
    }

    /// Counts a use, for the policy.
    pub fn touch(&self, key: &Key) {
        self.catalogue.lock().touch(key);
    }

    pub fn set_link(&self, server: ServerId, link: Option<Link>) {
        self.catalogue.lock().set_link(server, link);
    }

    /// Opens an entry, once what is queued for it has been done. One that is damaged is removed.
    pub fn open(&self, key: &Key) -> Option<Entry> {
        self.queue_changed
            .wait_while(&mut self.queue.lock(), |queue| queue.pending.contains_key(key));
        let version = self.catalogue.lock().get(key)?.version;
        Entry::open(&self.folder, key)
            .inspect_err(|error| self.drop_unreadable(key, version, error))
            .ok()
    }

    /// The body of an entry, checked. Up to `in_memory` bytes come in memory, and more as a file.
    pub fn body(&self, entry: Entry, in_memory: u64) -> Option<Body> {
        let (key, version) = (entry.key, entry.record.version);
        entry.body(in_memory).inspect_err(|error| self.drop_unreadable(&key, version, error)).ok()
    }

    fn drop_unreadable(&self, key: &Key, version: u64, error: &io::Error) {
        // It may just have been evicted.
        if self.catalogue.lock().get(key).is_some() {
            let fault = format!("the entry {key} cannot be read, and counts as a miss: {error}");
            (self.report)(&fault);
        }
        if entry::is_damage(error) {
            self.remove(*key, Some(version));
        }
    }

    /// With no body, one of the same version that is on disk stays.
    pub fn put(&self, record: Arc<Record>, body: Option<Content>, terms: Terms) {
        let (key, size) = (Key::head(record.id), if body.is_some() { record.size } else { 0 });
        let put = move |writer: &mut Writer| writer.put(&record, body, terms);
        self.enqueue(Some(key), size + 4 * KIB, Box::new(put));
    }

    pub fn put_block(&self, head: &Arc<Record>, index: u64, length: u64, body: Content) {
        let (key, head) = (Key::block(head.id, head.version, index), Arc::clone(head));
        let put = move |writer: &mut Writer| writer.put_block(key, &head, length, body);
        self.enqueue(Some(key), length, Box::new(put));
    }

    /// Only that version, if one is named.
    pub fn remove(&self, key: Key, version: Option<u64>) {
        if self.may_have(&key) {
            self.enqueue(Some(key), 0, Box::new(move |writer| writer.remove_version(key, version)));
        }
    }

    /// For a URL whose new answer may not be stored. What was recorded for offline use stays.
    pub fn outdate(&self, key: Key) {
        if self.may_have(&key) {
            self.enqueue(Some(key), 0, Box::new(move |writer| writer.outdate(key)));
        }
    }

    /// Returns when they are gone, along with what they redirect to.
    pub fn purge(&self, matches: Matcher) {
        self.wait_for(self.enqueue(None, 0, Box::new(move |writer| writer.purge(&matches))));
    }

    /// Finishes the queue, and saves what the policy knows.
    pub fn flush(&self) {
        self.wait_for(self.enqueue(None, 0, Box::new(Writer::save_index)));
    }

    /// Whoever adds a response or a block calls this first.
    pub fn wait_for_room(&self) {
        self.queue_changed.wait_while(&mut self.queue.lock(), |it| it.weight >= MAX_QUEUED_BYTES);
    }

    /// Returns the job's number.
    fn enqueue(&self, key: Option<Key>, weight: u64, change: Change) -> u64 {
        // A larger body is in a file of its own, and takes no memory while it waits.
        let weight = weight.min(MAX_QUEUED_BYTES / 4);
        let mut queue = self.queue.lock();
        queue.weight += weight;
        key.inspect(|key| *queue.pending.entry(*key).or_default() += 1);
        queue.jobs.push_back(Job { change, key, weight });
        queue.added += 1;
        self.queue_changed.notify_all();
        queue.added
    }

    fn wait_for(&self, job: u64) {
        self.queue_changed.wait_while(&mut self.queue.lock(), |queue| queue.done < job);
    }

    fn write_for_ever(&self, mut writer: Writer) {
        loop {
            let mut queue = self.queue.lock();
            self.queue_changed.wait_while(&mut queue, |queue| queue.jobs.is_empty());
            let Some(Job { change, key, weight }) = queue.jobs.pop_front() else { continue };
            drop(queue);
            let work = || change(&mut writer).map_err(|error| writer.report_failed_write(&error));
            // Everybody who waits for the queue would hang if its only writer ended.
            _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));

            let mut queue = self.queue.lock();
            queue.weight -= weight;
            queue.done += 1;
            if let Some(key) = key
                && let Some(count @ 2..) = queue.pending.remove(&key)
            {
                queue.pending.insert(key, count - 1);
            }
            self.queue_changed.notify_all();
        }
    }
}
