//! The disk tier: what it keeps, what it must never keep, and its commands.

use std::os::unix::fs::FileExt;

use crate::support::*;

/// One of everything that the disk holds.
pub fn site(request: &Request) -> Response {
    match request.target.as_str() {
        _ if request.header("if-none-match") == Some("\"1\"") => {
            return Response::status(304).cache("max-age=3600");
        }
        "/pub" => Response::redirect("/pub/"),
        "/pub/" => Response::index(["a.txt", "sized.txt"]),
        "/moved" => Response::redirect("/pub/a.txt"),
        "/missing.txt" => Response::status(404),
        "/empty" => Response::ok(""),
        "/large.bin" => Response::pattern(1, 40 * MIB).etag(1).part(request.range()),
        "/unsized" => Response::pattern(2, 9 * MIB).chunked(),
        "/unranged" => Response::pattern(3, 9 * MIB).etag(1),
        "/expired" => return Response::ok("old").etag(1).cache("max-age=0"),
        target => Response::typed("text/plain", target).etag(1),
    }
    .cache("max-age=3600")
}

pub fn read_everything(mount: &Mount, origin: &Origin) {
    assert_eq!(mount.list(&origin.at("pub")).unwrap(), ["a.txt", "sized.txt"]);
    assert_eq!(mount.stat(&origin.at("pub/sized.txt")).unwrap().len(), 14);
    assert_eq!(
        [mount.text(&origin.at("moved")), mount.text(&origin.at("empty"))],
        ["/pub/a.txt", ""]
    );
    assert_eq!(errno(mount.read(&origin.at("missing.txt"))), libc::ENOENT);
    assert!(mount.read(&origin.at("unsized")).unwrap() == pattern(2, 0, 9 * MIB));
    assert!(mount.read(&origin.at("unranged")).unwrap() == pattern(3, 0, 9 * MIB));
    let mut part = [0; 100];
    mount.open(&origin.at("large.bin")).read_exact_at(&mut part, 30 * MIB as u64).unwrap();
    assert!(part[..] == pattern(1, 30 * MIB as u64, 100));
}

