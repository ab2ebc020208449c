//! The limits on a host, as the host sees them. A time is only ever a lower bound.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use super::content::Version;
use super::reading::{Way, assert_reads};
use super::{LARGE, MEDIUM, name, side_by_side};
use crate::support::*;

/// Counts the requests that wait for their answers.
#[derive(Default)]
struct Gauge {
    now: AtomicUsize,
    peak: AtomicUsize,
}

impl Gauge {
    /// Keeps a request waiting, and returns how many waited at its start, itself included.
    fn hold(&self, milliseconds: u64) -> usize {
        let count = self.now.fetch_add(1, SeqCst) + 1;
        self.peak.fetch_max(count, SeqCst);
        sleep_ms(milliseconds);
        self.now.fetch_sub(1, SeqCst);
        count
    }
}

fn gauged(answer: fn(&Request, &Gauge) -> Response) -> (Origin, Arc<Gauge>) {
    let gauge = Arc::<Gauge>::default();
    let at_origin = Arc::clone(&gauge);
    (Origin::new(move |request| answer(request, &at_origin)), gauge)
}

/// Where a limit is named.
#[derive(Clone, Copy, Debug)]
enum Named {
    ByFlag,
    ForTheHost,
}

const PLACES: [Named; 2] = [Named::ByFlag, Named::ForTheHost];

fn limited(named: Named, origin: &Origin, key: &str, value: &str) -> Mount {
    let Named::ForTheHost = named else { return Mount::new(&[&format!("--{key}"), value]) };
    let directory = scratch();
    let path = directory.path().join("config.toml");
    let value = if value.parse::<u64>().is_ok() { value.into() } else { format!("'{value}'") };
    write_file(&path, format!("[hosts.\"http://{}\"]\n{key} = {value}\n", origin.address));
    Mount::new(&["--config", path.to_str().unwrap()])
}

/// Its bodies wait for the gate, so each request that has arrived is still under way.
fn stalling(gate: &Gate) -> Origin {
    let gate = gate.clone();
    Origin::new(move |_| Version::first(2000).response().stall_after(1000, &gate))
}

/// Of `readers` on a `stalling` origin, exactly `expected` get their requests through at once.
fn assert_at_once(mount: &Mount, origin: &Origin, gate: &Gate, readers: usize, expected: usize) {
    let read = |number| assert_reads(mount, &origin.at(&name(number)), Way::InOrder, 2000);
    let arrived = std::thread::scope(|scope| {
        scope.spawn(|| side_by_side(readers, read));
        let started = Instant::now();
        while origin.count() < expected && started.elapsed() < Duration::from_secs(20) {
            sleep_ms(10);
        }
        sleep_ms(300);
        let arrived = origin.count();
        gate.open();
        arrived
    });
    assert_eq!(arrived, expected);
}

#[test]
fn by_default_32_requests_run_at_once() {
    let gate = Gate::default();
    assert_at_once(&Mount::new(&[]), &stalling(&gate), &gate, 50, 32);
}

#[test]
fn a_request_counts_until_its_body_has_ended() {
    for (named, limit) in [(Named::ByFlag, 3), (Named::ForTheHost, 3), (Named::ByFlag, 40)] {
        let gate = Gate::default();
        let origin = stalling(&gate);
        let mount = limited(named, &origin, "host-concurrency", &limit.to_string());
        assert_at_once(&mount, &origin, &gate, limit + 5, limit);
    }
}

#[test]
fn the_section_of_one_host_does_not_limit_another() {
    let gate = Gate::default();
    let [named, other] = [stalling(&gate), stalling(&gate)];
    let mount = limited(Named::ForTheHost, &named, "host-concurrency", "1");
    assert_at_once(&mount, &other, &gate, 10, 10);
}

#[test]
fn by_default_at_most_8_ranges_run_at_once() {
    let (origin, gauge) = gauged(|request, gauge| {
        request.range().inspect(|_| _ = gauge.hold(100));
        Version::first(LARGE).response().etag(1).part(request.range())
    });
    let mount = Mount::new(&[]);
    // They stay open, since the origin would go on counting a request that a close has given up.
    let files = Vec::from_iter((0..14).map(|it| mount.open(&origin.at(&name(it)))));
    side_by_side(files.len(), |number| {
        for offset in [70, 30, 50].map(|it| it * MIB) {
            let mut bytes = [0; 1000];
            std::os::unix::fs::FileExt::read_exact_at(&files[number], &mut bytes, offset as u64)
                .unwrap();
            assert!(bytes[..] == Version::first(LARGE).bytes(offset, 1000));
        }
    });
    let peak = gauge.peak.load(SeqCst);
    assert!((2..=8).contains(&peak), "{peak}");
}

fn of_every_kind(request: &Request, gauge: &Gauge) -> Response {
    gauge.hold(20);
    match request.target.as_str() {
        "/large.bin" => Version::first(MEDIUM).response().etag(1).part(request.range()),
        target if target.ends_with('/') => Response::index(["a.bin"]),
        target if target.starts_with("/moved") => Response::redirect(&format!("/new{target}")),
        _ if request.header("if-none-match").is_some() => Response::status(304),
        _ => Version::first(2000).response().etag(1).cache("max-age=0"),
    }
}

