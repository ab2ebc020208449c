//! A response on its way between machines, and the envelope of every message and stored value.

use std::io;
use std::time::SystemTime;

use bytes::Bytes;
use reqwest::header::HeaderName;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::disk::{Holds, Id, Mark, Name, Record};
use crate::http::headers::value_of;
use crate::http::validator;

/// Of the envelope and all that is in it. Fields may be added without changing it.
pub(super) const VERSION: u8 = 1;

/// Bodies travel in pieces of this size. For a large file they are its blocks.
pub(crate) const PIECE: u64 = 256 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SharedRecord {
    pub record: Record,
    /// The sender's clock when it was packed. Only differences travel, so clocks need not agree.
    pub now_us: u64,
    /// For a large file: whether the holder has all its blocks. Of Redis, the reader finds that out.
    pub is_complete: bool,
    /// The CRC-32 of a body that is sent from the disk unchecked.
    pub checksum: Option<u32>,
}

/// One piece of one version's body.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Piece {
    pub name: Name,
    pub edition: u64,
    pub index: u64,
    /// Whether the asker has the checksum of the whole body, and will check it.
    pub has_checksum: bool,
}

impl Piece {
    pub fn mark(&self) -> Mark {
        self.name.mark().of_block(self.index)
    }
}

impl SharedRecord {
    pub fn new(record: Record, is_complete: bool) -> Self {
        Self { record, now_us: now_us(), is_complete, checksum: None }
    }

    /// Names the bytes. Machines that each fetched a large file must agree on it, so there it comes
    /// from the validators that prove its ranges to be of one version.
    pub fn edition(record: &Record) -> u64 {
        if record.holds != Holds::Blocks {
            return record.version;
        }
        let fields = record.fields();
        let [tag, date] =
            ["etag", "last-modified"].map(|name| fields.get(name).unwrap_or_default());
        Id::of_text(&format!("{}\n{tag}\n{date}", record.size)).first_half()
    }

    pub fn piece_count(&self) -> u64 {
        if self.record.holds == Holds::Nothing { 0 } else { self.record.size.div_ceil(PIECE) }
    }

    /// Checks that it is a sound answer for `name`, and moves its times to our clock. `asked` is when
    /// we asked for it, so the journey counts towards its age.
    pub(super) fn unpack(mut self, name: &Name, asked: SystemTime) -> io::Result<Self> {
        let record = &mut self.record;
        let is_field = |(name, value): &(String, String)| {
            HeaderName::from_lowercase(name.as_bytes()).is_ok() && value_of(value).is_some()
        };
        let is_sound = record.headers.iter().all(is_field)
            && record.shared_name().as_ref() == Some(name)
            && (200..400).contains(&record.status)
            && i64::try_from(record.size).is_ok()
            && (record.holds != Holds::Blocks || validator::is_strong(&record.fields()));
        if !is_sound {
            return Err(invalid("it sent an invalid response"));
        }
        let now_us = Record::microseconds(asked);
        for time in [&mut record.sent_us, &mut record.received_us] {
            *time = now_us.saturating_sub(self.now_us.saturating_sub(*time));
        }
        Ok(Self { now_us, ..self })
    }
}

pub(super) fn now_us() -> u64 {
    Record::microseconds(SystemTime::now())
}

pub(super) fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause.to_string())
}

/// The version, the header's length, the header in JSON, and the payload.
pub(super) fn encode(header: &impl Serialize, payload: &[u8]) -> io::Result<Vec<u8>> {
    let header = serde_json::to_vec(header)?;
    Ok([&[VERSION][..], &(header.len() as u32).to_be_bytes(), &header, payload].concat())
}

pub(super) fn decode<T: DeserializeOwned>(message: Bytes) -> io::Result<(T, Bytes)> {
    let cut_short = || invalid("a message is cut short");
    let (&version, rest) = message.split_first().ok_or_else(cut_short)?;
    if version != VERSION {
        let cause =
            format!("it speaks version {version} of the protocol, and this node speaks {VERSION}");
        return Err(invalid(cause));
    }
    let (length, rest) = rest.split_first_chunk().ok_or_else(cut_short)?;
    let (header, payload) =
        rest.split_at_checked(u32::from_be_bytes(*length) as usize).ok_or_else(cut_short)?;
    let header = serde_json::from_slice(header).map_err(|_| invalid("a message cannot be read"))?;
    Ok((header, message.slice_ref(payload)))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;
    use crate::disk::sharing::tests::record;

    fn name() -> Name {
        Name { url: "https://h/a".into(), is_compressed: false }
    }

    fn shared(record: Record) -> SharedRecord {
        SharedRecord { now_us: 7_000_000, ..SharedRecord::new(record, true) }
    }

    #[test]
    fn the_age_survives_clocks_that_disagree() {
        let asked = SystemTime::UNIX_EPOCH + Duration::from_secs(1000);
        let record = shared(record("https://h/a")).unpack(&name(), asked).unwrap().record;
        assert_eq!((record.sent_us, record.received_us), (994_000_000, 995_000_000));
    }

    #[test]
    fn what_we_would_not_offer_is_not_taken() {
        let good = || record("https://h/a");
        for bad in [
            record("https://h/b"),
            Record { logged_in: true, ..good() },
            Record { size: u64::MAX, ..good() },
            Record { headers: vec![("a".into(), "1\nlocation:x".into())], ..good() },
            Record { holds: Holds::Blocks, headers: vec![], ..good() },
        ] {
            assert!(shared(bad.clone()).unpack(&name(), SystemTime::now()).is_err(), "{bad:?}");
        }
    }

    #[test]
    fn a_large_file_has_one_edition_on_all_machines_until_it_changes() {
        let large = Record { holds: Holds::Blocks, ..record("https://h/a") };
        let edition = SharedRecord::edition(&large);
        assert_eq!(edition, 0x7f92_2b26_d6c3_ae8c);
        assert_eq!(SharedRecord::edition(&Record { version: 9, ..large.clone() }), edition);
        assert_ne!(SharedRecord::edition(&Record { size: 4, ..large.clone() }), edition);
        let headers = vec![("etag".into(), "\"2\"".into())];
        assert_ne!(SharedRecord::edition(&Record { headers, ..large }), edition);
    }

    #[test]
    fn another_version_is_named() {
        let error = decode::<SharedRecord>(Bytes::from_static(b"\x02\0\0\0\0")).unwrap_err();
        assert!(error.to_string().contains("version 2"), "{error}");
    }

    proptest! {
        #![proptest_config(crate::seeded(1024))]

        #[test]
        fn a_message_reads_back_and_a_damaged_one_causes_no_panic(
            payload in any::<Vec<u8>>(),
            changes in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4),
        ) {
            let mut message = encode(&shared(record("https://h/a")), &payload).unwrap();
            prop_assert_eq!(&decode::<SharedRecord>(message.clone().into()).unwrap().1, &payload);
            changes.into_iter().for_each(|(place, byte)| *place.get_mut(&mut message) = byte);
            if let Ok((shared, _)) = decode::<SharedRecord>(message.into()) {
                let now = SystemTime::now();
                prop_assert!(shared.unpack(&name(), now).ok().is_none_or(|it| it.record.received() <= now));
            }
        }
    }
}
