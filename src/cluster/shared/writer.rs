//! Changing what Redis holds, on a thread of its own. Readers never wait for it: what does not fit in
//! the queue is not shared.

use std::io::{self, Read};
use std::time::Duration;

use url::Url;

use super::queue::{Body, Change, Work};
use super::{
    FLAG, Head, Shared, TOMBSTONE_MS, encode_checked, head_key, key_beside, now_us, piece_key,
    tombstone_key,
};
use crate::cluster::{PIECE, Piece, SharedRecord};
use crate::disk::{Name, Record};
use crate::origin::MAX_REDIRECTS;
use crate::redact;

/// The blocks of 256 GiB. The rest of a larger file is left to expire.
const MAX_PIECES_REMOVED: u64 = 1 << 20;

/// Each URL of a chain of redirects may be named by two records, a plain and a compressed one.
const MAX_CHAIN: usize = 2 * (MAX_REDIRECTS as usize + 1);

/// A time that no Redis server's clock has reached.
const FAR_FUTURE_MS: u64 = 1 << 43;

impl Shared {
    pub fn put(&self, shared: SharedRecord, body: Option<Body>, expiry: Duration) {
        if self.router.may_share(&shared.record) {
            let url = shared.record.url.clone();
            self.enqueue(url, Change::Response { shared: Box::new(shared), body, expiry });
        }
    }

    pub fn put_block(&self, head: &Record, piece: Piece, body: Body, expiry: Duration) {
        if self.router.may_share(head) {
            self.enqueue(head.url.clone(), Change::Block { piece, body, expiry });
        }
    }

    fn enqueue(&self, url: String, change: Change) {
        if !self.queue.push(url, change) {
            self.count_dropped();
        }
    }

    fn count_dropped(&self) {
        self.router.monitor.counts.lock().shared_dropped += 1;
    }

    /// Removes a URL, and what it redirects to.
    pub fn remove(&self, url: &Url) {
        // A URL with a secret is never stored, and not even its hash is to be left there.
        if !redact::has_secret(url) && !self.queue.push_removal(url.to_string()) {
            self.count_dropped();
            let cause = "too many purges are waiting for Redis, so some are dropped";
            self.router.report_throttled(cause);
        }
    }

    pub fn remove_and_wait(&self, urls: &[Url]) {
        urls.iter().for_each(|url| self.remove(url));
        if !urls.is_empty() && !self.queue.wait_for_removals(2 * self.router.timeout()) {
            let cause = "the purge has not reached Redis yet, and will when it can";
            self.router.report_throttled(cause);
        }
    }

    pub fn flush(&self, timeout: Duration) {
        if let count @ 1.. = self.queue.wait_until_idle(timeout) {
            tracing::warn!("{FLAG}: {count} purges never reached Redis");
        }
    }

    pub(super) fn write_for_ever(&self) {
        loop {
            match self.queue.next() {
                Work::Removals(urls) => {
                    let failed = urls.iter().flat_map(|url| self.remove_chain(url.clone()));
                    self.queue.finish_removals(urls.len(), failed.collect());
                }
                Work::Change(change) => {
                    self.carry_out(change).unwrap_or_else(|| self.count_dropped())
                }
            }
        }
    }

    fn carry_out(&self, change: Change) -> Option<()> {
        match change {
            Change::Response { shared, body, expiry } => self.write(*shared, body, expiry),
            Change::Block { piece, body, expiry } => {
                let data = next_piece(&mut (body.open)()?, body.length).ok()?;
                self.set(&piece_key(&piece.name, piece.edition, piece.index), &data, expiry)
            }
            Change::RemovePieces { name, edition, count } => {
                (0..count).try_for_each(|index| self.delete(&piece_key(&name, edition, index)))
            }
        }
    }

