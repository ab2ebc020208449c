//! Finding the folders among the links that have no final slash. `find` and Python's `os.walk` trust the
//! kind that a directory gives with each name, so that must be right before the names are shown.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;

use super::documents::Documents;
use super::listing::Listing;
use crate::engine::{LookupError, Need, Wait};
use crate::error::{Error, Kind};
use crate::fs::place::{Address, Role};
use crate::http::index::{LinkKind, Page};

const MAX_ASKED: usize = 10_000;
const MAX_THREADS: usize = 8;

/// The same listing, in which the links that were worth a request have their true kinds.
pub(in crate::fs) fn find_unmarked_folders(
    documents: &Documents,
    address: &Address,
    listing: Arc<Listing>,
    wait: Wait<'_>,
) -> Result<Arc<Listing>, LookupError> {
    let (detection, links) = (&documents.apis.detection, &listing.page.links);
    if !listing.page.is_index() || detection.unmarked_to_ask(&address.url) == 0 {
        return Ok(listing);
    }
    let unmarked = (0..links.len()).filter(|&it| links[it].kind == LinkKind::Unmarked);
    let unmarked: Vec<usize> = unmarked.take(MAX_ASKED).collect();
    match wait {
        _ if unmarked.is_empty() => return Ok(listing),
        Wait::Never => return Err(LookupError::WouldWait),
        Wait::Until(_) => {}
    }
    let (next, page) = (AtomicUsize::new(0), Mutex::new(Page::clone(&listing.page)));
    let has_outage = AtomicBool::new(false);
    let work = || {
        while detection.unmarked_to_ask(&address.url) > 0
            && !has_outage.load(Relaxed)
            && let Some(&position) = unmarked.get(next.fetch_add(1, Relaxed))
            && let Ok(child) = Address::new(&listing.url_at(position), Role::Name, None)
        {
            let is_folder = match documents.document(&child, b"", Need::Size, wait) {
                Ok(document) => document.is_none(),
                Err(LookupError::Failed(error)) if is_passing(&error) => {
                    has_outage.store(true, Relaxed);
                    continue;
                }
                // Whoever uses the name gets this error.
                Err(_) => false,
            };
            detection.note_unmarked(&address.url, is_folder);
            let kind = if is_folder { LinkKind::Directory } else { LinkKind::File };
            page.lock().links[position].kind = kind;
        }
    };
    std::thread::scope(|scope| {
        // If no thread can be had, this one does it all.
        for _ in 1..MAX_THREADS.min(unmarked.len()) {
            _ = std::thread::Builder::new().name("unmarked".into()).spawn_scoped(scope, work);
        }
        work();
    });
    // After an outage the names are still all there, and one that is unmarked can be walked through.
    Ok(documents.listings.refine(&listing, page.into_inner()))
}

fn is_passing(error: &Error) -> bool {
    error.is_outage() || matches!(error.kind, Kind::Abandoned | Kind::Offline)
}
