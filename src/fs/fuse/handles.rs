//! The open files and directories.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use fuser::{FileHandle, FopenFlags, ReplyOpen};
use parking_lot::Mutex;
use slab::Slab;

use super::call::Call;
use super::control_files::OpenControl;
use super::stale_size::SizeWatch;
use crate::engine::Reader;
use crate::fs::caller::Caller;
use crate::fs::nodes::Node;
use crate::fs::snapshot::Snapshot;

pub(super) enum Content {
    File(Reader),
    /// It is empty while a host that was opened like a file has not been listed.
    Directory(OnceLock<Snapshot>),
    Control(Arc<OpenControl>),
}

pub(super) struct Handle {
    pub node: Arc<Node>,
    pub content: Content,
    pub size_watch: Option<SizeWatch>,
    pub opener: Caller,
    /// Whether the last size that the opener's process was given is the 0 of an unfinished stream.
    pub seems_empty: AtomicBool,
    /// Whether any process has read from it.
    pub is_read: AtomicBool,
}

impl Handle {
    fn new(
        node: Arc<Node>,
        content: Content,
        opener: Caller,
        size_watch: Option<SizeWatch>,
    ) -> Arc<Self> {
        Arc::new(Self {
            node,
            content,
            size_watch,
            opener,
            seems_empty: false.into(),
            is_read: false.into(),
        })
    }

    /// Its reader, if it is open as a stream.
    pub fn stream(&self) -> Option<&Reader> {
        match &self.content {
            Content::File(reader) if reader.live().is_some() => Some(reader),
            _ => None,
        }
    }
}

/// A number is used again after its RELEASE, which the kernel sends last.
#[derive(Default)]
pub(super) struct Handles(Mutex<Slab<Arc<Handle>>>);

impl Handles {
    /// Answers the call with a new handle.
    pub fn open(&self, call: Call<ReplyOpen>, content: Content) {
        self.open_watched(call, content, None);
    }

    pub fn open_watched(
        &self,
        call: Call<ReplyOpen>,
        content: Content,
        size_watch: Option<SizeWatch>,
    ) {
        let Call { caller, node, reply } = call;
        let flags = match &content {
            _ if size_watch.is_some() => FopenFlags::FOPEN_DIRECT_IO,
            // The kernel would read no further than the size, which a stream does not have.
            Content::File(reader) if reader.live().is_some() => FopenFlags::FOPEN_DIRECT_IO,
            // A node is one version, so whatever pages the kernel has of it are right.
            Content::File(_) => FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH,
            Content::Directory(_) => FopenFlags::empty(),
            // Like the files of /proc, these have no size until they are read.
            Content::Control(_) => FopenFlags::FOPEN_DIRECT_IO,
        };
        node.opens.fetch_add(1, Relaxed);
        let number = self.0.lock().insert(Handle::new(node, content, caller, size_watch));
        reply.opened(FileHandle(number as u64), flags);
    }

    /// `open` for a node that may have had other versions. Its pages must be of one, so while it is
    /// open every further handle gets the same, and otherwise the pages are dropped.
    pub fn open_sharing_version(&self, call: Call<ReplyOpen>, reader: Reader) {
        if reader.live().is_some() {
            return self.open(call, Content::File(reader));
        }
        let (Call { caller, node, reply }, mut handles) = (call, self.0.lock());
        let shared = reader_of(&handles, &node).map(|(_, it)| it).filter(|it| it.live().is_none());
        let flags =
            if shared.is_some() { FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() };
        let other = shared.filter(|it| it.object.version != reader.object.version);
        let content = Content::File(other.map_or(reader, Reader::reopen));
        node.opens.fetch_add(1, Relaxed);
        let number = handles.insert(Handle::new(node, content, caller, None));
        drop(handles);
        reply.opened(FileHandle(number as u64), flags | FopenFlags::FOPEN_NOFLUSH);
    }

    /// One with which `node` is open as a file.
    pub fn of(&self, node: &Node) -> Option<Arc<Handle>> {
        reader_of(&self.0.lock(), node).map(|(handle, _)| Arc::clone(handle))
    }

    /// The handles with which `node` is open as a stream.
    pub fn streams_of(&self, node: &Node) -> Vec<Arc<Handle>> {
        let handles = self.0.lock();
        let all = handles.iter().map(|(_, handle)| handle);
        all.filter(|it| it.node.id == node.id && it.stream().is_some()).cloned().collect()
    }

    pub fn get(&self, number: FileHandle) -> Option<Arc<Handle>> {
        self.0.lock().get(number.0 as usize).cloned()
    }

    pub fn close(&self, number: FileHandle) -> Option<Arc<Handle>> {
        let handle = self.0.lock().try_remove(number.0 as usize)?;
        handle.node.opens.fetch_sub(1, Relaxed);
        Some(handle)
    }

    /// Another reader of the version that `node` is open with.
    pub fn reopen(&self, node: &Node) -> Option<Reader> {
        reader_of(&self.0.lock(), node).map(|(_, reader)| reader.reopen())
    }
}

/// A reader of `node` with its handle. It is that of a stream only if there is no other.
fn reader_of<'a>(
    handles: &'a Slab<Arc<Handle>>,
    node: &Node,
) -> Option<(&'a Arc<Handle>, &'a Reader)> {
    let all = (node.opens.load(Relaxed) > 0).then(|| handles.iter())?;
    let readers = all.filter_map(|(_, handle)| match &handle.content {
        Content::File(reader) if handle.node.id == node.id => Some((handle, reader)),
        _ => None,
    });
    readers.min_by_key(|(_, reader)| reader.live().is_some())
}
