//! WebDAV shares, and that the answer to a PROPFIND is kept apart from that to a GET.

use super::*;

/// The folders have no pages.
pub fn respond(files: &Files, request: &Request) -> Response {
    let path = parts_of(request).0;
    let folder = format!("{}/", path.trim_end_matches('/')).trim_start_matches('/').to_owned();
    let members = files.below(&folder);
    if request.method != "PROPFIND" || members.is_empty() {
        let refusal = || Response::status(if members.is_empty() { 404 } else { 405 });
        return files.response(&path, request).unwrap_or_else(refusal);
    }
    assert_eq!(request.header("depth"), Some("1"));
    assert!(request.header("if-none-match").is_none() && !request.body.is_empty());
    let member = |(path, size): (String, Option<usize>)| {
        let properties = size.map_or("<resourcetype><collection/></resourcetype>".into(), |size| {
            format!("<getcontentlength>{size}</getcontentlength><getlastmodified>{MODIFIED}</getlastmodified>")
        });
        format!(
            "<response><href>/{}</href><propstat><prop>{properties}</prop><status>HTTP/1.1 200 OK</status></propstat></response>",
            encoded(&path).replace("%2E", ".")
        )
    };
    let members: String = [(folder, None)].into_iter().chain(members).map(member).collect();
    let body = format!("<multistatus xmlns=\"DAV:\">{members}</multistatus>");
    Response::typed("text/xml", body).with_status(207).etag(1)
}

pub fn serve(files: &Files) -> Origin {
    let files = files.clone();
    Origin::new(move |request| respond(&files, request))
}

#[test]
fn a_folder_keeps_its_own_page_beside_its_listing_even_after_a_redirect() {
    let files = Files::of(["v2/a.txt"]);
    let origin = Origin::new(move |request| match (&request.method[..], &request.target[..]) {
        (_, "/latest/") => Response::status(301).header("Location", "/v2/"),
        ("GET", "/v2/") => Response::typed("text/html", "<h1>Welcome</h1>"),
        _ => respond(&files, request),
    });
    let mount = Mount::new(&[]);
    for folder in ["latest", "v2", "latest"] {
        assert_eq!(mount.list(&origin.at(folder)).unwrap(), ["a.txt"]);
        assert_eq!(mount.text(&origin.at(&format!("{folder}/.index"))), "<h1>Welcome</h1>");
    }
}

