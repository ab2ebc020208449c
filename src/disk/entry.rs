//! One entry's file: the body, then what is known about it, then the lengths and checksums.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::IpAddr;
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::{Folder, Id, Key};
use crate::http::negotiation::Provenance;

const MAGIC: &[u8; 4] = b"WCF1";
const FOOTER: u64 = 16;
const MAX_RECORD: u64 = 4 << 20;
const CHUNK: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Holds {
    /// A redirect, an error, or what `stat` learned.
    Nothing,
    Body,
    /// The body is in blocks, each an entry of its own.
    Blocks,
}

/// A response. The fields' names are part of the format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub id: Id,
    /// With its secrets masked.
    pub url: String,
    pub version: u64,
    pub size: u64,
    pub holds: Holds,
    pub status: u16,
    pub headers: Vec<(String, String)>,
    /// Microseconds since 1970.
    pub sent_us: u64,
    pub received_us: u64,
    pub public: bool,
    #[serde(default)]
    pub address: Option<IpAddr>,
    #[serde(default)]
    pub provenance: Provenance,
    pub logged_in: bool,
    pub variant: u64,
    pub offline_only: bool,
    pub redirects_to: Option<Id>,
}

impl Record {
    pub fn microseconds(time: SystemTime) -> u64 {
        time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_micros() as u64
    }

    pub fn sent(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.sent_us)
    }

    pub fn received(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.received_us)
    }
}

pub(crate) enum Body {
    Memory(Vec<u8>),
    /// The body is at its start. We replace files and never change one, so it stays as it was checked.
    File(File),
}

pub(crate) struct Entry {
    pub(super) key: Key,
    pub record: Record,
    pub body_length: u64,
    pub(super) file_length: u64,
    file: File,
    pub body_checksum: u32,
}

fn damaged(what: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what)
}

/// As opposed to a fault that may pass, such as running out of descriptors.
pub(super) fn is_damage(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof | ErrorKind::NotFound)
        || error.raw_os_error() == Some(libc::EIO)
}

/// The name is part of it, so a sound file under another entry's name is damage too.
fn record_checksum(key: &Key, record: &[u8]) -> u32 {
    crc32fast::hash(&[key.to_string().as_bytes(), record].concat())
}

/// Gives `length` bytes of `body` to `each`, and returns their checksum.
fn pass(
    mut body: impl Read,
    length: u64,
    mut each: impl FnMut(&[u8]) -> io::Result<()>,
) -> io::Result<u32> {
    let mut checksum = crc32fast::Hasher::new();
    let mut chunk = vec![0; length.min(CHUNK) as usize];
    for offset in (0..length).step_by(CHUNK as usize) {
        let chunk = &mut chunk[..(length - offset).min(CHUNK) as usize];
        body.read_exact(chunk)?;
        checksum.update(chunk);
        each(chunk)?;
    }
    Ok(checksum.finalize())
}

/// An entry that is ready to be written.
pub(super) struct Encoded {
    key: Key,
    record: Vec<u8>,
    body_length: u64,
}

impl Encoded {
    pub fn new(key: Key, record: &Record, body_length: u64) -> io::Result<Self> {
        Ok(Self { key, record: serde_json::to_vec(record)?, body_length })
    }

    pub fn file_length(&self) -> u64 {
        self.body_length + self.record.len() as u64 + FOOTER
    }

    pub fn write(&self, folder: &Folder, body: impl Read) -> io::Result<()> {
        folder.replace(&Folder::name_of(&self.key), |file| {
            let body_checksum = pass(body, self.body_length, |chunk| file.write_all(chunk))?;
            let checksum = record_checksum(&self.key, &self.record);
            let numbers = [self.record.len() as u32, body_checksum, checksum].map(u32::to_le_bytes);
            file.write_all(&[&self.record, numbers.as_flattened(), MAGIC].concat())
        })
    }
}

impl Entry {
    /// Reads and checks the record, but not yet the body.
    pub(super) fn open(folder: &Folder, key: &Key) -> io::Result<Self> {
        let file = folder.open(&Folder::name_of(key))?;
        let file_length = file.metadata()?.len();
        let record_end =
            file_length.checked_sub(FOOTER).ok_or_else(|| damaged("it is cut short"))?;
        let mut footer = [[0; 4]; 4];
        file.read_exact_at(footer.as_flattened_mut(), record_end)?;
        let [record_length, body_checksum, expected, _] = footer.map(u32::from_le_bytes);
        if &footer[3] != MAGIC || u64::from(record_length) > MAX_RECORD.min(record_end) {
            return Err(damaged("its end is missing or damaged"));
        }
        let body_length = record_end - u64::from(record_length);
        let mut text = vec![0; record_length as usize];
        file.read_exact_at(&mut text, body_length)?;
        if record_checksum(key, &text) != expected {
            return Err(damaged("its record fails its checksum"));
        }
        let record: Record =
            serde_json::from_slice(&text).map_err(|_| damaged("its record cannot be read"))?;
        if record.holds == Holds::Body && record.size != body_length {
            return Err(damaged("its body has the wrong length"));
        }
        Ok(Self { key: *key, record, body_length, file_length, file, body_checksum })
    }

    /// For a reader that checks the whole against `body_checksum` itself.
    pub fn read_unchecked(&self, bytes: std::ops::Range<u64>) -> io::Result<Vec<u8>> {
        let mut data = vec![0; (bytes.end - bytes.start) as usize];
        self.file.read_exact_at(&mut data, bytes.start).map(|()| data)
    }

    pub(super) fn body(self, in_memory: u64) -> io::Result<Body> {
        let mut memory =
            (self.body_length <= in_memory).then(|| Vec::with_capacity(self.body_length as usize));
        let keep = |chunk: &[u8]| {
            memory.iter_mut().for_each(|memory| memory.extend_from_slice(chunk));
            Ok(())
        };
        if pass(&self.file, self.body_length, keep)? != self.body_checksum {
            return Err(damaged("its body fails its checksum"));
        }
        Ok(memory.map_or(Body::File(self.file), Body::Memory))
    }
}
