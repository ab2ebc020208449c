//! What each host has lately proved unable to do, so that it is not asked the same way again.

use std::num::NonZeroUsize;
use std::time::Duration;

use url::Url;

use crate::expiring::ExpiringSet;
use crate::origin::hosts::server_id;
use crate::policy::ServerId;

const MAX_NOTES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const REMEMBERED_FOR: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Quirk {
    /// It ignores or refuses ranges, or its answers cannot be matched to the first.
    BadRanges,
    /// It does not implement HEAD.
    NoHead,
    /// It offers HTTP/2, and then asks for HTTP/1.1.
    NeedsHttp1,
}

pub(crate) struct Quirks(ExpiringSet<(ServerId, Quirk)>);

impl Default for Quirks {
    fn default() -> Self {
        Self(ExpiringSet::new(MAX_NOTES, REMEMBERED_FOR))
    }
}

impl Quirks {
    pub fn note(&self, url: &Url, quirk: Quirk) {
        self.0.insert((server_id(url), quirk));
    }

    pub fn forget(&self, url: &Url, quirk: Quirk) {
        self.0.remove(&(server_id(url), quirk));
    }

    pub fn has(&self, url: &Url, quirk: Quirk) -> bool {
        self.0.contains(&(server_id(url), quirk))
    }
}
