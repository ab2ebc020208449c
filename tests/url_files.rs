//! Any URL as a plain file: `.url`, `webcachefs path`, and `%3A` for a colon.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::support::*;

fn in_url(url: &str) -> String {
    format!(".url/{}", utf8_percent_encode(url, NON_ALPHANUMERIC))
}

fn echo(request: &Request) -> Response {
    Response::ok(request.target.clone()).cache("no-store")
}

/// It gives the file whatever the query says, as most servers do.
fn serving(directory: &tempfile::TempDir) -> Origin {
    let root = directory.path().to_owned();
    Origin::new(move |request| {
        match std::fs::read(root.join(request.target[1..].split('?').next().unwrap())) {
            Ok(bytes) => Response::ok(bytes).etag(1).part(request.range()),
            Err(_) => Response::status(404),
        }
    })
}

#[test]
fn any_url_is_a_regular_file_for_one_request() {
    let (origin, mount) = (Origin::new(echo), Mount::new(&[]));
    let targets =
        ["", "a//b", "dir/", "find?u=http://h/../x/", "a%2Fb", "d/.index", "news-journal"];
    for target in targets {
        assert_eq!(mount.text(&in_url(&origin.url(target))), format!("/{target}"));
    }
    assert_eq!(origin.count(), targets.len());
    let script =
        r#"stat -c '%F %s' "$SITE"; test "$(realpath -e "$SITE")" = "$SITE"; ! cd "$SITE" 2>&-"#;
    assert_eq!(mount.sh(&in_url(&origin.url("dir/")), script), "regular file 5\n");
    assert_eq!(errno(std::fs::write(mount.path(&in_url(&origin.url("a"))), "x")), libc::EROFS);
    assert_eq!(mount.list(".url").unwrap(), [""; 0]);
}

#[test]
fn an_index_page_is_a_file_there_and_a_missing_url_fails_in_realpath() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/dir/" => Response::index(["a.txt"]),
        "/secret?token=hunter2" => Response::status(403),
        _ => Response::status(404),
    });
    let mount = Mount::new(&[]);
    assert!(mount.stat(&origin.at("dir")).unwrap().is_dir());
    assert!(mount.text(&in_url(&origin.url("dir/"))).contains("a.txt"));
    let realpath = |below: &str| errno(mount.path(below).canonicalize());
    assert_eq!(realpath(&in_url(&origin.url("dir"))), libc::ENOENT);
    assert_eq!(realpath(&in_url(&origin.url("secret?token=hunter2"))), libc::EACCES);

    let requests = origin.count();
    for name in
        ["HEAD", &origin.at("a"), "ftp://a/b", &format!("http://me:hunter2@{}", origin.at(""))]
    {
        assert_eq!(realpath(&in_url(name)), libc::ENOENT, "{name}");
    }
    assert_eq!(origin.count(), requests);
    mount.assert_explains("a password does not belong in a URL");
    assert!(!(mount.log() + &mount.text(".ctl/errors")).contains("hunter2"));
}

#[test]
fn path_prints_what_reads_as_the_url_however_long_it_is() {
    let (origin, mount) = (Origin::new(echo), Mount::new(&[]));
    let signed = format!("a.bin?signature={}", "x%2Fy.".repeat(300));
    for target in ["a/b%20c.txt", "a//b.txt", "dir/", "a-wal", &signed] {
        let script = format!(
            r#"path=$($BIN path '{}'); cat "$path"; tr / '\n' <<<"$path" | awk 'length > 255'"#,
            origin.url(target)
        );
        assert_eq!(mount.sh("", &script), format!("/{target}"));
    }
    let script = r#"$BIN path --mount /not/yet https://a.test/b.csv; $BIN path --mount m --file gs://b/k
        ! $BIN path ftp://a.test/ 2>&1; ! $BIN path "http://a.test/?key=$(printf %5000s | tr ' ' x)" 2>&1 | grep -o 'Linux allows 4095'"#;
    let expected = "/not/yet/a.test/b.csv\nm/.url/gs%3A%2F%2Fb%2Fk\n\
        webcachefs: \"ftp://a.test/\": not an http or https URL\nLinux allows 4095\n";
    assert_eq!(mount.sh("", script), expected);
}

