//! Listings that lack names, and folders that cannot be listed. Each ends in an error.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::*;

/// `d` lists `a.txt` and the folder `s`, whose page is `page`.
fn with_subfolder(page: impl Fn(&Request) -> Response + Send + Sync + 'static) -> Origin {
    Origin::new(move |request| match request.target.as_str() {
        target @ ("/d" | "/d/s") => Response::redirect(&format!("{target}/")),
        "/d/" => Response::index(["a.txt", "s/"]).cache("no-store"),
        target if target.ends_with(".txt") => Response::ok(target),
        _ => page(request),
    })
}

/// Runs rsync on a copy that has `s/kept.txt`. It must fail, and keep that file.
#[track_caller]
fn assert_rsync_keeps(mount: &Mount, site: &str) {
    let script = r#"mkdir -p old/s; touch old/s/kept.txt
        if rsync -r --delete "$SITE/" old >&2; then echo synced; fi; ls old/s/kept.txt"#;
    assert_eq!(mount.sh(site, script), "old/s/kept.txt\n");
}

#[test]
fn a_listed_folder_that_cannot_be_listed_fails_every_copy() {
    type Page = fn(&Request) -> Response;
    let faults: [(Page, &str); 17] = [
        (|_| challenge(), "sends another page in place of its index"),
        (|_| html("<h1>Our photos</h1><a href=x.txt>One of them</a>").etag(1), "another page"),
        (|_| html(table("Some of them", [("x.txt", "x.txt")])).etag(1), "another page"),
        (|_| Response::typed("application/json", "{}"), "another page"),
        (|_| html(""), "another page"),
        (|_| html("<ul><li><a href=x.txt>x.txt</a></ul>").etag(1), "another page"),
        (|_| html("<h1>Directory Listing Denied</h1>"), "another page"),
        (
            |it| {
                if it.target == "/" { Response::index(["x.txt"]) } else { Response::redirect("/") }
            },
            "redirected to one above it",
        ),
        (
            |_| html("<h1>Index of /d/s</h1><a href=x.txt>x.txt</a><script>t.insertRow()</script>"),
            "script",
        ),
        (|_| html("<ul></ul>").etag(1), "another page"),
        (|_| html("<table><tr><td>Access denied</table>"), "another page"),
        (|_| html("<meta http-equiv=Refresh content=1><ul></ul>"), "another page"),
        (|_| Response::status(404), "but the server has no page for it"),
        (|_| Response::status(403), "403"),
        (
            |_| html("<title>Index of /d/s</title><div id=rows></div><script src=/l.js></script>"),
            "script",
        ),
        (|_| Response::index(["x.txt", "a%2Fb", "c%00"]), "\"a/b\" cannot be given a file name"),
        (|_| html(table("Index of /d/s", [("ftp://h/x.txt", "x.txt")])), "no http or https URL"),
    ];
    for (page, cause) in faults {
        let origin = with_subfolder(page);
        assert_copies_fail(&origin.at("d"), cause);
        let mount = Mount::new(&[]);
        mount.text(&origin.at("d/s/read.txt"));
        assert_rsync_keeps(&mount, &origin.at("d"));
    }
}

#[test]
fn a_listed_folder_whose_list_is_empty_is_an_empty_folder() {
    for (kind, page) in [
        ("application/json", "[\n\n]"),
        ("text/html", "<html><body><ul></ul></body></html>"),
        ("text/html", "<title>Files</title><h1>s</h1><table><tr><th>Name<th>Size</table>"),
    ] {
        let origin = with_subfolder(move |_| Response::typed(kind, page));
        for copier in COPIERS {
            let script = format!("{copier}\nfind copy -printf '%y %p\\n' | sort");
            let copied = Mount::new(&[]).sh(&origin.at("d"), &script);
            assert_eq!(copied, "d copy\nd copy/s\nf copy/a.txt\n", "{page}");
        }
    }
}

#[test]
fn an_empty_folder_is_not_doubted_for_a_script_that_its_parent_has_too() {
    let origin = Origin::new(|request| {
        let rows = if request.target.contains("/s") { "" } else { "<li><a href=/d/s/>s/</a>" };
        html(format!("<title>Index of /</title><script>x.innerHTML = 1</script><ul>{rows}</ul>"))
    });
    let script = r#"cp -r "$SITE/" copy; find copy -type d"#;
    assert_eq!(Mount::new(&[]).sh(&origin.at("d"), script), "copy\ncopy/s\n");
}

