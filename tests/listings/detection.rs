//! What it costs to find out how a host lists, and the setting that says so.

use super::*;

#[test]
fn reads_on_an_ordinary_site_pay_nothing_and_its_listings_three_requests_in_all() {
    let origin = Origin::new(|request| match request.target.as_str() {
        target if target.contains("none") => {
            Response::typed("application/xml", "<e/>").with_status(404)
        }
        target if target.ends_with('/') => Response::typed("text/html", "<h1>Hello</h1>"),
        _ => Response::typed("application/xml", "<feed/>"),
    });
    let mount = Mount::new(&[]);
    let names =
        ["feed", "api/users", "none", "none.txt", "none.xyzzy", "o/m/resolve/main/none.json"];
    names.iter().for_each(|name| _ = mount.read(&origin.at(name)));
    let mut expected = names.map(|name| format!("GET /{name}")).to_vec();
    expected.insert(3, "GET /none/".to_owned());
    assert_eq!(origin.log(), expected);

    let asked = requests_of(&origin, || {
        (0..20).for_each(|number| _ = mount.list(&origin.at(&format!("d{number}"))).unwrap());
    });
    assert_eq!(
        (asked.len(), asked.iter().filter(|it| it.starts_with("PROPFIND")).count()),
        (23, 3)
    );
}

#[test]
fn once_a_host_is_known_a_folder_costs_one_request_and_a_missing_name_in_it_one_more() {
    let root = "b/m/resolve/main/";
    let files = Files::of(["d/a.txt", "e/a.txt"].map(|path| format!("{root}{path}")));
    let pages = Origin::new(|request| match request.target.contains("none") {
        true => Response::status(404),
        false => Response::index(["a.txt"]),
    });
    for origin in
        [s3::PATH_STYLE.serve(&files), webdav::serve(&files), huggingface::serve(&files), pages]
    {
        let mount = Mount::new(&["--default-ttl", "1h"]);
        let at = |path: &str| origin.at(&format!("{root}{path}"));
        let cost = |action: &dyn Fn()| requests_of(&origin, action).len();
        mount.list(&at("d")).unwrap();
        assert_eq!(cost(&|| assert_eq!(mount.list(&at("e")).unwrap(), ["a.txt"])), 1);
        for ending in ["", ".py", ".zarr"] {
            let name = |number: u8| at(&format!("e/none-{}{ending}", (b'a' + number) as char));
            assert_eq!(
                cost(&|| assert_eq!(errno(mount.stat(&name(0))), libc::ENOENT)),
                1,
                "{ending}"
            );
            assert_eq!(
                cost(&|| assert_eq!(errno(mount.read(&name(1))), libc::ENOENT)),
                1,
                "{ending}"
            );
            assert_eq!(
                cost(&|| assert_eq!(errno(mount.list(&name(2))), libc::ENOENT)),
                1,
                "{ending}"
            );
        }
    }
}

#[test]
fn a_name_that_its_listing_lacks_still_opens() {
    let files = Files::of(["b/old.txt"]);
    let (origin, mount) = (s3::PATH_STYLE.serve(&files), Mount::new(&[]));
    mount.list(&origin.at("b")).unwrap();
    files.set("b/new.txt", "new");
    assert_eq!(mount.stat(&origin.at("b/new.txt")).unwrap().len(), 3);
    assert_eq!(mount.text(&origin.at("b/new.txt")), "new");
}

#[test]
fn the_setting_overrides_detection() {
    let root = "b/m/resolve/main/";
    let origin = Origin::new(move |request| {
        let only = |name: &str| Files::of([format!("{root}{name}.txt")]);
        match request.target.as_str() {
            _ if request.method == "PROPFIND" => webdav::respond(&only("webdav"), request),
            target if target.contains('?') => s3::PATH_STYLE.respond(&only("s3"), request),
            target if target.starts_with("/api") => {
                huggingface::respond(&only("huggingface"), request, None)
            }
            target if target.ends_with('/') => {
                Response::typed("text/html", "<h1>Our files</h1><a href=html.txt>One</a>")
            }
            target => Response::redirect(&format!("{target}/")),
        }
    });
    for choice in ["s3", "webdav", "huggingface", "html"] {
        let mount = mount_with(&origin, &format!("listing = \"{choice}\""), &[]);
        let expected = [format!("{choice}.txt")];
        let asked =
            requests_of(&origin, || assert_eq!(mount.list(&origin.at(root)).unwrap(), expected));
        assert_eq!(asked.len(), 1, "{asked:?}");
        let fresh = mount_with(&origin, &format!("listing = \"{choice}\""), &[]);
        assert!(fresh.stat(&origin.at(root.trim_end_matches('/'))).unwrap().is_dir(), "{choice}");
    }
    let mount = mount_with(&origin, r#"listing = "none""#, &[]);
    assert_eq!(
        requests_of(&origin, || assert_eq!(mount.list(&origin.at(root)).unwrap(), [""; 0])),
        [""; 0]
    );

    let script = r#"printf '[hosts.h]\nlisting = "ftp"\n' >bad.toml; ! $BIN mount other --config bad.toml 2>&1"#;
    let refusal = mount.sh("", script);
    assert!(refusal.contains(r#"line 2: "listing": expected "s3", "webdav""#), "{refusal}");
}

#[test]
fn an_api_that_was_chosen_and_does_not_answer_is_an_error() {
    let origin = Origin::new(|_| Response::index(["a.txt"]));
    let mount = mount_with(&origin, r#"listing = "s3""#, &[]);
    assert_eq!(errno(mount.list(&origin.at("b"))), libc::EIO);
    mount.assert_explains("does not answer with a listing of S3");
}
