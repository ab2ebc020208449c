//! Fuzzing of the way from a path to its URL.

use url::Url;

use super::place::{Place, Role};
use crate::fuzz::Target;
use crate::http::address;

pub(crate) const PATH: Target = Target {
    name: "path",
    seeds: &[
        b"example.com/a b/%2e%2E/c",
        b"HTTP:/[::1]:8080/docs/.index/.index",
        b"https:/h?q=1#2/../.index",
        b"localhost:443/a\\b/100%/%2F\xff\t/find?x='y'/z",
        "bücher.example./año.tar.gz".as_bytes(),
        b"s3%3A/my.bucket/a+b %41?/.index",
        b".url/http%3A%2F%2Fh%2F%/a%3Fq",
        b".ctl/stats.json/a",
    ],
    check: |input| {
        // The kernel looks up no other names.
        let is_name = |name: &&[u8]| !matches!(*name, b"" | b"." | b"..") && !name.contains(&0);
        let names: Vec<&[u8]> = input.split(|&byte| byte == b'/').filter(is_name).collect();
        let Some(place) = names.iter().try_fold(Place::Root, |it, name| step(&it, name)) else {
            return;
        };
        // A purge or a prefetch of a path must mean what reading it does.
        let address = place.address().filter(|it| it.role != Role::WholeUrl);
        if let (Some(found), Ok(path)) = (address, String::from_utf8(names.join(&b'/'))) {
            assert_eq!(address::parse(&path).as_ref(), Ok(&*found.url));
        }
    },
};

/// No name leads out of its directory, or to a URL with a login.
fn step(parent: &Place, name: &[u8]) -> Option<Place> {
    let place = parent.child(name).ok()?;
    assert!(place.inode_number() > 1);
    if let Some(child) = place.address() {
        let url: &Url = &child.url;
        assert_eq!((url.username(), url.password(), url.fragment()), ("", None, None));
        assert!(parent.address().is_none_or(|it| url.as_str().starts_with(&it.prefix())), "{url}");
        assert!(!child.is_bare() || child.directory_url().is_some(), "{url}");
    }
    Some(place)
}
