//! Requests that pass through, and what they invalidate.

use std::sync::Mutex;

use super::*;

fn echo(request: &Request) -> Response {
    Response::ok(&*request.body).cache(HOUR)
}

#[test]
fn every_method_passes_with_its_body_and_nothing_is_stored() {
    let (origin, daemon) = (Origin::new(echo), serve(&[]));
    let mut client = daemon.proxy();
    for method in ["POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND", "GET"] {
        let reason = if method == "GET" { "bypass" } else { "method" };
        let sized = client.upload(method, &origin.url(""), "sized");
        assert_eq!(
            sized.assert_is(200, "sized").outcome(),
            format!("fwd={reason}; fwd-status=200")
        );
        assert_eq!(origin.requests().pop().unwrap().header("content-length"), Some("5"));
        client.ask(method, &origin.url(""), &["Transfer-Encoding: chunked"]);
        client
            .send("2;x=y\r\nin\r\n7\r\n chunks\r\n0\r\nX-Sum: 1\r\n\r\n")
            .reply()
            .assert_is(200, "in chunks");
        assert_eq!(origin.requests().pop().unwrap().method, method);
    }
    client.upload("POST", &origin.url(""), "").assert_is(200, "");
    assert_eq!(origin.requests().pop().unwrap().header("content-length"), Some("0"));
    assert_eq!(daemon.count("entries"), 0);
}

#[test]
fn conditions_that_only_the_origin_may_judge_go_there() {
    let (origin, daemon) = (Origin::new(|it| numbered(it).cache(HOUR).etag(1)), serve(&[]));
    daemon.get(&origin.url(""), &[]);
    for (condition, body) in
        [("If-Match: \"1\"", "1"), ("If-Unmodified-Since: Wed, 01 Jan 2020 12:00:00 GMT", "2")]
    {
        let reply = daemon.get(&origin.url(""), &[condition]);
        assert_eq!(reply.assert_is(200, body).outcome(), "fwd=bypass; fwd-status=200");
    }
    daemon.get(&origin.url(""), &[]).assert_is(200, "0");
}

#[test]
fn a_large_upload_from_curl_is_not_held_in_memory() {
    const SIZE: usize = 96 * MIB;
    let origin = Origin::new(|it| Response::ok((*it.body == pattern(1, 0, SIZE)).to_string()));
    let (daemon, directory) = (serve(&[]), scratch());
    write_file(directory.path().join("file"), pattern(1, 0, SIZE));
    let curl = format!("curl -fsS -x {} {}", daemon.address("--proxy"), origin.url("a"));
    assert_eq!(sh_in(&directory, &format!("{curl} -T file; cat file | {curl} -T -")), "truetrue");
    assert!(daemon.peak_memory() < SIZE * 2 / 3, "{}", daemon.peak_memory());
}

#[test]
fn a_client_that_expects_100_is_told_to_go_on_or_why_not() {
    let (origin, daemon) = (Origin::new(echo), serve(&[]));
    let (mut client, headers) = (daemon.proxy(), ["Expect: 100-continue", "Content-Length: 3"]);
    assert_eq!(client.ask("PUT", &origin.url(""), &headers).head().status, 100);
    client.send("abc").reply().assert_is(200, "abc");
    let closed = format!("http://127.0.0.1:{}/", free_port());
    client.ask("PUT", &closed, &headers).reply().assert_refused(502, "refused");
}

#[test]
fn an_origins_early_refusal_reaches_a_client_that_is_still_sending() {
    let (root, daemon) = (scratch(), serve(&[]));
    let nginx = Server::nginx(root.path(), "client_max_body_size 1k;");
    let (mut client, url) = (daemon.proxy(), format!("http://{}/", nginx.host()));
    assert_eq!(
        client.ask("POST", &url, &["Content-Length: 99999"]).send("abc").reply().status,
        413
    );
}

#[test]
fn a_change_reaches_every_front_and_the_disk() {
    let content = Mutex::new(b"old".to_vec());
    let origin = Origin::new(move |request| {
        let mut content = content.lock().unwrap();
        if request.method == "PUT" {
            *content = request.body.to_vec();
        }
        Response::ok(content.clone()).cache(HOUR)
    });
    let (disk, url) = (scratch(), origin.url("a.txt"));
    let flags = ["--disk", disk.path().to_str().unwrap()];
    let mount = mount(&flags);
    for (now, next) in [("old", "new"), ("new", "longer"), ("longer", "last")] {
        assert_eq!(mount.stat(&origin.at("a.txt")).unwrap().len(), now.len() as u64);
        (0..2).for_each(|_| assert_eq!(mount.text(&origin.at("a.txt")), now));
        mount.daemon.get(&url, &[]).assert_is(200, now);
        assert_pages(&mount.daemon, &url, now);
        mount.daemon.proxy().upload("PUT", &url, next);
    }
    mount.stop();
    serve(&flags).get(&url, &[]).assert_is(200, "last");
}

#[test]
fn only_an_unsafe_success_invalidates_and_only_on_its_own_origin() {
    let other = Origin::new(|request| numbered(request).cache(HOUR));
    let elsewhere = other.url("a");
    let origin =
        Origin::new(move |request| match (request.method.as_str(), request.target.as_str()) {
            ("GET" | "OPTIONS", _) => numbered(request).cache(HOUR),
            (_, "/fails") => Response::status(500),
            (_, "/away") => Response::redirect(&elsewhere),
            _ => Response::status(201)
                .header("Location", "made#x")
                .header("Content-Location", "/shown"),
        });
    let daemon = serve(&[]);
    for (method, path, watched, is_dropped) in [
        ("DELETE", "a", origin.url("a"), true),
        ("POST", "form", origin.url("made"), true),
        ("POST", "form", origin.url("shown"), true),
        ("POST", "form", origin.url("form?b"), false),
        ("OPTIONS", "safe", origin.url("safe"), false),
        ("POST", "fails", origin.url("fails"), false),
        ("POST", "away", other.url("a"), false),
    ] {
        daemon.get(&watched, &[]);
        daemon.proxy().upload(method, &origin.url(path), "x");
        assert_eq!(
            daemon.get(&watched, &[]).outcome(),
            if is_dropped { STORED } else { "hit" },
            "{watched}"
        );
    }
}

#[test]
fn what_was_on_its_way_before_a_change_is_not_stored() {
    let daemon = serve(&[]);
    for stage in ["head", "sized", "chunked"] {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Origin::new(move |request| match (request.nth, stage) {
            (0, "head") => {
                held.wait();
                Response::ok("old").cache(HOUR)
            }
            (0, "sized") => Response::ok("old").cache(HOUR).stall_after(1, &held),
            (0, _) => Response::ok("old").cache(HOUR).chunked().stall_after(1, &held),
            _ => Response::ok("new").cache(HOUR),
        });
        let mut reader = daemon.proxy();
        reader.ask("GET", &origin.url(""), &[]);
        wait_until("the origin is asked", || origin.count() == 1);
        daemon.proxy().upload("PUT", &origin.url(""), "new");
        gate.open();
        reader.reply().assert_is(200, "old");
        daemon.get(&origin.url(""), &[]).assert_is(200, "new");
    }
}
