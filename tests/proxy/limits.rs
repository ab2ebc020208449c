//! Slow, cut-off, oversized and malformed requests get a refusal, and disturb no other client.

use std::io::Write;
use std::net::Shutdown;

use super::*;

fn fresh(request: &Request) -> Response {
    Response::ok(request.target.as_str()).cache(HOUR)
}

#[test]
fn malformed_and_oversized_requests_are_refused_and_reach_no_origin() {
    let (origin, daemon) = (Origin::new(fresh), serve(&[]));
    let (url, mut good) = (origin.url(""), daemon.proxy());
    let get = |lines: &str| format!("GET {url} HTTP/1.1\r\n{lines}\r\n");
    let post = |lines: &str, body: &str| format!("POST {url} HTTP/1.1\r\n{lines}\r\n\r\n{body}");
    for (request, status) in [
        ("\x16\x03\x01\x02\0\x01\0\x01".to_owned(), 400),
        ("hello\r\n\r\n".to_owned(), 400),
        (format!("GET {url} HTTP/7.0\r\n\r\n"), 400),
        ("GET /a HTTP/1.1\r\n\r\n".to_owned(), 400),
        ("OPTIONS * HTTP/1.1\r\n\r\n".to_owned(), 400),
        (format!("GET ftp://{} HTTP/1.1\r\n\r\n", origin.at("")), 400),
        (format!("GET http://me:pw@{} HTTP/1.1\r\n\r\n", origin.at("")), 400),
        ("GET http://127.0.0.1:99999/ HTTP/1.1\r\n\r\n".to_owned(), 400),
        (get("no colon\r\n"), 400),
        (get("A : b\r\n"), 400),
        (get("A: b\0\r\n"), 400),
        (post("Content-Length: -1", ""), 400),
        (post("Content-Length: 1\r\nContent-Length: 2", "ab"), 400),
        (post("Transfer-Encoding: gzip", ""), 400),
        (post("Transfer-Encoding: gzip, chunked", "1\r\na\r\n0\r\n\r\n"), 501),
        (post("Transfer-Encoding: chunked", "1\r\na\r\nzz\r\n"), 400),
        (format!("GET {url}{} HTTP/1.1\r\n\r\n", "a".repeat(33 * KIB)), 414),
        (get(&format!("A: {}\r\n", "a".repeat(65 * KIB))), 431),
        (get(&format!("A: {}\r\n", "a".repeat(2 * MIB))), 431),
        (get(&"A: b\r\n".repeat(101)), 431),
    ] {
        assert_eq!(daemon.proxy().send(&request).reply().status, status, "{request:.99}");
        good.get(&origin.url("good"), &[]).assert_is(200, "/good");
    }
    assert_eq!(origin.log(), ["GET /good"]);
    let long = "a".repeat(31 * KIB);
    good.get(&origin.url(&long), &[&format!("A: {long}")]).assert_is(200, format!("/{long}"));
    good.get(&url, &["A: b"; 99]).assert_is(200, "/");
}

#[test]
fn a_length_beside_chunks_smuggles_no_request() {
    let (origin, daemon) = (Origin::new(|it| Response::ok(&*it.body)), serve(&[]));
    let mut client = daemon.proxy();
    client.ask("POST", &origin.url("a"), &["Content-Length: 3", "Transfer-Encoding: chunked"]);
    client.send("5\r\nhello\r\n0\r\n\r\n").reply().assert_is(200, "hello");
    let hidden = "GET /hidden HTTP/1.1\r\n\r\n";
    let length = format!("Content-Length: {}", hidden.len());
    let mut client = daemon.proxy();
    client.ask("GET", &origin.url("b"), &[&length, "Connection: content-length"]);
    client.send(hidden).reply().assert_is(200, hidden);
    assert_eq!(origin.log(), ["POST /a", "GET /b"]);
    assert_eq!(origin.requests()[0].header("content-length"), None);
}

#[test]
fn a_request_that_is_cut_off_anywhere_reaches_no_origin() {
    let (origin, daemon) = (Origin::new(fresh), serve(&[]));
    let request = format!("PUT {} HTTP/1.1\r\nContent-Length: 3\r\n\r\nabc", origin.url(""));
    for length in 0..request.len() {
        let mut client = daemon.proxy();
        client.send(&request[..length]).stream().shutdown(Shutdown::Write).unwrap();
        let answer = client.until_closed();
        assert!(answer.is_empty() || answer.starts_with(b"HTTP/1.1 400"), "{length}");
    }
    daemon.get(&origin.url("good"), &[]).assert_is(200, "/good");
    assert_eq!(origin.log(), ["GET /good"]);
}

