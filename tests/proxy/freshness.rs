//! What a shared cache stores, for how long, and what `Cache-Status` says of it.

use std::time::{Duration, SystemTime};

use super::*;

const REVALIDATED: &str = "fwd=stale; fwd-status=304; stored";

fn days_from_now(days: i64) -> String {
    let (now, span) = (SystemTime::now(), Duration::from_secs(days.unsigned_abs() * 86_400));
    httpdate::fmt_http_date(if days < 0 { now - span } else { now + span })
}

fn ttl(reply: &Reply) -> i64 {
    let (_, rest) = reply.header("cache-status").unwrap().split_once("ttl=").unwrap();
    rest.split(';').next().unwrap().parse().unwrap()
}

/// It is 1000 s old when it arrives. The path is its directives.
fn aged(request: &Request) -> Response {
    numbered(request).cache(&request.target[1..]).header("Age", 1000).etag(request.nth)
}

#[test]
fn the_lifetime_is_the_origins_or_a_tenth_of_the_age() {
    let origin = Origin::new(|request| match &request.target[1..] {
        "expires" => numbered(request).header("Expires", days_from_now(2)),
        "five-days" => numbered(request).header("Last-Modified", days_from_now(-5)),
        "a-year" => numbered(request).header("Last-Modified", days_from_now(-365)),
        _ => aged(request).header("Expires", days_from_now(2)),
    });
    let daemon = serve(&[]);
    for (path, left, age) in [
        ("max-age=5000", 4000, 1000),
        ("max-age=5000,s-maxage=3000", 2000, 1000),
        ("expires", 2 * 86_400, 0),
        ("five-days", 43_200, 0),
        ("a-year", 86_400, 0),
    ] {
        for outcome in [STORED, "hit"] {
            let reply = daemon.get(&origin.url(path), &[]);
            assert_eq!(reply.assert_is(200, "0").outcome(), outcome);
            assert!((left - 100..=left + 1).contains(&ttl(&reply)), "{path}: {}", ttl(&reply));
            let [stated] = reply.headers.all("age")[..] else { panic!("{:?}", reply.headers) };
            assert!((age..age + 100).contains(&stated.parse().unwrap()), "{path}: {stated}");
        }
    }
}

#[test]
fn the_mounts_lifetimes_and_recording_do_not_apply() {
    let origin = Origin::new(|request| match &request.target[1..] {
        "plain" => numbered(request),
        directives => numbered(request).cache(directives),
    });
    let disk = scratch();
    let flags = ["--default-ttl", "1h", "--min-ttl", "1h", "--record", "--disk"];
    let mount = mount(&[&flags[..], &[disk.path().to_str().unwrap()]].concat());
    for path in ["plain", "max-age=0", "no-cache", "no-store", "private"] {
        assert_eq!([(); 2].map(|()| mount.text(&origin.at(path))), ["0", "0"]);
        for body in ["1", "2"] {
            mount.daemon.get(&origin.url(path), &[]).assert_is(200, body);
        }
    }
    mount.daemon.control("offline", "on");
    for path in ["no-store", "private"] {
        assert_eq!(mount.daemon.get(&origin.url(path), &[]).status, 504);
    }
}

#[test]
fn an_expired_copy_is_confirmed_or_replaced() {
    let origin = Origin::new(|request| match (request.nth, request.header("if-none-match")) {
        (1, Some("\"0\"")) => Response::status(304).etag(0).header("X-New", "yes"),
        (0, _) => numbered(request).cache("max-age=0").etag(0),
        _ => numbered(request).cache(HOUR).etag(2),
    });
    let daemon = serve(&[]);
    let replaced = "fwd=stale; fwd-status=200; stored";
    for (body, outcome, new) in [
        ("0", STORED, None),
        ("0", REVALIDATED, Some("yes")),
        ("2", replaced, None),
        ("2", "hit", None),
    ] {
        let reply = daemon.get(&origin.url(""), &[]);
        assert_eq!(
            (reply.assert_is(200, body).outcome(), reply.header("x-new")),
            (outcome.into(), new)
        );
    }
}

