//! Lists of URLs, as editors and spreadsheets save them.

mod cell;
mod columns;
mod list;
#[cfg(test)]
mod tests;

pub(crate) use list::{Item, UrlList};
