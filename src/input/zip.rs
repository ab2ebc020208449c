//! The files in a zip archive.

use std::fs::File;
use std::io::{self, BufReader, Read};

use zip::result::ZipError;
use zip::{CompressionMethod, ZipArchive};

use super::compression::Input;
use crate::spill;

const MAX_FILES: usize = 100_000;

/// What macOS and Windows add to a folder. Names that start with `._` are macOS's too.
const JUNK: [&str; 4] = ["__MACOSX", ".DS_Store", "Thumbs.db", "desktop.ini"];

/// Excel's and LibreOffice's documents are zip archives with one of these files.
const DOCUMENT_MARKS: [&str; 2] = ["[Content_Types].xml", "mimetype"];

pub(crate) struct Zip(ZipArchive<BufReader<File>>);

impl Zip {
    pub fn is_start(start: &[u8]) -> bool {
        start.starts_with(b"PK\x03\x04") || start.starts_with(b"PK\x05\x06")
    }

    /// An archive has its index at its end, and the input may be a pipe. So it is copied first.
    pub fn new(mut input: Input<'_>) -> io::Result<Self> {
        let mut copy = spill::file()?;
        io::copy(&mut input, &mut copy)?;
        let archive = ZipArchive::new(BufReader::new(copy)).map_err(explained)?;
        let cause = if DOCUMENT_MARKS.iter().any(|it| archive.index_for_name(it).is_some()) {
            "it is a spreadsheet or another document; save it as CSV".to_owned()
        } else if archive.len() > MAX_FILES {
            format!("it holds more than {MAX_FILES} files; unpack it, and join them with `cat`")
        } else if archive.has_duplicate_names() {
            // The library shows only one of them.
            "it holds two files of one name; unpack it, and rename one".to_owned()
        } else {
            return Ok(Self(archive));
        };
        Err(io::Error::other(cause))
    }

    /// The name and the index of each file, in the order of the names. Links and junk are left out.
    pub fn files(&self) -> io::Result<Vec<(String, usize)>> {
        let mut files = Vec::new();
        for index in 0..self.0.len() {
            let entry = self.0.by_index_data(index).map_err(explained)?;
            let name = String::from_utf8_lossy(entry.name_raw()).replace('\\', "/");
            let is_junk = name.split('/').any(|it| JUNK.contains(&it) || it.starts_with("._"));
            if entry.is_file() && !is_junk {
                files.push((name, index));
            }
        }
        files.sort();
        Ok(files)
    }

    /// Damage is an error at the end of the file at the latest, where its checksum is compared.
    pub fn open(&mut self, index: usize) -> io::Result<Input<'_>> {
        let entry = self.0.by_index_data(index).map_err(explained)?;
        if entry.encrypted() {
            return Err(io::Error::other("it is encrypted; unpack it with its password"));
        }
        if !matches!(entry.compression(), CompressionMethod::Stored | CompressionMethod::Deflated) {
            return Err(io::Error::other("it is packed by another method than deflate; unpack it"));
        }
        Ok(Box::new(Member(self.0.by_index(index).map_err(explained)?)))
    }
}

/// Says that the archive is at fault, so that an early end is not taken for a log that was cut off.
struct Member<R>(R);

impl<R: Read> Read for Member<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| explained(error.into()))
    }
}

fn explained(error: ZipError) -> io::Error {
    let damaged = |cause: &dyn std::fmt::Display| {
        format!("its zip data is damaged or cut off ({cause}); `zip -FF` saves what it can")
    };
    io::Error::other(match error {
        ZipError::Io(error) if error.raw_os_error().is_some() => return error,
        ZipError::Io(error) => damaged(&error),
        ZipError::UnsupportedArchive(cause) => format!("it cannot be read ({cause}); unpack it"),
        error => damaged(&error),
    })
}
