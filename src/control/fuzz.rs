//! Fuzzing of what is written to the control files.

use super::commands::Selection;
use super::{Lines, lines};
use crate::disk::{Id, Selects};
use crate::fuzz::Target;
use crate::http::address;
use crate::redact;

pub(crate) const COMMANDS: Target = Target {
    name: "control",
    seeds: &[
        b"\xef\xbb\xbf# note\r\nALL\n\n https://* \nhttp:*",
        b"example.com/a/b%2Bc#d\nhttps://example.c*\nlocalhost:80/docs/.index*",
        b"https://h/s?key=a&b=0123456789abcdef\nh/t?q=%41&token=a*\nme:pw@h/",
    ],
    check: |input| {
        check_cutting(input);
        lines::commands(input).unwrap_or_default().into_iter().for_each(check_purge);
    },
};

/// A stream gives the same commands wherever its writes end.
fn check_cutting(input: &[u8]) {
    let Ok(expected) = lines::commands(input) else { return };
    let mut stream = Lines::new(true);
    let writes = input.chunks(1 + input.len() % 7).filter_map(|data| stream.feed(data));
    let Ok(mut texts) = writes.collect::<Result<Vec<_>, _>>() else { return };
    texts.extend(stream.finish());
    let commands = texts.iter().flat_map(|text| lines::commands(text).unwrap());
    assert_eq!(commands.collect::<Vec<_>>(), expected);
}

/// A line selects the URL that it spells, in memory and on disk.
fn check_purge(line: &str) {
    let mut selection = Selection::default();
    if let Err(cause) = selection.add(line) {
        return assert!(!cause.to_string().contains(char::is_control), "{cause:?}");
    }
    let spelt = line.strip_suffix('*').map_or(line.to_owned(), |it| it.replace('#', "%23"));
    if let Ok(url) = address::parse(&spelt) {
        assert!(selection.matches(&url), "{line:?} misses {url}");
        let masked = redact::url(url.as_str());
        assert!(selection.matches_stored(Id::of(&url), &masked), "{line:?} misses {masked}");
    }
}
