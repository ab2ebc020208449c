//! The files in `.ctl`.

use std::io::Read;

use crate::support::*;

fn thousand_bytes(request: &Request) -> Response {
    Response::pattern(request.nth as u64, 1000)
}

fn rows(table: &str) -> Vec<Vec<&str>> {
    table.lines().map(|line| line.split('\t').collect()).collect()
}

#[test]
fn stats_count_and_reset() {
    let (origin, mount) =
        (Origin::new(thousand_bytes), Mount::new(&["--capacity", "2K", "--policy", "lru"]));
    for name in ["a", "b", "a", "c"] {
        mount.read(&origin.at(name)).unwrap();
    }
    let stats = mount.text(".ctl/stats");
    let expected = "policy lru\ncapacity_bytes 2048\nused_bytes 2000\nentries 2\nrequests 4\nhits 1\nmisses 3\n\
        hit_ratio 0.250000\nbyte_hit_ratio 0.250000\nevictions 1\norigin_requests 3\norigin_bytes 3000\nmean_access_ms ";
    assert!(
        stats.starts_with(expected)
            && stats.ends_with("revalidations 0\nstale_served 0\nretries 0\ndisk_hits 0\ndisk_used_bytes 0\ndisk_entries 0\nauto_choice decay\n\
                peer_hits 0\npeer_false_positives 0\npeer_bytes 0\npeer_filter_misses 0\npeer_filter_bytes 0\n\
                shared_hits 0\nshared_bytes 0\nshared_dropped 0\nshared_nodes_down 0\nshared_nodes 0\ndisk_capacity_bytes 0\n\
                look_ahead_fetched_bytes 0\nlook_ahead_used_bytes 0\nlook_ahead_wasted_bytes 0\n"),
        "{stats}"
    );

    let json: serde_json::Value = serde_json::from_str(&mount.text(".ctl/stats.json")).unwrap();
    for (name, value) in stats.lines().skip(1).map(|line| line.split_once(' ').unwrap()) {
        assert!(json[name] == value || json[name] == value.parse::<f64>().unwrap(), "{name}");
    }
    assert!(json["policy"] == "lru" && json["mean_access_ms"].as_f64() > Some(0.0));

    mount.control("stats", " Reset\r\n").unwrap();
    let after = ["requests", "evictions", "origin_requests", "origin_bytes", "entries"]
        .map(|name| mount.count(name));
    assert_eq!(after, [0, 0, 0, 0, 2]);
}

