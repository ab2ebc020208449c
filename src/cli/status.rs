//! `webcachefs status`: the control files on one screen.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::running::{self, control_file, row};
use crate::redact;
use crate::units::format_size;

const MAX_ROWS: usize = 5;
const MAX_URL: usize = 100;
const MAX_CAUSE: usize = 200;

pub(super) fn run(directory: Option<&Path>) -> Result<(), String> {
    let mounts = running::mounts(directory)?;
    if mounts.is_empty() {
        return Err(running::NONE_MOUNTED.to_owned());
    }
    running::print_each(&mounts, |mount| screen(mount).map_err(|it| running::trouble(mount, &it)))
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
        format!(
            "{}, {}",
            self.counted(&format!("{tier}_hits"), "hit", "hits"),
            self.size(&format!("{tier}_bytes"))
        )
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
    let shown = redact::one_line(&mount.to_string_lossy(), MAX_CAUSE);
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
    [
        ("memory", memory),
        (
            "disk",
            or_none(stats.number("disk_capacity_bytes") + stats.number("disk_entries") > 0.0, disk),
        ),
        (
            "peers",
            or_none(
                !states.is_empty(),
                format!("{up} of {} up; {}", states.len(), stats.brought("peer")),
            ),
        ),
        (
            "redis",
            or_none(nodes > 0.0, format!("{nodes_up} of {nodes} up; {}", stats.brought("shared"))),
        ),
        ("origins", origin),
    ]
}

fn busiest_hosts(mount: &Path) -> io::Result<Vec<String>> {
    let table = control_file(mount, "hosts")?;
    let rows =
        table.lines().skip(1).filter_map(
            |line| match line.split('\t').collect::<Vec<&str>>()[..] {
                [host, requests, bytes, latency, ..] => {
                    Some((requests.parse().ok()?, bytes.parse().ok()?, host, latency))
                }
                _ => None,
            },
        );
    let mut rows: Vec<(u64, u64, &str, &str)> = rows.collect();
    rows.sort_by_key(|row| Reverse((row.0, row.1)));
    rows.truncate(MAX_ROWS);
    let width = rows.iter().map(|row| row.2.len()).max().unwrap_or(0);
    let lines = rows.into_iter().map(|(requests, bytes, host, latency)| {
        let latency = latency.parse().map_or(String::new(), |ms: f64| format!(", {ms:.1} ms away"));
        format!(
            "{host:<width$}  {}, {}{latency}",
            counted(&requests.to_string(), "request", "requests"),
            format_size(bytes)
        )
    });
    Ok(lines.collect())
}

/// The oldest first.
pub(super) fn last_errors(mount: &Path) -> io::Result<Vec<String>> {
    let table = control_file(mount, "errors")?;
    let lines =
        table.lines().skip(table.lines().count().saturating_sub(MAX_ROWS)).filter_map(|line| {
            let (time, (subject, cause)) =
                line.split_once('\t').and_then(|it| Some((it.0, it.1.split_once('\t')?)))?;
            Some(format!(
                "{time} {}: {}",
                redact::one_line(subject, MAX_URL),
                redact::one_line(cause, MAX_CAUSE)
            ))
        });
    Ok(lines.collect())
}
