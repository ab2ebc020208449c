//! Whose turn it is, when requests have to wait for a host.

use std::io::Read;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::content::noise;
use super::quirky::{Quirks, Ranges, Validators};
use super::reading::{Way, assert_reads};
use super::{LARGE, name};
use crate::support::*;

const ONE_AT_A_TIME: [&str; 4] = ["--host-concurrency", "1", "--timeout", "1h"];

/// The one request that may run belongs to a file whose reader has turned to another.
fn assert_reads_in_turns(quirks: Quirks) {
    let (origin, mount) = (quirks.serve(LARGE), Mount::new(&ONE_AT_A_TIME));
    let mut files = [0, 1, 2].map(|number| mount.open(&origin.at(&name(number))));
    for expected in noise()[..LARGE].chunks(3 * MIB) {
        for file in &mut files {
            let mut bytes = vec![0; expected.len()];
            file.read_exact(&mut bytes).unwrap();
            assert!(bytes == expected);
        }
    }
}

#[test]
fn one_request_at_a_time_serves_large_files_in_turns() {
    assert_reads_in_turns(Quirks::default());
}

#[test]
fn one_request_at_a_time_serves_large_files_in_turns_without_ranges() {
    assert_reads_in_turns(Quirks { ranges: Ranges::Ignored, ..Quirks::default() });
}

#[test]
fn one_request_at_a_time_serves_large_files_in_turns_without_validators() {
    assert_reads_in_turns(Quirks { validators: Validators::Missing, ..Quirks::default() });
}

#[test]
fn one_request_at_a_time_serves_a_reader_that_seeks() {
    for way in [Way::TailFirst, Way::Scattered] {
        let origin = Quirks::default().serve(LARGE);
        assert_reads(&Mount::new(&ONE_AT_A_TIME), &origin.at("a.bin"), way, LARGE);
    }
}

/// It answers nothing until the gate opens.
fn gated(gate: &Gate) -> Origin {
    let gate = gate.clone();
    Origin::new(move |_| {
        gate.wait();
        Response::ok("text").cache("max-age=600")
    })
}

/// Starts a program on a path, and returns once it has slept for so long that it must be waiting.
fn waiting(program: &str, mount: &Mount, below: &str) -> Child {
    let mut command = isolated("env");
    command.args(["--default-signal", program]).arg(mount.path(below)).stdout(Stdio::null());
    let child = command.spawn().unwrap();
    let (stat, mut looks) = (format!("/proc/{}/stat", child.id()), 0);
    wait_until("the reader waits", || {
        let stat = std::fs::read_to_string(&stat).unwrap();
        assert!(!stat.contains(") Z "), "{program} did not wait");
        looks = if stat.contains(") R ") { 0 } else { looks + 1 };
        looks > 30
    });
    child
}

fn end_of(mut child: Child) -> ExitStatus {
    wait_until("the reader has ended", || child.try_wait().unwrap().is_some());
    child.wait().unwrap()
}

#[test]
fn a_waiting_reader_goes_before_prefetching() {
    // The second is among those that the prefetcher has queued, and so has to move up.
    for wanted in ["other.bin".to_owned(), name(3)] {
        let gate = Gate::default();
        let (origin, mount) = (gated(&gate), Mount::new(&ONE_AT_A_TIME));
        mount.control("prefetch", &origin.url("first.bin")).unwrap();
        wait_until("the host is busy", || origin.count() == 1);
        let urls = String::from_iter((1..12).map(|it| origin.url(&name(it)) + "\n"));
        mount.control("prefetch", &urls).unwrap();
        let reader = waiting("cat", &mount, &origin.at(&wanted));
        gate.open();
        assert!(end_of(reader).success());
        assert_eq!(origin.log()[1], format!("GET /{wanted}"), "{:?}", origin.log());
        wait_until("the rest is prefetched", || origin.count() >= 12);
    }
}

#[test]
fn a_queued_reader_can_be_interrupted_and_leaves_no_place_taken() {
    let gate = Gate::default();
    let (origin, mount) = (gated(&gate), Mount::new(&ONE_AT_A_TIME));
    let first = waiting("cat", &mount, &origin.at("first.bin"));
    wait_until("the host is busy", || origin.count() == 1);
    for (program, signal) in
        [("cat", Signal::SIGINT), ("cat", Signal::SIGKILL), ("stat", Signal::SIGTERM)]
    {
        let reader = waiting(program, &mount, &origin.at(&format!("{signal}.bin")));
        kill(Pid::from_raw(reader.id() as i32), signal).unwrap();
        assert_eq!(end_of(reader).signal(), Some(signal as i32), "{program}");
    }
    assert_eq!(origin.count(), 1);
    gate.open();
    assert!(end_of(first).success());
    assert_eq!(mount.text(&origin.at("last.bin")), "text");
}

#[test]
fn a_retry_after_holds_back_other_requests_to_that_host() {
    for status in [429, 503] {
        let arrivals = Arc::new(Mutex::new(Vec::new()));
        let at_origin = Arc::clone(&arrivals);
        let origin = Origin::new(move |_| {
            let mut arrivals = at_origin.lock().unwrap();
            arrivals.push(Instant::now());
            match arrivals.len() {
                1 => Response::status(status).header("Retry-After", 3),
                _ => Response::ok("text"),
            }
        });
        let mount = Mount::new(&[]);
        let first = waiting("cat", &mount, &origin.at("first.bin"));
        wait_until("it has been turned away", || origin.count() > 0);
        sleep_ms(300);
        mount.control("prefetch", &origin.url("ahead.bin")).unwrap();
        assert_eq!(mount.text(&origin.at("other.bin")), "text");
        assert!(end_of(first).success());
        wait_until("all have arrived", || arrivals.lock().unwrap().len() >= 4);
        let arrivals = arrivals.lock().unwrap();
        let pause = arrivals[1] - arrivals[0];
        assert!(pause >= Duration::from_secs(3), "{status}: {pause:?} {:?}", origin.log());
    }
}
