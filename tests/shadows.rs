//! Shadows, `auto` and the access log on a real mount.

use crate::simulator::column;
use crate::support::*;

/// The path starts with the size. Some documents change every time, and some may not be stored.
fn sized(request: &Request) -> Response {
    let size = request.target[1..].split('-').next().unwrap().parse().unwrap();
    match request.target.rsplit('-').next().unwrap() {
        "missing.txt" => Response::status(404),
        "changing" => Response::pattern(request.nth as u64, size).cache("no-cache"),
        "private" => Response::pattern(1, size).cache("no-store"),
        _ => Response::pattern(1, size).cache("max-age=3600"),
    }
}

/// Ends the mount, so that its log is whole, and simulates that.
fn simulated_misses(
    mount: &mut Mount,
    log: &std::path::Path,
    flags: &str,
) -> std::collections::HashMap<String, Vec<f64>> {
    mount.sh("", r#"$BIN unmount --lazy "$WEB""#);
    mount.daemon.wait().unwrap();
    column(
        &mount.sh("", &format!("$BIN sim --trace {} {flags} --output json", log.display())),
        "misses",
    )
}

#[test]
fn simulating_the_access_log_gives_the_mounts_own_misses() {
    let policies = Mount::new(&[]).text(".ctl/policies");
    for policy in policies.lines().map(|line| line.split(' ').next().unwrap()) {
        let (origins, directory) = ([Origin::new(sized), Origin::new(sized)], scratch());
        let (log, flags) = (
            directory.path().join("log.csv"),
            format!("--policy {policy} --capacity 150K --seed 3"),
        );
        let mut mount = Mount::new(
            &[flags.split(' ').collect(), vec!["--access-log", log.to_str().unwrap()]].concat(),
        );
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..400 {
            let key = rng.usize(..60).min(rng.usize(..60));
            let ending =
                ["a.bin", "a,b", "x?token=hunter2", "x?token=hunter3", "changing", "private"]
                    [key % 6];
            mount
                .read(&origins[key % 2].at(&format!("{}-{ending}", 500 + key / 6 * 4000)))
                .unwrap();
        }
        let misses = mount.count("misses") as f64;
        assert_eq!(simulated_misses(&mut mount, &log, &flags)[policy], [misses], "{policy}");
        assert!(!std::fs::read_to_string(&log).unwrap().contains("hunter"));
    }
}

#[test]
fn auto_is_the_default_follows_the_traffic_and_can_be_replayed() {
    let (origin, directory) = (Origin::new(sized), scratch());
    let log = directory.path().join("log.csv");
    let mut mount = Mount::new(&["--capacity", "40K", "--access-log", log.to_str().unwrap()]);
    let names = |mount: &Mount| {
        mount.sh(".ctl", r#"cat "$SITE/policy"; jq -r .auto_choice "$SITE/stats.json""#)
    };
    assert_eq!(names(&mount), "auto\ndecay\n");
    for step in 0..1500 {
        mount.read(&origin.at(&format!("2048-{}.bin", step % 24))).unwrap();
    }
    assert_eq!(names(&mount), "auto\nrandom\n");
    assert!(mount.count("hits") > 700, "lru would have had none");
    assert_eq!(errno(mount.read(&origin.at("0-missing.txt"))), libc::ENOENT);
    let misses = mount.count("misses") as f64;
    assert_eq!(
        simulated_misses(&mut mount, &log, "--policy auto --capacity 40K")["auto"],
        [misses]
    );
}

#[test]
fn the_shadows_show_what_other_policies_and_capacities_would_have_missed() {
    let (origin, directory) = (Origin::new(sized), scratch());
    let log = directory.path().join("log.csv");
    let mut mount = Mount::new(&[
        "--policy",
        "lfu",
        "--capacity",
        "100K",
        "--access-log",
        log.to_str().unwrap(),
    ]);
    let mut rng = fastrand::Rng::with_seed(1);
    for key in (0..700).map(|_| rng.usize(..60).min(rng.usize(..60))) {
        mount.read(&origin.at(&format!("{}-{key}.bin", 500 + key % 7 * 3000))).unwrap();
    }
    let table = mount.text(".ctl/shadow");
    mount.control("stats", "reset").unwrap();
    assert!(mount.text(".ctl/shadow").contains("\nlru\t102400\t0\t0\t"));

    let simulated = simulated_misses(&mut mount, &log, "--capacity 50K,100K,200K");
    let mut rows = table.lines().map(|line| line.split('\t').collect::<Vec<_>>());
    assert_eq!(
        rows.next().unwrap()[..5],
        ["policy", "capacity", "requests", "misses", "miss_ratio"]
    );
    let rows: Vec<_> = rows.collect();
    // The simulator also has none, auto and belady.
    let shadows = simulated.len() - 3;
    assert_eq!(rows.len(), shadows + 2);
    assert_eq!(
        [&rows[shadows][..2], &rows[shadows + 1][..2]],
        [["lfu", "51200"], ["lfu", "204800"]]
    );
    // The shadow of hyb hears each timing a moment earlier than the simulator's does.
    for row in rows.iter().filter(|row| row[0] != "hyb") {
        let capacity = ["51200", "102400", "204800"].iter().position(|it| *it == row[1]).unwrap();
        assert_eq!(row[3].parse(), Ok(simulated[row[0]][capacity]), "{row:?}");
    }
}

#[test]
fn the_access_log_is_appended_to_and_never_written_over_another_file() {
    let script = r#"echo precious >other; $BIN mount web --access-log other 2>&1 || cat other
        for _ in 1 2; do $BIN mount web --access-log log; $BIN unmount web; done; cat log; stat -c %a log"#;
    let expected = "webcachefs: cannot use --access-log other: it holds something other than an access log\nprecious\n\
        time,url,size,elapsed_ms,first_byte_ms,outcome\n600\n";
    assert_eq!(in_namespaces(&[], script), expected);
}

#[test]
fn the_experiment_measures_every_case() {
    let script =
        concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/experiment --binary $BIN --requests 20");
    let output = stdout_of(&mut bash(script));
    assert_eq!(output.lines().count(), 1 + 2 * 7 * 6);
    assert!(
        output.contains("\nuniform,none,524288,1.0,")
            && output.contains("\nnormal,auto,8388608,0."),
        "{output}"
    );
}
