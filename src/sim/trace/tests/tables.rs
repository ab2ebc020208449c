use std::io::Write;

use proptest::prelude::*;

use super::support::*;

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
    assert_eq!(sizes(file), [2000, 2000, 7, 1, 7]);
    let recording = read(file).unwrap().recording;
    assert_eq!((recording.distinct_objects, recording.other_sizes), (1, 2));
}

#[test]
fn a_bad_row_costs_only_itself() {
    let (requests, report) =
        requests("key,size\r\na,1\r\n\"b,1\r\nc,d,1\r\n,1\r\ne,-2\r\ne,1.5\r\ne,1e30\r\nf,2");
    assert_eq!(requests, [(0, 1, 0), (1, 2, 0)]);
    let starts = [
        "used 2 of 8 lines (CSV)",
        "skipped 1 line, first at line 3: it has too few",
        "skipped 1 line, first at line 4: it has more",
        "skipped 1 line, first at line 5: it has no key",
        "skipped 3 lines, first at line 6: its size",
    ];
    assert!(
        report.len() == 5 && report.iter().zip(starts).all(|(line, start)| line.starts_with(start)),
        "{report:?}"
    );
}

#[test]
fn a_missing_size_or_a_bad_optional_field_keeps_its_row() {
    let (requests, report) = requests("time,key,size,elapsed_ms\nnoon,a,,soon\n2,a,-,4\n3,a,70,\n");
    assert_eq!(requests, [(0, 70, 4000); 3]);
    assert!(
        report[1].starts_with("warning for 1 line, first at line 2: its elapsed"),
        "{report:?}"
    );
}

#[test]
fn the_tables_and_records_of_libcachesim_are_read() {
    let records =
        [(7u64, 10u32, 3i64), (1 << 60, 20, -1), (7, 10, i64::MAX)].map(|(id, size, next)| {
            // This time starts with the mark of gzip.
            [&b"\x1f\x8b\x08\0"[..], &id.to_le_bytes(), &size.to_le_bytes(), &next.to_le_bytes()]
                .concat()
        });
    let records = records.concat();
    let cut = [&records[..], &records[..9]].concat();
    assert!(report(&cut).contains("cut off"));
    for file in [
        &b"# time, object, size, next_access_vtime\n0, 7, 10, 3\n0, 8, 20, -1\n1, 7, 10, -1\n"[..],
        b"version,time,op,size,lbn\n1,5,28,10,7\n1,5,28,20,8\n1,6,28,10,7\n",
        b"time obj_id obj_size\n5 7 10\n5 8 20\n6 7 10\n",
        &records,
        &cut,
        &zstd::encode_all(&records[..], 1).unwrap(),
    ] {
        assert_eq!(requests(file).0, [(0, 10, 0), (1, 20, 0), (0, 10, 0)]);
    }
    let damaged = [records.repeat(1000), vec![b'x'; 24]].concat();
    assert!(refusal(damaged).starts_with("record 3001 is not"));
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn any_key_and_size_survive_a_table_and_json(key in "[!-~][ -~é]{0,9}[!-~]", size in 0..1u64 << 62, delimiter in "[,;\t|]") {
        let table = format!("size{delimiter}key\n{size}{delimiter}\"{}\"", key.replace('"', "\"\""));
        for file in [table, serde_json::json!({"key": key, "size": size}).to_string()] {
            let mut found = vec![];
            let recording = read(file).unwrap().recording;
            recording.play(&|_| (), |_, label, _, sample| found.push((label.key, sample.bytes))).unwrap();
            prop_assert_eq!(found, [(crate::digest::digest(key.as_bytes()), size)]);
        }
    }
}
