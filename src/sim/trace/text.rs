//! From the bytes of a file, however it was compressed and encoded, to its lines.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

const MAX_LINE: usize = 1 << 20;

/// Why a line is of no use.
pub(super) type Reason = &'static str;

type Input<'a> = Box<dyn Read + 'a>;

/// The first bytes, and the input with them put back.
fn peek(mut input: Input<'_>) -> io::Result<(Vec<u8>, Input<'_>)> {
    let mut start = Vec::new();
    input.by_ref().take(6).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

pub(super) struct Lines<'a> {
    input: BufReader<Input<'a>>,
    line: Vec<u8>,
    number: u64,
    after_return: bool,
}

impl<'a> Lines<'a> {
    pub fn new(input: impl Read + 'a) -> io::Result<Self> {
        let (mut start, mut input) = peek(Box::new(input))?;
        if start.starts_with(b"\x1f\x8b") {
            (start, input) = peek(Box::new(MultiGzDecoder::new(input)))?;
        }
        let refuse = |cause| Err(io::Error::other(cause));
        let unmarked = match start[..] {
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
                return refuse(
                    "it is a spreadsheet or a zip archive; save it as CSV, or unpack it",
                );
            }
            [0xfd, b'7', b'z', b'X', ..]
            | [0x28, 0xb5, 0x2f, 0xfd, ..]
            | [b'B', b'Z', b'h', _, b'1', b'A'] => {
                return refuse("of compressed files only gzip is read; unpack it into `--trace -`");
            }
            [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
                return refuse("it is UTF-32; save it as UTF-8");
            }
            [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
            [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
            _ => None,
        };
        // Keys are only compared, so any other encoding can stay as it is.
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(unmarked).bom_override(true).utf8_passthru(true).strip_bom(true);
        let input = BufReader::with_capacity(1 << 16, Box::new(decoder.build(input)) as Input<'a>);
        Ok(Self { input, line: Vec::new(), number: 0, after_return: false })
    }

    /// The next line with its number. A line ends in LF, CRLF or CR.
    pub fn next(&mut self) -> io::Result<Option<(u64, &[u8])>> {
        self.line.clear();
        self.number += 1;
        let at_line = |cause: &str| io::Error::other(format!("line {}: {cause}", self.number));
        loop {
            let available = self.input.fill_buf().map_err(|error| at_line(&error.to_string()))?;
            if available.is_empty() {
                return Ok((!self.line.is_empty()).then_some((self.number, &self.line[..])));
            }
            if std::mem::take(&mut self.after_return) && available[0] == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = available.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
            self.line.extend_from_slice(&available[..end.unwrap_or(available.len())]);
            if self.line.len() > MAX_LINE {
                return Err(at_line("it is longer than 1 MiB, so this is not a trace"));
            }
            self.after_return = end.is_some_and(|end| available[end] == b'\r');
            let used = end.map_or(available.len(), |end| end + 1);
            self.input.consume(used);
            if end.is_some() {
                // Files that were joined with `cat` have a byte-order mark in their middle.
                let line = self.line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&self.line);
                return Ok(Some((self.number, line)));
            }
        }
    }
}