    /// The head goes last, so that nobody finds it without its pieces.
    fn write(&self, mut shared: SharedRecord, body: Option<Body>, expiry: Duration) -> Option<()> {
        let (name, size) = (shared.record.shared_name()?, shared.record.size);
        let (key, edition) = (head_key(&name), SharedRecord::edition(&shared.record));
        let (mut stored, mut start) = (self.look_up(&key)?, Vec::new());
        if let Some(Body { open, hold: _hold, .. }) = body {
            let mut body = open()?;
            start = next_piece(&mut body, size).ok()?;
            let is_renewal =
                stored.response.take().is_some_and(|it| it.0.record.version == edition);
            if size > PIECE && !is_renewal && stored.since_us <= shared.record.sent_us {
                for index in 1..shared.piece_count() {
                    let data = next_piece(&mut body, size - index * PIECE).ok()?;
                    self.set(&piece_key(&name, edition, index), &data, expiry)?;
                }
                stored = self.look_up(&key)?;
            }
        }
        if stored.since_us > shared.record.sent_us {
            return Some(());
        }
        // A write may be carried out long after it was sent. With its end fixed, that counts as age.
        let expiry_ms = expiry.as_millis() as u64;
        let end_ms = self.clock_ms(&key)? + expiry_ms;
        shared.now_us = now_us();
        let value = encode_checked(&key, &Head { shared, expiry_ms }, &start).ok()?;
        // The old value is expired first, or it would be given that end if the new one were refused.
        let mut commands = redis::pipe();
        commands.pexpire_at(&key, 1).pset_ex(&key, value, expiry_ms);
        self.router.query(&key, commands.pexpire_at(&key, end_ms as i64))
    }

    /// The clock of the node that has `key`. Many users are refused `TIME`, so it is read from how long
    /// a key with a known end has left.
    fn clock_ms(&self, key: &str) -> Option<u64> {
        let clock = key_beside(key, &format!("clock{:016x}", fastrand::u64(..)));
        let mut commands = redis::pipe();
        commands.pset_ex(&clock, "", 60_000).pexpire_at(&clock, FAR_FUTURE_MS as i64);
        let (.., left_ms, ()): ((), (), i64, ()) =
            self.router.query(key, commands.pttl(&clock).pexpire_at(&clock, 1))?;
        FAR_FUTURE_MS.checked_sub(left_ms.try_into().ok()?)
    }

    fn set(&self, key: &str, data: &[u8], expiry: Duration) -> Option<()> {
        let value = encode_checked(key, &(), data).ok()?;
        self.router.query(key, redis::pipe().pset_ex(key, value, expiry.as_millis() as u64))
    }

    fn delete(&self, key: &str) -> Option<()> {
        self.router.query(key, redis::pipe().del(key))
    }

    fn set_tombstone(&self, key: &str) -> Option<()> {
        let tombstone = tombstone_key(key);
        let value = encode_checked(&tombstone, &now_us(), &[]).ok()?;
        self.router.query(key, redis::pipe().pset_ex(tombstone, value, TOMBSTONE_MS))
    }

    /// Returns the URLs that are still to be removed. The redirects to them may be gone by then.
    fn remove_chain(&self, url: String) -> Vec<String> {
        let (mut urls, mut failed) = (vec![url], Vec::new());
        for _ in 0..MAX_CHAIN {
            let Some(url) = urls.pop() else { break };
            for is_compressed in [false, true] {
                if self.remove_head(Name { url: url.clone(), is_compressed }, &mut urls).is_none() {
                    failed.push(url.clone());
                }
            }
        }
        failed
    }

    /// Adds what it redirects to to `targets`.
    fn remove_head(&self, name: Name, targets: &mut Vec<String>) -> Option<()> {
        // A write comes first, so that what is then read is not a replica's view.
        let key = head_key(&name);
        let tombstone = self.set_tombstone(&key);
        let found = self.get(&key)?.map(|(Head { shared, .. }, _)| shared);
        let target = found.as_ref().and_then(|SharedRecord { record, .. }| {
            record.redirects_to?;
            Url::parse(&name.url).ok()?.join(record.fields().get("location")?).ok()
        });
        targets.extend(target.map(String::from));
        self.delete(&key)?;
        // A full Redis may have room for it now.
        tombstone.or_else(|| self.set_tombstone(&key));
        if let Some(shared) = found.filter(|it| it.piece_count() > 1) {
            let (url, edition) = (name.url.clone(), SharedRecord::edition(&shared.record));
            let count = shared.piece_count().min(MAX_PIECES_REMOVED);
            self.queue.push_first(url, Change::RemovePieces { name, edition, count });
        }
        Some(())
    }
}

/// `left` is how much of the body has not been read yet.
fn next_piece(body: &mut impl Read, left: u64) -> io::Result<Vec<u8>> {
    let mut piece = vec![0; left.min(PIECE) as usize];
    body.read_exact(&mut piece).map(|()| piece)
}
