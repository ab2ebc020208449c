//! Rate limits that come with the status 403, as GitHub's do.

use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use crate::support::*;

fn retry_after(seconds: u64) -> Response {
    Response::status(403).header("Retry-After", seconds).cache("max-age=60")
}

fn spent_quota(seconds: u64) -> Response {
    let now = SystemTime::now();
    let reset = now.duration_since(UNIX_EPOCH).unwrap().as_secs() + seconds;
    let response = Response::status(403).header("Date", httpdate::fmt_http_date(now));
    response.header("X-RateLimit-Remaining", 0).header("X-RateLimit-Reset", reset)
}

const LIMITS: [fn(u64) -> Response; 2] = [retry_after, spent_quota];

/// Answers with `file`, and with an hour's limit while the flag is set.
fn limited(
    limit: fn(u64) -> Response,
    file: fn(&Request) -> Response,
) -> (Origin, Arc<AtomicBool>) {
    let is_limited = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&is_limited);
    (Origin::new(move |it| if flag.load(SeqCst) { limit(3600) } else { file(it) }), is_limited)
}

#[test]
fn a_short_limit_is_waited_out() {
    for limit in LIMITS {
        let origin = Origin::new(move |it| if it.nth == 0 { limit(1) } else { Response::ok("x") });
        let (mount, started) = (Mount::new(&[]), Instant::now());
        assert_eq!(mount.text(&origin.at("a.txt")), "x");
        assert_eq!(mount.stat(&origin.at("b.txt")).unwrap().len(), 1);
        assert!(started.elapsed() >= Duration::from_secs(2));
    }
}

#[test]
fn a_pause_of_twice_the_timeout_is_waited_out() {
    let origin = Origin::new(|it| if it.nth == 0 { retry_after(2) } else { Response::ok("x") });
    let mount = Mount::new(&["--timeout", "1s"]);
    assert_eq!(mount.text(&origin.at("a.txt")), "x");
}

#[test]
fn a_long_limit_is_an_outage_and_is_not_remembered() {
    for limit in LIMITS {
        let (origin, is_limited) = limited(limit, |request| match request.target.as_str() {
            "/d" => Response::redirect("/d/"),
            "/d/" => Response::index(["a.txt"]),
            _ => Response::ok("x").cache("max-age=1"),
        });
        let mount = Mount::new(&["--proxy", "0"]);
        assert_eq!(mount.text(&origin.at("old.txt")), "x");
        sleep_ms(1100);
        is_limited.store(true, SeqCst);
        assert_eq!(errno(mount.read(&origin.at("a.txt"))), libc::EIO);
        assert_eq!(errno(mount.stat(&origin.at("a.txt"))), libc::EIO);
        assert_eq!(errno(mount.list(&origin.at("d"))), libc::EIO);
        mount.assert_explains("HTTP 403 Forbidden: the host's rate limit is reached");
        assert_eq!(mount.text(&origin.at("old.txt")), "x");
        assert_eq!(mount.daemon.get(&origin.url("b.txt"), &[]).status, 403);

        is_limited.store(false, SeqCst);
        assert_eq!(mount.text(&origin.at("a.txt")), "x");
        assert_eq!(mount.list(&origin.at("d")).unwrap(), ["a.txt"]);
        mount.daemon.get(&origin.url("b.txt"), &[]).assert_is(200, "x");
    }
}

#[test]
fn a_limit_in_mid_file_is_not_taken_for_a_dislike_of_ranges() {
    let (origin, is_limited) = limited(retry_after, |request| {
        let response = Response::pattern(1, 20 * MIB).etag(1).part(request.range());
        // Otherwise the first response would bring the rest.
        if request.nth == 0 { response.cut_after(2 * MIB) } else { response }
    });
    let mount = Mount::new(&[]);
    let (file, mut bytes) = (mount.open(&origin.at("a")), [0; 16]);
    file.read_exact_at(&mut bytes, 0).unwrap();
    is_limited.store(true, SeqCst);
    assert_eq!(errno(file.read_exact_at(&mut bytes, 15 << 20)), libc::EIO);
    mount.assert_explains("rate limit");
    is_limited.store(false, SeqCst);
    file.read_exact_at(&mut bytes, 10 << 20).unwrap();
    assert_eq!(bytes[..], pattern(1, 10 << 20, 16));
    mount.open(&origin.at("b")).read_exact_at(&mut bytes, 15 << 20).unwrap();
    assert_eq!(bytes[..], pattern(1, 15 << 20, 16));
    let requests = origin.requests();
    let mut later = requests.iter().filter(|it| it.target == "/b").skip(1);
    assert!(later.all(|it| it.range().is_some()), "{requests:?}");
}

#[test]
fn a_403_that_names_no_time_is_a_refusal_at_once() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/a.txt" => retry_after(0),
        _ => {
            Response::status(403).header("X-RateLimit-Remaining", 9).header("X-RateLimit-Reset", 1)
        }
    });
    let mount = Mount::new(&[]);
    assert_eq!(["a.txt", "b.txt"].map(|it| errno(mount.read(&origin.at(it)))), [libc::EACCES; 2]);
    assert_eq!(origin.count(), 2);
}
