//! What reading each control file shows.

use std::time::{Instant, SystemTime};

use crate::cluster::peers::{Row, Traffic};
use crate::engine::{Audience, Engine, EntryRow, Prefetcher, Stats};
use crate::origin::Demand;
use crate::policy;
use crate::redact;

/// A number of `stats`, with what `metrics` says about it.
pub(super) struct Figure {
    pub name: &'static str,
    pub value: String,
    pub only_grows: bool,
    pub about: &'static str,
}

/// The policy's name, the figures, and the counters that they were made from.
pub(super) fn snapshot(engine: &Engine) -> (&'static str, Vec<Figure>, Stats) {
    let (stats, usage, origin) =
        (engine.reporter.stats.lock().clone(), engine.tiers.usage(), engine.origin.hosts.total());
    let figure = |name, value: String, about| Figure { name, value, only_grows: false, about };
    let level = |name, value: u64, about| figure(name, value.to_string(), about);
    let count = |name, value: u64, about| Figure { only_grows: true, ..level(name, value, about) };
    let mean = |name, sum: f64, over: f64, about| {
        figure(name, format!("{:.6}", sum / over.max(1.0)), about)
    };

    let (disk, far) = (engine.tiers.disk_usage(), engine.tiers.cluster.counts());
    let (nodes, nodes_down) = engine.tiers.cluster.shared().map_or((0, 0), |shared| shared.nodes());
    let requests = stats.requests() as f64;
    let bytes = stats.hit_bytes as f64 + stats.missed_bytes as f64;
    let figures = vec![
        level("capacity_bytes", usage.capacity, "The most that the cached bodies may add up to"),
        level("used_bytes", usage.used_bytes, "What the cached bodies add up to"),
        level("entries", usage.entries, "Objects and blocks in the cache"),
        count("requests", stats.requests(), "Opens of files"),
        count("hits", stats.hits, "Opens for which no body was fetched"),
        count("misses", stats.misses, "Opens for which a body was fetched, or that failed"),
        mean("hit_ratio", stats.hits as f64, requests, "Hits for each request"),
        mean("byte_hit_ratio", stats.hit_bytes as f64, bytes, "The share of bytes that were hits"),
        count("evictions", usage.evictions, "Entries that the policy pushed out"),
        count("origin_requests", origin.requests, "HTTP requests sent"),
        count("origin_bytes", origin.bytes, "Bytes of bodies received"),
        mean("mean_access_ms", stats.waited.as_secs_f64() * 1e3, requests, "Mean wait of an open"),
        count("revalidations", stats.revalidations, "Expired entries that were found unchanged"),
        count("stale_served", stats.stale_served, "Opens that got an expired copy"),
        count("retries", origin.retries, "HTTP requests repeated after a fault"),
        count("disk_hits", stats.disk_hits, "Hits that came from the disk"),
        level("disk_used_bytes", disk.used_bytes, "The room that the entries on disk take"),
        level("disk_entries", disk.entries, "Responses and blocks on disk"),
        count("peer_hits", far.peer_hits, "Objects and blocks that came from peers"),
        count(
            "peer_false_positives",
            far.peer_false_positives,
            "Requests to peers that did not have the object",
        ),
        count("peer_bytes", far.peer_bytes, "Bytes of bodies that came from peers"),
        count("peer_filter_misses", far.peer_filter_misses, "Peers that a filter ruled out"),
        count("peer_filter_bytes", far.peer_filter_bytes, "Bytes of filters sent"),
        count("shared_hits", far.shared_hits, "Objects and blocks that came from Redis"),
        count("shared_bytes", far.shared_bytes, "Bytes of bodies that came from Redis"),
        count("shared_dropped", far.shared_dropped, "Changes that did not reach Redis"),
        level("shared_nodes_down", nodes_down, "Redis nodes that are skipped because they failed"),
        level("shared_nodes", nodes, "Redis nodes that are known"),
        level("disk_capacity_bytes", disk.capacity, "The most that the entries on disk may take"),
        count(
            "look_ahead_fetched_bytes",
            stats.look_ahead_fetched,
            "Bytes fetched ahead of readers",
        ),
        count(
            "look_ahead_used_bytes",
            stats.look_ahead_used,
            "Bytes fetched ahead that a reader then asked for",
        ),
        count("look_ahead_wasted_bytes", stats.look_ahead_wasted, "Those that were dropped unused"),
    ];
    (usage.policy, figures, stats)
}

/// Each name with its value, and whether that is text. A line keeps its place from release to release.
fn named_values(engine: &Engine) -> Vec<(&'static str, String, bool)> {
    let (policy, figures, _) = snapshot(engine);
    let mut values = vec![("policy", policy.to_owned(), true)];
    for Figure { name, value, .. } in figures {
        values.push((name, value, false));
        if name == "disk_entries" {
            values.push(("auto_choice", engine.shadows().1.name.to_owned(), true));
        }
    }
    values
}

pub(super) fn stats(engine: &Engine) -> String {
    named_values(engine).iter().map(|(name, value, _)| format!("{name} {value}\n")).collect()
}

pub(super) fn stats_json(engine: &Engine) -> String {
    let members = named_values(engine).into_iter().map(|(name, value, is_text)| {
        let quote = if is_text { "\"" } else { "" };
        format!("  \"{name}\": {quote}{value}{quote}")
    });
    format!("{{\n{}\n}}\n", members.collect::<Vec<String>>().join(",\n"))
}

pub(super) fn policies() -> String {
    policy::ALL.iter().map(|kind| format!("{:<8} {}\n", kind.name, kind.about)).collect()
}

