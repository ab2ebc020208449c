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
