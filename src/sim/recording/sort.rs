//! An external merge sort, so that putting requests in time order takes little memory.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io;
use std::ops::Range;

use super::records::{Record, Records};

/// How many records are sorted in memory at once: 10 MiB of them.
pub(super) const RUN: usize = 1 << 18;

/// How many records of each run are in memory during the merge.
const READ_AHEAD: u64 = 256;

/// A sorted part of the file that is being merged.
struct Run {
    unread: Range<u64>,
    buffered: VecDeque<Record>,
}

impl Run {
    fn next(&mut self, records: &Records) -> io::Result<Option<Record>> {
        if self.buffered.is_empty() {
            let range = self.unread.start..self.unread.end.min(self.unread.start + READ_AHEAD);
            self.unread.start = range.end;
            records.read(range, |record| self.buffered.push_back(record))?;
        }
        Ok(self.buffered.pop_front())
    }
}

/// Sorts by the records' words, from the first on. `prepare` sees each record once before that.
pub(super) fn sorted(
    records: Records,
    run_length: usize,
    prepare: impl Fn(&mut Record),
) -> io::Result<Records> {
    let (mut runs, mut heads) = (Vec::new(), BinaryHeap::new());
    for range in records.ranges(run_length) {
        let mut run = Vec::with_capacity((range.end - range.start) as usize);
        records.read(range.clone(), |record| run.push(record))?;
        run.iter_mut().for_each(&prepare);
        run.sort_unstable();
        records.write(range.start, &run)?;
        heads.push(Reverse((run[0], runs.len())));
        runs.push(Run { unread: range.start + 1..range.end, buffered: VecDeque::new() });
    }
    let mut merged = Records::new()?;
    while let Some(Reverse((record, run))) = heads.pop() {
        merged.push(record)?;
        heads.extend(runs[run].next(&records)?.map(|next| Reverse((next, run))));
    }
    merged.flush()?;
    Ok(merged)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(40))]

        #[test]
        fn it_agrees_with_a_sort_in_memory(
            mut all in prop::collection::vec(prop::array::uniform5(0..9u64), 0..1500),
            run_length in 1..700usize,
        ) {
            let mut records = Records::new().unwrap();
            all.iter().for_each(|record| records.push(*record).unwrap());
            records.flush().unwrap();
            let (records, mut found) = (sorted(records, run_length, |_| ()).unwrap(), vec![]);
            records.read(0..records.len(), |record| found.push(record)).unwrap();
            all.sort();
            prop_assert_eq!(found, all);
        }
    }
}
