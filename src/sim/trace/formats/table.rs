//! CSV, with commas, semicolons, tabs, bars or spaces. Each line is one row, so that a stray quote
//! costs that row and not the rest of the file.

use super::super::entry::Reason;
use super::fields::Fields;
use super::names::{self, Field, Role};
use crate::input::{Cells, DELIMITERS};

const TOO_WIDE: Reason =
    "it has more cells than the header; a key with the delimiter in it needs quotes";
const TOO_NARROW: Reason = "it has too few cells to hold a key and a size";

pub(super) struct Table {
    cells: Cells,
    header: Vec<u8>,
    columns: Vec<Option<Field>>,
    /// How many cells a row needs to reach its key, its size, and what it is filtered by.
    needed: usize,
    /// Files with semicolons come from places that write a decimal comma.
    decimal: char,
}

/// What the names of a line allow.
#[derive(Clone, Copy, PartialEq, PartialOrd, Eq, Ord)]
pub(super) enum Header {
    None,
    WithoutSize,
    Usable,
}

fn judge(columns: &[Option<Field>]) -> Header {
    let has = |role| columns.iter().flatten().any(|field| field.role == role);
    let has_time = has(Role::Timestamp) || has(Role::Time);
    match has(Role::Key) || has(Role::Target) || has(Role::Id) {
        true if has(Role::Size) => Header::Usable,
        // Log services export each line of a log as one cell.
        _ if has(Role::Message) && has_time => Header::Usable,
        true if columns.len() > 1 => Header::WithoutSize,
        _ => Header::None,
    }
}

/// Judges a line as a header, and returns its delimiter. It ignores quotes, because every line that
/// cannot be read comes here, and building a reader of CSV is slow.
pub(super) fn as_header(line: &[u8]) -> (Header, u8) {
    let line = line.strip_prefix(b"#").unwrap_or(line).trim_ascii();
    let by = |delimiter: u8| {
        let columns = Vec::from_iter(line.split(|&byte| byte == delimiter).map(names::field));
        // Any sentence has spaces, so there every word must be a name.
        let is_prose = delimiter == b' ' && columns.iter().any(Option::is_none);
        (if is_prose { Header::None } else { judge(&columns) }, delimiter)
    };
    let delimiters = DELIMITERS.into_iter().chain([b' ']).filter(|it| line.contains(it));
    delimiters.rev().map(by).max_by_key(|(header, _)| *header).unwrap_or((Header::None, b','))
}

impl Table {
    pub fn with_header(line: &[u8]) -> Option<Self> {
        let (Header::Usable, delimiter) = as_header(line) else { return None };
        let mut cells = Cells::new(delimiter);
        cells.split(if delimiter == b' ' {
            line.strip_prefix(b"#").unwrap_or(line).trim_ascii()
        } else {
            line
        });
        let columns = Vec::from_iter(cells.iter().map(names::field));
        let best = |role: Role| {
            let of_role = (1..).zip(&columns).filter_map(|(at, field)| Some((at, (*field)?)));
            of_role.filter(|(_, it)| it.role == role).min_by_key(|(_, it)| it.rank).map(|it| it.0)
        };
        let key = [Role::Key, Role::Target, Role::Id].into_iter().find_map(best);
        let needed = [Role::Size, Role::Method, Role::Status].map(best).into_iter().chain([key]);
        (judge(&columns) == Header::Usable).then_some(Self {
            needed: needed.flatten().max().unwrap_or(0),
            decimal: if delimiter == b';' { ',' } else { '.' },
            header: line.to_vec(),
            columns,
            cells,
        })
    }

    pub fn is_header(&self, line: &[u8]) -> bool {
        line == self.header
    }

    pub fn row(&mut self, line: &[u8]) -> Result<Fields<'_>, Reason> {
        self.cells.split(line);
        if self.cells.iter().skip(self.columns.len()).any(|extra| !extra.is_empty()) {
            return Err(TOO_WIDE);
        } else if self.cells.len() < self.needed {
            return Err(TOO_NARROW);
        }
        let mut fields = Fields::new("CSV");
        fields.decimal = self.decimal;
        for (column, field) in self.columns.iter().enumerate() {
            field.inspect(|&field| fields.set(field, self.cells.get(column)));
        }
        Ok(fields)
    }
}
