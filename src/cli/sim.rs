//! `webcachefs sim`.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use clap::{ArgGroup, Args, ValueEnum, value_parser};
use indicatif::{ProgressBar, ProgressStyle};

use super::flags::TuningFlags;
use super::{print, remark};
use crate::policy::Goal;
use crate::redact;
use crate::shadow::Score;
use crate::sim::capacities::{self, Capacities};
use crate::sim::report::{self, Format};
use crate::sim::workload::{Pattern, Workload};
use crate::sim::{Recording, SimPolicy, plot, replay_all, trace};

#[derive(Args)]
#[command(group = ArgGroup::new("input").required(true))]
pub(super) struct Sim {
    /// An access log (Common, Combined or Squid) or a CSV, gzipped or not; - is standard input
    #[arg(long, value_name = "FILE", group = "input")]
    trace: Option<PathBuf>,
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

/// This also keeps a slip of the hand from writing over the trace.
fn svg_path(text: &str) -> Result<PathBuf, String> {
    let path = PathBuf::from(text);
    if !path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("svg")) {
        return Err("the plot is SVG, so its name must end in .svg".to_owned());
    }
    // Better now than after a long run.
    match path.parent().filter(|parent| *parent != Path::new("") && !parent.is_dir()) {
        Some(parent) => Err(format!("there is no directory {}", parent.display())),
        None => Ok(path),
    }
}

impl Sim {
    pub fn run(self) -> Result<(), String> {
        let (recording, title) = self.record()?;
        let default = [self.workload.map_or(capacities::DEFAULT, Pattern::default_capacities)];
        let capacities = if self.capacity.is_empty() { &default[..] } else { &self.capacity };
        let capacities = capacities::in_bytes(capacities, recording.distinct_bytes());
        let mut contenders =
            if self.policy.is_empty() { SimPolicy::all() } else { self.policy.clone() };
        let mut seen = std::collections::HashSet::new();
        contenders.retain(|contender| seen.insert(contender.name()));

        // It draws itself only on a terminal.
        let bar =
            ProgressBar::new(recording.requests * (contenders.len() * capacities.len()) as u64);
        if let Ok(style) = ProgressStyle::with_template("{wide_bar} {percent}%, {eta} left") {
            bar.set_style(style);
        }
        let tuning = self.tuning.tuning();
        if recording.distinct_bytes() / (recording.distinct_objects() as u64)
            < tuning.min_entry_size
        {
            remark(
                "the objects are so small that --min-entry-size, not their bytes, limits how many fit",
            );
        }
        let scores =
            replay_all(&recording, &contenders, &capacities, tuning, &|done| bar.inc(done));
        bar.finish_and_clear();
        let scores = scores.map_err(|error| format!("cannot read the requests back: {error}"))?;

        let basis = report::basis(&recording);
        let text = match self.output {
            Format::Table => report::table(&scores, &recording, tuning.goal),
            Format::Csv => Score::delimited(&scores, ","),
            Format::Json => report::json(&scores),
        };
        if self.output != Format::Table {
            remark(&basis.join(" "));
        }
        let printed = print(&text);
        if let Some(path) = &self.plot {
            let goal = tuning.goal.to_possible_value().filter(|_| tuning.goal != Goal::Requests);
            let title = title
                + &goal.map_or(String::new(), |it| format!(", optimized for {}", it.get_name()));
            let written =
                plot::svg(&scores, &title, &basis).and_then(|svg| Ok(fs::write(path, svg)?));
            written.map_err(|error| format!("cannot write {}: {error}", path.display()))?;
        }
        printed
    }

    /// The requests, and a name for them.
    fn record(&self) -> Result<(Recording, String), String> {
        let path = match (self.workload, &self.trace) {
            (Some(pattern), _) => {
                let objects = self.objects.unwrap_or(pattern.default_objects());
                let workload =
                    Workload { pattern, objects, requests: self.requests, seed: self.tuning.seed };
                let name = pattern
                    .to_possible_value()
                    .map(|value| format!("Workload {}", value.get_name()));
                return Ok((
                    workload.record().map_err(|error| error.to_string())?,
                    name.unwrap_or_default(),
                ));
            }
            (None, path) => path.as_deref().filter(|path| *path != Path::new("-")),
        };
        let read = path
            .map_or_else(|| trace::read(io::stdin().lock()), |path| trace::read(File::open(path)?));
        let shown = path.map_or("standard input".into(), Path::to_string_lossy);
        let (recording, passed_over) = read.map_err(|error| format!("{shown}: {error}"))?;
        passed_over.report().iter().for_each(|line| remark(&format!("{shown}: {line}")));
        if recording.other_sizes > 0 {
            remark(&format!(
                "{shown}: {} of its requests give another size than their key's first, which is used",
                recording.other_sizes
            ));
        }
        let name = path.and_then(Path::file_name).map_or(shown, |name| name.to_string_lossy());
        Ok((recording, format!("Trace {}", redact::one_line(&name, 70))))
    }
}
