//! Catching a program that copies too little because `stat` has told it a size that was too small.
//!
//! `stat` may answer from a listing or an earlier HEAD, and the open that follows may find a larger file.
//! Most programs then read to the end, or ask the open file for its size. Others, such as Python's
//! `tarfile`, read as many bytes as `stat` said. Such an open is watched, and fails if it stops there.

use std::num::NonZeroUsize;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use lru::LruCache;
use parking_lot::Mutex;

use crate::engine::Object;
use crate::error::{Error, Kind};
use crate::fs::caller::Caller;
use crate::fs::nodes::Node;

const MAX_FILES: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();

/// What `stat` gives as the block size. Python and C make their buffers this large.
pub(super) const PREFERRED_READ: u32 = 128 << 10;

/// A read of a multiple of this many bytes may simply fill a buffer, wherever it ends.
const BUFFER_UNIT: u64 = 512;

/// A thread, and the size that it was told.
type Answer = Option<(Caller, u64)>;

/// The two latest answers to `stat` for each file, by its inode number.
pub(super) struct ToldSizes(Mutex<LruCache<u64, [Answer; 2]>>);

impl Default for ToldSizes {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_FILES)))
    }
}

impl ToldSizes {
    pub fn note(&self, node: &Node, caller: Caller, size: u64) {
        let mut files = self.0.lock();
        let answers = files.get_or_insert_mut(node.place.inode_number(), Default::default);
        if answers[0].is_some_and(|(earlier, _)| earlier.thread != caller.thread) {
            answers[1] = answers[0];
        }
        answers[0] = Some((caller, size));
    }

    /// Records the true `size` for the caller, and returns what its process was last told if that differs.
    pub fn correct(&self, node: &Node, caller: Caller, size: u64) -> Option<u64> {
        let files = self.0.lock();
        let key = (!files.is_empty()).then(|| node.place.inode_number())?;
        let answers = files.peek(&key).copied()?;
        drop(files);
        if answers.iter().flatten().all(|(_, told)| *told == size) {
            return None;
        }
        let (_, told) =
            answers.into_iter().flatten().find(|(it, _)| caller.is_in_process_of(it.thread))?;
        // The process may ask again, and the kernel would answer that without us.
        self.note(node, caller, size);
        (told != size).then_some(told)
    }
}

/// Follows the reads of a program that was told too small a size. It must see each read as the program
/// makes it, so its handle bypasses the kernel's page cache.
pub(super) struct SizeWatch {
    told: u64,
    size: u64,
    has_reached_told: AtomicBool,
    knows_size: AtomicBool,
}

impl SizeWatch {
    pub fn new(told: u64, size: u64) -> Self {
        Self { told, size, has_reached_told: false.into(), knows_size: false.into() }
    }

    /// Fails for a read that ends exactly at the size that the program was wrongly told.
    pub fn note_read(&self, object: &Object, offset: u64, length: u64) -> Result<(), Error> {
        let end = offset.saturating_add(length);
        // A program that knows the size asks for just that much, or for one byte more to see the end.
        // A buffer that is being filled may end there by chance.
        let ends_at_true_size = (end == self.size || end == self.size + 1)
            && (length != u64::from(PREFERRED_READ) || offset >= self.told);
        if offset >= self.size || ends_at_true_size {
            self.knows_size.store(true, Relaxed);
        }
        self.has_reached_told.fetch_or(end >= self.told, Relaxed);
        match end == self.told && !length.is_multiple_of(BUFFER_UNIT) {
            true => self.check(object),
            false => Ok(()),
        }
    }

    /// Fails if the program has stopped before the true end. A program with a buffer reads more than it
    /// uses, so it is caught only when this is called at its `close`.
    pub fn check(&self, object: &Object) -> Result<(), Error> {
        let has_used_size = self.has_reached_told.load(Relaxed) || self.told == 0;
        if !has_used_size || self.knows_size.load(Relaxed) {
            return Ok(());
        }
        let Self { told, size, .. } = self;
        let cause = format!(
            "the file has {size} bytes, but the program was told {told} and has not read to the end; \
             stat gives the true size now, so run it again"
        );
        Err(Error::new(Kind::Other, &object.url, cause))
    }
}
