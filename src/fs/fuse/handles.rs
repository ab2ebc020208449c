//! The open files and directories.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use fuser::{FileHandle, FopenFlags, ReplyOpen};
use parking_lot::Mutex;
use slab::Slab;

use super::call::Call;
use super::control_files::OpenControl;
use crate::engine::Reader;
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
}

/// A number is used again after its RELEASE, which the kernel sends last.
#[derive(Default)]
pub(super) struct Handles(Mutex<Slab<Arc<Handle>>>);

impl Handles {
    /// Answers the call with a new handle.
    pub fn open(&self, Call { node, reply, .. }: Call<ReplyOpen>, content: Content) {
        let flags = match content {
            // A node is one version, so whatever pages the kernel has of it are right.
            Content::File(_) => FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH,
            Content::Directory(_) => FopenFlags::empty(),
            // Like the files of /proc, these have no size until they are read.
            Content::Control(_) => FopenFlags::FOPEN_DIRECT_IO,
        };
        node.opens.fetch_add(1, Relaxed);
        let number = self.0.lock().insert(Arc::new(Handle { node, content }));
        reply.opened(FileHandle(number as u64), flags);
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
        self.0.lock().iter().find_map(|(_, handle)| match &handle.content {
            Content::File(reader) if handle.node.id == node.id => Some(reader.reopen()),
            _ => None,
        })
    }
}
