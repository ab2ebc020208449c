//! Objects past 8 MiB: ranges, blocks and read-ahead.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::support::*;

const GIB: usize = 1 << 30;

fn read_at(file: &File, offset: usize, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length];
    file.read_exact_at(&mut bytes, offset as u64).map(|()| bytes)
}

#[track_caller]
fn assert_right(file: &File, seed: u64, offset: usize, length: usize) {
    assert!(
        read_at(file, offset, length).unwrap() == pattern(seed, offset as u64, length),
        "at {offset}"
    );
}

fn ranged(size: usize) -> Origin {
    Origin::new(move |request| Response::pattern(1, size).etag(1).part(request.range()))
}

/// Runs `script` against nginx, and returns what it printed and the bytes that nginx sent.
fn with_nginx(prepare: &str, flags: &[&str], script: &str) -> (String, usize) {
    let site = scratch();
    stdout_of(bash(prepare).current_dir(&site));
    let (nginx, mount) = (Server::nginx(site.path(), ""), Mount::new(flags));
    let output = mount.sh(&nginx.host(), &format!("REAL={}; {script}", site.path().display()));
    let moved = nginx.bytes_moved();
    println!("{moved} bytes moved for: {script}");
    (output, moved)
}

#[test]
fn tail_of_ten_gib_moves_little() {
    let (output, moved) =
        with_nginx("truncate -s 10G a.log; seq 100 >>a.log", &[], r#"tail -n 2 "$SITE/a.log""#);
    assert_eq!(output, "99\n100\n");
    assert!(moved <= 16 * MIB, "{moved}");
}

#[test]
fn unzip_lists_five_gib_and_extracts_a_member_moving_little() {
    // Writing zeros as holes keeps the archive off the disk.
    let prepare = r#"/usr/bin/python3 - <<'END'
import io, zipfile
zeros = bytes(1 << 24)
class Sparse(io.FileIO):
    def write(self, data):
        return self.seek(len(data), 1) and len(data) if data is zeros else super().write(data)
with zipfile.ZipFile(Sparse("a.zip", "w"), "w") as archive:
    with archive.open("huge", "w", force_zip64=True) as member:
        for _ in range(320):
            member.write(zeros)
    archive.writestr("small", "the member\n")
END"#;
    let script = r#"unzip -l "$SITE/a.zip" | tail -1 | xargs; unzip -p "$SITE/a.zip" small"#;
    let (output, moved) = with_nginx(prepare, &[], script);
    assert_eq!(output, "5368709131 2 files\nthe member\n");
    assert!(moved <= 16 * MIB, "{moved}");
}

#[test]
fn sqlite_answers_a_point_query_from_a_few_blocks() {
    let prepare = r#"sqlite3 a.db "create table t(id integer primary key, name, padding);
        insert into t select value, 'row ' || value, zeroblob(200) from generate_series(1, 600000)"
        test $(stat -c %s a.db) -gt 100000000"#;
    let (output, moved) =
        with_nginx(prepare, &[], r#"sqlite3 "$SITE/a.db" 'select name from t where id = 345678'"#);
    assert_eq!(output, "row 345678\n");
    assert!(moved <= 2 * MIB, "{moved}");
}

#[test]
fn a_file_ten_times_the_capacity_streams_through_every_policy_once() {
    let script = r#"expected=$(sha256sum <"$REAL/a.bin")
        for policy in $(cut -d' ' -f1 "$WEB/.ctl/policies"); do
          echo $policy >"$WEB/.ctl/policy"; echo reset >"$WEB/.ctl/stats"
          test "$(sha256sum <"$SITE/a.bin?$policy")" = "$expected"
          awk '$1 == "used_bytes" && $2 > 8388608 { exit 1 } $1 == "origin_bytes" { print $2 }' "$WEB/.ctl/stats"
        done"#;
    let (output, moved) =
        with_nginx("head -c 80M /dev/urandom >a.bin", &["--capacity", "8M"], script);
    for received in output.lines() {
        assert_eq!(received.parse(), Ok(80 * MIB));
    }
    assert!(moved <= output.lines().count() * 88 * MIB && output.lines().count() >= 7, "{moved}");
}

#[test]
fn blocks_are_entries_that_a_second_open_finds() {
    let (origin, mount) = (ranged(10 * MIB + 1), Mount::new(&[]));
    let mut fetches = None;
    for _ in 0..2 {
        assert!(mount.read(&origin.at("a")).unwrap() == pattern(1, 0, 10 * MIB + 1));
        assert_eq!(*fetches.get_or_insert(origin.count()), origin.count());
    }
    let counted = ["entries", "used_bytes", "hits", "misses"].map(|name| mount.count(name));
    assert_eq!(counted, [41, 10 * MIB as u64 + 1, 1, 1]);
    assert!(mount.text(".ctl/stats").contains("byte_hit_ratio 0.500000"));
    assert!(mount.text(".ctl/entries").contains("/a#bytes=262144-524287\t262144\t1\t"));
    mount.control("purge", &origin.url("a")).unwrap();
    assert_eq!(mount.count("entries"), 0);
}

#[test]
fn random_reads_get_no_read_ahead() {
    let (origin, mount) = (ranged(10 * GIB), Mount::new(&[]));
    let (file, mut rng) = (mount.open(&origin.at("a.bin")), fastrand::Rng::with_seed(1));
    wait_until("the first blocks are here", || mount.count("used_bytes") == MIB as u64);
    for _ in 0..50 {
        assert_right(&file, 1, rng.usize(1..40_000) * 256 * KIB + 8 * KIB, 4 * KIB);
    }
    // A read returns before the rest of its block has arrived.
    let blocks = (MIB + 50 * 256 * KIB) as u64;
    wait_until("the last block is here", || mount.count("used_bytes") >= blocks);
    assert_eq!((mount.count("origin_bytes"), origin.count()), (blocks, 1 + 50));
    for _ in 0..10 {
        assert_right(&file, 1, rng.usize(1..10_000) * MIB, MIB);
    }
    assert!(mount.count("origin_bytes") <= (MIB + 50 * 256 * KIB + 10 * 3 * MIB / 2) as u64);
}

#[test]
fn read_ahead_grows_uses_several_connections_and_stops_at_the_close() {
    let (gate, mount) = (Gate::default(), Mount::new(&[]));
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        let response = Response::pattern(1, GIB).etag(1).part(request.range());
        let is_far = request.range().is_some_and(|range| range.start > 41 * MIB as u64);
        if is_far { response.stall_after(0, &held) } else { response }
    });
    let file = mount.open(&origin.at("a.bin"));
    assert_right(&file, 1, 0, MIB);
    sleep_ms(500);
    let early = mount.count("origin_bytes");
    assert!(early < 16 * MIB as u64, "{early} bytes for the first MiB");
    (1..40).for_each(|mib| assert_right(&file, 1, mib * MIB, MIB));
    let ranges = || origin.requests().iter().filter_map(Request::range).collect::<Vec<_>>();
    wait_until("several wait side by side, and reach 16 MiB ahead", || {
        // A busy machine makes the host seem far, and the window is then cut into fewer, wider ranges.
        let are_wide = ranges().iter().any(|it| it.start > 0 && it.end - it.start > 4 * MIB as u64);
        let waiting = ranges().iter().filter(|it| it.start > 41 * MIB as u64).count();
        waiting >= if are_wide { 2 } else { 4 }
            && ranges().iter().any(|it| it.end > 56 * MIB as u64)
    });

    drop(file);
    sleep_ms(300);
    let before = (origin.count(), mount.count("used_bytes"));
    gate.open();
    sleep_ms(500);
    assert_eq!((origin.count(), mount.count("used_bytes")), before);
}

