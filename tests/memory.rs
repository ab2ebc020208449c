//! The daemon stays within 1.25 × capacity + 128 MiB. `scripts/memory` has the full-size loads.

use std::io::Read;

use crate::support::*;

const CAPACITY: usize = 16 * MIB;

fn mount() -> Mount {
    Mount::new(&["--capacity", &CAPACITY.to_string(), "--policy", "lru"])
}

#[track_caller]
fn assert_within_bound(mount: &Mount) {
    let peak = mount.peak_memory();
    assert!(peak < CAPACITY * 5 / 4 + 128 * MIB, "{} MiB", peak / MIB);
}

fn seed_of(request: &Request) -> u64 {
    request.target[1..].parse().unwrap()
}

#[test]
fn open_files_that_have_been_evicted_stay_readable_and_within_the_bound() {
    let origin = Origin::new(|request| match seed_of(request) {
        seed @ ..20 => Response::pattern(seed, 8 * MIB),
        seed => Response::pattern(seed, 8 * MIB).chunked(),
    });
    let mount = mount();
    let files: Vec<_> = (0..40).map(|seed| mount.open(&origin.at(&seed.to_string()))).collect();
    for (seed, mut file) in files.iter().enumerate() {
        let mut data = Vec::new();
        file.read_to_end(&mut data).unwrap();
        assert!(data == pattern(seed as u64, 0, 8 * MIB));
    }
    assert_within_bound(&mount);
}

/// Files 0 to 79 are served in ranges, and those up to 99 are not. All others are tiny.
fn huge_and_tiny_files() -> Origin {
    Origin::new(|request| match seed_of(request) {
        seed @ ..80 => Response::pattern(seed, 1 << 40).part(request.range()).etag(seed),
        seed @ ..100 => Response::pattern(seed, 1 << 30),
        seed => Response::pattern(seed, KIB),
    })
}

fn read_tiny_files(mount: &Mount, origin: &Origin, count: u64) {
    std::thread::scope(|scope| {
        for first in 100..104 {
            scope.spawn(move || {
                for seed in (first..100 + count).step_by(4) {
                    let data = mount.read(&origin.at(&seed.to_string())).unwrap();
                    assert!(data == pattern(seed, 0, KIB));
                }
            });
        }
    });
}

fn stream_with_a_hundred_readers(mount: &Mount, origin: &Origin) {
    let all_have_read = std::sync::Barrier::new(100);
    std::thread::scope(|scope| {
        for seed in 0..100 {
            let (name, all_have_read) = (origin.at(&seed.to_string()), &all_have_read);
            scope.spawn(move || {
                let (mut data, file) = (vec![0; 3 * MIB], std::fs::File::open(mount.path(&name)));
                let read = file.as_ref().map(|mut file| file.read_exact(&mut data));
                all_have_read.wait();
                read.unwrap().unwrap();
                assert!(data == pattern(seed, 0, 3 * MIB));
            });
        }
    });
}

#[test]
fn a_hundred_readers_stream_huge_files_with_and_without_ranges() {
    let mount = mount();
    stream_with_a_hundred_readers(&mount, &huge_and_tiny_files());
    assert_within_bound(&mount);
}

#[test]
fn the_blocks_that_hundreds_of_open_files_hold_stay_within_the_bound() {
    let origin = Origin::new(|request| {
        Response::pattern(seed_of(request), 1 << 40).part(request.range()).etag(1)
    });
    let (mount, mut data) = (mount(), vec![0; 300 * KIB]);
    let mut files = vec![];
    for seed in 0..450 {
        let mut file = mount.open(&origin.at(&seed.to_string()));
        file.read_exact(&mut data).unwrap();
        assert!(data == pattern(seed, 0, data.len()));
        files.push(file);
    }
    for (seed, file) in (0..).zip(&mut files) {
        file.read_exact(&mut data).unwrap();
        assert!(data == pattern(seed, data.len() as u64, data.len()));
    }
    assert_within_bound(&mount);
}

/// `random` leaves the survivors on as many pages as can be.
#[test]
fn the_memory_of_tiny_objects_serves_large_ones_afterwards() {
    let (mount, origin) = (mount(), huge_and_tiny_files());
    mount.control("policy", "random").unwrap();
    read_tiny_files(&mount, &origin, 20_000);
    stream_with_a_hundred_readers(&mount, &origin);
    assert_within_bound(&mount);
}

#[test]
fn a_purge_gives_back_the_memory_of_tiny_objects() {
    let (mount, origin) = (Mount::new(&["--capacity", "64M"]), huge_and_tiny_files());
    read_tiny_files(&mount, &origin, 20_000);
    assert_eq!(mount.count("entries"), 20_000);
    let full = mount.daemon.memory("RssAnon");
    mount.control("purge", "all").unwrap();
    let at_least = 20_000 * 3 * KIB / 2;
    wait_until("it has shrunk", || mount.daemon.memory("RssAnon") < full - at_least);
}

#[test]
fn what_entries_take_besides_their_bodies_is_bounded_too() {
    let origin = Origin::new(|_| Response::ok("x").header("Link", "y".repeat(100 * KIB)));
    let mount = mount();
    (0..1600).for_each(|number| assert_eq!(mount.text(&origin.at(&number.to_string())), "x"));
    assert!((100..1000).contains(&mount.count("entries")));
    assert_within_bound(&mount);
}

#[test]
fn memory_goes_back_to_the_system_when_the_capacity_shrinks() {
    let origin = Origin::new(|request| Response::pattern(seed_of(request), 100 * KIB));
    let mount = Mount::new(&["--capacity", "100M"]);
    (0..1000).for_each(|seed| drop(mount.read(&origin.at(&seed.to_string())).unwrap()));
    let full = mount.daemon.memory("VmRSS");
    mount.control("capacity", "1M").unwrap();
    wait_until("it has shrunk", || mount.daemon.memory("VmRSS") < full - 80 * MIB);
}

#[test]
fn http2_responses_whose_readers_rest_do_not_fill_memory() {
    let (site, certificates) = (scratch(), Certificates::new());
    sh_in(&site, "truncate -s 1G a.bin");
    // With no validator, each response has to stay open.
    let nginx =
        Server::nginx_tls(site.path(), &certificates, "etag off; add_header Last-Modified '';");
    let mount = Mount::new(&["--ca-file", &certificates.file("ca.pem"), "--capacity", "1M"]);
    let idle = mount.peak_memory();
    let open = |number| mount.open(&format!("https:/localhost:{}/a.bin?{number}", nginx.port));
    let _files: Vec<_> = (0..24).map(open).collect();
    wait_until("all have come to rest", || mount.count("origin_bytes") >= 24 * 16 * MIB as u64);
    sleep_ms(1000);
    assert!(mount.peak_memory() - idle < 80 * MIB, "{}", mount.peak_memory() - idle);
}
