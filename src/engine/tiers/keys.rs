//! The keys of the several responses that one URL can have.
//!
//! The mount's is stored under the URL. Any other, such as one that a client of the proxy had
//! compressed, is stored under the URL with a digit as its fragment. There are few such keys, so
//! all of a URL's responses can be found, or dropped, with no table that lists them.

use std::sync::Arc;

use url::Url;

use crate::disk::{Id, Selects};
use crate::http::index::propfind;

/// They are part of the disk format.
const FRAGMENTS: [&str; 7] = ["1", "2", "3", "4", "5", "6", "7"];

pub(crate) fn of_variants(url: &Url) -> impl ExactSizeIterator<Item = Arc<Url>> {
    // The variants under this URL would be those of the folder's page.
    let count = if propfind::is_meant_by(url) { 0 } else { FRAGMENTS.len() };
    FRAGMENTS.into_iter().take(count).map(|fragment| {
        let mut key = url.clone();
        key.set_fragment(Some(fragment));
        Arc::new(key)
    })
}

/// Every key that a response for `url` may be stored under.
pub(crate) fn all(url: &Arc<Url>) -> impl Iterator<Item = Arc<Url>> {
    std::iter::once(Arc::clone(url)).chain(of_variants(url))
}

/// A URL selects all of its own responses.
impl Selects for Url {
    fn matches(&self, url: &Url) -> bool {
        self == url
    }

    fn matches_stored(&self, id: Id, _: &str) -> bool {
        id == Id::of(self) || of_variants(self).any(|key| id == Id::of(&key))
    }

    fn urls(&self) -> &[Url] {
        std::slice::from_ref(self)
    }
}
