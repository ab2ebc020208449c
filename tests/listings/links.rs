//! Entries whose links lead elsewhere than their names say, and listings that come in pages.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::*;

type Rows = &'static [(&'static str, &'static str)];

/// Serves these indexes. Any other target that has `.txt` or `id=` in it is a file that holds the target.
fn site(pages: &'static [(&'static str, Rows)]) -> Origin {
    Origin::new(move |request| match pages.iter().find(|it| it.0 == request.target) {
        Some((_, rows)) => html(table("Index of /d", rows.iter().copied())),
        None if request.target == "/d" => Response::redirect(pages[0].0),
        None if [".txt", "id="].iter().any(|it| request.target.contains(it)) => {
            Response::ok(request.target.as_str())
        }
        None => Response::status(404),
    })
}

#[test]
fn a_file_opens_the_url_of_its_link() {
    let origin = site(&[(
        "/d/",
        &[
            ("/store/d/a.txt", "a.txt"),
            ("b.txt?download=1", "b.txt"),
            ("get.php?file=d%2Fc+d.txt", "c d.txt"),
            ("/get?id=17", "e.csv"),
            ("f.txt/download", "f.txt"),
            ("/get?id=18", "LICENCE"),
        ],
    )]);
    let expected = "LICENCE=/get?id=18\na.txt=/store/d/a.txt\nb.txt=/d/b.txt?download=1
c d.txt=/d/get.php?file=d%2Fc+d.txt\ne.csv=/get?id=17\nf.txt=/d/f.txt/download\n";
    assert_copies(&origin.at("d"), expected);
}

#[test]
fn a_folder_is_listed_from_the_page_of_its_link() {
    let by_query = site(&[
        ("/d/", &[("?dir=s", "s/")]),
        ("/d/?dir=s", &[("?dir=", ".."), ("s/a.txt", "a.txt"), ("?dir=s/t", "t")]),
        ("/d/?dir=s/t", &[("?dir=s", ".."), ("s/t/b.txt", "b.txt")]),
    ]);
    let by_page = site(&[
        ("/d/catalog.html", &[("s/catalog.html", "s/")]),
        ("/d/s/catalog.html", &[("a.txt", "a.txt"), ("t/catalog.html", "t")]),
        ("/d/s/t/catalog.html", &[("b.txt", "b.txt")]),
    ]);
    let whole_tree = site(&[("/d/", &[("s/a.txt", "s/a.txt"), ("s/t/b.txt", "s/t/b.txt")])]);
    let drawn_tree = site(&[(
        "/d/",
        &[("s/", "s"), ("s/a.txt", "a.txt"), ("s/t/", "t"), ("s/t/b.txt", "b.txt")],
    )]);
    for origin in [by_query, by_page, whole_tree, drawn_tree] {
        assert_copies(&origin.at("d"), "s/a.txt=/d/s/a.txt\ns/t/b.txt=/d/s/t/b.txt\n");
        let script = r#"ls "$SITE" >/dev/null; cat "$SITE/s/t/b.txt"; ls "$SITE/s/t""#;
        assert_eq!(Mount::new(&[]).sh(&origin.at("d"), script), "/d/s/t/b.txtb.txt\n");
    }
}

#[test]
fn links_that_are_not_escaped_have_the_names_of_their_texts() {
    const NAMES: [&str; 6] = ["1%.txt", "C#.txt", "a b.txt", "a%20b.txt", "run:1.txt", "why?.txt"];
    let origin = Origin::new(|request| match request.target.trim_end_matches('/') {
        "/d" => html(table("Index of /d", NAMES.map(|it| (it, it)))),
        target => Response::ok(decoded(target)),
    });
    let script = r#"cd "$SITE/"; for name in *; do echo "$(cat "./$name")"; done"#;
    let expected = NAMES.map(|it| format!("/d/{it}\n")).concat();
    assert_eq!(Mount::new(&[]).sh(&origin.at("d"), script), expected);
}

#[test]
fn another_host_serves_the_files_and_pages_that_are_linked_to_it_and_gets_no_login() {
    let mirror = site(&[
        ("/pub/", &[("a.txt", "a.txt"), ("s/", "s/")]),
        ("/pub/s/", &[("b.txt", "b.txt")]),
        ("/pub/?page=2", &[("c.txt", "c.txt")]),
    ]);
    let there = mirror.url("pub/");
    let front = Origin::new(move |request| match request.target.trim_end_matches('/') {
        _ if request.header("authorization").is_none() => Response::status(401),
        "/moved" => Response::redirect(&there),
        "/linked" => html(
            table("Index of /linked", [(format!("{there}a.txt"), "a.txt")])
                + &format!("<a rel=next href={there}?page=2>More</a>"),
        ),
        _ => Response::status(404),
    });
    let login = r#"headers = { Authorization = "Bearer t" }"#;
    for (folder, second) in [("moved", "s/b.txt=/pub/s/b.txt"), ("linked", "c.txt=/pub/c.txt")] {
        let mount = mount_with(&front, login, &[]);
        let copied = mount.sh(&front.at(folder), &format!("{}; {SHOW_COPY}", COPIERS[0]));
        assert_eq!(copied, format!("a.txt=/pub/a.txt\n{second}\n"));
    }
    assert!(mirror.requests().iter().all(|it| it.header("authorization").is_none()));

    let before = mirror.count();
    let mount = mount_with(&front, login, &["--allow-host", &front.address.to_string()]);
    let script = r#"ls "$SITE" || cat "$SITE/a.txt" || echo refused"#;
    assert_eq!(mount.sh(&front.at("linked"), script), "a.txt\nrefused\n");
    mount.assert_explains("linked to");
    assert_eq!(mirror.count(), before);
}

