//! The Redis tier: what is stored under which key, and reading it back.

mod node;
mod queue;
mod router;
mod settings;
mod writer;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use queue::Body;
pub(super) use settings::FLAG;
pub(crate) use settings::Settings;

use super::monitor::Monitor;
use super::shared_record::{self, VERSION, invalid, now_us};
use super::{Piece, SharedRecord};
use crate::disk::{Holds, Name};
use queue::Queue;
use router::Router;

/// Those of 256 MiB. For a larger file it is quicker to have the origin confirm it.
const MAX_CHECKED_BLOCKS: u64 = 1024;

/// How long a purge keeps out the downloads that were under way.
const TOMBSTONE_MS: u64 = 86_400_000;

/// Another machine's clock is believed if Redis's own shows it to be this close to ours.
const MAX_SKEW_US: u64 = 500_000;

/// The header of a response's value. Its payload is the first piece of a body that is not in blocks.
#[derive(Serialize, Deserialize)]
struct Head {
    #[serde(rename = "parcel")]
    shared: SharedRecord,
    /// What its expiry was set to. Less what is left of it, that is its time in Redis, by Redis's clock.
    expiry_ms: u64,
}

/// What Redis has under a name.
struct Stored {
    /// Its `now_us` is the writer's clock at the time of the lookup. One from before a purge is left out.
    response: Option<(SharedRecord, Bytes)>,
    /// When that was asked of the origin, or else when the name was purged, by our clock.
    since_us: u64,
}

pub(crate) struct Shared {
    router: Arc<Router>,
    queue: Queue,
}

fn head_key(name: &Name) -> String {
    format!("webcachefs:{VERSION}:{}", name.id())
}

/// The hash tag puts it on the same node of a cluster as the head.
fn key_beside(head_key: &str, suffix: &str) -> String {
    format!("webcachefs:{VERSION}:{{{head_key}}}:{suffix}")
}

fn tombstone_key(head_key: &str) -> String {
    key_beside(head_key, "purged")
}

/// Moves a time to our clock from one that showed `their_now` at some moment of `lookup`. That is
/// only as exact as a round trip, so a clock that agrees with ours is taken at its word.
fn by_our_clock(time: u64, their_now: u64, lookup: &Range<u64>) -> u64 {
    let believable = lookup.start.saturating_sub(MAX_SKEW_US)..lookup.end + MAX_SKEW_US;
    match believable.contains(&their_now) {
        true => time.min(lookup.end),
        false => lookup.start.saturating_sub(their_now.saturating_sub(time)),
    }
}

/// The writer's clock now, for a value that it gave `expiry_ms` at `written_us`. `None` if the key has
/// no expiry or another one, so that its age is unknown.
fn writers_now(written_us: u64, expiry_ms: u64, left_ms: i64) -> Option<u64> {
    let held_ms = expiry_ms.checked_sub(left_ms.try_into().ok()?)?;
    written_us.checked_add(held_ms.checked_mul(1000)?)
}

fn piece_key(name: &Name, edition: u64, index: u64) -> String {
    format!("{}:{edition:016x}:{index}", head_key(name))
}

/// The key is part of it, so a sound value under another key is damage too.
fn checksum(key: &str, value: &[u8]) -> [u8; 4] {
    let mut checksum = crc32fast::Hasher::new();
    [key.as_bytes(), value].iter().for_each(|part| checksum.update(part));
    checksum.finalize().to_be_bytes()
}

fn encode_checked(key: &str, header: &impl Serialize, payload: &[u8]) -> io::Result<Vec<u8>> {
    let mut value = shared_record::encode(header, payload)?;
    value.extend(checksum(key, &value));
    Ok(value)
}

fn decode_checked<T: DeserializeOwned>(key: &str, value: Vec<u8>) -> io::Result<(T, Bytes)> {
    match value.split_last_chunk() {
        Some((content, sum)) if *sum == checksum(key, content) => {
            let length = content.len();
            shared_record::decode(Bytes::from(value).slice(..length))
        }
        _ => Err(invalid("it fails its checksum")),
    }
}

impl Shared {
    pub(super) fn start(settings: Settings, monitor: &Arc<Monitor>) -> Arc<Self> {
        let router = Router::start(settings, monitor);
        let shared = Arc::new(Self { router, queue: Queue::default() });
        let writer = Arc::clone(&shared);
        std::thread::spawn(move || writer.write_for_ever());
        shared
    }

