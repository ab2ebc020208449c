//! Requests, hits and misses, and sharing one fetch.

use std::io::Read;

use crate::support::*;

#[test]
fn a_cold_cat_costs_one_request_and_a_fresh_one_none() {
    let origin = Origin::new(|request| {
        Response::pattern(1, request.target[1..].split('.').next().unwrap().parse().unwrap())
            .etag(1)
    });
    let mount = Mount::new(&[]);
    let names = [0, 1, 4096, 8 * MIB].into_iter().flat_map(|size| [(size, ""), (size, ".bin")]);
    for (done, (size, extension)) in names.enumerate() {
        let path = origin.at(&format!("{size}{extension}"));
        for _ in 0..2 {
            assert_eq!(mount.sh(&path, r#"cat "$SITE" | wc -c"#), format!("{size}\n"));
            assert!(mount.read(&path).unwrap() == pattern(1, 0, size));
            assert_eq!(mount.stat(&path).unwrap().len(), size as u64);
            assert_eq!(origin.count(), done + 1, "{path}");
        }
    }
    assert_eq!((mount.count("misses"), mount.count("hits")), (8, 24));
    assert!(origin.connections() <= 2, "connections are reused");
}

#[test]
fn twenty_readers_share_one_fetch_under_any_policy() {
    for (policy, chunked) in [("lru", false), ("lru", true), ("none", false)] {
        let (gate, mount) =
            (Gate::default(), Mount::new(&["--policy", policy, "--stream-after", "5m"]));
        let held = gate.clone();
        let origin = Origin::new(move |_| {
            sleep_ms(100);
            let response = Response::pattern(1, MIB).stall_after(KIB, &held);
            if chunked { response.chunked() } else { response }
        });
        std::thread::scope(|scope| {
            for _ in 0..20 {
                scope.spawn(|| assert!(mount.read(&origin.at("a")).unwrap() == pattern(1, 0, MIB)));
                sleep_ms(10);
            }
            wait_until("all have opened it", || chunked || mount.count("requests") == 20);
            gate.open();
        });
        assert_eq!(
            (origin.count(), mount.count("misses"), mount.count("hits")),
            (1, 1, 19),
            "{policy}"
        );
    }
}

#[test]
fn a_reader_gets_bytes_while_the_rest_is_arriving() {
    let (gate, mount) = (Gate::default(), Mount::new(&[]));
    let held = gate.clone();
    let origin = Origin::new(move |_| Response::pattern(1, 2 * MIB).stall_after(64 * KIB, &held));
    let (mut file, mut bytes) = (mount.open(&origin.at("a.bin")), vec![0; KIB]);
    file.read_exact(&mut bytes).unwrap();
    gate.open();
    file.read_to_end(&mut bytes).unwrap();
    assert!(bytes == pattern(1, 0, 2 * MIB));
}

#[test]
fn a_reader_keeps_its_version_through_eviction_and_purge() {
    let (origin, mount) =
        (Origin::new(|request| Response::pattern(request.nth as u64, MIB)), Mount::new(&[]));
    let mut old = mount.open(&origin.at("a.bin"));
    mount.control("capacity", "0").unwrap();
    mount.control("purge", "all").unwrap();
    assert!(mount.read(&origin.at("a.bin")).unwrap() == pattern(1, 0, MIB));
    let mut bytes = vec![];
    old.read_to_end(&mut bytes).unwrap();
    assert!(bytes == pattern(0, 0, MIB));
}

#[test]
fn stat_is_no_request_and_a_body_that_it_fetched_is_the_first_opens_miss() {
    let (origin, mount) = (Origin::new(|_| Response::ok("12345").chunked()), Mount::new(&[]));
    assert_eq!(mount.stat(&origin.at("a")).unwrap().len(), 5);
    assert_eq!((mount.count("requests"), mount.count("entries")), (0, 1));
    let fetches = origin.count();
    mount.text(&origin.at("a"));
    mount.text(&origin.at("a"));
    assert_eq!((mount.count("misses"), mount.count("hits"), origin.count()), (1, 1, fetches));
}

#[test]
fn an_object_larger_than_the_capacity_is_served_and_evicts_nothing() {
    let origin = Origin::new(|request| Response::pattern(1, request.target[1..].parse().unwrap()));
    let mount = Mount::new(&["--capacity", "10000"]);
    for size in [10_000, 10_001, 10_001, 10_000] {
        assert!(mount.read(&origin.at(&size.to_string())).unwrap() == pattern(1, 0, size));
    }
    assert_eq!(origin.log(), ["GET /10000", "GET /10001", "GET /10001"]);
    assert_eq!((mount.count("used_bytes"), mount.count("evictions")), (10_000, 0));
}
