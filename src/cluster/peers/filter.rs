//! The Bloom filter of what one node holds, and keeping a copy of it up to date.

use std::io;

use fastbloom::BloomFilter;
use serde::{Deserialize, Serialize};

use crate::cluster::shared_record::invalid;
use crate::disk::Mark;

/// With these, a filter that is full has 1% false positives.
const BITS_PER_ENTRY: f64 = 9.6;
const HASHES: u32 = 7;

/// A new size must be sent whole, so it leaves room to grow, and stays until it is much too large.
const HEADROOM: f64 = 1.1;
const TOO_LARGE: f64 = 1.3;
const MIN_WORDS: usize = 16;

#[derive(Clone)]
pub(in crate::cluster) struct Filter {
    bits: BloomFilter,
    pub entries: u64,
}

/// It comes with a payload: every word, or the place and value of each that has changed.
#[derive(Debug, Serialize, Deserialize)]
pub(in crate::cluster) struct Update {
    entries: u64,
    is_whole: bool,
}

impl Filter {
    fn of_words(words: Vec<u64>, entries: u64) -> Self {
        // Only `insert_hash` and `contains_hash` are used, so the library's own seed plays no part.
        Self { bits: BloomFilter::from_vec(words).seed(&0).hashes(HASHES), entries }
    }

    pub fn new(marks: &[Mark], last: Option<&Self>) -> Self {
        let words_for = |factor: f64| {
            ((marks.len() as f64 * factor * BITS_PER_ENTRY / 64.0).ceil() as usize).max(MIN_WORDS)
        };
        let kept = last.map(|last| last.words().len());
        let kept = kept.filter(|words| (words_for(1.0)..=words_for(TOO_LARGE)).contains(words));
        let words = vec![0; kept.unwrap_or_else(|| words_for(HEADROOM))];
        let mut filter = Self::of_words(words, marks.len() as u64);
        marks.iter().for_each(|mark| _ = filter.bits.insert_hash(mark.0));
        filter
    }

    pub fn may_have(&self, mark: Mark) -> bool {
        self.bits.contains_hash(mark.0)
    }

    pub fn words(&self) -> &[u64] {
        self.bits.as_slice()
    }

    /// For a peer that has `sent`.
    pub fn update_from(&self, sent: Option<&Self>) -> (Update, Vec<u8>) {
        let (words, entries) = (self.words(), self.entries);
        if let Some(old) = sent.map(Self::words).filter(|old| old.len() == words.len()) {
            let mut changes = Vec::new();
            for (at, (new, _)) in (0u32..).zip(words.iter().zip(old)).filter(|(_, (a, b))| a != b) {
                changes.extend(at.to_be_bytes().into_iter().chain(new.to_be_bytes()));
            }
            if changes.len() < size_of_val(words) {
                return (Update { entries, is_whole: false }, changes);
            }
        }
        (Update { entries, is_whole: true }, words.iter().flat_map(|it| it.to_be_bytes()).collect())
    }

    pub fn updated(last: Option<&Self>, update: &Update, payload: &[u8]) -> io::Result<Self> {
        let unsound = || invalid("its filter is invalid");
        let words = match (update.is_whole, last) {
            (true, _) if let (words @ [_, ..], []) = payload.as_chunks::<8>() => {
                words.iter().map(|word| u64::from_be_bytes(*word)).collect()
            }
            (false, Some(last)) if let (changes, []) = payload.as_chunks::<12>() => {
                let mut words = last.words().to_vec();
                for &[a, b, c, d, word @ ..] in changes {
                    let at = u32::from_be_bytes([a, b, c, d]) as usize;
                    *words.get_mut(at).ok_or_else(unsound)? = u64::from_be_bytes(word);
                }
                words
            }
            _ => return Err(unsound()),
        };
        Ok(Self::of_words(words, update.entries))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn marks(numbers: std::ops::Range<u64>) -> Vec<Mark> {
        numbers.map(|number| Mark(0).of_block(number)).collect()
    }

    /// If the library changed where a mark's bits go, two releases would misread each other's filters.
    #[test]
    fn the_bits_of_a_mark_never_change() {
        let filter = Filter::new(&[Mark(0x0123_4567_89ab_cdef)], None);
        let set = (0..1024).filter(|bit| filter.words()[bit / 64] >> (bit % 64) & 1 == 1);
        assert_eq!(set.collect::<Vec<usize>>(), [3, 4, 16, 445, 492, 757, 885]);
    }

    #[test]
    fn false_positives_stay_near_one_percent_as_it_fills() {
        let mut filter = Filter::new(&[], None);
        for count in [1000, 1100, 20_000, 22_000, 18_000] {
            filter = Filter::new(&marks(0..count), Some(&filter));
            let wrong =
                marks(1 << 30..(1 << 30) + 100_000).into_iter().filter(|it| filter.may_have(*it));
            assert!((250..1200).contains(&wrong.count()), "{count}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn a_copy_follows_every_change(steps in prop::collection::vec((0..40u64, 400..460u64), 1..8)) {
            let (mut own, mut copy) = (None::<Filter>, None::<Filter>);
            for (start, end) in steps {
                let new = Filter::new(&marks(start..end), own.as_ref());
                let (update, payload) = new.update_from(own.as_ref());
                let updated = Filter::updated(copy.as_ref(), &update, &payload).unwrap();
                prop_assert_eq!(updated.words(), new.words());
                prop_assert!(marks(start..end).into_iter().all(|mark| updated.may_have(mark)));
                (own, copy) = (Some(new), Some(updated));
            }
        }

        #[test]
        fn no_update_causes_a_panic(is_whole: bool, payload in prop::collection::vec(0..3u8, 0..50)) {
            let update = Update { entries: 1, is_whole };
            if let Ok(filter) = Filter::updated(Some(&Filter::new(&[], None)), &update, &payload) {
                prop_assert!(!filter.words().is_empty());
                filter.may_have(Mark(u64::MAX));
            }
        }
    }
}
