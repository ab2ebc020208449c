//! What was read through one front is a hit on the others.

use super::*;

type Reader = fn(&Mount, &Origin, &str) -> Vec<u8>;

const READERS: [Reader; 4] = [
    |mount, origin, path| mount.read(&origin.at(path)).unwrap(),
    |mount, origin, path| mount.daemon.get(&origin.url(path), &["Accept: */*"]).body,
    |mount, origin, path| Wire::new(&mount.daemon, Style::Onc).get(origin.url(path)).body,
    |mount, origin, path| Wire::new(&mount.daemon, Style::Framed).get(origin.url(path)).body,
];

#[test]
fn in_every_direction_and_after_a_restart_and_offline() {
    let shapes = [("empty", 0), ("sized", 5000), ("chunked", 5000), ("large", 8 * MIB + 1)];
    let origin = Origin::new(move |request| {
        let (shape, size) = shapes.into_iter().find(|it| request.target.ends_with(it.0)).unwrap();
        if shape == "chunked" { file(request, size).chunked() } else { file(request, size) }
    });
    let disk = scratch();
    for (run, flags) in [&[][..], &[], &["--offline"]].into_iter().enumerate() {
        let mount = mount(&[&["--disk", disk.path().to_str().unwrap()], flags].concat());
        for (first, (shape, size)) in (0..4).flat_map(|first| shapes.map(|it| (first, it))) {
            let (path, body) = (format!("{first}-{shape}"), pattern(1, 0, size));
            let mut expected = (run > 0).then(|| origin.count());
            for front in (0..4).map(|step| (first + run + step) % 4) {
                assert!(READERS[front](&mount, &origin, &path) == body, "{run}: {path} by {front}");
                let expected = *expected.get_or_insert(origin.count());
                assert_eq!(origin.count(), expected, "{run}: {path} by {front}");
            }
        }
        assert_eq!(mount.count("misses"), if run == 0 { 16 } else { 0 });
        mount.stop();
    }
}

#[test]
fn the_bodies_of_redirects_and_errors_that_the_mount_dropped_are_fetched_again() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/moved" => Response::ok("see b").with_status(301).header("Location", "/b").cache(HOUR),
        "/b" => Response::ok("b").cache(HOUR),
        _ => Response::ok("gone").with_status(404).cache(HOUR),
    });
    let mount = mount(&[]);
    for _ in 0..2 {
        assert_eq!(mount.text(&origin.at("moved")), "b");
        assert_eq!(errno(mount.read(&origin.at("gone.txt"))), libc::ENOENT);
        mount.daemon.get(&origin.url("moved"), &[]).assert_is(301, "see b");
        mount.daemon.get(&origin.url("gone.txt"), &[]).assert_is(404, "gone");
    }
    let count = |line: &str| origin.log().iter().filter(|it| *it == line).count();
    assert_eq!(["GET /moved", "GET /b", "GET /gone.txt"].map(count), [2, 1, 2]);
}

#[test]
fn the_default_lifetime_covers_a_clients_copy_only_if_it_sent_no_headers_of_its_own() {
    let (origin, mount) =
        (Origin::new(|it| numbered(it).etag(it.nth)), mount(&["--default-ttl", "1h"]));
    for (path, header, read) in [("a", "User-Agent: curl", "0"), ("b", "X-Tenant: 7", "1")] {
        mount.daemon.get(&origin.url(path), &[header]).assert_is(200, "0");
        assert_eq!(mount.text(&origin.at(path)), read);
    }
}

#[test]
fn from_the_disk_the_proxy_uses_only_entries_with_all_their_headers() {
    let origin = Origin::new(|it| numbered(it).cache(HOUR).header(&it.target[1..], "value"));
    let disk = scratch();
    for bodies in [["0", "0"], ["0", "1"]] {
        let daemon = serve(&["--disk", disk.path().to_str().unwrap()]);
        for (name, body) in ["X-Plain", "X-Token"].into_iter().zip(bodies) {
            assert_eq!(
                daemon.get(&origin.url(name), &[]).assert_is(200, body).header(name),
                Some("value")
            );
        }
        daemon.stop();
    }
}

#[test]
fn host_patterns_hold_for_every_front() {
    let [denied, unlisted] = ["127.0.0.2:0", "127.0.0.20:0"].map(|it| Origin::on(it, numbered));
    let ports = format!("{},{}", denied.address.port(), unlisted.address.port());
    let daemon =
        serve(&["--allow-host=127.0.0.?", "--deny-host=127.0.0.2", "--allow-connect-port", &ports]);
    for (origin, cause) in [(&denied, "--deny-host"), (&unlisted, "--allow-host")] {
        let url = origin.url("");
        for (method, target) in
            [("GET", &url), ("POST", &url), ("CONNECT", &origin.address.to_string())]
        {
            daemon.proxy().ask(method, target, &[]).reply().assert_refused(403, cause);
        }
        pages(&daemon, &url).iter().for_each(|page| page.assert_failed(cause));
        assert_eq!(origin.connections(), 0);
    }
}
