//! Folders that tools recognise, that end, and whose time tells of a change.

use std::os::unix::fs::MetadataExt;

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
        files.set(&format!("{root}d/{number}.txt"), "");
        let second = time();
        files.set(&format!("{root}d/{number}-more.txt"), "");
        let third = time();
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
            r#"cd "$SITE"; /usr/bin/python3 -c 'import importlib.util, first
assert not importlib.util.find_spec("second")
with open("{}/{folder}/second.py", "w") as file: file.write("N = 2")
import second; print(first.N, second.N)'"#,
            site.path().display()
        );
        assert_eq!(mount.sh(&format!("{}/{folder}", server.host()), &script), "1 2\n");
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
