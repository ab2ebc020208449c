//! Whether a list is a table, and which of its columns has the URLs. Commas, semicolons and bars are
//! also part of many URLs, so a list without a header is a table only on evidence.

use super::super::cells::{Cells, DELIMITERS};
use super::cell;

/// The best come first. After them comes any name that has `url` or `link` in it.
const NAMES: [&str; 10] =
    ["url", "urls", "uri", "downloadurl", "link", "links", "href", "loc", "address", "location"];

pub(super) struct Columns {
    cells: Cells,
    /// The column that a header names. Without one, each URL of a row counts.
    column: Option<usize>,
}

fn rank(name: &[u8]) -> Option<usize> {
    let name = String::from_utf8_lossy(name).to_lowercase();
    let letters = name.replace(|c: char| !c.is_alphanumeric(), "");
    let has_word = name.split_whitespace().count() <= 3
        && !name.contains(['/', '.'])
        && ["url", "link"].iter().any(|word| letters.contains(word));
    NAMES.iter().position(|it| *it == letters).or(has_word.then_some(NAMES.len()))
}

impl Columns {
    /// For a line with no URL in it. It must have several cells, and name one of them for URLs.
    pub fn of_header(line: &str) -> Option<Self> {
        let with = |delimiter: u8| {
            let mut cells = Cells::new(delimiter);
            cells.split(line.as_bytes());
            let ranks = cells.iter().enumerate().filter_map(|(at, name)| Some((rank(name)?, at)));
            let (rank, column) = ranks.min()?;
            Some((rank, Self { cells, column: Some(column) }))
        };
        delimiters(line).filter_map(with).min_by_key(|(rank, _)| *rank).map(|(_, it)| it)
    }

    /// For the first rows of a list. They must all have the delimiter, and one must show that it is
    /// no part of a URL. `header` is a line above them whose names are unknown.
    pub fn of_rows(header: Option<&str>, rows: &[&str]) -> Option<Self> {
        let fits = |&delimiter: &u8| {
            let delimiter = char::from(delimiter);
            rows.iter().all(|row| row.contains(delimiter) || !has_url(row))
                && (header.is_some_and(|it| {
                    it.contains(delimiter) && !it.contains(&format!("{delimiter} "))
                }) || rows.iter().any(|row| separates(row, delimiter)))
        };
        // A comma is the likeliest to be within a cell, so it is tried last.
        let mut candidates = delimiters(rows.first()?).filter(fits).collect::<Vec<u8>>();
        candidates.sort_by_key(|delimiter| b"\t;|,".iter().position(|it| it == delimiter));
        Some(Self { cells: Cells::new(*candidates.first()?), column: None })
    }

    /// A title may mention URLs too. A header has as many cells as a row, or a URL in its column.
    pub fn if_it_fits(mut self, row: &str) -> Option<Self> {
        let width = self.cells.len();
        let has_url = self.select(row).iter().any(|it| cell::is_url(it));
        (has_url || self.cells.len() == width).then_some(self)
    }

    /// The cells that should hold URLs.
    pub fn select(&mut self, row: &str) -> Vec<String> {
        self.cells.split(row.as_bytes());
        let text = |cell: &[u8]| String::from_utf8_lossy(cell).into_owned();
        if let Some(column) = self.column {
            return vec![text(self.cells.get(column))];
        }
        let (mut urls, others): (Vec<_>, Vec<_>) =
            self.cells.iter().map(text).partition(|it| cell::has_scheme(it));
        if urls.is_empty() {
            urls.push(others.into_iter().find(|it| cell::is_url(it)).unwrap_or(row.to_owned()));
        }
        urls
    }
}

/// Whether the line is the header of a list with one column.
pub(super) fn is_name(line: &str) -> bool {
    rank(line.as_bytes()).is_some_and(|rank| rank < NAMES.len())
}

/// Whether some cell is meant as a URL, whichever the delimiter is.
pub(super) fn has_url(line: &str) -> bool {
    cell::is_url(line)
        || line.split(DELIMITERS.map(char::from)).any(cell::is_url)
        || line.split('"').any(cell::has_scheme)
}

pub(super) fn delimiters(line: &str) -> impl Iterator<Item = u8> {
    DELIMITERS.into_iter().filter(|delimiter| line.as_bytes().contains(delimiter))
}

/// Whether the row's first `delimiter` ends a cell.
fn separates(row: &str, delimiter: char) -> bool {
    let Some((first, rest)) = row.split_once(delimiter) else { return false };
    if let Some(inner) = cell::quoted(cell::trimmed(row)) {
        return row.matches(delimiter).count() > inner.matches(delimiter).count();
    }
    if !cell::is_url(first) {
        return has_url(rest);
    }
    let next = rest.split(delimiter).next().unwrap_or(rest);
    // `a.js,b.js` asks for two files in one, and `a.jsp;session=1` has a parameter.
    let follows_file = cell::file_ending(first)
        .is_some_and(|ending| !next.contains('=') && !next.contains(&format!(".{ending}")));
    delimiter == '\t'
        || follows_file
        || rest.starts_with([' ', '"'])
        || rest.chars().all(|c| c == delimiter)
        || (cell::has_scheme(next) && !first.contains('?'))
}
