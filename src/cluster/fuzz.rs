//! Fuzzing of what peers and Redis send: envelopes, shared records and filters.

use std::time::SystemTime;

use bytes::Bytes;

use super::peers::filter::Filter;
use super::peers::message::{Answer, Ask};
use super::shared_record::{self, SharedRecord, VERSION};
use crate::disk::{Mark, Name};
use crate::fuzz::{Target, split_first_line};

/// The first line is the header, and the rest the payload.
pub(crate) const MESSAGES: Target = Target {
    name: "cluster",
    seeds: &[
        br#"{"type":"hello","address":"[::1]:7"}"#,
        b"{\"type\":\"filter\",\"update\":{\"entries\":1,\"is_whole\":false}}\n\0\0\0\x01abcdefgh",
        br#"{"type":"piece","piece":{"name":{"url":"u","is_compressed":true},"edition":1,"index":2,"has_checksum":false}}"#,
        br#"{"type":"head","parcel":{"now_us":9,"is_complete":true,"checksum":null,"record":{"id":"0123456789abcdef0123456789abcdef","url":"https://h/a","version":1,"size":4,"holds":"blocks","status":200,"headers":[["etag","a"]],"sent_us":1,"received_us":2,"public":true,"logged_in":false,"variant":0,"offline_only":false,"redirects_to":null}}}"#,
    ],
    check: |input| {
        _ = shared_record::decode::<Ask>(Bytes::copy_from_slice(input));
        let (header, payload) = split_first_line(input);
        let length = (header.len() as u32).to_be_bytes();
        let message = Bytes::from([&[VERSION][..], &length, header, payload].concat());
        if let Ok((Ask::Filter { update }, words)) = shared_record::decode(message.clone()) {
            assert_eq!(words, payload);
            let filter = Filter::updated(Some(&Filter::new(&[], None)), &update, &words);
            _ = filter.map(|filter| filter.may_have(Mark(1)));
        }
        let (name, now) = (Name { url: "https://h/a".into(), is_compressed: false }, SystemTime::now());
        if let Ok((Answer::Head { shared }, _)) = shared_record::decode(message)
            && let Ok(shared) = shared.unpack(&name, now)
        {
            assert!(shared.record.received() <= now && !shared.record.logged_in);
            assert_eq!(shared.record.fields().fields().count(), shared.record.headers.iter().filter(|it| it.0 != "set-cookie").count());
            _ = (SharedRecord::edition(&shared.record), shared.piece_count());
        }
    },
};
