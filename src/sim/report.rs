//! The results as text.

use clap::ValueEnum;

use super::recording::MODEL;
use super::{Recording, belady};
use crate::policy::{self, Goal};
use crate::shadow::Score;
use crate::units::format_size;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    Table,
    Csv,
    Json,
}

/// What the figures rest on, in two lines.
pub(crate) fn basis(recording: &Recording) -> [String; 2] {
    let (requests, objects) = (recording.requests, recording.distinct_objects);
    let timings = match recording.has_timings {
        true => "Access times come from the trace's timings; a hit takes none.".to_owned(),
        false => format!("Access times are a model: {MODEL}."),
    };
    let size = format_size(recording.distinct_bytes);
    [format!("{requests} requests for {objects} objects of {size} in all."), timings]
}

pub(super) fn measure(goal: Goal) -> &'static str {
    match goal {
        Goal::Requests => "miss ratio",
        Goal::Bytes => "byte miss ratio",
        Goal::Latency => "access time",
    }
}

pub(crate) fn json(scores: &[Score]) -> String {
    let object = |score: &Score| {
        let fields = Score::FIELDS.iter().zip(score.figures());
        let members = fields.map(|(name, value)| format!(", \"{name}\": {value}"));
        format!("  {{\"policy\": \"{}\"{}}}", score.policy, members.collect::<String>())
    };
    format!("[\n{}\n]\n", scores.iter().map(object).collect::<Vec<String>>().join(",\n"))
}

/// By capacity, so that the policies to compare stand together.
pub(crate) fn table(scores: &[Score], recording: &Recording, goal: Goal) -> String {
    let row = |policy: &str, [capacity, requests, misses, ratio, bytes, access]: [String; 6]| {
        format!(
            "{policy:<8} {capacity:>10} {requests:>10} {misses:>10} {ratio:>11} {bytes:>16} {access:>15}\n"
        )
    };
    let mut by_capacity = scores.to_vec();
    by_capacity.sort_by_key(|score| score.capacity);
    let mut text = row("policy", Score::FIELDS.map(str::to_owned));
    for group in by_capacity.chunk_by(|a, b| a.capacity == b.capacity) {
        for score in group {
            let mut figures = score.figures();
            figures[0] = format_size(score.capacity);
            text += &row(score.policy, figures);
        }
        if group.len() > 1 {
            text.push('\n');
        }
    }
    let verdict = match goal == Goal::Bytes && !recording.has_sizes() {
        true => "No winner by bytes: too few of the requests have a size.".to_owned(),
        false => winner(scores, goal),
    };
    format!("{}\n\n{}\n{verdict}\n", text.trim_end(), basis(recording).join("\n"))
}

/// The policy with the lowest mean over the capacities, of those that a mount can run, after a
/// ranking that shows how close the others came.
fn winner(scores: &[Score], goal: Goal) -> String {
    let mean =
        |runs: &[Score]| runs.iter().map(|score| score.by(goal)).sum::<f64>() / runs.len() as f64;
    let by_policy = scores.chunk_by(|a, b| a.policy == b.policy);
    let mut means: Vec<(&str, f64)> = by_policy.map(|runs| (runs[0].policy, mean(runs))).collect();
    let is_real = |name: &str| ![belady::NAME, policy::NONE.name].contains(&name);
    if means.iter().any(|(name, _)| is_real(name)) {
        means.retain(|(name, _)| is_real(name));
    }
    means.sort_by(|a, b| a.1.total_cmp(&b.1));
    let best = means.first().map_or(0.0, |(_, mean)| *mean);
    let names: Vec<&str> =
        means.iter().filter(|(_, mean)| *mean == best).map(|(name, _)| *name).collect();
    let tie = if names.len() > 1 { " (a tie)" } else { "" };
    let unit = if goal == Goal::Latency { " ms" } else { "" };
    let ranked: Vec<String> =
        means.iter().map(|(name, mean)| format!("{name} {mean:.4}")).collect();
    let (measure, names) = (measure(goal), names.join(", "));
    let ranking = (means.len() > 1).then(|| format!("Mean {measure}: {}\n", ranked.join(", ")));
    let ranking = ranking.unwrap_or_default();
    format!("{ranking}Winner: {names}{tie}, with a mean {measure} of {best:.4}{unit}")
}