#[test]
fn rsync_keeps_a_listed_file_whose_link_gives_404() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/d" | "/d/" => Response::index(["s/"]),
        "/d/s/" => Response::index(["kept.txt"]),
        _ => Response::status(404),
    });
    let mount = Mount::new(&[]);
    assert_rsync_keeps(&mount, &origin.at("d"));
    mount.assert_explains("its folder lists this name, but the link gives HTTP 404");
    assert_eq!(errno(mount.stat(&origin.at("d/s/kept.txt"))), libc::ENOENT);
}

#[test]
fn it_stays_a_folder_after_its_parents_listing_has_expired() {
    let (origin, mount) = (with_subfolder(|_| challenge()), Mount::new(&[]));
    mount.list(&origin.at("d")).unwrap();
    mount.control("purge", "all").unwrap();
    assert!(mount.stat(&origin.at("d/s")).unwrap().is_dir());
    mount.control("purge", "all").unwrap();
    assert_eq!(errno(mount.list(&origin.at("d/s"))), libc::EIO);
}

#[test]
fn a_folder_that_is_linked_without_a_slash_is_not_copied_as_its_page() {
    for server in ["nginx", "other"] {
        let origin = Origin::new(move |request| match request.target.as_str() {
            target @ ("/d" | "/d/s") => Response::redirect(&format!("{target}/")),
            "/d/" => Response::index(["s"]).header("Server", server),
            _ => challenge(),
        });
        assert_copies_fail(&origin.at("d"), "its parent lists this folder");
    }
}

#[test]
fn a_folder_that_has_had_an_index_does_not_turn_into_the_page_that_replaces_it() {
    for fault in [challenge, || Response::status(404)] {
        let is_broken = Arc::new(AtomicBool::new(false));
        let fails = Arc::clone(&is_broken);
        let origin = with_subfolder(move |_| match fails.load(SeqCst) {
            true => fault().cache("no-store"),
            false => Response::index(["kept.txt", "read.txt"]),
        });
        let (mount, folder) = (Mount::new(&[]), origin.at("d/s"));
        mount.list(&folder).unwrap();
        mount.text(&origin.at("d/s/read.txt"));
        is_broken.store(true, SeqCst);
        mount.control("purge", "all").unwrap();
        mount.text(&origin.at("d/s/read.txt"));
        let script = r#"mkdir old; touch old/kept.txt
            cp -r "$SITE" copy || rsync -r --delete "$SITE/" old >&2 || ls old/kept.txt"#;
        assert_eq!(mount.sh(&folder, script), "old/kept.txt\n");
        is_broken.store(false, SeqCst);
        assert_eq!(mount.list(&folder).unwrap(), ["kept.txt", "read.txt"]);
    }
}

#[test]
fn a_folder_that_the_user_names_and_that_never_had_an_index_lists_what_was_read() {
    let (origin, mount) = (with_subfolder(|_| challenge()), Mount::new(&[]));
    mount.text(&origin.at("d/s/read.txt"));
    assert_eq!(mount.list(&origin.at("d/s")).unwrap(), ["read.txt"]);
}

