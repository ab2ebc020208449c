//! The index: a line for each entry, so that a start need not open them all. It is only a hint.
//! The folder says which entries exist, and one with no sound line is read from its own file.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read};
use std::sync::Arc;

use super::entry::{self, Entry};
use super::folder::INDEX;
use super::{Folder, Holds, Id, Key, Mark, Record};
use crate::digest::digest;
use crate::origin::server_id_of_text;
use crate::policy::{Facts, Label};

const MAX_LINE: u64 = 64 << 10;

/// An entry's share of its folder, and of the index without its URL.
pub(super) const OVERHEAD: u64 = 512;

/// The index may have two lines for each entry, and a third while it is being replaced.
const INDEX_LINES: u64 = 3;

/// Roughly what an entry takes in memory, without its URL.
const MEMORY_PER_ENTRY: u64 = 500;

/// What is known of an entry without opening it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Summary {
    pub url: Arc<str>,
    pub version: u64,
    pub status: u16,
    pub has_content: bool,
    pub redirects_to: Option<Id>,
    pub file_length: u64,
    /// If other machines may be given it. For a block, that of its head counts.
    pub mark: Option<Mark>,
}

impl Summary {
    pub fn of(record: &Record, file_length: u64) -> Self {
        let Record { version, status, redirects_to, .. } = *record;
        let has_content = record.holds != Holds::Nothing;
        let (url, mark) = (record.url.as_str().into(), record.shared_name().map(|it| it.mark()));
        Self { url, version, status, has_content, redirects_to, file_length, mark }
    }

    /// All the disk that it takes, in whole blocks.
    pub fn charge(&self, block_size: u64) -> u64 {
        self.file_length.next_multiple_of(block_size)
            + OVERHEAD
            + INDEX_LINES * self.url.len() as u64
    }

    /// The allocator rounds a size up by as much as a quarter.
    pub fn memory(&self) -> u64 {
        MEMORY_PER_ENTRY + self.url.len() as u64 * 5 / 4
    }

    pub fn label(&self, key: &Key) -> Label {
        Label { server: server_id_of_text(&self.url), key: digest(key) }
    }
}

/// An entry, with what the policy knows of it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Row {
    pub key: Key,
    pub summary: Summary,
    pub facts: Facts,
}

impl Row {
    fn new(key: Key, summary: Summary, block_size: u64, usage: [u64; 3]) -> Self {
        let [stored_at, used_at, hits] = usage;
        let (size, label) = (summary.charge(block_size), summary.label(&key));
        Self { key, summary, facts: Facts { size, label, stored_at, used_at, hits } }
    }

    pub fn line(&self) -> String {
        let (key, Facts { stored_at, used_at, hits, .. }) = (self.key, self.facts);
        let Summary { url, version, status, has_content, redirects_to, file_length, mark } =
            &self.summary;
        let mark = mark.map_or("-".into(), |mark| format!("{:x}", mark.0));
        let content = u8::from(*has_content);
        let target = redirects_to.map_or("-".into(), String::from);
        let fields = format!(
            "{key} {file_length} {version:x} {status} {content} {target} {stored_at} {used_at} {hits} {url} {mark}"
        );
        format!("{:08x} {fields}\n", crc32fast::hash(fields.as_bytes()))
    }

    /// Also tells whether the line says anything about a mark, which older ones do not.
    pub fn parse(line: &[u8], block_size: u64) -> Option<(Self, bool)> {
        let (checksum, fields) = str::from_utf8(line).ok()?.trim_end().split_once(' ')?;
        if u32::from_str_radix(checksum, 16) != Ok(crc32fast::hash(fields.as_bytes())) {
            return None;
        }
        let mut fields = fields.split(' ');
        let [key, length, version, status, content, target, stored_at, used_at, hits, url, mark] =
            [(); 11].map(|()| fields.next().unwrap_or_default());
        let summary = Summary {
            url: url.into(),
            version: u64::from_str_radix(version, 16).ok()?,
            status: status.parse().ok()?,
            has_content: content == "1",
            redirects_to: target.parse().ok(),
            file_length: length.parse().ok().filter(|&length| length < 1 << 46)?,
            mark: u64::from_str_radix(mark, 16).ok().map(Mark),
        };
        let [stored_at, used_at] = [stored_at.parse().ok()?, used_at.parse().ok()?];
        let hits = hits.parse::<i64>().ok()?.try_into().ok()?;
        let row = Self::new(Key::parse(key)?, summary, block_size, [stored_at, used_at, hits]);
        Some((row, !mark.is_empty()))
    }
}

/// Also returns the entries that are damaged.
pub(super) fn load(folder: &Folder) -> (Vec<Row>, Vec<Key>) {
    let mut listed = HashMap::new();
    if let Ok(file) = folder.open(INDEX) {
        let (mut file, mut line) = (BufReader::with_capacity(1 << 16, file), Vec::new());
        // Of two lines for one entry, the later counts.
        while let Ok(1..) = file.by_ref().take(MAX_LINE).read_until(b'\n', &mut line) {
            listed.extend(Row::parse(&line, folder.block_size).map(|it| (it.0.key, it)));
            line.clear();
        }
    }
    let (mut rows, mut damaged) = (Vec::with_capacity(listed.len()), Vec::new());
    for key in folder.keys() {
        let row = match listed.remove(&key) {
            Some((row, false)) if key.version().is_none() => {
                row_from_file(folder, key).map(|read| Row { summary: read.summary, ..row })
            }
            Some((row, _)) => Ok(row),
            None => row_from_file(folder, key),
        };
        match row {
            Ok(row) => rows.push(row),
            Err(error) => damaged.extend(entry::is_damage(&error).then_some(key)),
        }
    }
    (rows, damaged)
}

/// Its time of arrival stands for its ticks. That is larger than any, so it counts as recent.
fn row_from_file(folder: &Folder, key: Key) -> std::io::Result<Row> {
    let entry = Entry::open(folder, &key)?;
    let (summary, time) = (Summary::of(&entry.record, entry.file_length), entry.record.received_us);
    Ok(Row::new(key, summary, folder.block_size, [time, time, 0]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_line_reads_back_and_a_damaged_one_is_not_misread(
            path in "[!-~]{0,20}",
            numbers in any::<[u32; 5]>(),
            (position, flipped) in (0..200usize, 1..=255u8),
        ) {
            let [version, file_length, stored_at, used_at, hits] = numbers.map(u64::from);
            let url: url::Url = format!("https://h/{path}").parse().unwrap();
            let redirects_to = (hits % 2 == 0).then(|| Id::of(&url));
            let summary = Summary { url: url.as_str().into(), version, status: 200, has_content: true, redirects_to, file_length, mark: (hits % 3 == 0).then_some(Mark(version)) };
            let key = Key::block(Id::of(&url), version, hits);
            let row = Row::new(key, summary, 4096, [stored_at, used_at, hits]);
            let mut line = row.line().into_bytes();
            prop_assert_eq!(Row::parse(&line, 4096), Some((row.clone(), true)));
            let position = position % line.len();
            line[position] ^= flipped;
            prop_assert!(Row::parse(&line, 4096).is_none_or(|read| read.0 == row));
        }
    }
}
