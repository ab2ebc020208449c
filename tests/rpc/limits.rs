//! Slow, cut-off, oversized and malformed calls, while a good client goes on.

use std::io::Write;
use std::net::Shutdown;

use super::serve;
use super::wire::*;
use crate::support::*;

/// `/large` has more bytes than the kernel takes for a client that does not read.
const LARGE: usize = 24 * MIB;

fn origin() -> Origin {
    Origin::new(|request| match request.target.as_str() {
        "/large" => Response::pattern(1, LARGE).etag(1).cache("max-age=3600").part(request.range()),
        _ => Response::ok("good"),
    })
}

#[track_caller]
fn assert_serves(daemon: &Daemon, origin: &Origin) {
    for style in STYLES {
        assert_eq!(Wire::new(daemon, style).get(origin.url("good")), Page::ok("good"));
    }
}

#[test]
fn an_oversized_or_malformed_call_ends_only_its_own_connection() {
    let (daemon, origin) = (serve(&["--client-timeout", "1h"]), origin());
    let mut bystanders = STYLES.map(|style| Wire::new(&daemon, style));
    let long = origin.url(&"a".repeat(70_000));
    let nested = [12, 0, 2].repeat(10_000);
    for (style, bytes, cause, is_told) in [
        (Style::Onc, Style::Onc.get(&long), "a record is longer than 65536 bytes", false),
        (Style::Onc, vec![0; 20_000], "more than 4096 fragments", false),
        (Style::Onc, record(&words(&[1, 1, 0])), "not an ONC RPC call", false),
        (Style::Framed, Style::Framed.get(&long), "a frame is longer than 65536 bytes", false),
        (Style::Framed, sized(&thrift_call("get", &[0, 0])), "longer than its call", true),
        (Style::Buffered, b"GET / HTTP/1.1\r\n\r\n".to_vec(), "name size", false),
        (Style::Buffered, b"\x82\x21\x00\x03get\x00".to_vec(), "bad version", false),
        (Style::Buffered, Style::Buffered.get(&long), "array size 700", true),
        (Style::Buffered, thrift_call("get", &[11, 0, 1, 255, 0, 0, 0]), "Negative", true),
        (Style::Buffered, thrift_call("get", &[15, 0, 2, 3, 127, 0, 0, 0]), "Container", true),
        (Style::Buffered, thrift_call("get", &nested), "cannot parse past", true),
        (
            Style::Buffered,
            thrift_call("get", &[2, 0, 2, 1].repeat(20_000)),
            "a call is longer",
            true,
        ),
    ] {
        let reply = Wire::new(&daemon, style).send(&bytes).rest();
        assert_eq!(String::from_utf8_lossy(&reply).contains(cause), is_told, "{cause}");
        assert!(daemon.log().contains(cause), "{cause}");
        for bystander in &mut bystanders {
            assert_eq!(bystander.get(origin.url("good")), Page::ok("good"));
        }
    }
}

#[test]
fn a_call_that_is_cut_off_anywhere_fetches_nothing() {
    let (daemon, origin) = (serve(&["--client-timeout", "1h"]), origin());
    for style in STYLES {
        let call = style.get(origin.url("a"));
        for end in 0..call.len() {
            let mut wire = Wire::new(&daemon, style);
            wire.send(&call[..end]).stream.shutdown(Shutdown::Write).unwrap();
            assert_eq!(wire.rest(), b"");
        }
    }
    assert_eq!(origin.count(), 0);
    assert_serves(&daemon, &origin);
}

