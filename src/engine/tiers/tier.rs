//! What the disk, peers and Redis have in common.

use std::sync::Arc;

use bytes::Bytes;
use url::Url;

use crate::disk::{Matcher, Record};
use crate::engine::object::{Buffer, MemoryBudget, Object, Ranged};

/// What a tier is asked for.
#[derive(Clone, Copy)]
pub struct Wanted<'a> {
    pub url: &'a Arc<Url>,
    /// The disk finds a variant by its key, and other machines by whether it is compressed.
    pub key: &'a Url,
    pub is_compressed: bool,
    /// Whether the body is likely to be read, so that its start may as well come along.
    pub with_body: bool,
}

/// Reads a whole body for as long as it is wanted. `None` if that fails, so no reader gets a part.
type ReadBody<'a> =
    Box<dyn FnOnce(&Arc<MemoryBudget>, &dyn Fn() -> bool) -> Option<Arc<Buffer>> + 'a>;

/// A response that a tier has, fresh or not. Its times are by our clock.
pub struct StoredCopy<'a> {
    pub record: Record,
    /// For a large file: whether it can be read with no word from the origin.
    pub is_complete: bool,
    pub read_body: ReadBody<'a>,
}

/// How an object that is written came about.
#[derive(Clone, Copy, Default)]
pub struct Write {
    pub is_for_stat: bool,
    /// Whether the origin has only confirmed a version that we had.
    pub is_renewal: bool,
    /// Whether its body is still arriving. It is then written once more, just before its last byte.
    pub is_early: bool,
}

/// A tier never fails a read: whatever goes wrong is a miss, and is reported to the error log. Reads may
/// wait for I/O, and writes only queue. `Tiers` sees to it that nothing is written after a purge that names it.
pub trait Tier: Send + Sync {
    /// For the log.
    fn name(&self) -> &'static str;

    /// Asks for one copy after another, for as long as the iterator is used.
    fn find<'a>(&'a self, wanted: Wanted<'a>) -> Box<dyn Iterator<Item = StoredCopy<'a>> + 'a>;

    /// A block of this very version, with its right length.
    fn block(&self, file: &Ranged, index: u64) -> Option<Bytes>;

    /// Whether `block` is likely to find it. It does no I/O.
    fn may_have_block(&self, _file: &Ranged, _index: u64) -> bool {
        false
    }

    /// Waits until the queue has room for this object, or for a block of it.
    fn wait_for_room(&self, _object: &Object) {}

    /// Queues an object, if the tier's own rules allow it.
    fn put(&self, _object: &Object, _write: Write) {}

    fn put_block(&self, _file: &Ranged, _index: u64, _buffer: &Arc<Buffer>) {}

    /// Queues the removal of every response for a URL that has changed.
    fn invalidate(&self, _url: &Arc<Url>) {}

    /// The same for one version that the origin has replaced.
    fn withdraw(&self, file: &Ranged) {
        self.invalidate(&file.object.url);
    }

    /// Returns once they are gone.
    fn purge(&self, _matches: &Matcher) {}

    /// Finishes what is queued.
    fn flush(&self) {}
}
