//! Fetching ahead of a reader: what it gains, and that it stays polite and honest.
//!
//! A gain shows as a request that arrives before the reader has asked for it.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use crate::support::*;

const SIZE: usize = 10_000;

fn name(number: usize) -> String {
    format!(
        "{}.txt",
        format!("{number:04}").bytes().map(|it| (it + 49) as char).collect::<String>()
    )
}

fn content(target: &str, version: u64) -> Vec<u8> {
    format!("{target} {version} ").into_bytes().into_iter().cycle().take(SIZE).collect()
}

/// Each folder has `files` files, and those down to `depth` have three folders.
fn tree(files: usize, depth: usize, directives: &'static str) -> (Origin, Arc<AtomicU64>) {
    let version = Arc::new(AtomicU64::new(1));
    let current = Arc::clone(&version);
    let origin = Origin::new(move |request| {
        let (target, version) = (&request.target, current.load(SeqCst));
        let folders = ["d/", "e/", "x/"].iter().filter(|_| target.matches('/').count() <= depth);
        let response = match target.ends_with('/') {
            _ if request.header("if-none-match") == Some(&format!("\"{version}\"")) => {
                Response::status(304)
            }
            true => Response::index((0..files).map(name).chain(folders.map(|it| it.to_string()))),
            false if target.ends_with(".txt") => Response::ok(content(target, version)),
            false => Response::redirect(&format!("{target}/")),
        };
        response.etag(version).cache(directives)
    });
    (origin, version)
}

fn bodies(origin: &Origin) -> Vec<String> {
    let is_for_file = |line: &String| line.starts_with("GET") && line.ends_with(".txt");
    origin.log().into_iter().filter(is_for_file).collect()
}

/// Lists the root, and reads its first files.
fn begin_walk(mount: &Mount, origin: &Origin, count: usize) {
    mount.list(&origin.at("")).unwrap();
    (0..count).for_each(|it| _ = mount.read(&origin.at(&name(it))).unwrap());
}

fn wait_for_quiet(mount: &Mount, origin: &Origin) {
    wait_until("nothing moves", || {
        let before = origin.count();
        sleep_ms(300);
        origin.count() == before && mount.text(".ctl/transfers").lines().count() == 1
    });
}

#[test]
fn programs_that_walk_a_tree_find_most_files_fetched_and_none_twice() {
    let python = |order: &str| {
        format!(
            r#"/usr/bin/python3 -c 'import os, random, sys
names = sorted(os.path.join(it[0], name) for it in os.walk(sys.argv[1]) for name in it[2])
{order}
for name in names: open(name, "rb").read()' "$SITE""#
        )
    };
    for script in [
        r#"cp -r "$SITE" copy"#.to_owned(),
        r#"tar -C "$SITE" -c . | wc -c"#.to_owned(),
        r#"grep -rc txt "$SITE""#.to_owned(),
        r#"rsync -r "$SITE/" copy"#.to_owned(),
        r#"find "$SITE" -type f | xargs -P4 -n1 cat | wc -c"#.to_owned(),
        python("names.reverse()"),
        python("random.Random(1).shuffle(names)"),
    ] {
        let ((origin, _), mount) = (tree(20, 2, "max-age=600"), Mount::new(&[]));
        mount.sh(&origin.at(""), &script);
        let mut fetched = bodies(&origin);
        fetched.sort();
        fetched.dedup();
        assert_eq!((fetched.len(), bodies(&origin).len()), (260, 260), "{script}");
        assert_eq!((mount.count("misses"), mount.count("hits")), (260, 0), "{script}");
        assert!(mount.count("look_ahead_fetched_bytes") > 100 * SIZE as u64, "{script}");
        for target in fetched.iter().map(|line| &line[4..]) {
            assert!(mount.read(&origin.at(&target[1..])).unwrap() == content(target, 1));
        }
    }
}

