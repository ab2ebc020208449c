//! Listing directories. Waiting is done at the open where that can be: during READDIR the kernel holds a
//! lock that may make others wait too.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, OnceLock};

use fuser::{Errno, FileType, FopenFlags, INodeNo, ReplyDirectory, ReplyOpen};

use super::caller::Caller;
use super::listings::Listing;
use super::nodes::Node;
use super::place::{Address, CONTROL_DIRECTORY, Place, Role, inode_number};
use super::{Content, Handle, Web, errno};
use crate::control;
use crate::engine::{Need, Stop, Wait};
use crate::error::{Error, Kind};
use crate::http::address;

/// A folder that links to itself makes a tree without end. This is where `find` stops.
const MAX_DEPTH: usize = 64;

struct Entry {
    name: Vec<u8>,
    inode: INodeNo,
    is_directory: bool,
}

/// A directory's names at the moment it was opened.
pub(super) struct Snapshot {
    /// `.`, `..`, and what no page lists.
    entries: Vec<Entry>,
    listing: Option<Arc<Listing>>,
    /// Follows the last name, so that a sync tool does not take a part for the whole.
    incomplete: Option<Error>,
}

impl Snapshot {
    fn add(&mut self, parent: &Place, name: &[u8], is_directory: bool) {
        let is_listed = self.listing.as_ref().is_some_and(|it| it.position(name).is_some());
        if let Some(place) = parent.child(name).ok().filter(|_| !is_listed) {
            self.entries.push(Entry {
                name: name.to_vec(),
                inode: place.inode_number(),
                is_directory,
            });
        }
    }

    pub fn read(&self, offset: u64, mut reply: ReplyDirectory) {
        let links = self.listing.as_ref().map_or(0, |listing| listing.page.links.len());
        let (first, end) = (offset as usize, self.entries.len() + links);
        if let Some(error) = self.incomplete.as_ref().filter(|_| first >= end) {
            return reply.error(errno(error));
        }
        for position in first..end {
            let (name, inode, is_directory) = match (self.entries.get(position), &self.listing) {
                (Some(entry), _) => (&entry.name[..], entry.inode, entry.is_directory),
                (None, Some(listing)) => {
                    let position = position - self.entries.len();
                    let link = &listing.page.links[position];
                    (&link.name[..], inode_number(&listing.url_at(position)), link.is_directory)
                }
                (None, None) => break,
            };
            let kind = if is_directory { FileType::Directory } else { FileType::RegularFile };
            if reply.add(inode, position as u64 + 1, kind, OsStr::from_bytes(name)) {
                break;
            }
        }
        reply.ok();
    }
}

impl Web {
    pub(super) fn open_directory(
        self: &Arc<Self>,
        caller: Caller,
        node: Arc<Node>,
        reply: ReplyOpen,
    ) {
        let asked = Arc::clone(&node);
        let work = move |web: &Arc<Self>, wait: Wait<'_>| web.snapshot(caller, &asked, wait);
        self.attempt(caller, reply, work, |web, snapshot, reply| {
            web.hand_over_directory(node, snapshot.into(), reply)
        });
    }

    pub(super) fn hand_over_directory(
        &self,
        node: Arc<Node>,
        snapshot: OnceLock<Snapshot>,
        reply: ReplyOpen,
    ) {
        reply.opened(self.add_handle(node, Content::Directory(snapshot)), FopenFlags::empty());
    }

    pub(super) fn read_directory(
        self: &Arc<Self>,
        caller: Caller,
        handle: Arc<Handle>,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        let Content::Directory(known) = &handle.content else { return reply.error(Errno::EBADF) };
        if let Some(snapshot) = known.get() {
            return snapshot.read(offset, reply);
        }
        let node = Arc::clone(&handle.node);
        let work = move |web: &Arc<Self>, wait: Wait<'_>| web.names(caller, &node, wait);
        self.attempt(caller, reply, work, move |web, snapshot, reply| {
            if let Content::Directory(known) = &handle.content {
                known.get_or_init(|| snapshot).read(offset, reply);
            }
            // The kernel cannot drop a name before it has that reply.
            let owner = Arc::clone(web);
            web.chores.run(move || owner.invalidate(&owner.respelled_children(&handle.node)));
        });
    }

    /// Its names, once the kernel has dropped those to which its page gives another meaning.
    pub(super) fn snapshot(
        &self,
        caller: Caller,
        node: &Node,
        wait: Wait<'_>,
    ) -> Result<Snapshot, Stop> {
        let snapshot = self.names(caller, node, wait)?;
        if snapshot.listing.is_some() {
            let respelled = self.respelled_children(node);
            if !respelled.is_empty() && matches!(wait, Wait::Never) {
                return Err(Stop::WouldWait);
            }
            self.invalidate(&respelled);
        }
        Ok(snapshot)
    }

