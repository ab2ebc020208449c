//! Reading the settings again while the daemon runs.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use clap::{ArgMatches, FromArgMatches};
use parking_lot::RwLock;
use url::Url;

use super::flags::Settings;
use super::source::{Parsed, Source};
use crate::engine::Engine;
use crate::fs::IsNamedHost;
use crate::logging;
use crate::origin::{self, HostPattern};

/// These are read afresh at each reload, as are the hosts' sections.
const READ_AFRESH: [&str; 16] = [
    "allow-host",
    "allow-http-redirects",
    "allow-private-redirects",
    "ca-file",
    "client-cert",
    "client-key",
    "cookies",
    "default-ttl",
    "deny-host",
    "host-concurrency",
    "host-rate",
    "max-bandwidth",
    "max-stale",
    "min-ttl",
    "netrc",
    "user-agent",
];

type Setter = fn(&Settings, &Engine);

/// These have control files too. What was written there stays, unless the key itself has changed.
const SET_IF_CHANGED: [(&str, Setter); 5] = [
    ("capacity", |it, engine| engine.tiers.set_capacity(it.cache.capacity)),
    ("log-level", |it, _| logging::set_level(it.log_level.unwrap_or(tracing::Level::INFO))),
    ("look-ahead", |it, engine| engine.transfers.early.switch(it.network.look_ahead)),
    ("offline", |it, engine| engine.set_offline(it.disk.offline)),
    ("policy", |it, engine| engine.tiers.set_policy(it.cache.policy)),
];

pub(crate) struct Reloader {
    source: Source,
    at_start: ArgMatches,
    latest: ArgMatches,
    forbids_credentials: bool,
    named_hosts: Arc<RwLock<Vec<HostPattern>>>,
}

impl Reloader {
    /// `matches` is what `source` gave at the start.
    pub fn new(mut source: Source, matches: ArgMatches) -> Self {
        source.files = source.files.for_reload();
        let (latest, named_hosts) = (matches.clone(), Arc::default());
        Self { source, at_start: matches, latest, forbids_credentials: false, named_hosts }
    }

    /// No file is read from there.
    pub fn note_mount(&self, directory: &Path) {
        self.source.files.mount.set(directory);
    }

    /// For a mount that other users can read, now and after each reload.
    pub fn forbid_credentials(&mut self, origin: &origin::Settings) -> Result<()> {
        self.forbids_credentials = true;
        match origin.credentials.forbid() {
            Some(source) => bail!(
                "--allow-other would let every user use {source}; add --share-credentials if that is \
                 what you want, or mount without credentials (--netrc /dev/null ignores ~/.netrc)"
            ),
            None => Ok(()),
        }
    }

    /// The hosts that have a section in the settings or match `--allow-host`, now and after each reload.
    pub fn named_hosts(&self, settings: &Settings) -> IsNamedHost {
        *self.named_hosts.write() = named_hosts(settings);
        let patterns = Arc::clone(&self.named_hosts);
        Box::new(move |url| patterns.read().iter().any(|it| it.matches(url)))
    }

    /// Returns the keys that differ from those at the start, and need a restart. A failure changes nothing.
    pub fn reload(&mut self, engine: &Engine) -> Result<Vec<String>> {
        // clap's own text would quote values.
        let parsed = self.source.parse().map_err(|error| match error.downcast::<clap::Error>() {
            Ok(error) => anyhow!("the flags and keys do not go together: {}", error.kind()),
            Err(error) => error,
        });
        let Parsed { matches, hosts, .. } = parsed?;
        let (_, flags) = matches.subcommand().context("there is no command")?;
        let mut settings = Settings::from_arg_matches(flags)?;
        (settings.hosts, settings.files) = (hosts, self.source.files.clone());
        let (named, lifetimes) = (named_hosts(&settings), settings.lifetimes());
        // The engine keeps the targets that it has.
        let origin = settings.take_origin(&[])?;
        if self.forbids_credentials {
            self.forbid_credentials(&origin)?;
        }
        engine.reconfigure(lifetimes, origin)?;

        *self.named_hosts.write() = named;
        let changed = self.source.changes(&self.latest, &matches);
        let setters = SET_IF_CHANGED.iter().filter(|(key, _)| changed.iter().any(|it| it == key));
        setters.for_each(|(_, set)| set(&settings, engine));
        let mut waiting = self.source.changes(&self.at_start, &matches);
        waiting.retain(|key| {
            !READ_AFRESH.contains(&key.as_str()) && SET_IF_CHANGED.iter().all(|(it, _)| it != key)
        });
        self.latest = matches;
        Ok(waiting)
    }
}

fn named_hosts(settings: &Settings) -> Vec<HostPattern> {
    let mut patterns = settings.limits.allow_host.clone();
    // A pattern such as `*`, which matches even this name, says nothing about which names are hosts.
    patterns.retain(|it| !Url::parse("https://_._").is_ok_and(|any| it.matches(&any)));
    patterns.extend(settings.hosts.iter().filter_map(|host| host.url.host_str()?.parse().ok()));
    patterns
}
