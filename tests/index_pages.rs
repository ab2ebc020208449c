//! Index pages that are odd, huge, slow or hostile.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::support::*;

/// Every directory has this page, and every file holds its own path.
fn site(page: &str) -> Origin {
    let page = page.to_owned();
    Origin::new(move |request| match request.target.as_str() {
        "/pub" | "/latest" => Response::redirect("/pub/"),
        "/pub/" => {
            Response::typed("text/html", page.replace("HOST", request.header("host").unwrap()))
        }
        target if target.starts_with("/latest") => Response::status(404),
        target if target.ends_with('/') => Response::index([""; 0]),
        target => Response::ok(target),
    })
}

#[test]
fn each_direct_child_is_listed_once_and_nothing_else() {
    let origin = site(
        r#"<title>Index of /pub</title><base href="/pub/sub/">
        <a href="?C=N;O=D">Name</a> <a href="/">Parent</a> <a href="..">up</a> <a href="%2e%2e/%2e%2e">up</a>
        <a href="../a.txt"><img></a><a href="../a.txt">a.t..&gt;</a> <a href="/pub/b.txt">b</a>
        <a href="http://HOST/pub/c/">c</a> <a href="deeper.txt">d</a> <a href="//other.invalid/pub/e">e</a>
        <a href="/pub/.index">i</a>"#,
    );
    let mount = Mount::new(&[]);
    let found = mount.sh(&origin.at("pub"), r#"cd "$SITE"; find . -printf '%p:%y '; cat %2Eindex"#);
    assert_eq!(found, ".:d ./%2Eindex:f ./a.txt:f ./b.txt:f ./c:d ./sub:d /pub/.index");
}

#[test]
fn a_listed_name_opens_what_it_was_listed_for_even_if_it_was_typed_before() {
    let origin = site(
        r#"<h1>Index of /pub</h1><a href="a%2520b.txt"></a><a href="why%3F.txt"></a><a href="c%2B%2B.txt"></a>"#,
    );
    let mount = Mount::new(&[]);
    let read = || {
        ["a%20b.txt", "why?.txt", "c++.txt"]
            .map(|name| mount.text(&origin.at(&format!("pub/{name}"))))
    };
    assert_eq!(read(), ["/pub/a%20b.txt", "/pub/why?.txt", "/pub/c++.txt"]);
    assert_eq!(mount.list(&origin.at("pub")).unwrap(), ["a%20b.txt", "c++.txt", "why?.txt"]);
    for _ in 0..2 {
        assert_eq!(read(), ["/pub/a%2520b.txt", "/pub/why%3F.txt", "/pub/c%2B%2B.txt"]);
        mount.control("purge", "all").unwrap();
    }
}

#[test]
fn the_names_of_a_redirected_index_are_those_of_its_target() {
    let (origin, mount) = (site("<h1>Index of /pub</h1><a href=a.txt></a>"), Mount::new(&[]));
    assert_eq!(mount.list(&origin.at("latest")).unwrap(), ["a.txt"]);
    assert_eq!(mount.text(&origin.at("latest/a.txt")), "/pub/a.txt");
}

#[test]
fn an_ordinary_page_opened_as_a_directory_lists_its_links_and_what_was_read() {
    let (origin, mount) = (site("<h1>Welcome</h1><a href=linked.txt></a>"), Mount::new(&[]));
    mount.text(&origin.at("pub/read.txt"));
    mount.text(&origin.at("pub/linked.txt"));
    assert_eq!(mount.list(&origin.at("pub")).unwrap(), ["linked.txt", "read.txt"]);
    assert!(mount.stat(&origin.at("pub")).unwrap().is_file());
}

#[test]
fn the_pages_character_set_is_respected() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/" => Response::typed(
            "text/html; charset=windows-1251",
            *b"<h1>Index of /</h1><a href=%EC%E8%F0>",
        ),
        target => Response::ok(target),
    });
    let mount = Mount::new(&[]);
    assert_eq!(mount.list(&origin.at("")).unwrap(), ["мир"]);
    assert_eq!(mount.text(&origin.at("мир")), "/%EC%E8%F0");
}

#[test]
fn an_index_pins_its_files() {
    let (origin, mount) = (site("<h1>Index of /pub</h1><a href=README></a>"), Mount::new(&[]));
    mount.list(&origin.at("pub")).unwrap();
    assert_eq!(errno(mount.read(&origin.at("pub/README/more"))), libc::ENOTDIR);
    assert_eq!(errno(std::fs::write(mount.path(&origin.at("pub/README")), "x")), libc::EROFS);
    assert_eq!(origin.count(), 1);
}

#[test]
fn a_folder_that_is_listed_as_a_file_is_still_a_folder() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/" => Response::index(["by-stat", "by-open"]),
        target if target.ends_with('/') => Response::index(["a"]),
        target => Response::redirect(&format!("{target}/")),
    });
    let mount = Mount::new(&[]);
    mount.list(&origin.at("")).unwrap();
    assert!(mount.stat(&origin.at("by-stat")).unwrap().is_dir());
    assert_eq!(errno(mount.read(&origin.at("by-open"))), libc::EISDIR);
    assert_eq!(mount.list(&origin.at("by-open")).unwrap(), ["a"]);
}

