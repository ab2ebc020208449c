//! Fuzzing of lists of URLs.

use super::url_list::{Item, UrlList};
use crate::fuzz::Target;

pub(crate) const URL_LIST: Target = Target {
    name: "url_list",
    seeds: &[
        b"# a\r\nurl\r\n\"http://h/a\"\rlocalhost:1/b c.txt  # d\n- <https://h/>\n",
        b"sep=;\nTitle\nname;Download URL;notes\na;http://h/a;\"b\nc\"\n;;\nd;;e",
        b"http://h/a.txt,1\n2,\xe2\x80\x9chttp://h/\xe9\xe2\x80\x9d\nhttp://h/a\thttp://h/b|",
        b"\xff\xfeu\0r\0l\0\n\0a\0.\0c\0o\0m\0",
    ],
    check: |input| {
        for item in UrlList::new(Box::new(input)).into_iter().flatten() {
            match item {
                Item::Url(url) => assert!(["http", "https"].contains(&url.scheme())),
                Item::Remark(text) | Item::Unreadable(text) => {
                    assert!(!text.contains(char::is_control), "{text:?}");
                }
            }
        }
    },
};
