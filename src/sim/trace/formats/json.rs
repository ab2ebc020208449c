//! JSON: one record on each line, or a document with arrays of them, such as HAR. A document is
//! read as a stream, and values that no known name leads to are never kept.

use std::cell::Cell;
use std::fmt;
use std::io::{self, BufReader, Read};

use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::{Deserializer, Value};

use super::super::entry::Reason;
use super::fields::Fields;
use super::names::{self, Meaning, Role};
use crate::input::Input;

pub(in super::super) const INVALID: Reason =
    "it is not valid JSON; if nginx wrote it, add `escape=json` to its `log_format`";

/// A HAR entry holds its response's body.
const MAX_RECORD: u64 = 1 << 30;

const MAX_BRACES_IN_PREFIX: usize = 3;

type Record = Fields<'static>;

/// The JSON that a line is, or that ends it after a tab.
pub(super) fn in_line(line: &[u8]) -> Option<&[u8]> {
    match line {
        [b'{', ..] => Some(line),
        _ if starts_array(line) => Some(line),
        _ => memchr::memchr_iter(b'\t', line)
            .map(|tab| &line[tab + 1..])
            .find(|it| it.starts_with(b"{\"")),
    }
}

/// The records at the end of a line, after a prefix that is not known, if they may hold a request.
pub(super) fn after_any_prefix(line: &[u8]) -> Option<Vec<Record>> {
    // Fluent Bit writes `tag: [time, record]`.
    let line = line.trim_ascii_end();
    let line = line.strip_suffix(b"]").unwrap_or(line);
    let mut starts = memchr::memchr_iter(b'{', line).take(MAX_BRACES_IN_PREFIX + 1);
    let records = starts.find_map(|start| records(&line[start..]).ok())?;
    records.iter().any(|it| it.has_key() || it.is_named(Role::Message)).then_some(records)
}

fn starts_array(text: &[u8]) -> bool {
    text.strip_prefix(b"[").is_some_and(|it| matches!(it.trim_ascii(), [b'{', ..] | [b']'] | []))
}

/// Whether the first value goes on after the first line. A line of a log that is broken is followed
/// by a whole one.
pub(in super::super) fn is_document(start: &[u8]) -> bool {
    let start = start.trim_ascii_start();
    let mut lines = start.split(|byte| b"\r\n".contains(byte)).filter(|line| !line.is_empty());
    let is_whole = |line: &[u8]| line.starts_with(b"{") && records(line).is_ok();
    let first = lines.next().unwrap_or_default();
    let is_open = || serde_json::from_slice::<IgnoredAny>(first).is_err_and(|it| it.is_eof());
    starts_array(start)
        || (start.starts_with(b"{")
            && (is_whole(first) && records(first).is_ok_and(|all| all.len() > 1)
                || is_open() && (first.ends_with(b"[") || !lines.next().is_some_and(is_whole))))
}

/// The records of one line.
pub(super) fn records(line: &[u8]) -> Result<Vec<Record>, Reason> {
    let parse = |line: &[u8]| {
        let mut all = Vec::new();
        let mut each = |_, record| {
            all.push(record);
            Ok(())
        };
        let mut reader = Deserializer::from_slice(line);
        let mut stream = Stream { each: &mut each, line: &Cell::new(0), failure: None, lists: 0 };
        Records(&mut stream).deserialize(&mut reader).and_then(|()| reader.end()).map(|()| all)
    };
    let line = line.trim_ascii_end();
    let line = line.strip_suffix(b",").unwrap_or(line);
    parse(line).or_else(|_| parse(&repaired(line))).map_err(|_| INVALID)
}

/// nginx and Apache write odd bytes as they are, or as `\x22`. JSON allows neither, so they are
/// percent-encoded. A template that was written by hand may also leave a comma after its last member.
fn repaired(line: &[u8]) -> Vec<u8> {
    let mut text = String::new();
    for chunk in line.utf8_chunks() {
        let pieces = chunk.valid().split("\\\\").map(|piece| piece.replace("\\x", "%"));
        text += &Vec::from_iter(pieces).join("\\\\");
        text.extend(chunk.invalid().iter().map(|byte| format!("%{byte:02X}")));
    }
    if let Some(members) = text.strip_suffix('}').and_then(|it| it.trim_end().strip_suffix(',')) {
        text = format!("{members}}}");
    }
    text.into_bytes()
}