/// Opens, refreshes, redirects, HEADs, listings, ranges and prefetching, all at once.
fn ask_in_every_way(mount: &Mount, origin: &Origin) {
    let urls = String::from_iter((0..6).map(|it| origin.url(&format!("ahead/{}\n", name(it)))));
    mount.control("prefetch", &urls).unwrap();
    let read = |path: &str| assert_reads(mount, &origin.at(path), Way::InOrder, 2000);
    side_by_side(13, |number| match (number, number % 4, name(number)) {
        (12, ..) => assert_reads(mount, &origin.at("large.bin"), Way::TailFirst, MEDIUM),
        (_, 0, name) => (0..2).for_each(|_| read(&name)),
        (_, 1, name) => read(&format!("moved/{name}")),
        (_, 2, name) => assert_eq!(mount.stat(&origin.at(&name)).unwrap().len(), 2000),
        (_, _, name) => {
            assert_eq!(mount.list(&origin.at(&name[..name.len() - 4])).unwrap(), ["a.bin"])
        }
    });
    wait_until("all is prefetched", || {
        origin.log().iter().filter(|line| line.starts_with("GET /ahead/")).count() >= 6
    });
}

#[test]
fn every_kind_of_request_keeps_to_the_concurrency() {
    for named in PLACES {
        let (origin, gauge) = gauged(of_every_kind);
        ask_in_every_way(&limited(named, &origin, "host-concurrency", "2"), &origin);
        assert!(gauge.peak.load(SeqCst) <= 2, "{named:?}: {:?}", gauge.peak);
    }
}

#[test]
fn every_kind_of_request_keeps_to_the_rate() {
    for named in PLACES {
        let (origin, _) = gauged(of_every_kind);
        let (mount, started) = (limited(named, &origin, "host-rate", "8"), Instant::now());
        ask_in_every_way(&mount, &origin);
        let (count, took) = (origin.count(), started.elapsed());
        // The first request has none before it to keep its distance from.
        let allowed = 1.0 + 8.0 * took.as_secs_f64();
        assert!(count as f64 <= allowed, "{named:?}: {count} requests in {took:?}");
    }
}

fn sized() -> Origin {
    Origin::new(|request| {
        let size = if request.target == "/large.bin" { 12 * MIB } else { MIB };
        Version::first(size).response().etag(1).part(request.range())
    })
}

/// Reads 16 MiB, which takes 2 s at 8 MiB a second. A short burst is allowed.
fn assert_keeps_to_8_mib(mount: &Mount, large: &Origin, small: &Origin) {
    let started = Instant::now();
    side_by_side(5, |number| match number {
        0 => assert_reads(mount, &large.at("large.bin"), Way::InOrder, 12 * MIB),
        _ => assert_reads(mount, &small.at(&name(number)), Way::InOrder, MIB),
    });
    assert!(started.elapsed() >= Duration::from_millis(1750), "{:?}", started.elapsed());
}

#[test]
fn all_transfers_from_a_host_share_its_bandwidth() {
    for named in PLACES {
        let origin = sized();
        assert_keeps_to_8_mib(&limited(named, &origin, "max-bandwidth", "8M"), &origin, &origin);
    }
}

#[test]
fn all_hosts_share_the_bandwidth_of_the_flag() {
    assert_keeps_to_8_mib(&Mount::new(&["--max-bandwidth", "8M"]), &sized(), &sized());
}

#[test]
fn the_concurrency_comes_back_once_a_host_stops_turning_requests_away() {
    for status in [429, 503] {
        let (gauge, is_strict) = (Arc::<Gauge>::default(), Arc::new(AtomicBool::new(true)));
        let at_origin = (Arc::clone(&gauge), Arc::clone(&is_strict));
        let origin = Origin::new(move |_| match at_origin.0.hold(30) {
            3.. if at_origin.1.load(SeqCst) => Response::status(status),
            _ => Version::first(2000).response(),
        });
        let (mount, next) = (Mount::new(&[]), AtomicUsize::new(0));
        let crowd = || {
            side_by_side(16, |_| {
                let below = origin.at(&name(next.fetch_add(1, SeqCst)));
                assert_reads(&mount, &below, Way::InOrder, 2000);
            })
        };
        (0..3).for_each(|_| crowd());
        let turned_away = origin.count() - 48;
        assert!((1..48).contains(&turned_away), "it backs off, but {turned_away} got a {status}");

        is_strict.store(false, SeqCst);
        gauge.peak.store(0, SeqCst);
        wait_until("8 requests run at once", || {
            crowd();
            gauge.peak.load(SeqCst) >= 8
        });
    }
}

#[test]
fn a_host_that_refused_connections_is_used_in_full_when_it_is_back() {
    let (address, mount) = (format!("127.0.0.1:{}", free_port()), Mount::new(&[]));
    side_by_side(10, |it| _ = errno(mount.read(&format!("{address}/down/{}", name(it)))));
    let gauge = Arc::<Gauge>::default();
    let (at_origin, next) = (Arc::clone(&gauge), AtomicUsize::new(0));
    let origin = Origin::on(&address, move |_| Response::ok(at_origin.hold(30).to_string()));
    wait_until("8 requests run at once", || {
        side_by_side(16, |_| _ = mount.read(&origin.at(&name(next.fetch_add(1, SeqCst)))));
        gauge.peak.load(SeqCst) >= 8
    });
}