#[test]
fn silent_dripping_and_deaf_clients_are_dropped() {
    let (daemon, origin) = (serve(&["--client-timeout", "2s"]), origin());
    let mut silent = STYLES.map(|style| Wire::new(&daemon, style));
    let call = |style: Style| style.get(origin.url(&"a".repeat(1000))).into_iter();
    let mut dripping = Vec::from(STYLES.map(|style| (Wire::new(&daemon, style), call(style))));
    while !dripping.is_empty() {
        dripping.retain_mut(|(wire, call)| {
            wire.stream.write_all(&[call.next().expect("a drip outlived the timeout")]).is_ok()
        });
        assert_serves(&daemon, &origin);
        sleep_ms(100);
    }
    assert!(daemon.log().contains("--client-timeout to send a call"));
    assert!(silent.iter_mut().all(|wire| wire.rest().is_empty()));

    let mut deaf = Wire::new(&daemon, Style::Onc);
    deaf.ask(origin.url("large"));
    wait_until("it is dropped", || daemon.log().contains("--client-timeout to read on"));
    assert!(deaf.rest().len() < LARGE);
}

#[test]
fn waiting_for_the_origin_is_not_held_against_a_client() {
    let origin = Origin::new(|_| {
        sleep_ms(3000);
        Response::ok("late")
    });
    let daemon = serve(&["--client-timeout", "2s"]);
    assert_eq!(Wire::new(&daemon, Style::Onc).get(origin.url("a")), Page::ok("late"));
}

#[test]
fn clients_that_do_not_read_take_little_memory_and_hold_up_nobody() {
    // With so small a cache, no two calls share their bytes.
    let (daemon, origin) = (serve(&["--client-timeout", "1h", "--capacity", "1M"]), origin());
    let mut deaf: Vec<Wire> = (0..40).map(|it| Wire::new(&daemon, STYLES[it % 3])).collect();
    for wire in &mut deaf {
        wire.ask(origin.url("large")).stream.peek(&mut [0]).unwrap();
    }
    let page = Page::ok(pattern(1, 0, LARGE));
    assert!(Wire::new(&daemon, Style::Framed).get(origin.url("large")) == page);
    assert_serves(&daemon, &origin);
    assert!(daemon.peak_memory() < deaf.len() * LARGE / 2, "{}", daemon.peak_memory());
    assert!(deaf[0].page() == page && deaf[39].page() == page);
}

#[test]
fn idle_and_stalled_connections_make_way_and_busy_ones_do_not() {
    let (daemon, origin) = (serve(&["--max-connections", "1", "--client-timeout", "1h"]), origin());
    let gate = Gate::default();
    let held = gate.clone();
    let slow = Origin::new(move |_| Response::ok("slow").stall_after(1, &held));

    let mut idle = Wire::new(&daemon, Style::Onc);
    let mut busy = Wire::new(&daemon, Style::Onc);
    busy.ask(slow.url("a"));
    assert_eq!(idle.rest(), b"");
    wait_until("the call is under way", || slow.count() == 1);
    assert_eq!(Wire::new(&daemon, Style::Onc).rest(), b"");
    assert!(daemon.log().contains("--max-connections"));
    gate.open();
    assert_eq!(busy.page(), Page::ok("slow"));

    busy.ask(origin.url("large")).stream.peek(&mut [0]).unwrap();
    wait_until("a newcomer is answered", || {
        let mut newcomer = Wire::new(&daemon, Style::Onc).stream;
        _ = newcomer.write_all(&Style::Onc.get(origin.url("good")));
        newcomer.peek(&mut [0]).is_ok_and(|count| count == 1)
    });
    assert!(busy.rest().len() < LARGE);
}

#[test]
fn a_client_that_hangs_up_gives_up_its_call() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |request| match request.target.as_str() {
        "/sized" => Response::pattern(1, 1000).stall_after(10, &held),
        _ => Response::pattern(1, 256 * MIB).chunked().stall_after(10, &held),
    });
    let daemon = serve(&["--timeout", "1h"]);
    // The second is given up no sooner than the first, and says so in the log.
    for (count, path) in [(1, "unsized"), (2, "sized")] {
        let mut wire = Wire::new(&daemon, Style::Onc);
        wire.ask(origin.url(path));
        wait_until("the call is under way", || origin.count() == count);
    }
    wait_until("it is noticed", || daemon.log().contains("the client has hung up"));
    gate.open();
    wait_until("the download stops", || daemon.log().contains("all its readers have left"));
    assert!(origin.bytes_sent() < 128 * MIB);
}