    fn names(&self, caller: Caller, node: &Node, wait: Wait<'_>) -> Result<Snapshot, Stop> {
        let parent = self.nodes.lock().get(INodeNo(node.parent));
        let dots = [(".", node), ("..", parent.as_deref().unwrap_or(node))].map(|(name, node)| {
            Entry { name: name.into(), inode: node.place.inode_number(), is_directory: true }
        });
        let mut snapshot = Snapshot { entries: dots.into(), listing: None, incomplete: None };
        // What has been read is shown only to the owner. updatedb is shown no host, as it would crawl them.
        let is_shown =
            self.is_owner(caller) && (node.place.address().is_some() || !caller.is_updatedb());
        let read_below = |prefix: &str| match is_shown {
            true => self.history.lock().children(prefix),
            false => Vec::new(),
        };
        let place = &node.place;
        match place {
            Place::Root => {
                snapshot.add(place, CONTROL_DIRECTORY.as_bytes(), true);
                for scheme in ["http", "https"] {
                    let hosts = read_below(&format!("{scheme}://"));
                    let (implied, spelled): (Vec<_>, Vec<_>) =
                        hosts.iter().partition(|(host, _)| address::implies(host, scheme));
                    implied.iter().for_each(|(host, _)| snapshot.add(place, host.as_bytes(), true));
                    if !spelled.is_empty() {
                        snapshot.add(place, format!("{scheme}:").as_bytes(), true);
                    }
                }
            }
            Place::Scheme(scheme) => {
                let hosts = read_below(&format!("{scheme}://"));
                hosts.iter().for_each(|(host, _)| snapshot.add(place, host.as_bytes(), true));
            }
            Place::ControlDirectory | Place::ControlFile(_) => {
                control::FILES
                    .iter()
                    .for_each(|file| snapshot.add(place, file.name.as_bytes(), false));
            }
            Place::Web(address) if address.has_query() => {}
            Place::Web(address) => {
                self.add_page(&mut snapshot, node, address, wait)?;
                if !snapshot.listing.as_ref().is_some_and(|listing| listing.page.is_index) {
                    for (segment, has_more) in read_below(&address.prefix()) {
                        snapshot.add(place, &name_of(&segment), has_more);
                    }
                }
            }
        }
        Ok(snapshot)
    }

    fn add_page(
        &self,
        snapshot: &mut Snapshot,
        node: &Node,
        address: &Address,
        wait: Wait<'_>,
    ) -> Result<(), Stop> {
        if node.path.iter().filter(|&&byte| byte == b'/').count() > MAX_DEPTH {
            let cause =
                format!("directories are listed to a depth of {MAX_DEPTH}; is this a loop?");
            return Err(Error::new(Kind::TooManyRedirects, &address.url, cause).into());
        }
        let error = match self.listing(address, wait) {
            Ok(listing) => {
                listing.size_ahead.restart();
                snapshot.listing = Some(listing);
                return Ok(());
            }
            Err(Stop::WouldWait) => return Err(Stop::WouldWait),
            Err(Stop::Failed(error)) => error,
        };
        let prefix = address.prefix();
        let has_below = self.history.lock().has_below(&prefix);
        if !(has_below || (address.role == Role::Host && error.is_missing())) {
            return Err(error.into());
        }
        if matches!(error.kind, Kind::Status(_)) && !error.is_outage() {
            self.listings.put_absent(&prefix);
        } else if error.kind != Kind::Offline
            && !self.listings.get(&prefix).is_some_and(|last| last.is_absent())
        {
            self.engine.errors.report(&error);
            snapshot.incomplete = Some(error);
        }
        Ok(())
    }

    /// The page of a name that is opened as a directory, whether or not it is an index.
    fn listing(&self, address: &Address, wait: Wait<'_>) -> Result<Arc<Listing>, Stop> {
        let prefix = address.prefix();
        if let Some(known) = self.listings.get(&prefix).filter(|known| known.is_fresh()) {
            return Ok(known);
        }
        let Some(url) = address.directory_url() else {
            return Ok(self.listings.put_absent(&prefix));
        };
        match self.fetch(&url, Need::Bytes, wait) {
            // The name may still be a document, or redirect to an index elsewhere.
            Err(Stop::Failed(error)) if error.is_missing() && address.role == Role::Name => {
                match (self.document(address, Need::Size, wait)?, self.listings.get(&prefix)) {
                    (None, Some(index)) => Ok(index),
                    _ => Ok(self.listings.put_absent(&prefix)),
                }
            }
            response => self.learn_listing(address, &response?, wait),
        }
    }
}

/// The most readable name that leads back to this segment of a URL.
fn name_of(segment: &str) -> Vec<u8> {
    let decoded = address::decoded(segment);
    let mut encoded_again = String::new();
    address::append(&mut encoded_again, &decoded);
    let is_legal = !decoded.contains(&0) && decoded != address::OWN_DOCUMENT.as_bytes();
    if is_legal && encoded_again == segment { decoded } else { segment.into() }
}