#[test]
fn a_request_has_its_say() {
    let (origin, daemon) = (Origin::new(aged), serve(&[]));
    let refetched = "fwd=request; fwd-status=200; stored";
    for (path, wish, outcome) in [
        ("max-age=2000", "max-age=1500", "hit"),
        ("max-age=2001", "max-age=500", refetched),
        ("max-age=2002", "no-cache", refetched),
        ("max-age=2003", "min-fresh=500", "hit"),
        ("max-age=2004", "min-fresh=1500", refetched),
        ("max-age=2005", "only-if-cached", "hit"),
        ("max-age=500", "max-stale=900", "hit"),
        ("max-age=501", "max-stale=100", "fwd=stale; fwd-status=200; stored"),
        ("max-age=502", "only-if-cached", "detail=error"),
    ] {
        daemon.get(&origin.url(path), &[]);
        let reply = daemon.get(&origin.url(path), &[&format!("Cache-Control: {wish}")]);
        assert_eq!(reply.outcome(), outcome, "{wish}");
    }
    assert_eq!(daemon.get(&origin.url(HOUR), &["Cache-Control: no-store"]).outcome(), PASSED);
    daemon
        .get(&origin.url(HOUR), &["Cache-Control: only-if-cached"])
        .assert_refused(504, "only-if");
}

#[test]
fn a_stale_copy_is_served_while_it_is_renewed() {
    let daemon = serve(&[]);
    for is_chunked in [false, true] {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Origin::new(move |request| {
            if request.nth == 0 {
                return aged(request);
            }
            held.wait();
            let new = Response::ok("new").cache(HOUR);
            if is_chunked { new.chunked() } else { new }
        });
        let url = origin.url("max-age=1,stale-while-revalidate=9000");
        daemon.get(&url, &[]);
        for _ in 0..3 {
            let reply = daemon.get(&url, &[]);
            assert!(reply.assert_is(200, "0").outcome() == "hit" && ttl(&reply) < 0);
        }
        gate.open();
        wait_until("it is renewed", || daemon.get(&url, &[]).text() == "new");
        assert_eq!(origin.count(), 2);
    }
}

#[test]
fn an_outage_is_bridged_unless_the_origin_forbids_that() {
    let cases = [
        ("max-age=900", true),
        ("max-age=100", false),
        ("max-age=100,stale-if-error=5000", true),
        ("max-age=900,stale-if-error=1", false),
        ("max-age=900,must-revalidate", false),
        ("max-age=900,proxy-revalidate", false),
        ("s-maxage=900", false),
        ("public", false),
    ];
    let mut origin = Origin::new(|request| match request.nth {
        0 => aged(request),
        _ => Response::ok("busy").with_status(503),
    });
    let daemon = serve(&["--max-stale", "500s"]);
    cases.iter().for_each(|(path, _)| _ = daemon.get(&origin.url(path), &[]));
    for failure in [503, 502] {
        for (path, is_bridged) in cases {
            let reply = daemon.get(&origin.url(path), &[]);
            assert_eq!(reply.status, if is_bridged { 200 } else { failure }, "{path}");
            assert_eq!(reply.outcome() == "fwd=stale; detail=outage", is_bridged, "{path}");
        }
        origin.stop();
    }
}

#[test]
fn offline_serves_what_may_be_shared_however_old() {
    let (origin, daemon) = (Origin::new(aged), serve(&[]));
    let cases = [("max-age=1,must-revalidate", 200), ("no-cache", 200), ("private", 504)];
    cases.iter().for_each(|(path, _)| _ = daemon.get(&origin.url(path), &[]));
    daemon.control("offline", "on");
    for (path, status) in cases.into_iter().chain([("unknown", 504)]) {
        assert_eq!(daemon.get(&origin.url(path), &[]).status, status, "{path}");
    }
    assert_eq!(daemon.proxy().upload("POST", &origin.url("a"), "a").status, 504);
    assert_eq!(origin.count(), cases.len());
}
