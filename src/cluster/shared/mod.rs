//! The Redis tier: what is stored under which key, and reading it back.

mod node;
mod router;
mod settings;
mod writer;

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use settings::Settings;
pub(crate) use writer::Body;

use super::parcel::{self, VERSION, invalid};
use super::{Counter, Holder, Offer, Parcel, Piece, Report};
use crate::disk::{Holds, Name};
use router::Router;
use writer::Queue;

pub(super) const FLAG: &str = "--shared";

/// Those of 256 MiB. For a larger file it is quicker to have the origin confirm it.
const MAX_CHECKED_BLOCKS: u64 = 1024;

/// The header of a response's value. Its payload is the first piece of a body that is not in blocks.
#[derive(Serialize, Deserialize)]
struct Head {
    parcel: Parcel,
    /// What its expiry was set to. Less what is left of it, that is its time in Redis, by Redis's clock.
    expiry_ms: u64,
}

pub(crate) struct Shared {
    router: Arc<Router>,
    queue: Queue,
    counts: Counter,
}

fn head_key(name: &Name) -> String {
    format!("webcachefs:{VERSION}:{}", name.id())
}

fn piece_key(Piece { name, edition, index, .. }: &Piece) -> String {
    format!("{}:{edition:016x}:{index}", head_key(name))
}

/// The key is part of it, so a sound value under another key is damage too.
fn checksum(key: &str, value: &[u8]) -> [u8; 4] {
    let mut checksum = crc32fast::Hasher::new();
    [key.as_bytes(), value].iter().for_each(|part| checksum.update(part));
    checksum.finalize().to_be_bytes()
}

fn seal(key: &str, header: &impl Serialize, payload: &[u8]) -> io::Result<Vec<u8>> {
    let mut value = parcel::encode(header, payload)?;
    value.extend(checksum(key, &value));
    Ok(value)
}

fn unseal<T: DeserializeOwned>(key: &str, value: Vec<u8>) -> io::Result<(T, Bytes)> {
    match value.split_last_chunk() {
        Some((content, sum)) if *sum == checksum(key, content) => {
            let length = content.len();
            parcel::decode(Bytes::from(value).slice(..length))
        }
        _ => Err(invalid("it fails its checksum")),
    }
}

impl Shared {
    pub(super) fn start(settings: Settings, counts: &Counter, report: &Report) -> Arc<Self> {
        let router = Router::start(settings, report);
        let shared = Arc::new(Self { router, queue: Queue::default(), counts: Arc::clone(counts) });
        let writer = Arc::clone(&shared);
        std::thread::spawn(move || writer.write_for_ever());
        shared
    }

    /// How many there are, and how many of those are passed over.
    pub fn nodes(&self) -> (u64, u64) {
        self.router.nodes()
    }

    /// The outer `None` means that Redis could not be asked.
    fn get<T: DeserializeOwned>(&self, key: &str) -> Option<Option<(T, Bytes, Duration)>> {
        let mut commands = redis::pipe();
        commands.get(key).pttl(key);
        let (value, left_ms): (Option<Vec<u8>>, i64) = self.router.query(key, commands)?;
        let damaged = |error: &io::Error| {
            self.router.complain(&format!("a value is damaged, and counts as a miss: {error}"));
        };
        let opened = value.and_then(|value| unseal(key, value).inspect_err(damaged).ok());
        // With no expiry, its age is unknown.
        let left = u64::try_from(left_ms).ok().map(Duration::from_millis);
        Some(opened.zip(left).map(|((header, payload), left)| (header, payload, left)))
    }

    pub(super) fn offer(self: &Arc<Self>, name: &Name) -> Option<Offer> {
        let asked = SystemTime::now();
        let (Head { mut parcel, expiry_ms }, start, left) = self.get(&head_key(name))??;
        let held = Duration::from_millis(expiry_ms).checked_sub(left)?;
        parcel.now_us = parcel.now_us.saturating_add(held.as_micros().try_into().ok()?);
        let mut parcel = parcel
            .unpack(name, asked)
            .inspect_err(|it| self.router.complain(&it.to_string()))
            .ok()?;
        if parcel.record.holds == Holds::Blocks {
            // Redis may have evicted any of them.
            let (edition, count) = (Parcel::edition(&parcel.record), parcel.piece_count());
            let key_of = |index: u64| {
                piece_key(&Piece { name: name.clone(), edition, index, has_checksum: false })
            };
            parcel.is_complete =
                count <= MAX_CHECKED_BLOCKS && self.router.has_all((0..count).map(key_of));
        }
        let is_meant_here = self.router.is_on_this_machine() || !parcel.record.is_from_loopback();
        is_meant_here.then(|| Offer { parcel, start, holder: Holder::Shared(Arc::clone(self)) })
    }

    pub(super) fn piece(&self, piece: &Piece) -> Option<Bytes> {
        self.get::<()>(&piece_key(piece))?.map(|((), data, _)| data)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(256))]

        #[test]
        fn a_value_that_is_damaged_or_under_another_key_is_refused(
            payload in any::<Vec<u8>>(),
            (place, flipped) in (any::<prop::sample::Index>(), 1..=255u8),
        ) {
            let mut value = seal("a", &(), &payload).unwrap();
            prop_assert_eq!(&unseal::<()>("a", value.clone()).unwrap().1, &payload);
            prop_assert!(unseal::<()>("b", value.clone()).is_err());
            prop_assert!(unseal::<()>("a", value[..place.index(value.len())].to_vec()).is_err());
            *place.get_mut(&mut value) ^= flipped;
            prop_assert!(unseal::<()>("a", value).is_err());
        }
    }
}
