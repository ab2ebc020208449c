//! Reads traces: web servers' logs, Squid's, and tables. The format is found from the content.

mod logs;
mod numbers;
mod table;
#[cfg(test)]
mod tests;
mod text;

use std::collections::BTreeMap;
use std::io::{self, Read};

use super::Recording;
use super::recording::{Recorder, Request};
use table::Table;
use text::{Lines, Reason};

const UNKNOWN: Reason =
    "not a line of Common, Combined or Squid log, nor a CSV header with `size` and `key` or `url`";

enum Format {
    Common,
    Squid,
    Table(Box<Table>),
}

impl Format {
    /// The format that this line is the first of.
    fn of(line: &[u8]) -> Option<Self> {
        let is_log = |result: logs::Parsed<'_>| result != Err(logs::MALFORMED);
        match Table::with_header(line) {
            Some(table) => Some(Self::Table(Box::new(table))),
            None if is_log(logs::squid(line)) => Some(Self::Squid),
            None => is_log(logs::common(line)).then_some(Self::Common),
        }
    }

    /// `None` for a line that says nothing: a header, or a row of empty cells.
    fn read<'a>(&'a mut self, line: &'a [u8]) -> Result<Option<Request<'a>>, Reason> {
        match self {
            Self::Common => logs::common(line).map(Some),
            Self::Squid => logs::squid(line).map(Some),
            Self::Table(table) => table.row(line),
        }
    }
}

/// The lines that were passed over: for each reason, the first line's number and how many.
#[derive(Default)]
pub(crate) struct PassedOver(BTreeMap<Reason, (u64, u64)>);

impl PassedOver {
    /// A line for each reason, in the order in which they came up.
    pub fn report(&self) -> Vec<String> {
        let mut reasons: Vec<_> = self.0.iter().collect();
        reasons.sort_by_key(|(_, (first, _))| first);
        let describe = |(reason, (first, count)): (&Reason, &(u64, u64))| {
            let lines = if *count == 1 { "line" } else { "lines" };
            format!("passed over {count} {lines}, first at line {first}: {reason}")
        };
        reasons.into_iter().map(describe).collect()
    }
}

/// Fails, with the cause, if there is no request in it.
pub(crate) fn read(input: impl Read) -> io::Result<(Recording, PassedOver)> {
    let mut lines = Lines::new(input)?;
    let (mut recorder, mut passed_over) = (Recorder::new()?, PassedOver::default());
    let mut format = None;
    while let Some((number, line)) = lines.next()? {
        if line.iter().all(|byte| b" \t,;|\"\x1a".contains(byte)) {
            continue;
        }
        if format.is_none() {
            format = Format::of(line);
        }
        match format.as_mut().map_or(Err(UNKNOWN), |format| format.read(line)) {
            Ok(Some(request)) => recorder.add(&request)?,
            Ok(None) => {}
            // Tables that were joined need not have their columns in one order.
            Err(_) if let Some(table) = Table::with_header(line) => {
                format = Some(Format::Table(Box::new(table)))
            }
            Err(reason) => passed_over.0.entry(reason).or_insert((number, 0)).1 += 1,
        }
    }
    let recording = recorder.finish()?;
    if recording.requests == 0 {
        let cause = match (passed_over.report().join("; "), format) {
            (report, _) if !report.is_empty() => report,
            (_, Some(_)) => "it has a header and no rows".to_owned(),
            (_, None) => "it is empty".to_owned(),
        };
        return Err(io::Error::other(format!("no usable request: {cause}")));
    }
    Ok((recording, passed_over))
}
