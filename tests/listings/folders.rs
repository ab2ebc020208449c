//! Folders that tools recognise, that end, and whose time tells of a change.

use std::os::unix::fs::MetadataExt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::*;

/// Index pages with no slash after any link. A folder's name without one redirects.
fn unmarked(files: &Files, request: &Request) -> Response {
    let path = parts_of(request).0;
    match files.response(&path, request) {
        Some(file) => file,
        None if files.below(&format!("{}/", path.trim_end_matches('/'))).is_empty() => {
            Response::status(404)
        }
        None if !path.ends_with('/') => Response::redirect(&format!("{}/", request.target)),
        None => Response::index(
            files.below(&path).iter().map(|(it, _)| it[path.len()..].replace('/', "")),
        ),
    }
}

#[test]
fn a_link_without_a_slash_leads_into_its_folder() {
    let files = Files::of(["pub/plain", "pub/sub/deep/a.txt", "pub/v1.2/b.txt", "pub/z.zarr/0"]);
    let origin = Origin::new(move |request| unmarked(&files, request));
    let script = r#"ls "$SITE" >/dev/null; cat "$SITE/sub/deep/a.txt"; echo; find "$SITE" -type f -printf '%P '
        /usr/bin/python3 -c 'import os; print(sum(len(it[2]) for it in os.walk(os.environ["SITE"])))'"#;
    let expected = "pub/sub/deep/a.txt\nplain sub/deep/a.txt v1.2/b.txt z.zarr/0 4\n";
    assert_eq!(Mount::new(&[]).sh(&origin.at("pub"), script), expected);
}

#[test]
fn a_host_whose_unmarked_links_are_all_files_is_soon_asked_no_more() {
    let files = Files::of((0..500).map(|number| format!("pub/{number}")));
    let origin = Origin::new(move |request| unmarked(&files, request));
    assert_eq!(Mount::new(&[]).list(&origin.at("pub")).unwrap().len(), 500);
    assert!(origin.count() <= 1 + 64 + 8, "{}", origin.count());
}

#[test]
fn a_name_with_a_dot_or_a_redirect_is_a_folder_with_or_without_an_index() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/slashed.zarr/" | "/slashed.v2/" | "/v2/" => Response::index(["a.txt"]),
        "/latest.zarr" => Response::redirect("/v2/"),
        target @ ("/closed.data" | "/hidden.data") => Response::redirect(&format!("{target}/")),
        "/closed.data/" => Response::status(403),
        "/two.zarr/.zarray" | "/three.zarr/zarr.json" => Response::ok("{}"),
        target if target.starts_with("/site/") && !target.ends_with('/') => {
            Response::redirect(&format!("{target}/"))
        }
        _ => Response::status(404),
    });
    let (mount, is_folder) =
        (Mount::new(&[]), |it: std::io::Result<std::fs::Metadata>| it.unwrap().is_dir());
    for name in [
        "slashed.zarr",
        "slashed.v2",
        "latest.zarr",
        "closed.data",
        "hidden.data",
        "two.zarr",
        "three.zarr",
    ] {
        assert!(is_folder(mount.stat(&origin.at(name))), "{name}");
    }
    assert_eq!(mount.list(&origin.at("latest.zarr")).unwrap(), ["a.txt"]);
    assert_eq!(mount.list(&origin.at("two.zarr")).unwrap(), [""; 0]);
    assert_eq!(errno(mount.list(&origin.at("closed.data"))), libc::EACCES);
    // The last is on a site that puts a slash after every name.
    for name in ["none.zarr", "none.v2", "site/none"] {
        assert_eq!(errno(mount.stat(&origin.at(name))), libc::ENOENT, "{name}");
    }
}

#[test]
fn a_loop_of_links_ends_at_its_third_repeat_and_folders_that_only_look_alike_do_not() {
    let site = scratch();
    sh_in(
        &site,
        "mkdir -p own up/sub alike/0/0/0/0/0/0; touch own/a.txt alike/0/0/0/0/0/0/0; ln -s . own/l; ln -s .. up/sub/l",
    );
    let (server, mount) = (Server::nginx(site.path(), "autoindex on;"), Mount::new(&[]));
    let script = r#"cd "$SITE"; if find . >"$OLDPWD/found" 2>"$OLDPWD/errors"; then exit 1; fi; cd - >/dev/null
        grep -c 0 found; grep 'Too many levels' errors | grep -o '\./[a-z/]*'; wc -l <errors
        if cp -r "$SITE/own" copy 2>/dev/null; then exit 1; fi; find copy -type f | wc -l"#;
    assert_eq!(mount.sh(&server.host(), script), "7\n./own/l/l/l\n./up/sub/l/sub/l/sub/l\n2\n3\n");
    mount.assert_explains("the server has a loop of links");
}

