//! Temporary files, for what would not fit in memory.

use std::fs::File;
use std::io;

/// It has no name, so it goes when we do.
pub(crate) fn file() -> io::Result<File> {
    // /tmp is often memory, which is what a spill is meant to save.
    match std::env::var_os("TMPDIR") {
        Some(_) => tempfile::tempfile(),
        None => tempfile::tempfile_in("/var/tmp").or_else(|_| tempfile::tempfile()),
    }
}
