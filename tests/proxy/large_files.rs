//! Downloads past 8 MiB, and bodies that outgrow the cache.

use super::*;

#[test]
fn a_download_is_one_request_and_then_a_hit_on_the_mount() {
    let (origin, mount) = (Origin::new(|request| file(request, LARGE)), mount(&[]));
    let (url, body) = (origin.url("a"), pattern(1, 0, LARGE));
    assert_eq!(mount.daemon.get(&url, &[]).assert_is(200, &body).outcome(), STORED);
    assert!(mount.read(&origin.at("a")).unwrap() == body);
    assert_pages(&mount.daemon, &url, &body);
    assert_eq!((origin.count(), origin.requests()[0].header("range")), (1, None));
    assert_eq!((mount.count("hits"), mount.count("misses")), (3, 1));
}

#[test]
fn a_download_that_is_cut_is_resumed() {
    let daemon = serve(&[]);
    for (size, cut) in [(MIB, 1000), (LARGE, 1000), (LARGE, 9 * MIB + 5)] {
        let origin = Origin::new(move |request| match request.nth {
            0 => file(request, size).cut_after(cut),
            _ => file(request, size),
        });
        daemon.get(&origin.url(""), &[]).assert_is(200, pattern(1, 0, size));
        assert_eq!(origin.requests()[1].range().unwrap().start, cut as u64);
        assert_eq!(origin.bytes_sent(), size);
    }
}

#[test]
fn a_body_that_outgrows_the_cache_goes_on_in_bounded_memory() {
    const SIZE: usize = 160 * MIB;
    let origin = Origin::new(|request| match request.target.as_str() {
        "/ranged" => file(request, SIZE),
        "/sized" => Response::pattern(1, SIZE).cache(HOUR),
        _ => Response::pattern(1, SIZE).cache(HOUR).chunked(),
    });
    for path in ["ranged", "sized", "chunked"] {
        let daemon = serve(&["--capacity", "2M", "--max-unsized", "4M"]);
        let mut client = daemon.proxy();
        client.ask("GET", &origin.url(path), &[]).head();
        for offset in (0..SIZE).step_by(MIB) {
            assert!(client.take(MIB) == pattern(1, offset as u64, MIB), "{path} at {offset}");
        }
        assert_eq!(client.rest().unwrap(), b"");
        assert!(daemon.peak_memory() < SIZE * 3 / 4, "{path}: {}", daemon.peak_memory());
        assert!(daemon.count("used_bytes") <= 2 * MIB as u64);
    }
    assert_eq!(origin.log(), ["GET /ranged", "GET /sized", "GET /chunked"]);
}

#[test]
fn clients_that_share_such_a_body_all_get_it_up_to_max_unsized() {
    for (limit, served) in [("64M", 3), ("4M", 1)] {
        let (gate, daemon) =
            (Gate::default(), serve(&["--capacity", "2M", "--max-unsized", limit]));
        let held = gate.clone();
        let origin = Origin::new(move |_| {
            Response::pattern(1, LARGE).cache(HOUR).chunked().stall_after(1, &held)
        });
        let clients = [(); 3].map(|()| {
            let mut client = daemon.proxy();
            client.ask("GET", &origin.url(""), &[]).head();
            client
        });
        gate.open();
        let bodies: Vec<_> = clients.into_iter().filter_map(|mut it| it.rest().ok()).collect();
        assert_eq!((bodies.len(), origin.count()), (served, 1), "{limit}");
        assert!(bodies.iter().all(|body| *body == pattern(1, 0, LARGE)));
        assert_eq!(daemon.count("entries"), 0);
        assert_eq!(daemon.report("errors").contains("--max-unsized"), served == 1);
    }
}

#[test]
fn a_file_that_changes_between_two_ranges_is_fetched_anew() {
    let origin = Origin::new(|request| {
        let version = if request.nth == 0 { 1 } else { 2 };
        Response::pattern(version, LARGE).cache(HOUR).etag(version).part(request.range())
    });
    let daemon = serve(&[]);
    daemon
        .get(&origin.url(""), &["Range: bytes=0-262143"])
        .assert_is(206, pattern(1, 0, 256 * KIB));
    let reply = daemon.get(&origin.url(""), &["Range: bytes=15000000-15000009"]);
    assert_eq!(reply.assert_is(206, pattern(2, 15_000_000, 10)).header("etag"), Some("\"2\""));
}

#[test]
fn a_whole_download_completes_a_file_that_is_stored_in_part() {
    let (origin, daemon) = (Origin::new(|request| file(request, LARGE)), serve(&[]));
    daemon.get(&origin.url(""), &["Range: bytes=9000000-9000009"]);
    daemon.get(&origin.url(""), &[]).assert_is(200, pattern(1, 0, LARGE));
    assert_eq!(origin.bytes_sent(), LARGE + 10);
}
