//! The disk as a tier: what may be stored there, and under which key.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use bytes::Bytes;
use url::Url;

use super::keys;
use super::record::{TARGET_PARAMETER, holds, record_of};
use super::tier::{StoredCopy, Tier, Wanted, Write};
use crate::disk::{
    Body, Disk, Entry, FolderError, Holds, Id, Key, Matcher, Record, Settings, Terms,
};
use crate::engine::object::{BLOCK, Buffer, Object, Ranged};
use crate::engine::report::ErrorLog;
use crate::http::index::propfind;
use crate::http::validator;
use crate::policy::Tuning;

pub struct DiskTier {
    pub disk: Arc<Disk>,
    /// Whether what the owner's logins have stored counts as absent.
    is_anonymous: bool,
    /// Whether `urls` has found any such entry.
    hides_entries: AtomicBool,
    offline: Arc<AtomicBool>,
}

fn block_key(record: &Record, index: u64) -> Key {
    Key::block(record.id, record.version, index)
}

impl DiskTier {
    /// `None` if the folder could not be had. That is reported, and the cache goes on without it.
    pub fn start(
        settings: Result<Settings, FolderError>,
        tuning: Tuning,
        is_anonymous: bool,
        offline: &Arc<AtomicBool>,
        errors: &Arc<ErrorLog>,
    ) -> Option<Self> {
        let errors = Arc::clone(errors);
        let report = Box::new(move |cause: &str| errors.record("--disk", cause));
        let settings = settings.map_err(|it| report(&format!("{:#}", anyhow::Error::from(it))));
        let disk = Disk::start(settings.ok()?, tuning, report);
        Some(Self { disk, is_anonymous, hides_entries: false.into(), offline: offline.clone() })
    }

    pub fn hides_entries(&self) -> bool {
        self.hides_entries.load(Relaxed)
    }

    /// Whether this object may go here. `--min-ttl` does not lift a `no-store` for the disk.
    pub fn accepts(&self, object: &Object) -> bool {
        let is_allowed = object.freshness.storable && !object.freshness.is_forbidden;
        (is_allowed || self.disk.records) && !object.provenance.is_personal
    }

    /// Whether `find` is worth a try. It does no I/O.
    pub fn may_have(&self, key: &Url) -> bool {
        self.disk.may_have(&self.head_key(key))
    }

    /// Counts a use, for the disk's policy.
    pub fn touch(&self, key: &Url) {
        self.disk.touch(&self.head_key(key));
    }

    pub fn touch_block(&self, file: &Ranged, index: u64) {
        self.disk.touch(&block_key(&file.record, index));
    }

    pub fn record(&self, key: &Url) -> Option<Record> {
        Some(self.open(&self.head_key(key))?.record)
    }

    /// The URLs, with their secrets masked, at which something was found.
    pub fn urls(&self) -> Vec<Arc<str>> {
        let mut found = self.disk.urls();
        if self.is_anonymous {
            // An entry that peers may have is public. For any other, only its record tells.
            let count = found.len();
            found.retain(|(key, _)| self.disk.mark_of(key).is_some() || self.open(key).is_some());
            self.hides_entries.store(found.len() < count, Relaxed);
        }
        found.into_iter().map(|(_, url)| url).collect()
    }

    /// The number under which blocks of this very version are here, if they are.
    pub fn version_of(&self, object: &Object) -> Option<u64> {
        let record = self.accepts(object).then(|| self.record(&object.key))??;
        let is_same = validator::same_version(&record.fields(), &object.head.headers) == Some(true);
        let is_comparable = (record.holds, record.size, record.logged_in, record.variant)
            == (Holds::Blocks, object.size, object.logged_in, object.variant);
        (is_same && is_comparable).then_some(record.version)
    }

    pub(super) fn read_block(&self, record: &Record, index: u64) -> Option<Bytes> {
        let length = BLOCK.min(record.size - index * BLOCK);
        let entry =
            self.disk.open(&block_key(record, index)).filter(|it| it.body_length == length)?;
        match self.disk.body(entry, BLOCK)? {
            Body::Memory(data) => Some(data.into()),
            Body::File(_) => None,
        }
    }

