//! CSV, with commas, semicolons, tabs or bars. Each line is one row, so that a stray quote costs
//! that row and not the rest of the file.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder};

use super::text::Reason;
use super::{logs, numbers};
use crate::sim::recording::{Note, Request, Timing};

/// What spreadsheets write for a missing value.
const BLANKS: [&str; 5] = ["-", "na", "n/a", "nan", "null"];

pub(super) struct Table {
    cells: Cells,
    header: Vec<u8>,
    width: usize,
    /// Files with semicolons come from places that write a decimal comma.
    decimal: char,
    key: usize,
    size: usize,
    url: Option<usize>,
    elapsed: Option<usize>,
    first_byte: Option<usize>,
    outcome: Option<usize>,
}

impl Table {
    pub fn with_header(line: &[u8]) -> Option<Self> {
        // Each line that is passed over comes here, and building a reader takes as long as
        // reading a hundred lines.
        if !may_be_header(line) {
            return None;
        }
        b",;\t|".iter().find_map(|&delimiter| {
            let reader = ReaderBuilder::new().delimiter(delimiter).build();
            let mut cells = Cells { reader, text: vec![], ends: vec![] };
            cells.split(line);
            let name = |column: usize| {
                let cell = String::from_utf8_lossy(cells.get(column));
                let name = cell.trim_matches(['#', '"', ' ', '\u{a0}']).to_lowercase();
                name.replace([' ', '-'], "_").replace(['(', ')'], "")
            };
            let names: Vec<String> = (0..cells.ends.len()).map(name).collect();
            let find = |wanted: &str| names.iter().position(|name| name == wanted);
            Some(Self {
                key: find("key").or(find("url"))?,
                size: find("size").or(find("size_bytes"))?,
                url: find("url"),
                elapsed: find("elapsed_ms"),
                first_byte: find("first_byte_ms"),
                outcome: find("outcome"),
                header: line.to_vec(),
                width: names.len(),
                decimal: if delimiter == b';' { ',' } else { '.' },
                cells,
            })
        })
    }

    pub fn row(&mut self, line: &[u8]) -> Result<Option<Request<'_>>, Reason> {
        if line == self.header {
            return Ok(None);
        }
        self.cells.split(line);
        let cell = |column: Option<usize>| {
            column.map(|column| self.cells.get(column)).filter(|cell| !cell.is_empty())
        };
        if (self.width..self.cells.ends.len()).any(|extra| cell(Some(extra)).is_some()) {
            return Err(
                "it has more cells than the header; a key with the delimiter in it needs quotes",
            );
        }
        let key = cell(Some(self.key)).ok_or("it has no key")?;
        let size = cell(Some(self.size)).and_then(numbers::size);
        let size = size.ok_or("its size is not a whole number of bytes")?;
        let time = |column: Option<usize>| match cell(column) {
            Some(text) if !BLANKS.iter().any(|it| text.eq_ignore_ascii_case(it.as_bytes())) => {
                let time = numbers::milliseconds(text, self.decimal);
                time.map(Some).ok_or("its time is not a number of milliseconds")
            }
            _ => Ok(None),
        };
        let first_byte = time(self.first_byte)?;
        let timing = time(self.elapsed)?
            .map(|elapsed| Timing::of_milliseconds(first_byte.unwrap_or(elapsed), elapsed));
        let note = match cell(self.outcome) {
            Some(b"changed") => Note::Changed,
            Some(b"uncacheable") => Note::Uncacheable,
            _ => Note::Plain,
        };
        let server = logs::server(cell(self.url).unwrap_or(key));
        Ok(Some(Request { key, server, size, timing, note }))
    }
}

pub(super) fn may_be_header(line: &[u8]) -> bool {
    let has = |word: &[u8]| line.windows(word.len()).any(|it| it.eq_ignore_ascii_case(word));
    has(b"size") && (has(b"key") || has(b"url"))
}

/// The cells of the latest line, unquoted.
struct Cells {
    reader: Reader,
    text: Vec<u8>,
    ends: Vec<usize>,
}

impl Cells {
    fn split(&mut self, mut line: &[u8]) {
        self.reader.reset();
        self.ends.clear();
        self.text.resize(line.len() + 1, 0);
        let mut filled = 0;
        loop {
            let (result, read, written) = self.reader.read_field(line, &mut self.text[filled..]);
            (line, filled) = (&line[read..], filled + written);
            match result {
                ReadFieldResult::InputEmpty => {}
                ReadFieldResult::Field { .. } => self.ends.push(filled),
                ReadFieldResult::OutputFull | ReadFieldResult::End => return,
            }
        }
    }

    /// Empty for a column that the line lacks.
    fn get(&self, column: usize) -> &[u8] {
        let start =
            column.checked_sub(1).and_then(|before| self.ends.get(before)).map_or(0, |&end| end);
        self.ends.get(column).map_or(&[], |&end| self.text[start..end].trim_ascii())
    }
}
