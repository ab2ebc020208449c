//! A client that hangs up frees all that it held.

use super::*;

const START: usize = 1000;

/// One whose timeout cannot pass for its noticing, with the descriptors that it has at rest.
fn patient_daemon() -> (Daemon, usize) {
    let daemon = serve(&["--timeout", "1h"]);
    let at_rest = daemon.descriptors();
    (daemon, at_rest)
}

#[track_caller]
fn assert_all_is_freed(origin: &Origin, (daemon, at_rest): &(Daemon, usize), what: &str) {
    wait_until(&format!("all is closed: {what}"), || {
        origin.connections_in_use() == 0 && daemon.descriptors() <= *at_rest
    });
}

#[test]
fn while_it_waits_for_headers() {
    let (gate, patient) = (Gate::default(), patient_daemon());
    for method in ["GET", "HEAD", "POST"] {
        let held = gate.clone();
        let origin = Origin::new(move |request| {
            held.wait();
            numbered(request)
        });
        let mut clients = [(); 3].map(|()| patient.0.proxy());
        clients.iter_mut().for_each(|client| _ = client.ask(method, &origin.url(""), &[]));
        wait_until("the origin is asked", || origin.count() > 0);
        drop(clients);
        assert_all_is_freed(&origin, &patient, method);
    }
    gate.open();
}

#[test]
fn while_the_origin_is_stalled_in_the_body() {
    let (gate, patient) = (Gate::default(), patient_daemon());
    for (kind, _) in KINDS.into_iter().filter(|it| it.0 != "sized") {
        let held = gate.clone();
        let origin = Origin::new(move |request| of_kind(request).stall_after(START, &held));
        let mut client = patient.0.proxy();
        client.ask("GET", &origin.url(kind), &[]).head();
        client.take(START);
        drop(client);
        assert_all_is_freed(&origin, &patient, kind);
        assert_eq!(origin.count(), 1, "{kind}");
    }
    gate.open();
}

#[test]
fn while_an_enormous_body_flows() {
    const SIZE: usize = 8 << 30;
    let patient = patient_daemon();
    let responses: [fn(&Request) -> Response; 4] = [
        |request| file(request, SIZE),
        |_| Response::pattern(1, SIZE).cache(HOUR),
        |_| Response::pattern(1, SIZE).cache(HOUR).chunked(),
        |_| Response::pattern(1, SIZE).cache("no-store"),
    ];
    for (number, response) in responses.into_iter().enumerate() {
        let (origin, mut client) = (Origin::new(response), patient.0.proxy());
        client.ask("GET", &origin.url(""), &[]).head();
        assert!(client.take(10 * MIB) == pattern(1, 0, 10 * MIB));
        drop(client);
        assert_all_is_freed(&origin, &patient, &number.to_string());
        assert!(origin.bytes_sent() < 128 * MIB, "{number}: {}", origin.bytes_sent());
    }
}

#[test]
fn in_the_middle_of_an_upload() {
    let (origin, patient) = (Origin::new(numbered), patient_daemon());
    for (before, (framing, start)) in
        [("Content-Length: 9", "abc"), ("Transfer-Encoding: chunked", "3\r\nabc\r\n")]
            .iter()
            .enumerate()
    {
        let mut client = patient.0.proxy();
        client.ask("PUT", &origin.url(""), &[framing]).send(start);
        wait_until("the origin is connected to", || origin.connections() > before);
        drop(client);
        assert_all_is_freed(&origin, &patient, framing);
    }
    assert_eq!(origin.count(), 0, "a part of an upload passed for all of it");
}

#[test]
fn a_small_body_is_still_stored() {
    let (gate, daemon) = (Gate::default(), serve(&[]));
    let held = gate.clone();
    let origin = Origin::new(move |request| of_kind(request).stall_after(START, &held));
    daemon.proxy().ask("GET", &origin.url("sized"), &[]).head();
    gate.open();
    wait_until("it has arrived", || daemon.count("origin_bytes") == MIB as u64);
    daemon.get(&origin.url("sized"), &[]).assert_is(200, pattern(1, 0, MIB));
    assert_eq!(origin.count(), 1);
}

#[test]
fn the_others_go_on_when_the_first_client_leaves() {
    let daemon = serve(&[]);
    for (kind, size) in KINDS.into_iter().filter(|it| !it.0.starts_with("unstored")) {
        let gate = Gate::default();
        let held = gate.clone();
        let origin = Origin::new(move |request| of_kind(request).stall_after(START, &held));
        let [first, mut second] = [(); 2].map(|()| {
            let mut client = daemon.proxy();
            client.ask("GET", &origin.url(kind), &[]).head();
            client.take(START);
            client
        });
        let before = daemon.descriptors();
        drop(first);
        wait_until("it has noticed", || daemon.descriptors() < before);
        gate.open();
        assert!(second.rest().unwrap() == pattern(1, START as u64, size - START), "{kind}");
        assert_eq!(origin.count(), 1, "{kind}");
    }
}
