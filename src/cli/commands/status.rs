//! `webcachefs status`: the control files on one screen.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::{Result, ensure};

use crate::cli::live_mounts::{self, control_file, row, trouble};
use crate::redact::one_line;
use crate::units::format_size;

const MAX_ROWS: usize = 5;
const MAX_URL: usize = 100;
const MAX_CAUSE: usize = 200;

pub(super) fn run(directory: Option<&Path>) -> Result<()> {
    let mounts = live_mounts::mounts(directory)?;
    ensure!(!mounts.is_empty(), live_mounts::NONE_MOUNTED);
    live_mounts::print_each(&mounts, |mount| screen(mount).map_err(|error| trouble(mount, error)))
}

/// The lines of `.ctl/stats`. A daemon of another version may lack some, which are then 0.
struct Stats<'a>(HashMap<&'a str, &'a str>);

impl Stats<'_> {
    fn text(&self, name: &str) -> &str {
        self.0.get(name).unwrap_or(&"0")
    }

    fn number(&self, name: &str) -> f64 {
        self.text(name).parse().unwrap_or_default()
    }

    fn size(&self, name: &str) -> String {
        format_size(self.number(name) as u64)
    }

    fn counted(&self, name: &str, one: &str, many: &str) -> String {
        counted(self.text(name), one, many)
    }

    /// `tier` is what its names start with.
    fn fill(&self, tier: &str) -> String {
        let [used, capacity, entries] =
            ["used_bytes", "capacity_bytes", "entries"].map(|it| format!("{tier}{it}"));
        let share = 100.0 * self.number(&used) / self.number(&capacity).max(1.0);
        let entries = self.counted(&entries, "entry", "entries");
        format!("{} of {} ({share:.0}%), {entries}", self.size(&used), self.size(&capacity))
    }

    fn brought(&self, tier: &str) -> String {
        let hits = self.counted(&format!("{tier}_hits"), "hit", "hits");
        format!("{hits}, {}", self.size(&format!("{tier}_bytes")))
    }
}

fn counted(number: &str, one: &str, many: &str) -> String {
    format!("{number} {}", if number == "1" { one } else { many })
}

fn screen(mount: &Path) -> io::Result<String> {
    let text = control_file(mount, "stats")?;
    let stats = Stats(text.lines().filter_map(|line| line.split_once(' ')).collect());
    let offline = if control_file(mount, "offline")?.trim() == "on" { " (offline)" } else { "" };
    let policy = match stats.text("policy") {
        "auto" => format!("auto, now {}", stats.text("auto_choice")),
        policy => format!("{policy}; auto would choose {}", stats.text("auto_choice")),
    };
    let hits = format!(
        "{:.1}% of {}, {:.1}% of bytes; mean wait {:.1} ms",
        100.0 * stats.number("hit_ratio"),
        stats.counted("requests", "request", "requests"),
        100.0 * stats.number("byte_hit_ratio"),
        stats.number("mean_access_ms")
    );
    let shown = one_line(&mount.to_string_lossy(), MAX_CAUSE);
    let rows = [("mount", format!("{shown}{offline}")), ("policy", policy), ("hits", hits)];
    let rows =
        rows.into_iter().chain(tiers(&stats, &control_file(mount, "peers").unwrap_or_default()));
    let mut screen: String = rows.map(|(name, line)| row(name, [line])).collect();
    for (name, lines) in [("hosts", busiest_hosts(mount)), ("errors", last_errors(mount))] {
        screen += &match lines {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                row(name, ["shown only to the mount's owner"])
            }
            Ok(lines) if lines.is_empty() => row(name, ["none"]),
            lines => row(name, lines?),
        };
    }
    Ok(screen)
}

fn tiers(stats: &Stats<'_>, peers: &str) -> [(&'static str, String); 5] {
    let or_none = |is_there: bool, line: String| if is_there { line } else { "none".to_owned() };
    let memory =
        format!("{}, {}", stats.fill(""), stats.counted("evictions", "eviction", "evictions"));
    let disk = format!("{}, {}", stats.fill("disk_"), stats.counted("disk_hits", "hit", "hits"));
    let states: Vec<&str> = peers.lines().skip(1).filter_map(|it| it.split('\t').nth(1)).collect();
    let up = states.iter().filter(|&&state| state == "up").count();
    let nodes = stats.number("shared_nodes");
    let nodes_up = nodes - stats.number("shared_nodes_down");
    let origin = format!(
        "{}, {}; {}, {} served stale",
        stats.counted("origin_requests", "request", "requests"),
        stats.size("origin_bytes"),
        stats.counted("retries", "retry", "retries"),
        stats.text("stale_served")
    );
    let has_disk = stats.number("disk_capacity_bytes") + stats.number("disk_entries") > 0.0;
    let peers = format!("{up} of {} up; {}", states.len(), stats.brought("peer"));
    let redis = format!("{nodes_up} of {nodes} up; {}", stats.brought("shared"));
    [
        ("memory", memory),
        ("disk", or_none(has_disk, disk)),
        ("peers", or_none(!states.is_empty(), peers)),
        ("redis", or_none(nodes > 0.0, redis)),
        ("origins", origin),
    ]
}

fn busiest_hosts(mount: &Path) -> io::Result<Vec<String>> {
    let table = control_file(mount, "hosts")?;
    let rows = table.lines().skip(1).filter_map(|line| {
        let [host, requests, bytes, latency] = columns(line)?;
        Some((requests.parse().ok()?, bytes.parse().ok()?, host, latency))
    });
    let mut rows: Vec<(u64, u64, &str, &str)> = rows.collect();
    rows.sort_by_key(|row| Reverse((row.0, row.1)));
    rows.truncate(MAX_ROWS);
    let width = rows.iter().map(|row| row.2.len()).max().unwrap_or(0);
    let lines = rows.into_iter().map(|(requests, bytes, host, latency)| {
        let latency = latency.parse().map_or(String::new(), |ms: f64| format!(", {ms:.1} ms away"));
        let requests = counted(&requests.to_string(), "request", "requests");
        format!("{host:<width$}  {requests}, {}{latency}", format_size(bytes))
    });
    Ok(lines.collect())
}

/// The oldest first.
pub(super) fn last_errors(mount: &Path) -> io::Result<Vec<String>> {
    let table = control_file(mount, "errors")?;
    let last = table.lines().skip(table.lines().count().saturating_sub(MAX_ROWS));
    let lines = last.filter_map(columns).map(|[time, subject, cause]| {
        format!("{time} {}: {}", one_line(subject, MAX_URL), one_line(cause, MAX_CAUSE))
    });
    Ok(lines.collect())
}

/// The first columns of a row of a control file.
fn columns<const N: usize>(line: &str) -> Option<[&str; N]> {
    line.split('\t').collect::<Vec<&str>>().first_chunk().copied()
}
