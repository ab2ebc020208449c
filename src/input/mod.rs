//! Files as people have them: compressed, in any encoding, and saved by any spreadsheet or editor.
//! Traces and lists of URLs are both read through here.

mod cells;
mod compression;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod lines;
pub(crate) mod url_list;
mod zip;

pub(crate) use cells::{Cells, DELIMITERS};
pub(crate) use compression::{CutOff, Input, peek, unpacked, unsupported};
pub(crate) use lines::{Lines, decoded};
pub(crate) use zip::Zip;
