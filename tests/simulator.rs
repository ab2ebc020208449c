//! `webcachefs sim`.

use std::collections::HashMap;

use crate::support::*;

/// Runs a script in a directory of its own, where `sim` is the command.
fn sh(script: &str) -> String {
    stdout_of(
        bash(&format!("sim() {{ $BIN sim \"$@\"; }}\n{script}")).current_dir(scratch().path()),
    )
}

/// One field of each policy's rows, by capacity.
pub fn column(json: &str, field: &str) -> HashMap<String, Vec<f64>> {
    let mut columns = HashMap::<String, Vec<f64>>::new();
    for row in serde_json::from_str::<Vec<serde_json::Value>>(json).unwrap() {
        columns
            .entry(row["policy"].as_str().unwrap().into())
            .or_default()
            .push(row[field].as_f64().unwrap());
    }
    columns
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

const TRACE: &str = r"printf 'key,size,elapsed_ms\na,100,10\nb,100,20\na,100,10\nc,200,60\na,100,10\nb,100,20\n' >t.csv";

#[test]
fn a_trace_small_enough_to_follow_by_hand() {
    let flags = "--policy none,FIFO,lru,belady --capacity 75% --min-entry-size 1";
    let expected = "policy,capacity,requests,misses,miss_ratio,byte_miss_ratio,mean_access_ms
none,300,6,6,1.000000,1.000000,21.666667
fifo,300,6,5,0.833333,0.857143,20.000000
lru,300,6,4,0.666667,0.714286,18.333333
belady,300,6,4,0.666667,0.714286,18.333333\n";
    assert_eq!(sh(&format!("{TRACE}; sim --trace t.csv {flags} --output csv")), expected);
    assert_eq!(sh(&format!("{TRACE}; gzip <t.csv | sim --trace - {flags} --output csv")), expected);
    let table = sh(&format!("{TRACE}; sim --trace t.csv {flags}"));
    let ending = "come from the trace's timings; a hit takes none.\n\
        Mean miss ratio: lru 0.6667, fifo 0.8333\nWinner: lru, with a mean miss ratio of 0.6667\n";
    assert!(table.ends_with(ending), "{table}");
}

#[test]
fn the_defaults_are_all_policies_at_twenty_capacities_under_a_labelled_model() {
    let run = |flags: &str| sh(&format!("sim --workload zipf --requests 3000 {flags} 2>&1"));
    let table = run("");
    assert!(
        table.contains("Access times are a model")
            && table.lines().last().unwrap().starts_with("Winner: ")
            && table.contains("\nMean ")
    );
    assert_eq!(table, run(""), "it is repeatable");
    assert_ne!(table, run("--seed 2"));

    let (remark, json) =
        run("--output json").split_once('\n').map(|(a, b)| (a.to_owned(), b.to_owned())).unwrap();
    assert!(remark.contains("are a model"), "{remark}");
    let capacities = column(&json, "capacity");
    assert_eq!(capacities.len(), Mount::new(&[]).text(".ctl/policies").lines().count() + 1);
    let steps = &capacities["belady"];
    assert!(
        steps.len() == 20 && steps.windows(2).all(|pair| (pair[1] / pair[0] - 1.438).abs() < 0.001),
        "{steps:?}"
    );
}

#[test]
fn each_pattern_reverses_its_ranking_and_auto_keeps_up() {
    for (winner, loser) in [("random", "lru"), ("lfu", "lru"), ("lru", "lfu"), ("lru-min", "lru")] {
        for seed in [0, 1] {
            let script = format!(
                "sim --workload {winner}-beats-{loser} --policy {winner},{loser},auto --seed {seed} --output json"
            );
            let json = sh(&script);
            let (capacities, misses) =
                (&column(&json, "capacity")["auto"], column(&json, "miss_ratio"));
            assert_eq!(
                (capacities.len(), capacities[0], capacities[19]),
                (20, MIB as f64, 16.0 * MIB as f64)
            );
            let wins = misses[winner].iter().zip(&misses[loser]).filter(|(a, b)| a < b).count();
            let [lead, lag] =
                [loser, "auto"].map(|other| mean(&misses[other]) - mean(&misses[winner]));
            println!("{script}: {wins} wins, a lead of {lead:.3}, auto behind by {lag:.3}");
            assert!(wins >= 15 && lead >= 0.05 && lag <= 0.05, "{script}");
        }
    }
}

#[test]
fn auto_is_best_at_what_it_is_asked_to_optimize() {
    let goals =
        [("requests", "miss_ratio"), ("bytes", "byte_miss_ratio"), ("latency", "mean_access_ms")];
    let runs = goals.map(|(goal, _)| {
        sh(&format!(
            "sim --workload zipf --policy auto --capacity 10% --optimize {goal} --output json"
        ))
    });
    for (own, (goal, field)) in goals.iter().enumerate() {
        let results = runs.each_ref().map(|json| column(json, field)["auto"][0]);
        assert!(
            (0..3).all(|other| other == own || results[own] < results[other]),
            "{goal}: {results:?}"
        );
    }
}

#[test]
fn hyb_runs_on_the_traces_timings() {
    let script = r#"{ echo url,size,elapsed_ms
        for round in $(seq 20); do echo http://slow/a,1000,500; seq -f "http://fast/$round-%g,1000,5" 5; done; } |
        sim --trace - --policy hyb,lru --capacity 3K --output json"#;
    let misses = column(&sh(script), "misses");
    assert_eq!([misses["hyb"][0], misses["lru"][0]], [101.0, 120.0]);
}

#[test]
fn real_logs_of_nginx_and_squid_are_read() {
    let site = scratch();
    write_file(site.path().join("a b.txt"), "12345");
    let log = site.path().join("combined.log");
    let nginx = Server::nginx(site.path(), &format!("access_log {} combined;", log.display()));
    let squid = Server::squid();
    let names = ["a%20b.txt", "missing", "a%20b.txt", "a%20b.txt"]
        .map(|name| format!("http://{}/{name}", nginx.host()))
        .join(" ");
    sh(&format!("curl -s -x {} -H 'Cache-Control: no-cache' {names}", squid.host()));
    nginx.finish();
    for log in [log, squid.access_log()] {
        wait_until("the log is written", || {
            std::fs::read_to_string(&log).unwrap().matches("GET ").count() == 4
        });
        let output = sh(&format!(
            "sim --trace {} --policy lru --capacity 1M --output csv 2>&1",
            log.display()
        ));
        assert!(
            output.contains("\nlru,1048576,3,1,")
                && output.contains("not a GET that was answered with 200"),
            "{output}"
        );
    }
}

#[test]
fn bad_input_is_refused_with_its_cause() {
    for (arguments, cause) in [
        ("", "--trace <FILE>...|--workload <NAME>"),
        ("--trace missing", "missing: No such file"),
        ("--trace .", "Is a directory"),
        ("--trace /dev/null", "no usable request: it is empty"),
        ("--trace /dev/zero", "line 1: it is longer than 1 MiB"),
        ("--trace /etc/passwd", "line 1: not a line of Common"),
        ("--trace t.csv --objects 5", "cannot be used with"),
        ("--trace t.csv --policy lru,lry", "no policy is called \"lry\""),
        ("--trace t.csv --capacity 5%%", "is not a percentage"),
        ("--trace t.csv --plot t.csv", "must end in .svg"),
        ("--trace t.csv --plot no/a.svg", "there is no directory no"),
        ("--workload zipf --objects 0", "0 is not in 1.."),
    ] {
        let message = sh(&format!("{TRACE}; if sim {arguments} 2>&1; then exit 1; fi"));
        assert!(message.contains(cause), "{arguments}: {message}");
    }
}

#[test]
fn the_plot_is_svg_with_units_every_policy_and_the_users_text_as_text() {
    let script = format!(
        r#"{TRACE}; mv t.csv '<b>&.csv'; sim --trace '<b>&.csv' --plot all.svg | true
        sim --trace '<b>&.csv' --capacity 0 --policy lru --plot one.svg >/dev/null
        /usr/bin/python3 -c 'import xml.etree.ElementTree as x; x.parse("one.svg"); print(*(t.strip() for t in x.parse("all.svg").getroot().itertext()), sep="|")'"#
    );
    let texts = sh(&script);
    let policies = Mount::new(&[]).text(".ctl/policies");
    let axes = [
        "miss ratio (% of requests)",
        "byte miss ratio (% of bytes)",
        "access time (ms, mean)",
        "Trace <b>&.csv",
    ];
    for text in policies.lines().map(|line| line.split(' ').next().unwrap()).chain(axes) {
        assert!(texts.contains(&format!("|{text}|")), "{text}");
    }
}

#[test]
fn a_progress_bar_shows_on_a_terminal_only() {
    let command = "$BIN sim --workload zipf --requests 20000";
    assert!(sh(&format!("TERM=xterm script -qec '{command}' /dev/null")).contains(" left"));
    assert!(!sh(&format!("TERM=xterm {command} 2>&1")).contains(" left"));
}

#[test]
fn ten_million_requests_take_memory_only_for_their_keys() {
    let script = r#"{ echo key,size; seq -f %g,2000 5000 >once; for _ in $(seq 2000); do cat once; done; } |
        /usr/bin/time -f %M -o peak $BIN sim --trace - --policy lru,fifo --capacity 100% --output csv | tail -1; cat peak"#;
    let output = sh(script);
    let (row, kib) = output.trim().split_once('\n').unwrap();
    assert!(row.starts_with("fifo,10000000,10000000,5000,"), "{row}");
    assert!(kib.parse::<usize>().unwrap() * KIB < 30 * MIB, "{kib} KiB");
}
