//! Servers that are overloaded, hang up, or send us elsewhere.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use crate::support::*;

#[test]
fn an_overloaded_origin_is_asked_again_and_at_most_three_times() {
    let origin = Origin::new(|request| match request.target.split_once('-').unwrap() {
        (status, failures) if request.nth < failures.parse().unwrap() => {
            Response::status(status[1..].parse().unwrap())
        }
        _ => Response::ok("at last"),
    });
    let mount = Mount::new(&[]);
    assert_eq!(mount.text(&origin.at("429-1")), "at last");
    assert_eq!(mount.text(&origin.at("503-3")), "at last");
    assert_eq!(errno(mount.read(&origin.at("503-4"))), libc::EIO);
    assert_eq!((origin.count(), mount.count("retries")), (2 + 4 + 4, 1 + 3 + 3));
    mount.assert_explains("503-4\tHTTP 503 Service Unavailable");
}

#[test]
fn retry_after_is_obeyed_or_if_too_long_given_up_on() {
    let arrivals = Arc::new(Mutex::new(vec![]));
    let seen = Arc::clone(&arrivals);
    let origin = Origin::new(move |request| {
        seen.lock().unwrap().push(Instant::now());
        let in_three_seconds = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(3));
        match (&request.target[1..], request.nth) {
            ("date", 0) => Response::status(503).header("Retry-After", in_three_seconds),
            (seconds, 0) => Response::status(429).header("Retry-After", seconds),
            _ => Response::ok("at last"),
        }
    });
    let mount = Mount::new(&[]);
    for name in ["2", "date"] {
        assert_eq!(mount.text(&origin.at(name)), "at last");
        let arrivals = std::mem::take(&mut *arrivals.lock().unwrap());
        assert!(arrivals[1] - arrivals[0] >= Duration::from_secs(2), "{name}");
    }
    assert_eq!(errno(mount.read(&origin.at("3600"))), libc::EIO);
    assert_eq!(errno(mount.read(&origin.at("18446744073709551615"))), libc::EIO);
    assert_eq!(origin.count(), 6);
}

/// The path is the size, and then words for what the origin offers.
fn described(request: &Request, seed: u64) -> Response {
    let has = |word: &str| request.target.contains(word);
    let mut response = Response::pattern(seed, size_in(&request.target[1..]));
    if has("etag") {
        response = response.etag(seed);
    }
    if has("ranges") {
        response = response.part(request.range());
    }
    if has("chunked") { response.chunked() } else { response }
}

fn size_in(name: &str) -> usize {
    name.split('-').next().unwrap().parse::<usize>().unwrap() * MIB
}

const KINDS: [&str; 9] = [
    "1-",
    "1-etag",
    "1-ranges",
    "1-etag-ranges",
    "1-chunked",
    "12-",
    "12-etag",
    "12-etag-ranges",
    "12-chunked",
];

#[test]
fn a_reader_does_not_notice_one_hang_up() {
    let origin = Origin::new(|request| match request.nth {
        0 => described(request, 1).cut_after(300_000),
        _ => described(request, 1),
    });
    let mount = Mount::new(&[]);
    for name in KINDS {
        assert!(mount.read(&origin.at(name)).unwrap() == pattern(1, 0, size_in(name)), "{name}");
    }
    let resumed =
        origin.requests().into_iter().find(|it| it.target == "/1-etag-ranges" && it.nth == 1);
    assert_eq!(resumed.unwrap().range(), Some(300_000..MIB as u64));
}

#[test]
fn an_origin_that_always_hangs_up_gives_an_error_and_nothing_is_stored() {
    let (origin, mount) =
        (Origin::new(|request| described(request, 1).cut_after(1000)), Mount::new(&[]));
    std::thread::scope(|scope| {
        for name in KINDS {
            scope
                .spawn(|| assert_eq!(errno(mount.read(&origin.at(name))), libc::EIO, "{}", &*name));
        }
    });
    assert_eq!((mount.count("entries"), mount.count("used_bytes")), (0, 0));
    mount.assert_explains("the connection was cut");
}