#[test]
fn a_listing_that_breaks_off_gives_its_known_names_and_then_an_error() {
    for (fault, cause) in
        [(challenge as fn() -> _, "page 2 is not"), (|| Response::status(404), "404")]
    {
        let origin = with_subfolder(move |request| match request.target.as_str() {
            "/d/s/" => Response::index(["x.txt"]).header("Link", "<?p=2>; rel=next"),
            _ => fault(),
        });
        let mount = Mount::new(&[]);
        assert_eq!(mount.sh(&origin.at("d/s"), r#"ls "$SITE" || echo failed"#), "x.txt\nfailed\n");
        mount.assert_explains(cause);
        assert_rsync_keeps(&mount, &origin.at("d"));
    }
}

#[test]
fn caddy_cuts_a_folder_at_10000_names_and_that_is_an_error() {
    let site = scratch();
    sh_in(&site, "mkdir cut whole; touch cut/{0..10000}.txt whole/{1..9999}.txt");
    let (server, mount) = (Server::caddy(site.path()), Mount::new(&[]));
    let script = r#"ls "$SITE/whole" | wc -l; { ls "$SITE/cut" || echo failed >&3; } 3>status | wc -l; cat status"#;
    assert_eq!(mount.sh(&server.host(), script), "9999\n10000\nfailed\n");
    mount.assert_explains("this server cuts its list");
}

#[test]
fn a_subfolder_of_nginx_with_its_own_index_html_is_an_error() {
    let site = scratch();
    sh_in(&site, "mkdir -p pub/s; touch pub/s/kept.txt; echo '<h1>Hello</h1>' >pub/s/index.html");
    let server = Server::nginx(site.path(), "autoindex on;");
    assert_copies_fail(&format!("{}/pub", server.host()), "its parent lists this folder");
    assert_rsync_keeps(&Mount::new(&[]), &format!("{}/pub", server.host()));
}

#[test]
fn a_page_in_place_of_a_listed_file_is_an_error_and_a_file_that_is_only_typed_as_one_is_not() {
    let origin = Origin::new(|request| match request.target.trim_end_matches('/') {
        "/filtered" => Response::index(["a.tar.gz"]),
        "/viewer" => html(table("Index of /viewer", [("/show?file=a.nc", "a.nc")])),
        "/broken" => html(table("Index of /broken", [("/none/a.txt", "a.txt")])),
        "/script" => Response::index(["setup.py"]),
        "/pages" => Response::index(["a.html"]),
        "/pages/a.html" => challenge().cache("no-store"),
        "/bare" => Response::index(["data"]),
        "/typed" => Response::index(["a.csv", "b.php"]),
        "/typed/a.csv" => html("1,2"),
        "/none/a.txt" => Response::status(404),
        _ => challenge(),
    });
    for folder in ["filtered", "viewer", "script", "bare", "pages"] {
        assert_copies_fail(&origin.at(folder), "sends a web page in its place");
    }
    assert_copies_fail(&origin.at("broken"), "the link gives HTTP 404");
    let script = r#"cp -r "$SITE" copy; cat copy/a.csv; grep -c checking copy/b.php"#;
    assert_eq!(Mount::new(&[]).sh(&origin.at("typed"), script), "1,21\n");
}

#[test]
fn offline_a_listed_folder_whose_listing_is_not_stored_is_an_error() {
    let (origin, cache) =
        (with_subfolder(|_| Response::index(["kept.txt", "read.txt"])), scratch());
    let mount = Mount::on_disk(&cache, &["--record", "--look-ahead", "off"]);
    mount.sh(&origin.at("d"), r#"ls "$SITE"; cat "$SITE/a.txt" "$SITE/s/read.txt""#);
    mount.stop();
    assert_rsync_keeps(&Mount::on_disk(&cache, &["--offline"]), &origin.at("d"));
}

#[test]
fn a_purge_reaches_a_listing_that_is_in_flight() {
    type Respond = fn(&Files, &Request) -> Response;
    let page: Respond = |files, _| Response::index(files.below("b/").iter().map(|it| &it.0[2..]));
    let bucket: Respond = |files, request| s3::PATH_STYLE.respond(files, request);
    for (respond, listing) in [(page, "html"), (bucket, "s3"), (webdav::respond, "webdav")] {
        let (files, gate) = (Files::of(["b/old.txt"]), Gate::default());
        let (served, held, answered) = (files.clone(), gate.clone(), Gate::default());
        let is_answered = answered.clone();
        let origin = Origin::new(move |request| {
            let response = respond(&served, request);
            is_answered.open();
            held.wait();
            response
        });
        let mount =
            mount_with(&origin, &format!("listing = \"{listing}\""), &["--default-ttl", "1h"]);
        std::thread::scope(|scope| {
            scope.spawn(|| mount.list(&origin.at("b")).unwrap());
            answered.wait();
            files.set("b/new.txt", "");
            mount.control("purge", &origin.at("b")).unwrap();
            gate.open();
        });
        assert_eq!(mount.list(&origin.at("b")).unwrap(), ["new.txt", "old.txt"], "{listing}");
    }
}
