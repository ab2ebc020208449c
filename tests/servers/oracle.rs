//! Servers with random combinations of faults, and curl to say what can be had from each.
//!
//! `ORACLE_SEED` and `ORACLE_SERVERS` give other and longer runs.

use std::sync::Mutex;
use std::time::Instant;

use fastrand::Rng;

use super::content::Version;
use super::quirky::{Head, Limit, Link, Quirks, Ranges, Validators};
use super::reading::{Reading, WAYS, Way, curl};
use super::{LARGE, side_by_side};
use crate::support::*;

/// Much of the time goes to pauses before retries, which can overlap.
const THREADS: usize = 3;

/// One of `faults` in `percent` of the cases, and otherwise none.
fn perhaps<T: Copy + Default>(rng: &mut Rng, percent: u8, faults: &[T]) -> T {
    if rng.u8(..100) < percent { faults[rng.usize(..faults.len())] } else { T::default() }
}

fn random_quirks(rng: &mut Rng, size: usize) -> Quirks {
    let status = [400, 403, 404, 416, 429, 500, 501, 503][rng.usize(..8)];
    let ranges = [
        Ranges::Ignored,
        Ranges::Refused(status),
        Ranges::SometimesRefused(status),
        Ranges::RefusedLater(status),
        Ranges::HungUpOn,
        Ranges::Empty,
        Ranges::SometimesCut,
        Ranges::ErrorPage,
        Ranges::Gzipped,
        Ranges::WithoutTotal,
        Ranges::WithoutContentRange,
        Ranges::FromTheStart,
        Ranges::Capped,
    ];
    let validators = [
        Validators::Missing,
        Validators::OnlyDate,
        Validators::WeakTag,
        Validators::WeakTagOnRanges,
        Validators::MissingOnRanges,
        Validators::UnquotedTag,
        Validators::OfEachNode,
        Validators::DateOfEachNode,
        Validators::TagOfEachNode,
        Validators::DateIsNow,
        Validators::TagAndDateIsNow,
        Validators::NewTagEachTime,
    ];
    let heads = [Head::Length(0), Head::Length(size * 2), Head::Refused(403), Head::Refused(405)];
    let replacement = Version {
        size: [size, size, size - size / 8, size + size / 16][rng.usize(..4)],
        differs_from: [0, size / 2, size - size / 5][rng.usize(..3)],
    };
    let change = Some((rng.usize(1..4), replacement));
    Quirks {
        ranges: perhaps(rng, 70, &ranges),
        validators: perhaps(rng, 75, &validators),
        head: perhaps(rng, 25, &heads),
        link: perhaps(rng, 12, &[403, 404, 410].map(Link::Once)),
        limit: perhaps(rng, 25, &[Limit::AtOnce(1), Limit::AtOnce(2), Limit::Gap(50)]),
        signed_for: perhaps(rng, 20, &[Some(1), Some(2), Some(5)]),
        ignores_if_range: rng.bool(),
        hides_accept_ranges: perhaps(rng, 15, &[true]),
        change: perhaps(rng, 30, &[change]),
    }
}

/// What is wrong with a read from a server whose first version curl has fetched.
fn fault(quirks: Quirks, size: usize, name: &str, way: Way) -> Option<String> {
    let (origin, mount) = (quirks.serve(size), Mount::new(&[]));
    let (reading, old) = (Reading::of(&mount.path(&origin.at(name)), way), Version::first(size));
    let fault = match quirks.change {
        None => reading.fault(old)?,
        Some((_, new)) => {
            let (from_old, from_new) =
                (reading.difference_from(old)?, reading.difference_from(new)?);
            format!("it is neither the old version ({from_old}) nor the new ({from_new})")
        }
    };
    Some(format!("{way:?}: {fault}\n{}", mount.text(".ctl/errors")))
}

fn failure(seed: u64) -> Option<String> {
    // Neighbouring seeds would start with similar numbers.
    let mut rng = Rng::with_seed(seed).fork();
    let size = match rng.u8(..20) {
        0 => rng.usize(KIB..8 * MIB),
        1..5 => LARGE,
        _ => rng.usize(8 * MIB + 1..24 * MIB),
    };
    let quirks = random_quirks(&mut rng, size);
    let name = ["a.bin", "a.bin?token=f00d", "download"][rng.usize(..3)];
    let case = format!("ORACLE_SEED={seed} ORACLE_SERVERS=1: {name} of {size} bytes, {quirks:?}");

    let (origin, started) = (quirks.serve(size), Instant::now());
    let is_fetched = curl(&origin.url(name)) == Some(Version::first(size).bytes(0, size));
    assert!(is_fetched, "none of the faults troubles curl, but it failed on {case}");

    let mut ways = WAYS;
    rng.shuffle(&mut ways);
    let faults =
        String::from_iter(ways[..3].iter().filter_map(|it| fault(quirks, size, name, *it)));
    println!("{:.1?} for {case}", started.elapsed());
    (!faults.is_empty()).then(|| format!("{case}\n{faults}"))
}

#[test]
fn the_mount_gives_what_curl_gets_and_never_a_mix() {
    let first = setting("ORACLE_SEED", 1);
    let seeds = Mutex::new(first..first + setting("ORACLE_SERVERS", 36));
    let next_seed = || seeds.lock().unwrap().next();
    let failures = Mutex::new(Vec::new());
    side_by_side(THREADS, |_| {
        for failure in std::iter::from_fn(next_seed).filter_map(failure) {
            failures.lock().unwrap().push(failure);
        }
    });
    let failures = failures.into_inner().unwrap();
    assert!(failures.is_empty(), "{} servers failed:\n\n{}", failures.len(), failures.join("\n"));
}
