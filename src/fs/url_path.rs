//! From a URL to the path that reads as exactly that URL, and back.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use url::{Position, Url};

use super::place::Place;
use super::url_names;
use crate::http::address::{self, InvalidUrl};
use crate::http::bucket::Key;
use crate::http::media;

/// The longest name that every program takes, less the `-journal` that SQLite adds to it.
const MAX_NAME: usize = 247;

/// The path below the mount for a URL as typed. It is the ordinary one where that is exact, unless
/// `needs_file` asks for one that is a regular file before anything has been read.
pub(crate) fn path_for(text: &str, needs_file: bool) -> Result<String, InvalidUrl> {
    let (ordinary, whole) = match Key::parse(text).transpose()? {
        // The daemon has the endpoint, so the path names the bucket and not its URL.
        Some(it) => (it.path(), format!("{}://{}/{}", it.store.scheme(), it.bucket, it.key)),
        None => {
            let url = address::parse_exact(text)?;
            (ordinary_path(&url), url.into())
        }
    };
    let is_safe = |path: &String| {
        !path.contains(char::is_control) && path.split('/').all(|name| name.len() <= MAX_NAME)
    };
    let ordinary = ordinary.filter(|path| !needs_file && is_safe(path));
    Ok(ordinary.unwrap_or_else(|| url_names::path_of(&whole)))
}

/// The URL that a path below the mount stands for, where no index page says otherwise.
pub(crate) fn url_at(below: &Path) -> Option<Url> {
    let place = below.iter().try_fold(Place::Root, |place, name| place.child(name.as_bytes()));
    Some(Url::clone(&place.ok()?.address()?.url))
}

fn ordinary_path(url: &Url) -> Option<String> {
    // A name with no extension is also tried with a slash, and is never known to be a file.
    media::extension(address::file_name(url))?;
    let host = &url[Position::BeforeHost..Position::AfterPort];
    let scheme =
        if address::implies(host, url.scheme()) { "" } else { &format!("{}:/", url.scheme()) };
    let names = String::from_utf8(address::decoded(url.path())).ok()?;
    let path = format!("{scheme}{host}{names}");
    // An index page may give a name with `%` or `?` another meaning.
    let is_exact = !path.contains(['%', '?']) && url_at(path.as_ref()).as_ref() == Some(url);
    is_exact.then_some(path)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn the_path_is_the_ordinary_one_only_where_that_is_exact() {
        for (url, path) in [
            ("https://Example.com:443/a/b.html#top", "example.com/a/b.html"),
            ("http://example.com:81/a%20b.txt", "http:/example.com:81/a b.txt"),
            ("localhost:8080/a.db", "localhost:8080/a.db"),
            ("s3://data/a+b c?", "s3:/data/a+b c?"),
            ("gs://data/a/", "gs:/data/a/"),
            ("s3://data/a//b", ".url/s3%3A%2F%2Fdata%2Fa%2F%2Fb"),
            ("https://h/a.db?v=1", ".url/https%3A%2F%2Fh%2Fa.db%3Fv%3D1"),
            ("https://h//a.db", ".url/https%3A%2F%2Fh%2F%2Fa.db"),
            ("https://h/a%2Fb.db", ".url/https%3A%2F%2Fh%2Fa%252Fb.db"),
            ("https://h/a/", ".url/https%3A%2F%2Fh%2Fa%2F"),
            ("https://h/a/.index", ".url/https%3A%2F%2Fh%2Fa%2F.index"),
            ("https://h/a-journal", ".url/https%3A%2F%2Fh%2Fa%2Djournal"),
        ] {
            assert_eq!(path_for(url, false).as_deref(), Ok(path));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(1024))]

        #[test]
        fn the_path_of_any_url_reads_as_that_url(
            server in "https?://(h|a\\.com|localhost|My_Host|\\[::1\\])(:80|:8443)?|(s3|gs)://b",
            rest in "(/|/|a|\\.txt|\\.index|\\.|%2[eF0]|[ -~é\n]|-wal|\\.{250}|x{100}){0,12}",
            needs_file: bool,
        ) {
            let text = format!("{server}/{rest}");
            prop_assume!(address::parse_exact(&text).is_ok());
            let (url, path) = (address::parse_exact(&text)?, path_for(&text, needs_file)?);
            // A prefix in a bucket is its directory.
            let names = path.strip_suffix('/').unwrap_or(&path);
            let survives = |name: &str| name.len() <= MAX_NAME && !matches!(name, "" | "." | "..");
            prop_assert!(names.split('/').all(survives), "{}", path);
            let found = url_at(names.as_ref()).map(String::from).unwrap_or_default();
            let is_prefix = path.ends_with('/') && format!("{found}/") == url.as_str();
            prop_assert!(found == url.as_str() || is_prefix, "{} is {}", path, found);
            prop_assert!(!needs_file || (path.starts_with(".url/") && !path.contains(':')));
        }
    }
}
