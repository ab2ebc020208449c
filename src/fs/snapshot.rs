//! The names that an open directory shows: those of its listing, and those that have been read.

use std::sync::Arc;

use super::caller::Caller;
use super::listings::{Listing, find_unmarked_folders, refuse_loop};
use super::nodes::Node;
use super::place::{Address, CONTROL_DIRECTORY, Place, Role, inode_number};
use super::resolve::Resolver;
use crate::control;
use crate::engine::{LookupError, Wait};
use crate::error::{Error, Kind};
use crate::http::address;
use crate::http::index::Api;

/// Where `find` stops in a tree without end whose folders all differ.
const MAX_DEPTH: usize = 64;

#[derive(Clone)]
pub(super) struct Entry {
    pub name: Vec<u8>,
    pub inode: u64,
    pub is_directory: bool,
}

/// A directory's names at the moment it was opened.
pub(super) struct Snapshot {
    /// `.`, `..`, and what no page lists.
    entries: Vec<Entry>,
    pub listing: Option<Arc<Listing>>,
    /// Follows the last name, so that a sync tool does not take a part for the whole.
    pub incomplete: Option<Error>,
}

impl Snapshot {
    pub fn of(
        resolver: &Resolver,
        node: &Node,
        caller: Caller,
        wait: Wait<'_>,
    ) -> Result<Self, LookupError> {
        let place = &node.place;
        resolver.readers.insert((node.id, caller.thread));
        let dots = [(".", place.inode_number()), ("..", node.parent_inode)];
        let dots = dots.map(|(name, inode)| Entry { name: name.into(), inode, is_directory: true });
        let mut snapshot = Self { entries: dots.into(), listing: None, incomplete: None };
        // What has been read is shown only to the owner. updatedb is shown no host, as it would crawl them.
        let is_shown = caller.is_owner && (place.address().is_some() || !caller.is_updatedb());
        let read_below = |prefix: &str| match is_shown {
            true => resolver.history.lock().children(prefix),
            false => Vec::new(),
        };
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
            Place::Store(_) | Place::UrlDirectory(_) => {}
            Place::ControlDirectory | Place::ControlFile(_) => {
                control::FILES.iter().for_each(|it| snapshot.add(place, it.name.as_bytes(), false));
            }
            Place::Web(address) if address.has_query() => {}
            Place::Web(address) => {
                snapshot.add_page(resolver, node, address, caller, wait)?;
                if let Some(error) = &snapshot.incomplete {
                    resolver.documents.engine.errors.report(error);
                }
                if !snapshot.listing.as_ref().is_some_and(|listing| listing.page.is_index()) {
                    for (segment, has_more) in read_below(&address.prefix()) {
                        snapshot.add(place, &name_of(address, &segment), has_more);
                    }
                }
            }
        }
        Ok(snapshot)
    }

    pub fn entry(&self, position: usize) -> Option<Entry> {
        if let Some(entry) = self.entries.get(position) {
            return Some(entry.clone());
        }
        let (listing, position) = (self.listing.as_ref()?, position - self.entries.len());
        let link = listing.page.links.get(position)?;
        let inode = inode_number(&listing.url_at(position));
        Some(Entry { name: link.name.to_vec(), inode, is_directory: link.is_directory() })
    }

    fn add(&mut self, parent: &Place, name: &[u8], is_directory: bool) {
        let is_listed = self.listing.as_ref().is_some_and(|it| it.page.position(name).is_some());
        if !is_listed && let Ok(place) = parent.child(name) {
            let inode = place.inode_number();
            self.entries.push(Entry { name: name.into(), inode, is_directory });
        }
    }

    fn add_page(
        &mut self,
        Resolver { documents, history, look_ahead, .. }: &Resolver,
        node: &Node,
        address: &Address,
        caller: Caller,
        wait: Wait<'_>,
    ) -> Result<(), LookupError> {
        if node.path.iter().filter(|&&byte| byte == b'/').count() > MAX_DEPTH {
            let cause =
                format!("directories are listed to a depth of {MAX_DEPTH}; is this a loop?");
            return Err(Error::new(Kind::TooManyRedirects, &address.url, cause).into());
        }
        let may_wait = matches!(wait, Wait::Until(_));
        if may_wait {
            look_ahead.before_listing(address, node.name());
        }
        let error = match documents.listing(address, node.name(), wait) {
            Ok(listing) => {
                refuse_loop(documents, address, &listing, wait)?;
                let listing = find_unmarked_folders(documents, address, listing, wait)?;
                if may_wait {
                    look_ahead.after_listing(address);
                }
                self.incomplete = listing.page.gap(&address.url);
                self.listing = Some(listing);
                return Ok(());
            }
            Err(LookupError::WouldWait) => return Err(LookupError::WouldWait),
            Err(LookupError::Failed(error)) => error,
        };
        let prefix = address.prefix();
        let has_below = history.lock().has_below(&prefix);
        // A host may have no page at its root. But a bucket that is not found does not exist.
        let is_bucket = matches!(documents.apis.known(&address.url), Some(Api::S3(_)));
        if !(has_below || (address.role == Role::Host && error.is_missing() && !is_bucket)) {
            return Err(error.into());
        }
        let is_refused = matches!(error.kind, Kind::Status(_)) && !error.is_outage();
        let has_no_page = || documents.listings.get(&prefix).is_some_and(|last| last.is_absent());
        let has_no_names = || history.lock().children(&prefix).is_empty();
        if documents.is_known_folder(address) {
            // What has been read is no substitute for a listing that the server now withholds.
            if is_refused {
                return Err(error.into());
            }
            self.incomplete = Some(error);
        } else if error.is_forbidden() && has_no_names() {
            return Err(error.into());
        } else if is_refused {
            documents.listings.put_absent(&prefix);
        } else if has_no_page() {
            // What has been read is all that such a folder ever shows.
        } else if error.kind != Kind::Offline || !caller.is_owner || documents.engine.hides_stored()
        {
            self.incomplete = Some(error);
        } else {
            let cause = "no listing of it is stored, so it shows only the names that were read";
            documents.engine.errors.report(&Error::new(Kind::Offline, &address.url, cause));
        }
        Ok(())
    }
}

/// The most readable name that leads back to this segment of a URL.
fn name_of(directory: &Address, segment: &str) -> Vec<u8> {
    let decoded = address::decoded(segment);
    if directory.is_in_bucket && !decoded.contains(&0) && !decoded.contains(&b'/') {
        return decoded;
    }
    let mut encoded_again = String::new();
    address::append(&mut encoded_again, &decoded);
    let is_legal = !decoded.contains(&0) && decoded != address::OWN_DOCUMENT.as_bytes();
    if is_legal && encoded_again == segment { decoded } else { segment.into() }
}
