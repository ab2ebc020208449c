//! Bodies reach their clients while they arrive, and clients share a request.

use super::*;

const START: usize = 1000;

#[test]
fn bytes_reach_the_client_while_the_origin_is_stalled() {
    let daemon = serve(&[]);
    for (kind, size) in KINDS {
        let (gate, mut client) = (Gate::default(), daemon.proxy());
        let held = gate.clone();
        let origin = Origin::new(move |request| of_kind(request).stall_after(START, &held));
        assert_eq!(client.ask("GET", &origin.url(kind), &[]).head().status, 200);
        let start = client.take(START);
        gate.open();
        assert!([start, client.rest().unwrap()].concat() == pattern(1, 0, size), "{kind}");

        let is_stored = !kind.starts_with("unstored");
        let again = client.get(&origin.url(kind), &[]);
        let outcome = again.assert_is(200, pattern(1, 0, size)).outcome();
        let expected = if is_stored { ("hit", 1) } else { (PASSED, 2) };
        assert_eq!((outcome.as_str(), origin.count()), expected, "{kind}");
    }
}

#[test]
fn many_clients_share_one_request() {
    let daemon = serve(&[]);
    for (kind, size) in KINDS.into_iter().filter(|it| !it.0.starts_with("unstored")) {
        let gates = [Gate::default(), Gate::default()];
        let [head, body] = gates.clone();
        let origin = Origin::new(move |request| {
            head.wait();
            of_kind(request).stall_after(START, &body)
        });
        let ask = |_| {
            let mut client = daemon.proxy();
            client.ask("GET", &origin.url(kind), &[]);
            client
        };
        let mut clients: Vec<Client> = (0..8).map(ask).collect();
        wait_until("the origin is asked", || origin.count() > 0);
        gates[0].open();
        clients.extend((0..4).map(ask));
        let expected = pattern(1, 0, size);
        for client in &mut clients {
            assert_eq!((client.head().status, &client.take(START)[..]), (200, &expected[..START]));
        }
        gates[1].open();
        std::thread::scope(|scope| {
            for client in &mut clients {
                scope.spawn(|| assert!(client.rest().unwrap() == expected[START..], "{kind}"));
            }
        });
        assert_eq!(origin.count(), 1, "{kind}");
    }
}

#[test]
fn a_client_that_waited_for_anothers_request_is_told_so_and_gets_none_of_its_cookies() {
    let daemon = serve(&[]);
    // Nothing shows that a client has begun to wait, and one that comes too late gets a hit.
    wait_until("a request is collapsed", || {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Origin::new(move |_| {
            held.wait();
            Response::ok("a").cache(HOUR).header("Set-Cookie", "id=1")
        });
        let (mut first, mut second) = (daemon.proxy(), daemon.proxy());
        first.ask("GET", &origin.url(""), &[]);
        wait_until("the origin is asked", || origin.count() == 1);
        second.ask("GET", &origin.url(""), &[]);
        sleep_ms(50);
        gate.open();
        assert_eq!(first.reply().header("set-cookie"), Some("id=1"));
        let reply = second.reply();
        assert_eq!((reply.assert_is(200, "a").header("set-cookie"), origin.count()), (None, 1));
        reply.outcome() == "fwd=uri-miss; collapsed"
    });
}

#[test]
fn an_answer_that_is_not_fresh_for_all_is_not_shared() {
    let daemon = serve(&[]);
    for directives in ["private, max-age=3600", "no-store", "no-cache", "max-age=0"] {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Origin::new(move |request| {
            held.wait();
            numbered(request).cache(directives)
        });
        let mut clients = [(); 6].map(|()| daemon.proxy());
        clients.iter_mut().for_each(|client| _ = client.ask("GET", &origin.url(""), &[]));
        wait_until("the origin is asked", || origin.count() > 0);
        gate.open();
        let mut bodies = clients.map(|mut client| client.reply().text());
        bodies.sort();
        assert_eq!(bodies, ["0", "1", "2", "3", "4", "5"], "{directives}");
    }
}

#[test]
fn an_event_stream_is_never_stored() {
    let origin = Origin::new(|it| {
        numbered(it).header("Content-Type", "text/event-stream").cache(HOUR).chunked()
    });
    let daemon = serve(&[]);
    for body in ["0", "1"] {
        assert_eq!(daemon.get(&origin.url(""), &[]).assert_is(200, body).outcome(), PASSED);
    }
}
