//! Keep-alive, pipelining, and HTTP/1.0.

use super::*;

fn echo_target(request: &Request) -> Response {
    let response = Response::ok(request.target.as_str());
    match request.target.as_str() {
        "/chunked" => response.chunked().cache(HOUR),
        "/unstored" => response.chunked().cache("no-store"),
        "/empty" => Response::status(204),
        _ => response.cache(HOUR).etag(1),
    }
}

#[test]
fn one_connection_carries_every_kind_of_exchange() {
    let (origin, daemon) = (Origin::new(echo_target), serve(&[]));
    let mut client = daemon.proxy();
    for _ in 0..2 {
        for path in ["sized", "chunked", "unstored"] {
            assert_eq!(client.ask("HEAD", &origin.url(path), &[]).head().status, 200);
            client.get(&origin.url(path), &[]).assert_is(200, format!("/{path}"));
        }
        client.get(&origin.url("empty"), &[]).assert_is(204, "");
        client.get(&origin.url("sized"), &["If-None-Match: \"1\""]).assert_is(304, "");
        client.get(&origin.url("sized"), &["Range: bytes=99-"]).assert_is(416, "");
        client.upload("POST", &origin.url("form"), "a=1").assert_is(200, "/form");
        client.get("/", &[]).assert_refused(400, "this is a proxy");
    }
    client.get(&origin.url("sized"), &["Connection: close"]).assert_is(200, "/sized");
    assert_eq!(client.until_closed(), b"");
}

#[test]
fn pipelined_requests_are_answered_in_order() {
    let (origin, daemon) = (Origin::new(echo_target), serve(&[]));
    let paths = ["a", "chunked", "a", "unstored", "b", "chunked"].repeat(10);
    let mut client = daemon.proxy();
    paths.iter().for_each(|path| _ = client.ask("GET", &origin.url(path), &[]));
    for path in paths {
        client.reply().assert_is(200, format!("/{path}"));
    }
    assert_eq!(origin.count(), 3 + 10);
}

#[test]
fn an_http_1_0_client_gets_no_chunks_and_may_keep_its_connection() {
    let (origin, daemon) = (Origin::new(of_kind), serve(&[]));
    for (kind, size) in KINDS {
        let mut client = daemon.proxy();
        let reply = client.send(format!("GET {} HTTP/1.0\r\n\r\n", origin.url(kind))).reply();
        assert_eq!(reply.assert_is(200, pattern(1, 0, size)).header("transfer-encoding"), None);
        assert_eq!(client.until_closed(), b"");
    }
    assert!(origin.requests().iter().all(|it| it.header("via").unwrap().starts_with("1.0 ")));
    let mut client = daemon.proxy();
    for kind in ["sized", "chunked", "unstored", "unstored-chunked"] {
        client.send(format!("GET {} HTTP/1.0\r\nConnection: keep-alive\r\n\r\n", origin.url(kind)));
        client.reply().assert_is(200, pattern(1, 0, MIB));
    }
}

#[test]
fn many_clients_each_get_their_own_bytes_while_the_cache_evicts() {
    let size_of = |seed: u64| 1 + seed as usize * 9001;
    let origin = Origin::new(move |request| {
        let seed = request.target[1..].parse().unwrap();
        let response = Response::pattern(seed, size_of(seed)).etag(seed);
        let response = response.cache([HOUR, "no-store", "no-cache"][seed as usize % 3]);
        if seed % 2 == 0 { response.chunked() } else { response }
    });
    let daemon = serve(&["--capacity", "1M"]);
    std::thread::scope(|scope| {
        for number in 0..32 {
            let (mut client, origin) = (daemon.proxy(), &origin);
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(number);
                for seed in std::iter::repeat_with(|| random.u64(..40)).take(40) {
                    let reply = client.get(&origin.url(&seed.to_string()), &[]);
                    reply.assert_is(200, pattern(seed, 0, size_of(seed)));
                }
            });
        }
    });
    assert_eq!(daemon.count("requests"), 32 * 40);
}