#[test]
fn folders_and_sizes_are_fetched_ahead_with_no_file() {
    let ((origin, _), mount) = (tree(5, 3, "max-age=600"), Mount::new(&[]));
    for folder in ["", "d", "d/d", "d/d/d"] {
        mount.list(&origin.at(folder)).unwrap();
    }
    wait_for_quiet(&mount, &origin);
    assert_eq!(origin.count(), 4, "to go down one path is no walk");
    mount.list(&origin.at("d/d/e")).unwrap();
    wait_until("the next folder is asked for", || origin.log().contains(&"GET /d/d/x/".into()));
    let sizes =
        mount.sh(&origin.at(""), r#"find "$SITE" -type f -printf '%s\n' | uniq -c | xargs"#);
    assert_eq!((sizes, bodies(&origin)), (format!("200 {SIZE}\n"), vec![]));
    assert!(origin.count() <= 40 + 200 + 5, "{}", origin.count());
}

#[test]
fn a_few_files_of_a_big_folder_cost_a_few_requests() {
    let ((origin, _), mount) = (tree(1000, 0, "max-age=600"), Mount::new(&[]));
    mount.sh(&origin.at(""), &format!(r#"ls -l "$SITE"; cat "$SITE/{}""#, name(500)));
    wait_for_quiet(&mount, &origin);
    assert_eq!(bodies(&origin).len(), 1);

    for tool in ["cat", "cp -t ."] {
        let ((origin, _), names) = (tree(1000, 0, "max-age=600"), [0, 1, 2, 3].map(name).join(","));
        mount.sh(&origin.at(""), &format!(r#"ls "$SITE"; {tool} "$SITE"/{{{names}}}"#));
        wait_for_quiet(&mount, &origin);
        assert!((6..=20).contains(&origin.count()), "{tool}: {:?}", origin.log());
    }
}

#[test]
fn what_is_fetched_ahead_waits_outside_the_cache_and_its_open_is_the_miss() {
    let ((origin, _), mount) = (tree(100, 0, "max-age=600"), Mount::new(&["--capacity", "45K"]));
    begin_walk(&mount, &origin, 3);
    wait_for_quiet(&mount, &origin);
    let counts = || ["entries", "evictions", "misses", "hits"].map(|it| mount.count(it));
    assert!(bodies(&origin).contains(&format!("GET /{}", name(8))));
    assert_eq!(counts(), [4, 0, 3, 0]);
    assert_eq!(mount.stat(&origin.at(&name(3))).unwrap().len(), SIZE as u64);
    assert_eq!(counts(), [4, 0, 3, 0]);

    let used = mount.count("look_ahead_used_bytes");
    assert!(mount.read(&origin.at(&name(3))).unwrap() == content(&format!("/{}", name(3)), 1));
    assert_eq!(
        (&counts()[2..], mount.count("look_ahead_used_bytes")),
        (&[4, 0][..], used + SIZE as u64)
    );
    assert_eq!(origin.log().iter().filter(|line| line.ends_with(&name(3))).count(), 1);

    wait_for_quiet(&mount, &origin);
    mount.control("look_ahead", "off").unwrap();
    let [fetched, used, wasted] =
        ["fetched", "used", "wasted"].map(|it| mount.count(&format!("look_ahead_{it}_bytes")));
    assert!(
        fetched == used + wasted && (1..=4 * 4 * SIZE as u64).contains(&wasted),
        "{fetched} {used} {wasted}"
    );
}

#[test]
fn nothing_is_served_from_ahead_after_it_has_expired_or_been_purged() {
    for directives in ["max-age=600", "max-age=2", "no-cache", "no-store"] {
        let ((origin, version), mount) = (tree(100, 0, directives), Mount::new(&[]));
        begin_walk(&mount, &origin, 3);
        wait_for_quiet(&mount, &origin);
        version.store(2, SeqCst);
        match directives {
            "max-age=600" => mount.control("purge", "all").unwrap(),
            "max-age=2" => sleep_ms(2000),
            _ => assert_eq!(bodies(&origin).len(), 3, "{directives} is not worth fetching ahead"),
        }
        let read = mount.read(&origin.at(&name(3))).unwrap();
        assert!(read == content(&format!("/{}", name(3)), 2), "{directives}");
    }
}

#[test]
fn expired_files_are_revalidated_ahead() {
    let ((origin, _), mount) = (tree(50, 0, "max-age=3"), Mount::new(&[]));
    begin_walk(&mount, &origin, 50);
    sleep_ms(3100);
    let sent = origin.bytes_sent();
    begin_walk(&mount, &origin, 3);
    let is_ahead =
        |it: &Request| it.target.ends_with(&name(6)) && it.header("if-none-match").is_some();
    wait_until("a later file is revalidated", || origin.requests().iter().any(is_ahead));
    begin_walk(&mount, &origin, 50);
    assert_eq!((origin.bytes_sent(), mount.count("misses")), (sent, 50));
}

#[test]
fn expired_listings_are_fetched_ahead_of_a_walk_that_calls_stat_first() {
    let origin = Origin::new(|request| {
        let links = match request.target.as_str() {
            "/" => (0..20).map(|it| format!("d{it:02}/")).collect(),
            target => vec![format!("{}.txt", target.trim_matches('/'))],
        };
        Response::index(links).cache("max-age=5")
    });
    let mount = Mount::new(&[]);
    let list = |path: &str| {
        mount.stat(&origin.at(path)).unwrap();
        std::fs::read_dir(mount.path(&origin.at(path))).unwrap().count()
    };
    let walk = |count: usize| {
        assert_eq!(list(""), 20);
        (0..count).for_each(|it| assert_eq!(list(&format!("d{it:02}")), 1));
    };
    walk(20);
    sleep_ms(5100);
    let before = origin.count();
    walk(4);
    let is_ahead = |it: &Request| it.target == "/d05/";
    wait_until("a later folder is listed", || origin.requests()[before..].iter().any(is_ahead));
}

#[test]
fn it_can_be_switched_off_and_on() {
    let ((origin, _), mount) = (tree(100, 0, "max-age=600"), Mount::new(&["--look-ahead", "off"]));
    assert_eq!(mount.text(".ctl/look_ahead"), "off\n");
    begin_walk(&mount, &origin, 10);
    wait_for_quiet(&mount, &origin);
    assert_eq!(origin.count(), 11);
    assert_eq!(errno(mount.control("look_ahead", "maybe\n")), libc::EINVAL);
    mount.control("look_ahead", "on").unwrap();
    begin_walk(&mount, &origin, 13);
    wait_until("it fetches ahead", || origin.count() > 14);

    let folder = scratch();
    for value in ["false", "'off'"] {
        let file = folder.path().join("web.toml");
        write_file(&file, format!("look-ahead = {value}"));
        assert_eq!(
            Mount::new(&["--config", file.to_str().unwrap()]).text(".ctl/look_ahead"),
            "off\n"
        );
    }
}

#[test]
fn numbered_files_are_fetched_ahead_up_to_the_first_that_is_missing() {
    let count = Arc::new(AtomicU64::new(60));
    let existing = Arc::clone(&count);
    let origin = Origin::new(move |request| match request.target[6..11].parse::<u64>().unwrap() {
        number if number < existing.load(SeqCst) => Response::pattern(number, SIZE),
        _ => Response::status(404),
    });
    let (mount, path) =
        (Mount::new(&[]), |number: u64| origin.at(&format!("part-{number:05}.tar")));
    for number in 0..60 {
        assert!(mount.read(&path(number)).unwrap() == pattern(number, 0, SIZE));
        if number == 1 {
            wait_until("the next are asked for", || origin.count() == 6);
        }
    }
    wait_for_quiet(&mount, &origin);
    assert!((61..=76).contains(&origin.count()), "{}", origin.count());
    count.store(61, SeqCst);
    assert!(mount.read(&path(60)).unwrap() == pattern(60, 0, SIZE), "a guess leaves no 404 behind");
}

#[test]
fn no_url_of_an_api_is_guessed() {
    let (origin, mount) =
        (Origin::new(|_| Response::typed("application/json", "{}")), Mount::new(&[]));
    for form in
        ["users/#", "users/#.json", "item-#.json", "a#.php", "part-#.tar?key=1", "list?page=#"]
    {
        (11..20).for_each(|it| {
            _ = mount.read(&origin.at(&form.replace('#', &it.to_string()))).unwrap()
        });
    }
    wait_for_quiet(&mount, &origin);
    assert_eq!(origin.count(), 6 * 9);
}

#[test]
fn cp_of_a_cold_file_is_one_request_and_stat_alone_fetches_no_body() {
    let (origin, mount) = (
        Origin::new(|it| Response::pattern(1, it.target[1..].parse().unwrap()).etag(1)),
        // With more, a slow machine would rightly add ranges to the first response.
        Mount::new(&["--host-concurrency", "2"]),
    );
    mount.sh(&origin.at(""), r#"cp "$SITE/1000" "$SITE/20000000" .; stat "$SITE/5000""#);
    assert_eq!(origin.log(), ["GET /1000", "GET /20000000", "HEAD /5000"]);
    assert!(
        std::fs::read(mount.scratch.path().join("20000000")).unwrap() == pattern(1, 0, 20_000_000)
    );
}

#[test]
fn the_heads_of_huge_files_move_little() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/" => Response::index((0..30).map(name)),
        _ => Response::pattern(1, 1 << 30).etag(1).part(request.range()),
    });
    let mount = Mount::new(&[]);
    mount.list(&origin.at("")).unwrap();
    for number in 0..30 {
        mount.sh(&origin.at(&name(number)), r#"head -c 100 "$SITE" >head"#);
    }
    let whole = origin.requests().iter().filter(|it| it.range().is_none()).count();
    assert!(origin.count() == 31 && whole <= 4, "{whole} of {}", origin.count());
}

#[test]
fn a_failure_ahead_is_not_the_readers() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/" => Response::index((0..40).map(name)),
        target if request.nth == 0 && target == format!("/{}", name(5)) => Response::status(500),
        target if request.nth == 0 && target == format!("/{}", name(6)) => {
            Response::ok(content(target, 1)).cut_after(9)
        }
        target if target.ends_with("c.txt") => Response::ok(content(target, 1)).chunked(),
        target => Response::ok(content(target, 1)),
    });
    let mount = Mount::new(&[]);
    begin_walk(&mount, &origin, 3);
    wait_for_quiet(&mount, &origin);
    for name in (3..40).map(name) {
        assert_eq!(mount.stat(&origin.at(&name)).unwrap().len(), SIZE as u64);
        assert!(mount.read(&origin.at(&name)).unwrap() == content(&format!("/{name}"), 1));
    }
    assert_eq!(mount.text(".ctl/errors"), "");
}

fn far_file(size: usize) -> Origin {
    Origin::new(move |request| {
        sleep_ms(40);
        Response::pattern(1, size).etag(1).part(request.range())
    })
}

fn read_scattered(file: &File, size: usize, count: usize) {
    let (mut rng, mut bytes) = (fastrand::Rng::with_seed(1), [0; 100]);
    for offset in std::iter::repeat_with(|| rng.u64(..size as u64 - 100)).take(count) {
        file.read_exact_at(&mut bytes, offset).unwrap();
        assert!(bytes[..] == pattern(1, offset, 100), "at {offset}");
    }
}

#[test]
fn many_scattered_reads_bring_the_rest_of_a_file_and_a_few_do_not() {
    let (mount, size) = (Mount::new(&["--capacity", "1G"]), 32 * MIB);
    let origin = far_file(size);
    let file = mount.open(&origin.at("a.bin"));
    read_scattered(&file, size, 4);
    assert_eq!(mount.count("look_ahead_fetched_bytes"), 0);
    read_scattered(&file, size, 100);
    assert!(mount.count("look_ahead_used_bytes") > 0);
    assert!(mount.count("used_bytes") <= (MIB + 100 * 256 * KIB) as u64, "the rest waits outside");
    read_scattered(&file, size, 1000);

    let (huge, fetched) = (far_file(100 << 30), mount.count("look_ahead_fetched_bytes"));
    read_scattered(&mount.open(&huge.at("a.bin")), 100 << 30, 30);
    assert_eq!((mount.count("look_ahead_fetched_bytes"), huge.count()), (fetched, 31));
}

#[test]
fn transfers_and_status_show_what_is_moving() {
    let (gate, mount) = (Gate::default(), Mount::new(&["--admin", "0"]));
    let held = gate.clone();
    let origin = Origin::new(move |_| Response::pattern(1, 4 * MIB).stall_after(MIB, &held));
    let file = mount.open(&origin.at("a.bin?token=hunter2"));
    let row = format!(
        "{}\tread\t0\t{MIB}\t{size}\t{size}\t",
        origin.url("a.bin?token=***"),
        size = 4 * MIB
    );
    wait_until("it is listed", || mount.text(".ctl/transfers").contains(&row));
    let watched = mount.sh("", &format!(r#"{BINARY} status --watch "$WEB" | grep -m2 a.bin"#));
    assert_eq!(watched.matches("at 1 MiB of 4 MiB (25%)").count(), 2, "{watched}");
    let public = mount.sh("", &format!("curl -sS http://{}/transfers", mount.address("--admin")));
    assert!(public.lines().count() == 2 && !public.contains("a.bin"), "{public}");
    gate.open();
    file.read_exact_at(&mut [0], 4 * MIB as u64 - 1).unwrap();
    wait_until("it has ended", || mount.text(".ctl/transfers").lines().count() == 1);
}

#[test]
fn a_copy_that_skips_its_files_fetches_few() {
    let ((origin, _), mount) = (tree(100, 0, "max-age=600"), Mount::new(&[]));
    (0..100).for_each(|it| write_file(mount.scratch.path().join("copy").join(name(it)), "old"));
    mount.sh(&origin.at(""), r#"cp -rn "$SITE/." copy || test $? = 1"#);
    wait_for_quiet(&mount, &origin);
    assert!(bodies(&origin).len() <= 1 && origin.count() > 100, "{:?}", origin.log());
}

#[test]
fn an_open_after_a_stat_gets_the_present_version_of_what_is_never_fresh() {
    let version = Arc::new(AtomicU64::new(1));
    let current = Arc::clone(&version);
    let origin = Origin::new(move |request| {
        let response = Response::ok(current.load(SeqCst).to_string());
        if request.target == "/live.txt" { response.cache("no-store") } else { response }
    });
    let mount = Mount::new(&[]);
    for name in ["a.txt", "b.txt", "c.txt", "live.txt"] {
        mount.stat(&origin.at(name)).unwrap();
        version.store(if name == "live.txt" { 2 } else { 1 }, SeqCst);
        assert_eq!(mount.text(&origin.at(name)), version.load(SeqCst).to_string());
    }
}

#[test]
fn under_a_limit_on_bandwidth_it_pauses_while_a_reader_is_served() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/" => Response::index((0..40).map(name)),
        _ => Response::pattern(1, 200_000),
    });
    let mount = Mount::new(&["--max-bandwidth", "500K"]);
    begin_walk(&mount, &origin, 4);
    let before = mount.count("origin_bytes");
    mount.read(&origin.at("other.bin")).unwrap();
    let moved = mount.count("origin_bytes") - before;
    assert!(bodies(&origin).len() > 8 && moved < 1_000_000, "{moved}");
}
