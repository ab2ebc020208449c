//! Folders whose large files are opened only for their first bytes, as by `file *` or `head *`.
//!
//! A request for a whole file moves megabytes before we can hang up. So the next is asked for by range.

use std::num::NonZeroUsize;
use std::time::Duration;

use url::Url;

use crate::digest::digest;
use crate::expiring::ExpiringSet;
use crate::http::{address, media};

const MAX_FOLDERS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const REMEMBERED_FOR: Duration = Duration::from_secs(5);

pub struct PrefixReads(ExpiringSet<u64>);

/// Gives one key for all files that have the same folder and extension.
fn kind_of(url: &Url) -> u64 {
    let name = address::file_name(url);
    digest((url.as_str().strip_suffix(name), media::extension(name)))
}

impl Default for PrefixReads {
    fn default() -> Self {
        Self(ExpiringSet::new(MAX_FOLDERS, REMEMBERED_FOR))
    }
}

impl PrefixReads {
    pub fn note(&self, url: &Url) {
        self.0.insert(kind_of(url));
    }

    pub fn forget(&self, url: &Url) {
        self.0.remove(&kind_of(url));
    }

    pub fn is_expected(&self, url: &Url) -> bool {
        url.query().is_none() && self.0.contains(&kind_of(url))
    }
}
