//! Finds the parser for each line.

use std::io;

use super::super::entry::{Entry, Reason};
use super::fields::Fields;
use super::names::{self, Role};
use super::table::Table;
use super::{aws, common, json, pairs, prefixes, proxies, refusals, w3c, words};

/// An entry, or why the line cannot be read.
pub(in super::super) type Parsed<'a> = Result<Entry<'a>, Reason>;

type Sink<'s> = dyn FnMut(Parsed<'_>) -> io::Result<()> + 's;

/// How many collectors may each have wrapped a line in a record of their own.
const MAX_WRAPPERS: usize = 4;

#[derive(Default)]
enum Layout {
    /// Each line says what it is.
    #[default]
    Log,
    Table(Box<Table>),
    W3c(w3c::Columns),
}

#[derive(Default)]
pub(in super::super) struct LineParser {
    layout: Layout,
    /// After a line of a log, what looks like a header is some program's output.
    is_log: bool,
}

impl LineParser {
    pub fn has_header(&self) -> bool {
        !matches!(self.layout, Layout::Log)
    }

    pub fn is_table(&self) -> bool {
        matches!(self.layout, Layout::Table(_))
    }

    /// Gives `sink` what the line holds: nothing for a header, and many entries for a batch.
    pub fn parse(&mut self, line: &[u8], sink: &mut Sink<'_>) -> io::Result<()> {
        if let Some(columns) = w3c::Columns::of_directive(line) {
            self.layout = Layout::W3c(columns);
            return Ok(());
        } else if w3c::is_other_directive(line) {
            return Ok(());
        }
        match &mut self.layout {
            Layout::W3c(columns) => match columns.row(line) {
                Ok(fields) => sink(Ok(fields.entry())),
                Err(reason) => sink(Err(reason)),
            },
            Layout::Table(table) if table.is_header(line) => Ok(()),
            Layout::Table(table) => {
                let row = table.row(line);
                let is_clean =
                    |entry: &Entry<'_>| entry.size.is_some() && entry.warnings.is_empty();
                // Tables that were joined need not have their columns in one order.
                let mut next = None;
                match &row {
                    Ok(fields) => of_fields(fields, 0, &mut |parsed| {
                        next = (!parsed.as_ref().is_ok_and(is_clean))
                            .then(|| Table::with_header(line))
                            .flatten();
                        if next.is_none() { sink(parsed) } else { Ok(()) }
                    })?,
                    Err(_) if let Some(table) = Table::with_header(line) => next = Some(table),
                    Err(reason) => sink(Err(reason))?,
                }
                drop(row);
                next.into_iter().for_each(|next| **table = next);
                Ok(())
            }
            Layout::Log => of_line(line, 0, &mut |parsed| {
                self.is_log |= parsed.is_ok();
                match (!self.is_log).then(|| Table::with_header(line)).flatten() {
                    Some(table) if !line.contains(&b'{') => {
                        self.layout = Layout::Table(Box::new(table));
                        Ok(())
                    }
                    _ => sink(parsed),
                }
            }),
        }
    }
}

/// Reads a line that needs no header. `depth` counts the records that it was wrapped in.
fn of_line(line: &[u8], depth: usize, sink: &mut Sink<'_>) -> io::Result<()> {
    let (after_prefix, bare) = prefixes::strip(line);
    if let Some(text) = json::in_line(bare) {
        let mut records = match json::records(text) {
            Ok(records) => records,
            Err(reason) => return sink(Err(reason)),
        };
        // Caddy's console format has the time before the JSON.
        let before = words::split_once(&bare[..bare.len() - text.len()], b'\t');
        if let (Some((time, _)), Some(field)) = (before, names::field(b"ts")) {
            records.iter_mut().for_each(|fields| fields.set(field, time.to_vec()));
        }
        return records.iter().try_for_each(|fields| of_fields(fields, depth, sink));
    }
    // The classic load balancer's own time looks like a prefix.
    let native = aws::load_balancer(after_prefix)
        .or_else(|| aws::load_balancer(bare))
        .or_else(|| proxies::squid(bare))
        .or_else(|| proxies::haproxy(bare));
    match native.map(Ok).or_else(|| common::parse(bare)) {
        Some(parsed) => sink(parsed),
        None if let Some(fields) = pairs::parse(bare) => sink(Ok(fields.entry())),
        None if let Some(records) = json::after_any_prefix(bare) => {
            records.iter().try_for_each(|fields| of_fields(fields, depth, sink))
        }
        None => sink(Err(refusals::of_line(bare))),
    }
}

/// Reads a record by its fields, or else by the line that it carries.
pub(in super::super) fn of_fields(
    fields: &Fields<'_>,
    depth: usize,
    sink: &mut Sink<'_>,
) -> io::Result<()> {
    let own = || {
        let has_response = [Role::Size, Role::Status].map(|it| fields.is_named(it));
        (fields.has_key() && has_response.contains(&true)).then(|| fields.entry())
    };
    let is_complete = fields.has_key() && fields.is_named(Role::Size);
    match fields.get(Role::Message).filter(|_| !is_complete && depth < MAX_WRAPPERS) {
        Some(line) => of_line(line.trim_ascii(), depth + 1, &mut |parsed| match parsed {
            Ok(entry) => sink(Ok(Entry {
                time: entry.time.or(fields.time()),
                ends_in_value: false,
                ..entry
            })),
            Err(refusals::UNKNOWN) => sink(own().ok_or(refusals::NO_KEY)),
            Err(reason) => sink(own().ok_or(reason)),
        }),
        None => sink(own().ok_or(refusals::NO_KEY)),
    }
}
