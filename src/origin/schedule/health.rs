//! Which hosts have gone silent, so that only one reader has to wait for a timeout.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::{Condvar, Mutex, MutexGuard};
use url::Url;

use crate::origin::hosts::server_id;
use crate::policy::ServerId;

const MAX_HOSTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// More than one, so that a single URL that hangs cannot keep its host marked as silent.
const MAX_PROBES: usize = 4;

/// Readers wait this long at most for a first probe, since the host may well be back.
const MAX_PROBE_WAIT: Duration = Duration::from_millis(300);

#[derive(Default)]
struct Host {
    answered: Option<Instant>,
    is_silent: bool,
    probes: usize,
    /// When `probes` last rose from zero.
    probing_since: Option<Instant>,
}

pub(crate) struct Health {
    hosts: Mutex<LruCache<ServerId, Host>>,
    changed: Condvar,
    probe_wait: Duration,
}

/// Counts a background request to a silent host until it is dropped.
pub(crate) struct Probe(Arc<Health>, ServerId);

impl Drop for Probe {
    fn drop(&mut self) {
        if let Some(host) = self.0.hosts.lock().peek_mut(&self.1) {
            host.probes = host.probes.saturating_sub(1);
        }
        self.0.changed.notify_all();
    }
}

impl Health {
    pub(in crate::origin) fn new(timeout: Duration) -> Arc<Self> {
        Arc::new(Self {
            hosts: Mutex::new(LruCache::new(MAX_HOSTS)),
            changed: Condvar::new(),
            probe_wait: MAX_PROBE_WAIT.min(timeout / 10),
        })
    }

    pub(in crate::origin) fn note_answer(&self, url: &Url) {
        let mut hosts = self.hosts.lock();
        let host = hosts.get_or_insert_mut(server_id(url), Host::default);
        (host.answered, host.is_silent) = (Some(Instant::now()), false);
        self.changed.notify_all();
    }

    /// Hears of a request that was `sent` and got no answer. Returns whether the host had answered
    /// before, so that there may be idle connections to it.
    pub(in crate::origin) fn note_silence(&self, url: &Url, sent: Instant) -> bool {
        let mut hosts = self.hosts.lock();
        let host = hosts.get_or_insert_mut(server_id(url), Host::default);
        // If it has answered others meanwhile, only this URL is slow.
        host.is_silent |= host.answered.is_none_or(|answered| answered < sent);
        host.is_silent && host.answered.take().is_some()
    }

    /// Whether the host is silent. If so, `probe` may be called to start a request in the background.
    pub fn is_silent(self: &Arc<Self>, url: &Url, probe: impl FnOnce(Probe)) -> bool {
        let (id, mut hosts) = (server_id(url), self.hosts.lock());
        let Some(host) = hosts.get_mut(&id).filter(|host| host.is_silent) else { return false };
        let since = host.probing_since.filter(|_| host.probes > 0).unwrap_or_else(Instant::now);
        host.probing_since = Some(since);
        if host.probes < MAX_PROBES {
            host.probes += 1;
            MutexGuard::unlocked(&mut hosts, || probe(Probe(Arc::clone(self), id)));
        }
        let is_undecided = |hosts: &mut LruCache<ServerId, Host>| {
            hosts.peek(&id).is_some_and(|host| host.is_silent && host.probes > 0)
        };
        self.changed.wait_while_until(&mut hosts, is_undecided, since + self.probe_wait);
        hosts.peek(&id).is_some_and(|host| host.is_silent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_silent_from_a_timeout_to_its_next_answer() {
        let (health, url) = (Health::new(Duration::ZERO), Url::parse("https://a/x").unwrap());
        let (sent, mut probes) = (Instant::now(), Vec::new());
        health.note_answer(&url);
        assert!(!health.note_silence(&url, sent), "it has answered since");
        assert!(!health.is_silent(&url, |_| panic!("no probe is due")));

        assert!(health.note_silence(&url, Instant::now()));
        assert!(!health.note_silence(&url, Instant::now()), "its connections are dropped once");
        (0..9).for_each(|_| assert!(health.is_silent(&url, |probe| probes.push(probe))));
        assert_eq!(probes.len(), MAX_PROBES);
        assert!(!health.is_silent(&Url::parse("https://b/x").unwrap(), drop));

        probes.pop();
        assert!(!health.is_silent(&url, |_| health.note_answer(&url)));
    }
}