#[test]
fn everything_survives_a_restart_whatever_memory_kept() {
    for policy in ["auto", "none"] {
        let (origin, cache) = (Origin::new(site), scratch());
        let mount = Mount::on_disk(&cache, &["--policy", policy]);
        read_everything(&mount, &origin);
        mount.stop();

        let (mount, fetches) = (Mount::on_disk(&cache, &["--policy", policy]), origin.count());
        read_everything(&mount, &origin);
        assert_eq!(origin.log()[fetches..], [""; 0], "{policy}");
        assert_eq!(["disk_hits", "hits", "misses"].map(|name| mount.count(name)), [5, 5, 1]);
        assert_eq!(
            mount.sh(&origin.at("moved"), r#"getfattr --only-values -n user.etag "$SITE""#),
            "\"1\""
        );
        assert!(mount.read(&origin.at("large.bin")).unwrap() == pattern(1, 0, 40 * MIB));
        let stored = 30 * MIB as u64;
        assert!(
            origin.requests()[fetches..].iter().all(|it| !it.range().unwrap().contains(&stored))
        );
    }
}

#[test]
fn an_expired_entry_is_revalidated_and_stays_renewed() {
    let (origin, cache) = (Origin::new(site), scratch());
    for fetches in [2, 3, 3] {
        let mount = Mount::on_disk(&cache, &[]);
        assert_eq!(mount.stat(&origin.at("expired")).unwrap().len(), 3);
        assert_eq!(mount.text(&origin.at("expired")), "old");
        assert_eq!(origin.count(), fetches);
        assert_eq!(origin.bytes_sent(), 3);
        mount.stop();
    }
}

#[test]
fn unmount_returns_when_a_full_queue_has_been_written() {
    let origin =
        Origin::new(|request| Response::pattern(1, 150 * MIB).etag(1).part(request.range()));
    let script = format!(
        "$BIN mount web --disk cache --capacity 1M; cat web/{} >/dev/null; $BIN unmount web
         $BIN cache info cache | grep blocks; $BIN cache verify cache",
        origin.at("a.bin")
    );
    assert_eq!(in_namespaces(&[], &script), "blocks 600\nall 601 entries are sound\n");
}

#[test]
fn what_the_policy_knows_survives_a_restart() {
    for (policy, victim) in [("fifo", "a"), ("lru", "b"), ("lfu", "c")] {
        let (origin, cache) = (Origin::new(|_| Response::pattern(1, 100 * KIB)), scratch());
        let flags = ["--disk-policy", policy, "--disk-capacity", "350K", "--policy", "none"];
        for names in [&["a", "b", "c", "b", "b", "b", "a", "a", "c"][..], &["d"]] {
            let mount = Mount::on_disk(&cache, &flags);
            names.iter().for_each(|name| _ = mount.read(&origin.at(name)).unwrap());
            mount.stop();
        }
        let mount = Mount::on_disk(&cache, &["--offline"]);
        let gone: Vec<&str> = ["a", "b", "c", "d"]
            .into_iter()
            .filter(|name| mount.read(&origin.at(name)).is_err())
            .collect();
        assert_eq!(gone, [victim], "{policy}");
    }
}

#[test]
fn real_use_stays_within_the_capacity_with_tiny_objects_too() {
    let origin = Origin::new(|request| {
        Response::pattern(1, request.target[1..].split('-').next().unwrap().parse().unwrap())
    });
    let cache = scratch();
    let mount = Mount::on_disk(&cache, &["--disk-capacity", "2M"]);
    let real =
        || sh_in(&cache, "du -sB1 2>/dev/null | cut -f1 || true").trim().parse::<usize>().unwrap();
    for (size, count) in [(1, 2500), (70_000, 100), (4000, 1000)] {
        for number in 0..count {
            mount.read(&origin.at(&format!("{size}-{number}.bin"))).unwrap();
            assert!(number % 100 != 0 || real() <= 2 * MIB * 11 / 10, "{}", real());
        }
    }
    assert!(mount.count("disk_used_bytes") <= 2 * MIB as u64);
    mount.stop();
    assert!((2 * MIB * 9 / 10..=2 * MIB * 11 / 10).contains(&real()), "{}", real());
    Mount::on_disk(&cache, &["--disk-capacity", "1M"]).stop();
    assert!(real() <= MIB * 11 / 10, "{}", real());
}

#[test]
fn purge_reaches_the_disk() {
    let (origin, cache) = (Origin::new(site), scratch());
    let mount = Mount::on_disk(&cache, &[]);
    read_everything(&mount, &origin);
    mount.text(&origin.at("signed?token=hunter2"));
    mount.stop();
    let mount = Mount::on_disk(&cache, &["--offline"]);
    for name in ["moved", "large.bin", "signed?token=hunter2"] {
        mount.open(&origin.at(name));
        mount.control("purge", &origin.url(name)).unwrap();
        assert_eq!(errno(mount.read(&origin.at(name))), libc::ENETDOWN, "{name}");
    }
    assert_eq!(
        errno(mount.read(&origin.at("pub/a.txt"))),
        libc::ENETDOWN,
        "where it redirected to"
    );
    assert_eq!(mount.text(&origin.at("empty")), "");
    mount.control("purge", "all").unwrap();
    assert_eq!(
        (mount.count("disk_entries"), sh_in(&cache, "ls *.entries; cat *.index")),
        (0, String::new())
    );
}

#[test]
fn no_secret_and_no_forbidden_response_reaches_the_disk() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/forbidden" => Response::ok("hunter2").cache("no-store"),
        "/bounce" => Response::redirect("/blob?X-Amz-Signature=hunter2"),
        _ => Response::ok("x")
            .header("Set-Cookie", "hunter2")
            .header("X-Authorization", request.header("authorization").unwrap()),
    });
    let directory = scratch();
    let (cache, config) = (directory.path().join("new/cache"), directory.path().join("config"));
    write_file(
        &config,
        format!("min-ttl = '1h'\nhosts.'{}'.headers.Authorization = 'hunter2'", origin.address),
    );
    let mount = Mount::on_disk(&cache, &["--config", config.to_str().unwrap()]);
    for name in ["forbidden", "bounce", "a?api_key=hunter2", "..%2F..%2Fescaped"] {
        mount.text(&origin.at(name));
    }
    mount.stop();
    let script =
        "grep -rl hunter2 . || true; ls ..; ls *.entries | wc -l; find . -printf '%m\n' | sort -u";
    assert_eq!(sh_in(&cache, script), "cache\n4\n600\n700\n");

    let offline = Mount::on_disk(&cache, &["--offline"]);
    assert_eq!(
        offline.text(&origin.at("bounce")),
        "x",
        "without the login, and through the signed URL"
    );
    assert_eq!(offline.text(&origin.at("a?api_key=hunter2")), "x");
    assert_eq!(errno(offline.read(&origin.at("a?api_key=other"))), libc::ENETDOWN);
}

