//! `webcachefs status`: the control files on one screen.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind, IsTerminal, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};

use crate::cli::live_mounts::{self, control_file, row, trouble};
use crate::redact::one_line;
use crate::units::format_size;

const MAX_ROWS: usize = 5;
const MAX_URL: usize = 100;
const MAX_CAUSE: usize = 200;
const REFRESH: Duration = Duration::from_millis(500);

/// Puts the cursor at the top, and clears the screen.
const CLEAR: &str = "\x1b[H\x1b[J";

pub(super) fn run(directory: Option<&Path>, watches: bool) -> Result<()> {
    let mounts = live_mounts::mounts(directory)?;
    ensure!(!mounts.is_empty(), live_mounts::NONE_MOUNTED);
    let ask = |mount: &Path| screen(mount).map_err(|error| trouble(mount, error));
    if !watches {
        return live_mounts::print_each(&mounts, ask);
    }
    let (before, after) = if io::stdout().is_terminal() { (CLEAR, "") } else { ("", "\n") };
    // It ends with the mount, or with whoever reads it.
    loop {
        let screens = mounts.iter().map(|mount| ask(mount)).collect::<Result<Vec<String>>>()?;
        if write!(io::stdout(), "{before}{}{after}", screens.join("\n")).is_err() {
            return Ok(());
        }
        std::thread::sleep(REFRESH);
    }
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
    if stats.number("look_ahead_fetched_bytes") > 0.0 {
        let [fetched, used, wasted] =
            ["fetched", "used", "wasted"].map(|it| stats.size(&format!("look_ahead_{it}_bytes")));
        screen += &row("look-ahead", [format!("{fetched} fetched, {used} used, {wasted} wasted")]);
    }
    // A daemon of an older version has no such file.
    screen += &row(
        "transfers",
        control_file(mount, "transfers").map(|it| moving(&it)).unwrap_or_default(),
    );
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

/// The requests for one file, taken together.
#[derive(Default)]
struct Moving {
    requests: u64,
    rate: u64,
    /// How far the first of them has got in the file, and the file's size.
    place: Option<(u64, u64)>,
    received: u64,
}

/// A line for all transfers, and one for each of the fastest files. There is none while nothing moves.
fn moving(table: &str) -> Vec<String> {
    let mut files = BTreeMap::<&str, Moving>::new();
    for [url, _, offset, received, _, size, rate] in table.lines().skip(1).filter_map(columns) {
        let (file, received) = (files.entry(url).or_default(), received.parse().unwrap_or(0));
        let place =
            offset.parse::<u64>().ok().map(|offset| offset + received).zip(size.parse().ok());
        file.place = file.place.into_iter().chain(place).min();
        file.requests += 1;
        file.received += received;
        file.rate += rate.parse().unwrap_or(0);
    }
    let mut files = Vec::from_iter(files);
    files.sort_by_key(|(_, file)| Reverse(file.rate));
    let (requests, rate) =
        files.iter().fold((0, 0), |sum, (_, it)| (sum.0 + it.requests, sum.1 + it.rate));
    let all = format!(
        "{}, {}/s",
        counted(&requests.to_string(), "request", "requests"),
        format_size(rate)
    );
    let lines = files.iter().take(MAX_ROWS).map(|(url, file)| {
        let progress = match file.place {
            Some((at, size)) => format!(
                "at {} of {} ({:.0}%)",
                format_size(at),
                format_size(size),
                100.0 * at as f64 / size.max(1) as f64
            ),
            None if file.received == 0 => "waiting for the server".to_owned(),
            None => format_size(file.received),
        };
        format!("{}  {progress}, {}/s", one_line(url, MAX_URL), format_size(file.rate))
    });
    (requests > 0).then_some(all).into_iter().chain(lines).collect()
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