#[test]
fn the_policy_is_switched_live_and_only_none_empties_the_cache() {
    let (origin, mount) = (Origin::new(thousand_bytes), Mount::new(&[]));
    mount.read(&origin.at("a.bin")).unwrap();
    let policies = mount.text(".ctl/policies");
    for name in policies.lines().skip(1).map(|line| line.split(' ').next().unwrap()) {
        mount
            .control("policy", &format!("  {}\r\n", name.to_uppercase().replace('-', "_")))
            .unwrap();
        assert_eq!(mount.text(".ctl/policy"), format!("{name}\n"));
        mount.read(&origin.at("a.bin")).unwrap();
    }
    assert_eq!(origin.count(), 1);
    mount.sh("", r#"echo none >"$WEB/.ctl/policy""#);
    assert_eq!(mount.count("entries"), 0);
    assert!(mount.read(&origin.at("a.bin")).unwrap() == pattern(1, 0, 1000));
}

#[test]
fn shrinking_evicts_at_once_and_df_shows_the_fill() {
    let (origin, mount) = (Origin::new(|_| Response::pattern(1, 100 * KIB)), Mount::new(&[]));
    assert_eq!(mount.text(".ctl/capacity"), "268435456\n");
    (0..8).for_each(|number| drop(mount.read(&origin.at(&number.to_string())).unwrap()));
    mount.control("capacity", "400 kib\n").unwrap();
    assert_eq!((mount.count("entries"), mount.count("evictions")), (4, 4));
    mount.control("capacity", "1600K").unwrap();
    assert_eq!(
        mount.sh("", r#"df -k --output=size,used,pcent "$WEB" | tail -1 | xargs"#),
        "1600 400 25%\n"
    );
}

#[test]
fn a_bad_write_changes_nothing_and_explains_itself() {
    let (origin, mount) = (Origin::new(thousand_bytes), Mount::new(&[]));
    mount.read(&origin.at("a")).unwrap();
    let before = mount.text(".ctl/stats");
    for (file, text, cause) in [
        ("policy", "lry\n", "no policy is called \"lry\"; choose one of: none, fifo"),
        ("policy", "fifo\nlfu\n", "expected one line, and got 2"),
        ("policy", "\n", "expected one line, and got 0"),
        ("policy", "f\0i\0", "the text is not UTF-8"),
        ("capacity", "-5", "\"-5\" is not a size"),
        ("capacity", "99999999999T", "\"99999999999T\" is too large"),
        ("stats", "zero", "\"zero\" is not a command"),
        (
            "purge",
            "all\nftp://h/a?token=hunter2\n",
            "\"ftp://h/a?token=***\": not an http or https URL",
        ),
        ("prefetch", &format!("{}\nno url\n", origin.url("b")), "\"no url\": not an http"),
    ] {
        assert_eq!(errno(mount.control(file, text)), libc::EINVAL, "{text}");
        mount.assert_explains(&format!("\t.ctl/{file}\t{cause}"));
    }
    assert_eq!(mount.text(".ctl/stats"), before);
    assert_eq!(errno(mount.control("help", "x")), libc::EACCES);
    assert_eq!(errno(mount.control("unknown", "x")), libc::EROFS);
}

#[test]
fn entries_and_hosts_are_tables_that_keep_no_secrets() {
    let origin = Origin::new(|_| Response::pattern(1, 1000).cache("max-age=100").header("Age", 30));
    let mount = Mount::new(&[]);
    for name in ["a\tb", "a\tb", "c?sig=hunter2"] {
        mount.read(&origin.at(name)).unwrap();
    }
    let entries = mount.text(".ctl/entries");
    let entries = rows(&entries);
    assert_eq!(entries[0], ["url", "size", "hits", "age_s", "time_left_s"]);
    assert_eq!(entries[1][..3], [&origin.url("a%09b"), "1000", "1"]);
    assert_eq!(entries[2][..3], [&origin.url("c?sig=***"), "1000", "0"]);
    let [age, left] = [3, 4].map(|column| entries[1][column].parse::<u64>().unwrap());
    assert!(age >= 30 && age + left == 99, "{entries:?}");

    let hosts = mount.text(".ctl/hosts");
    let hosts = rows(&hosts);
    assert_eq!(hosts[0], ["host", "requests", "bytes", "latency_ms", "bandwidth_bytes_per_s"]);
    assert_eq!(hosts[1][..3], [&format!("http://{}", origin.address), "2", "2000"]);
    assert!(hosts[1][3].parse::<f64>().unwrap() > 0.0);
}

#[test]
fn a_read_is_one_snapshot() {
    let (origin, mount) = (Origin::new(thousand_bytes), Mount::new(&[]));
    let before = mount.text(".ctl/stats");
    let (mut file, mut bytes) = (mount.open(".ctl/stats"), vec![0; 10]);
    file.read_exact(&mut bytes).unwrap();
    mount.read(&origin.at("a")).unwrap();
    file.read_to_end(&mut bytes).unwrap();
    assert_eq!(String::from_utf8(bytes).unwrap(), before);
}

#[test]
fn purge_takes_a_url_a_prefix_or_all_and_reaches_the_kernel() {
    let origin = Origin::new(|request| match request.target.as_str() {
        "/moved.txt" => Response::redirect("/target.txt"),
        _ => Response::ok("x".repeat(request.nth + 1)),
    });
    let mount = Mount::new(&[]);
    let names = ["a.txt", "d/b.txt", "d/api", "moved.txt"];
    let mut sizes = names.map(|name| mount.text(&origin.at(name)).len());
    for (command, purged) in [
        (origin.url("a.txt"), [true, false, false, false]),
        (origin.at("d/*\r\n"), [false, true, true, false]),
        (origin.url("moved.txt"), [false, false, false, true]),
        (origin.url("target.txt"), [false, false, false, true]),
        ("ALL".to_owned(), [true; 4]),
    ] {
        mount.control("purge", &command).unwrap();
        for ((name, size), purged) in names.iter().zip(&mut sizes).zip(purged) {
            let stat = mount.stat(&origin.at(name)).unwrap().len() as usize;
            let read = mount.text(&origin.at(name)).len();
            assert_eq!((stat > *size, read > *size), (purged, purged), "{name} after {command}");
            *size = read;
        }
    }
}

#[test]
fn a_fetch_that_a_purge_overtakes_is_not_stored() {
    let (gate, mount) = (Gate::default(), Mount::new(&[]));
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        held.wait();
        Response::ok(request.nth.to_string())
    });
    std::thread::scope(|scope| {
        scope.spawn(|| assert_eq!(mount.text(&origin.at("a.txt")), "0"));
        wait_until("the request has arrived", || origin.count() == 1);
        mount.control("purge", "all").unwrap();
        gate.open();
    });
    assert_eq!(mount.text(&origin.at("a.txt")), "1");
}