#[test]
fn a_private_listing_takes_the_login_and_reaches_no_guest() {
    let files = Files::of(["d/secret-name.txt"]);
    let origin = Origin::new(move |request| match request.header("authorization") {
        Some("Bearer the-token") => respond(&files, request),
        _ => Response::status(401),
    });
    let (cache, login) = (scratch(), r#"headers = { Authorization = "Bearer the-token" }"#);
    let disk = ["--disk", cache.path().to_str().unwrap()];
    let owner = mount_with(&origin, login, &[&disk[..], &["--proxy", "127.0.0.1:0"]].concat());
    assert_eq!(owner.list(&origin.at("d")).unwrap(), ["secret-name.txt"]);
    let curl = format!("curl -s -w '%{{http_code}} ' -x {}", owner.address("--proxy"));
    let script = format!(
        "{curl} {0}; {curl} -X PROPFIND {0}; {curl} --request-target '{0}#propfind' {0}",
        origin.url("d/")
    );
    let seen = owner.sh("", &script);
    assert!(seen.starts_with("401 401 ") && !seen.contains("secret-name"), "{seen}");
    owner.stop();

    assert_eq!(sh_in(&cache, "grep -rl the-token . || true"), "");
    let stranger = mount_with(&origin, r#"listing = "webdav""#, &disk);
    assert_eq!(errno(stranger.list(&origin.at("d"))), libc::EACCES);
}

#[test]
fn a_listing_that_may_not_be_stored_stays_off_the_disk() {
    let files = Files::of(["d/secret-name.txt"]);
    let origin = Origin::new(move |request| respond(&files, request).cache("no-store"));
    let cache = scratch();
    let mount = Mount::on_disk(&cache, &[]);
    assert_eq!(mount.list(&origin.at("d")).unwrap(), ["secret-name.txt"]);
    mount.stop();
    assert_eq!(sh_in(&cache, "grep -rl secret . || true"), "");
}

#[test]
fn a_listing_that_is_cut_off_is_an_error() {
    let files = small_tree("");
    let origin = Origin::new(move |request| respond(&files, request).chunked().cut_after(500));
    assert_eq!(errno(Mount::new(&[]).list(&origin.at("a"))), libc::EIO);
}

#[test]
fn look_ahead_works_on_a_share() {
    assert_looks_ahead(&serve(&small_tree("dav/")), "dav/", "PROPFIND /dav/d/");
}

#[test]
fn listings_are_stored_purged_and_replayed() {
    let files = small_tree("dav/");
    assert_is_stored(&serve(&files), "dav/", &files);
}

/// How servers answer the GET of a folder.
pub const FOLDER_ANSWERS: [fn(&Request) -> Response; 7] = [
    |_| html("This address is for WebDAV clients, and has nothing to show in a browser."),
    |_| Response::typed("text/plain", "A collection."),
    |_| Response::typed("httpd/unix-directory", ""),
    |_| Response::status(501),
    |_| Response::status(405),
    |_| Response::status(403),
    |request| match request.target.ends_with('/') {
        true => Response::status(403),
        false => Response::redirect(&format!("{}/", request.target)),
    },
];

pub fn respond_with(
    files: &Files,
    request: &Request,
    folder: fn(&Request) -> Response,
) -> Response {
    let path = format!("{}/", parts_of(request).0.trim_end_matches('/'));
    match request.method == "PROPFIND" || files.below(&path).is_empty() {
        true => respond(files, request),
        false => folder(request),
    }
}

#[test]
fn every_tool_walks_a_cold_share_however_it_answers_the_get_of_a_folder() {
    for answer in FOLDER_ANSWERS {
        let files = Files::of(["files/d/a.txt", "files/d/old.zip/b.txt"]);
        let origin = Origin::new(move |request| respond_with(&files, request, answer));
        let site = origin.at("files/d");
        assert_copies(&site, "a.txt=files/d/a.txt\nold.zip/b.txt=files/d/old.zip/b.txt\n");
        for script in [r#"find "$SITE" -type f | wc -l"#, r#"grep -r files/ "$SITE" | wc -l"#] {
            assert_eq!(Mount::new(&[]).sh(&site, script), "2\n", "{script}: {:?}", origin.log());
        }
    }
}

#[test]
fn the_notice_of_a_folder_still_reads_and_does_not_hide_the_folder() {
    let files = Files::of(["backup.zip/a.txt"]);
    let origin = Origin::new(move |request| respond_with(&files, request, FOLDER_ANSWERS[0]));
    let (mount, site) = (Mount::new(&[]), origin.at("backup.zip"));
    assert!(mount.text(&site).starts_with("This address"));
    assert!(mount.text(&format!("{site}/.index")).starts_with("This address"));
    assert_eq!(origin.count(), 2);
    assert!(mount.stat(&site).unwrap().is_dir());
    assert_eq!(mount.list(&site).unwrap(), ["a.txt"]);
}

#[test]
fn the_pages_of_a_propfind_are_followed_and_replayed_even_with_a_secret_in_their_link() {
    let origin =
        Origin::new(|request| match (request.method.as_str(), parts_of(request).1.len()) {
            ("PROPFIND", 0) => respond(&Files::of(["d/1.txt"]), request)
                .header("Link", "</d/?token=the-cursor>; rel=\"next\""),
            _ => respond(&Files::of(["d/2.txt"]), request),
        });
    let cache = scratch();
    for flags in [&[][..], &[], &["--offline"]] {
        let mount = Mount::on_disk(&cache, flags);
        assert_eq!(mount.list(&origin.at("d")).unwrap(), ["1.txt", "2.txt"], "{flags:?}");
        mount.stop();
    }
    assert_eq!(sh_in(&cache, "grep -rl the-cursor . || true"), "");
}

#[test]
fn the_files_of_a_share_that_was_redirected_open() {
    let share = serve(&Files::of(["v2/a.txt", "v2/s/b.txt"]));
    let target = share.url("v2/");
    let front = Origin::new(move |request| match request.target.trim_end_matches('/') {
        "/latest" => Response::status(301).header("Location", &target),
        _ => Response::status(404),
    });
    assert_copies(&front.at("latest"), "a.txt=v2/a.txt\ns/b.txt=v2/s/b.txt\n");
}
