//! The names below `.url`, each of which is a whole URL, percent-encoded. A name that ends in a lone
//! `%` is a directory, and the URL goes on below it.

use percent_encoding::{percent_decode, percent_encode};

use crate::http::bucket::IN_KEY;

pub(crate) const URL_DIRECTORY: &str = ".url";

/// Most programs allow a name 255 bytes. This leaves room for an ending such as `-journal`.
const MAX_PIECE: usize = 240;

/// What SQLite and DuckDB add to the name of a database, to look for its journal.
const JOURNAL_ENDINGS: [&str; 4] = ["-journal", "-wal", "-shm", ".wal"];

/// The part of a URL in `name`, if the URL goes on below it.
pub(super) fn continued(name: &[u8]) -> Option<&[u8]> {
    name.strip_suffix(b"%")
}

/// The URL as typed, for the names joined without their final `%`.
pub(super) fn decoded(encoded: &[u8]) -> Option<String> {
    String::from_utf8(percent_decode(encoded).collect()).ok()
}

/// The name of the database that `name` would be the journal of.
pub(super) fn database_of(name: &[u8]) -> Option<&[u8]> {
    JOURNAL_ENDINGS.iter().find_map(|ending| name.strip_suffix(ending.as_bytes()))
}

/// The path below the mount for `url`.
pub(super) fn path_of(url: &str) -> String {
    // Such a URL is spelled so that it is never taken for a journal.
    let ending_at = database_of(url.as_bytes()).map(<[u8]>::len);
    let (mut path, mut length) = (format!("{URL_DIRECTORY}/"), 0);
    for (position, byte) in url.bytes().enumerate() {
        if length + "%XX".len() >= MAX_PIECE {
            path += "%/";
            length = 0;
        }
        // The kernel would resolve a last name of `.` or `..`.
        let spelled = match ending_at == Some(position) || (length == 0 && byte == b'.') {
            true => format!("%{byte:02X}"),
            false => percent_encode(&[byte], IN_KEY).to_string(),
        };
        path += &spelled;
        length += spelled.len();
    }
    path
}
