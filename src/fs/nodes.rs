//! The nodes that the kernel knows by number. A node never changes its meaning.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::SystemTime;

use lru::LruCache;
use url::Url;

use super::place::{Address, Place, ROOT_INODE, Role};
use crate::disk::Selects;
use crate::engine::Object;
use crate::http::media;

/// Roughly what one takes, with its URL.
const NODE_BYTES: u64 = 800;

/// What is shown of one version of a file. It holds on to no bytes.
#[derive(Clone)]
pub(super) struct FileInfo {
    pub version: u64,
    pub size: u64,
    pub modified: SystemTime,
    pub final_url: Arc<Url>,
    pub media_type: Option<String>,
    pub etag: Option<String>,
}

impl FileInfo {
    pub fn of(object: &Object) -> Self {
        let headers = &object.head.headers;
        Self {
            version: object.version,
            size: object.size,
            modified: headers.modified().unwrap_or(object.freshness.received),
            final_url: Arc::clone(&object.url),
            media_type: media::essence(headers),
            etag: headers.get("etag").map(str::to_owned),
        }
    }

    /// What a listing says of a file. It is of no version, and so never that of a `Form::Version`.
    pub fn listed(url: &Arc<Url>, size: u64, modified: SystemTime) -> Self {
        Self {
            version: 0,
            size,
            modified,
            final_url: Arc::clone(url),
            media_type: None,
            etag: None,
        }
    }
}

pub(super) enum Form {
    /// A directory, or a name that may yet turn out to be a file.
    Directory,
    /// A file of no version in particular. It answers `stat`, and never has pages.
    File,
    /// One version of a file, so that its size and pages can never be another's.
    Version(FileInfo),
}

impl Form {
    fn key(&self) -> (u8, u64) {
        match self {
            Self::Directory => (0, 0),
            Self::File => (1, 0),
            Self::Version(info) => (2, info.version),
        }
    }
}

pub(super) struct Node {
    pub id: u64,
    pub parent: u64,
    pub parent_inode: u64,
    /// Below the mount, with a slash before each name.
    pub path: Box<[u8]>,
    pub place: Place,
    pub form: Form,
    pub opens: AtomicU32,
    /// Whether a process has ever made it its working directory.
    pub entered: AtomicBool,
}

/// The parent, the name and the form.
type Key = (u64, Box<[u8]>, (u8, u64));

impl Node {
    /// Only the root has no parent.
    fn new(id: u64, parent: Option<&Self>, name: &[u8], place: Place, form: Form) -> Arc<Self> {
        let (parent, parent_inode, path) = match parent {
            Some(parent) => (parent.id, parent.place.inode_number(), parent.path_of(name).into()),
            None => (0, ROOT_INODE, Box::default()),
        };
        let (opens, entered) = Default::default();
        Arc::new(Self { id, parent, parent_inode, path, place, form, opens, entered })
    }

    pub fn name(&self) -> &[u8] {
        self.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
    }

    pub fn path_of(&self, child: &[u8]) -> Vec<u8> {
        [&self.path, child].join(&b'/')
    }

    pub fn is_directory(&self) -> bool {
        matches!(self.form, Form::Directory)
    }

    pub fn version(&self) -> Option<&FileInfo> {
        if let Form::Version(info) = &self.form { Some(info) } else { None }
    }

    /// Its address, if only the origin can say more about it.
    pub fn undecided_address(&self) -> Option<&Address> {
        self.place.address().filter(|it| it.role != Role::Host && self.version().is_none())
    }

    pub fn may_be_held(&self) -> bool {
        self.opens.load(Relaxed) > 0 || self.entered.load(Relaxed)
    }

    fn key(&self) -> Key {
        (self.parent, self.name().into(), self.form.key())
    }
}

pub(super) struct Nodes {
    /// Each with the number of lookups that the kernel has yet to forget.
    by_id: LruCache<u64, (Arc<Node>, u64)>,
    by_name: BTreeMap<Key, Arc<Node>>,
    next_id: u64,
}

impl Default for Nodes {
    fn default() -> Self {
        let mut by_id = LruCache::unbounded();
        by_id.put(ROOT_INODE, (Node::new(ROOT_INODE, None, b"", Place::Root, Form::Directory), 1));
        Self { by_id, by_name: BTreeMap::new(), next_id: ROOT_INODE + 1 }
    }
}

impl Nodes {
    pub fn get(&mut self, id: u64) -> Option<Arc<Node>> {
        self.by_id.get(&id).map(|(node, _)| Arc::clone(node))
    }

    /// Counts one lookup of this name in this form, and makes its node if need be.
    pub fn look_up(&mut self, parent: &Node, name: &[u8], place: Place, form: Form) -> Arc<Node> {
        let key = (parent.id, name.into(), form.key());
        let known = self.by_name.get(&key).filter(|node| node.place.address() == place.address());
        if let Some((node, lookups)) = known.and_then(|node| self.by_id.get_mut(&node.id)) {
            *lookups += 1;
            return Arc::clone(node);
        }
        let node = Node::new(self.next_id, Some(parent), name, place, form);
        self.next_id += 1;
        self.by_id.put(node.id, (Arc::clone(&node), 1));
        self.by_name.insert(key, Arc::clone(&node));
        node
    }

    pub fn forget(&mut self, id: u64, count: u64) {
        let Some((node, lookups)) = self.by_id.peek_mut(&id) else { return };
        *lookups = lookups.saturating_sub(count);
        if *lookups == 0 && id != ROOT_INODE {
            let key = node.key();
            if self.by_name.get(&key).is_some_and(|listed| listed.id == id) {
                self.by_name.remove(&key);
            }
            self.by_id.pop(&id);
        }
    }

    pub fn children(&self, parent: u64) -> impl Iterator<Item = &Arc<Node>> {
        let start = |parent: u64| -> Key { (parent, Box::default(), (0, 0)) };
        self.by_name.range(start(parent)..start(parent + 1)).map(|(_, node)| node)
    }

    /// The files that a purge of `selection` makes out of date.
    pub fn files_of(&self, selection: &dyn Selects) -> Vec<Arc<Node>> {
        let is_selected = |node: &&Arc<Node>| match (&node.form, node.place.address()) {
            (Form::Directory, _) | (_, None) => false,
            (Form::Version(info), _) if selection.matches(&info.final_url) => true,
            (_, Some(address)) => selection.matches(&address.url),
        };
        self.by_id.iter().map(|(_, (node, _))| node).filter(is_selected).cloned().collect()
    }

    /// The nodes for the kernel to drop, to get back within `bytes`. Dropping a directory would cut loose every
    /// process that stands below it, so only leaves go.
    pub fn surplus(&mut self, bytes: u64) -> Vec<Arc<Node>> {
        let mut surplus = Vec::new();
        for _ in (bytes / NODE_BYTES) as usize..self.by_id.len() {
            let Some((&id, (node, _))) = self.by_id.peek_lru() else { break };
            if !node.may_be_held() && self.children(id).next().is_none() {
                surplus.push(Arc::clone(node));
            }
            self.by_id.promote(&id);
        }
        surplus
    }
}
