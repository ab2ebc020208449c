//! Random reads while the origin randomly cuts, delays, errs and replaces its files.
//!
//! `CHAOS_SEED` and `CHAOS_OPENS` give other and longer runs.

use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use crate::support::*;

/// Each is a size in KiB, and then words for what the origin offers.
const FILES: [&str; 10] = [
    "3-etag.bin",
    "700-etag-ranges.bin",
    "700-ranges",
    "900-chunked.bin",
    "2000-date-ranges",
    "30000-etag-ranges.bin",
    "30000-date-ranges",
    "12000-etag.bin",
    "90000-ranges.bin",
    "9000-chunked",
];

/// Versions come in pairs of one size, so that the size alone cannot tell them apart.
fn size_of(name: &str, version: u64) -> usize {
    name.split('-').next().unwrap().parse::<usize>().unwrap() * KIB + version as usize / 2
}

fn misbehave(
    request: &Request,
    rng: &mut fastrand::Rng,
    versions: &[AtomicU64],
    never: &Gate,
) -> Response {
    let name = &request.target[1..];
    let has = |word: &str| name.contains(word);
    let current = &versions[FILES.iter().position(|file| *file == name).unwrap()];
    let version =
        if rng.u8(..40) == 0 { current.fetch_add(1, SeqCst) + 1 } else { current.load(SeqCst) };
    let mut response = Response::pattern(version, size_of(name, version));
    if has("etag") && request.header("if-none-match") == Some(&format!("\"{version}\"")) {
        return Response::status(304);
    }
    if has("ranges") && rng.u8(..30) > 0 {
        response = response.part(request.range());
    }
    if has("etag") {
        response = response.etag(version);
    }
    if has("date") {
        let date = std::time::UNIX_EPOCH + std::time::Duration::from_secs(version);
        response = response.header("Last-Modified", httpdate::fmt_http_date(date));
    }
    if has("chunked") {
        response = response.chunked();
    }
    let (response, somewhere) =
        (response.cache(["max-age=0", "max-age=1", "no-store"][rng.usize(..3)]), 1 << rng.u8(..22));
    match rng.u8(..100) {
        0..12 => response.cut_after(rng.usize(..somewhere)),
        12..15 => Response::status([429, 500, 503][rng.usize(..3)]),
        15 => response.stall_after(rng.usize(..somewhere), never),
        16..30 => {
            sleep_ms(rng.u64(..40));
            response
        }
        _ => response,
    }
}

#[test]
fn no_wrong_byte_and_no_hang() {
    run(&[]);
}

#[test]
fn no_wrong_byte_and_no_hang_with_a_disk() {
    let cache = scratch();
    run(&["--disk", cache.path().to_str().unwrap(), "--disk-capacity", "100M", "--record"]);
}

fn run(flags: &[&str]) {
    let seed = setting("CHAOS_SEED", 1);
    let versions = Arc::new([const { AtomicU64::new(0) }; FILES.len()]);
    let (rng, at_origin, never) =
        (Mutex::new(fastrand::Rng::with_seed(seed)), Arc::clone(&versions), Gate::default());
    let origin = Origin::new(move |request| {
        let mut rng = rng.lock().unwrap().fork();
        misbehave(request, &mut rng, &*at_origin, &never)
    });
    let mount = Mount::new(&[&["--capacity", "20M", "--timeout", "1s"], flags].concat());
    let policies = mount.text(".ctl/policies");
    let (right, failed) = (AtomicUsize::new(0), AtomicUsize::new(0));
    let fail = |error: std::io::Error| {
        assert!(matches!(error.raw_os_error(), Some(libc::EIO | libc::ETIMEDOUT)), "{error}");
        failed.fetch_add(1, SeqCst);
    };

    let visit = |rng: &mut fastrand::Rng| {
        let number = rng.usize(..FILES.len());
        let name = FILES[number];
        let file = match std::fs::File::open(mount.path(&origin.at(name))) {
            Ok(file) => file,
            Err(error) => return fail(error),
        };
        let size = file.metadata().unwrap().len() as usize;
        let mut candidates: Vec<u64> = (0..=versions[number].load(SeqCst) + 50)
            .filter(|&it| size_of(name, it) == size)
            .collect();
        for _ in 0..4 {
            let (offset, longest) = (rng.usize(..size), 1 << rng.u8(4..23));
            let mut bytes = vec![0; rng.usize(8..longest).min(size - offset)];
            match file.read_exact_at(&mut bytes, offset as u64) {
                Ok(()) => _ = right.fetch_add(1, SeqCst),
                Err(error) => return fail(error),
            }
            candidates.retain(|&version| bytes == pattern(version, offset as u64, bytes.len()));
            assert!(
                !candidates.is_empty(),
                "{name} at {offset}: no one version has all these bytes"
            );
        }
        match rng.u8(..30) {
            0 => mount.control("purge", &origin.url(name)).unwrap(),
            1 => mount
                .control(
                    "policy",
                    rng.choice(policies.lines().collect::<Vec<_>>())
                        .unwrap()
                        .split(' ')
                        .next()
                        .unwrap(),
                )
                .unwrap(),
            2 => _ = mount.stat(&origin.at(name)).map_err(fail),
            _ => {}
        }
    };
    std::thread::scope(|scope| {
        for reader in 0..8 {
            let (mut rng, visit) = (fastrand::Rng::with_seed(seed * 8 + reader), &visit);
            scope.spawn(move || (0..setting("CHAOS_OPENS", 60)).for_each(|_| visit(&mut rng)));
        }
    });
    println!("{right:?} right reads, {failed:?} failures, {} requests", origin.count());
    assert!(right.into_inner() > 5 * failed.into_inner(), "most faults are ridden out");
}
