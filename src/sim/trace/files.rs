//! Joins the files of a trace into one recording.

use std::io::{self, ErrorKind, Read};
use std::path::Path;

use super::entry::Reason;
use super::file::{FileReader, Findings, SAMPLE};
use super::formats::{oracle_general, refusals};
use super::order::{Order, oldest_first};
use super::summary::Summary;
use crate::input::{self, Input, Zip};
use crate::redact;
use crate::sim::recording::{Recorder, Recording};

#[derive(Debug, thiserror::Error)]
pub(crate) enum TraceError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("no usable request: line {0}: {1}")]
    Unreadable(u64, Reason),
    #[error("no usable request: {0}")]
    NoRequest(String),
    #[error("{place}: the log has no sizes, on this line or any other; {advice}")]
    NoSizes { place: String, advice: &'static str },
    #[error("--order time needs a time on the lines, and {0} has none that can be read")]
    NoTimes(String),
    /// It is about the file of this name in an archive.
    #[error("{0}")]
    InArchive(String, #[source] Box<TraceError>),
}

impl TraceError {
    /// Whether the file is sound, and only in no format that is known.
    fn is_other_format(&self) -> bool {
        match self {
            Self::Io(error) => error.kind() == ErrorKind::Unsupported,
            other => matches!(other, Self::Unreadable(..)),
        }
    }
}

/// A trace that has been read.
pub(crate) struct Trace {
    pub recording: Recording,
    /// What was used, what was skipped, and the warnings.
    pub report: Vec<String>,
}

pub(crate) struct TraceFiles {
    recorder: Recorder,
    summary: Summary,
    findings: Vec<Findings>,
}

impl TraceFiles {
    pub fn new() -> io::Result<Self> {
        Ok(Self { recorder: Recorder::new()?, summary: Summary::default(), findings: Vec::new() })
    }

    /// The file's name, or how many there are.
    pub fn subject(&self) -> String {
        self.summary.subject()
    }

    /// Fails if no line of it is in a known format. An empty file is no failure, since rotation
    /// leaves those.
    pub fn add(&mut self, name: &str, file: impl Read) -> Result<(), TraceError> {
        let (start, file) = input::peek(Box::new(file), SAMPLE)?;
        match Zip::is_start(&start) && !oracle_general::is_start(&start) {
            true => self.add_archive(name, Zip::new(file)?),
            false => self.add_file(name, file),
        }
    }

    /// People pack whole folders, so files that are no logs are left out, unless all are.
    fn add_archive(&mut self, name: &str, mut zip: Zip) -> Result<(), TraceError> {
        let (before, mut left_out, mut first) = (self.findings.len(), 0, None);
        for (member, index) in oldest_first(&zip.files()?, |(name, _)| Path::new(name)) {
            let member = redact::one_line(&member, 300);
            let within = |error| TraceError::InArchive(member.clone(), Box::new(error));
            let mut file = zip.open(index).map_err(|error| within(error.into()))?;
            let skipped = self.summary.skipped.clone();
            match self.add_file(&format!("{name}/{member}"), Box::new(&mut file)) {
                Ok(()) => {}
                Err(error) if error.is_other_format() => {
                    // Damage may be why it looks like no log, and only its checksum tells.
                    io::copy(&mut file, &mut io::sink()).map_err(|error| within(error.into()))?;
                    self.summary.files.pop();
                    self.summary.skipped = skipped;
                    left_out += 1;
                    first.get_or_insert((member, error));
                }
                Err(error) => return Err(within(error)),
            }
        }
        match (first, self.findings.len() > before) {
            (None, true) => {}
            (None, false) => return Err(TraceError::NoRequest("it holds no files".into())),
            (Some((member, error)), true) => self.summary.warnings.push(format!(
                "left out {left_out} of the files in {name}, first {member}: {error}"
            )),
            (Some((member, error)), false) => {
                return Err(TraceError::InArchive(member, Box::new(error)));
            }
        }
        Ok(())
    }

    fn add_file(&mut self, name: &str, file: Input<'_>) -> Result<(), TraceError> {
        self.summary.files.push(redact::one_line(name, 300));
        let findings = FileReader::new(&mut self.recorder, &mut self.summary).read(file)?;
        if let Some((line, reason)) = findings.unreadable.filter(|_| !findings.is_recognised) {
            return Err(TraceError::Unreadable(line, reason));
        }
        self.findings.push(findings);
        Ok(())
    }

    /// Without an `order`, the times decide where the files' own order cannot be the true one.
    pub fn finish(mut self, order: Option<Order>) -> Result<Trace, TraceError> {
        self.check_requests()?;
        self.warn_of_files();
        let is_by_time = self.is_by_time(order)?;
        let Self { mut recorder, mut summary, findings } = self;
        if is_by_time {
            let newest_first = findings.iter().filter(|it| it.timeline.is_newest_first());
            let ranges = Vec::from_iter(newest_first.map(|it| it.timeline.requests.clone()));
            recorder = recorder.sort_by_time(&ranges)?;
        }
        let recording = recorder.finish()?;
        if recording.without_size > 0 {
            summary.warnings.push(format!(
                "{} of the requests are for objects whose size no line gives, which count as empty",
                recording.without_size
            ));
        }
        if recording.requests >= 100 && recording.distinct_objects as u64 == recording.requests {
            let warning = "no key is requested twice, so every policy misses every request";
            summary.warnings.push(warning.to_owned());
        }
        let mut report = summary.report();
        if recording.other_sizes > 0 {
            let count = recording.other_sizes;
            report.push(format!("requests whose size differs from that of their object: {count}"));
        }
        if is_by_time && order.is_none() {
            report.push("replayed in time order; `--order file` keeps the lines' order".to_owned());
        }
        Ok(Trace { recording, report })
    }

    fn check_requests(&self) -> Result<(), TraceError> {
        let any = |has: fn(&Findings) -> bool| self.findings.iter().any(has);
        let Some((format, place)) = self.summary.formats().next() else {
            return Err(TraceError::NoRequest(match Vec::from_iter(self.summary.skips()) {
                skips if !skips.is_empty() => skips.join("; "),
                _ if any(|it| it.is_cut_off) => "it is cut off before its first line ends".into(),
                _ if any(|it| it.is_recognised) => "it has a header and no rows".into(),
                _ => "it is empty".into(),
            }));
        };
        if !any(|it| it.has_sizes) {
            let (place, advice) = (self.summary.place(place), refusals::how_to_log_sizes(format));
            return Err(TraceError::NoSizes { place, advice });
        }
        Ok(())
    }

    fn warn_of_files(&mut self) {
        let Summary { files, warnings, .. } = &mut self.summary;
        for (name, _) in files.iter().zip(&self.findings).filter(|(_, it)| it.is_cut_off) {
            let name = if files.len() == 1 { "it" } else { name };
            warnings.push(format!("{name} is cut off, and only what came before the cut is used"));
        }
        let any = |has: fn(&Findings) -> bool| self.findings.iter().any(has);
        if any(|it| it.has_hosts) && any(|it| it.has_bare_paths) {
            let warning = "only some lines name a host, so one object may count as two; \
                           have the Host header logged on every line";
            warnings.push(warning.to_owned());
        }
    }

    fn is_by_time(&mut self, order: Option<Order>) -> Result<bool, TraceError> {
        let timelines = self.findings.iter().map(|it| &it.timeline);
        let mut files = Vec::from_iter(self.summary.files.iter().zip(timelines));
        files.retain(|(_, timeline)| !timeline.requests.is_empty());
        let warning = match (order, &files[..]) {
            (Some(Order::File), _) => return Ok(false),
            (Some(Order::Time), _) => {
                return match files.iter().find(|(_, timeline)| !timeline.has_times()) {
                    Some((name, _)) => Err(TraceError::NoTimes(name.to_string())),
                    None => Ok(true),
                };
            }
            (None, [(_, only)]) if only.is_prepared && only.is_out_of_order() => {
                "its times are out of order, and it is replayed as it stands; \
                 `--order time` sorts it"
                    .to_owned()
            }
            (None, [(_, only)]) => return Ok(only.is_out_of_order()),
            (None, _) => match files.iter().find(|(_, it)| !it.has_absolute_times()) {
                Some((name, _)) => format!(
                    "{name} has no dates that can be read, so the files are replayed one after \
                     another, from {} to {}",
                    files[0].0,
                    files[files.len() - 1].0
                ),
                None => return Ok(true),
            },
        };
        self.summary.warnings.push(warning);
        Ok(false)
    }
}
