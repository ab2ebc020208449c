//! Tools that walk trees, on the real index pages of real servers.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::support::*;

const AWKWARD: &[&str] = &[
    "100% x.mp3",
    "a%3ab.txt",
    "a:b.txt",
    "a%20b.txt",
    "a b.txt",
    "C#.txt",
    "why?.txt",
    "why",
    "a&b.txt",
    "a&amp;b.txt",
    "c++.txt",
    "semi;colon=1",
    "<b>\"it's\"",
    "año 日本.txt",
    "-rf",
    "ext:/inner.txt",
    "what?/is%41/deep.txt",
    "conf.d/README",
    "v1.2/a.json",
    "[x] ~{y}",
    "trailing ",
    "a name that is far too long for any index page to show in full, as they all cut it.txt",
];

const WALK: &str = r#"
same() { diff <(cd "$REAL" && eval "$1") <(cd "$SITE" && eval "$1"); }
same 'ls'
same 'ls -l --time-style=+%s | awk "/^-/ { \$1 = \$2 = \$3 = \$4 = \"\"; print }"'
same 'find . -printf "%y %p\n" | sort'
same 'find . -type f -print0 | du --files0-from=- -cb | tail -1'
same 'du -a | cut -f2 | sort'
same 'grep -r "holds a" . | sort'
same 'printf "%s\n" *.txt */*'
same 'compgen -f a | sort; compgen -d | sort'
echo all >"$WEB/.ctl/purge"; cp -r "$SITE" copied; diff -r "$REAL" copied
echo all >"$WEB/.ctl/purge"; rsync -r "$SITE/" synced; diff -r "$REAL" synced
echo all >"$WEB/.ctl/purge"; tar -C "$SITE" -c . | tar -x --one-top-level=unpacked; diff -r "$REAL" unpacked
"#;

pub fn walk(start: impl Fn(&Path) -> Server, more_names: &[&[u8]]) {
    let site = scratch();
    let tree = site.path().join("pub");
    for name in AWKWARD.iter().map(|name| name.as_bytes()).chain(more_names.iter().copied()) {
        write_file(tree.join(OsStr::from_bytes(name)), [b"holds ", name].concat());
    }
    write_file(tree.join("empty.txt"), "");
    sh_in(&tree, "find . -exec touch -d 2020-01-01 {} +");
    let (server, mount) = (start(site.path()), Mount::new(&[]));
    mount.sh(&format!("{}/pub", server.host()), &format!("REAL={}{WALK}", tree.display()));
    assert_eq!(mount.list(&server.host()).unwrap(), ["pub"]);
}

const NOT_UTF8: &[u8] = b"caf\xe9.txt";

#[test]
fn nginx_html() {
    walk(|root| Server::nginx(root, "autoindex on;"), &[NOT_UTF8, b"back\\slash", b"new\nline"]);
}

#[test]
fn nginx_json() {
    walk(
        |root| Server::nginx(root, "autoindex on; autoindex_format json;"),
        &[NOT_UTF8, b"new\nline"],
    );
}

#[test]
fn apache_plain() {
    walk(|root| Server::apache(root, "Charset=UTF-8"), &[NOT_UTF8, b".hidden"]);
}

#[test]
fn apache_with_icons_sort_links_and_its_default_charset() {
    walk(|root| Server::apache(root, "FancyIndexing HTMLTable IconsAreLinks"), &[]);
}

#[test]
fn lighttpd() {
    walk(Server::lighttpd, &[b".hidden"]);
}

#[test]
fn caddy() {
    walk(Server::caddy, &[b".hidden"]);
}

#[test]
fn python() {
    walk(Server::python, &[b".hidden", b"back\\slash"]);
}
