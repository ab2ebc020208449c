//! Lifetimes, revalidation and stale copies, as a reader sees them.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use crate::support::*;

/// The query is the Cache-Control header, and each answer is a new one.
fn counting(request: &Request) -> Response {
    let response = Response::ok(request.nth.to_string());
    match request.target.split_once('?') {
        Some((_, directives)) => response.cache(directives),
        None => response,
    }
}

#[test]
fn a_response_lives_as_long_as_it_says_or_for_the_default() {
    let (origin, mount) = (Origin::new(counting), Mount::new(&["--default-ttl", "2s"]));
    let read = || {
        ["a?max-age=3600", "a?max-age=2", "a", "a?no-store", "a?no-cache"]
            .map(|it| mount.text(&origin.at(it)))
    };
    assert_eq!(read(), ["0", "0", "0", "0", "0"]);
    assert_eq!(read(), ["0", "0", "0", "1", "1"]);
    assert!(!mount.text(".ctl/entries").contains("no-store"));
    sleep_ms(2050);
    assert_eq!(read(), ["0", "1", "1", "2", "2"]);
}

#[test]
fn min_ttl_overrides_an_origin_that_forbids_caching() {
    let (origin, mount) = (Origin::new(counting), Mount::new(&["--min-ttl", "1h"]));
    for name in ["a?no-store", "a?no-cache", "a?max-age=0"] {
        assert_eq!([mount.text(&origin.at(name)), mount.text(&origin.at(name))], ["0", "0"]);
    }
}

#[test]
fn nothing_stale_comes_from_the_kernel() {
    let size = Arc::new(AtomicUsize::new(10));
    let current = Arc::clone(&size);
    let origin = Origin::new(move |request| {
        match (request.target.as_str(), current.load(SeqCst)) {
            ("/", size) => Response::index([format!("{size}.txt")]),
            ("/deleted.bin", 100) => Response::status(404),
            (_, size) => Response::pattern(size as u64, size),
        }
        .cache("max-age=1")
    });
    let mount = Mount::new(&[]);
    for expected in [10, 100, 5] {
        size.store(expected, SeqCst);
        for _ in 0..2 {
            for name in ["stat.bin", "stat", "both.bin"] {
                assert_eq!(mount.stat(&origin.at(name)).unwrap().len(), expected as u64, "{name}");
            }
            for name in ["read.bin", "read", "both.bin"] {
                assert_eq!(
                    mount.read(&origin.at(name)).unwrap(),
                    pattern(expected as u64, 0, expected)
                );
            }
            assert_eq!(mount.list(&origin.at("")).unwrap(), [format!("{expected}.txt")]);
            assert_eq!(mount.stat(&origin.at("deleted.bin")).is_ok(), expected != 100);
        }
        sleep_ms(1010);
    }
}

#[test]
fn a_304_moves_no_body_and_renews_the_entry() {
    const DATE: &str = "Wed, 01 Jan 2020 12:00:00 GMT";
    let origin = Origin::new(|request| {
        let unchanged = request.header("if-none-match") == Some("\"1\"")
            || request.header("if-modified-since") == Some(DATE);
        match request.target.as_str() {
            _ if unchanged => Response::status(304).cache("max-age=3600"),
            "/dated" => Response::pattern(1, 9000).header("Last-Modified", DATE).cache("no-cache"),
            "/large" => {
                Response::pattern(1, 12 * MIB).etag(1).part(request.range()).cache("no-cache")
            }
            _ => Response::pattern(1, 9000).etag(1).cache("max-age=0"),
        }
    });
    let mount = Mount::new(&[]);
    for (name, size) in [("tagged.bin", 9000), ("dated", 9000), ("large", 12 * MIB)] {
        mount.read(&origin.at(name)).unwrap();
        let before = (origin.count() + 1, mount.count("origin_bytes"));
        for _ in 0..2 {
            assert!(mount.read(&origin.at(name)).unwrap() == pattern(1, 0, size));
            assert_eq!((origin.count(), mount.count("origin_bytes")), before, "{name}");
        }
    }
    assert_eq!(["revalidations", "hits", "misses"].map(|name| mount.count(name)), [3, 6, 3]);
}

#[test]
fn a_304_about_another_version_is_not_believed() {
    let origin = Origin::new(|request| match request.header("if-none-match") {
        Some(_) => Response::status(304).etag("other"),
        None => counting(request).etag(request.nth),
    });
    let mount = Mount::new(&[]);
    assert_eq!([(); 2].map(|()| mount.text(&origin.at("a?no-cache"))), ["0", "2"]);
}

