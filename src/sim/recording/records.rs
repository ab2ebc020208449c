//! A temporary file of records of one size.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

pub(super) type Record = [u64; 5];

const BYTES: usize = size_of::<Record>();

/// How many records are read or written at once. A batch fits the processor's cache.
pub(super) const BATCH: usize = 2048;

pub(super) struct Records {
    file: File,
    /// Those that are not in the file yet.
    pending: Vec<Record>,
    written: u64,
}

impl Records {
    pub fn new() -> io::Result<Self> {
        Ok(Self { file: crate::spill::file().map_err(explain)?, pending: Vec::new(), written: 0 })
    }

    pub fn len(&self) -> u64 {
        self.written + self.pending.len() as u64
    }

    pub fn push(&mut self, record: Record) -> io::Result<()> {
        self.pending.push(record);
        if self.pending.len() < BATCH { Ok(()) } else { self.flush() }
    }

    /// Must come between the last `push` and the first `read`.
    pub fn flush(&mut self) -> io::Result<()> {
        self.write(self.written, &self.pending)?;
        self.written = self.len();
        self.pending.clear();
        Ok(())
    }

    pub fn write(&self, first: u64, records: &[Record]) -> io::Result<()> {
        let words: Vec<_> = records.as_flattened().iter().map(|word| word.to_ne_bytes()).collect();
        self.file.write_all_at(words.as_flattened(), first * BYTES as u64).map_err(explain)
    }

    /// Gives `each` the records of `range` in order.
    pub fn read(&self, range: Range<u64>, mut each: impl FnMut(Record)) -> io::Result<()> {
        let mut bytes = vec![0; (range.end - range.start) as usize * BYTES];
        self.file.read_exact_at(&mut bytes, range.start * BYTES as u64).map_err(explain)?;
        for record in bytes.as_chunks::<8>().0.as_chunks::<5>().0 {
            each(record.map(u64::from_ne_bytes));
        }
        Ok(())
    }

    /// All positions, in ranges of up to `length`.
    pub fn ranges(&self, length: usize) -> impl Iterator<Item = Range<u64>> + use<> {
        let end = self.written;
        (0..end).step_by(length).map(move |first| first..end.min(first + length as u64))
    }
}

fn explain(error: io::Error) -> io::Error {
    io::Error::other(format!("cannot hold the requests in a temporary file (see TMPDIR): {error}"))
}
