use std::io::Write;

use proptest::prelude::*;

use super::*;

/// Each request as (object, size, microseconds), and the report.
fn requests(file: impl AsRef<[u8]>) -> (Vec<(u32, u64, u128)>, Vec<String>) {
    let (recording, passed_over) = read(file.as_ref()).unwrap();
    let mut requests = vec![];
    let micros = |sample: crate::policy::Sample| {
        if recording.has_timings() { sample.to_last_byte.as_micros() } else { 0 }
    };
    recording
        .play(&|_| (), |id, _, sample| requests.push((id, sample.bytes, micros(sample))))
        .unwrap();
    (requests, passed_over.report())
}

#[test]
fn web_server_logs_give_their_successful_gets() {
    let log = r#"a - - [01/Aug/1995:00:00:01 -0400] "GET /a HTTP/1.0" 200 10
a - - [01/Aug/1995:00:00:01 -0400] "GET /b c"d" 200 -
a - - [01/Aug/1995:00:00:01 -0400] "POST /a HTTP/1.0" 200 10

site:80 ::1 - me [01/Aug/1995:00:00:01 -0400] "GET /a HTTP/2.0" 200 11 "-" "x \" 404 9 y"
a - - [01/Aug/1995:00:00:01 -0400] "GET /a HTTP/1.0" 304 0
a - - [01/Aug/1995:00:00:01 -0400] "GET /a HT"#;
    let (requests, report) = requests(log);
    assert_eq!(requests, [(0, 10, 0), (1, 0, 0), (0, 10, 0)]);
    assert_eq!(
        report[0],
        "passed over 2 lines, first at line 3: not a GET that was answered with 200"
    );
    assert!(report[1].starts_with("passed over 1 line, first at line 7: "));
}

#[test]
fn squids_hits_are_timed_as_the_fetch_of_their_object() {
    let log = "1.1      0 c TCP_MEM_HIT/200 10 GET http://h/a - HIER_NONE/- text/html
1.2     80 c TCP_MISS/200 10 GET http://h/a - HIER_DIRECT/h text/html
1.3    900 c TCP_TUNNEL/200 10 CONNECT h:443 - HIER_DIRECT/h -
1.4     20 c TCP_REFRESH_MODIFIED/200 30 GET http://g/b - HIER_DIRECT/g -
1.5      1 c TCP_HIT/200 40 GET http://g/c - HIER_NONE/- -";
    assert_eq!(
        requests(log).0,
        [(0, 10, 80_000), (0, 10, 80_000), (1, 30, 20_000), (2, 40, 50_000)]
    );
}

#[test]
fn tables_are_read_as_people_save_them() {
    let plain = "key,size,elapsed_ms\na,1000,1.5\n\"b,é\",2,20\na,1000,1234\n";
    let utf16 = |mark: &str, order: fn(u16) -> [u8; 2]| {
        format!("{mark}{plain}").encode_utf16().flat_map(order).collect()
    };
    let mut gzip = flate2::write::GzEncoder::new(vec![], flate2::Compression::fast());
    gzip.write_all(plain.as_bytes()).unwrap();
    let files: [Vec<u8>; 11] = [
        plain.into(),
        gzip.finish().unwrap(),
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
        format!("\u{feff}{}", plain.replace('\n', "\r\n")).into(),
        plain.replace('\n', "\r").into(),
        "My trace;;\n;;\nElapsed (ms); SIZE ;Time;URL;\n1,5;1.000;x;a;\n\n20;2,00;;b,é\n1.234,0;1 000;;a".into(),
        "sep=\t\nsize\tkey\telapsed_ms\n1e3\ta\t1.5\nsize\tkey\telapsed_ms\n2.0\tb\t20\n1,000\ta\t1,234".into(),
        "\"url\", \"size\", \"elapsed_ms\"\na, 1000, 1.5\nb, 2, 20\n\"a\",\"1,000\",1234,,".into(),
        b"key,size,elapsed_ms\n\xe9,1000,1.5\n\xe8,2,20\n\xe9,1000,1234".into(),
    ];
    for file in files {
        let expected = [(0, 1000, 1500), (1, 2, 20_000), (0, 1000, 1_234_000)];
        assert_eq!(requests(&file).0, expected, "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn a_later_header_has_its_own_order_and_a_changed_object_its_new_size() {
    let file =
        "url,Size (bytes)\na,2.000\noutcome;size;url\n;9;a\nchanged;7;a\nuncacheable;1;a\n;9;a";
    assert_eq!(
        requests(file),
        (vec![(0, 2000, 0), (0, 2000, 0), (0, 7, 0), (0, 1, 0), (0, 7, 0)], vec![])
    );
    let recording = read(file.as_bytes()).unwrap().0;
    assert_eq!((recording.distinct_objects(), recording.other_sizes), (1, 2));
}

#[test]
fn a_line_of_a_log_is_not_tried_as_a_header() {
    assert!(!table::may_be_header(b"a - - [] \"GET /a?size=1 HTTP/1.0\" 304 0"));
    assert!(table::may_be_header(b"\"URL\";Size (bytes)"));
}

#[test]
fn a_bad_row_costs_only_itself() {
    let (requests, report) =
        requests("key,size\r\na,1\r\n\"b,1\r\nc,d,1\r\n,1\r\ne,-1\r\ne,1.5\r\ne,1e30\r\nf,2");
    assert_eq!(requests, [(0, 1, 0), (1, 2, 0)]);
    let starts = [
        "passed over 4 lines, first at line 3: its size",
        "passed over 1 line, first at line 4: it has more",
        "passed over 1 line, first at line 5",
    ];
    assert!(
        report.len() == 3 && report.iter().zip(starts).all(|(line, start)| line.starts_with(start)),
        "{report:?}"
    );
}

#[test]
fn a_file_with_nothing_usable_is_refused_with_the_cause() {
    let endless = vec![0; 2 << 20];
    for (file, cause) in [
        (&b"\n\n"[..], "it is empty"),
        (b"key,size\n", "a header and no rows"),
        (b"key,bytes\na,1", "nor a CSV header with `size` and `key` or `url`"),
        (b"key,size\na,big", "first at line 2: its size is not a whole number"),
        (b"PK\x03\x04....", "save it as CSV"),
        (b"\x1f\x8b\x08\0", "unexpected end of file"),
        (&endless, "line 1: it is longer than 1 MiB"),
    ] {
        let error = read(file).err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn any_key_and_size_survive_a_table(key in "[!-~][ -~é]{0,9}[!-~]", size in 0..1u64 << 62, delimiter in "[,;\t|]") {
        let line = format!("{size}{delimiter}\"{}\"", key.replace('"', "\"\""));
        let mut table = Table::with_header(format!("size{delimiter}key").as_bytes()).unwrap();
        let request = table.row(line.as_bytes()).unwrap().unwrap();
        prop_assert_eq!((request.key, request.size), (key.as_bytes(), size));
    }

    #[test]
    fn every_line_is_used_or_counted(
        first in prop::sample::select(&["url,size,elapsed_ms\na,1", "[] \"GET /\" 200 1", "1 1 c M/200 1 GET /"][..]),
        lines in prop::collection::vec("x(\\] \"|\" 200 |GET |/200| HTTP/|://|[0-9]{1,21}|[ ,.\"/eé-]){0,12}", 0..9),
    ) {
        let (recording, passed_over) = read(format!("{first}\n{}", lines.join("\n")).as_bytes()).unwrap();
        let counted: u64 = passed_over.0.values().map(|(_, count)| count).sum();
        prop_assert_eq!(recording.requests + counted, 1 + lines.len() as u64);
    }
}