#[test]
fn a_link_is_taken_from_the_current_listing_and_a_purge_of_its_path_reaches_it() {
    let (version, content) = (Arc::new(AtomicUsize::new(1)), Arc::new(AtomicUsize::new(1)));
    let (listed, served) = (Arc::clone(&version), Arc::clone(&content));
    let origin = Origin::new(move |request| match request.target.as_str() {
        "/d/" => {
            html(table("Index of /d", [(format!("/v{}/a.txt", listed.load(SeqCst)), "a.txt")]))
        }
        target => Response::ok(format!("{target} {}", served.load(SeqCst))),
    });
    let (mount, file) = (Mount::new(&["--default-ttl", "1h"]), origin.at("d/a.txt"));
    mount.list(&origin.at("d")).unwrap();
    assert_eq!(mount.text(&file), "/v1/a.txt 1");
    content.store(2, SeqCst);
    mount.control("purge", &file).unwrap();
    assert_eq!(mount.text(&file), "/v1/a.txt 2");
    version.store(2, SeqCst);
    mount.control("purge", &origin.at("d")).unwrap();
    assert_eq!(mount.text(&file), "/v2/a.txt 2");
}

#[test]
fn a_purge_of_a_folder_on_a_page_for_a_whole_tree_reads_that_page_again() {
    let origin = Origin::new(|request| {
        let path = format!("s/{}.txt", request.nth);
        html(table("Index of /d", [(&path, &path)]))
    });
    let mount = Mount::new(&["--default-ttl", "1h", "--look-ahead", "off"]);
    mount.list(&origin.at("d")).unwrap();
    assert_eq!(mount.list(&origin.at("d/s")).unwrap(), ["0.txt"]);
    mount.control("purge", &origin.at("d/s")).unwrap();
    assert_eq!(mount.list(&origin.at("d/s")).unwrap(), ["1.txt"]);
}

#[test]
fn linked_entries_are_replayed_offline() {
    let origin = site(&[("/d/", &[("?dir=s", "s/")]), ("/d/?dir=s", &[("/get?id=1", "a.txt")])]);
    let cache = scratch();
    for flags in [&[][..], &["--offline"]] {
        let mount = Mount::on_disk(&cache, flags);
        let copied = mount.sh(&origin.at("d"), &format!("{}; {SHOW_COPY}", COPIERS[0]));
        assert_eq!(copied, "s/a.txt=/get?id=1\n");
        mount.stop();
    }
}

#[test]
fn linked_files_are_fetched_ahead_at_their_links() {
    let name = |number| format!("{number}.txt");
    let origin = Origin::new(move |request| match request.target.as_str() {
        "/d/" => {
            html(table("Index of /d", (0..9).map(|it| (format!("/store/{}", name(it)), name(it)))))
        }
        target => Response::ok(target),
    });
    let mount = Mount::new(&[]);
    mount.list(&origin.at("d")).unwrap();
    (0..3).for_each(|number| _ = mount.text(&origin.at(&format!("d/{}", name(number)))));
    let count = || origin.log().iter().filter(|it| it.ends_with("/3.txt")).count();
    wait_until("the next file is fetched ahead", || count() > 0);
    assert_eq!((mount.text(&origin.at("d/3.txt")).as_str(), count()), ("/store/3.txt", 1));
    assert!(!origin.log().iter().any(|it| it.contains("/d/") && it.ends_with(".txt")));
}

/// Two names on each page. `pager` gives the markup or the header for the link to the next.
fn paged(files: Files, pager: fn(String, &str) -> Response) -> Origin {
    Origin::new(move |request| {
        let (path, query) = parts_of(request);
        let number: usize = query.get("page").map_or(1, |it| it.parse().unwrap());
        let names = Vec::from_iter(files.below("d/").into_iter().map(|(it, _)| it[2..].to_owned()));
        let page =
            table("Index of /d", names.iter().skip(2 * number - 2).take(2).map(|it| (it, it)));
        files.response(&path, request).unwrap_or_else(|| match 2 * number < names.len() {
            true => pager(page, &format!("/d/?page={}", number + 1)),
            false => html(page),
        })
    })
}

#[test]
fn every_kind_of_pager_is_followed() {
    let pagers: [fn(String, &str) -> Response; 5] = [
        |page, next| html(format!("{page}<a rel='nofollow next' href={next}>Weiter</a>")),
        |page, next| html(format!("<link rel=next href={next}>{page}")),
        |page, next| html(page).header("Link", format!("<{next}>; rel=next")),
        |page, next| html(format!("{page}<a href={next}>Next page &raquo;</a>")),
        |page, next| html(format!("{page}<a href={next}>{}</a>", &next[next.len() - 1..])),
    ];
    for pager in pagers {
        let origin = paged(Files::of((1..=5).map(|it| format!("d/{it}.txt"))), pager);
        let script = r#"cp -r "$SITE" copy; cat copy/*"#;
        assert_eq!(
            Mount::new(&[]).sh(&origin.at("d"), script),
            "d/1.txtd/2.txtd/3.txtd/4.txtd/5.txt"
        );
    }
}

#[test]
fn a_later_page_is_never_older_than_the_first() {
    let files = Files::of(["d/2.txt", "d/3.txt", "d/4.txt"]);
    let origin =
        paged(files.clone(), |page, next| html(format!("{page}<a rel=next href={next}></a>")));
    let mount = Mount::new(&["--default-ttl", "1h"]);
    assert_eq!(mount.list(&origin.at("d")).unwrap().len(), 3);
    files.set("d/1.txt", "");
    mount.control("purge", &origin.at("d")).unwrap();
    assert_eq!(mount.list(&origin.at("d")).unwrap(), ["1.txt", "2.txt", "3.txt", "4.txt"]);
}
