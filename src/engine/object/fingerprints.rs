//! Hashes of all bytes of a large file that readers may have seen.
//!
//! Some servers give each response for one file other validators. A response for the whole that
//! repeats all that has been seen can still go on: readers then hold its version, and no mix.

use std::collections::HashMap;
use std::hash::Hasher;

use parking_lot::Mutex;
use twox_hash::XxHash3_64;

/// Blocks from here on are not tracked. The hashes of one file thus take at most 512 KiB.
const MAX_BLOCKS: u64 = 1 << 16;
const PAGE: u64 = 32;

/// Each block whose transfer was given up half-way keeps a hasher of about 600 bytes.
const MAX_BEGUN: usize = 4096;

/// Which response bytes are proven against. 0 is the first, by its validators.
pub type Epoch = u32;

#[derive(Default)]
struct State {
    /// Pages of hashes of whole blocks, with 0 for none. A CRC would not do: it is blind to a change
    /// in a record that ends with its own CRC.
    whole: HashMap<u64, Box<[u64; PAGE as usize]>>,
    /// The length and the hash of each block of which only the start has arrived.
    begun: HashMap<u64, (u64, XxHash3_64)>,
    /// The block after the last that has been seen.
    end: u64,
    is_incomplete: bool,
    epoch: Epoch,
}

impl State {
    fn hash_of(&self, index: u64) -> Option<u64> {
        Some(self.whole.get(&(index / PAGE))?[(index % PAGE) as usize]).filter(|hash| *hash != 0)
    }
}

#[derive(Default)]
pub struct Fingerprints(Mutex<State>);

impl Fingerprints {
    /// For a stored version, of which readers may have seen bytes before it was loaded.
    pub fn give_up(&self) {
        self.0.lock().is_incomplete = true;
    }

    pub fn epoch(&self) -> Epoch {
        self.0.lock().epoch
    }

    pub fn has_whole(&self, index: u64) -> bool {
        self.0.lock().hash_of(index).is_some()
    }

    /// Notes `data`, which follows what came before at `offset` of a block of `length` bytes. Returns
    /// whether it may be used, which it may not if its response is of an earlier epoch.
    pub fn add(&self, epoch: Epoch, index: u64, length: u64, offset: u64, data: &[u8]) -> bool {
        let mut state = self.0.lock();
        state.is_incomplete |= index >= MAX_BLOCKS || state.begun.len() > MAX_BEGUN;
        if epoch != state.epoch || state.is_incomplete || state.hash_of(index).is_some() {
            return epoch == state.epoch;
        }
        state.end = state.end.max(index + 1);
        let (known, hasher) = state.begun.entry(index).or_default();
        let new = data.get(known.saturating_sub(offset) as usize..).unwrap_or_default();
        hasher.write(new);
        *known += new.len() as u64;
        if *known == length {
            let hash = hasher.finish().max(1);
            state.begun.remove(&index);
            state.whole.entry(index / PAGE).or_default()[(index % PAGE) as usize] = hash;
        }
        true
    }

    /// Shuts out all present responses. Returns the epoch of the next, and how many of its blocks must
    /// pass `agrees` before it may be used. `None` if there can be no such proof.
    pub fn begin_epoch(&self) -> Option<(Epoch, u64)> {
        let mut state = self.0.lock();
        (!state.is_incomplete).then(|| {
            state.epoch += 1;
            (state.epoch, state.end)
        })
    }

    /// Whether `block` repeats what has been seen of it.
    pub fn agrees(&self, index: u64, block: &[u8]) -> bool {
        let state = self.0.lock();
        match (state.hash_of(index), state.begun.get(&index)) {
            (Some(hash), _) => XxHash3_64::oneshot(block).max(1) == hash,
            (_, Some((length, hasher))) => block
                .get(..*length as usize)
                .is_some_and(|it| XxHash3_64::oneshot(it) == hasher.finish()),
            _ => true,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_change_is_noticed_exactly_where_bytes_have_been_seen(
            block in proptest::collection::vec(any::<u8>(), 100),
            attempts in proptest::collection::vec((1..=100usize, 1..50usize), 1..4),
            changed in 0..100usize,
        ) {
            let seen = Fingerprints::default();
            for &(length, step) in &attempts {
                for (number, piece) in block[..length].chunks(step).enumerate() {
                    prop_assert!(seen.add(0, 7, 100, (number * step) as u64, piece));
                }
            }
            prop_assert_eq!(seen.begin_epoch(), Some((1, 8)));
            prop_assert!(seen.agrees(7, &block) && !seen.add(0, 8, 100, 0, &block));
            let mut other = block.clone();
            other[changed] ^= 1;
            prop_assert_eq!(seen.agrees(7, &other), attempts.iter().all(|it| it.0 <= changed));
        }
    }
}