    /// How many there are, and how many of those are passed over.
    pub fn nodes(&self) -> (u64, u64) {
        self.router.nodes()
    }

    fn open<T: DeserializeOwned>(&self, key: &str, value: Option<Vec<u8>>) -> Option<(T, Bytes)> {
        let report = |error: &io::Error| {
            let cause = format!("a value is damaged, and counts as a miss: {error}");
            self.router.report_throttled(&cause);
        };
        decode_checked(key, value?).inspect_err(report).ok()
    }

    /// The outer `None` means that Redis could not be asked.
    fn get<T: DeserializeOwned>(&self, key: &str) -> Option<Option<(T, Bytes)>> {
        let (value,) = self.router.query(key, redis::pipe().get(key))?;
        Some(self.open(key, value))
    }

    /// Readers heed the tombstone too, because a write may arrive after a purge that its writer never saw.
    fn look_up(&self, key: &str) -> Option<Stored> {
        let (tombstone, asked) = (tombstone_key(key), now_us());
        let mut commands = redis::pipe();
        commands.get(key).pttl(key).get(&tombstone).pttl(&tombstone);
        let (head, head_left, purge, purge_left) = self.router.query(key, &mut commands)?;
        let lookup = asked..now_us();
        let purged_us = self.open(&tombstone, purge).and_then(|(time, _)| {
            Some(by_our_clock(time, writers_now(time, TOMBSTONE_MS, purge_left)?, &lookup))
        });
        let stored = self.open(key, head).and_then(|(Head { mut shared, expiry_ms }, start)| {
            shared.now_us = writers_now(shared.now_us, expiry_ms, head_left)?;
            let since_us = by_our_clock(shared.record.sent_us, shared.now_us, &lookup);
            Some(Stored { response: Some((shared, start)), since_us })
        });
        let purged = Stored { response: None, since_us: purged_us.unwrap_or(0) };
        Some(stored.filter(|it| it.since_us >= purged.since_us).unwrap_or(purged))
    }

    pub(super) fn offer(&self, name: &Name) -> Option<(SharedRecord, Bytes)> {
        let asked = SystemTime::now();
        let (packed, start) = self.look_up(&head_key(name))?.response?;
        let report = |error: &io::Error| self.router.report_throttled(&error.to_string());
        let mut shared = packed.unpack(name, asked).inspect_err(report).ok()?;
        if shared.record.holds == Holds::Blocks {
            // Redis may have evicted any of them.
            let (edition, count) = (SharedRecord::edition(&shared.record), shared.piece_count());
            let keys = (0..count).map(|index| piece_key(name, edition, index));
            shared.is_complete = count <= MAX_CHECKED_BLOCKS && self.router.has_all(keys);
        }
        self.router.may_share(&shared.record).then_some((shared, start))
    }

    pub(super) fn piece(&self, piece: &Piece) -> Option<Bytes> {
        self.get::<()>(&piece_key(&piece.name, piece.edition, piece.index))?.map(|((), data)| data)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_time_is_kept_if_the_clocks_agree_and_moved_if_they_do_not() {
        let lookup = 100_000_000..100_002_000;
        assert_eq!(by_our_clock(90_000_000, 100_300_000, &lookup), 90_000_000);
        for their_now in [40_000_000, 99_000_000, 101_000_000, u64::MAX] {
            assert_eq!(by_our_clock(their_now - 10_000_000, their_now, &lookup), 90_000_000);
            assert!(by_our_clock(u64::MAX, their_now, &lookup) <= lookup.end);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_value_that_is_damaged_or_under_another_key_is_refused(
            payload in any::<Vec<u8>>(),
            (place, flipped) in (any::<prop::sample::Index>(), 1..=255u8),
        ) {
            let mut value = encode_checked("a", &(), &payload).unwrap();
            prop_assert_eq!(&decode_checked::<()>("a", value.clone()).unwrap().1, &payload);
            prop_assert!(decode_checked::<()>("b", value.clone()).is_err());
            prop_assert!(decode_checked::<()>("a", value[..place.index(value.len())].to_vec()).is_err());
            *place.get_mut(&mut value) ^= flipped;
            prop_assert!(decode_checked::<()>("a", value).is_err());
        }
    }
}
