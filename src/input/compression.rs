//! Unpacks gzip, zstd, xz and bzip2, and refuses other binary files by name.

use std::cell::Cell;
use std::io::{self, Cursor, ErrorKind, Read};
use std::rc::Rc;

use liblzma::stream::{CONCATENATED, Stream};

pub(crate) type Input<'a> = Box<dyn Read + 'a>;

/// A download of a compressed log is sometimes compressed again.
const MAX_LAYERS: usize = 3;

/// A decoder may use 2 GiB, which is what `zstd --long=31` asks for. `xz -9` asks for 65 MiB.
const MEMORY_BITS: u32 = 31;

/// Where a tar archive has its mark.
const TAR_MARK: usize = 257;

/// The first bytes of files that cannot be read, and what to say of each.
const REFUSED: [(&[u8], &str); 12] = [
    (b"PK\x03\x04", "a spreadsheet or a zip archive; save it as CSV, or unpack it"),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet; save it as CSV"),
    (b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive; unpack it"),
    (b"\x04\x22\x4d\x18", "compressed with LZ4; unpack it with `lz4 -d`"),
    (b"\x1f\x9d", "packed by `compress`; unpack it with `gzip -d`"),
    (b"PAR1\x15", "a Parquet file; export it as CSV or JSON"),
    (b"SQLite f", "an SQLite database; export the table as CSV"),
    (b"LPKSHHRH", "a journal file; print it with `journalctl --file FILE -o cat`"),
    (b"\xd4\xc3\xb2\xa1", "a packet capture; export its requests as CSV"),
    (b"\x0a\x0d\x0d\x0a\x1c\0", "a packet capture; export its requests as CSV"),
    (b"%PDF-", "a PDF document; save its text as plain text"),
    (b"{\\rtf", "a rich text document; save it as plain text"),
];

/// Says, once the input has ended, whether a compressed stream ended too early.
#[derive(Clone, Default)]
pub(crate) struct CutOff(Rc<Cell<bool>>);

impl CutOff {
    pub fn has_happened(&self) -> bool {
        self.0.get()
    }
}

/// The first bytes, and the input with them put back.
pub(crate) fn peek(mut input: Input<'_>, length: u64) -> io::Result<(Vec<u8>, Input<'_>)> {
    let mut start = Vec::new();
    input.by_ref().take(length).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(input))))
}

/// What is inside any compression. Streams that were joined with `cat` are read one after another.
/// Binary content may happen to start with a compressor's mark, so `is_content` sees the first
/// `sample` bytes of each layer first.
pub(crate) fn unpacked(
    mut input: Input<'_>,
    sample: u64,
    is_content: fn(&[u8]) -> bool,
) -> io::Result<(Input<'_>, CutOff)> {
    let cut_off = CutOff::default();
    for _ in 0..=MAX_LAYERS {
        let (start, packed) = peek(input, sample.max(8))?;
        let (name, decoder): (_, Input<'_>) = match start[..] {
            _ if is_content(&start) => return Ok((packed, cut_off)),
            [0x1f, 0x8b, 8, ..] => ("gzip", Box::new(flate2::read::MultiGzDecoder::new(packed))),
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                let mut decoder = zstd::Decoder::new(packed)?;
                decoder.window_log_max(MEMORY_BITS)?;
                ("zstd", Box::new(decoder))
            }
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
                let stream = Stream::new_stream_decoder(1 << MEMORY_BITS, CONCATENATED)?;
                ("xz", Box::new(liblzma::read::XzDecoder::new_stream(packed, stream)))
            }
            [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', ..] | [b'B', b'Z', b'h', _, 0x17, ..] => {
                ("bzip2", Box::new(bzip2::read::MultiBzDecoder::new(packed)))
            }
            _ => return Ok((unless_refused(&start, packed)?, cut_off)),
        };
        input = Box::new(UntilCut { name, decoder, cut_off: cut_off.clone(), has_ended: false });
    }
    Err(io::Error::other(format!("it is compressed more than {MAX_LAYERS} times over; unpack it")))
}

/// For a file that is sound, but of a kind that cannot be read.
pub(crate) fn unsupported(cause: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::Unsupported, cause.into())
}

fn unless_refused<'a>(start: &[u8], input: Input<'a>) -> io::Result<Input<'a>> {
    if let Some((_, what)) = REFUSED.iter().find(|(mark, _)| start.starts_with(mark)) {
        return Err(unsupported(format!("it is {what}")));
    }
    // No more is read than the first line, since the writer of a pipe may be slow.
    let mut input = io::BufReader::new(input);
    let mut line = Vec::new();
    io::BufRead::read_until(&mut input.by_ref().take(TAR_MARK as u64 + 5), b'\n', &mut line)?;
    if line.get(TAR_MARK..) == Some(b"ustar") && line.contains(&0) {
        return Err(unsupported("it is a tar archive; unpack it, and name its files"));
    }
    Ok(Box::new(Cursor::new(line).chain(input)))
}

/// Ends where a stream was cut off, because all before the cut is sound. Damage stays an error,
/// because a checksum does not say where the wrong bytes begin.
struct UntilCut<'a> {
    name: &'static str,
    decoder: Input<'a>,
    cut_off: CutOff,
    has_ended: bool,
}

impl Read for UntilCut<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.has_ended {
            return Ok(0);
        }
        match self.decoder.read(buffer) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                self.cut_off.0.set(true);
                self.has_ended = true;
                Ok(0)
            }
            Err(error) if error.raw_os_error().is_none() => Err(io::Error::other(format!(
                "its {0} data is damaged ({error}); `{0} -dc` prints what can be saved",
                self.name
            ))),
            read => read,
        }
    }
}
