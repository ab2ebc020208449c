//! Origins that fail. No part of a body passes for the whole.

use std::io::Write;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::*;

const START: usize = 1000;

/// Asks, and reads the start of the body.
fn begin(daemon: &Daemon, url: &str, version: &str) -> Client {
    let mut client = daemon.proxy();
    assert_eq!(client.send(format!("GET {url} HTTP/{version}\r\n\r\n")).head().status, 200);
    client.take(START);
    client
}

#[test]
fn a_body_that_is_cut_off_ends_in_an_error_and_is_not_stored() {
    let (daemon, gate) = (serve(&[]), Gate::default());
    for version in ["1.1", "1.0"] {
        for (kind, size) in KINDS {
            let held = gate.clone();
            let address = format!("127.0.0.1:{}", free_port());
            let mut origin = Origin::on(&address, move |it| of_kind(it).stall_after(START, &held));
            let mut client = begin(&daemon, &origin.url(kind), version);
            origin.stop();
            assert!(client.rest().is_err(), "{kind} in HTTP/{version}");

            let mended = Origin::on(&address, of_kind);
            daemon.get(&mended.url(kind), &[]).assert_is(200, pattern(1, 0, size));
            assert!(mended.count() > 0);
        }
    }
    gate.open();
}

#[test]
fn a_body_that_fails_at_once_still_has_its_head_sent() {
    let daemon = serve(&[]);
    let origin = Origin::new(|request| of_kind(request).cut_after(START));
    for kind in ["chunked", "unstored", "unstored-chunked"].repeat(10) {
        let mut client = daemon.proxy();
        assert_eq!(client.ask("GET", &origin.url(kind), &[]).head().status, 200);
        assert_eq!(client.take(START), pattern(1, 0, START));
        assert!(client.rest().is_err(), "{kind}");
    }
}

#[test]
fn a_body_with_no_framing_is_reset_if_the_daemon_ends() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |request| of_kind(request).stall_after(START, &held));
    for end in [Daemon::stop, drop] {
        let daemon = serve(&[]);
        let mut client = begin(&daemon, &origin.url("unstored-chunked"), "1.0");
        end(daemon);
        assert!(client.rest().is_err());
    }
    gate.open();
}

#[test]
fn two_versions_are_never_joined() {
    let daemon = serve(&[]);
    for (size, has_tag) in [(MIB, true), (MIB, false), (LARGE, true), (LARGE, false)] {
        let has_changed = Arc::new(AtomicBool::new(false));
        let (changed, gate) = (Arc::clone(&has_changed), Gate::default());
        let held = gate.clone();
        let origin = Origin::new(move |request| {
            let version = 1 + u64::from(changed.swap(true, SeqCst));
            let response = Response::pattern(version, size).cache(HOUR).part(request.range());
            let response = if has_tag { response.etag(version) } else { response };
            match version {
                1 => response.cut_after(START),
                _ => {
                    held.wait();
                    response
                }
            }
        });
        let mut client = begin(&daemon, &origin.url(""), "1.1");
        gate.open();
        assert!(client.rest().is_err(), "{size} {has_tag}");
        daemon.get(&origin.url(""), &[]).assert_is(200, pattern(2, 0, size));
    }
}

#[test]
fn a_silent_origin_gives_504_or_an_early_end() {
    let (gate, daemon) = (Gate::default(), serve(&["--timeout", "1s"]));
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        if request.target == "/silent" {
            held.wait();
            return numbered(request);
        }
        of_kind(request).stall_after(START, &held)
    });
    let silent = ["GET", "POST"].map(|method| {
        let mut client = daemon.proxy();
        client.ask(method, &origin.url("silent"), &[]);
        client
    });
    for mut client in KINDS.map(|(kind, _)| begin(&daemon, &origin.url(kind), "1.1")) {
        assert!(client.rest().is_err());
    }
    for mut client in silent {
        let reply = client.reply();
        assert_eq!((reply.status, reply.outcome().as_str()), (504, "detail=error"));
    }
    gate.open();
}

#[test]
fn an_origin_that_is_down_or_talks_nonsense_gives_502_with_the_cause() {
    let daemon = serve(&[]);
    let reply = daemon.get(&format!("http://127.0.0.1:{}/", free_port()), &[]);
    reply.assert_refused(502, "connection refused");
    assert_eq!(reply.outcome(), "detail=error");
    assert!(daemon.report("errors").contains("connection refused"));

    for (answer, cause) in [
        ("SSH-2.0-server\r\n\r\n", "not valid HTTP"),
        ("HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab", "not valid HTTP"),
        ("HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n", "transfer coding"),
    ] {
        let (listener, mut client) = (TcpListener::bind("127.0.0.1:0").unwrap(), daemon.proxy());
        client.ask("GET", &format!("http://{}/", listener.local_addr().unwrap()), &[]);
        std::thread::spawn(move || {
            let mut stream = listener.accept()?.0;
            stream.peek(&mut [0])?;
            stream.write_all(answer.as_bytes())?;
            std::io::copy(&mut stream, &mut std::io::sink())
        });
        client.reply().assert_refused(502, cause);
    }
}
