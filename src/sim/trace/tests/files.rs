use std::io::Write;
use std::path::PathBuf;

use super::super::{Order, TraceFiles, oldest_first};
use super::support::*;

/// A log whose requests have these hours, and sizes that tell them apart.
fn log(requests: &[(u32, u64)]) -> String {
    let at = |&(hour, size): &(u32, u64)| {
        line(&format!("/{size}"), 200, &size.to_string()).replace(":10:", &format!(":{hour:02}:"))
    };
    requests.iter().map(at).collect()
}

fn replayed(logs: &[&str], order: Option<Order>) -> (Vec<u64>, String) {
    let mut files = TraceFiles::new().unwrap();
    logs.iter().for_each(|log| files.add("file", log.as_bytes()).unwrap());
    let (trace, mut sizes) = (files.finish(order).unwrap(), vec![]);
    trace.recording.play(&|_| (), |_, _, _, sample| sizes.push(sample.bytes)).unwrap();
    (sizes, trace.report.join("\n"))
}

#[test]
fn logs_that_overlap_are_merged_across_zones_even_when_joined() {
    let (a, b) = (log(&[(1, 1), (5, 3)]), log(&[(4, 2), (8, 4)]).replace("+0000", "+0200"));
    assert_eq!(replayed(&[&b, "", &a], None).0, [1, 2, 3, 4]);
    assert_eq!(replayed(&[&(b.clone() + &a)], None).0, [1, 2, 3, 4]);
    assert_eq!(replayed(&[&b, &a], Some(Order::File)).0, [2, 4, 1, 3]);
}

#[test]
fn a_log_keeps_its_small_disorder_and_is_turned_round_if_newest_first() {
    assert_eq!(sizes(log(&[(3, 4), (2, 3), (2, 2), (1, 1)])), [1, 2, 3, 4]);
    let late = log(&[(1, 1)]).replace(":00 +", ":30 +");
    assert_eq!(sizes(late + &log(&[(1, 2), (2, 3)])), [1, 2, 3]);
}

#[test]
fn tables_keep_their_order_unless_dates_or_the_flag_say_otherwise() {
    let table = "time,key,size\n900,b,2\n0,a,1\n";
    let (sizes, report) = replayed(&[table], None);
    assert!(sizes == [2, 1] && report.contains("--order time"), "{report}");
    assert_eq!(replayed(&[table], Some(Order::Time)).0, [1, 2]);
    let (sizes, report) = replayed(&[table, "time,key,size\n5,c,3\n"], None);
    assert!(sizes == [2, 1, 3] && report.contains("one after another"), "{report}");
}

#[test]
fn rotated_files_come_oldest_first() {
    let paths = |names: &str| Vec::from_iter(names.split(' ').map(PathBuf::from));
    let ordered = oldest_first(
        &paths("a.log a.log.1 a.log.10.gz a.log.2.gz part.1 part.2"),
        PathBuf::as_path,
    );
    assert_eq!(ordered, paths("a.log.10.gz a.log.2.gz a.log.1 a.log part.1 part.2"));
}

#[test]
fn a_cut_anywhere_in_an_archive_leaves_a_true_beginning_and_damage_is_refused() {
    let all = Vec::from_iter(100_001..=104_000u64);
    let text = log(&Vec::from_iter(all.iter().map(|&size| (1, size))));
    type Packer = fn(&[u8]) -> Vec<u8>;
    let packers: [Packer; 4] = [
        |text| {
            let mut gzip = flate2::write::GzEncoder::new(vec![], flate2::Compression::fast());
            gzip.write_all(text).and_then(|()| gzip.finish()).unwrap()
        },
        |text| zstd::encode_all(text, 1).unwrap(),
        |text| liblzma::encode_all(text, 1).unwrap(),
        |text| {
            let mut bzip2 = bzip2::write::BzEncoder::new(vec![], bzip2::Compression::fast());
            bzip2.write_all(text).and_then(|()| bzip2.finish()).unwrap()
        },
    ];
    for pack in packers {
        let (head, tail) = text.as_bytes().split_at(text.len() / 3);
        let joined = [pack(head), pack(tail)].concat();
        assert_eq!(sizes(&joined), all);
        for length in [joined.len() * 2 / 3, joined.len() - 1] {
            let (requests, report) = requests(&joined[..length]);
            assert!(requests.len() > 1000 && requests.iter().zip(&all).all(|(a, b)| a.1 == *b));
            assert!(report.concat().contains("it is cut off"), "{report:?}");
        }
        assert!(refusal([&joined[..], &[7; 40]].concat()).contains("data is damaged"));
    }
}
