//! Listings: what the origin says is in a directory. `documents` decides whether a name is a file or a
//! folder, and `folders` lists a folder, from its own page (`pages`) or through `Apis`. `signs` says which
//! API a response points to, `detection` remembers what came of asking it, and `paging` follows its pages.
//! `parents` judges an index page by its parent's.
//! `source` makes all requests, and follows the links of a listing. `table` keeps each `listing`, and
//! `stamps` the time at which it last changed. `listed` answers a `stat` from them, and `refresh` bounds
//! its wait for a new one.

mod apis;
mod detection;
mod documents;
mod folders;
mod listed;
mod listing;
mod loops;
mod names;
mod pages;
mod paging;
mod parents;
mod refresh;
mod signs;
mod sizes;
mod source;
mod stamps;
mod stand_in;
mod table;
mod unmarked;
mod walkers;

pub(super) use apis::Apis;
pub(super) use documents::{Documents, broken_link};
pub(super) use listing::Listing;
pub(super) use loops::refuse_loop;
pub(super) use names::is_named_as_folder;
pub(super) use paging::{Fetched, Gathered, PageBody, gather};
pub(super) use refresh::Refreshes;
pub(super) use table::Listings;
pub(super) use unmarked::find_unmarked_folders;
pub(super) use walkers::is_walker;
