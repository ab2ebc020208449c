//! From the bytes of a file, however it was encoded, to its lines.

use std::io::{self, BufRead, BufReader};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::compression::{Input, peek};

const MAX_LINE_MIB: usize = 1;

/// Collectors write a whole batch of records as one line of JSON.
const MAX_JSON_LINE_MIB: usize = 64;

/// UTF-16 becomes UTF-8, and a byte-order mark is dropped. Any other encoding stays as it is.
pub(crate) fn decoded(input: Input<'_>) -> io::Result<Input<'_>> {
    let (start, input) = peek(input, 4)?;
    let unmarked = match start[..] {
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
            return Err(io::Error::other("it is UTF-32; save it as UTF-8"));
        }
        [1..=255, 0, 1..=255, 0] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255] => Some(UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.encoding(unmarked).bom_override(true).utf8_passthru(true).strip_bom(true);
    Ok(Box::new(decoder.build(input)))
}

pub(crate) struct Line<'a> {
    pub number: u64,
    pub text: &'a [u8],
    /// False only for a last line that the file ends in.
    pub has_line_end: bool,
}

pub(crate) struct Lines<'a> {
    input: BufReader<Input<'a>>,
    line: Vec<u8>,
    number: u64,
    after_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(text: Input<'a>) -> Self {
        let input = BufReader::with_capacity(1 << 16, text);
        Self { input, line: Vec::new(), number: 0, after_return: false }
    }

    /// A line ends in LF, CRLF or CR.
    pub fn next(&mut self) -> io::Result<Option<Line<'_>>> {
        self.line.clear();
        self.number += 1;
        let at_line = |cause: &str| io::Error::other(format!("line {}: {cause}", self.number));
        let has_line_end = loop {
            let available = self.input.fill_buf().map_err(|error| at_line(&error.to_string()))?;
            if available.is_empty() {
                break false;
            }
            if std::mem::take(&mut self.after_return) && available[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', available);
            self.line.extend_from_slice(&available[..end.unwrap_or(available.len())]);
            let limit = if self.line.starts_with(b"{") { MAX_JSON_LINE_MIB } else { MAX_LINE_MIB };
            if self.line.len() > limit << 20 {
                let advice = match self.line[0] {
                    0 => "remove its NUL bytes with `tr -d '\\0'`",
                    _ => "remove that line, or check that this is the right file",
                };
                return Err(at_line(&format!("it is longer than {limit} MiB; {advice}")));
            }
            self.after_return = end.is_some_and(|end| available[end] == b'\r');
            let used = end.map_or(available.len(), |end| end + 1);
            self.input.consume(used);
            if end.is_some() {
                break true;
            }
        };
        // Files that were joined with `cat` have a byte-order mark in their middle, and a log that
        // was truncated under its writer starts with NUL bytes.
        let text = self.line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&self.line);
        let text = &text[text.iter().take_while(|&&byte| byte == 0).count()..];
        let line = Line { number: self.number, text, has_line_end };
        Ok((has_line_end || !text.is_empty()).then_some(line))
    }
}