#[test]
fn a_folder_that_is_busy_foreign_or_newer_is_refused_untouched() {
    let script = r#"refused() { if "$@" 2>error; then exit 1; fi; sed 's/process [0-9]*/process N/' error; }
        mkdir -m 755 cache foreign newer; $BIN mount web --disk cache; stat -c %a cache
        refused $BIN mount second --disk cache
        touch cache/mine cache/webcachefs.entries/mine; $BIN unmount web; $BIN cache clear cache; find cache -name mine | wc -l
        touch foreign/thesis.tex; echo 'webcachefs cache format 2' >newer/webcachefs.format
        refused $BIN mount web --disk foreign; refused $BIN cache clear foreign; refused $BIN mount web --disk newer
        stat -c %a foreign newer | xargs; ls foreign newer | xargs"#;
    let output = in_namespaces(&[], script);
    let expected = [
        "700",
        "/cache is in use by another webcachefs (process N); stop that, or choose another folder",
        "removed 0 entries",
        "2",
        "foreign holds files that do not belong to a cache, such as \"thesis.tex\"; choose a new or empty folder",
        "choose a new or empty folder",
        "it was left untouched: use a newer webcachefs, or another folder",
        "755 755",
        "foreign: thesis.tex newer: webcachefs.format",
    ];
    assert!(
        output.lines().count() == 9
            && output.lines().zip(expected).all(|(line, end)| line.ends_with(end)),
        "{output}"
    );
}

#[test]
fn prefetch_fills_the_disk_and_its_status_says_whether_all_arrived() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/private" => Response::ok("x").cache("no-store"),
        _ => site(request),
    });
    let directory = scratch();
    let run = |script: &str| {
        let script = format!(
            "U={}; fetch() {{ $BIN prefetch --disk cache \"$@\" 2>said || echo failed; }}; {script}",
            origin.url("")
        );
        sh_in(&directory, &script)
    };
    assert_eq!(run(r#"fetch ${U}large.bin ${U}moved; echo ${U}unsized | fetch"#), "");
    assert_eq!(
        run(r#"printf '\xef\xbb\xbf# list\r\n%s\r\n' ${U}empty >list; fetch --input list"#),
        ""
    );
    assert_eq!(
        run("fetch ${U}missing.txt ${U}b.txt 'no url'; tail -1 said"),
        "failed\nwebcachefs: 2 of 3 URLs did not arrive\n"
    );
    assert_eq!(
        run("fetch ${U}private; grep -o -e --record said; fetch --record ${U}private"),
        "failed\n--record\n"
    );
    assert!(
        run("TERM=xterm script -qec \"$BIN prefetch --disk cache ${U}large.bin\" /dev/null")
            .contains("/1 URLs")
    );
    assert_eq!(
        run("seq -f $U%g 9 | fetch --disk small --disk-capacity 20K; grep -o 'raise.*' said"),
        "failed\nraise --disk-capacity\n"
    );

    let mount = Mount::on_disk(directory.path().join("cache"), &["--offline"]);
    assert!(mount.read(&origin.at("large.bin")).unwrap() == pattern(1, 0, 40 * MIB));
    assert_eq!(
        ["moved", "empty", "b.txt", "private"].map(|name| mount.text(&origin.at(name))),
        ["/pub/a.txt", "", "/b.txt", "x"]
    );
}

/// Every later release must pass this. The folder is never written again: see `CONTRIBUTING.md`.
#[test]
fn a_folder_of_format_1_opens() {
    for damage in [":", "rm cache/*.index"] {
        let directory = scratch();
        sh_in(
            &directory,
            &format!(
                "tar -xzf {}/tests/data/format-1.tar.gz; {damage}",
                env!("CARGO_MANIFEST_DIR")
            ),
        );
        assert_eq!(sh_in(&directory, "$BIN cache verify cache"), "all 11 entries are sound\n");
        let mount = Mount::on_disk(directory.path().join("cache"), &["--offline"]);
        let script = r#"cd "$SITE"; ls pub; cat pub/a.txt moved bounce api; stat -c '%s %Y' pub/sized.txt
            head -c 6 large.bin; stat -c ' %s' large.bin; cat missing.txt 2>&1 || true"#;
        let expected = "a.txt\nsized.txt\nhello\nhello\nsigned\nrecorded\n5 1577880000\nlarge\n 9437184\n\
            cat: missing.txt: No such file or directory\n";
        assert_eq!(mount.sh("127.0.0.1:18080", script), expected);
    }
}