#[test]
fn explain_makes_no_request_for_a_file_there() {
    let (origin, mount) = (Origin::new(echo), Mount::new(&[]));
    let explained = mount.sh(&in_url(&origin.url("a?b")), r#"$BIN explain "$SITE""#);
    assert!(explained.contains(&origin.url("a?b")) && origin.count() == 0, "{explained}");
}

#[test]
fn sqlite_opens_a_url_with_a_query_as_the_manual_says() {
    let site = scratch();
    let rows = "create table cities (id integer primary key, name, rest);
        insert into cities select value, 'city ' || value, zeroblob(300) from generate_series(1, 70000)";
    sh_in(
        &site,
        &format!(
            r#"sqlite3 cities.db "{rows}"; cp cities.db wal.db; sqlite3 wal.db 'pragma journal_mode = wal'"#
        ),
    );
    let (origin, mount) = (serving(&site), Mount::new(&[]));
    let page =
        include_str!("../docs/paths.md").replace("https://data.example.com/", &origin.url(""));
    let blocks = page.split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0);
    let recipes: String = blocks.filter(|it| it.contains("sqlite3")).collect();
    assert!(!recipes.contains("example."), "a recipe would leave loopback");
    assert_eq!(
        mount.sh("", &format!("PATH=$(dirname $BIN):$PATH\n{recipes}")),
        "city 70000\n".repeat(2)
    );
    assert!(origin.log().iter().all(|it| it.ends_with("?version=2")), "{:?}", origin.log());
}

#[test]
fn a_bind_mount_of_a_url_follows_its_versions_and_an_open_file_keeps_its_own() {
    let version = Arc::new(AtomicUsize::new(1));
    let origin = Origin::new(move |request| {
        let number = version.fetch_add(usize::from(request.target == "/next"), SeqCst);
        Response::ok(format!("{}\n", number.to_string().repeat(number))).cache("no-store")
    });
    let script = format!(
        r#"$BIN mount web; touch bound; next() {{ cat web/{} >/dev/null; }}
        file=$($BIN path '{}'); mount --bind "$file" bound; cat bound
        next; cat bound; stat -c %s bound
        exec 3<"$file"; next; cat "$file" bound; stat -Lc %s /dev/fd/3; cat <&3"#,
        origin.at("next"),
        origin.url("a/?b")
    );
    assert_eq!(in_namespaces(&[], &script), "1\n22\n3\n333\n333\n3\n22\n");
}

#[test]
fn python_imports_through_a_path_with_no_colon() {
    let site = scratch();
    sh_in(&site, "echo 'name = 1' >first.py; /usr/bin/python3 -m zipfile -c lib.zip first.py");
    let (origin, mount) = (serving(&site), Mount::new(&[]));
    let plain = origin.at("lib.zip").replace(':', "%3A");
    for path in [&plain, &format!("http%3A/{plain}"), &in_url(&origin.url("lib.zip?v=1"))] {
        let script = r#"PYTHONPATH=$SITE /usr/bin/python3 -c 'import first; print(first.name)'"#;
        assert_eq!(mount.sh(path, script), "1\n", "{path}");
    }
}

#[test]
fn a_disk_image_is_a_file() {
    let site = scratch();
    sh_in(&site, "mkdir tree; echo inside >tree/a; mksquashfs tree root.sqfs -quiet");
    let (origin, mount) = (serving(&site), Mount::new(&[]));
    let path = origin.at("root.sqfs");
    assert_eq!(mount.sh(&path, r#"unsquashfs -cat "$SITE" a"#), "inside\n");
    // Tools for images first try to write, and fall back to reading only if the answer is this one.
    wait_until("it is pinned", || {
        mount.stat(&path).unwrap();
        errno(std::fs::File::options().write(true).open(mount.path(&path))) == libc::EROFS
    });
}