#[test]
fn all_handles_share_one_budget_for_read_ahead() {
    const STALL: u64 = 21 * MIB as u64;
    let (never, mount) = (Gate::default(), Mount::new(&["--policy", "none"]));
    let serve = move |request: &Request| {
        let response = Response::pattern(1, GIB).etag(1).part(request.range());
        let is_ahead = request.range().is_some_and(|range| range.start >= STALL);
        if is_ahead { response.stall_after(0, &never) } else { response }
    };
    // On one host, its connections would run out before the budget does.
    let origins: Vec<Origin> = (0..12).map(|_| Origin::new(serve.clone())).collect();
    let files: Vec<File> = origins.iter().map(|origin| mount.open(&origin.at("a"))).collect();
    files.iter().for_each(|file| assert_right(file, 1, 0, 20 * MIB));
    sleep_ms(500);
    let ranges = origins.iter().flat_map(Origin::requests).filter_map(|request| request.range());
    let ahead: u64 = ranges.filter(|it| it.start >= STALL).map(|it| it.end - it.start).sum();
    assert!((32 * MIB..=64 * MIB).contains(&(ahead as usize)), "{ahead}");
}

#[test]
fn readers_of_one_cold_file_share_its_blocks() {
    let (origin, mount) = (ranged(40 * MIB), Mount::new(&[]));
    std::thread::scope(|scope| {
        (0..20).for_each(|_| {
            _ = scope.spawn(|| assert_right(&mount.open(&origin.at("a")), 1, 0, 40 * MIB))
        });
    });
    assert_eq!(mount.count("origin_bytes"), 40 * MIB as u64);
}