pub(super) fn entries(engine: &Engine, audience: Audience) -> String {
    let named = engine.tiers.memory().rows().into_iter().map(|entry| match audience {
        Audience::Owner => (redact::url(entry.url.as_str()), entry),
        _ if entry.is_shareable => (redact::url_and_path(&entry.url), entry),
        _ => (redact::PRIVATE.to_owned(), entry),
    });
    // By the names that are shown, since the order of hidden ones would give them away.
    let mut entries: Vec<(String, EntryRow)> = named.collect();
    entries.sort_unstable_by(|a, b| (&a.0, a.1.offset).cmp(&(&b.0, b.1.offset)));
    let now = SystemTime::now();
    let mut table = String::from("url\tsize\thits\tage_s\ttime_left_s\n");
    for (name, entry) in entries {
        table += &name;
        if let Some(offset) = entry.offset {
            table += &format!("#bytes={offset}-{}", offset + entry.size - 1);
        }
        let (age, left) =
            (entry.freshness.age(now).as_secs(), entry.freshness.time_left(now).as_secs());
        table += &format!("\t{}\t{}\t{age}\t{left}\n", entry.size, entry.hits);
    }
    table
}

pub(super) fn hosts(engine: &Engine, audience: Audience) -> String {
    let mut hosts = engine.origin.hosts.list();
    for host in hosts.iter_mut().filter(|_| audience != Audience::Owner) {
        if host.name.parse().is_ok_and(|server| engine.origin.transport.has_login_for(&server)) {
            host.name = redact::PRIVATE.to_owned();
        }
    }
    hosts.sort_unstable_by(|a, b| a.name.cmp(&b.name));
    let rows = hosts.iter().map(|host| {
        let latency = host.link.latency.map_or("-".to_owned(), |it| format!("{:.3}", it * 1e3));
        let bandwidth = host.link.bandwidth.map_or("-".to_owned(), |it| format!("{it:.0}"));
        format!("{}\t{}\t{}\t{latency}\t{bandwidth}\n", host.name, host.requests, host.bytes)
    });
    let header = "host\trequests\tbytes\tlatency_ms\tbandwidth_bytes_per_s\n";
    rows.fold(header.to_owned(), |table, row| table + &row)
}

pub(super) fn transfers(engine: &Engine, audience: Audience) -> String {
    let now = Instant::now();
    let rows = engine.origin.schedulers.transfers().into_iter().map(|it| {
        // Whether a response is private may not be known yet.
        let url = if audience == Audience::Owner {
            redact::url(it.url.as_str())
        } else {
            redact::PRIVATE.to_owned()
        };
        let kind = if it.demand == Demand::Reader { "read" } else { "ahead" };
        let known =
            it.extent.as_ref().map(|it| [it.bytes.start, it.bytes.end - it.bytes.start, it.total]);
        let [offset, length, size] =
            known.map_or(["-"; 3].map(String::from), |it| it.map(|n| n.to_string()));
        let (received, rate, age) =
            (it.received, it.rate(now), now.saturating_duration_since(it.started).as_secs_f64());
        format!("{url}\t{kind}\t{offset}\t{received}\t{length}\t{size}\t{rate}\t{age:.1}\n")
    });
    let header = "url\tkind\toffset\treceived\tlength\tfile_size\tbytes_per_s\tage_s\n";
    rows.fold(header.to_owned(), |table, row| table + &row)
}

pub(super) fn peers(engine: &Engine) -> String {
    let rows = engine.tiers.cluster.peers().into_iter().map(|peer| {
        let Row { address, state, filter, traffic } = peer;
        let Traffic { hits, false_positives, bytes } = traffic;
        let age = filter.map_or("-".to_owned(), |(age, _)| age.as_secs().to_string());
        let entries = filter.map_or("-".to_owned(), |(_, entries)| entries.to_string());
        format!("{address}\t{state}\t{age}\t{hits}\t{false_positives}\t{bytes}\t{entries}\n")
    });
    let header = "peer\tstate\tfilter_age_s\thits\tfalse_positives\tbytes\tentries\n";
    rows.fold(header.to_owned(), |table, row| table + &row)
}

pub(super) fn errors(engine: &Engine, audience: Audience) -> String {
    let failures = engine.errors.latest();
    let rows = failures.iter().map(|failure| {
        let time = humantime::format_rfc3339_seconds(failure.time);
        // A failure does not tell whether its URL was private, so none of the owner's is shown.
        let shows_urls = audience == Audience::Owner || failure.is_clients;
        let [subject, cause] = [&failure.subject, &failure.cause]
            .map(|text| if shows_urls { text.clone() } else { redact::without_urls(text) });
        format!("{time}\t{subject}\t{cause}\n")
    });
    rows.collect()
}

pub(super) fn capacity(engine: &Engine) -> String {
    format!("{}\n", engine.tiers.usage().capacity)
}

pub(super) fn log_level() -> String {
    format!("{}\n", crate::logging::level()).to_ascii_lowercase()
}

pub(super) fn offline(engine: &Engine) -> String {
    if engine.origin.is_offline() { "on\n" } else { "off\n" }.to_owned()
}

pub(super) fn look_ahead(engine: &Engine) -> String {
    if engine.transfers.early.is_on() { "on\n" } else { "off\n" }.to_owned()
}

pub(super) fn prefetch(prefetcher: &Prefetcher) -> String {
    let it = prefetcher.progress();
    let (queued, active, done, failed, bytes) =
        (it.queued, it.active, it.done, it.failed, it.bytes);
    format!("queued {queued}\nactive {active}\ndone {done}\nfailed {failed}\nbytes {bytes}\n")
}
