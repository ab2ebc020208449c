//! Traffic counts and speed estimates, for each server and in total.

use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use url::Url;

use crate::digest::digest;
use crate::policy::{Link, Sample, ServerId};

const MAX_HOSTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// A smaller body may have arrived together with its head.
const SMALLEST_SAMPLE: u64 = 192 << 10;

/// Hears of each new estimate, and (`None`) of each server that is forgotten.
pub(crate) type LinkListener = Box<dyn Fn(ServerId, Option<Link>) + Send + Sync>;

#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub requests: u64,
    pub bytes: u64,
    pub retries: u64,
}

#[derive(Clone, Default)]
pub(crate) struct Host {
    pub name: String,
    pub requests: u64,
    pub bytes: u64,
    pub link: Link,
    /// About the shortest wait for an answer lately.
    round_trip: Option<Duration>,
    /// About the highest speed of a body lately, in bytes a second.
    bandwidth: Option<f64>,
    burst_speed: f64,
    has_http2: bool,
}

struct Table {
    hosts: LruCache<ServerId, Host>,
    total: Traffic,
}

pub(crate) struct Hosts {
    table: Mutex<Table>,
    on_link: LinkListener,
}

fn server_name(url: &Url) -> &str {
    &url[..url::Position::BeforePath]
}

pub(crate) fn server_id(url: &Url) -> ServerId {
    server_id_of_text(url.as_str())
}

/// The same, for a canonical URL that has not been parsed.
pub(crate) fn server_id_of_text(url: &str) -> ServerId {
    digest(&url[..url.match_indices('/').nth(2).map_or(url.len(), |(slash, _)| slash)])
}

impl Hosts {
    pub(super) fn new(on_link: LinkListener) -> Self {
        let table = Table { hosts: LruCache::new(MAX_HOSTS), total: Traffic::default() };
        Self { table: Mutex::new(table), on_link }
    }

    pub fn total(&self) -> Traffic {
        self.table.lock().total
    }

    pub fn list(&self) -> Vec<Host> {
        self.table.lock().hosts.iter().map(|(_, host)| host.clone()).collect()
    }

    pub fn round_trip(&self, url: &Url) -> Duration {
        let table = self.table.lock();
        table.hosts.peek(&server_id(url)).and_then(|host| host.round_trip).unwrap_or_default()
    }

    pub fn bandwidth(&self, url: &Url) -> Option<f64> {
        self.table.lock().hosts.peek(&server_id(url))?.bandwidth
    }

    pub fn has_http2(&self, url: &Url) -> bool {
        self.table.lock().hosts.peek(&server_id(url)).is_some_and(|host| host.has_http2)
    }

    /// The most that the link seems able to bring. Buffers can make it far too high.
    pub fn burst_speed(&self, url: &Url) -> f64 {
        self.table.lock().hosts.peek(&server_id(url)).map_or(0.0, |host| host.burst_speed)
    }

    pub(super) fn note_burst(&self, url: &Url, speed: f64) {
        if let Some(host) = self.table.lock().hosts.peek_mut(&server_id(url)) {
            host.burst_speed = speed.max(host.burst_speed * 0.99);
        }
    }

    /// Hears how long a whole body took after its head.
    pub(super) fn note_body(&self, url: &Url, bytes: u64, time: Duration) {
        let mut table = self.table.lock();
        let is_telling = bytes >= SMALLEST_SAMPLE && !time.is_zero();
        if let Some(host) = table.hosts.peek_mut(&server_id(url)).filter(|_| is_telling) {
            // Slow start and other transfers only ever make a body slower than the link.
            let speed = bytes as f64 / time.as_secs_f64();
            host.bandwidth = Some(speed.max(host.bandwidth.unwrap_or(0.0) * 0.95));
        }
    }

    /// Hears how long the head of a response took.
    pub(super) fn note_wait(&self, url: &Url, waited: Duration, is_http2: bool) {
        let mut table = self.table.lock();
        let Some(host) = table.hosts.peek_mut(&server_id(url)) else { return };
        host.has_http2 |= is_http2;
        // The first also paid for the handshakes. Later it creeps up, in case the way has grown longer.
        let handshakes = if url.scheme() == "https" { 3 } else { 2 };
        host.round_trip =
            Some(host.round_trip.map_or(waited / handshakes, |it| waited.min(it + it / 32)));
    }

    /// Zeroes the counts. The estimates stay, since the policy runs on them.
    pub fn reset(&self) {
        let mut table = self.table.lock();
        table.total = Traffic::default();
        table.hosts.iter_mut().for_each(|(_, host)| (host.requests, host.bytes) = (0, 0));
    }

    pub(super) fn count_request(&self, url: &Url) {
        let id = server_id(url);
        let mut table = self.table.lock();
        table.total.requests += 1;
        if let Some(host) = table.hosts.get_mut(&id) {
            host.requests += 1;
            return;
        }
        let host = Host { name: server_name(url).to_owned(), requests: 1, ..Host::default() };
        if let Some((forgotten, _)) = table.hosts.push(id, host) {
            (self.on_link)(forgotten, None);
        }
    }

    pub(in crate::origin) fn count_retry(&self) {
        self.table.lock().total.retries += 1;
    }

    pub(super) fn count_bytes(&self, url: &Url, bytes: u64) {
        let id = server_id(url);
        let mut table = self.table.lock();
        table.total.bytes += bytes;
        if let Some(host) = table.hosts.peek_mut(&id) {
            host.bytes += bytes;
        }
    }

    pub(super) fn observe(&self, url: &Url, sample: Sample) {
        let id = server_id(url);
        // The listener is called under the lock, so that it hears the estimates in order.
        if let Some(host) = self.table.lock().hosts.peek_mut(&id) {
            host.link.observe(sample);
            (self.on_link)(id, Some(host.link));
        }
    }
}
