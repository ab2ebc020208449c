use proptest::prelude::*;

use super::samples::FORMATS;
use super::support::*;

/// Four requests for three objects, among lines that must not count or give a size.
fn lines(template: &str) -> Vec<String> {
    let traffic = [
        ["HEAD", "a.example", "/x", "200", "0"],
        ["GET", "a.example", "/x", "206", "1"],
        ["GET", "a.example", "/x", "304", "0"],
        ["GET", "a.example", "/x", "200", "100"],
        ["GET", "b.example", "/x", "200", "200"],
        ["POST", "a.example", "/y", "200", "7"],
        ["GET", "a.example", "/z", "404", "7"],
        ["GET", "a.example", "/y", "200", "300"],
        ["GET", "a.example", "/x", "200", "100"],
    ];
    let fill = |(number, values): (usize, [&str; 5])| {
        let pairs = ["@METHOD", "@HOST", "@PATH", "@STATUS", "@SIZE"].into_iter().zip(values);
        let line = template.replace("@NUMBER", &number.to_string());
        pairs.fold(line, |line, (name, value)| line.replace(name, value))
    };
    traffic.into_iter().enumerate().map(fill).collect()
}

#[track_caller]
fn assert_is_read(file: &str, name: &str, micros: u128) {
    let (requests, report) = requests(file);
    let expected = [(0, 100), (1, 200), (2, 300), (0, 100)].map(|(id, size)| (id, size, micros));
    assert_eq!(requests, expected, "{file}\n{report:#?}");
    let is_right =
        report[0].starts_with("used 4 of 9 ") && report[0].ends_with(&format!("({name})"));
    assert!(is_right && report.len() == 5, "{file}\n{report:#?}");
}

#[test]
fn every_format_gives_the_same_requests() {
    for (name, header, template, micros) in FORMATS {
        assert_is_read(&format!("{header}{}\n", lines(template).join("\n")), name, *micros);
    }
}

#[test]
fn every_log_is_read_inside_every_wrapper() {
    let wrappers: [fn(&str) -> String; 13] = [
        |line| format!("2024-03-02T10:00:00.6+00:00 192.0.2.7  {line}"),
        |line| format!("240 <134>1 2024-03-02T10:00:00Z web1 server 12 - {line}"),
        |line| format!("<134>1 2024-03-02T10:00:00Z web1 server 12 - [1a@7 b=\"c\"] {line}"),
        |line| format!("<134>1 2024-03-02T10:00:00Z web1 server 12 - - \u{feff}{line}"),
        |line| format!("Mar  2 10:00:00 web1 server[12]: {line}"),
        |line| format!("<134>Mar  2 10:00:00 server[12]: {line}"),
        |line| format!("<134>1 2024-03-02T10:00:00Z web1 server 12 - - {line}"),
        |line| format!("2024-03-02T10:00:00.1+01:00 web1.example server: {line}"),
        |line| format!("2024-03-02T10:00:00.123456789Z stdout F {line}"),
        |line| format!("web-1  | {line}"),
        |line| format!("[pod/web-0/server] {line}"),
        |line| serde_json::json!({"log": format!("{line}\n"), "stream": "stdout"}).to_string(),
        |line| serde_json::json!({"MESSAGE": line, "_HOSTNAME": "web1"}).to_string(),
    ];
    for (name, _, template, micros) in FORMATS.iter().filter(|it| it.1.is_empty()) {
        for wrap in wrappers {
            let file = String::from_iter(lines(template).iter().map(|line| wrap(line) + "\n"));
            assert_is_read(&file, name, *micros);
        }
    }
}

#[test]
fn json_is_read_after_any_prefix() {
    for prefix in [
        "Mar  2 10:00:00 web1 ",
        "2024-03-02T10:00:00Z group stream ",
        "INFO access:",
        "INFO {id=1} ",
    ] {
        let record = r#"{ "method":"@METHOD","url":"//@HOST@PATH","status":@STATUS,"size":@SIZE}"#;
        assert_is_read(&(lines(&format!("{prefix}{record}")).join("\n") + "\n"), "JSON", 0);
    }
}

#[test]
fn fluent_bits_own_lines_are_read() {
    let record = r#"{"method":"@METHOD","url":"//@HOST@PATH","status":@STATUS,"size":@SIZE}"#;
    let lines = lines(&format!("web.access: [1709373600.000000000, {record}]"));
    assert_is_read(&(lines.join("\n") + "\n"), "JSON", 0);
}