/// Gives `each` every record with the line on which it starts. Returns whether the document is whole.
pub(in super::super) fn read_document(
    text: Input<'_>,
    each: &mut dyn FnMut(u64, &Record) -> io::Result<()>,
) -> io::Result<bool> {
    let (line, length) = (Cell::new(1), Cell::new(0));
    let input =
        Counted { input: BufReader::with_capacity(1 << 16, text), line: &line, length: &length };
    let mut each = |line, record| {
        length.set(0);
        each(line, &record)
    };
    let mut stream = Stream { each: &mut each, line: &line, failure: None, lists: 0 };
    let mut reader = Deserializer::from_reader(input);
    // `jq` prints one value after another, and `end` only looks whether another follows.
    let error = loop {
        let read = match reader.end() {
            Ok(()) => return Ok(true),
            Err(error) if error.is_io() => Err(error),
            Err(_) => Records(&mut stream).deserialize(&mut reader),
        };
        if let Err(error) = read {
            break error;
        }
    };
    let cause = match stream.failure {
        Some(failure) => return Err(failure),
        None if error.is_eof() => return Ok(false),
        None if error.is_io() => io::Error::from(error).to_string(),
        // The message of a wrong type would quote the value.
        None if error.is_data() => "the JSON has a value where a record belongs; remove it".into(),
        None => format!("it is not valid JSON ({error}); mend it there, or export it again"),
    };
    Err(io::Error::other(format!("line {}: {cause}", line.get())))
}

/// Counts the lines, and the bytes since the latest record. The parser reads one byte at a time.
struct Counted<'a> {
    input: BufReader<Input<'a>>,
    line: &'a Cell<u64>,
    length: &'a Cell<u64>,
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.input.read(buffer)?;
        self.line
            .update(|line| line + buffer[..read].iter().filter(|it| **it == b'\n').count() as u64);
        self.length.update(|length| length + read as u64);
        match self.length.get() > MAX_RECORD {
            true => {
                Err(io::Error::other("a record is longer than 1 GiB; export it without bodies"))
            }
            false => Ok(read),
        }
    }
}

/// Where records go.
struct Stream<'a> {
    each: &'a mut dyn FnMut(u64, Record) -> io::Result<()>,
    line: &'a Cell<u64>,
    /// What `each` failed with, which serde's own error cannot carry.
    failure: Option<io::Error>,
    /// How many lists have been met.
    lists: u64,
}

/// Reads a record, an array of them, or an object that holds such an array.
struct Records<'s, 'a>(&'s mut Stream<'a>);

impl<'de> DeserializeSeed<'de> for Records<'_, '_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, reader: D) -> Result<(), D::Error> {
        reader.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Records<'_, '_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a record")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        while list.next_element_seed(Records(self.0))?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, object: A) -> Result<(), A::Error> {
        let Self(stream) = self;
        let (line, lists, mut record) = (stream.line.get(), stream.lists, Fields::new("JSON"));
        let (name, meaning) = (&mut Vec::new(), Meaning::default());
        Member { stream, record: &mut record, name, meaning }.visit_map(object)?;
        if stream.lists > lists && !record.has_key() {
            return Ok(());
        }
        (stream.each)(line, record).map_err(|failure| {
            stream.failure = Some(failure);
            de::Error::custom("")
        })
    }
}

/// Reads the value of a member whose name is, or starts, a known one.
struct Member<'m, 'a> {
    stream: &'m mut Stream<'a>,
    record: &'m mut Record,
    /// Simplified, and joined with the names of the objects around it.
    name: &'m mut Vec<u8>,
    meaning: Meaning,
}

impl Member<'_, '_> {
    fn set<E>(self, value: impl ToString) -> Result<(), E> {
        self.meaning.field.inspect(|&field| self.record.set(field, value.to_string().into_bytes()));
        Ok(())
    }

    /// OpenTelemetry writes `{"key": "url.path", "value": {"stringValue": "/"}}`.
    fn set_attribute(&mut self, attribute: &Value) -> Option<()> {
        let field = names::field(attribute["key"].as_str()?.as_bytes())?;
        let value = attribute["value"].as_object()?.values().next()?;
        let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        self.record.set(field, text.into_bytes());
        Some(())
    }
}

impl<'de> DeserializeSeed<'de> for Member<'_, '_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, reader: D) -> Result<(), D::Error> {
        reader.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Member<'_, '_> {
    type Value = ();

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("any value")
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.set("")
    }

    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        self.set(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<(), E> {
        self.set(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<(), E> {
        self.set(value)
    }

    fn visit_f64<E>(self, value: f64) -> Result<(), E> {
        self.set(value)
    }

    fn visit_str<E>(self, value: &str) -> Result<(), E> {
        self.set(value.trim())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<(), A::Error> {
        if self.meaning.is_list && !self.record.has_key() {
            self.stream.lists += 1;
            return Records(self.stream).visit_seq(list);
        }
        if self.meaning.is_wrapper {
            while let Some(attribute) = list.next_element::<Value>()? {
                self.set_attribute(&attribute);
            }
            return Ok(());
        }
        // Headers and search results have each value in an array.
        list.next_element_seed(self)?;
        IgnoredAny.visit_seq(list).map(drop)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        let Self { stream, record, name, meaning } = self;
        let name = if meaning.is_wrapper { &mut Vec::new() } else { name };
        let outer = name.len();
        while let Some(key) = object.next_key::<String>()? {
            name.truncate(outer);
            name.extend(names::simplified(key.as_bytes()));
            match names::meaning(name).filter(|_| name.len() > outer) {
                Some(meaning) => {
                    object.next_value_seed(Member { stream, record, name, meaning })?
                }
                None => _ = object.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}
