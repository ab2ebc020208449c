//! Reads a list as its lines arrive, so that fetching starts before a slow writer has finished.

use std::collections::VecDeque;
use std::io;

use url::Url;

use super::super::compression::{CutOff, Input, unpacked};
use super::super::lines::{Lines, decoded};
use super::cell;
use super::columns::{self, Columns};
use crate::redact;

/// How many lines decide whether a list is a table, and how many one quoted cell may span.
const LOOK_AHEAD: usize = 100;

/// How many lines without a URL may stand above the first one, as a title and a header.
const MAX_TITLE: usize = 20;

#[derive(Debug, PartialEq)]
pub(crate) enum Item {
    Url(Url),
    /// What was assumed or left out. It is no failure.
    Remark(String),
    /// The message for a line that should have given a URL.
    Unreadable(String),
}

type Line = (u64, String);

pub(crate) struct UrlList<'a> {
    lines: Lines<'a>,
    cut_off: CutOff,
    has_ended: bool,
    /// Lines that were read to decide about an earlier one.
    ahead: VecDeque<Line>,
    /// The lines above the first URL. `None` once that has come.
    title: Option<Vec<Line>>,
    header: Option<String>,
    columns: Option<Columns>,
    items: VecDeque<Item>,
}

impl<'a> UrlList<'a> {
    pub fn new(file: Input<'a>) -> io::Result<Self> {
        let (content, cut_off) = unpacked(file, 0, |_| false)?;
        Ok(Self {
            lines: Lines::new(decoded(content)?),
            cut_off,
            has_ended: false,
            ahead: VecDeque::new(),
            title: Some(Vec::new()),
            header: None,
            columns: None,
            items: VecDeque::new(),
        })
    }

    /// Reads until `count` lines wait, or the list ends.
    fn look_ahead(&mut self, count: usize) {
        while self.ahead.len() < count && !self.has_ended {
            let failure = match self.lines.next() {
                Ok(Some(line)) if line.has_line_end || !self.cut_off.has_happened() => {
                    let text = str::from_utf8(line.text).map(str::to_owned).unwrap_or_else(|_| {
                        // Excel saves CSV so in western countries.
                        encoding_rs::WINDOWS_1252.decode_without_bom_handling(line.text).0.into()
                    });
                    self.ahead.push_back((line.number, text));
                    continue;
                }
                Ok(_) => self.cut_off.has_happened().then(|| "it is cut off".to_owned()),
                Err(error) => Some(error.to_string()),
            };
            self.has_ended = true;
            let message = |cause| Item::Unreadable(format!("cannot read all of the list: {cause}"));
            self.items.extend(failure.map(message));
        }
    }

    fn take(&mut self, (number, mut text): Line) {
        if says_nothing(&text) || self.header.as_deref() == Some(cell::trimmed(&text)) {
            return;
        }
        if let Some(title) = &mut self.title {
            if !columns::has_url(&text) && !text.contains("://") && title.len() < MAX_TITLE {
                return title.push((number, text));
            }
            self.start(&text);
        }
        if self.columns.is_some() {
            self.complete_quoted_cell(&mut text);
        }
        let cells = match &mut self.columns {
            Some(columns) => columns.select(&text),
            // No URL has a tab in it, so that needs no evidence.
            None => vec![text.split('\t').find(|it| cell::is_url(it)).unwrap_or(&text).to_owned()],
        };
        for text in cells {
            if cell::trimmed(&text).is_empty() {
                self.items
                    .push_back(Item::Remark(format!("line {number} has no URL in its column")));
                continue;
            }
            self.add(number, &text);
        }
    }

    fn add(&mut self, number: u64, text: &str) {
        self.items.extend(cell::urls(text).into_iter().map(|url| match url {
            Ok(url) => Item::Url(url),
            Err(cause) => {
                let text = redact::quoted(cell::trimmed(text));
                Item::Unreadable(format!("line {number}: {text:?}: {cause}"))
            }
        }));
    }