#[test]
fn the_machine_that_shipped_a_line_to_logstash_is_no_part_of_its_key() {
    let line = |host: &str, size: u64| {
        format!(
            r#"{{"host":"{host}","verb":"GET","request":"/a","response":"200","bytes":{size}}}"#
        )
    };
    let log = format!("{}\n{}\n", line("web1", 10), line("web2", 10));
    let keys = Vec::from_iter(requests(log).0.into_iter().map(|it| it.0));
    assert!(keys.len() == 2 && keys[0] == keys[1], "{keys:?}");
}

#[test]
fn json_is_read_as_an_array_and_as_indented_values() {
    let lines = lines(r#"{"method":"@METHOD","url":"//@HOST@PATH","status":@STATUS,"size":@SIZE}"#);
    let indented = lines.join("\n").replace(',', ",\n  ");
    let array = format!("[\n{}\n]", lines.join(",\n"));
    assert!(
        report(&array)
            .contains("first at line 3: not a GET that was answered with 200, but with a range")
    );
    for file in
        [&indented, &array, &array.replace('\n', ""), &format!("{{\n\"records\": {array}}}")]
    {
        assert_is_read(file, "JSON", 0);
    }
    let cut = &array[..array.len() - 9];
    assert!(sizes(cut) == [100, 200, 300] && report(cut).contains("it is cut off"));
    assert!(refusal(array.replace("404", "4o4")).starts_with("line 8: it is not valid JSON"));
}

#[test]
fn a_browsers_failures_and_local_urls_are_no_requests() {
    let entry = |url: &str, status: i32, size: i32| {
        format!(
            r#"{{"request":{{"method":"GET","url":"{url}"}},"response":{{"status":{status},"bodySize":30,"content":{{"size":{size}}}}}}}"#
        )
    };
    let entries =
        [entry("data:,a", 200, 1), entry("http://h/a", 0, 0), entry("http://h/b", 200, -1)];
    assert_eq!(sizes(format!("{{\"log\":{{\"entries\":[\n{}\n]}}}}", entries.join(",\n"))), [30]);
}

#[test]
fn fields_may_change_within_a_w3c_log() {
    let log = "#Fields: cs-uri-stem sc-bytes\n/a 10\n#Fields: sc-bytes sc-status cs-uri-stem\n20 200 /b\n/c 30\n";
    assert_eq!(sizes(log), [10, 20]);
    assert!(
        report(log).contains("line 5: it has another number") && report(log).contains("queries")
    );
}

#[test]
fn old_servers_lines_are_read_without_escapes_or_versions() {
    let log = "a.example - - [01/Aug/1995:00:00:01 -0400] \"GET /b c\"d\" 200 5\n\
               b.example - - [01/Aug/1995:00:00:01 -0400] \"GET /b c\"d HTTP/1.0\" 200 5\n";
    assert_eq!(requests(log).0, [(0, 5, 0); 2]);
}

#[test]
fn a_clients_address_is_not_taken_for_the_host() {
    let record =
        |client| format!("{{\"host\":\"{client}\",\"path\":\"/a\",\"code\":200,\"size\":5}}\n");
    let log = record("10.0.0.1") + &record("10.0.0.2");
    assert!(requests(&log).0 == [(0, 5, 0); 2] && report(&log).contains("taken for the client's"));
}

#[test]
fn squids_hits_are_timed_as_the_fetch_of_their_object_and_its_losses_are_named() {
    let log = "1.1      0 c TCP_MEM_HIT/200 10 GET http://h/a - HIER_NONE/- text/html
1.2     80 c TCP_MISS/200 10 GET http://h/a - HIER_DIRECT/h text/html
1.3    900 c TCP_TUNNEL/200 10 CONNECT h:443 - HIER_DIRECT/h -
1.3    900 c TCP_MISS_ABORTED/200 10 GET http://g/b - HIER_DIRECT/h -
1.4     20 c TCP_REFRESH_MODIFIED/200 30 GET http://g/b - HIER_DIRECT/g -
1.5      1 c TCP_HIT/200 40 GET http://g/c? - HIER_NONE/- -";
    let expected = [(0, 10, 80_000), (0, 10, 80_000), (1, 30, 20_000), (2, 40, 50_000)];
    assert_eq!(requests(log).0, expected);
    assert!(
        report(log).contains("line 6: Squid cut the query")
            && report(log).contains("strip_query_terms")
    );
}

#[test]
fn an_object_has_the_size_of_its_first_whole_download() {
    let log = |all: &[&str]| String::from_iter(all.iter().map(|size| line("/a", 200, size)));
    assert_eq!(sizes(log(&["-", "0", "500", "510"])), [500; 4]);
    assert_eq!(sizes(log(&["32768", "9000000", "4096"])), [9_000_000; 3]);
    assert!(report(log(&["10"]) + &line("/b", 206, "90")).contains("carried 90% of the bytes"));
}

#[test]
fn what_cannot_be_used_is_refused_by_name_and_never_quoted() {
    let endless = vec![0; 2 << 20];
    let tar = [&b"a.log"[..], &[0; 252], b"ustar\0"].concat();
    for (file, cause) in [
        (&b"\n\n"[..], "it is empty"),
        (b"key,size\n", "a header and no rows"),
        (b"key,weight\nsecret,1", "line 1: it is a CSV header with no column of sizes"),
        (b"5,secret,1\n", "line 1: it is a row with no header"),
        (b"key,size\na,secret", "line 2: its size is not a whole number"),
        (b"/a?secret\n", "a key and no size"),
        (b"{\"a\":\"secret\"}\n", "no field for the URL"),
        (b"[{\"url\":\"/\",\"size\":1},\n\"secret\"]", "line 2: the JSON has a value where"),
        (
            b"::1 - - [02/Mar/2024 10:00:00] \"GET /secret HTTP/1.1\" 200 -\n",
            "http.server never logs",
        ),
        (b"::1 - - [02/Mar/2024:10:00:00 +0000] \"GET /secret\" 200 0.25 9\n", "is not a size"),
        (
            b"#Fields: cs-method cs-uri-stem sc-status\nGET /secret 200\n",
            "line 2: the log has no sizes",
        ),
        (b"tls 2.0 2024-03-02T10:00:00 net/lb/c6e7 g3d4 10.0.0.1:51341\n", "Network Load Balancer"),
        (
            b"10.0.0.1:3313 [02/Mar/2024:10:00:00.443] in web/s1 0/0/5007 212 -- 0/0/0/0/3 0/0\n",
            "TCP log",
        ),
        (b"2024/03/02 10:00:00 [error] 7#7: *1 open() \"/secret\" failed\n", "nginx's error log"),
        (b"[Sat Mar 02 10:00:00.1 2024] [core:error] [pid 7] secret\n", "Apache's error log"),
        (b"1.0;2024-03-02T10:00:00Z;GetBlob;Success;200\n", "Storage Analytics"),
        (b"PK\x03\x04....", "zip data is damaged"),
        (b"\x1f\x8b\x08\0", "cut off before its first line"),
        (&[1; 100], "it is binary"),
        (&tar, "tar archive"),
        (&endless, "line 1: it is longer than 1 MiB"),
    ] {
        let error = refusal(file);
        assert!(error.contains(cause) && !error.contains("secret"), "{cause}: {error}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn every_line_is_used_or_counted(
        first in prop::sample::select(&["url,size,elapsed_ms\na,1", "[] \"GET /\" 200 1", "1 1 c M/200 1 GET /"][..]),
        lines in prop::collection::vec("x(\\] \"|\" 200 |GET |/200| HTTP/|://|[0-9]{1,21}|[ ,.\"/eé\\[-]){0,12}", 0..9),
    ) {
        let report = report(format!("{first}\n{}", lines.join("\n")));
        prop_assert!(report.contains(&format!(" of {} line", 1 + lines.len())), "{}", report);
    }

    #[test]
    fn a_last_line_that_is_cut_anywhere_gives_its_request_or_none_or_a_warning(
        (_, header, template, _) in prop::sample::select(FORMATS),
        cut in any::<prop::sample::Index>(),
    ) {
        let lines = lines(template);
        let file = format!("{header}{}\n{}", lines[3], &lines[7][..cut.index(lines[7].len())]);
        let (sizes, report) = (sizes(&file), report(&file));
        prop_assert!(sizes == [100] || sizes == [100, 300] || report.contains("warning"), "{}", file);
    }
}