#[test]
fn the_right_bytes_come_whatever_the_origin_does_with_a_range() {
    const SIZE: usize = 20 * MIB;
    let origin = Origin::new(|request| {
        let (whole, range) = (Response::pattern(1, SIZE), request.range());
        match &request.target[1..] {
            "ignores" => whole.etag(1).part(None),
            "ignores-untagged" => whole.part(None),
            "says-none" => whole.etag(1).header("Accept-Ranges", "none"),
            "refuses" if range.is_some() => Response::status(501),
            "starts-early" => {
                whole.etag(1).part(range.map(|it| it.start.saturating_sub(1001)..it.end))
            }
            "starts-late" => whole.etag(1).part(range.map(|it| it.start + 1..it.end)),
            "ends-early" => {
                whole.etag(1).part(range.map(|it| it.start..it.end.min(it.start + 100_000)))
            }
            "ends-late" => whole.etag(1).part(range.map(|it| it.start..u64::MAX)),
            "drops-tag" if range.is_some() => whole.part(range),
            "unasked" => whole.etag(1).part(range.or(Some(0..1000))),
            "chunked" => whole.etag(1).part(range).chunked(),
            _ => whole.etag(1).part(range),
        }
    });
    let mount = Mount::new(&[]);
    for name in [
        "ignores",
        "ignores-untagged",
        "says-none",
        "refuses",
        "starts-early",
        "starts-late",
        "ends-early",
        "ends-late",
        "drops-tag",
        "unasked",
        "chunked",
    ] {
        println!("{name}");
        let file = mount.open(&origin.at(name));
        for offset in [13 * MIB + 7, SIZE - 5000, 3, 5 * MIB] {
            assert_right(&file, 1, offset, 5000);
        }
        assert_right(&file, 1, 0, SIZE);
        let fetches = origin.count();
        assert_right(&mount.open(&origin.at(name)), 1, 0, SIZE);
        assert_eq!(origin.count(), fetches, "it is cached");
    }
    assert_eq!(origin.log().iter().filter(|line| line.ends_with("/ignores")).count(), 2);
}

#[test]
fn a_replaced_file_gives_the_old_version_or_an_error_and_then_the_new() {
    let version = Arc::new(AtomicU64::new(1));
    let current = Arc::clone(&version);
    let origin = Origin::new(move |request| {
        let seed = current.load(SeqCst);
        let response = Response::pattern(seed, 100 * MIB).part(request.range());
        match &request.target[1..] {
            "tag.bin" => response.etag(seed),
            "cut.bin" if request.nth == 0 => response.etag(seed).cut_after(2 * MIB),
            "cut.bin" => response.etag(seed),
            "weak.bin" => response.header("ETag", "W/\"same\""),
            "date.bin" => {
                response.header("Last-Modified", format!("Wed, 01 Jan 2020 12:00:{seed:02} GMT"))
            }
            _ => response,
        }
    });
    let mount = Mount::new(&[]);
    for name in ["tag.bin", "date.bin", "cut.bin", "weak.bin", "bare.bin"] {
        let (file, old) = (mount.open(&origin.at(name)), version.load(SeqCst));
        assert_right(&file, old, 0, 1000);
        version.store(old + 1, SeqCst);
        let late = read_at(&file, 90 * MIB, 1000).map_err(|error| error.raw_os_error());
        if name == "cut.bin" {
            assert_eq!(late, Err(Some(libc::EIO)));
            mount.assert_explains("the file changed at the origin");
        } else {
            assert!(late == Ok(pattern(old, 90 * MIB as u64, 1000)), "{name} has one response");
        }
        // With no validator, nothing has shown that there is a new version.
        if matches!(name, "weak.bin" | "bare.bin") {
            continue;
        }
        assert_right(&mount.open(&origin.at(name)), old + 1, 0, 100 * MIB);
        assert_right(&file, old, 0, 1000);
    }
}

#[test]
fn with_no_validator_the_tail_is_cheap_and_going_back_is_checked() {
    let origin = Origin::new(|request| match &request.target[1..] {
        "huge" => Response::pattern(1, 10 * GIB).part(request.range()),
        "steady" => Response::pattern(1, 100 * MIB).part(request.range()),
        _ => Response::pattern(request.nth as u64, 100 * MIB).part(request.range()),
    });
    let mount = Mount::new(&[]);
    assert_right(&mount.open(&origin.at("huge")), 1, 10 * GIB - 100, 100);
    assert!(origin.bytes_sent() <= 16 * MIB, "{}", origin.bytes_sent());

    let [steady, changing] = ["steady", "changing"].map(|name| {
        let file = mount.open(&origin.at(name));
        assert_right(&file, 1, 99 * MIB, 100);
        file
    });
    assert_right(&steady, 1, 0, 100 * MIB);
    assert_eq!(errno(read_at(&changing, 0, 100)), libc::EIO);
}

