//! Fuzzing of what is read from a cache folder: names, index lines and entries.

use std::io::Write;

use super::entry::{Encoded, is_damage};
use super::index::{self, Row};
use super::{Body, Entry, Folder, Holds, Key, Record};
use crate::fuzz::Target;

const BODY: &[u8] = b"body";

/// No fuzzer guesses a checksum, so index lines and records come without theirs.
pub(crate) const FILES: Target = Target {
    name: "disk",
    seeds: &[
        b"0123456789abcdef0123456789abcdef.00000000000000ff.7",
        b"0123456789abcdef0123456789abcdef 4096 ff 200 1 - 5 6 7 https://h/a?key=*** ff",
        br#"{"id":"0123456789abcdef0123456789abcdef","url":"https://h/a","version":1,"size":4,
"holds":"body","status":200,"headers":[["etag","a"]],"sent_us":1,"received_us":2,"public":true,
"address":"::1","provenance":{"is_verbatim":true,"needs":1},"logged_in":false,"variant":0,
"offline_only":false,"redirects_to":null}"#,
        b"body{}\x02\0\0\0\0\0\0\0\0\0\0\0WCF1",
    ],
    check: |input| {
        if let Ok(text) = str::from_utf8(input) {
            assert!(Key::parse(text).is_none_or(|key| key.to_string() == text));
            check_line(text);
        }
        if let Ok(record) = serde_json::from_slice(input) {
            check_record(&record);
        }
        if input.ends_with(b"WCF1") {
            check_file(input);
        }
    },
};

fn check_line(fields: &str) {
    let line = format!("{:08x} {fields}\n", crc32fast::hash(fields.as_bytes()));
    let row = Row::parse(line.as_bytes(), 4096);
    if let Some((row, _)) = row.filter(|(row, _)| !row.summary.url.is_empty()) {
        assert_eq!(Row::parse(row.line().as_bytes(), 4096), Some((row, true)));
    }
}

fn in_new_folder(check: impl FnOnce(&Folder)) {
    let directory = tempfile::tempdir().unwrap();
    check(&Folder::claim(directory.path()).unwrap().unwrap());
}

/// An entry reads back as it was written, unless it contradicts itself.
fn check_record(record: &Record) {
    _ = (record.sent(), record.received());
    in_new_folder(|folder| {
        let key = Key::head(record.id);
        Encoded::new(key, record, BODY.len() as u64).unwrap().write(folder, BODY).unwrap();
        let is_sound = record.holds != Holds::Body || record.size == BODY.len() as u64;
        assert_eq!(index::load(folder).0.len(), usize::from(is_sound));
        if is_sound {
            let entry = Entry::open(folder, &key).unwrap();
            assert_eq!(format!("{:?}", entry.record), format!("{record:?}"));
            assert!(matches!(entry.body(u64::MAX), Ok(Body::Memory(body)) if body == BODY));
        }
    });
}

/// Whatever is wrong with a file counts as damage, so that it is removed and not tried for ever.
fn check_file(content: &[u8]) {
    in_new_folder(|folder| {
        let key = Key::parse(&"0".repeat(32)).unwrap();
        folder.replace(&Folder::name_of(&key), |file| file.write_all(content)).unwrap();
        let body = Entry::open(folder, &key).and_then(|entry| entry.body(u64::MAX));
        assert!(body.err().is_none_or(|error| is_damage(&error)));
    });
}