#[test]
fn find_ends_in_a_tree_without_end_even_if_no_folder_repeats() {
    let origin = Origin::new(|it| Response::index([format!("{}/", it.target.len())]));
    let mount = Mount::new(&[]);
    let script = r#"if find "$SITE" >found 2>error; then exit 1; fi; wc -l <found; grep -o 'Too many levels' error"#;
    assert_eq!(mount.sh(&origin.at(""), script), "65\nToo many levels\n");
}

#[test]
fn files_open_below_an_index_that_is_missing_or_forbidden() {
    let origin = Origin::new(|request| match request.target.as_str() {
        target if target.ends_with(".txt") => Response::ok("here"),
        target if target.starts_with("/closed") => Response::status(403),
        _ => Response::status(404),
    });
    let mount = Mount::new(&[]);
    assert_eq!(errno(mount.list(&origin.at("closed"))), libc::EACCES);
    for directory in ["closed", "missing"] {
        assert_eq!(mount.text(&origin.at(&format!("{directory}/a.txt"))), "here");
        assert_eq!(mount.list(&origin.at(directory)).unwrap(), ["a.txt"]);
    }
}

#[test]
fn ls_needs_no_request_for_each_entry_and_ls_l_asks_side_by_side_for_no_bodies() {
    for directives in ["max-age=3600", "no-store"] {
        let (active, peak) = (AtomicUsize::new(0), Arc::new(AtomicUsize::new(0)));
        let seen = Arc::clone(&peak);
        let origin = Origin::new(move |request| {
            seen.fetch_max(active.fetch_add(1, SeqCst) + 1, SeqCst);
            sleep_ms(60);
            active.fetch_sub(1, SeqCst);
            match request.target.as_str() {
                "/" => Response::index((1..=1000).map(|size| format!("{size}.bin"))),
                target => {
                    Response::pattern(1, target[1..].trim_end_matches(".bin").parse().unwrap())
                }
            }
            .cache(directives)
        });
        let mount = Mount::new(&[]);
        assert_eq!(mount.sh(&origin.at(""), r#"ls "$SITE" | wc -l"#), "1000\n");
        assert_eq!(origin.log(), ["GET /"]);
        let total =
            mount.sh(&origin.at(""), r#"ls -l "$SITE" | awk '{ sum += $5 } END { print sum }'"#);
        assert_eq!(total, "500500\n");
        assert!(origin.log().iter().all(|line| line == "GET /" || line.starts_with("HEAD")));
        assert!(origin.count() <= 1050, "{directives}: {}", origin.count());
        assert!((8..=17).contains(&peak.load(SeqCst)), "{peak:?}");
        assert_eq!(mount.count("requests"), 0);
    }
}

#[test]
fn a_huge_index_lists_in_memory_that_grows_in_step_and_has_a_limit() {
    let origin = Origin::new(|request| {
        let count: usize = request.target.trim_matches('/').parse().unwrap();
        Response::index((0..count).map(|number| format!("package-{number}.deb")))
    });
    let mount = Mount::new(&["--capacity", "1M"]);
    let idle = mount.peak_memory();
    assert_eq!(mount.list(&origin.at("100000")).unwrap().len(), 100_000);
    assert!(mount.peak_memory() - idle < 100_000 * 500, "{}", mount.peak_memory() - idle);
    assert_eq!(errno(mount.list(&origin.at("1000001"))), libc::EFBIG);
    mount.assert_explains("the index page is past the limit");
}

#[test]
fn a_directory_that_redirects_is_followed_to_where_it_leads_now() {
    let version = Arc::new(AtomicUsize::new(1));
    let current = Arc::clone(&version);
    let origin = Origin::new(move |request| match request.target.as_str() {
        "/latest/" => Response::redirect(&format!("/v{}/", current.load(SeqCst))),
        target if target.starts_with("/latest") => Response::status(404),
        target if target.ends_with('/') => Response::index(["a.txt", "sub/"]),
        target => Response::ok(target),
    });
    let mount = Mount::new(&[]);
    mount.list(&origin.at("latest")).unwrap();
    mount.list(&origin.at("latest/sub")).unwrap();
    assert_eq!(mount.text(&origin.at("latest/sub/a.txt")), "/v1/sub/a.txt");
    version.store(2, SeqCst);
    mount.control("purge", "all").unwrap();
    assert_eq!(mount.text(&origin.at("latest/sub/a.txt")), "/v2/sub/a.txt");
}

#[test]
fn a_name_that_is_respelled_after_it_was_pinned_still_opens() {
    let (origin, mount) = (site("<h1>Index of /pub</h1><a href=a%2Bb.txt></a>"), Mount::new(&[]));
    mount.stat(&origin.at("pub/a+b.txt")).unwrap();
    mount.stat(&origin.at("pub")).unwrap();
    assert_eq!(mount.text(&origin.at("pub/a+b.txt")).replace("%2B", "+"), "/pub/a+b.txt");
}
