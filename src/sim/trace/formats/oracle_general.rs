//! libCacheSim's binary `oracleGeneral`. Each record is a time in seconds (32 bits), an object's
//! number (64), its size (32), and the position of its next request (64), all little-endian.

use std::io::{self, BufReader, Read};

use super::super::entry::Entry;
use crate::input::Input;

const RECORD: usize = 24;

/// No trace has more requests, so a larger position shows that the bytes are something else.
const MAX_POSITION: i64 = 1 << 40;

fn word(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
}

fn is_record(record: &[u8; RECORD]) -> bool {
    matches!(word(&record[16..]) as i64, -1..MAX_POSITION | i64::MAX)
}

/// The format has no mark, so it is known by its positions, which no text has.
pub(in super::super) fn is_start(start: &[u8]) -> bool {
    let (records, rest) = start.as_chunks::<RECORD>();
    let sized = records.iter().filter(|record| word(&record[12..16]) > 0).count();
    let is_utf32 =
        start.as_chunks::<4>().0.iter().skip(1).all(|it| matches!(it, [1..=255, 0, 0, 0]));
    records.iter().all(is_record)
        && 2 * sized > records.len()
        && (rest.is_empty() || records.len() > 1)
        && !is_utf32
}

/// Gives `each` the number and the entry of every record. Returns whether the last one is whole.
pub(in super::super) fn read(
    input: Input<'_>,
    mut each: impl FnMut(u64, Entry<'_>) -> io::Result<()>,
) -> io::Result<bool> {
    let (mut input, mut bytes) = (BufReader::with_capacity(1 << 16, input), Vec::new());
    let mut number = 0;
    loop {
        number += 1;
        bytes.clear();
        input.by_ref().take(RECORD as u64).read_to_end(&mut bytes)?;
        let Some(record) = bytes.first_chunk() else { return Ok(bytes.is_empty()) };
        if !is_record(record) {
            return Err(io::Error::other(format!(
                "record {number} is not in the oracleGeneral format of those before it; \
                 `head -c {}` keeps those",
                (number - 1) * RECORD as u64
            )));
        }
        let entry = Entry {
            format: "oracleGeneral",
            // As text, so that a trace gives the same results as its CSV.
            target: word(&record[4..12]).to_string().into_bytes().into(),
            size: Some(word(&record[12..16])).filter(|&size| size > 0),
            time: Some(word(&record[..4]) * 1_000_000),
            ..Entry::default()
        };
        each(number, entry)?;
    }
}
