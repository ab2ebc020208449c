//! Judging a folder's index page by its parent's. One server prints the two alike, so a page that differs
//! is not the folder's listing, and an empty page that does not differ is an empty folder.

use super::listing::{Entry, Listing, Validator};
use crate::http::index::Coverage;

/// Returns a corrected coverage for the listing `own`, or `None` if its parent's gives no reason for one.
/// `in_parent` is the folder's entry in the parent's listing.
pub(super) fn coverage(own: &Listing, in_parent: &Entry) -> Option<Coverage> {
    let (page, parent) = (&own.page, &in_parent.listing);
    let has_same_scripts = page.scripts.digest == parent.page.scripts.digest;
    if page.coverage == Coverage::made_by_script() {
        let is_theme = has_same_scripts && parent.page.coverage == Coverage::Complete;
        (is_theme && page.links.is_empty()).then_some(Coverage::Complete)
    } else if page.coverage != Coverage::Complete || in_parent.is_inline() {
        None
    } else if is_redirected_to_ancestor(own) && !in_parent.has_own_url() {
        Some(Coverage::partial(
            "its parent lists this folder, but it is redirected to one above it",
        ))
    } else if is_stored_index_html(own, in_parent) {
        Some(Coverage::partial(
            "its parent lists this folder, but the server sends another page in place of its index, \
             such as an index.html",
        ))
    } else {
        (page.scripts.may_make_rows && !has_same_scripts).then(Coverage::made_by_script)
    }
}

/// A folder that is redirected to a query, such as `../?dir=s`, has the path of its parent too.
fn is_redirected_to_ancestor(own: &Listing) -> bool {
    own.moved_to().is_some_and(|it| own.base.starts_with(it.as_str())) && !own.has_query()
}

/// A server that generates its index pages sends a folder's `index.html` in their place. Such a page
/// may have an index's shape, and still link to only some of the files.
fn is_stored_index_html(own: &Listing, in_parent: &Entry) -> bool {
    let parent = &in_parent.listing;
    let is_stored = own.validator() > parent.validator()
        || (own.validator() != Validator::None && parent.page.looks_generated);
    is_stored && !own.page.looks_generated && own.moved_to().is_none() && !in_parent.has_own_url()
}
