//! Noticing a symbolic link on the server that leads back up the tree, and so makes it endless.

use super::documents::Documents;
use super::listing::Listing;
use crate::engine::{LookupError, Wait};
use crate::error::{Error, Kind};
use crate::fs::place::{Address, Role};
use crate::http::index::Api;

/// Mirrors have links such as `debian -> .` on purpose, so the first repeats are listed.
const MAX_REPEATS: usize = 3;

/// How many names deeper a loop must still go on. A server on Linux follows 40 links in one path.
const PROOF_DEPTH: usize = 16;

/// Fails if this folder is the third repeat of one above it.
pub(in crate::fs) fn refuse_loop(
    documents: &Documents,
    address: &Address,
    listing: &Listing,
    wait: Wait<'_>,
) -> Result<(), LookupError> {
    let (prefix, page) = (address.prefix(), &listing.page);
    // Buckets and repositories have no links to folders.
    if !page.is_index() || listing.api.is_some_and(|api| api != Api::WebDav) {
        return Ok(());
    }
    let above = prefix.rmatch_indices('/').skip(1).map(|(slash, _)| &prefix[..=slash]);
    let is_alike = |folder: &&str| {
        documents.listings.stamp(folder).is_some_and(|it| it.fingerprint == page.fingerprint)
    };
    let alike: Vec<&str> = above.filter(is_alike).take(MAX_REPEATS).collect();
    if alike.len() < MAX_REPEATS {
        return Ok(());
    }
    // Real folders can look alike too, such as `0/0/0/0` in a Zarr store. But those come to an end.
    let cycle = &prefix[alike[0].len()..];
    let repeats = (PROOF_DEPTH / cycle.matches('/').count().max(1)).max(2);
    let deeper = format!("{prefix}{}", cycle.repeat(repeats));
    let Ok(deeper) = Address::new(deeper.trim_end_matches('/'), Role::Name, None) else {
        return Ok(());
    };
    match documents.listing(&deeper, b"", wait) {
        Ok(deeper) if deeper.page.fingerprint == page.fingerprint => {
            let cause =
                "the folder repeats one above it without end; the server has a loop of links";
            Err(Error::new(Kind::TooManyRedirects, &address.url, cause).into())
        }
        Err(LookupError::WouldWait) => Err(LookupError::WouldWait),
        _ => Ok(()),
    }
}