#[test]
fn help_fits_one_screen_and_names_every_file() {
    let mount = Mount::new(&[]);
    let help = mount.text(".ctl/help");
    assert!(help.lines().count() <= 24 && help.lines().all(|line| line.len() <= 80));
    for name in mount.list(".ctl").unwrap() {
        assert!(help.contains(&format!("\n{name} ")), "{name}");
    }
}

#[test]
fn prefetch_takes_any_number_of_urls_a_few_at_a_time() {
    let (gate, mount) = (Gate::default(), Mount::new(&[]));
    let held = gate.clone();
    let origin = Origin::new(move |request| {
        held.wait();
        match request.target.as_str() {
            "/missing" => Response::status(404),
            "/large" => Response::pattern(1, 20 * MIB).etag(1).part(request.range()),
            _ => Response::ok("x"),
        }
    });
    // `dd` cuts the lines anywhere, and the last has no newline.
    let script = format!(
        r#"{{ seq -f {0}%g 3000; printf '\r\n{0}missing\r\n{0}large'; }} | dd bs=1000 of="$SITE""#,
        origin.url("")
    );
    mount.sh(".ctl/prefetch", &script);
    wait_until("the first have arrived", || origin.count() == 4);
    assert_eq!(mount.text(".ctl/prefetch"), "queued 2998\nactive 4\ndone 0\nfailed 0\nbytes 0\n");

    gate.open();
    let finished = format!("queued 0\nactive 0\ndone 3001\nfailed 1\nbytes {}\n", 3000 + 20 * MIB);
    wait_until("all is fetched", || mount.text(".ctl/prefetch") == finished);
    mount.assert_explains("/missing\tHTTP 404");
    let fetches = origin.count();
    assert_eq!(mount.text(&origin.at("3000")), "x");
    assert!(mount.read(&origin.at("large")).unwrap() == pattern(1, 0, 20 * MIB));
    assert_eq!((origin.count(), mount.count("hits"), mount.count("misses")), (fetches, 2, 0));
}

#[test]
fn metrics_are_read_by_prometheus_own_parser() {
    let (origin, mount) = (Origin::new(thousand_bytes), Mount::new(&[]));
    (0..3).for_each(|_| drop(mount.read(&origin.at("a?token=hunter2")).unwrap()));
    let script = r#"/usr/bin/python3 - "$SITE" <<'END'
import sys
from prometheus_client.parser import text_string_to_metric_families as parse
families = {family.name: family for family in parse(open(sys.argv[1]).read())}
hits, latency = families["webcachefs_hits"], families["webcachefs_access_seconds"]
buckets = [sample.value for sample in latency.samples if "le" in sample.labels]
print(hits.type, int(hits.samples[0].value), latency.type, buckets == sorted(buckets), int(buckets[-1]))
END"#;
    assert_eq!(mount.sh(".ctl/metrics", script), "counter 2 histogram True 3\n");
    assert!(!mount.text(".ctl/metrics").contains("hunter2"));
}

#[test]
fn a_shell_may_write_comments_and_paste_a_name_with_a_hash() {
    let (origin, mount) = (Origin::new(thousand_bytes), Mount::new(&[]));
    mount.read(&origin.at("C#.txt")).unwrap();
    mount.sh(".ctl/purge", &format!(r#"printf '# why\n\n{}\n' >"$SITE""#, origin.url("C#.txt")));
    assert_eq!(mount.count("entries"), 0);
}

#[test]
fn prefetch_pauses_for_an_origin_that_asks_it_to() {
    let (origin, mount) =
        (Origin::new(|_| Response::status(429).header("Retry-After", 600)), Mount::new(&[]));
    mount.sh(".ctl/prefetch", &format!(r#"seq -f {}%g 100 >"$SITE""#, origin.url("")));
    sleep_ms(1000);
    assert!(
        origin.count() <= 4 && mount.text(".ctl/prefetch").starts_with("queued 96\nactive 4\n")
    );
}