#[test]
fn a_server_with_no_ranges_streams_only_as_far_as_it_is_read() {
    let site = scratch();
    stdout_of(bash("truncate -s 20G a.bin; touch -d 2020-01-01 a.bin").current_dir(&site));
    let (python, mount) = (Server::python(site.path()), Mount::new(&["--capacity", "8M"]));
    let file = mount.open(&format!("{}/a.bin", python.host()));
    assert_eq!(
        io::copy(&mut (&file).take(80 * MIB as u64), &mut io::sink()).unwrap(),
        80 * MIB as u64
    );
    sleep_ms(300);
    assert!(mount.count("origin_bytes") < 100 * MIB as u64);
    assert_eq!(errno(read_at(&file, 19 * GIB, 1)), libc::EFBIG);
    mount.assert_explains("does not serve in ranges is past the limit");
}

#[test]
fn a_skip_that_the_origin_ignores_leaves_no_shifted_bytes() {
    let (gate, mount) = (Gate::default(), Mount::new(&[]));
    let held = gate.clone();
    let origin = Origin::new(move |request| match request.nth {
        0 => Response::pattern(1, 80 * MIB).stall_after(100_001, &held),
        _ => Response::pattern(1, 80 * MIB),
    });
    let file = mount.open(&origin.at("a.bin"));
    wait_until("the start has arrived", || mount.count("origin_bytes") == 100_001);
    std::thread::scope(|scope| {
        scope.spawn(|| assert_right(&file, 1, 80 * MIB - 100, 100));
        sleep_ms(200);
        gate.open();
    });
    assert_right(&file, 1, 0, 80 * MIB);
    assert_eq!(origin.count(), 2);
}

#[test]
fn a_range_with_the_status_200_is_never_taken_for_the_whole() {
    let origin = Origin::new(|request| {
        let size = if request.target.contains("small") { 1200 } else { 20 * MIB };
        let part = Response::pattern(1, size).etag(1).part(request.range()).with_status(200);
        match request.method.as_str() {
            "HEAD" if size == 1200 => Response::status(405),
            _ if request.target.contains("silent") => part.without("Content-Range"),
            _ => part,
        }
    });
    let mount = Mount::new(&[]);
    for (name, size) in
        [("small", 1200), ("small-silent", 1200), ("large", 20 * MIB), ("large-silent", 20 * MIB)]
    {
        assert_eq!(mount.stat(&origin.at(name)).unwrap().len(), size as u64, "{name}");
        for name in [name, &format!("{name}-cold")] {
            assert!(mount.read(&origin.at(name)).unwrap() == pattern(1, 0, size), "{name}");
        }
    }
}

#[test]
fn readers_that_share_the_kernels_pages_share_the_read_ahead() {
    let mount = Mount::new(&[]);
    let origin = Origin::new(|request| {
        sleep_ms(50);
        Response::pattern(1, 60 * MIB).etag(1).part(request.range())
    });
    mount.sh(&origin.at("a.bin"), r#"for _ in $(seq 8); do cat "$SITE" >/dev/null & done; wait"#);
    assert!(origin.count() < 80, "{} requests for 240 blocks", origin.count());
}

#[test]
fn readers_that_have_paused_give_up_their_share_of_the_budget() {
    let (origin, mount) = (ranged(GIB), Mount::new(&["--policy", "none"]));
    let paused: Vec<File> =
        (0..10).map(|number| mount.open(&origin.at(&number.to_string()))).collect();
    paused.iter().for_each(|file| assert_right(file, 1, 0, 17 * MIB));
    sleep_ms(3500);
    let before = origin.count();
    assert_right(&mount.open(&origin.at("busy")), 1, 0, 60 * MIB);
    assert!(origin.count() - before < 80, "{} requests for 240 blocks", origin.count() - before);
    assert_right(&paused[0], 1, 17 * MIB, 20 * MIB);
}

#[test]
fn a_date_within_the_present_second_proves_nothing() {
    let origin = Origin::new(|request| {
        let soon = httpdate::fmt_http_date(
            std::time::SystemTime::now() + std::time::Duration::from_secs(1),
        );
        Response::pattern(request.nth as u64, 20 * MIB)
            .header("Last-Modified", soon)
            .part(request.range())
    });
    assert_right(&Mount::new(&[]).open(&origin.at("a.bin")), 0, 0, 20 * MIB);
}
