//! Which responses other machines may be given, and what they know them by.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Holds, Id, Record};
use crate::http::{Directives, Headers};
use crate::redact;

/// The same on every machine. A URL has two: for the file, and for a compressed response.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Name {
    pub url: String,
    pub is_compressed: bool,
}

impl Name {
    pub fn id(&self) -> Id {
        let suffix = if self.is_compressed { "#compressed" } else { "" };
        Id::of_text(&[&self.url, suffix].concat())
    }

    pub fn mark(&self) -> Mark {
        Mark(self.id().first_half())
    }
}

/// What a Bloom filter is told of a response or a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Mark(pub u64);

impl Mark {
    /// One step of SplitMix64.
    pub fn of_block(self, index: u64) -> Self {
        let state = self.0.wrapping_add(index.wrapping_add(1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let state = (state ^ (state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let state = (state ^ (state >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self(state ^ (state >> 31))
    }
}

impl Record {
    pub fn fields(&self) -> Headers {
        Headers::new(self.headers.iter().map(|(name, value)| (name.as_str(), value.as_bytes())))
    }

    /// Whether the owner's credentials brought it, or a redirect that they brought led to it.
    pub fn needed_login(&self) -> bool {
        self.logged_in || self.provenance.is_behind_owners_login()
    }

    /// `None` if it must stay on this machine, or is of no use to another.
    pub fn shared_name(&self) -> Option<Name> {
        let form = self.provenance;
        let is_private = self.logged_in
            || form.is_personal
            || form.is_behind_login
            // What may not be stored, and redirects to a signed URL.
            || self.offline_only
            || self.url.contains(redact::MASK)
            || Directives::of(&self.fields()).private
            // Such as a cloud's metadata service, which tells each machine its own secrets.
            || self.address.is_some_and(is_link_local);
        let has_content = (200..300).contains(&self.status) && self.holds != Holds::Nothing;
        let is_of_use = self.variant == 0 && (has_content || self.redirects_to.is_some());
        (is_of_use && !is_private)
            .then(|| Name { url: self.url.clone(), is_compressed: form.is_encoded })
    }

    /// Whether its URL means another server on each machine.
    pub fn is_from_loopback(&self) -> bool {
        // An older entry has no address.
        self.address.map_or(!self.public, |address| address.to_canonical().is_loopback())
    }
}

fn is_link_local(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn record(url: &str) -> Record {
        Record {
            id: Id::of_text(url),
            url: url.to_owned(),
            version: 1,
            size: 3,
            holds: Holds::Body,
            status: 200,
            headers: vec![("etag".into(), "\"1\"".into())],
            sent_us: 1_000_000,
            received_us: 2_000_000,
            public: true,
            address: None,
            provenance: Default::default(),
            logged_in: false,
            variant: 0,
            offline_only: false,
            redirects_to: None,
        }
    }

    #[test]
    fn only_what_anybody_could_fetch_has_a_name() {
        let plain = || record("https://h/a");
        assert!(plain().shared_name().is_some());
        let private = vec![("cache-control".into(), "max-age=9, Private".into())];
        for kept in [
            Record { logged_in: true, ..plain() },
            Record { offline_only: true, ..plain() },
            Record { headers: private, ..plain() },
            Record { variant: 7, ..plain() },
            Record { status: 404, ..plain() },
            Record { holds: Holds::Nothing, ..plain() },
            Record { address: "169.254.0.9".parse().ok(), ..plain() },
            Record { address: "fe80::1".parse().ok(), ..plain() },
            record("https://h/a?token=***"),
        ] {
            assert_eq!(kept.shared_name(), None, "{kept:?}");
        }
    }

    /// They are on disk and on the wire.
    #[test]
    fn marks_never_change() {
        let name = Name { url: "https://h/a".into(), is_compressed: false };
        assert_eq!(name.mark(), Mark(0x616e_3352_b314_cc4b));
        assert_eq!(Mark(0).of_block(0), Mark(0xe220_a839_7b1d_cdaf));
    }
}