#[test]
fn a_file_that_changes_during_a_hang_up_is_never_spliced() {
    let origin = Origin::new(|request| match request.nth {
        0 => described(request, 1).cut_after(300_000),
        _ => described(request, 2),
    });
    let mount = Mount::new(&[]);
    for name in KINDS {
        let new = pattern(2, 0, size_in(name));
        match mount.read(&origin.at(name)) {
            Ok(bytes) => assert!(bytes == new, "{name}"),
            Err(error) => assert_eq!(error.raw_os_error(), Some(libc::EIO), "{name}"),
        }
        assert!(mount.read(&origin.at(name)).unwrap() == new, "{name}");
    }
}

#[test]
fn fifty_redirects_are_followed_and_no_more() {
    let origin = Origin::new(|request| match request.target[1..].parse::<u16>().unwrap() {
        0 => Response::ok("arrived"),
        left => Response::status([301, 302, 303, 307, 308][left as usize % 5])
            .header("Location", left - 1),
    });
    let disk = scratch();
    let mount = Mount::on_disk(&disk, &[]);
    assert_eq!(mount.text(&origin.at("50")), "arrived");
    assert_eq!(mount.text(&origin.at("50")), "arrived");
    assert_eq!(origin.count(), 51, "redirects are cached too");
    assert_eq!(errno(mount.read(&origin.at("51"))), libc::ELOOP);
    mount.stop();
    assert_eq!(Mount::on_disk(&disk, &["--offline"]).text(&origin.at("50")), "arrived");
}

#[test]
fn a_loop_of_redirects_costs_an_open_no_more_requests_than_it_costs_curl() {
    let origin = Origin::new(|it| Response::redirect(if it.target == "/a" { "/b" } else { "/a" }));
    assert_eq!(errno(Mount::new(&[]).read(&origin.at("a"))), libc::ELOOP);
    assert!(origin.count() <= 51, "{}", origin.count());
}

#[test]
fn later_ranges_follow_redirects_and_outlive_a_signed_url() {
    let tickets = std::sync::atomic::AtomicU32::new(0);
    let origin = Origin::new(move |request| match request.target.split_once("?ticket=") {
        None => {
            let ticket = tickets.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
            Response::redirect(&format!("/via?ticket={ticket}"))
        }
        Some(("/via", ticket)) => Response::redirect(&format!("/signed?ticket={ticket}")),
        Some(_) if request.nth > 0 => Response::status(403),
        Some(_) => Response::pattern(1, 30 * MIB).etag(1).part(request.range()),
    });
    let mount = Mount::new(&["--capacity", "0"]);
    for _ in 0..2 {
        assert!(mount.read(&origin.at("a.bin")).unwrap() == pattern(1, 0, 30 * MIB));
    }
}

#[test]
fn https_does_not_redirect_to_http_unless_allowed() {
    let (site, certificates, plain) =
        (scratch(), Certificates::new(), Origin::new(|_| Response::ok("plain")));
    let nginx =
        Server::nginx_tls(site.path(), &certificates, &format!("return 302 {};", plain.url("a")));
    let (ca, path) = (certificates.file("ca.pem"), format!("https:/{}/a", nginx.host()));
    let strict = Mount::new(&["--ca-file", &ca]);
    assert_eq!((errno(strict.read(&path)), plain.count()), (libc::EACCES, 0));
    strict.assert_explains("redirected from https to http; --allow-http-redirects");
    assert_eq!(Mount::new(&["--ca-file", &ca, "--allow-http-redirects"]).text(&path), "plain");
}

#[test]
fn a_remembered_redirect_makes_no_false_loop_and_hides_no_new_document() {
    let origin = Origin::new(|request| match (request.target.as_str(), request.nth) {
        ("/bounced", 0) => Response::redirect("/login"),
        ("/login", _) => Response::redirect("/bounced"),
        ("/itself", 0) => Response::redirect("/itself"),
        ("/latest", version) => Response::redirect(&format!("/v{version}")),
        (target, _) => Response::ok(target).cache("no-store"),
    });
    let mount = Mount::new(&[]);
    let read = ["bounced", "itself", "latest", "latest"].map(|name| mount.text(&origin.at(name)));
    assert_eq!(read, ["/bounced", "/itself", "/v0", "/v1"]);
}
