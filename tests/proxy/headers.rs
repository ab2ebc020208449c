//! What the proxy adds, drops and leaves alone, and loops.

use super::*;

const HOP_BY_HOP: [(&str, &str); 8] = [
    ("Connection", "X-Hop"),
    ("X-Hop", "1"),
    ("Keep-Alive", "timeout=5"),
    ("Proxy-Authorization", "Basic YTpi"),
    ("Proxy-Authenticate", "Basic"),
    ("Proxy-Connection", "keep-alive"),
    ("TE", "trailers"),
    ("Upgrade", "websocket"),
];

#[test]
fn hop_by_hop_headers_are_dropped_and_the_others_kept_in_both_directions() {
    let origin = Origin::new(|request| {
        let response = Response::ok("a").cache(&request.target[1..]).header("Via", "1.1 far");
        let response =
            response.header("Cache-Status", "far; hit").header("X-End", 1).header("X-End", "é");
        HOP_BY_HOP.iter().fold(response, |it, (name, value)| it.header(name, value))
    });
    let daemon = serve(&[]);
    let lines = HOP_BY_HOP.map(|(name, value)| format!("{name}: {value}"));
    let mut headers = vec!["Host: other.invalid", "Via: 1.1 near", "X-End: 1", "X-End: é"];
    headers.extend(lines.iter().map(String::as_str));
    for (method, path, outcome) in [
        ("GET", HOUR, STORED),
        ("GET", HOUR, "hit"),
        ("GET", "no-store", PASSED),
        ("DELETE", HOUR, "fwd=method; fwd-status=200"),
    ] {
        let reply = daemon.proxy().ask(method, &origin.url(path), &headers).reply();
        let request = origin.requests().pop().unwrap();
        assert_eq!(request.headers.all("host"), [origin.address.to_string()]);
        for (fields, before) in [(&request.headers, "1.1 near"), (&reply.headers, "1.1 far")] {
            assert!(HOP_BY_HOP.iter().all(|(name, _)| fields.get(name).is_none()), "{fields:?}");
            assert_eq!(fields.all("x-end"), ["1", "é"]);
            let via = fields.all("via");
            assert!(matches!(via[..], [a, b] if a == before && b.starts_with("1.1 webcachefs-")));
        }
        assert_eq!(
            (reply.header("cache-status"), reply.outcome()),
            (Some("far; hit"), outcome.into())
        );
        assert_eq!(reply.header("age").is_some(), matches!(outcome, STORED | "hit"));
    }
}

#[test]
fn redirects_and_errors_arrive_as_they_were_sent() {
    let origin = Origin::new(|request| {
        let status = request.target[1..].parse().unwrap();
        Response::ok("why").with_status(status).header("Location", "../a b").cache(HOUR)
    });
    let daemon = serve(&[]);
    for (status, is_stored) in [
        (301, true),
        (302, true),
        (404, true),
        (500, true),
        (503, true),
        (401, false),
        (429, false),
    ] {
        for is_second in [false, true] {
            let reply = daemon.get(&origin.url(&status.to_string()), &[]);
            assert_eq!(reply.assert_is(status, "why").header("location"), Some("../a b"));
            assert_eq!(reply.outcome() == "hit", is_second && is_stored, "{status}");
        }
    }
    assert_eq!(origin.count(), 9);
}

#[test]
fn urls_are_normalised_as_a_browser_does_it() {
    let (origin, daemon) = (Origin::new(|it| numbered(it).cache(HOUR)), serve(&[]));
    let port = origin.address.port();
    for url in [format!("HTTP://0x7f.1:{port}/x/../a%2Fb?q=%20+"), origin.url("./a%2Fb?q=%20+#1")] {
        daemon.get(&url, &[]).assert_is(200, "0");
    }
    assert_eq!(origin.log(), ["GET /a%2Fb?q=%20+"]);
}

#[test]
fn max_forwards_is_counted_down() {
    let (origin, daemon) = (Origin::new(numbered), serve(&[]));
    let options = |left: &str| daemon.proxy().ask("OPTIONS", &origin.url(""), &[left]).reply();
    assert!(options("Max-Forwards: 0").assert_is(200, "").header("via").is_some());
    options("Max-Forwards: 3").assert_is(200, "0");
    assert_eq!(origin.requests()[0].header("max-forwards"), Some("2"));
}

#[test]
fn a_request_that_comes_back_gets_508() {
    let origin = Origin::new(numbered);
    let port = origin.address.port().to_string();
    for length in [1, 2] {
        let ring: Vec<String> = (0..length).map(|_| free_port().to_string()).collect();
        let start = |(place, own): (usize, &String)| {
            let next = format!("http://127.0.0.1:{}", ring[(place + 1) % length]);
            let flags = ["--proxy", own, "--allow-connect-port", &port];
            Daemon::with_env(&flags, &[("http_proxy", &next), ("https_proxy", &next)])
        };
        let daemons: Vec<Daemon> = ring.iter().enumerate().map(start).collect();
        daemons[0].get(&origin.url(""), &[]).assert_refused(508, "has come back");
        daemons[0]
            .proxy()
            .upload("POST", &origin.url(""), "a")
            .assert_refused(508, "has come back");
        let reply = daemons[0].proxy().ask("CONNECT", &origin.address.to_string(), &[]).reply();
        reply.assert_refused(502, "https_proxy");
        assert!(daemons[0].log().contains("has come back"));
    }
    assert_eq!(origin.connections(), 0);
}

#[test]
fn a_url_that_names_the_proxy_itself_goes_no_further() {
    let daemon = serve(&[]);
    daemon
        .get(&format!("http://{}/", daemon.address("--proxy")), &[])
        .assert_refused(508, "come back");
}

#[test]
fn two_daemons_in_a_chain_are_no_loop() {
    let (origin, parent) = (Origin::new(|it| numbered(it).cache(HOUR)), serve(&[]));
    let child =
        serve_with_env(&[], &[("http_proxy", &format!("http://{}", parent.address("--proxy")))]);
    assert_eq!(child.get(&origin.url(""), &[]).assert_is(200, "0").headers.all("via").len(), 2);
    assert_eq!(parent.get(&origin.url(""), &[]).outcome(), "hit");
}
