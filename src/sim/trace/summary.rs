//! Counts what became of each line, and says so.

use super::entry::{PARTIAL, Reason};

/// Where a line is: the number of its file, and its own.
#[derive(Clone, Copy)]
pub(super) struct Place {
    pub file: usize,
    pub line: u64,
}

/// For each reason, in the order in which they came up: its first line, and how many had it.
#[derive(Clone, Default)]
pub(super) struct Counts(Vec<(Reason, Place, u64)>);

impl Counts {
    pub fn add(&mut self, reason: Reason, place: Place) {
        match self.0.iter_mut().find(|(known, ..)| *known == reason) {
            Some((.., count)) => *count += 1,
            None => self.0.push((reason, place, 1)),
        }
    }

    fn total(&self) -> u64 {
        self.0.iter().map(|(.., count)| count).sum()
    }
}

#[derive(Default)]
pub(super) struct Summary {
    /// The files' names, fit for showing.
    pub files: Vec<String>,
    /// The formats of the lines that were used.
    pub used: Counts,
    pub skipped: Counts,
    /// About lines that were used.
    pub doubts: Counts,
    /// About whole files, or all of them.
    pub warnings: Vec<String>,
    /// Whether some file holds records that are not lines.
    pub has_records: bool,
    pub whole_bytes: u128,
    pub partial_bytes: u128,
}

impl Summary {
    /// What the messages are about: the file, or how many there are.
    pub fn subject(&self) -> String {
        match &self.files[..] {
            [only] => only.clone(),
            all => format!("{} files", all.len()),
        }
    }

    pub fn place(&self, place: Place) -> String {
        match self.files.len() {
            1 => format!("line {}", place.line),
            _ => format!("line {} of {}", place.line, self.files[place.file]),
        }
    }

    fn lines(&self, count: u64) -> String {
        let noun = if self.has_records { "record" } else { "line" };
        format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
    }

    pub fn formats(&self) -> impl Iterator<Item = (&'static str, Place)> {
        self.used.0.iter().map(|&(format, place, _)| (format, place))
    }

    pub fn skips(&self) -> impl Iterator<Item = String> {
        self.skipped.0.iter().map(|&(reason, place, count)| {
            format!("skipped {}, first at {}: {reason}", self.lines(count), self.place(place))
        })
    }

    pub fn report(&self) -> Vec<String> {
        let (used, skipped) = (self.used.total(), self.skipped.total());
        let formats = Vec::from_iter(self.formats().map(|(format, _)| format)).join(" and ");
        let mut report = vec![format!("used {used} of {} ({formats})", self.lines(used + skipped))];
        report.extend(self.skips());
        report.extend(self.doubts.0.iter().map(|&(reason, place, count)| {
            format!("warning for {}, first at {}: {reason}", self.lines(count), self.place(place))
        }));
        let percent = 100 * self.partial_bytes / (self.partial_bytes + self.whole_bytes).max(1);
        if percent >= 10 && self.skipped.0.iter().any(|(reason, ..)| *reason == PARTIAL) {
            report.push(format!(
                "warning: ranges (206) carried {percent}% of the bytes, and the results leave them out"
            ));
        }
        report.extend(self.warnings.iter().map(|warning| format!("warning: {warning}")));
        report
    }
}
