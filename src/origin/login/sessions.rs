//! The cookies with which each of the owner's chains last got its file.
//!
//! The cache may hold a file's head and not the way there, as when a sign-on ends at the URL where it
//! began. With these, the open after a `stat`, a later range and a revalidation need no new sign-on.

use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::Jar;
use crate::digest::digest;
use crate::origin::Hop;

const MAX_SESSIONS: usize = 4096;
const MAX_BYTES: usize = 4 << 20;
const MAX_IDLE: Duration = Duration::from_secs(600);

pub(super) struct Sessions(Mutex<Table>);

struct Table {
    jars: LruCache<(u64, u64), (Jar, Instant)>,
    bytes: usize,
}

impl Default for Sessions {
    fn default() -> Self {
        Self(Mutex::new(Table { jars: LruCache::unbounded(), bytes: 0 }))
    }
}

/// The URL that was asked for is part of it, because a cookie may be what says which file is meant.
fn key(hop: &Hop) -> (u64, u64) {
    (digest(hop.asked.as_str()), digest(hop.url.as_str()))
}

impl Sessions {
    /// The jar for this hop, if it is newer than the hop's own.
    pub fn newer_for(&self, hop: &Hop) -> Option<Jar> {
        let mut table = self.0.lock();
        let (jar, used) = table.jars.get(&key(hop))?;
        (used.elapsed() < MAX_IDLE && jar.is_newer_than(&hop.cookies)).then(|| jar.clone())
    }

    pub fn remember(&self, hop: &Hop, jar: Jar) {
        let mut table = self.0.lock();
        let jar = table.take(key(hop)).filter(|held| held.is_newer_than(&jar)).unwrap_or(jar);
        table.bytes += jar.size();
        table.jars.put(key(hop), (jar, Instant::now()));
        while (table.jars.len() > MAX_SESSIONS || table.bytes > MAX_BYTES)
            && let Some((&oldest, _)) = table.jars.peek_lru()
        {
            table.take(oldest);
        }
    }

    /// For a jar that has not brought the file. A newer one stays.
    pub fn forget(&self, hop: &Hop, jar: &Jar) {
        let mut table = self.0.lock();
        if table.jars.peek(&key(hop)).is_some_and(|(held, _)| !held.is_newer_than(jar)) {
            table.take(key(hop));
        }
    }

    pub fn clear(&self) {
        let mut table = self.0.lock();
        table.jars.clear();
        table.bytes = 0;
    }
}

impl Table {
    fn take(&mut self, key: (u64, u64)) -> Option<Jar> {
        let (jar, _) = self.jars.pop(&key)?;
        self.bytes -= jar.size();
        Some(jar)
    }
}
