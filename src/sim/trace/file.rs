//! Reads one file of a trace.

use std::io;

use super::entry::{Entry, PARTIAL, Reason};
use super::formats::{self, Fields, LineParser, Parsed, json, oracle_general, refusals};
use super::order::Timeline;
use super::summary::{Place, Summary};
use crate::input::{self, CutOff, Input, Lines};
use crate::sim::recording::{Recorder, Request};

/// How much of a file is looked at to tell binary records, a JSON document and lines apart.
pub(super) const SAMPLE: u64 = 64 << 10;

const CUT_LINE: Reason = "the file ends in the middle of it";
const MAYBE_CUT: Reason =
    "the file ends in its last value, with no line end, so it may be cut short";

/// What is known of a file once it has been read.
#[derive(Default)]
pub(super) struct Findings {
    pub timeline: Timeline,
    pub is_cut_off: bool,
    /// Whether some line, be it a header or one that is skipped, is in a known format.
    pub is_recognised: bool,
    /// The first line that is in none, or a later one with a more telling cause.
    pub unreadable: Option<(u64, Reason)>,
    pub has_sizes: bool,
    /// Whether some path came with a host, and whether some came without.
    pub has_hosts: bool,
    pub has_bare_paths: bool,
}

pub(super) struct FileReader<'a> {
    recorder: &'a mut Recorder,
    summary: &'a mut Summary,
    findings: Findings,
    key: Vec<u8>,
    /// Whether the previous entry went on after its size and its URL.
    had_tail: bool,
}

impl<'a> FileReader<'a> {
    /// The file is the last that `summary` names.
    pub fn new(recorder: &'a mut Recorder, summary: &'a mut Summary) -> Self {
        let timeline = Timeline::starting_at(recorder.requests());
        let findings = Findings { timeline, ..Findings::default() };
        Self { recorder, summary, findings, key: Vec::new(), had_tail: false }
    }

    pub fn read(mut self, file: Input<'_>) -> io::Result<Findings> {
        let (content, cut_off) = input::unpacked(file, SAMPLE, oracle_general::is_start)?;
        let (start, content) = input::peek(content, SAMPLE)?;
        if oracle_general::is_start(&start) {
            (self.summary.has_records, self.findings.timeline.is_prepared) = (true, true);
            let is_whole = oracle_general::read(content, |at, entry| self.take(at, Ok(entry)))?;
            self.findings.is_cut_off = !is_whole;
        } else {
            self.read_text(input::decoded(content)?, &cut_off)?;
        }
        self.findings.is_cut_off |= cut_off.has_happened();
        Ok(self.findings)
    }

    fn read_text(&mut self, text: Input<'_>, cut_off: &CutOff) -> io::Result<()> {
        let (start, text) = input::peek(text, SAMPLE)?;
        if let Some(cause) = refusals::of_binary(&start) {
            return Err(input::unsupported(cause));
        }
        if json::is_document(&start) {
            self.summary.has_records = true;
            let each = &mut |line, fields: &Fields<'_>| {
                formats::of_fields(fields, 0, &mut |parsed| self.take(line, parsed))
            };
            self.findings.is_cut_off = !json::read_document(text, each)?;
            return Ok(());
        }
        let (mut lines, mut parser) = (Lines::new(text), LineParser::default());
        while let Some(line) = lines.next()? {
            if line.text.iter().all(|byte| b" \t,;|\"\x1a".contains(byte)) {
                continue;
            }
            if !line.has_line_end && cut_off.has_happened() {
                self.summary.skipped.add(CUT_LINE, self.place(line.number));
                continue;
            }
            parser.parse(line.text, &mut |parsed| match line.has_line_end {
                true => self.take(line.number, parsed),
                false => self.take_unfinished(line.number, parsed),
            })?;
        }
        self.findings.is_recognised |= parser.has_header();
        self.findings.timeline.is_prepared = parser.is_table();
        Ok(())
    }

    fn place(&self, line: u64) -> Place {
        Place { file: self.summary.files.len() - 1, line }
    }

    /// A log that is being written ends anywhere, but an editor also leaves the last line open.
    fn take_unfinished(&mut self, line: u64, parsed: Parsed<'_>) -> io::Result<()> {
        let parsed = match parsed {
            Ok(entry) if entry.ends_in_value && self.had_tail => Err(CUT_LINE),
            Ok(mut entry) if entry.ends_in_value => {
                entry.warnings.push(MAYBE_CUT);
                Ok(entry)
            }
            Err(refusals::UNKNOWN | json::INVALID) if self.findings.is_recognised => Err(CUT_LINE),
            parsed => parsed,
        };
        self.take(line, parsed)
    }

    fn take(&mut self, line: u64, parsed: Parsed<'_>) -> io::Result<()> {
        let place = self.place(line);
        let reason = match parsed {
            Ok(entry) => return self.take_entry(place, &entry),
            Err(reason) => reason,
        };
        self.summary.skipped.add(reason, place);
        let tells_less = |(_, known)| known == refusals::UNKNOWN && reason != known;
        if self.findings.unreadable.is_none_or(tells_less) {
            self.findings.unreadable = Some((line, reason));
        }
        Ok(())
    }

    fn take_entry(&mut self, place: Place, entry: &Entry<'_>) -> io::Result<()> {
        let (summary, findings) = (&mut *self.summary, &mut self.findings);
        findings.is_recognised = true;
        self.had_tail = !entry.ends_in_value;
        let bytes = u128::from(entry.size.unwrap_or(0));
        let request = match entry.request(&mut self.key) {
            Ok(request) => request,
            Err(reason) => {
                summary.partial_bytes += if reason == PARTIAL { bytes } else { 0 };
                summary.skipped.add(reason, place);
                return Ok(());
            }
        };
        summary.whole_bytes += bytes;
        summary.used.add(entry.format, place);
        entry.warnings.iter().for_each(|warning| summary.doubts.add(warning, place));
        // A server that does not count its bytes may log 0 for every response.
        findings.has_sizes |= entry.size.is_some_and(|size| size > 0 || !request.may_be_partial);
        findings.has_hosts |= request.server.is_some();
        findings.has_bare_paths |= request.server.is_none() && request.key.starts_with(b"/");
        self.recorder.add(&Request { time: findings.timeline.add(entry.time), ..request })
    }
}
