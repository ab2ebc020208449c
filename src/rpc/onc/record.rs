//! Record marking (RFC 5531, section 11): a message is fragments, each behind a mark with its length.

use std::io::{self, Read};

use crate::rpc::connection::{MAX_CALL, invalid};

/// Empty fragments add nothing to the size, so their number needs its own limit.
pub(super) const MAX_FRAGMENTS: usize = 4096;

pub(super) const LAST: u32 = 1 << 31;
pub(super) const MARK: usize = 4;

/// Reads a record, and gives it as one fragment with its mark. `onc_rpc` takes no fragments.
pub(super) fn read(mut input: impl Read) -> io::Result<Vec<u8>> {
    let mut record = vec![0; MARK];
    for _ in 0..MAX_FRAGMENTS {
        let mut mark = [0; MARK];
        input.read_exact(&mut mark)?;
        let mark = u32::from_be_bytes(mark);
        let (start, length) = (record.len(), (mark & !LAST) as usize);
        if start - MARK + length > MAX_CALL {
            return Err(invalid(format!("a record is longer than {MAX_CALL} bytes")));
        }
        record.resize(start + length, 0);
        input.read_exact(&mut record[start..])?;
        if mark & LAST != 0 {
            set_mark(&mut record, 0);
            return Ok(record);
        }
    }
    Err(invalid(format!("a record has more than {MAX_FRAGMENTS} fragments")))
}

/// Marks `start` as the beginning of a record's only fragment, which goes on for `more` bytes.
pub(super) fn set_mark(start: &mut [u8], more: usize) {
    let length = (start.len() - MARK + more) as u32;
    start[..MARK].copy_from_slice(&(LAST | length).to_be_bytes());
}