#[test]
fn slow_clients_are_timed_out_while_a_slow_origin_is_waited_for() {
    let (gate, daemon) = (Gate::default(), serve(&["--client-timeout", "1s"]));
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        if request.target == "/slow" {
            held.wait();
        }
        fresh(request)
    });
    let start = |text: &str| {
        let mut client = daemon.proxy();
        client.send(text.replace('@', &origin.url("")));
        client
    };
    let mut waiting = start("GET @slow HTTP/1.1\r\n\r\n");
    let (mut silent, mut idle) = (start(""), start("GET @a HTTP/1.1\r\n\r\n"));
    let mut in_body = start("PUT @ HTTP/1.1\r\nContent-Length: 3\r\n\r\na");
    let mut dripping = start("GET @ HTTP/1.1\r\nA: ");
    let mut drip = dripping.stream().try_clone().unwrap();
    std::thread::spawn(move || {
        while drip.write_all(b"a").is_ok() {
            sleep_ms(50);
        }
    });
    dripping.reply().assert_refused(408, "--client-timeout");
    in_body.reply().assert_refused(408, "stopped arriving");
    idle.reply().assert_is(200, "/a");
    assert!(
        [&mut silent, &mut idle, &mut in_body].iter_mut().all(|it| it.until_closed().is_empty())
    );
    gate.open();
    waiting.reply().assert_is(200, "/slow");
}

#[test]
fn a_paused_download_outlasts_the_client_timeout_and_ends_at_the_stall_timeout() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/endless" => Response::pattern(1, 8 << 30).cache("no-store").chunked(),
        _ => file(request, LARGE),
    });
    let daemon = serve(&["--client-timeout", "1s"]);
    let mut client = daemon.proxy();
    client.ask("GET", &origin.url("a"), &[]).head();
    assert_eq!(daemon.proxy().until_closed(), b"");
    assert!(client.rest().unwrap() == pattern(1, 0, LARGE));
    drop(daemon);

    let daemon = serve(&["--stall-timeout", "300ms"]);
    for version in ["1.1", "1.0"] {
        let mut client = daemon.proxy();
        client.send(format!("GET {} HTTP/{version}\r\n\r\n", origin.url("endless"))).head();
        wait_until("it is given up", || origin.connections_in_use() == 0);
        assert!(client.rest().is_err());
    }
}

#[test]
fn idle_connections_make_way_for_a_good_client() {
    let (origin, daemon) =
        (Origin::new(fresh), serve(&["--max-connections=4", "--client-timeout=1h"]));
    let mut idle: Vec<Client> = (0..20).map(|_| daemon.proxy()).collect();
    daemon.get(&origin.url("a"), &[]).assert_is(200, "/a");
    for client in &mut idle[..17] {
        assert_eq!(client.until_closed(), b"");
    }
    idle[19].get(&origin.url("a"), &[]).assert_is(200, "/a");
}

#[test]
fn a_client_that_has_stopped_reading_or_sending_makes_way() {
    let origin = Origin::new(|_| Response::pattern(1, 8 << 30).cache("no-store").chunked());
    for request in ["GET @ HTTP/1.0\r\n\r\n", "PUT @ HTTP/1.1\r\nContent-Length: 3\r\n\r\na"] {
        let daemon = serve(&["--max-connections=1", "--client-timeout=1h"]);
        let (mut stuck, before) = (daemon.proxy(), origin.connections());
        stuck.send(request.replace('@', &origin.url("")));
        wait_until("the origin is connected to", || origin.connections() > before);
        wait_until("another client gets in", || daemon.get("/", &[]).status == 400);
        wait_until("its request has ended", || origin.connections_in_use() == 0);
    }
}

#[test]
fn when_all_connections_are_busy_a_new_one_gets_503() {
    let (gate, daemon) = (Gate::default(), serve(&["--max-connections", "2"]));
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        held.wait();
        fresh(request)
    });
    let mut busy = ["a", "b"].map(|path| (path, daemon.proxy()));
    busy.iter_mut().for_each(|(path, client)| _ = client.ask("GET", &origin.url(path), &[]));
    wait_until("both are busy", || origin.count() == 2);
    daemon.get(&origin.url("c"), &[]).assert_refused(503, "--max-connections");
    assert_eq!(daemon.report("health"), "ok\n");
    gate.open();
    busy.iter_mut()
        .for_each(|(path, client)| _ = client.reply().assert_is(200, format!("/{path}")));
    wait_until("there is room again", || daemon.get(&origin.url("c"), &[]).status == 200);
}