#[test]
fn a_folders_time_changes_when_its_listing_does_and_only_then() {
    let root = "b/m/resolve/main/";
    let files = Files::of([format!("{root}d/a.txt")]);
    let served = files.clone();
    let pages = Origin::new(move |request| unmarked(&served, request));
    let origins =
        [s3::PATH_STYLE.serve(&files), webdav::serve(&files), huggingface::serve(&files), pages];
    let mount = Mount::new(&["--default-ttl", "0s"]);
    for (number, origin) in origins.iter().enumerate() {
        let folder = origin.at(&format!("{root}d"));
        let time = || mount.stat(&folder).unwrap().mtime();
        let first = time();
        mount.list(&origin.at(root)).unwrap();
        mount.list(&folder).unwrap();
        assert_eq!(time(), first);
        // A `stat` does not wait long for the listing, so on a busy machine a later one shows the change.
        let after_adding = |name: &str, before: i64| {
            files.set(&format!("{root}d/{number}{name}.txt"), "");
            wait_until("the time changes", || time() != before);
            time()
        };
        let second = after_adding("", first);
        let third = after_adding("-more", second);
        assert!(first < second && second < third && third == time(), "{number}");
    }
}

#[test]
fn python_finds_a_module_that_appears_while_it_runs() {
    let site = scratch();
    sh_in(&site, "mkdir lib; echo 'N = 1' | tee first.py >lib/first.py");
    let server = Server::nginx(site.path(), "autoindex on; add_header Cache-Control no-cache;");
    let mount = Mount::new(&[]);
    for folder in ["", "lib"] {
        let script = format!(
            r#"cd "$SITE"; /usr/bin/python3 -c 'import importlib.util, time, first
assert not importlib.util.find_spec("second")
with open("{}/{folder}/second.py", "w") as file: file.write("N = 2")
deadline = time.monotonic() + 20
while not importlib.util.find_spec("second") and time.monotonic() < deadline: time.sleep(0.1)
import second; print(first.N, second.N)'"#,
            site.path().display()
        );
        assert_eq!(mount.sh(&format!("{}/{folder}", server.host()), &script), "1 2\n");
    }
}

#[test]
fn ls_l_does_not_list_the_hosts_and_folders_that_it_shows() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/" => Response::index(["a/", "b/"]).cache("max-age=3600"),
        _ => Response::index(["x.txt"]).cache("no-store"),
    });
    let other = Origin::new(|request| match request.target.as_str() {
        "/" => Response::index(["x.txt"]).cache("no-store"),
        _ => Response::ok("x"),
    });
    let mount = Mount::new(&["--look-ahead", "off"]);
    for folder in [origin.at(""), origin.at("a"), origin.at("b"), other.at("")] {
        mount.list(&folder).unwrap();
    }
    mount.text(&other.at("x.txt"));
    let before = (origin.count(), other.count());
    let shown = mount.sh(&origin.at(""), r#"ls -l "$SITE" "$SITE/.." "$SITE/../http:""#);
    assert!(shown.contains(&other.address.to_string()) && shown.contains(" b\n"), "{shown}");
    assert_eq!((origin.count(), other.count()), before);
}