    pub(super) fn keep_for_offline_only(&self, redirect: &Object) {
        if self.accepts(redirect) {
            let record = Record { offline_only: true, ..record_of(redirect, Holds::Nothing) };
            self.disk.put(Arc::new(record), None, Terms { renews: true, is_for_stat: true });
        }
    }

    pub(super) fn remove(&self, key: &Url) {
        self.disk.remove(self.head_key(key), None);
    }

    /// Removes it, unless it was recorded for offline use.
    pub(super) fn outdate(&self, key: &Url) {
        self.disk.outdate(Key::head(Id::of(key)));
    }

    fn open(&self, head: &Key) -> Option<Entry> {
        self.disk.open(head).filter(|entry| !(self.is_anonymous && entry.record.needed_login()))
    }

    fn head_key(&self, key: &Url) -> Key {
        let text = propfind::listed_folder(key.as_str()).unwrap_or(key.as_str());
        let named = text.rsplit_once(TARGET_PARAMETER).and_then(|(_, id)| id.parse().ok());
        Key::head(named.filter(|_| self.offline.load(Relaxed)).unwrap_or_else(|| Id::of(key)))
    }
}

impl Tier for DiskTier {
    fn name(&self) -> &'static str {
        "the disk"
    }

    fn find<'a>(&'a self, wanted: Wanted<'a>) -> Box<dyn Iterator<Item = StoredCopy<'a>> + 'a> {
        let entry = self.open(&self.head_key(wanted.key));
        Box::new(entry.into_iter().map(move |entry| StoredCopy {
            record: entry.record.clone(),
            is_complete: true,
            read_body: Box::new(move |budget, _| {
                let (size, room) = (entry.record.size, Buffer::room_in_memory(budget));
                Some(Buffer::complete(budget, wanted.url, self.disk.body(entry, room)?, size))
            }),
        }))
    }

    fn block(&self, file: &Ranged, index: u64) -> Option<Bytes> {
        self.read_block(&file.record, index)
    }

    fn may_have_block(&self, file: &Ranged, index: u64) -> bool {
        self.disk.may_have(&block_key(&file.record, index))
    }

    fn wait_for_room(&self, object: &Object) {
        if self.accepts(object) {
            self.disk.wait_for_room();
        }
    }

    fn put(&self, object: &Object, Write { is_for_stat, is_early, .. }: Write) {
        if !self.accepts(object) {
            // A refusal, as for a token that has expired, does not say that the file has changed.
            if object.freshness.is_forbidden && !is_for_stat && object.head.status < 400 {
                object.ranged().inspect(|file| file.is_withdrawn.store(true, Relaxed));
                self.outdate(&object.key);
            } else if object.provenance.is_personal {
                self.outdate(&object.key);
            }
        } else if let Some(holds) = holds(object).filter(|_| !is_early) {
            let mut record = record_of(object, holds);
            // The page of a redirect or an error may quote the secret, and would never be served.
            if record.status >= 300 && !record.provenance.is_verbatim {
                record.holds = Holds::Nothing;
            }
            let body = object.buffer().filter(|_| record.holds == Holds::Body);
            let terms = Terms { renews: object.freshness.is_fresh(SystemTime::now()), is_for_stat };
            self.disk.put(Arc::new(record), body.map(|it| it.stream(object.size)), terms);
        }
    }

    fn put_block(&self, file: &Ranged, index: u64, buffer: &Arc<Buffer>) {
        if self.accepts(&file.object) {
            let length = file.blocks.length_of(index);
            self.disk.put_block(&file.record, index, length, buffer.stream(length));
        }
    }

    fn invalidate(&self, url: &Arc<Url>) {
        keys::all(url).for_each(|key| self.outdate(&key));
    }

    fn withdraw(&self, file: &Ranged) {
        self.disk.remove(Key::head(file.record.id), Some(file.record.version));
    }

    fn purge(&self, matches: &Matcher) {
        self.disk.purge(Arc::clone(matches));
    }

    fn flush(&self) {
        self.disk.flush();
    }
}