#[test]
fn a_stale_copy_is_served_while_it_is_refreshed() {
    let (gate, mount) = (Gate::default(), Mount::new(&[]));
    let held = gate.clone();
    let origin = Origin::new(move |request| match request.nth {
        0 => Response::ok("old").cache("max-age=0, stale-while-revalidate=3600"),
        _ => {
            held.wait();
            Response::ok("new")
        }
    });
    assert_eq!([(); 3].map(|()| mount.text(&origin.at("a.txt"))), ["old"; 3]);
    assert_eq!(mount.count("stale_served"), 2);
    gate.open();
    wait_until("it is refreshed", || mount.text(&origin.at("a.txt")) == "new");
    assert_eq!((origin.count(), mount.count("misses")), (2, 1));
}

#[test]
fn a_stale_copy_bridges_an_outage_unless_that_is_forbidden() {
    let mut origin = Origin::new(|request| match request.nth {
        0 => counting(request),
        _ => Response::status(500),
    });
    let (mount, strict) = (Mount::new(&[]), Mount::new(&["--max-stale", "0"]));
    let cases = [
        (&mount, "a?max-age=0", true),
        (&mount, "a?max-age=0,must-revalidate", false),
        (&mount, "a?max-age=0,stale-if-error=0", false),
        (&mount, "a?no-cache", false),
        (&strict, "b?max-age=0", false),
        (&strict, "b?max-age=0,stale-if-error=3600", true),
    ];
    cases.iter().for_each(|(mount, name, _)| _ = mount.text(&origin.at(name)));
    for error in [libc::EIO, libc::ECONNREFUSED] {
        for (mount, name, is_served) in cases {
            let result =
                mount.read(&origin.at(name)).map_err(|error| error.raw_os_error().unwrap());
            assert_eq!(result, if is_served { Ok(b"0".to_vec()) } else { Err(error) }, "{name}");
        }
        origin.stop();
    }
    assert_eq!(mount.count("stale_served"), 2);
    mount.assert_explains("connection refused; served a stale copy");
}

#[test]
fn a_404_is_remembered_for_a_few_seconds_and_never_stands_for_an_outage() {
    let late =
        Origin::new(
            |request| if request.nth == 0 { Response::status(404) } else { Response::ok("here") },
        );
    let mut down = Origin::new(|_| Response::status(404));
    let mount = Mount::new(&[]);
    for _ in 0..3 {
        assert_eq!(errno(mount.read(&late.at("a.txt"))), libc::ENOENT);
        assert_eq!(errno(mount.stat(&late.at("a.txt"))), libc::ENOENT);
    }
    assert_eq!(errno(mount.read(&down.at("a.txt"))), libc::ENOENT);
    down.stop();
    sleep_ms(5050);
    assert_eq!(mount.text(&late.at("a.txt")), "here");
    assert_eq!(errno(mount.read(&down.at("a.txt"))), libc::ECONNREFUSED);
}

#[test]
fn vary_star_is_never_reused_and_other_vary_is() {
    let origin = Origin::new(|request| counting(request).header("Vary", &request.target[1..]));
    let mount = Mount::new(&[]);
    assert_eq!(
        ["*", "*", "Accept", "Accept"].map(|name| mount.text(&origin.at(name))),
        ["0", "1", "0", "0"]
    );
}

/// A body of no stated length is shared until its end, which may be long after its lifetime.
#[test]
fn an_open_that_joins_a_download_gets_it_only_if_it_was_still_fresh() {
    // The lifetime, whether the file changes, what the late readers get, and the requests in all.
    let cases = [
        ("max-age=3600", true, "old", 1),
        ("max-age=1", true, "new", 2),
        ("max-age=1", false, "old", 2),
        ("no-cache", true, "new", 2),
        ("no-store", true, "new", 2),
    ];
    for (directives, changes, expected, requests) in cases {
        let (gate, mount) = (Gate::default(), Mount::new(&[]));
        let held = gate.clone();
        let origin = Origin::new(move |request| {
            let response = if request.nth == 0 {
                Response::ok("old").etag("old").chunked().stall_after(1, &held)
            } else {
                // Long enough for all the late readers to meet again.
                sleep_ms(500);
                match request.header("if-none-match") {
                    Some(_) if !changes => Response::status(304).etag("old"),
                    _ => Response::ok("new").etag("new"),
                }
            };
            response.cache(directives)
        });
        let read = || mount.text(&origin.at("a"));
        std::thread::scope(|scope| {
            let first = scope.spawn(read);
            wait_until("the body has begun", || origin.bytes_sent() > 0);
            sleep_ms(1200);
            let late = [(); 4].map(|()| scope.spawn(read));
            sleep_ms(300);
            gate.open();
            assert_eq!(first.join().unwrap(), "old");
            assert_eq!(late.map(|it| it.join().unwrap()), [expected; 4], "{directives}");
        });
        assert_eq!(origin.count(), requests, "{directives}");
    }
}