#[test]
fn stat_of_a_listed_folder_outlasts_a_silent_or_dead_host_and_shows_a_late_change() {
    let (gate, is_silent) = (Gate::default(), Arc::new(AtomicBool::new(false)));
    let (held, stalls) = (gate.clone(), Arc::clone(&is_silent));
    let mut origin = Origin::new(move |_| match stalls.load(SeqCst) {
        true => {
            held.wait();
            Response::index(["a.txt", "new.txt"]).cache("no-store")
        }
        false => Response::index(["a.txt"]).cache("no-store"),
    });
    let mount = Mount::new(&["--timeout", "1h", "--look-ahead", "off"]);
    let folders = [origin.at(""), origin.at("deep/d")];
    let time = |folder: &String| {
        let attributes = mount.stat(folder).unwrap();
        assert!(attributes.is_dir(), "{folder}");
        attributes.mtime()
    };
    folders.iter().for_each(|folder| _ = mount.list(folder).unwrap());
    let first = time(&folders[0]);
    // A listing is taken at its word for 5 s, and after that even the kind of a name is in question.
    sleep_ms(5100);
    is_silent.store(true, SeqCst);
    let before = origin.count();
    for _ in 0..20 {
        assert_eq!(folders.each_ref().map(time), [first; 2]);
    }
    mount.sh(&folders[1], r#"ls -ld "$SITE"; test -r "$SITE""#);
    assert!(origin.count() <= before + 2, "{:?}", origin.log());
    gate.open();
    wait_until("the host's time changes", || time(&folders[0]) > first);

    origin.stop();
    mount.control("purge", &origin.at("deep/*")).unwrap();
    folders.iter().for_each(|folder| _ = time(folder));
}

#[test]
fn a_listed_folder_that_is_removed_is_missing() {
    let files = Files::of(["b/d/a.txt", "b/e.txt"]);
    let origin = s3::PATH_STYLE.serve(&files);
    let (mount, folder) = (Mount::new(&[]), origin.at("b/d"));
    mount.list(&folder).unwrap();
    files.0.lock().unwrap().remove("b/d/a.txt");
    mount.control("purge", &folder).unwrap();
    wait_until("the folder is gone", || mount.stat(&folder).is_err());
    assert_eq!(errno(mount.stat(&folder)), libc::ENOENT);
}

#[test]
fn a_missing_name_costs_one_request_where_the_index_was_redirected() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/" | "/latest/" => Response::redirect("/v2/"),
        "/v2/" => Response::index(["a.txt"]).cache("max-age=3600"),
        target @ ("/v2/a.txt" | "/v2/hidden.txt" | "/robots.txt") => Response::ok(target),
        target if let Some(name) = target.strip_prefix("/all/") => {
            Response::redirect(&format!("/v2/{name}"))
        }
        _ => Response::status(404),
    });
    for (folder, unlisted, content) in [
        ("latest/", "hidden.txt", "/v2/hidden.txt"),
        ("all/", "hidden.txt", "/v2/hidden.txt"),
        ("", "robots.txt", "/robots.txt"),
    ] {
        let mount = Mount::new(&["--default-ttl", "1h", "--look-ahead", "off"]);
        let at = |name: &str| origin.at(&format!("{folder}{name}"));
        assert_eq!(mount.list(&at("")).unwrap(), ["a.txt"]);
        for ending in ["", ".py", ".zarr"] {
            let asked = requests_of(&origin, || {
                assert_eq!(errno(mount.stat(&at(&format!("x{ending}")))), libc::ENOENT);
                assert_eq!(errno(mount.read(&at(&format!("y{ending}")))), libc::ENOENT);
                assert_eq!(errno(mount.list(&at(&format!("z{ending}")))), libc::ENOENT);
            });
            assert_eq!(asked.len(), 3, "{folder}: {asked:?}");
        }
        assert_eq!(mount.text(&at("a.txt")), "/v2/a.txt");
        assert_eq!(mount.text(&at(unlisted)), content);
    }
}

#[test]
fn look_ahead_works_on_pages_of_only_links_and_on_those_in_xml() {
    for is_xml in [false, true] {
        let files = small_tree("pub/");
        let origin = Origin::new(move |request| {
            let path = parts_of(request).0;
            let line = |(child, size): (String, Option<usize>)| {
                let (name, time) = (&child[path.len()..], r#"mtime="2020-01-01T00:00:00Z""#);
                match size {
                    _ if !is_xml => format!("<a href=\"{name}\">{name}</a>\n"),
                    Some(size) => format!("<file {time} size=\"{size}\">{name}</file>"),
                    None => format!("<directory {time}>{}</directory>", name.replace('/', "")),
                }
            };
            let lines: String = files.below(&path).into_iter().map(line).collect();
            let page = match is_xml {
                true => Response::typed("text/xml", format!("<list>{lines}</list>")),
                false => Response::typed("text/html", format!("<pre>\n{lines}</pre>")),
            };
            files.response(&path, request).unwrap_or(page)
        });
        assert_looks_ahead(&origin, "pub/", "GET /pub/d/\n");
    }
}
