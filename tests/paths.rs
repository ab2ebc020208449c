//! How a path becomes a URL.

use std::os::unix::fs::MetadataExt;

use crate::support::*;

fn echo(request: &Request) -> Response {
    Response::ok(request.target.clone())
}

#[test]
fn names_become_the_request_target() {
    let (origin, mount) = (Origin::new(echo), Mount::new(&[]));
    let signed = format!("a.bin?signature={}", "x".repeat(900));
    for (path, target) in [
        ("a/b.html", "/a/b.html"),
        ("find?q=a&dir=x/y", "/find?q=a&dir=x/y"),
        ("find?u=a%2F%2Fb%2F", "/find?u=a%2F%2Fb%2F"),
        ("find?u=a//b", "/find?u=a/b"),
        ("find?u=a/.index", "/find?u=a/.index"),
        ("?page=2", "/?page=2"),
        ("año 1.txt", "/a%C3%B1o%201.txt"),
        ("C#.txt", "/C%23.txt"),
        ("a%20b.txt", "/a%20b.txt"),
        ("100%.txt", "/100%25.txt"),
        ("a\r\nHost: x", "/a%0D%0AHost:%20x"),
        (".index", "/"),
        ("docs/.index", "/docs/"),
        (&signed, &format!("/{signed}")),
    ] {
        assert_eq!(mount.text(&origin.at(path)), target);
    }
    assert_eq!(mount.text(&format!("{}?q=1", origin.address)), "/?q=1");
    assert_eq!(errno(mount.read(&origin.at("docs/"))), libc::ENOTDIR);
    assert_eq!(errno(mount.read(&origin.at("a/%2e%2e/x"))), libc::ENOENT);
}

#[test]
fn a_pasted_url_opens_and_loopback_is_plain_http() {
    let mount = Mount::new(&[]);
    let (v4, v6) = (Origin::new(echo), Origin::on("[::1]:0", echo));
    let port = v4.address.port();
    assert_eq!(mount.text(&v4.url("a?b=c")), "/a?b=c");
    assert_eq!(mount.text(&format!("http:/localhost:{port}/a")), "/a");
    assert_eq!(mount.text(&format!("localhost:{port}/b")), "/b");
    assert_eq!(mount.text(&v6.at("c")), "/c");
    assert_eq!(errno(mount.read(&format!("https:/localhost:{port}/d"))), libc::EIO);
    assert_eq!(v4.count(), 3, "https never falls back to http");
}

/// A proxy on loopback stands in for the web, and shows which URL a path stands for.
#[test]
fn other_hosts_are_https_unless_on_port_80() {
    let proxy = Origin::new(|request| match request.method.as_str() {
        "CONNECT" => Response::status(403),
        _ => echo(request),
    });
    let mount =
        Mount::with_env(&[], &[("http_proxy", &proxy.url("")), ("https_proxy", &proxy.url(""))]);
    for path in ["site.test/a", "site.test:8443/a", "bücher.test/a"] {
        assert_eq!(errno(mount.read(path)), libc::EIO);
    }
    assert_eq!(
        proxy.log(),
        ["CONNECT site.test:443", "CONNECT site.test:8443", "CONNECT xn--bcher-kva.test:443"]
    );

    let spellings = ["http:/xn--bcher-kva.test/a", "Bücher.TEST:80/a", "HTTP://bücher.test:80/a"];
    for path in spellings {
        assert_eq!(mount.text(path), "http://xn--bcher-kva.test/a");
    }
    assert_eq!((proxy.count(), mount.count("entries")), (4, 1), "all spellings share one entry");
    let inodes = spellings.map(|path| mount.stat(path).unwrap().ino());
    assert_eq!(inodes, [inodes[0]; 3]);
}

#[test]
fn a_host_is_a_directory_at_no_cost() {
    let (origin, mount) = (Origin::new(echo), Mount::new(&["--allow-host", "127.0.0.1"]));
    for host in [&origin.at(""), "no-such-host.invalid", "https:", "http:/a.invalid:81"] {
        assert!(mount.stat(host).unwrap().is_dir(), "{host}");
    }
    for name in [".git", ".Trash-1000", "a b", "ftp:", "http:/.git", "me:hunter2@a.invalid"] {
        assert_eq!(errno(mount.stat(name)), libc::ENOENT, "{name}");
    }
    assert_eq!(mount.count("origin_requests"), 0);
    mount.assert_explains("***@a.invalid\ta user or password does not belong in a path");
    assert!(!mount.log().contains("hunter2"));
}

#[test]
fn a_file_holds_what_curl_would_save() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/old" => Response::redirect("new/place?x=1#part"),
        "/empty" => Response::status(204),
        _ => Response::pattern(1, 70_000),
    });
    let script = format!(
        r#"for name in old empty; do curl -sSL {}$name | cmp - "$SITE/$name"; done; wc -c <"$SITE/old""#,
        origin.url("")
    );
    assert_eq!(Mount::new(&[]).sh(&origin.at(""), &script), "70000\n");
}

#[test]
fn stat_and_extended_attributes_describe_the_file() {
    let origin = Origin::new(|_| {
        let response = Response::typed("application/json; charset=utf-8", "[1, 2]").etag("v1");
        response.header("Last-Modified", "Wed, 01 Jan 2020 12:00:00 GMT")
    });
    let mount = Mount::new(&[]);
    for name in ["a.json", "api"] {
        let script = r#"describe() { stat -c '%F %s %Y' "$SITE"; getfattr --absolute-names -d "$SITE" | grep =; }
               describe >cold; cat "$SITE" >/dev/null; describe | diff cold -; cat cold"#;
        let expected = format!(
            "regular file 6 1577880000\nuser.etag=\"\\\"v1\\\"\"\nuser.mime_type=\"application/json\"\nuser.xdg.origin.url=\"{}\"\n",
            origin.url(name)
        );
        assert_eq!(mount.sh(&origin.at(name), script), expected);
    }
}

#[test]
fn everything_outside_ctl_is_read_only() {
    let (origin, mount) = (Origin::new(echo), Mount::new(&[]));
    let (file, unknown) = (mount.path(&origin.at("a.txt")), mount.path(&origin.at("new")));
    mount.text(&origin.at("a.txt"));
    let mode = std::os::unix::fs::PermissionsExt::from_mode(0o777);
    for result in [
        std::fs::write(&file, "x"),
        std::fs::File::options().append(true).open(&file).map(drop),
        std::fs::set_permissions(&file, mode),
        std::fs::remove_file(&file),
        std::fs::rename(&file, mount.path(".moved")),
        std::fs::remove_dir(&unknown),
        std::fs::create_dir(mount.path(".new")),
        std::fs::write(mount.path(".new"), "x"),
        std::os::unix::fs::symlink("x", mount.path(".new")),
        nix::unistd::access(&file, nix::unistd::AccessFlags::W_OK).map_err(Into::into),
    ] {
        assert_eq!(errno(result), libc::EROFS);
    }
    // The kernel refuses these before it asks us, since it takes the name for a directory.
    assert_eq!(errno(std::fs::write(&unknown, "x")), libc::EISDIR);
    assert_eq!(errno(std::fs::create_dir(&unknown)), libc::EEXIST);
    assert_eq!(origin.log(), ["GET /a.txt"]);
}
