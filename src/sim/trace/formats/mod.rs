//! One parser for each family of formats, and the choice among them. Each line is judged by
//! itself, so a log may mix formats, or hold other output between its requests.

mod aws;
mod common;
mod fields;
pub(super) mod json;
mod names;
pub(super) mod oracle_general;
mod pairs;
mod parser;
mod prefixes;
mod proxies;
pub(super) mod refusals;
mod table;
mod w3c;
mod words;

pub(super) use fields::Fields;
pub(super) use parser::{LineParser, Parsed, of_fields};
