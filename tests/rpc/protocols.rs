//! What each protocol promises, beyond what the generated clients use.

use std::net::Shutdown;

use super::serve;
use super::wire::*;
use crate::support::*;

fn echo() -> Origin {
    Origin::new(|request| Response::ok(&request.target[1..]))
}

#[test]
fn onc_rpc_names_what_is_wrong_with_a_call_and_goes_on() {
    let daemon = serve(&[]);
    let mut wire = Wire::new(&daemon, Style::Onc);
    for (what, call, reply) in [
        ("null", &[2, PROGRAM, 1, 0, 0, 0, 0, 0][..], &[0, 0, 0, 0][..]),
        ("PROG_UNAVAIL", &[2, 99, 1, 0, 0, 0, 0, 0], &[0, 0, 0, 1]),
        ("PROG_MISMATCH", &[2, PROGRAM, 2, 0, 0, 0, 0, 0], &[0, 0, 0, 2, 1, 1]),
        ("PROC_UNAVAIL", &[2, PROGRAM, 1, 2, 0, 0, 0, 0], &[0, 0, 0, 3]),
        ("no argument", &[2, PROGRAM, 1, 1, 0, 0, 0, 0], &[0, 0, 0, 4]),
        ("a false length", &[2, PROGRAM, 1, 1, 0, 0, 0, 0, u32::MAX, 0], &[0, 0, 0, 4]),
        ("RPC_MISMATCH", &[3, PROGRAM, 1, 0, 0, 0, 0, 0], &[1, 0, 2, 2]),
        ("AUTH_SYS", &[2, PROGRAM, 1, 0, 1, 20, 9, 0, 1000, 1000, 0, 0, 0], &[0, 0, 0, 0]),
        ("AUTH_BADCRED", &[2, PROGRAM, 1, 0, 1, 20, 9, 0, 1000, 1000, 99, 0, 0], &[1, 1, 1]),
        ("AUTH_REJECTEDCRED", &[2, PROGRAM, 1, 0, 6, 0, 0, 0], &[1, 1, 2]),
    ] {
        let [call, reply] =
            [[&[5, 0], call], [&[5, 1], reply]].map(|it| record(&words(&it.concat())));
        assert_eq!(wire.send(&call).take(reply.len()), reply, "{what}");
    }
}

#[test]
fn rpcinfo_finds_the_version_with_no_rpcbind() {
    let daemon = serve(&[]);
    let [high, low] = daemon.address("--rpc").port().to_be_bytes();
    let printed = sh_in("/", &format!("rpcinfo -a 127.0.0.1.{high}.{low} -T tcp {PROGRAM}"));
    assert_eq!(printed, format!("program {PROGRAM} version 1 ready and waiting\n"));
}

#[test]
fn a_record_may_come_one_byte_to_a_fragment() {
    let (daemon, origin) = (serve(&[]), echo());
    let mut wire = Wire::new(&daemon, Style::Onc);
    for byte in &Style::Onc.get(origin.url("a"))[4..] {
        wire.send(&sized(&[*byte]));
    }
    assert_eq!(wire.send(&record(&[])).page(), Page::ok("a"));
}

#[test]
fn calls_sent_together_are_answered_in_order() {
    let (daemon, origin) = (serve(&[]), echo());
    for style in STYLES {
        let mut calls =
            vec![style.get(b"http://\xff/"), style.get(origin.url(&"a".repeat(40_000)))];
        calls.extend((0..50).map(|number| style.get(origin.url(&number.to_string()))));
        let mut wire = Wire::new(&daemon, style);
        wire.send(&calls.concat()).page().assert_failed("not UTF-8");
        wire.page().assert_failed("longer than 32768 bytes");
        (0..50).for_each(|number| assert_eq!(wire.page(), Page::ok(number.to_string())));
        wire.ask(origin.url("1")).stream.shutdown(Shutdown::Write).unwrap();
        assert_eq!((wire.page(), wire.rest()), (Page::ok("1"), vec![]));
    }
}

#[test]
fn a_one_way_call_gets_no_reply() {
    let (daemon, origin) = (serve(&[]), echo());
    let mut one_way = Style::Buffered.get(origin.url("a"));
    one_way[3] = 4;
    let mut wire = Wire::new(&daemon, Style::Buffered);
    assert_eq!(wire.send(&one_way).get(origin.url("b")), Page::ok("b"));
    assert_eq!(origin.log(), ["GET /b"]);
}

#[test]
fn many_clients_at_once_share_one_fetch() {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = Origin::new(move |request| match request.target.as_str() {
        "/slow" => Response::pattern(1, 100_000).cache("max-age=3600").stall_after(10, &held),
        _ => Response::ok("quick"),
    });
    let daemon = serve(&[]);
    let mut wires: Vec<Wire> = (0..300).map(|it| Wire::new(&daemon, STYLES[it % 3])).collect();
    wires.iter_mut().for_each(|wire| _ = wire.ask(origin.url("slow")));
    for style in STYLES {
        assert_eq!(Wire::new(&daemon, style).get(origin.url("quick")), Page::ok("quick"));
    }
    gate.open();
    assert!(wires.iter_mut().all(|wire| wire.page() == Page::ok(pattern(1, 0, 100_000))));
    assert_eq!(origin.log().iter().filter(|line| *line == "GET /slow").count(), 1);
}

#[test]
fn a_file_that_is_read_in_ranges_has_status_200_or_none() {
    let origin = Origin::new(|request| match request.range() {
        None if request.target.starts_with("/gone") && request.nth == 0 => {
            Response::pattern(1, 12 * MIB).etag(1).cut_after(10 * MIB)
        }
        _ if request.target.starts_with("/gone") => Response::status(500),
        range => Response::pattern(1, 12 * MIB).etag(1).part(range),
    });
    let daemon = serve(&[]);
    for (number, style) in STYLES.into_iter().enumerate() {
        let mut wire = Wire::new(&daemon, style);
        wire.get(origin.url(&format!("gone{number}"))).assert_failed("500");
        assert!(wire.get(origin.url("whole")) == Page::ok(pattern(1, 0, 12 * MIB)));
    }
}
