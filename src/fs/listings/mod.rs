//! Listings: what the origin says is in a directory. `Documents` decides whether a name is a file or a
//! folder, and lists a folder from its index page or through `Apis`. `signs` says which API a response
//! points to, `detection` remembers what came of asking it, and `paging` follows its pages. `table` keeps
//! the listings, and `stamps` the time at which each last changed. `refresh` bounds the wait of a `stat`.

mod apis;
mod detection;
mod documents;
mod loops;
mod names;
mod paging;
mod refresh;
mod signs;
mod source;
mod stamps;
mod table;
mod unmarked;
mod walkers;

pub(super) use apis::Apis;
pub(super) use documents::Documents;
pub(super) use loops::refuse_loop;
pub(super) use names::is_named_as_folder;
pub(super) use paging::{Fetched, Gathered, PageBody, gather};
pub(super) use refresh::Refreshes;
pub(super) use table::{Listing, Listings};
pub(super) use unmarked::find_unmarked_folders;
pub(super) use walkers::is_walker;
