//! `webcachefs sim`.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{ArgGroup, Args, ValueEnum, value_parser};
use indicatif::ProgressBar;

use crate::cli::output::{print, progress_bar, remark};
use crate::cli::settings::{TuningFlags, svg_path};
use crate::policy::Goal;
use crate::redact;
use crate::shadow::Score;
use crate::sim::capacities::{self, Capacities};
use crate::sim::report::{self, Format};
use crate::sim::trace::{self, Order, Trace, TraceFiles};
use crate::sim::workload::{Pattern, Workload};
use crate::sim::{Recording, SimPolicy, plot, replay_all};

#[derive(Args)]
#[command(group = ArgGroup::new("input").required(true))]
pub(super) struct Sim {
    /// Access logs, JSON, HAR, CSV or oracleGeneral, compressed or not; - is standard input
    #[arg(long, value_name = "FILE", group = "input", num_args = 1..)]
    trace: Vec<PathBuf>,
    /// The order of the requests [default: time, for several files or a log that is out of order]
    #[arg(long, value_name = "ORDER", conflicts_with = "workload", ignore_case = true)]
    order: Option<Order>,
    /// Made-up traffic, in place of a trace
    #[arg(long, value_name = "NAME", group = "input", ignore_case = true)]
    workload: Option<Pattern>,
    /// The workload's number of objects [default: 1000, or 100 for those named A-beats-B]
    #[arg(long, value_name = "N", conflicts_with = "trace", value_parser = value_parser!(u32).range(1..=100_000_000))]
    objects: Option<u32>,
    /// The workload's number of requests
    #[arg(long, value_name = "N", conflicts_with = "trace", default_value_t = 50_000)]
    #[arg(value_parser = value_parser!(u64).range(1..=4_000_000_000))]
    requests: u64,
    /// Policies, with commas [default: all, with none and belady]
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    policy: Vec<SimPolicy>,
    /// Sizes (64M), shares of the distinct bytes (10%), or ranges of 20 steps (1M..16M), with commas
    /// [default: 0.1%..100%]
    #[arg(long, value_name = "SIZES", value_delimiter = ',')]
    capacity: Vec<Capacities>,
    /// How to print the results
    #[arg(long, value_name = "FORMAT", default_value = "table", ignore_case = true)]
    output: Format,
    /// Also draw the results to this SVG file
    #[arg(long, value_name = "FILE.svg", value_parser = svg_path)]
    plot: Option<PathBuf>,
    #[command(flatten)]
    tuning: TuningFlags,
}

impl Sim {
    pub fn run(self) -> Result<()> {
        let (recording, mut title) = self.record()?;
        let default = [self.workload.map_or(capacities::DEFAULT, Pattern::default_capacities)];
        let capacities = if self.capacity.is_empty() { &default[..] } else { &self.capacity };
        let capacities = capacities::in_bytes(capacities, recording.distinct_bytes);
        let mut policies = if self.policy.is_empty() { SimPolicy::all() } else { self.policy };
        let mut seen = HashSet::new();
        policies.retain(|policy| seen.insert(policy.name()));

        let steps = recording.requests * (policies.len() * capacities.len()) as u64;
        let bar = progress_bar(steps, "{wide_bar} {percent}%, {eta} left");
        let tuning = self.tuning.tuning();
        let mean_size = recording.distinct_bytes / recording.distinct_objects as u64;
        let has_room_for_all =
            |it: &u64| it / tuning.min_entry_size >= recording.distinct_objects as u64;
        if mean_size < tuning.min_entry_size && !capacities.iter().all(has_room_for_all) {
            remark(
                "the objects are so small that --min-entry-size, not their bytes, limits how many fit",
            );
        }
        let scores = replay_all(&recording, &policies, &capacities, tuning, &|done| bar.inc(done));
        bar.finish_and_clear();
        let scores = scores.context("cannot read the requests back")?;

        let basis = report::basis(&recording);
        let text = match self.output {
            Format::Table => report::table(&scores, &recording, tuning.goal),
            Format::Csv => Score::delimited(&scores, ","),
            Format::Json => report::json(&scores),
        };
        if self.output != Format::Table {
            remark(basis.join(" "));
        }
        let printed = print(&text);
        if let Some(path) = &self.plot {
            if tuning.goal != Goal::Requests {
                title += &format!(", optimized for {}", name_of(&tuning.goal));
            }
            let written =
                plot::svg(&scores, &title, &basis).and_then(|svg| Ok(fs::write(path, svg)?));
            written.map_err(|error| anyhow!("cannot write {}: {error}", path.display()))?;
        }
        printed
    }

    /// The requests, and a name for them.
    fn record(&self) -> Result<(Recording, String)> {
        if let Some(pattern) = self.workload {
            let objects = self.objects.unwrap_or(pattern.default_objects());
            let (requests, seed) = (self.requests, self.tuning.seed);
            let recording = Workload { pattern, objects, requests, seed }.record()?;
            return Ok((recording, format!("Workload {}", name_of(&pattern))));
        }
        let paths = match self.order {
            Some(Order::File) => self.trace.clone(),
            _ => trace::oldest_first(&self.trace, PathBuf::as_path),
        };
        let bar = progress_bar(total_size(&paths)?, "reading {wide_bar} {bytes}");
        let read = read_trace(&paths, self.order, &bar);
        bar.finish_and_clear();
        let (Trace { recording, report }, subject) = read?;
        report.iter().for_each(|line| remark(format!("{subject}: {line}")));
        let name = match &paths[..] {
            [only] if only != Path::new(STDIN) => only.file_name().map(|it| it.to_string_lossy()),
            _ => None,
        };
        Ok((recording, format!("Trace {}", redact::one_line(&name.unwrap_or(subject.into()), 70))))
    }
}

const STDIN: &str = "-";

fn shown(path: &Path) -> String {
    match path == Path::new(STDIN) {
        true => "standard input".to_owned(),
        false => redact::one_line(&path.to_string_lossy(), 300),
    }
}

/// Also finds a wrong name before any time is spent on the files before it.
fn total_size(paths: &[PathBuf]) -> Result<u64> {
    let (mut total, mut seen) = (0u64, HashSet::new());
    for path in paths {
        let metadata = (path != Path::new(STDIN)).then(|| fs::metadata(path)).transpose();
        let metadata = metadata.with_context(|| shown(path))?;
        let is_new = seen.insert(metadata.as_ref().map(|it| (it.dev(), it.ino())));
        ensure!(is_new, "{}: it is named twice, so its requests would count twice", shown(path));
        let is_directory = metadata.as_ref().is_some_and(fs::Metadata::is_dir);
        ensure!(!is_directory, "{}: Is a directory; name the files in it", shown(path));
        total = total.saturating_add(metadata.map_or(0, |it| it.len()));
    }
    Ok(total)
}

/// The trace, and what to call it in messages.
fn read_trace(
    paths: &[PathBuf],
    order: Option<Order>,
    bar: &ProgressBar,
) -> Result<(Trace, String)> {
    let mut files = TraceFiles::new()?;
    for path in paths {
        let name = shown(path);
        let file: Box<dyn Read> = match path == Path::new(STDIN) {
            true => Box::new(io::stdin().lock()),
            false => Box::new(File::open(path).with_context(|| name.clone())?),
        };
        files.add(&name, bar.wrap_read(file)).context(name)?;
    }
    let subject = files.subject();
    Ok((files.finish(order).with_context(|| subject.clone())?, subject))
}

fn name_of(value: &impl ValueEnum) -> String {
    value.to_possible_value().map_or(String::new(), |it| it.get_name().to_owned())
}
