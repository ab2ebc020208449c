//! Blocks of one file that wait outside the cache, in a temporary file that ends with its readers.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;

use parking_lot::Mutex;

use crate::engine::object::BLOCK;
use crate::engine::report::Unused;

/// A block that cannot be written or read is simply not here, and is fetched again.
#[derive(Default)]
pub struct Spool {
    file: OnceLock<Option<File>>,
    listed: Mutex<HashSet<u64>>,
    /// Those that were fetched ahead, and have not been read.
    unused: Mutex<HashMap<u64, Unused>>,
}

impl Spool {
    pub fn bytes(&self) -> u64 {
        self.listed.lock().len() as u64 * BLOCK
    }

    pub fn has(&self, index: u64) -> bool {
        self.listed.lock().contains(&index)
    }

    /// Returns whether it was written. It can be read only once it is listed.
    pub fn write(&self, index: u64, block: &[u8]) -> bool {
        let file = self.file.get_or_init(|| crate::spill::file().ok());
        self.has(index)
            || file.as_ref().is_some_and(|it| it.write_all_at(block, index * BLOCK).is_ok())
    }

    pub fn list(&self, index: u64) {
        self.listed.lock().insert(index);
    }

    pub fn count_until_read(&self, index: u64, unused: Unused) {
        self.unused.lock().insert(index, unused);
    }

    pub fn read(&self, index: u64, length: u64) -> Option<Vec<u8>> {
        let file = self.file.get()?.as_ref().filter(|_| self.has(index))?;
        self.unused.lock().remove(&index).into_iter().for_each(Unused::count_as_used);
        let mut block = vec![0; length as usize];
        let read = file.read_exact_at(&mut block, index * BLOCK);
        read.inspect_err(|_| _ = self.listed.lock().remove(&index)).ok().map(|()| block)
    }
}