    /// Settles the layout, from the lines above the first row and from those after it.
    fn start(&mut self, first_row: &str) {
        let mut title = self.title.take().unwrap_or_default();
        let is_name = |(_, line): &Line| columns::is_name(line);
        // The header is the last of these lines, unless a row of units or a rule follows it.
        let table = title.iter().enumerate().rev().find_map(|(at, (_, line))| {
            Some((at, Columns::of_header(line)?.if_it_fits(first_row)?))
        });
        let (header, table) = table.unzip();
        self.columns = table;
        let header = header.or(title.iter().rposition(is_name));
        self.header = header.map(|at| cell::trimmed(&title.remove(at).1).to_owned());
        if self.columns.is_none() && columns::delimiters(first_row).next().is_some() {
            self.look_ahead(LOOK_AHEAD);
            let later = self.ahead.iter().map(|(_, line)| &line[..]).filter(|it| !says_nothing(it));
            let rows = Vec::from_iter([first_row].into_iter().chain(later));
            let unknown = title.last().filter(|_| header.is_none()).map(|(_, line)| &line[..]);
            self.columns = Columns::of_rows(unknown, &rows);
            let remark = "the list is read as a table; put a URL in quotes if it has the delimiter";
            self.items.extend(self.columns.as_ref().map(|_| Item::Remark(remark.to_owned())));
        }
        for (number, line) in title {
            // One word with a slash or a dot is a URL gone wrong, and no title.
            let word = cell::trimmed(&line);
            if header.is_none()
                && word.contains(['/', '.'])
                && !word.contains([' ', ',', ';', '\t'])
            {
                self.add(number, word);
            } else {
                let remark =
                    format!("line {number} has no URL, and is taken for a title or a header");
                self.items.push_back(Item::Remark(remark));
            }
        }
    }

    /// A cell of notes may have line breaks between its quotes.
    fn complete_quoted_cell(&mut self, row: &mut String) {
        let is_odd = |line: &str| line.matches('"').count() % 2 == 1;
        let opens_cell = |at: usize| at == 0 || row[..at].ends_with([',', ';', '\t', '|']);
        if is_odd(row) && row.match_indices('"').any(|(at, _)| opens_cell(at)) {
            self.look_ahead(LOOK_AHEAD);
            let length =
                self.ahead.iter().position(|(_, line)| is_odd(line)).map_or(0, |at| at + 1);
            self.ahead.drain(..length).for_each(|(_, line)| row.extend([" ", &line]));
        }
    }

    /// A list with words and no URL is a mistake, unless it is only a header.
    fn finish(&mut self) {
        let title = self.title.take().unwrap_or_default();
        let is_header = |line: &str| columns::is_name(line) || Columns::of_header(line).is_some();
        for (number, line) in title.iter().filter(|(_, line)| !is_header(line)) {
            self.add(*number, line);
        }
    }
}

/// A comment, an empty row, a rule or a bracket, or Excel's note of the delimiter.
fn says_nothing(line: &str) -> bool {
    let line = cell::trimmed(line);
    // `#` may also head the column of row numbers, or start a row's first cell.
    let is_comment = match line.as_bytes() {
        [b'#', b',' | b';', ..] | [b'"', b'#', b'"', ..] => false,
        [b'#', b'0'..=b'9', ..] | [b'"', b'#', ..] => !columns::has_url(line),
        bytes => bytes.starts_with(b"#"),
    };
    is_comment
        || !line.contains(char::is_alphanumeric)
        || (line.len() <= 5 && line.starts_with("sep="))
}

impl Iterator for UrlList<'_> {
    type Item = Item;

    fn next(&mut self) -> Option<Item> {
        while self.items.is_empty() {
            self.look_ahead(1);
            let Some(line) = self.ahead.pop_front() else {
                self.finish();
                break;
            };
            self.take(line);
        }
        self.items.pop_front()
    }
}
